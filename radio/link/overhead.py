"""The pilots and the protection of the words to ask for: as little as the channel allows."""

from collections import deque

import numpy as np

from dsp.modem.frames import Frame, Unit
from dsp.waveform.frame_format import (
    CONTROL_BITS,
    CONTROL_POINTS,
    PILOT_SPACINGS,
    data_grid,
    most_protection,
    pilot_count,
)
from dsp.waveform.layout import Layout
from radio.link.rate_control import radians

FIRST_PILOTS = 2
# Estimation error over noise at which twice the pilots pay for themselves.
DENSER_ABOVE = (0.16, 0.33, 0.7, np.inf)
SPARSER_BELOW = (0.0, 0.06, 0.13, 0.3)
LEAST_PILOT_SNR = 20.0  # of a symbol's pilots together, to tell its phase
STRUCK_SHARE = 0.02  # from here on, pilots must be dense enough to map an interferer
SETTLING_FRAMES = 8
HISTORY_UNITS = 40
STICKINESS = 0.5
MOVING_RADIANS = 0.2  # from a measurement until the format asked for has been used
STILL_MARGIN, MOVING_MARGIN = 1.15, 1.45
_POINTS = np.array(CONTROL_POINTS)
_IS_QPSK = np.array(CONTROL_BITS) == 2
_NEEDED_BITS = 235 + 0.095 * _POINTS  # of information, for a word to fail once in 200; measured


class Overhead:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._most = layout, most_protection(layout)
        self.pilots, self.protection = FIRST_PILOTS, self._most
        self.is_calm = False  # still, and free of interference
        self.is_struck = False
        self._frames = 0
        self._history: deque[tuple[float, float]] = deque(maxlen=HISTORY_UNITS)

    def observe_unit(self, frame: Frame, unit: Unit) -> None:
        self._history.append(unit.word_information)
        if len(self._history) == 1:
            self._choose_protection(frame, MOVING_MARGIN)

    def observe_frame(self, frame: Frame, delay_samples: float) -> None:
        if frame.state is None or frame.header is None:
            return
        state, pilots = frame.state, frame.header.form.pilots
        if pilots == self.pilots:
            self.pilots += state.estimation_error > DENSER_ABOVE[pilots]
            self.pilots -= state.estimation_error < SPARSER_BELOW[pilots]
        if state.struck_share > STRUCK_SHARE:
            self.pilots = max(self.pilots, 2)
        for level in range(self.pilots, len(PILOT_SPACINGS)):
            self.pilots = level
            if pilot_count(self._layout, level) > LEAST_PILOT_SNR * state.noise_power:
                break
        moving = (
            radians(state.doppler, delay_samples + 2 * self._layout.frame_samples) > MOVING_RADIANS
        )
        # What fast fading makes the pilots miss by passes for a few strikes.
        passing = radians(state.doppler, self._layout.timing.period_samples) / 2
        self.is_struck = state.struck_share >= STRUCK_SHARE + passing
        self.is_calm = not (moving or self.is_struck)
        self._frames += 1
        settled = self._frames > SETTLING_FRAMES and self.is_calm and not frame.lost_blocks
        if not settled or self._frames % 4 == 0:
            self._choose_protection(frame, MOVING_MARGIN if moving else STILL_MARGIN)

    def forget(self) -> None:
        """Nothing has been heard for a while."""
        self.pilots, self.protection = max(self.pilots, FIRST_PILOTS), self._most
        self._history.clear()
        self._frames, self.is_calm = 0, False

    def _choose_protection(self, frame: Frame, margin: float) -> None:
        """The level that would have let most through of the recent units."""
        qpsk, dense = np.array(self._history).T[:, :, None]
        readable = np.where(_IS_QPSK, qpsk, dense) * _POINTS > margin * _NEEDED_BITS
        assert frame.header is not None
        symbols = max(frame.header.form.unit_symbols, self._layout.slot_symbols)
        left = 1 - _POINTS / (6 * _POINTS + symbols * len(data_grid(self._layout).bins))
        worth = ((dense + 0.2) * readable).sum(0) * left
        # A change costs a whole frame if the header that announces it is lost.
        worth[self.protection] *= 1 + STICKINESS * (
            frame.state is not None and frame.state.struck_share
        )
        worth = worth[: self._most + 1]
        self.protection = int(worth.argmax()) if worth.any() else self._most
