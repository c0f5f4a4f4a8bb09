"""Finding a switch's edges in a capture, and cutting them out."""

from collections.abc import Iterator

import numpy as np

from dsp.arrays import Complex, Flags, Indices, Real
from dsp.measure.cuts import Cuts, EdgeError, Found, Reader
from dsp.measure.levels import Detector, Levels, check_clipping, two_levels
from dsp.measure.normalising import normalise

CHUNK_SAMPLES = 1 << 20
MAX_EDGES = 4000
MAX_KEPT_SAMPLES = 1 << 21  # of rises, and of falls
REACH = 60  # how far from an edge settling is looked for, in its own 10–90% times
_LEAST_REACH_SAMPLES = 400
_OVERVIEW_PIECES = 64


def find_edges(
    read: Reader, count: int, detector: Detector | None, clipping_matters: bool = True
) -> Found:
    """Reads until it has enough. Without a detector the samples are I and Q."""
    for samples in _views(read, count, detector):
        if levels := two_levels(samples, detector):
            break
    else:
        raise EdgeError(
            "no edges were found: the signal never moves between two levels that stand clear of "
            "the noise; check that the switch toggles during the capture, and raise the level"
        )
    if clipping_matters:
        check_clipping(samples, levels)
    times, rising, durations = _crossings(read, count, levels)
    cuts = [
        _cut(read, count, times, rising == up, up, float(np.median(durations[rising == up])))
        for up in (True, False)
        if up in rising
    ]
    steady = [one for one in cuts if one and _reaches_both_levels(one, levels)]
    if not steady:
        raise EdgeError(
            "no edges with a steady level on both sides were found; toggle the switch more "
            "slowly, or capture more before and after the edge"
        )
    return normalise(steady, levels)


def _reaches_both_levels(cuts: Cuts, levels: Levels) -> bool:
    """A spike passes half-way too, but does not stay."""
    off, on = (
        np.median(levels.amplitude(levels.reading(cuts.steady(state)))) for state in (False, True)
    )
    return bool(on - off > 0.6)


def _views(read: Reader, count: int, detector: Detector | None) -> Iterator[Complex]:
    """Stretches in which to look for the levels."""
    length = CHUNK_SAMPLES + CHUNK_SAMPLES // 2
    if detector and count > length:  # in a deep record one slow edge can fill a whole chunk
        piece = CHUNK_SAMPLES // _OVERVIEW_PIECES
        starts = np.linspace(0, count - piece, _OVERVIEW_PIECES).astype(int)
        yield np.concatenate([read(int(start), piece) for start in starts])
    for start in range(0, count, CHUNK_SAMPLES):
        yield read(start, length)


def _crossings(read: Reader, count: int, levels: Levels) -> tuple[Indices, Flags, Real]:
    """Each passage from under a quarter to over three quarters, or back: time, way, duration."""
    edges: list[tuple[int, bool, float]] = []
    last_time, last_on = -1, False
    for start in range(0, count, CHUNK_SAMPLES):
        amplitude = levels.amplitude(levels.reading(read(start, CHUNK_SAMPLES)))
        firm = np.flatnonzero(np.abs(amplitude - 0.5) > 0.25)
        times, on = np.append(last_time, firm + start), np.append(last_on, amplitude[firm] > 0.5)
        for i in np.flatnonzero((on[1:] != on[:-1]) & (times[:-1] >= 0))[:MAX_EDGES]:
            passage = times[i + 1] - times[i]
            own = np.sqrt(max(passage**2 - (levels.smoothing / 2) ** 2, 1))  # less the smoothing
            edges.append((times[i] + passage // 2, on[i + 1], 1.8 * own))
        last_time, last_on = times[-1], on[-1]
        if len(edges) >= MAX_EDGES:
            break
    table = np.array(edges[:MAX_EDGES], float).reshape(-1, 3)
    return table[:, 0].astype(int), table[:, 1] > 0, table[:, 2]


def _cut(
    read: Reader, count: int, times: Indices, chosen: Flags, rising: bool, duration: float
) -> Cuts | None:
    """Settling takes longer than leaving, so an edge gets most of the run after it."""
    runs = np.diff(times)
    if len(times) == MAX_EDGES:  # the search stopped, and another edge may follow at once
        count = int(times[-1])
    room_before = np.append(0.8 * times[0], 0.35 * runs)[chosen]
    room_after = np.append(0.8 * runs, count - times[-1])[chosen]
    # A run that the capture's start or end cuts short may be no longer than the whole ones.
    if chosen[0] and len(room_before) > 1:
        room_before[0] = min(room_before[0], room_before[1:].max())
    if chosen[-1] and len(room_after) > 1:
        room_after[-1] = min(room_after[-1], room_after[:-1].max())
    reach = min(max(REACH * duration, _LEAST_REACH_SAMPLES), MAX_KEPT_SAMPLES // 2)
    after = int(min(0.9 * np.quantile(room_after, 0.5, method="higher"), reach))
    room_before = np.where(room_after >= after, room_before, np.nan)
    before = int(min(0.9 * np.nanquantile(room_before, 0.5, method="higher"), reach / 2))
    if before < max(3, 0.6 * duration) or after < max(6, duration):
        return None
    starts = times[chosen][room_before >= before][: MAX_KEPT_SAMPLES // (before + after)] - before
    values = np.array([read(int(start), before + after) for start in starts], np.complex64)
    return Cuts(rising, np.nan_to_num(values), starts, before, duration)
