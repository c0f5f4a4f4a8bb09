"""The on and off levels of a capture, and how a detector's reading follows the amplitude."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np
from scipy.ndimage import uniform_filter1d

from dsp.arrays import Complex, Flags, Real
from dsp.measure.converter import refuse_clipping
from dsp.measure.cuts import EdgeError

LEAST_SEPARATION = 5.0  # from either level to half-way, in rms of the smoothed noise
_SMOOTHING_SAMPLES = 3, 15, 75
PILE_RATIO_OF_TONE, _PILE_RATIO_OF_LEVEL = 2.0, 9.0


@dataclass(frozen=True)
class Detector:
    """By default it is on at the level farther from 0, or as the sign of its slope says."""

    law: Literal["linear", "square", "log"] = "linear"
    slope_per_db: float | None = None  # of a logarithmic one, in the capture's unit
    high_is_on: bool | None = None


@dataclass(frozen=True)
class Levels:
    off: complex
    swing: float  # negative for a detector whose output falls when the signal is on
    smoothing: int
    detector: Detector | None  # None for I and Q

    @property
    def range_db(self) -> float | None:
        """From off to on, where a logarithmic detector tells."""
        slope = self.detector.slope_per_db if self.detector else None
        return abs(self.swing / slope) if slope else None

    def reading(self, samples: Complex) -> Real:
        """Smoothed, with off at 0 and on at 1."""
        raw = (samples - self.off).real if self.detector else np.abs(samples - self.off)
        return np.asarray(uniform_filter1d(raw / self.swing, self.smoothing, mode="nearest"))

    def amplitude(self, reading: Real) -> Real:
        if self.range_db:
            floor = 10 ** (-self.range_db / 20)
            level_db = np.minimum((reading - 1) * self.range_db, 40)
            return np.asarray((10 ** (level_db / 20) - floor) / (1 - floor))
        if self.detector and self.detector.law == "square":
            return np.asarray(np.sqrt(np.maximum(reading, 0)))
        return reading


def two_levels(samples: Complex, detector: Detector | None) -> Levels | None:
    if len(samples) < 32:
        return None
    if not np.isfinite(samples).all():
        raise EdgeError("the capture holds values that are not numbers; check its sample type")
    samples = samples.real.astype(float) if detector else samples.astype(complex)
    # Percentiles ignore glitches; only the extremes show a short pulse in a long record.
    for outliers_percent, smoothing in product((0.5, 0.0), _SMOOTHING_SAMPLES):
        if 10 * smoothing <= len(samples) and (
            levels := _split(samples, Levels(0j, 1, smoothing, detector), outliers_percent)
        ):
            return levels
    return None


def _split(samples: Complex, levels: Levels, outliers_percent: float) -> Levels | None:
    detector = levels.detector
    for _ in range(1 if detector else 3):  # DC is the mean while off, and moves the envelope too
        envelope = levels.reading(samples)
        extremes = np.percentile(envelope, [outliers_percent, 100 - outliers_percent])
        is_high = envelope > extremes.mean()
        if min(is_high.sum(), (~is_high).sum()) < max(levels.smoothing, 8):
            return None
        low, high = float(np.median(envelope[~is_high])), float(np.median(envelope[is_high]))
        levels = replace(levels, off=complex(samples[envelope <= low + 0.1 * (high - low)].mean()))
    scatter = 1.48 * np.median(np.abs(envelope - np.where(is_high, high, low)))
    if not high - low > 2 * LEAST_SEPARATION * scatter:
        return None
    if not detector:
        return replace(levels, swing=high)
    high_is_on = detector.high_is_on
    if high_is_on is None:
        high_is_on = detector.slope_per_db > 0 if detector.slope_per_db else abs(high) >= abs(low)
    if high_is_on:
        return replace(levels, off=complex(low), swing=high - low)
    return replace(levels, off=complex(high), swing=low - high)


def check_clipping(samples: Complex, levels: Levels) -> None:
    """Each limit is judged by the noise of the other level, which it cannot have flattened."""
    reading, values = levels.reading(samples), samples.real.astype(float)
    off_noise = level_noise(values, reading < 0.5)
    if levels.detector is None:
        for part in (values, samples.imag.astype(float)):
            refuse_clipping(part, off_noise, PILE_RATIO_OF_TONE)
            refuse_clipping(-part, off_noise, PILE_RATIO_OF_TONE)
    elif not levels.range_db:  # a logarithmic detector is much noisier off than on
        values *= np.sign(levels.swing)
        refuse_clipping(values, off_noise, _PILE_RATIO_OF_LEVEL)
        if values.min():  # exactly 0 is a gated or computed signal's off level
            refuse_clipping(-values, level_noise(values, reading > 0.5), _PILE_RATIO_OF_LEVEL)


def level_noise(values: Real, chosen: Flags) -> float:
    """From second differences, which slopes do not enter, less the largest tenth of them."""
    sizes = np.abs(np.diff(values, 2))[chosen[1:-1]]
    if not len(sizes):
        return 0.0
    kept = sizes[sizes <= np.quantile(sizes, 0.9)]
    return float(np.sqrt(np.mean(kept**2) / 6)) / 0.79  # the rms that a Gaussian keeps
