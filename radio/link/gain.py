"""Receive gain, set from the level inside the window.

In ZIMS what lies outside the window may clip. Leakage that is to be cancelled must not.
"""

from collections import deque
from math import floor

TARGET_DBFS = -20.0
PEAK_FRAMES = 64
DEAD_BAND_DB = 7.0  # a change of gain costs the unit that it falls into
BLIND_RANGE_DBFS = (-55.0, -9.0)  # while no frame is read, only what would hide one is acted on
BLIND_STEP_DB = 10.0
GAP_DBFS = -200.0  # a frame this quiet in places lacks samples, and tells nothing of the gain
RANGE_DB = (-60.0, 40.0)
LEAKAGE_DBFS = -14.0  # the level that protection aims at
LOUDEST_LEAKAGE_DBFS = -11.0  # a rail then clips at 5 standard deviations


class GainControl:
    """`gain_db` is against the profile's. It goes by the recent peak, and so sits out a fade."""

    def __init__(self) -> None:
        self.gain_db = 0.0
        self.ceiling_db = RANGE_DB[1]
        self._free_gain_db: float | None = None  # the one before `protect` took over
        self._next_change = 0
        self._levels_dbfs: deque[float] = deque(maxlen=PEAK_FRAMES)

    def follow(
        self, elapsed_samples: int, level_dbfs: float, of_peer: bool, hold_samples: int
    ) -> None:
        """After a change it waits `hold_samples` to see it."""
        if elapsed_samples < self._next_change or (of_peer and level_dbfs < GAP_DBFS):
            return
        if of_peer:
            self._levels_dbfs.append(level_dbfs)
            step_db = TARGET_DBFS - max(self._levels_dbfs)
        else:
            low, high = BLIND_RANGE_DBFS
            step_db = BLIND_STEP_DB * ((level_dbfs < low) - (level_dbfs > high))
        if self._free_gain_db is not None:
            step_db = min(step_db, self.ceiling_db - self.gain_db)
        if abs(step_db) > DEAD_BAND_DB:
            self._set(self.gain_db + round(step_db), elapsed_samples + hold_samples)

    def protect(self, elapsed_samples: int, leakage_dbfs: float, hold_samples: int) -> None:
        """Keep leakage from clipping, until `release`. Its level is that at the profile's gain."""
        if self._free_gain_db is None:
            self._free_gain_db = self.gain_db
        self.ceiling_db = min(floor(LEAKAGE_DBFS - leakage_dbfs), RANGE_DB[1])
        if leakage_dbfs + self.gain_db > LOUDEST_LEAKAGE_DBFS:
            self._set(self.ceiling_db, elapsed_samples + hold_samples)

    def release(self, elapsed_samples: int, hold_samples: int) -> None:
        """A gain that may hide the peer goes straight back to where it was."""
        if self._free_gain_db is not None and self._free_gain_db > self.gain_db + DEAD_BAND_DB:
            self._set(self._free_gain_db, elapsed_samples + hold_samples)
        self.ceiling_db, self._free_gain_db = RANGE_DB[1], None

    def _set(self, gain_db: float, next_change: int) -> None:
        self.gain_db = float(min(max(gain_db, RANGE_DB[0]), RANGE_DB[1]))
        self._next_change = next_change
        self._levels_dbfs.clear()
