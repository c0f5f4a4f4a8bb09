"""Where a frame's pilots, words and data lie.

After the preamble a frame is a row of units. The first begins with the header. Each has a control
word and data, both shuffled over all of its points that are not pilots. A *slot* is the index of a
point in a unit's flat array.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from dsp.arrays import Indices, Samples
from dsp.fec.sequences import permutation
from dsp.waveform.dense import DenseLayout
from dsp.waveform.grid import Grid
from dsp.waveform.layout import Layout
from dsp.waveform.preamble import known_points, tone_grid

PILOT_SPACINGS = (64, 32, 16, 8)  # for each transmit antenna
LEAST_PILOTS = 12  # per symbol
MOST_PILOT_SHARE = 1 / 4
# By level of protection: the points of a control word, their bits, and the points of the header.
CONTROL_POINTS = (88, 128, 176, 256, 352, 512, 704, 1024, 1408)
CONTROL_BITS = (4, 4, 2, 2, 2, 2, 2, 2, 2)
HEADER_POINTS = (176, 176, 512, 512, 512, 1536, 1536, 1536, 1536)
HEADER_BITS = 2
MOST_CONTROL_SHARE = 1 / 6  # of a unit, which grows until that holds
EXACT_UNIT_SYMBOLS = 16  # at least, since its words take whole symbols
_GOLDEN = (5**0.5 - 1) / 2


class FrameFormat(NamedTuple):
    """What the sender may choose anew for each frame."""

    unit_symbols: int
    pilots: int  # index into PILOT_SPACINGS
    protection: int  # index into CONTROL_POINTS


@dataclass(frozen=True, eq=False)
class Segment:
    """A few symbols over which the channel is taken as a straight line in time."""

    symbols: slice  # of the unit
    times: Indices  # of each symbol in the frame
    bins: Indices  # [symbol, pilot], in order of frequency
    antennas: Indices  # the one that sends each pilot
    points: Samples

    @property
    def pilots(self) -> tuple[Indices, Indices, Indices, Samples]:
        return self.times, self.bins, self.antennas, self.points


@dataclass(frozen=True, eq=False)
class UnitPlan:
    symbols: range  # of the frame
    word_symbols: int  # the leading ones, which hold the words: all, but for exact modes
    segments: tuple[Segment, ...]
    header_slots: Indices  # in [symbol, bin]
    control_slots: Indices
    control_bits: int
    data_slots: Indices  # in [symbol, layer, bin]
    reserved_slots: Indices  # in [symbol, antenna, bin]: pilots and words, on every antenna
    reserved_points: Samples


@cache
def data_grid(layout: Layout) -> Grid:
    """As many subcarriers as the window resolves, or with full loading all of the paper's."""
    if layout.full_loading:
        grid = Grid.of(layout.timing.data_samples, layout.window_samples, layout.occupancy, True)
        return grid.without_band_edges()
    return tone_grid(layout)


def pilot_count(layout: Layout, pilots: int) -> int:
    """Per symbol, over all antennas."""
    bins = len(data_grid(layout).bins)
    wanted = max(bins * layout.tx_antennas // PILOT_SPACINGS[pilots], LEAST_PILOTS)
    return min(wanted, int(bins * MOST_PILOT_SHARE))


def header_symbols(layout: Layout, protection: int) -> int:
    """These have the densest pilots, whatever the frame's format."""
    free = len(data_grid(layout).bins) - pilot_count(layout, -1)
    return ceil(HEADER_POINTS[protection] / free)


@cache
def most_protection(layout: Layout) -> int:
    """The highest level at which the words leave a third of a frame for data."""
    free = len(data_grid(layout).bins) - pilot_count(layout, -1)
    room = 2 / 3 * free * (layout.frame_symbols - 1) - 2 * free * layout.exact_modes
    levels = range(len(CONTROL_POINTS))
    return max((n for n in levels if HEADER_POINTS[n] + CONTROL_POINTS[n] <= room), default=0)


def unit_spans(layout: Layout, form: FrameFormat) -> list[range]:
    """Units end at multiples of `unit_symbols`, and in the baseline at the end of a slot."""
    step = max(form.unit_symbols, EXACT_UNIT_SYMBOLS * layout.exact_modes)
    if isinstance(layout, DenseLayout):
        step = layout.symbols_in(step)
    slot = max(layout.slot_symbols, 1)
    step = ceil(step / slot) * slot
    free = len(data_grid(layout).bins) - pilot_count(layout, form.pilots)
    least = CONTROL_POINTS[form.protection] / MOST_CONTROL_SHARE + 2 * free * layout.exact_modes
    ends, first = [], 1
    for end in (*range(step, layout.frame_symbols, step), layout.frame_symbols):
        header = HEADER_POINTS[form.protection] if first == 1 else 0
        whole_header = end > header_symbols(layout, form.protection)
        if whole_header and (end - first) * free - header >= least:
            ends.append(first := end)
    ends[-1:] = [layout.frame_symbols]
    return [range(first, end) for first, end in zip([1, *ends], ends, strict=False)]


@lru_cache(maxsize=24)
def frame_plan(layout: Layout, form: FrameFormat) -> tuple[UnitPlan, ...]:
    return tuple(_plan(layout, form, symbols) for symbols in unit_spans(layout, form))


@cache
def header_plan(layout: Layout, protection: int) -> tuple[tuple[Segment, ...], Indices]:
    """The header's segments and slots, which need no more of the format than this."""
    count, bins = header_symbols(layout, protection), len(data_grid(layout).bins)
    segments = _segments(layout, -1, range(1, 1 + count), 1)
    free = _free_slots(segments, count * bins, bins)
    return segments, free[: HEADER_POINTS[protection]]


def bits_per_sample(
    layout: Layout, bits_per_point: float, form: FrameFormat | None = None
) -> float:
    """Of both directions, with no losses. The default format is for a calm, strong channel."""
    plans = frame_plan(layout, form or FrameFormat(layout.unit_symbols, 0, 0))
    return 2 * bits_per_point * sum(len(plan.data_slots) for plan in plans) / layout.frame_samples


def _segments(layout: Layout, pilots: int, symbols: range, unit_start: int) -> tuple[Segment, ...]:
    """Pilots are a comb that moves from symbol to symbol, by the golden ratio of its spacing."""
    bins, count = len(data_grid(layout).bins), pilot_count(layout, pilots)
    antennas = layout.tx_antennas
    longest = 8 if pilots == 0 else 4
    segments = []
    for numbers in np.array_split(np.array(symbols), ceil(len(symbols) / longest) or 1):
        if len(numbers):
            places = (np.arange(count) + (numbers[:, None] * _GOLDEN) % 1) * bins / count
            senders = (np.arange(count) + numbers[:, None]) % antennas
            points = _pilot_points(layout, count)[numbers] * np.float32(antennas**0.5)
            rows = slice(int(numbers[0]) - unit_start, int(numbers[-1]) + 1 - unit_start)
            times = layout.symbol_starts[numbers]
            segments.append(Segment(rows, times, places.astype(np.int64), senders, points))
    return tuple(segments)


@cache
def _pilot_points(layout: Layout, count: int) -> Samples:
    """Where both nodes send at once each has its own, or a canceller would learn the peer's."""
    name = f"pilots {layout.sender}" if isinstance(layout, DenseLayout) else "pilots"
    return known_points(name, layout.frame_symbols * count).reshape(-1, count)


@lru_cache(maxsize=16)
def shuffle(count: int) -> Indices:
    return permutation("slots", count).astype(np.uint32)


def _pilot_slots(segment: Segment, bins: int) -> Indices:
    rows = np.arange(segment.symbols.start, segment.symbols.stop)
    return np.asarray(rows[:, None] * bins + segment.bins).ravel()


def _free_slots(segments: tuple[Segment, ...], count: int, bins: int) -> Indices:
    free = np.ones(count, bool)
    for segment in segments:
        free[_pilot_slots(segment, bins)] = False
    return shuffle(count)[free[shuffle(count)]]


def widen(slots: Indices, bins: int, rows: int) -> Indices:
    """Slots of [symbol, bin] as slots [slot, row] of [symbol, row, bin]."""
    first = slots + slots // np.uint32(bins) * np.uint32((rows - 1) * bins)
    return np.asarray(first[:, None] + np.arange(rows) * bins, np.uint32)


def _plan(layout: Layout, form: FrameFormat, symbols: range) -> UnitPlan:
    bins, first = len(data_grid(layout).bins), symbols.start
    segments, header = header_plan(layout, form.protection)
    dense = header_symbols(layout, form.protection)
    if first > 1:
        segments, header, dense = (), header[:0], 0
    points, leading = CONTROL_POINTS[form.protection], len(symbols)
    if layout.exact_modes:
        free_per_symbol = bins - pilot_count(layout, -1)
        leading = ceil((len(header) + points) / free_per_symbol)
    segments += _segments(layout, form.pilots, symbols[dense:leading], first)
    segments += _segments(layout, form.pilots, symbols[leading:], first)

    free = _free_slots(segments, len(symbols) * bins, bins)
    if len(header):
        free = free[~np.isin(free, header)]
    chosen = np.flatnonzero(free < leading * bins)[:points]
    control, data = free[chosen], np.delete(free, chosen)

    pilots = np.concatenate([_pilot_slots(segment, bins) for segment in segments])
    reserved = widen(np.concatenate((pilots, header, control)), bins, layout.tx_antennas)
    known = np.zeros(reserved.shape, np.complex64)
    senders = np.concatenate([segment.antennas.ravel() for segment in segments])
    known[np.arange(len(pilots)), senders] = np.concatenate([s.points.ravel() for s in segments])
    return UnitPlan(
        symbols, leading, segments, header, control, CONTROL_BITS[form.protection],
        widen(data, bins, layout.layers).ravel(), reserved.ravel(), known.ravel(),
    )  # fmt: skip
