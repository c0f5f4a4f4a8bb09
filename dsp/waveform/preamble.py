"""The preamble, and what one window of it tells: carrier offset, timing and channel."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from dsp.arrays import Indices, Samples, power
from dsp.fec.sequences import sequence
from dsp.jit import kernel
from dsp.timing import Role
from dsp.waveform.grid import Grid
from dsp.waveform.layout import Layout

PEAK_THRESHOLD = 22.0  # over the mean of the delay profile; noise reaches it once in 1e7 frames
SPIKE_THRESHOLD = 16.0  # over the mean of the empty subcarriers


def known_points(name: str, count: int) -> Samples:
    """A named sequence of QPSK points."""
    return np.exp(0.5j * np.pi * ((sequence(name, count) & 3) + 0.5)).astype(np.complex64)


@cache
def tone_grid(layout: Layout, air_format: int = 2) -> Grid:
    """Tones spaced 1/window, which the window keeps orthogonal."""
    grid = Grid.of(layout.window_samples, layout.window_samples, layout.occupancy)
    return grid if air_format == 1 else grid.without_band_edges()


@dataclass(frozen=True)
class PreambleEstimate:
    """A preamble as one window saw it."""

    response: Samples  # [antenna, bin]
    noise_power: float  # per sample, from the empty tones
    delay: int  # of the strongest path, after the window's start
    strength: float
    is_spiky: bool  # an empty subcarrier stands out, as under a steady tone

    @property
    def found(self) -> bool:
        return self.strength > min(PEAK_THRESHOLD, self.response.shape[1] / 4)


class Preamble:
    """Every second tone carries the role's sequence, so the window holds two equal halves."""

    def __init__(self, layout: Layout, role: Role, air_format: int) -> None:
        self._tones = tone_grid(layout, air_format)
        self.grid = self._tones.subset(np.flatnonzero(self._tones.bins % 2 == 0))
        self.points = known_points(
            f"preamble {role}" if air_format == 1 else f"preamble {air_format} {role}",
            len(self.grid.bins),
        )
        self._undo = self.points.conj() * (len(self.points) / len(self._tones.bins)) ** 0.5
        self._half = layout.window_samples // 2
        sent = np.zeros(self._half, np.complex64)
        sent[self.grid.bins // 2] = self.points
        self._steps = fft.fft(np.roll(sent, -1) * sent.conj()).conj()

    def observe(self, window: Samples) -> PreambleEstimate:
        """Look at a window [antenna, sample] whose carrier offset has been removed."""
        separated = self._tones.separate(window[None])
        response = np.empty((len(window), len(self._undo)), np.complex64)
        spectrum = np.zeros((len(window), self._half), np.complex64)
        noise, spike = _sort_tones(
            separated.values[0], self._tones.bins, self._undo, response, spectrum
        )
        delay, peak, total = strongest_delay(spectrum)
        return PreambleEstimate(
            response,
            noise / separated.noise_gain,
            delay,
            peak * self._half / (total + 1e-30),
            spike > SPIKE_THRESHOLD * noise,
        )

    def whole_tone_offset(self, steps: Samples) -> int:
        """The carrier offset in tones, from the `tone_steps` of a window."""
        match = fft.ifft(steps * self._steps)
        return 2 * ((int(power(match).argmax()) + self._half // 2) % self._half - self._half // 2)


@kernel
def _sort_tones(
    values: Samples, bins: Indices, undo: Samples, response: Samples, spectrum: Samples
) -> tuple[float, float]:
    """Even bins go to `response` and to spectrum[:, bin / 2]. Gives the odd ones' mean and peak."""
    loaded, total, peak = 0, 0.0, 0.0
    for i in range(len(bins)):
        noise = 0.0
        for r in range(len(values)):
            if bins[i] & 1:
                noise += (values[r, i].real ** 2 + values[r, i].imag ** 2) / len(values)
            else:
                response[r, loaded] = spectrum[r, bins[i] >> 1] = values[r, i] * undo[loaded]
        loaded += 1 - (bins[i] & 1)
        total, peak = total + noise, max(peak, noise)
    return total / (len(bins) - loaded), peak


def strongest_delay(spectrum: Samples) -> tuple[int, float, float]:
    """Of the delay profile of spectrum[antenna, bin], which is used up: place, peak and sum."""
    impulses = fft.ifft(spectrum, norm="forward", overwrite_x=True)
    return _peak(impulses.astype(np.complex64, copy=False))


@kernel
def _peak(impulses: Samples) -> tuple[int, float, float]:
    count, place, peak, total = impulses.shape[1], 0, 0.0, 0.0
    for i in range(count):
        level = 0.0
        for r in range(len(impulses)):
            level += float(impulses[r, i].real) ** 2 + float(impulses[r, i].imag) ** 2
        if level > peak:
            place, peak = i, level
        total += level
    return (place + count // 2) % count - count // 2, peak, total


@cache
def preamble_of(layout: Layout, role: Role, air_format: int = 2) -> Preamble:
    """Shared, since what the channel estimator prepares is kept for each grid."""
    return Preamble(layout, role, air_format)


def tone_steps(window: Samples) -> Samples:
    """The spectrum of the products of neighbouring even tones, which a delay leaves alike.

    The window [antenna, sample] must be within a whole even number of tones of the carrier.
    """
    half = window.shape[1] // 2
    seen = fft.fft(window[:, :half] + window[:, half:])
    sizes = np.abs(seen)
    median = np.partition(sizes, sizes.size // 2, axis=None)[sizes.size // 2]
    seen /= np.maximum(sizes, median + 1e-30)  # tames a strong tone
    following = np.concatenate((seen[:, 1:], seen[:, :1]), 1)
    return np.asarray(fft.fft((following * seen.conj()).sum(0)), np.complex64)
