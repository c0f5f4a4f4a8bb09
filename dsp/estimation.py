"""The channel from training symbols; carrier phase and clock drift from pilots."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dsp.arrays import Complex, Real, Samples, power
from dsp.grid import Grid

TAP_SPACING = 0.5  # samples; whole-sample taps would need long tails for a path between them


@dataclass(frozen=True)
class Channel:
    """Paths centred on `delay` samples after the window's start."""

    taps: Samples  # [receive antenna, transmit antenna, tap]
    delay: int

    def response(self, grid: Grid) -> Samples:
        """H[bin, receive antenna, transmit antenna]."""
        flat = self.taps.reshape(-1, self.taps.shape[2])
        response = _steering(grid, self.taps.shape[2]) @ flat.T * _ramp(grid, self.delay)[:, None]
        return response.reshape(-1, *self.taps.shape[:2])

    def precise_response(self, grid: Grid) -> Complex:
        """The same in float64, for a precoder that two computers must agree on."""
        steering = _precise_steering(grid, self.taps.shape[2])
        ramp = np.exp(-2j * np.pi * self.delay * grid.bins / grid.period)
        return np.tensordot(steering * ramp[:, None], self.taps.astype(complex), (1, 2))


@lru_cache(maxsize=16)
def _precise_steering(grid: Grid, taps: int) -> Complex:
    delays = (np.arange(taps) - taps // 2) * TAP_SPACING
    return np.exp(-2j * np.pi * np.outer(grid.bins / grid.period, delays))


@lru_cache(maxsize=64)
def _steering(grid: Grid, taps: int) -> Samples:
    return _precise_steering(grid, taps).astype(np.complex64)


@lru_cache(maxsize=256)
def _ramp(grid: Grid, delay: int) -> Samples:
    return np.exp(-2j * np.pi * delay * grid.bins / grid.period).astype(np.complex64)


@lru_cache(maxsize=64)
def _subspace(grid: Grid, taps: int) -> tuple[Samples, Real, Samples]:
    left, values, right = np.linalg.svd(_precise_steering(grid, taps), full_matrices=False)
    kept = values > 1e-4 * values[0]
    return (
        left[:, kept].conj().astype(np.complex64),
        values[kept],
        right[kept].conj().astype(np.complex64),
    )


def estimate_channel(
    observed: list[tuple[Grid, Samples]], delay: int, spread: int, noise: float
) -> Channel:
    """Fit taps to H[receive antenna, bin], observed with that noise for each transmit antenna.

    Short, expected and long impulse responses are tried. Akaike's criterion picks the one that
    explains the observations without fitting their noise.
    """
    centred = [(grid, values * _ramp(grid, -delay)) for grid, values in observed]
    energy = sum(float(power(values).sum()) for _, values in centred)
    level = energy / sum(values.size for _, values in centred)
    longest = max(min(len(grid.bins) for grid, _ in observed) // 4, 3)
    fits = []
    for reach in sorted({min(reach, longest) for reach in (3, spread + 4, 2 * spread + 24)}):
        count = round(2 * reach / TAP_SPACING) + 1
        cost, taps = 0.0, []
        for grid, values in centred:
            left, strengths, right = _subspace(grid, count)
            parts = values @ left
            shrink = strengths**2 / (strengths**2 + noise * count / level + 1e-12)
            unexplained = power(values - (parts * shrink.astype(np.float32)) @ left.conj().T).sum()
            cost += unexplained + 2 * noise * len(values) * shrink.sum()
            taps.append((parts * (shrink / strengths).astype(np.float32)) @ right)
        fits.append((cost, taps))
    return Channel(np.stack(min(fits, key=lambda fit: fit[0])[1], axis=1), delay)


def search_drift(matched: Complex, frequencies: Real, times: Real, limit: float) -> float:
    """The clock offset within ±limit that best lines up pilots [symbol, pilot], coarsely."""
    step = 0.25 / max(float(np.abs(times).max()), 1.0)
    drifts = np.arange(-np.ceil(limit / step), np.ceil(limit / step) + 1) * step
    turn = np.exp(2j * np.pi * step * np.outer(times, frequencies))
    trial = matched * np.exp(2j * np.pi * drifts[0] * np.outer(times, frequencies))
    scores = []
    for _ in drifts:
        scores.append(np.abs(trial.sum(1)).sum())
        trial *= turn
    return float(drifts[np.argmax(scores)])


def follow_pilots(
    matched: Complex, frequencies: Real, times: Real, drift: float
) -> tuple[float, Real]:
    """Refine the clock offset, and find each symbol's common phase in turns.

    `matched` is received × conj(expected), [symbol, pilot]. A symbol sent `times` samples after
    the training arrives drift·times samples late.
    """
    slopes = (2 * np.pi * np.outer(times, frequencies)).astype(np.float32)
    aligned = matched * np.exp(1j * np.float32(drift) * slopes)
    aligned_sum = aligned.sum(1, keepdims=True)
    errors = aligned * np.exp(-1j * np.angle(aligned_sum))
    weights = np.maximum(errors.real, 0) + 1e-12
    centred = slopes - (slopes * weights).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
    step = -float((errors.imag * centred).sum() / ((weights * centred**2).sum() + 1e-12))
    aligned *= np.exp(1j * np.float32(step) * slopes)
    return drift + step, np.angle(aligned.sum(1)).astype(float) / (2 * np.pi)


def frequency_error(turns: Real, times: Real) -> float:
    """The slope of the symbols' common phases, in cycles a sample."""
    spacings = np.diff(times)
    closest = spacings == spacings.min(initial=np.inf)
    if not closest.any():
        return 0.0
    step = np.angle(np.exp(2j * np.pi * np.diff(turns)[closest]).sum()) / (2 * np.pi)
    return float(step / spacings.min())
