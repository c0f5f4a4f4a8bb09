"""Each statement of the paper's Section V, as a test on a figure's curves.

Where the paper gives no number, the statement here says what was taken as its meaning.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Real
from radio.studies.figures import Curve, Curves

Finding = tuple[bool, str]  # whether it is true, and the value that shows it


@dataclass(frozen=True)
class Claim:
    figure: int
    statement: str
    test: Callable[[Curves], Finding]


def _peak(curve: Curve) -> float:
    return float(curve.x[np.nanargmax(curve.y)])


def _stack(curves: Curves) -> Real:
    """[curve, x], at the points that every curve has."""
    values = np.array([curve.y for curve in curves.values()])
    return np.asarray(values[:, ~np.isnan(values).any(0)])


def _falls(curve: Curve) -> Finding:
    return bool((np.diff(curve.y[~np.isnan(curve.y)]) < 0).all()), f"peak at α = {_peak(curve):g}"


def _peaks_inside(curve: Curve) -> Finding:
    known = curve.x[~np.isnan(curve.y)]
    return bool(known[0] < _peak(curve) < known[-1]), f"peak at α = {_peak(curve):g}"


def _ordered(values: Real, axis: int, sign: int = 1) -> Finding:
    rounding = 1e-9 * np.abs(np.delete(values, 0, axis))
    steps = sign * np.diff(values, axis=axis) > rounding
    return bool(steps.all()), f"{steps.sum()} of {steps.size} steps"


def _within(values: Real | list[float], least: float = -np.inf, most: float = np.inf) -> Finding:
    low, high = float(np.min(values)), float(np.max(values))
    shown = f"{low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"{low:.3g} to {high:.3g}"
    return least < low and high < most, shown


def _column(curves: Curves, x: float) -> list[float]:
    return [curve.at(x) for curve in curves.values()]


def _best_alpha_rises(curves: Curves) -> Finding:
    peaks = [_peak(curve) for curve in curves.values()]
    return peaks == sorted(peaks) and peaks[0] < peaks[-1], ", ".join(f"{p:g}" for p in peaks)


def _ber_ratios(curves: Curves, snr_db: float) -> list[float]:
    first, *others = _column(curves, snr_db)
    return [rate / first for rate in others]


def _zims_over(curves: Curves, baseline: str) -> Real:
    zims = _stack({name: curve for name, curve in curves.items() if name.startswith("α")})
    return np.asarray(zims / curves[baseline].y)


_PERFECT = "perfect full duplex"
CLAIMS = (
    Claim(1, "At 37 dBm capacity falls as α grows", lambda c: _falls(c["37 dBm"])),
    Claim(
        1, "At 41 dBm capacity peaks inside the range of α", lambda c: _peaks_inside(c["41 dBm"])
    ),
    Claim(
        2,
        "The gain over half duplex is above 1 (for α below 1)",
        lambda c: _within(_stack(c)[:, :-1], least=1),
    ),
    Claim(2, "The gain falls as power rises", lambda c: _ordered(_stack(c), 0, -1)),
    Claim(2, "The best α rises with power", _best_alpha_rises),
    Claim(2, "At α = 1 the gain is 1 (within 5%)", lambda c: _within(_column(c, 1), 0.95, 1.05)),
    Claim(3, "The gain rises with 2N", lambda c: _ordered(_stack(c), 0)),
    Claim(3, "At 2N = 2048 the gain falls as α grows", lambda c: _falls(c["2N = 2048"])),
    Claim(3, "At 2N = 512 the gain peaks inside the range", lambda c: _peaks_inside(c["2N = 512"])),
    Claim(3, "At α = 1 the gain is 1 (within 5%)", lambda c: _within(_column(c, 1), 0.95, 1.05)),
    Claim(4, "Capacity rises with the number of antennas", lambda c: _ordered(_stack(c)[:5], 0)),
    Claim(
        4,
        "More antennas add little (5×5 has under 1.1 times the capacity of 4×4)",
        lambda c: _within(_stack(c)[4] / _stack(c)[3], most=1.1),
    ),
    Claim(
        4,
        "More power does more than more antennas (SISO at fivefold power beats 5×5)",
        lambda c: _within(_stack(c)[5] / _stack(c)[4], least=1),
    ),
    Claim(
        5,
        "At α = 1 subcarriers do not interfere (BER falls tenfold from 20 to 40 dB)",
        lambda c: _within([c["α = 1"].at(20) / c["α = 1"].at(40)], least=10),
    ),
    Claim(5, "BER rises as α falls", lambda c: _ordered(_stack(c), 0)),
    Claim(
        5,
        "At 20 dB the BERs are very close to that of α = 1 (within 10%)",
        lambda c: _within(_ber_ratios(c, 20), most=1.1),
    ),
    Claim(
        5,
        "At 40 dB they are not much above it (under 3 times)",
        lambda c: _within(_ber_ratios(c, 40), most=3),
    ),
    Claim(
        5,
        "The BER is acceptable (under 0.01 at 40 dB)",
        lambda c: _within(_column(c, 40), most=0.01),
    ),
    Claim(6, "The SINR gain rises with ξ", lambda c: _ordered(_stack(c), 1)),
    Claim(
        6,
        "At ξ = −90 dB and 50 dBm it is over 35 dB",
        lambda c: _within([c["50 dBm"].at(-90)], least=35),
    ),
    Claim(
        6,
        "At ξ = −140 dB the two are alike (within 1 dB)",
        lambda c: _within(_column(c, -140), -1, 1),
    ),
    Claim(6, "The SINR gain rises with power", lambda c: _ordered(_stack(c), 0)),
    Claim(7, "The capacity gain rises with ξ", lambda c: _ordered(_stack(c), 1)),
    Claim(
        7,
        "At ξ = −110 dB and 50 dBm it is over 2",
        lambda c: _within([c["50 dBm"].at(-110)], least=2),
    ),
    Claim(7, "At ξ = −130 dB full duplex is better", lambda c: _within(_column(c, -130), most=1)),
    Claim(7, "The capacity gain rises with power", lambda c: _ordered(_stack(c), 0)),
    Claim(
        8,
        "ZIMS is always below perfect full duplex",
        lambda c: _within(_zims_over(c, _PERFECT), most=1),
    ),
    Claim(8, "ZIMS is always above RODD", lambda c: _within(_zims_over(c, "RODD"), least=1)),
    Claim(
        8,
        "At α = 0.2 and 30 dBm it is close to perfect full duplex (over 0.75 of it)",
        lambda c: _within([_zims_over(c, _PERFECT)[0, 0]], least=0.75),
    ),
    Claim(
        8,
        "The gap to perfect full duplex grows with power",
        lambda c: _ordered((1 - _zims_over(c, _PERFECT)) * c[_PERFECT].y, 1),
    ),
)
