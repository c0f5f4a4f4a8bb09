"""The settings in a profile, with their defaults and limits."""

import math
from typing import Literal

from pydantic import Field, field_validator, model_validator

from dsp.fec.schemes import Scheme
from dsp.waveform.dense import dense_layout
from dsp.waveform.layout import Layout
from radio.profiles.device import DeviceSettings
from radio.profiles.table import Table
from radio.text import printable
from sim_backend.settings import MAX_ANTENNAS, MAX_LEAD_SAMPLES, AirSettings, Band

FORMAT = 1


class RadioSettings(Table):
    """The `[radio]` table: the hardware at each end."""

    sample_rate_hz: float = Field(default=20e6, ge=1e3, le=1e9)
    carrier_hz: float = Field(default=2.4e9, ge=1e3, le=1e12)
    tx_antennas: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    rx_antennas: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    max_ppm: float = Field(default=100.0, ge=0, le=500)


class WaveformSettings(Table):
    """The `[waveform]` table, on which both ends must agree."""

    fft_size: int = Field(default=1280, ge=128, le=16384)
    alpha: float = Field(default=0.932, gt=0, le=1)
    transition_s: float = Field(default=1.9e-6, ge=0, le=1e-3)
    delay_spread_s: float = Field(default=400e-9, ge=0, le=1e-3)
    occupancy: float = Field(default=0.875, ge=0.1, le=1)
    frame_symbols: int = Field(default=32, ge=8, le=128)
    unit_symbols: int = Field(default=4, ge=1, le=128)
    loading: Literal["thinned", "full"] = "thinned"
    modes: Literal["tones", "exact"] = "tones"
    gate: bool = True
    duplex: Literal["zims", "tdd", "full", "auto"] = "zims"
    slot_symbols: int = Field(default=8, ge=1, le=128)


class LinkSettings(Table):
    """The `[link]` table: how a node uses the waveform."""

    mcs: str = "auto"
    receiver: Literal["mmse", "zf", "mmse-sic", "svd", "auto"] = "auto"
    auto_gain: bool = True
    pair: str = Field(default="zims", min_length=1, max_length=64)
    lead_s: float = Field(default=0.0, ge=0, le=1)
    timeout_s: float = Field(default=60.0, gt=0, le=1e7)

    @field_validator("mcs")
    @classmethod
    def _check_mcs(cls, mcs: str) -> str:
        mcs = mcs.strip().lower()
        return mcs if mcs == "auto" else Scheme.parse(mcs).name

    @field_validator("pair")
    @classmethod
    def _check_pair(cls, pair: str) -> str:
        if printable(pair) != pair:
            raise ValueError("must hold only visible characters")
        return pair


class Profile(Table):
    """Every setting of a link. The defaults are those of the shipped profile `sim`."""

    format: int = Field(default=FORMAT, ge=1, le=FORMAT)
    description: str = Field(default="", max_length=1000)
    radio: RadioSettings = RadioSettings()
    waveform: WaveformSettings = WaveformSettings()
    link: LinkSettings = LinkSettings()
    device: DeviceSettings = DeviceSettings()
    air: AirSettings = AirSettings()

    @field_validator("description")
    @classmethod
    def _make_one_line(cls, description: str) -> str:
        return printable(" ".join(description.split()))

    @model_validator(mode="after")
    def _check_radio(self) -> "Profile":
        self.device.check(carrier_is_stated="carrier_hz" in self.radio.model_fields_set)
        if self.waveform.duplex == "full" and (bar := self.duplex_bar):
            raise ValueError(f'duplex = "full" cannot be used: {bar}, or take duplex = "auto"')
        return self

    @model_validator(mode="after")
    def _check_lead(self) -> "Profile":
        lead_samples = round(self.link.lead_s * self.radio.sample_rate_hz)
        if self.device.kind == "sim" and lead_samples > MAX_LEAD_SAMPLES:
            raise ValueError(
                f"a lead of {lead_samples} samples is over the simulator's limit of "
                f"{MAX_LEAD_SAMPLES}; lower lead_s or sample_rate_hz"
            )
        return self

    @property
    def duplex_bar(self) -> str | None:
        """Why the receiver must not listen while the node sends, with the way out."""
        device = self.device
        if device.switching != "software":
            return (
                f'switching = "{device.switching}" drives RF switches, which alone may keep the '
                'receiver under its limit; with separate antennas set switching = "software"'
            )
        if device.tx_gain_db is not None:
            level_dbm = device.tx_dbm_at_zero_gain + device.tx_gain_db - device.tx_rx_isolation_db
            if level_dbm > device.rx_limit_dbm:
                return (
                    f"it would put {level_dbm:+.1f} dBm into a receiver that takes "
                    f"{device.rx_limit_dbm:+.1f} dBm; lower tx_gain_db"
                )
        if self.waveform.modes == "exact":
            return 'exact modes are those of a ZIMS symbol; set modes = "tones"'
        return None

    def layout(self) -> Layout:
        """The frame that these settings give. Raises ValueError if there is none."""
        radio, waveform = self.radio, self.waveform
        layout = Layout.plan(
            fft_size=waveform.fft_size,
            alpha=waveform.alpha,
            transition_samples=self._whole_samples(waveform.transition_s),
            spread_samples=self._whole_samples(waveform.delay_spread_s),
            occupancy=waveform.occupancy,
            frame_symbols=waveform.frame_symbols,
            unit_symbols=waveform.unit_symbols,
            full_loading=waveform.loading == "full",
            exact_modes=waveform.modes == "exact",
            tx_antennas=radio.tx_antennas,
            rx_antennas=radio.rx_antennas,
            max_ppm=radio.max_ppm,
            sample_rate_hz=radio.sample_rate_hz,
        )
        if waveform.duplex == "full" and dense_layout(layout, "a") is None:
            raise ValueError(
                "full duplex needs a cyclic prefix of twice the delay spread, and these symbols "
                "leave no room for it; lower delay_spread_s, or raise fft_size"
            )
        return layout.as_half_duplex(waveform.slot_symbols) if waveform.duplex == "tdd" else layout

    def band(self) -> Band:
        """What the simulator needs to know about the radios."""
        return Band(
            sample_rate_hz=self.radio.sample_rate_hz,
            carrier_hz=self.radio.carrier_hz,
            tx_antennas=self.radio.tx_antennas,
            rx_antennas=self.radio.rx_antennas,
            occupancy=self.waveform.occupancy,
        )

    def _whole_samples(self, duration_s: float) -> int:
        # The margin keeps a product that rounding left just above a whole number from growing.
        return math.ceil(duration_s * self.radio.sample_rate_hz - 1e-6)
