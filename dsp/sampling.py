"""The paper's sampling matrix V and the equivalent channel V·H."""

import numpy as np

from dsp.arrays import Complex, Real


def sampling_matrix(times: Real, frequencies: Real) -> Complex:
    """V[sample, subcarrier] = exp(2πj·f·t), for any times and frequencies in reciprocal units."""
    turns = np.outer(np.asarray(times, float), np.asarray(frequencies, float))
    return np.asarray(np.exp(2j * np.pi * turns))


def equivalent_channel(sampling: Complex, response: Complex) -> Complex:
    """V·H for a response [subcarrier], or for one [subcarrier, receive, transmit antenna].

    Rows run over (receive antenna, sample) and columns over (transmit antenna, subcarrier).
    """
    if response.ndim == 1:
        return sampling * response
    blocks = sampling[None, :, None, :] * response.transpose(1, 2, 0)[:, None]
    return blocks.reshape(response.shape[1] * len(sampling), -1)
