"""Switch edges with known answers."""

import numpy as np

SHAPES = {
    "linear": lambda u: np.clip(u, 0, 1),
    "exponential": lambda u: 1 - np.exp(-2.2 * np.maximum(u, 0)),
    "raised cosine": lambda u: np.sin(np.pi / 2 * np.clip(u, 0, 1)) ** 2,
    "ringing": lambda u: (
        1
        - np.exp(-0.6 * np.maximum(u, 0))
        * (np.cos(1.5 * np.maximum(u, 0)) + 0.4 * np.sin(1.5 * np.maximum(u, 0)))
    ),
}


def truth(shape, scale):
    """The 10–90% time and the transition to −40 dB."""
    u = np.linspace(0, 20, 400_001)
    step = SHAPES[shape](u)
    tenth, ninth, leaves = (u[np.argmax(step > level)] for level in (0.1, 0.9, 0.01))
    return (ninth - tenth) * scale, (u[np.abs(step - 1) > 0.01][-1] - leaves) * scale


def envelope(shape, rise, fall, cycles, period, rng, jitter=0.0):
    time = np.arange(int(cycles * period)) + rng.random()
    cycle, phase = np.divmod(time, period)
    phase = phase - period / 4 + jitter * rng.normal(size=cycles + 1)[cycle.astype(int)]
    tail = 1 - SHAPES[shape]((phase + period / 2) / fall)
    return SHAPES[shape](phase / rise) - SHAPES[shape]((phase - period / 2) / fall) + tail


def as_capture(amplitude, snr_db, rng, isolation_db=200, frequency=0.0123):
    floor = 10 ** (-isolation_db / 20)
    tone = np.exp(2j * np.pi * (frequency * np.arange(len(amplitude)) + rng.random()))
    noise = rng.normal(size=(len(amplitude), 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / np.sqrt(2)
    return (0.3 * ((floor + (1 - floor) * amplitude) * tone + noise) + 0.02 - 0.01j).astype(
        np.complex64
    )
