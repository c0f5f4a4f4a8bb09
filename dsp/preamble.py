"""The preamble, and finding it: detection, carrier offset and timing from samples alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from dsp.arrays import Real, Samples, power
from dsp.coding import sequence
from dsp.grid import Grid
from dsp.jit import kernel
from dsp.layout import Layout
from dsp.timing import Role

REPEAT_THRESHOLD = 0.2  # a preamble at -6 dB SNR
PEAK_THRESHOLD = 22.0  # over the mean of the delay profile; noise reaches it once in 1e7 frames


def known_points(name: str, count: int) -> Samples:
    """A named sequence of QPSK points."""
    return np.exp(0.5j * np.pi * ((sequence(name, count) & 3) + 0.5)).astype(np.complex64)


@cache
def tone_grid(layout: Layout) -> Grid:
    """Tones spaced 1/window, which the window keeps orthogonal."""
    return Grid.of(layout.window_samples, layout.window_samples, layout.occupancy)


@dataclass(frozen=True)
class Sighting:
    """A preamble as one window saw it."""

    response: Samples  # [antenna, bin]
    noise: float  # a sample, from the empty tones
    delay: int  # of the strongest path, after the window's start
    strength: float

    @property
    def found(self) -> bool:
        return self.strength > min(PEAK_THRESHOLD, self.response.shape[1] / 4)


class Preamble:
    """Every second tone carries the role's sequence, so the window holds two equal halves."""

    def __init__(self, layout: Layout, role: Role) -> None:
        self._tones = tone_grid(layout)
        self._loaded, self._empty = (np.flatnonzero(self._tones.bins % 2 == n) for n in (0, 1))
        self.grid = self._tones.subset(self._loaded)
        self.points = known_points(f"preamble {role}", len(self.grid.bins))
        self._undo = self.points.conj() * (len(self.points) / len(self._tones.bins)) ** 0.5
        self._half = layout.window_samples // 2
        self._places = self.grid.bins // 2 % self._half

    def observe(self, window: Samples) -> Sighting:
        """Look at a window [antenna, sample] whose carrier offset has been removed."""
        separated = self._tones.separate(window[None])
        values = separated.values[0]
        response = values.take(self._loaded, 1) * self._undo
        empty = values.take(self._empty, 1)
        noise = float(np.vdot(empty, empty).real) / empty.size / separated.noise_gain
        spectrum = np.zeros((len(window), self._half), np.complex64)
        spectrum[:, self._places] = response
        profile = power(fft.ifft(spectrum)).sum(0)
        peak = int(profile.argmax())
        delay = (peak + self._half // 2) % self._half - self._half // 2
        return Sighting(response, noise, delay, float(profile[peak] / (profile.mean() + 1e-30)))

    def whole_tone_offset(self, window: Samples) -> int:
        """The carrier offset in tones, for a window already within a whole even number of them.

        Products of neighbouring tones are compared, which an unknown delay leaves alike.
        """
        seen = fft.fft(window)[:, ::2]
        seen /= np.maximum(np.abs(seen), np.median(np.abs(seen)) + 1e-30)  # tames a strong tone
        sent = np.zeros(self._half, np.complex64)
        sent[self._places] = self.points
        steps = (np.roll(seen, -1, 1) * seen.conj()).sum(0)
        match = fft.ifft(fft.fft(steps) * fft.fft(np.roll(sent, -1) * sent.conj()).conj())
        return 2 * ((int(np.abs(match).argmax()) + self._half // 2) % self._half - self._half // 2)


@kernel
def repetition(samples: Samples, half: int) -> tuple[Real, Real]:
    """How alike the halves of a window at each position are, 0 to 1, and their phase in turns.

    Each window is normalised by its own energy and freed of its own mean, so neither the node's
    leakage beside the window nor DC inside it can pass for a preamble.
    """
    count = samples.shape[1] - 2 * half + 1
    products, energies = np.zeros(count, np.complex128), np.zeros(count)
    for row in samples:
        x = row.astype(np.complex128)
        product, first, second, energy, peak = 0j, 0j, 0j, 0.0, 0.0
        for at in range(count):
            if at % half == 0:  # summing afresh sheds the rounding left by strong leakage
                early, late = x[at : at + half], x[at + half : at + 2 * half]
                product, first, second = (early.conj() * late).sum(), early.sum(), late.sum()
                energy = peak = (early.conj() * early + late.conj() * late).sum().real
            else:
                old, middle, new = x[at - 1], x[at - 1 + half], x[at - 1 + 2 * half]
                product += np.conj(middle) * new - np.conj(old) * middle
                first += middle - old
                second += new - middle
                energy += new.real**2 + new.imag**2 - old.real**2 - old.imag**2
                peak = max(peak, energy)
            means = first.real**2 + first.imag**2 + second.real**2 + second.imag**2
            products[at] += product - np.conj(first) * second / half
            energies[at] += energy - means / half + 1e-12 * peak
    return 2 * np.abs(products) / (energies + 1e-300), np.angle(products) / (2 * np.pi)
