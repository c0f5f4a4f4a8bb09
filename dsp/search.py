"""Acquisition: looking through a stretch of samples for either role's preamble."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from dsp.arrays import Samples
from dsp.layout import Layout
from dsp.preamble import REPEAT_THRESHOLD, Preamble, repetition
from dsp.rotation import cut_windows
from dsp.timing import Role
from dsp.tones import notch_tones

CANDIDATES = 6  # thinned data repeats a little too, but less than a preamble at the same SNR


@dataclass(frozen=True)
class Find:
    role: Role
    index: int  # at which the preamble's reference point arrives
    frequency: float  # carrier offset, in cycles a sample


class Search:
    def __init__(self, layout: Layout) -> None:
        self._window = layout.window_samples
        self.preambles: dict[Role, Preamble] = {r: Preamble(layout, r) for r in ("a", "b")}
        self.span = layout.frame_samples // 4
        self.needs = self.span + 2 * self._window

    def scan(self, samples: Samples) -> Iterator[Find]:
        """Preambles that begin in the first `span` of `needs` samples, earliest first."""
        half, samples = self._window // 2, notch_tones(samples - samples.mean(1, keepdims=True))
        likeness, turns = repetition(samples, half)
        tops = likeness == maximum_filter1d(likeness, half + 1)
        peaks = np.flatnonzero((tops & (likeness > REPEAT_THRESHOLD))[: self.span])
        for peak in np.sort(peaks[np.argsort(-likeness[peaks])[:CANDIDATES]]).tolist():
            fraction = float(turns[peak]) / half
            near = self._cut(samples, peak, fraction)
            for role, preamble in self.preambles.items():
                frequency = fraction + preamble.whole_tone_offset(near) / self._window
                sighting = preamble.observe(self._cut(samples, peak, frequency))
                if sighting.found:
                    yield Find(role, peak + sighting.delay, frequency)

    def _cut(self, samples: Samples, start: int, frequency: float) -> Samples:
        window = samples[:, start : start + self._window].astype(np.complex128)
        dc, gain = window.mean(1).astype(np.complex64), 1 / (float(window.std()) + 1e-30)
        return cut_windows(samples, np.array([start]), self._window, dc, gain, frequency)[0]  # type: ignore[no-any-return]
