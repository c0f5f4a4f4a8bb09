"""From values on subcarriers to the points that were sent, each with its SINR."""

import numpy as np

from dsp.arrays import Flags, Real, Samples, power
from dsp.jit import kernel
from dsp.sampling import equivalent_channel
from dsp.successive import mmse_sic, nearest_points
from dsp.waveform.grid import Grid

MAX_RESIDUAL = 4.0  # times the noise; more than that is left by wrong decisions


@kernel
def combine(
    values: Samples, response: Real, times: Real, noise: Real, points: Samples, sinr: Real
) -> None:
    """Maximum-ratio combining of values[symbol, antenna, bin] from the first transmit antenna.

    `response` and `times` are a tracker's `Estimate`. The rest are [symbol, bin].
    """
    for s in range(len(values)):
        time, point, gain, floor = np.float32(times[s]), points[s], sinr[s], noise[s]
        for i in range(len(point)):
            point[i], gain[i] = 0, 1e-20
        for r in range(values.shape[1]):
            level, slope, value = response[0, r, 0], response[1, r, 0], values[s, r]
            x0, y0, x1, y1 = level[0], level[1], slope[0], slope[1]
            for i in range(len(point)):
                x, y = x0[i] + x1[i] * time, y0[i] + y1[i] * time
                u, v = value[i].real, value[i].imag
                point[i] = complex(point[i].real + u * x + v * y, point[i].imag + v * x - u * y)
                gain[i] += x * x + y * y
        for i in range(len(point)):
            scale = np.float32(1) / gain[i]
            point[i] = complex(point[i].real * scale, point[i].imag * scale)
            gain[i] /= floor[i]


def separate_layers(
    values: Samples, channel: Samples, noise: Real, forcing: bool = False
) -> tuple[Samples, Real]:
    """Unbiased MMSE, or zero forcing, on every subcarrier of every symbol at once.

    `values` is [symbol, antenna, bin], `channel` [symbol, antenna, layer, bin] and `noise` [symbol,
    bin]. Both results are [symbol, layer, bin]. It is `dsp.detectors.mmse` by Gauss-Jordan
    elimination, which is quicker than a call to LAPACK for each small matrix.
    """
    layers, matched = channel.shape[2], channel.conj() / noise[:, None, None]
    table = np.zeros((layers, layers + 1, *noise.shape), np.complex64)
    for i in range(layers):
        table[i, layers] = (matched[:, :, i] * values).sum(1)
        for k in range(i, layers):
            table[i, k] = (matched[:, :, i] * channel[:, :, k]).sum(1)
            table[k, i] = table[i, k].conj()
    # Zero forcing keeps a trace of a prior, so that a dead layer gets an SINR near zero.
    prior = 1e-5 * sum(table[i, i].real for i in range(layers)) + 1e-9 if forcing else 1.0
    for i in range(layers):
        table[i, i] += prior
    for i in range(layers):
        pivot = 1 / np.maximum(table[i, i].real, prior)
        column = table[:, i].copy()
        table[:, i], table[i, i] = 0, 1
        table[i] *= pivot
        for k in range(layers):
            if k != i:
                table[k] -= column[k] * table[i]
    error = np.maximum(np.stack([table[i, i].real for i in range(layers)], 1), 1e-12)
    bias = np.maximum(
        1 - error * (prior if np.isscalar(prior) else np.asarray(prior)[:, None]), 1e-6
    )
    points = table[:, layers].transpose(1, 0, 2) / bias
    return np.ascontiguousarray(points, np.complex64), np.asarray(bias / error, np.float32)


def cancel_layers(
    values: Samples, channel: Samples, noise: Real, bits: int
) -> tuple[Samples, Real]:
    """As `separate_layers`, by successive cancellation within each subcarrier."""
    received = values.transpose(0, 2, 1)[..., None]
    points, sinr = mmse_sic(channel.transpose(0, 3, 1, 2), noise, received, bits)
    return (
        np.ascontiguousarray(points[..., 0].transpose(0, 2, 1), np.complex64),
        np.ascontiguousarray(sinr.transpose(0, 2, 1), np.float32),
    )


def cancel_subcarriers(
    grid: Grid, windows: Samples, channel: Samples, sample_noise: float, bits: int, known: Samples
) -> tuple[Samples, Real, Flags]:
    """Successive cancellation across the whole of V·H, for one layer under full loading.

    `channel` [symbol, antenna, bin] is as each window saw it. Its mean stands in V·H, and each
    symbol keeps its own phases. `known` [symbol, bin] holds the pilots and words, and zeros.

    One wrong decision spoils the rest of its symbol, so the last result says of each symbol
    whether its decisions explain its window.
    """
    middle = channel[len(channel) // 2]
    turned = (channel * middle.conj()).sum(1)
    rotation = turned / np.sqrt(power(turned) + 1e-30)
    matrix = equivalent_channel(grid.sampling, middle.T[:, :, None])
    received = windows.reshape(len(windows), -1).T
    points, sinr = mmse_sic(matrix, sample_noise, received, bits, known.T, rotation.T)
    decided = np.where(known.T == 0, nearest_points(points, bits), known.T)
    residual = power(received - matrix @ (decided * rotation.T)).mean(0)
    every = np.repeat(sinr.astype(np.float32)[None, None], len(windows), 0)
    explained = residual < MAX_RESIDUAL * sample_noise
    return np.ascontiguousarray(points.T[:, None], np.complex64), every, explained
