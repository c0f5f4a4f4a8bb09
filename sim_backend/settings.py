"""What the air is like (`AirSettings`) and what the radios in it are like (`Band`)."""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

MAX_ANTENNAS = 4
MAX_LEAD_SAMPLES = 1 << 22  # from the end of a read to the writes that follow it
Channel = Literal["awgn", "multipath", "fading", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e"]
LIVE_SETTINGS = (  # those that may change while the air runs
    "snr_db", "si_db", "stray_si_db", "si_seed", "doppler_hz",
    "wifi_db", "wifi_duty", "hopper_db", "hopper_duty", "tone_db", "tone_duty", "tone_hz",
)  # fmt: skip


class _Model(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, ser_json_inf_nan="constants"
    )


class Tap(_Model):
    """One path to the peer. Gains are relative: `snr_db` sets the level of their sum."""

    delay_s: float = Field(ge=0, le=100e-6)
    gain_db: float = Field(default=0.0, ge=-100, le=100)
    phase_deg: float = Field(default=0.0, ge=-360, le=360)


class LeakageTap(Tap):
    """One path from a node to itself. `si_db` sets the level of their sum.

    A reflector that approaches at v shifts its echo by `doppler_hz` = 2·v/λ.
    """

    doppler_hz: float = Field(default=0.0, ge=-2000, le=2000)


class AirSettings(_Model):
    """A profile's `[air]` table, as keyword arguments. It cannot be changed once made.

    docs/simulator.md gives each key's meaning, default and range. A name ends in its unit, and a
    level of -inf dB turns its effect off. A value out of range raises pydantic's
    `ValidationError`, which is a `ValueError`.

    >>> AirSettings(channel="tdl-c", delay_spread_s=300e-9, doppler_hz=100, wifi_db=10).fades
    True
    """

    address: str = "tcp://127.0.0.1:5570"
    seed: int = Field(default=1, ge=0, lt=2**63)
    realtime: bool = False

    channel: Channel = "multipath"
    taps: tuple[Tap, ...] = Field(default=(), max_length=64)
    delay_spread_s: float = Field(default=400e-9, ge=0, le=100e-6)
    independent_paths: bool = False
    antenna_correlation: float = Field(default=0.0, ge=0, le=1)
    propagation_s: float = Field(default=30e-9, ge=0, le=1e-3)
    doppler_hz: float = Field(default=3.0, ge=0, le=2000)
    snr_db: float = Field(default=25.0, ge=-50, le=150)
    si_db: float = Field(default=100.0, le=160, allow_inf_nan=True)
    si_taps: tuple[LeakageTap, ...] = Field(default=(), max_length=64)
    si_seed: int = Field(default=0, ge=0, le=2**53)
    stray_si_db: float = Field(default=-math.inf, le=160, allow_inf_nan=True)

    wifi_db: float = Field(default=-math.inf, le=100, allow_inf_nan=True)
    wifi_duty: float = Field(default=0.1, ge=0, le=1)
    hopper_db: float = Field(default=-math.inf, le=100, allow_inf_nan=True)
    hopper_duty: float = Field(default=0.3, ge=0, le=1)
    tone_db: float = Field(default=-math.inf, le=100, allow_inf_nan=True)
    tone_duty: float = Field(default=1.0, ge=0, le=1)
    tone_hz: float = Field(default=300e3, ge=-500e6, le=500e6)

    ppm: float = Field(default=20.0, ge=-200, le=200)
    start_offset_s: float | None = Field(default=None, ge=-1, le=1)
    clock_start: int = Field(default=0, ge=0, le=2**52)
    phase_noise_deg: float = Field(default=0.4, ge=0, le=20)
    separate_oscillators: bool = False

    switches: bool = True
    switch_bypass: Literal["none", "tx", "rx"] = "none"
    switch_rise_s: float = Field(default=1.9e-6, ge=0, le=1e-3)
    switch_fall_s: float = Field(default=1.9e-6, ge=0, le=1e-3)
    switch_delay_s: float = Field(default=0.0, ge=0, le=100e-6)
    switch_isolation_db: float = Field(default=85.0, ge=0, le=300)

    converter_bits: int = Field(default=12, ge=2, le=24)
    converter_filter: Literal["short", "measured"] = "short"
    rx_level_dbfs: float = Field(default=-22.0, ge=-100, le=20)
    lo_leakage_dbc: float = Field(default=-50.0, le=0, allow_inf_nan=True)
    tx_noise_dbc: float = Field(default=-65.0, le=0, allow_inf_nan=True)
    tx_image_dbc: float = Field(default=-math.inf, le=-6, allow_inf_nan=True)
    distortion_dbc: float = Field(default=-math.inf, le=-10, allow_inf_nan=True)
    overload_dbfs: float = Field(default=0.0, ge=-60, le=100)
    overload_recovery_s: float = Field(default=0.0, ge=0, le=1)
    dc_offset_dbfs: float = Field(default=-65.0, le=0, allow_inf_nan=True)
    iq_image_db: float = Field(default=-50.0, le=-6, allow_inf_nan=True)

    @property
    def fades(self) -> bool:
        """Whether the paths to the peer move, so that `doppler_hz` has an effect."""
        return self.channel not in ("awgn", "multipath")

    @field_validator("*", mode="after")
    @classmethod
    def _refuse_nan(cls, value: object) -> object:
        if isinstance(value, float) and math.isnan(value):
            raise ValueError("must be a level in dB, or -inf for none")
        return value

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: str) -> str:
        scheme, _, place = address.partition("://")
        host, _, port = place.rpartition(":")
        valid_port = port == "*" or (port.isdecimal() and 0 < int(port) < 65536)
        if (scheme == "tcp" and host and valid_port) or (scheme == "ipc" and place):
            return address
        raise ValueError("must look like tcp://127.0.0.1:5570 or ipc:///path/to/socket")


class Band(_Model):
    """The radio that both nodes use, and the nominal signal that levels are calibrated for.

    Args:
        sample_rate_hz: Complex samples per second, at every DAC and ADC.
        carrier_hz: With `AirSettings.ppm`, it sets the carrier offset.
        tx_antennas, rx_antennas: At each node, 1 to 4.
        occupancy: The share of the sample rate over which the nominal signal is flat.
        tx_rms: The nominal signal's rms on each antenna. Full scale is ±1 on I and on Q.
    """

    sample_rate_hz: float = Field(ge=1e3, le=1e9)
    carrier_hz: float = Field(ge=0, le=1e12)
    tx_antennas: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    rx_antennas: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    occupancy: float = Field(default=0.875, gt=0, le=1)
    tx_rms: float = Field(default=0.25, gt=0, le=1)
