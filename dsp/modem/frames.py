"""What a receiver hands out, for either air format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from dsp.arrays import Real, Samples, SoftBits
from dsp.modem.loading import Loading
from dsp.receive.estimation import Channel
from dsp.receive.tracking import ChannelState
from dsp.waveform.control import Control, Header, Part


class Attempt(NamedTuple):
    """The decoding of a block after one of its transmissions."""

    part: Part
    payload: bytes | None
    cover: float = (
        0.0  # the bits that all its transmissions support, over the block's; 0: none kept
    )
    soft: SoftBits | None = None  # [codeword, bit], of all its transmissions
    reach: int = 0  # into the circular buffer


class Equalised(NamedTuple):
    """The peer's points as received, and how far each can be trusted. The arrays are flat."""

    points: Samples
    sinr: Real
    loading: Loading


@dataclass
class Unit:
    """A few symbols of a frame. In air format 1 it is the whole frame."""

    last_symbol: int
    air_samples: int = 0  # that it took to send
    control: Control | None = None
    attempts: list[Attempt] = field(default_factory=list)
    data: Equalised | None = None
    calm_sinr: Real | None = None  # [layer, stream] at its end, leaving out whatever struck it
    uncancelled_sinr: Real | None = None  # the same, before subcarriers were cancelled
    report: int = 0  # the channel report that `data` and `calm_sinr` are precoded with
    struck: bool = False
    word_information: tuple[float, float] = (
        0.0,
        0.0,
    )  # per point of its control word: QPSK, 16-QAM


class Sounding(NamedTuple):
    """The channel as a frame left it, from which a channel report can be made."""

    response: Samples  # [receive antenna, transmit antenna, bin], as the window sees it
    noise_power: Real  # [bin]; under full loading, mostly the other subcarriers' leakage
    sample_noise: float  # without that leakage
    delay: int  # of the middle of the echoes
    span_samples: float


@dataclass
class Frame:
    """It grows unit by unit, until the receiver hands it out as ended."""

    air_format: int
    time: int  # at which the preamble's reference point arrived
    window_time: int  # first sample of the first window
    frequency: float  # carrier offset, in cycles per sample
    drift: float = 0.0  # samples late, per sample
    snr_db: float = 0.0
    level_db: float = 0.0  # power in its quietest window, against a full scale of 1
    noise_power: float = 0.0  # per sample in its preamble, on that scale
    signal_power: float = 0.0  # likewise, but at its end, as `state` has it
    is_dense: bool = False  # sent in full duplex, with no zero-intervals
    has_preamble: bool = True
    header: Header | None = None
    header_is_inferred: bool = False  # from the frame before, and borne out by a control word
    units: list[Unit] = field(default_factory=list)
    finished: bool = False  # the sender has nothing more to send or to wait for
    scheme: str | None = None  # of its largest new block
    is_saturated: bool = (
        False  # that block filled its unit, and so shows the rate that was asked for
    )
    precoded: bool = False
    streams: int = 0  # subcarriers or modes in use, over all layers
    blocks: int = 0  # transmissions; a unit whose control word is lost counts as one
    lost_blocks: int = 0
    error_power: float | None = None  # EVM squared; None if no data was looked at
    channel: Callable[[], Channel] | None = None
    sounding: Callable[[], Sounding] | None = None
    state: ChannelState | None = None
    fault: str = ""  # why all or part of the frame was lost

    @property
    def is_real(self) -> bool:
        """False if nothing was there when the frame was due."""
        return self.has_preamble or self.header is not None

    @property
    def struck(self) -> bool:
        return any(unit.struck for unit in self.units)


class Reception(NamedTuple):
    frame: Frame
    unit: Unit | None  # None: the frame has ended


def ended_frames(receptions: list[Reception]) -> list[Frame]:
    return [frame for frame, unit in receptions if unit is None]
