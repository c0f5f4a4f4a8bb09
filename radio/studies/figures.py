"""The data of the paper's eight result figures, each under several readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from dsp import baselines, capacity
from dsp.arrays import Real
from dsp.scenario import Scenario

Variant = Literal["printed", "reading", "physical"]
ZERO_WINDOW = "the window is the whole zero-interval"
WHOLE_RESIDUAL = "the whole residual ξ·P meets σ²"
FULL_DUPLEX_ALPHA = 0.4  # the paper names none for its comparisons with full duplex
ALPHAS = np.arange(2, 21) / 20
RESIDUALS_DB = np.arange(-140.0, -89, 5)
POWERS_DBM = (30, 35, 40, 45, 50)


@dataclass(frozen=True)
class Curve:
    x: Real
    y: Real  # NaN where there is no window
    feasible: list[bool]  # whether the paper's own condition on T_Z holds

    def at(self, x: float) -> float:
        return float(self.y[np.abs(self.x - x).argmin()])


Curves = dict[str, Curve]


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    x_label: str
    y_label: str
    compute: Callable[[Variant, bool], Curves]  # also takes `quick`
    reading: str = ""  # what makes the text's statements come out, if the print does not
    log_y: bool = False
    level: float | None = None  # break-even, drawn as a line

    @property
    def variants(self) -> tuple[Variant, ...]:
        return ("printed", "reading", "physical") if self.reading else ("printed", "physical")


def _siso(variant: Variant) -> Scenario:
    model: Literal["paper", "physical"] = "physical" if variant == "physical" else "paper"
    return Scenario(model, window="zero" if variant == "reading" else "candidate")


def _mimo(variant: Variant, antennas: int = 2) -> Scenario:
    return replace(
        _siso(variant), subcarriers=1024, tx_antennas=antennas, rx_antennas=antennas,
        fading="rayleigh", window="candidate", power_dbm=40,
    )  # fmt: skip


_capacity = cache(capacity.sum_capacity_bps)


def _over_alpha(base: Scenario, alphas: Real, unit_bps: float) -> Curve:
    points = [replace(base, alpha=float(alpha)) for alpha in alphas]
    y = [_capacity(point) / unit_bps if point.window_samples else np.nan for point in points]
    return Curve(alphas, np.array(y), [point.feasible for point in points])


def _by_power(variant: Variant, quick: bool, gain: bool = False) -> Curves:
    curves = {}
    for power in range(37, 46, 2):
        base = replace(_siso(variant), power_dbm=power)
        unit_bps = baselines.half_duplex_bps(base) if gain else 1e6
        curves[f"{power} dBm"] = _over_alpha(base, ALPHAS[:: 1 + quick], unit_bps)
    return curves


def _by_size(variant: Variant, quick: bool) -> Curves:
    bases = [replace(_siso(variant), subcarriers=256 << n, power_dbm=40) for n in range(4)]
    alphas = ALPHAS[4 :: 1 + quick]
    return {
        f"2N = {base.subcarriers}": _over_alpha(base, alphas, baselines.half_duplex_bps(base))
        for base in bases
    }


def _by_antennas(variant: Variant, quick: bool) -> Curves:
    alphas = ALPHAS[:8:2] if quick else ALPHAS[::2]
    bases = {f"{count}×{count}": _mimo(variant, count) for count in range(1, 6)}
    bases["1×1, fivefold power"] = replace(bases["1×1"], power_dbm=40 + 10 * np.log10(5))
    for alpha in alphas:  # one α after another, so that each V is decomposed once
        for base in bases.values():
            _over_alpha(base, np.array([alpha]), 1e6)
    return {name: _over_alpha(base, alphas, 1e6) for name, base in bases.items()}


def _error_rate(variant: Variant, quick: bool) -> Curves:
    """SNR is P/(N0·B) on a channel of unit gain. Interference is taken as Gaussian."""
    snrs_db, curves = np.arange(20.0, 41, 2.5), {}
    base = replace(_mimo(variant), gain_db=0, power_dbm=0)
    if quick:  # a quarter of the band: the same T_D, and in the paper's model a fourfold share
        base = replace(base, subcarriers=256, bandwidth_hz=5e6)
        base = replace(base, gain_db=10 * np.log10(0.25) if base.model == "paper" else 0)
    noise_dbm = base.noise_dbm_hz + 10 * np.log10(base.bandwidth_hz)
    for alpha in (1.0, 0.8, 0.6, 0.4):
        point = replace(base, alpha=alpha)
        rates = capacity.qpsk_ber(capacity.mmse_sinr(point, snrs_db + noise_dbm)).mean(1)
        curves[f"α = {alpha:g}"] = Curve(snrs_db, rates, [point.feasible] * len(snrs_db))
    return curves


def _against_full_duplex(variant: Variant, sinr: bool) -> Curves:
    base, curves = replace(_mimo(variant), alpha=FULL_DUPLEX_ALPHA), {}
    printed = variant == "printed"
    mean_gain = capacity.mode_gains(base).mean()
    for power in POWERS_DBM:
        point = replace(base, power_dbm=power)
        if sinr:
            theirs = [baselines.full_duplex_snr(point, xi, printed).mean() for xi in RESIDUALS_DB]
            y = 10 * np.log10(mean_gain * point.stream_snr / np.array(theirs))
        else:
            rates = [baselines.full_duplex_bps(point, xi, printed) for xi in RESIDUALS_DB]
            y = _capacity(point) / np.array(rates)
        curves[f"{power} dBm"] = Curve(RESIDUALS_DB, y, [True] * len(y))
    return curves


def _against_rodd(variant: Variant, quick: bool) -> Curves:
    base = replace(_mimo(variant), window=_siso(variant).window)
    powers = np.array(POWERS_DBM[:: 1 + quick], float)
    rates: dict[str, tuple[Callable[[Scenario], float], float]] = {
        "perfect full duplex": (baselines.full_duplex_bps, base.alpha),
        "RODD": (baselines.rodd_bps, base.alpha),
    }
    rates |= {f"α = {alpha:g}": (_capacity, alpha) for alpha in (0.2, 0.4, 0.6)}
    return {
        name: Curve(
            powers,
            np.array([rate(replace(base, alpha=alpha, power_dbm=p)) / 1e6 for p in powers]),
            [True] * len(powers),
        )
        for name, (rate, alpha) in rates.items()
    }


_MBPS, _XI = "sum capacity (Mbit/s)", "residual ξ (dB)"
STUDIES = (
    Study("1-capacity", "SISO capacity, 2N = 2048", "α", _MBPS, _by_power, ZERO_WINDOW),
    Study(
        "2-gain", "Gain over half duplex, 2N = 2048", "α", "capacity gain",
        lambda variant, quick: _by_power(variant, quick, gain=True), ZERO_WINDOW, level=1,
    ),
    Study(
        "3-subcarriers", "Gain over half duplex at 40 dBm", "α", "capacity gain", _by_size,
        ZERO_WINDOW, level=1,
    ),
    Study("4-antennas", "MIMO capacity, 2N = 1024, 40 dBm", "α", _MBPS, _by_antennas),
    Study("5-ber", "Uncoded QPSK with MMSE, 2×2", "P/(N0·B) (dB)", "BER", _error_rate, log_y=True),
    Study(
        "6-sinr-gain", f"SINR gain over full duplex, 2×2, α = {FULL_DUPLEX_ALPHA}", _XI,
        "SINR gain (dB)", lambda variant, _: _against_full_duplex(variant, sinr=True),
        WHOLE_RESIDUAL, level=0,
    ),
    Study(
        "7-full-duplex", f"Capacity gain over full duplex, 2×2, α = {FULL_DUPLEX_ALPHA}", _XI,
        "capacity gain", lambda variant, _: _against_full_duplex(variant, sinr=False),
        WHOLE_RESIDUAL, log_y=True, level=1,
    ),
    Study(
        "8-rodd", "Against perfect full duplex and RODD, 2×2", "power (dBm)", _MBPS,
        _against_rodd, ZERO_WINDOW, log_y=True,
    ),
)  # fmt: skip
