"""Gray BPSK to 1024-QAM of unit mean power, with max-log soft bits.

A codeword's bits fill its points plane by plane: the first bit of every point, then the second.
Its message so rides on the most reliable bits. Even planes belong to I and odd ones to Q, the sign
first. On each axis the next bit is the sign of 2**k − |previous value|.
"""

import numpy as np

from dsp.arrays import Bits, Indices, Real, Samples, SoftBits
from dsp.fec.block_code import Ring
from dsp.fec.ldpc import SOFT_LIMIT, SOFT_ONE
from dsp.jit import inlined, kernel
from dsp.successive import half_spacing

HALF_SPACINGS = {bits: half_spacing(bits) for bits in (1, 2, 4, 6, 8, 10)}


def place(words: Bits, ring: Ring, offset: int, bits: int, slots: Indices, points: Samples) -> None:
    """Write codewords [codeword, bit], from `offset` of their circular buffers, as points[slots].

    Each codeword takes an equal run of the slots. `points` is flat.
    """
    _place(words, tuple(ring), offset, bits, HALF_SPACINGS[bits], slots, points)


def soften(
    points: Samples, sinr: Real, slots: Indices, bits: int, ring: Ring, offset: int, soft: SoftBits
) -> None:
    """The inverse of `place`: add the soft bits of points[slots] to soft[codeword, bit]."""
    soften_words(points, sinr, slots, bits, HALF_SPACINGS[bits], tuple(ring), offset, soft)


def modulate(planes: Bits) -> Samples:
    """Points for bits [bit of the point, point]."""
    bits, count = planes.shape
    points = np.empty(count, np.complex64)
    word = np.ascontiguousarray(planes).reshape(1, -1)
    place(word, _whole(planes.size), 0, bits, np.arange(count, dtype=np.uint32), points)
    return points


def demodulate(points: Samples, bits: int, sinr: Real | float) -> SoftBits:
    """Soft bits [bit of the point, point] for flat points."""
    count = len(points)
    soft = np.zeros((1, bits * count), np.int16)
    weights = np.full(count, sinr, np.float32)
    slots = np.arange(count, dtype=np.uint32)
    soften(points.astype(np.complex64), weights, slots, bits, _whole(soft.size), 0, soft)
    return soft.reshape(bits, count)


def _whole(length: int) -> Ring:
    return Ring(0, length, length, length)


@inlined
def _run(ring: tuple[int, ...], offset: int, count: int) -> tuple[int, int]:
    """Where in a codeword an offset of its buffer lies, and how many of `count` bits follow on."""
    first, gap_start, gap_stop, stop = ring
    at = first + offset % (stop - first - gap_stop + gap_start)
    if at < gap_start:
        return at, min(count, gap_start - at)
    at += gap_stop - gap_start
    return at, min(count, stop - at)


@kernel
def _place(
    words: Bits,
    ring: tuple[int, ...],
    offset: int,
    bits: int,
    unit: float,
    slots: Indices,
    points: Samples,
) -> None:
    count = len(slots) // len(words)
    axes = np.empty((2, count), np.float32)
    for word in range(len(words)):
        for i in range(count):
            axes[0, i] = axes[1, i] = 0
        for plane in range(bits - 1, -1, -1):
            centre, done = np.float32(unit * (1 << ((bits - 1 - plane) >> 1))), 0
            while done < count:
                at, run = _run(ring, offset + plane * count + done, count - done)
                axis, source = axes[plane & 1, done:], words[word, at:]
                for i in range(run):
                    axis[i] = axis[i] - centre if source[i] else centre - axis[i]
                done += run
        own = slots[word * count :]
        for i in range(count):
            points[own[i]] = complex(axes[0, i], axes[1, i])


@kernel
def soften_words(
    points: Samples,
    sinr: Real,
    slots: Indices,
    bits: int,
    unit: float,
    ring: tuple[int, ...],
    offset: int,
    soft: SoftBits,
) -> None:
    """`soften` for other kernels. `unit` is the constellation's half spacing."""
    count = len(slots) // len(soft)
    scale, gain = np.float32(1 / unit), np.float32(4 * SOFT_ONE * unit**2)
    one, half, limit = np.float32(1), np.float32(0.5), np.float32(SOFT_LIMIT)
    axes, weights = np.empty((2, count), np.float32), np.empty(count, np.float32)
    for word in range(len(soft)):
        own = slots[word * count :]
        for i in range(count):
            point = points[own[i]]
            axes[0, i] = point.real * scale
            axes[1, i] = point.imag * scale
            weights[i] = sinr[own[i]] * gain
        for plane in range(bits):
            centre, done = np.float32(1 << ((bits - 1 - plane) >> 1)), 0
            while done < count:
                at, run = _run(ring, offset + plane * count + done, count - done)
                axis, weight, target = axes[plane & 1, done:], weights[done:], soft[word, at:]
                for i in range(run):
                    size = abs(axis[i])
                    nearest = min(np.floor(size * half), centre - one)  # the point 2·nearest + 1
                    value = (nearest + one) * (size - nearest) * weight[i]
                    value = np.float32(target[i]) + (value if axis[i] >= 0 else -value)
                    target[i] = np.int32(np.floor(max(min(value, limit), -limit) + half))
                    axis[i] = centre - size
                done += run
