"""Receive gain, set from the level inside the window. What lies outside it may clip."""

TARGET_DBFS = -20.0
DEAD_BAND_DB = 7.0  # a change of gain costs the frame that it falls into
BLIND_RANGE_DBFS = (-55.0, -9.0)  # while no frame is read, only what would hide one is acted on
BLIND_STEP_DB = 10.0
RANGE_DB = (-60.0, 40.0)


class GainControl:
    """`gain_db` is against the profile's. After a change it waits `hold_samples` to see it."""

    def __init__(self, hold_samples: int) -> None:
        self.gain_db = 0.0
        self._hold_samples, self._next_change = hold_samples, 0

    def follow(self, elapsed_samples: int, level_dbfs: float, of_peer: bool) -> None:
        step_db = TARGET_DBFS - level_dbfs
        if not of_peer:
            low, high = BLIND_RANGE_DBFS
            step_db = BLIND_STEP_DB * ((level_dbfs < low) - (level_dbfs > high))
        if abs(step_db) > DEAD_BAND_DB and elapsed_samples >= self._next_change:
            self.gain_db = min(max(self.gain_db + round(step_db), RANGE_DB[0]), RANGE_DB[1])
            self._next_change = elapsed_samples + self._hold_samples
