"""A unit's symbols through the tracker and a detector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import numpy as np

from dsp.arrays import Real, Samples
from dsp.modem.precoding import Precoding, spreading_precoder
from dsp.modem.words import word_response, write_known
from dsp.receive import equaliser
from dsp.receive.tracking import SLOW_SEGMENT_SYMBOLS, Estimate, Tracker, as_complex
from dsp.waveform.control import Control, Header
from dsp.waveform.frame_format import Segment, UnitPlan, data_grid
from dsp.waveform.layout import Layout
from dsp.waveform.rotation import advance

MAX_DENSE_STREAMS = 4096  # beyond it, one layer is detected by MMSE alone


@dataclass
class Heard:
    """`points` and `sinr` are as the words are sent; with one transmit antenna, so is the data."""

    values: Samples  # [symbol, antenna, bin]
    noise: Real  # [symbol, bin]
    points: Samples
    sinr: Real
    estimates: list[Estimate]
    segments: int = 0  # that have been followed

    @staticmethod
    def empty(values: Samples) -> "Heard":
        shape = len(values), values.shape[2]
        noise, sinr = np.empty(shape, np.float32), np.empty(shape, np.float32)
        return Heard(values, noise, np.empty(shape, np.complex64), sinr, [])

    def adopt(self, opening: "Heard") -> int:
        """Take over the first symbols, which have been followed. Returns the segments they had."""
        count = len(opening.values)
        self.values[:count], self.noise[:count] = opening.values, opening.noise
        self.points[:count], self.sinr[:count] = opening.points, opening.sinr
        self.estimates += opening.estimates
        return opening.segments

    def follow(self, tracker: Tracker, segments: Sequence[Segment]) -> None:
        self.segments += len(segments)
        for segment in _joined(tuple(segments)) if tracker.is_slow else segments:
            rows = segment.symbols
            values, noise = self.values[rows], self.noise[rows]
            estimate = tracker.follow(values, segment, noise)
            self.estimates.append(estimate)
            times = estimate.timing[2]
            equaliser.combine(
                values,
                word_response(estimate.response),
                times,
                noise,
                self.points[rows],
                self.sinr[rows],
            )

    def channel(self) -> Samples:
        """[symbol, receive antenna, transmit antenna, bin]."""
        parts = []
        for planes, timing in self.estimates:
            level, slope = as_complex(planes)
            parts.append(level + slope * timing[2, :, None, None, None].astype(np.float32))
        return np.concatenate(parts)

    def calm(self, sinr: Real, tracker: Tracker) -> Real:
        """The last symbol's SINR [layer, bin], had nothing struck it."""
        return np.asarray(sinr[-1] * (self.noise[-1] / tracker.calm_noise))


@lru_cache(maxsize=256)
def _joined(segments: tuple[Segment, ...]) -> list[Segment]:
    """Fewer and longer segments, which cost less where the channel hardly moves."""
    joined = []
    for _, alike in groupby(segments, lambda segment: segment.bins.shape[1]):
        run = list(alike)
        count = max(SLOW_SEGMENT_SYMBOLS // len(run[0].times), 1)
        for first in range(0, len(run), count):
            some = run[first : first + count]
            rows = slice(some[0].symbols.start, some[-1].symbols.stop)
            arrays = zip(*(segment.pilots for segment in some), strict=True)
            joined.append(Segment(rows, *map(np.concatenate, arrays)))
    return joined


def detect(
    layout: Layout, heard: Heard, precoding: Precoding | None, detector: str, bits: int
) -> tuple[Samples, Real]:
    """Points and their SINR, [symbol, layer, bin], one subcarrier at a time."""
    if layout.tx_antennas == 1:
        points, sinr = heard.points[:, None], heard.sinr[:, None]
        return precoding.undo_amplitudes(points, sinr) if precoding else (points, sinr)
    channel = heard.channel()
    if precoding or layout.layers < layout.tx_antennas:
        spreading = spreading_precoder(channel.shape[3], layout.tx_antennas, layout.layers)
        matrices = np.ascontiguousarray((precoding.matrices if precoding else spreading).T)
        channel = sum(channel[:, :, t, None] * matrices[:, t] for t in range(layout.tx_antennas))  # type: ignore[assignment]
    if detector == "mmse-sic" and layout.layers > 1:
        return equaliser.cancel_layers(heard.values, channel, heard.noise, bits)
    return equaliser.separate_layers(heard.values, channel, heard.noise, detector == "zf")


def cancels_subcarriers(layout: Layout) -> bool:
    """Under full loading it is the subcarriers that interfere with one another."""
    streams = layout.rx_antennas * len(data_grid(layout).bins)
    return layout.full_loading and layout.tx_antennas == 1 and streams <= MAX_DENSE_STREAMS


def cancel_across_subcarriers(
    layout: Layout,
    heard: Heard,
    windows: Samples,
    noise_power: float,
    plan: UnitPlan,
    header: Header,
    control: Control,
) -> tuple[Samples, Real]:
    """Symbols whose decisions went astray keep what MMSE made of them."""
    grid, channel = data_grid(layout), np.ascontiguousarray(heard.channel()[:, :, 0])
    delays, turns, _ = np.concatenate([estimate.timing for estimate in heard.estimates], 1)
    advance(channel, grid.frequencies, -delays, -turns)
    known = np.zeros((len(windows), 1, len(grid.bins)), np.complex64)
    write_known(known, plan, header, control)
    points, sinr, explained = equaliser.cancel_subcarriers(
        grid, windows, channel, noise_power, control.bits, known[:, 0]
    )
    spoilt = ~explained
    points[spoilt, 0], sinr[spoilt, 0] = heard.points[spoilt], heard.sinr[spoilt]
    return points, sinr
