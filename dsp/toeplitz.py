"""Shortcuts for V with evenly spaced samples, whose Gram matrices are Toeplitz."""

import numpy as np
from scipy import linalg, special

from dsp.arrays import Complex, Real

_CLIFF_MODES = 48  # this far from the cliff, an eigenvalue is within rounding of its plateau


def gram_column(subcarriers: int, samples: int, spacing: float) -> Real:
    """The first column of VᴴV/2N, for samples `spacing`·T_D apart.

    With time counted from the window's middle it is real, which changes no gain.
    """
    kernel = special.diric(2 * np.pi * spacing * np.arange(subcarriers), samples)
    return np.asarray(kernel * samples / subcarriers)


def gram_eigenvalues(subcarriers: int, samples: int, spacing: float) -> Real:
    """Of VᴴV/2N, rising, in a time that grows only as 2N.

    They are zero, then climb a cliff to a plateau. The cliff's eigenvectors are periodic prolate
    sequences, which a tridiagonal matrix has too.
    """
    index, angle = np.arange(subcarriers), np.pi * spacing
    diagonal = 2 * np.cos(angle * samples) * np.sin(angle * (subcarriers - 1 - 2 * index) / 2) ** 2
    beside = np.sin(angle * index[1:]) * np.sin(angle * index[:0:-1])
    cliff = subcarriers - round(subcarriers * samples * spacing)
    low, high = max(cliff - _CLIFF_MODES, 0), min(cliff + _CLIFF_MODES, subcarriers)
    vectors = linalg.eigh_tridiagonal(diagonal, beside, select="i", select_range=(low, high - 1))[1]
    images = linalg.matmul_toeplitz(gram_column(subcarriers, samples, spacing), vectors)
    values = np.where(index < low, 0.0, 1 / (spacing * subcarriers))
    values[low:high] = (vectors * images).sum(0)
    return values


def log_determinant(lags: Complex) -> float:
    """Of the positive definite matrix whose block (i, j) is lags[i − j], by Whittle's recursion.

    It is the sum over the errors of ever longer linear predictors.
    """
    count, size, _ = lags.shape
    falling = lags[::-1].reshape(-1, size)
    # The forward predictor grows to the right, and the backward one to the left.
    forward, backward = np.zeros((2, size, count * size), complex)
    forward[:, :size] = backward[:, -size:] = np.eye(size)
    errors, back_error = [lags[0]], lags[0]
    for width in range(2 * size, (count + 1) * size, size):
        ahead, behind = forward[:, :width], backward[:, -width:]
        miss = ahead @ falling[-width:]
        gain = miss @ np.linalg.inv(back_error)
        back_gain = miss.conj().T @ np.linalg.inv(errors[-1])
        change = gain @ behind
        behind -= back_gain @ ahead
        ahead -= change
        errors.append(errors[-1] - gain @ miss.conj().T)
        back_error = back_error - back_gain @ miss
    return float(np.linalg.slogdet(errors)[1].sum())
