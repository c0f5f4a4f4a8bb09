"""What every live capture shares: the tone, the lengths of its states, and the receive gain."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Samples
from radio.errors import UserError
from radio.profiles import Profile

Side = Literal["tx", "rx"]

NAMES: dict[Side, str] = {"tx": "TX switch", "rx": "RX switch"}
TONE_PERIOD_SAMPLES = 4096
MIN_CYCLES, CYCLES = 30, 120
MAX_SAMPLES = 1 << 22  # a capture is longer only to reach MIN_CYCLES
_TONE_TURNS = 123  # in that period: 3% of the sample rate
_TONE_AMPLITUDE = 0.5
_STATE_TRANSITIONS = 30
_MIN_STATE_SAMPLES = 1000
_LOWEST_PEAK, _WANTED_PEAK, _HIGHEST_PEAK = 0.15, 0.4, 0.7  # of full scale
_GAIN_LIMIT_DB = 60.0
_GAIN_STEP_DB = 20.0
_GAIN_TRIES = 5


@dataclass(frozen=True)
class LiveCapture:
    name: str
    samples: Samples  # a tone, gated on and off
    rate_hz: float
    commands: NDArray[np.float64] | None  # indices in `samples`, where they are known


@dataclass(frozen=True)
class Cycles:
    """Off for half a state, then on and off by turns."""

    state_samples: int
    count: int

    @staticmethod
    def plan(profile: Profile, rate_hz: float, least_state_samples: int = 0) -> "Cycles":
        """A state is long enough for a switch several times slower than the profile assumes."""
        wanted = math.ceil(_STATE_TRANSITIONS * profile.waveform.transition_s * rate_hz)
        wanted = min(wanted, MAX_SAMPLES // (2 * MIN_CYCLES))
        state = max(wanted, least_state_samples, _MIN_STATE_SAMPLES)
        return Cycles(state, min(max(MAX_SAMPLES // (2 * state), MIN_CYCLES), CYCLES))

    @property
    def samples(self) -> int:
        return 2 * self.state_samples * self.count

    @property
    def commands(self) -> range:
        """The even ones turn on."""
        return range(self.state_samples // 2, self.samples, self.state_samples)


def tone(time: int, count: int, antennas: int) -> Samples:
    """[antenna, sample], on the first antenna only. Its phase follows from the time."""
    steps = (time % TONE_PERIOD_SAMPLES + np.arange(count)) * _TONE_TURNS
    samples = np.zeros((antennas, count), np.complex64)
    samples[0] = _TONE_AMPLITUDE * np.exp(2j * np.pi * steps / TONE_PERIOD_SAMPLES)
    return samples


def record_in_range(
    record: Callable[[Cycles], Samples], set_gain: Callable[[float], None], cycles: Cycles
) -> Samples:
    """Find a receive gain, against the profile's, on short captures; then take the long one."""
    gain_db = 0.0
    for _ in range(_GAIN_TRIES):
        set_gain(gain_db)
        peak = _peak(record(Cycles(cycles.state_samples, 2)))
        if _LOWEST_PEAK <= peak <= _HIGHEST_PEAK:
            break
        step_db = -_GAIN_STEP_DB if peak > 0.95 else 20 * math.log10(_WANTED_PEAK / (peak + 1e-6))
        gain_db = min(max(gain_db + step_db, -_GAIN_LIMIT_DB), _GAIN_LIMIT_DB)
    samples = record(cycles)
    if _peak(samples) > 0.95:
        raise UserError(
            "the tone clips the receiver even at its least gain; add attenuation between TX and "
            "RX or lower device.tx_gain_db, or start the simulator with a lower air.si_db"
        )
    return samples


def _peak(samples: Samples) -> float:
    return float(np.abs(samples).max())
