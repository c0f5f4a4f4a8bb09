"""A finding in words: the cause first, then the fix."""

from math import ceil, floor, log10, sqrt

import numpy as np

from dsp.fec.schemes import Scheme
from dsp.modem.causes import SURE_BURST_DB, WEAK_SINR_DB, Cause, Finding
from dsp.waveform.information import SINR_DB, information_curve, supported_rate
from radio.profiles import Profile
from radio.profiles.reach import distance_m, reach, speed_mps

UNGATED = "gating is off, so self-interference may hide each end's peer; keep gating on"
MARGIN_DB = 2.0
LEAST_SINR_DB = -4.0
SCHEMES = (  # fastest first
    "256qam-3/4", "64qam-5/6", "64qam-2/3", "16qam-3/4", "16qam-1/2", "qpsk-3/4", "qpsk-1/2",
    "qpsk-1/3", "qpsk-1/5", "qpsk-1/8", "qpsk-1/16",
)  # fmt: skip


def is_telling(finding: Finding | None, mcs: str) -> bool:
    """A link that chooses its own rate loses some blocks at any SINR, and is not weak for that."""
    if finding is None or finding.cause is not Cause.WEAK:
        return finding is not None
    sinr_db = finding.figure or 0.0
    return sinr_db < WEAK_SINR_DB if mcs == "auto" else not _is_borne(Scheme.parse(mcs), sinr_db)


def names_cause(message: str) -> bool:
    """Whether `explain` wrote it."""
    return message.partition(":")[0] in {cause.value for cause in Cause}


def is_ungated_leakage(finding: Finding | None) -> bool:
    """Whether a node with gating off could itself be what was seen."""
    return finding is None or finding.cause not in (Cause.LATE_HOST, Cause.MOTION, Cause.ECHO)


def explain(finding: Finding, profile: Profile, mcs: str) -> str:
    """`mcs` is the scheme that the sender was told to use, or "auto"."""
    return f"{finding.cause.value}: {_detail(finding, profile, mcs)}"


def _detail(finding: Finding, profile: Profile, mcs: str) -> str:
    figure, rate_hz, suited = finding.figure, profile.radio.sample_rate_hz, reach(profile)
    match finding.cause:
        case Cause.DISTANCE:
            return _distance(distance_m(profile, figure) if figure else 0.0, suited.range_m)
        case Cause.ECHO:
            span_s = max(1.1 * (figure or 0) / rate_hz, 2 * suited.delay_spread_s)
            return (
                f"multipath outlasts the {suited.delay_spread_s * 1e6:.3g} µs of delay spread that "
                "this profile holds; "
                f"{_plan('--delay-spread-s', f'{_rounded_up(span_s * 1e6):g}us')}, or more"
            )
        case Cause.MOTION:
            return _motion(profile, sqrt(2) * (figure or 0), mcs)
        case Cause.CLIPPING:
            return "the signal's peaks are cut off; lower the receive gain or add attenuation"
        case Cause.INTERFERER:
            return (
                "another transmitter is on the channel; silence it, or move carrier_hz at both ends"
            )
        case Cause.SWITCHES:
            allowed = f"transition_s = {profile.waveform.transition_s * 1e6:.3g} µs"
            seen = f"they have not settled when the window opens, after {allowed}"
            if figure:
                filled = f"{figure / rate_hz * 1e6:.3g} µs of the window"
                seen = f"self-interference outlasts {allowed}, and fills {filled}"
            return f"{seen}; measure them with `zims delta --write FILE`, and use that profile"
        case Cause.ISOLATION:
            fills = "probably fills" if figure and figure < SURE_BURST_DB else "fills"
            return (
                f"self-interference {fills} the whole window; lower the transmit gain, move the "
                "TX and RX antennas apart, or add isolation between them"
            )
        case Cause.LATE_HOST:
            return (
                "samples were dropped, or not sent in time; close other programs, lower "
                "sample_rate_hz, or raise device.latency_s"
            )
        case Cause.LOADING:
            return f'it caps the SINR at {figure:.1f} dB; raise alpha, or set loading = "thinned"'
        case Cause.WEAK:
            return _weak(figure or 0.0, mcs)


def _plan(flag: str, value: str) -> str:
    return f"give both ends the profile from `zims profile plan {flag} {value} --write FILE`"


def _distance(range_m: float, most_m: float) -> str:
    """A `range_m` of 0 or less could not be measured."""
    limit = f"this profile's range of {most_m / 1e3:.1f} km"
    if range_m <= 0:
        return f"the peer is beyond {limit}; {_plan('--range-m', 'METRES')}"
    place = "beyond" if range_m > most_m else "near the end of"
    fix = _plan("--range-m", f"{_rounded_up(1.05 * range_m):.0f}")
    return f"the peer, about {range_m / 1e3:.1f} km away, is {place} {limit}; {fix}"


def _motion(profile: Profile, doppler: float, mcs: str) -> str:
    speed = _rounded_up(speed_mps(profile, doppler))
    shift_hz = _rounded_up(doppler * profile.radio.sample_rate_hz)
    seen = f"the channel fades, with a Doppler shift of about {shift_hz:g} Hz ({speed:g} m/s)"
    if speed > reach(profile).speed_mps:
        return f"{seen}; {_plan('--speed-mps', f'{speed:g}')}"
    slower = ", or choose a slower --mcs" if mcs != "auto" and _slower(mcs, np.inf) else ""
    return f"{seen}; keep the antennas still, or add a receive antenna{slower}"


def _weak(sinr_db: float, mcs: str) -> str:
    seen = f"{sinr_db:.1f} dB SINR is too little" + f" for {mcs}" * (mcs != "auto")
    slower = None if mcs == "auto" else _slower(mcs, sinr_db)
    fix = "raise the transmit gain, or check the antennas and cables"
    return f"{seen}; send with --mcs {slower}, {fix}" if slower else f"{seen}; {fix}"


def _slower(mcs: str, sinr_db: float) -> str | None:
    """The fastest scheme below this one that the SINR bears, if there is any."""
    for scheme in map(Scheme.parse, SCHEMES):
        is_slower = scheme.information_bits < Scheme.parse(mcs).information_bits
        if is_slower and _is_borne(scheme, sinr_db):
            return scheme.name
    return None


def _is_borne(scheme: Scheme, sinr_db: float) -> bool:
    """With a margin. Below LEAST_SINR_DB the control words fail, whatever the scheme."""
    bits = np.interp(sinr_db - MARGIN_DB, SINR_DB, information_curve(scheme.bits))
    return sinr_db > LEAST_SINR_DB and supported_rate(float(bits) / scheme.bits) >= scheme.code_rate


def _rounded_up(value: float) -> float:
    """To two significant figures."""
    step = 10.0 ** (floor(log10(max(value, 1e-9))) - 1)
    return ceil(value / step) * step
