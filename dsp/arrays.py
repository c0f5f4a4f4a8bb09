"""Names for the array types used throughout."""

from math import log10
from typing import Any

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Bits = NDArray[np.uint8]
SoftBits = NDArray[np.int16]


def power(values: Complex) -> Real:
    """|values|², without the square root that `abs` takes."""
    return values.real**2 + values.imag**2


def decibels(ratio: float) -> float:
    """A power ratio in dB, kept finite so that it can go into JSON."""
    return 10 * log10(min(max(ratio, 1e-30), 1e30))


def hermitian(matrix: Complex) -> Complex:
    """Conjugate transpose of the last two axes."""
    return np.swapaxes(matrix, -1, -2).conj()
