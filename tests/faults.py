"""Faults between the air and a node. Each gives the spoiled block, or None for a lost one."""

import numpy as np

from radio.devices.base import Block

LEVEL = 10 ** (-22 / 20)  # the peer at the ADC


def noise(block, rng):
    return (rng.normal(size=(*block.samples.shape, 2)) @ [1, 1j] / np.sqrt(2)).astype(np.complex64)


def changed(block, samples):
    return Block(block.time, samples.astype(np.complex64))


def deep_fade(block, rng):
    return changed(block, 0.01 * block.samples + 0.056 * LEVEL * noise(block, rng))


def burst(block, rng):
    struck = abs(np.arange(block.samples.shape[1]) - rng.integers(block.samples.shape[1])) < 3000
    return changed(block, block.samples + 8 * LEVEL * noise(block, rng) * struck)


def tone(block, rng):
    """As strong as the whole of the peer's signal."""
    turns = 0.1234567 * (block.time + np.arange(block.samples.shape[1]))
    return changed(block, block.samples + LEVEL * np.exp(2j * np.pi * turns))


def clipping(block, rng):
    return changed(block, np.clip(60 * block.samples.view(np.float32), -1, 1).view(np.complex64))


def dropped(block, rng):
    return None


def timing_jump(block, rng):
    return changed(block, np.roll(block.samples, 700, axis=1))


def phase_jump(block, rng):
    after = np.arange(block.samples.shape[1]) > rng.integers(block.samples.shape[1])
    return changed(block, block.samples * np.exp(2.5j * after))


def not_numbers(block, rng):
    samples = block.samples.copy()
    samples[:, rng.integers(samples.shape[1], size=500)] = rng.choice([np.nan, np.inf, 3e38], 500)
    return changed(block, samples)


def silence(block, rng):
    return changed(block, 0 * block.samples)


FAULTS = [deep_fade, burst, tone, clipping, dropped, timing_jump, phase_jump, not_numbers, silence]
