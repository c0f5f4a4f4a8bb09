"""Ordered MMSE with successive interference cancellation."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.detectors import wiener
from dsp.jit import kernel


def half_spacing(bits: int) -> float:
    """Half the distance between neighbouring points."""
    return 1.0 if bits == 1 else float(np.sqrt(1.5 / (2**bits - 1)))


def nearest_points(points: Complex, bits: int) -> Complex:
    unit, highest = half_spacing(bits), (1 << max(bits // 2, 1)) - 1
    real, imaginary = (
        unit * np.clip(2 * np.floor(axis / (2 * unit)) + 1, -highest, highest)
        for axis in (points.real, points.imag)
    )
    return np.asarray(real + 1j * (bits > 1) * imaginary)


def mmse_sic(
    channel: Complex,
    noise: Real | float,
    received: Complex,
    bits: int,
    known: Complex | None = None,
    rotation: Complex | None = None,
) -> tuple[Complex, Real]:
    """Ordered MMSE-SIC (V-BLAST): detect the input of greatest SINR, cancel it, and repeat.

    With A_k the columns that are left at input k's turn, and no earlier decision in doubt,

        SINR_k = 1/[(A_kᴴ·A_k/σ² + I)⁻¹]_kk − 1

    What is cancelled is the point's expected value, so a doubtful decision does little harm.

    Args:
        channel: A in y = A·x + n, [..., output, input].
        noise: σ², the power of n at each output: a number, or [...].
        received: y, [..., output, symbol].
        bits: Per point of x, which is BPSK for 1 and otherwise square QAM of unit power.
        known: Pilots, and 0 elsewhere, [..., input, symbol].
        rotation: Unit phasors that the inputs picked up on top of A, [..., input, symbol].

    Returns:
        Each input as it stood when its turn came, [..., input, symbol], and its SINR, [..., input].

    >>> channel = np.array([[1, 1], [0, 1]])
    >>> points, sinr = mmse_sic(channel, 0.01, channel @ [[1], [-1]], bits=1)
    >>> np.sign(points.real).ravel(), sinr.round()
    (array([ 1., -1.]), array([100., 101.]))
    """
    weights, covariance = wiener(channel, noise)
    points = np.ascontiguousarray(weights @ received)
    shape = (-1, *points.shape[-2:])

    def batch(values: Complex | None, default: complex) -> Complex:
        filled = np.broadcast_to(default if values is None else values, points.shape)
        return np.array(filled, np.complex128, order="C").reshape(shape)

    sinr = np.empty(points.shape[:-1])
    squares = np.ascontiguousarray(covariance).reshape(-1, shape[1], shape[1])
    pilots, phases = batch(known, 0), batch(rotation, 1)
    _cancel(
        squares,
        points.reshape(shape),
        pilots,
        phases,
        bits,
        half_spacing(bits),
        sinr.reshape(-1, shape[1]),
    )
    return points, sinr


@kernel
def _expected_level(value: float, noise: float, levels: int, unit: float) -> tuple[float, float]:
    """Mean and variance of one axis of the sent point, given `value`."""
    place = min(max(value / (2 * unit) + (levels - 1) / 2, 0.0), levels - 1.0)
    reach = 1 + int(min(1.5 * np.sqrt(noise) / unit, levels))  # levels further off do not count
    nearest = (2 * np.rint(place) - levels + 1) * unit
    mass = mean = square = 0.0
    for index in range(max(int(place) + 1 - reach, 0), min(int(place) + 1 + reach, levels)):
        step = (2 * index - levels + 1) * unit - nearest
        weight = np.exp(min(step * (2 * (value - nearest) - step) / noise, 0.0))
        mass, mean, square = mass + weight, mean + weight * step, square + weight * step * step
    return nearest + mean / mass, square / mass - (mean / mass) ** 2


@kernel
def _cancel(
    covariance: Complex,
    points: Complex,
    known: Complex,
    rotation: Complex,
    bits: int,
    unit: float,
    sinr: Real,
) -> None:
    """Deciding one input conditions the rest on it: a step of a pivoted Cholesky factorisation.

    The share of its error that stays in doubt stays in the covariance (assumed density filtering).
    """
    problems, inputs, symbols = points.shape
    levels = 1 << max(bits // 2, 1)
    factors = np.empty((inputs, inputs), np.complex128)
    surprise = np.empty(symbols, np.complex128)
    for p in range(problems):
        errors = np.diag(covariance[p]).real.copy()
        rank = np.where(known[p, :, 0] == 0, 0.0, -2.0)  # pilots first, decided inputs never
        for step in range(inputs):
            k = np.argmin(errors + rank)
            rank[k] = 4.0
            error = min(max(errors[k], 1e-12), 1 - 1e-9)
            column = factors[step]
            column[:] = covariance[p, k].conj()
            for earlier in range(step):
                weight, factor = np.conj(factors[earlier, k]), factors[earlier]
                for i in range(inputs):
                    column[i] -= weight * factor[i]
            column /= np.sqrt(error)
            noise = error / (1 - error)
            sinr[p, k], doubt = 1 / noise, 0.0
            for s in range(symbols):
                point = points[p, k, s] * np.conj(rotation[p, k, s]) / (1 - error)
                decision = known[p, k, s]
                if decision == 0:
                    real, spread = _expected_level(point.real, noise, levels, unit)
                    imaginary, more = _expected_level(point.imag, noise, levels, unit)
                    decision = complex(real, imaginary if bits > 1 else 0.0)
                    doubt += (spread + (more if bits > 1 else 0.0)) / symbols
                surprise[s] = (points[p, k, s] - decision * rotation[p, k, s]) / np.sqrt(error)
                points[p, k, s] = point
            certainty = np.sqrt(max(1 - doubt / error, 0.0))
            for i in range(inputs):
                if rank[i] < 4.0:
                    for s in range(symbols):
                        points[p, i, s] -= column[i] * surprise[s]
                    column[i] *= certainty
                    errors[i] -= column[i].real ** 2 + column[i].imag ** 2
