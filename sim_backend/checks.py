"""Checks on what a node asks of the air, shared by the air and its client."""

import numpy as np
from pydantic import ValidationError

from sim_backend.arrays import Commands, Samples
from sim_backend.errors import AirError
from sim_backend.settings import Band

ROLES = ("a", "b")
MAX_READ_SAMPLES = 1 << 21
MAX_GAIN_DB = 120.0


def check_role(role: str) -> None:
    """Refuse anything but "a" and "b"."""
    if role not in ROLES:
        raise AirError(f"there is no role {role!r}: use 'a' or 'b'")


def check_read(count: int, gain_db: float = 0.0) -> None:
    """Refuse a read of an impossible length or gain."""
    if not 1 <= count <= MAX_READ_SAMPLES:
        raise AirError(f"cannot read {count} samples: ask for 1 to {MAX_READ_SAMPLES}")
    if not abs(gain_db) <= MAX_GAIN_DB:
        raise AirError(f"cannot set a gain of {gain_db} dB: stay within ±{MAX_GAIN_DB:.0f} dB")


def check_burst(band: Band, samples: Samples, switches: Commands) -> None:
    """Refuse a burst of the wrong shape, or one that no DAC could take."""
    if switches.ndim != 1 or samples.shape != (band.tx_antennas, switches.size):
        raise AirError(
            f"samples of shape {samples.shape} and switches of shape {switches.shape} do not "
            f"make a burst: give [{band.tx_antennas}, n] and [n]"
        )
    if not np.isfinite(np.ascontiguousarray(samples, np.complex64).view(np.float32)).all():
        raise AirError("the burst holds NaN or infinity: write finite samples")


def describe(error: ValidationError) -> str:
    """The first fault that pydantic found, on one line."""
    fault = error.errors()[0]
    place = ".".join(str(part) for part in fault["loc"])
    return f"{place}: {fault['msg']}" if place else fault["msg"]
