"""Sets of subcarriers, and the fast way between them and a window's samples."""

from dataclasses import dataclass
from functools import cached_property
from math import log10
from typing import NamedTuple

import numpy as np
from scipy import fft

from dsp.arrays import Complex, Indices, Real, Samples, power
from dsp.jit import kernel
from dsp.sampling import sampling_matrix


class Separated(NamedTuple):
    """H·X on each subcarrier, and what separating them from a short window has cost."""

    values: Samples  # [symbol, antenna, bin]
    noise_gain: float  # noise on a value over noise on a sample
    leakage: float  # power from other subcarriers over the wanted power


@dataclass(frozen=True, eq=False)
class Grid:
    """Subcarriers `bins`/`period` cycles per sample, seen through `window` samples.

    With window/period = p/q, subcarriers whose numbers agree modulo q form one signal that repeats
    every period/q samples. The window holds p such stretches, so V splits into one small solve
    across the stretches and one short FFT for each residue.
    """

    period: int
    window: int
    bins: Indices

    @staticmethod
    def of(period: int, window: int, occupancy: float, full: bool = False) -> "Grid":
        """An evenly thinned share window/period of the band, or all of it. DC stays empty."""
        edge = int(period * occupancy / 2)
        bins = np.arange(-edge, edge + 1)
        step = int(np.gcd(period, window))
        p, q = window // step, period // step
        loaded = full | np.isin(bins % q, np.arange(p) * q // p)
        return Grid(period, window, bins[loaded & (bins != 0)])

    def subset(self, chosen: Indices | slice) -> "Grid":
        return Grid(self.period, self.window, self.bins[chosen])

    def without_band_edges(self) -> "Grid":
        """An occupancy of 1 reaches ± half the sample rate, and those are one subcarrier."""
        return self.subset(np.flatnonzero(2 * np.abs(self.bins) < self.period))

    @cached_property
    def frequencies(self) -> Real:
        return (self.bins / self.period).astype(np.float32)

    @cached_property
    def sampling(self) -> Samples:
        """V in full, scaled as `synthesise` scales it."""
        matrix = sampling_matrix(np.arange(self.window, dtype=float), self.bins / self.period)
        return np.asarray(matrix * len(self.bins) ** -0.5, np.complex64)

    @cached_property
    def _wrapped(self) -> Indices:
        return (self.bins % self.period).astype(np.uint32)

    @cached_property
    def _stretch(self) -> int:
        return int(np.gcd(self.period, self.window))

    @cached_property
    def _residues(self) -> Indices:
        return np.unique(self.bins % (self.period // self._stretch))

    @cached_property
    def _mixing(self) -> Complex:
        """How each residue turns from one stretch to the next: [stretch, residue]."""
        starts = np.arange(0, self.window, self._stretch)
        return np.exp(2j * np.pi * np.outer(starts, self._residues) / self.period)

    @cached_property
    def _twiddle(self) -> Samples:
        turns = np.outer(self._residues, np.arange(self._stretch)) / self.period
        return np.exp(-2j * np.pi * turns).astype(np.complex64)

    @cached_property
    def _positions(self) -> Indices:
        """Of each bin in the flattened [residue, short FFT] array."""
        index, residue = np.divmod(self.bins, self.period // self._stretch)
        rows = np.searchsorted(self._residues, residue)
        return np.asarray(rows * self._stretch + index % self._stretch, np.uint32)

    def synthesise(self, values: Samples) -> Samples:
        """One period of samples for values [symbol, antenna, bin], at the values' mean power."""
        spectrum = np.zeros((*values.shape[:2], self.period), np.complex64)
        scale = np.float32(len(self.bins) ** -0.5)
        _scatter(values, self._wrapped, scale, spectrum)
        return fft.ifft(spectrum, norm="forward", overwrite_x=True).astype(np.complex64, copy=False)

    def unmixing(self, noise_to_signal: float) -> tuple[Complex, float, float]:
        """The unbiased solve [residue, stretch], with its noise gain and leakage."""
        half_decibels = round(20 * log10(noise_to_signal + 1e-12))
        if half_decibels not in self._solves:
            self._solves[half_decibels] = self._solve(10 ** (half_decibels / 20))
        return self._solves[half_decibels]

    @cached_property
    def _solves(self) -> dict[int, tuple[Complex, float, float]]:
        return {}

    def _solve(self, noise_to_signal: float) -> tuple[Complex, float, float]:
        share = len(self.bins) / self._stretch
        if self.period == self.window:
            return np.ones((1, 1), complex), share, 0.0
        matched = self._mixing.conj().T
        ridge = (noise_to_signal * share + 1e-9) * np.eye(len(matched))
        solve = np.linalg.solve(matched @ self._mixing + ridge, matched)
        solve /= np.einsum("rs,sr->r", solve, self._mixing)[:, None]
        leakage = float(power(solve @ self._mixing).sum()) / len(solve) - 1
        return solve, float(power(solve).sum()) / len(solve) * share, max(leakage, 0.0)

    def separate(self, windows: Samples, noise_to_signal: float = 0.0) -> Separated:
        """Undo V: by least squares, or by MMSE given the noise's share of a sample's power."""
        if self.period == self.window:
            count = len(self.bins)
            values = _gather(
                fft.fft(windows), self._positions, np.float32(count**0.5 / self.period)
            )
            return Separated(values, count / self.period, 0.0)
        solve, noise_gain, leakage = self.unmixing(noise_to_signal)
        parts = solve.astype(np.complex64) @ windows.reshape(*windows.shape[:2], -1, self._stretch)
        parts *= self._twiddle
        spectrum = fft.fft(parts, norm="forward", overwrite_x=True)
        rows = spectrum.astype(np.complex64, copy=False).reshape(*windows.shape[:2], -1)
        values = _gather(rows, self._positions, np.float32(len(self.bins) ** 0.5))
        return Separated(values, noise_gain, leakage)


@kernel
def _gather(spectrum: Samples, positions: Indices, scale: np.float32) -> Samples:
    values = np.empty((spectrum.shape[0], spectrum.shape[1], len(positions)), np.complex64)
    for symbol in range(values.shape[0]):
        for antenna in range(values.shape[1]):
            source, target = spectrum[symbol, antenna], values[symbol, antenna]
            for i in range(len(target)):
                value = source[positions[i]]
                target[i] = complex(value.real * scale, value.imag * scale)
    return values


@kernel
def _scatter(values: Samples, positions: Indices, scale: np.float32, spectrum: Samples) -> None:
    for symbol in range(values.shape[0]):
        for antenna in range(values.shape[1]):
            source, target = values[symbol, antenna], spectrum[symbol, antenna]
            for i in range(len(source)):
                target[positions[i]] = complex(source[i].real * scale, source[i].imag * scale)
