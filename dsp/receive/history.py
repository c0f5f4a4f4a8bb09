"""The recent past of a sample stream, addressed by time."""

import numpy as np

from dsp.arrays import Samples

MOST_SPARE_SAMPLES = 1 << 19  # of all antennas together; spare room saves moving what is kept


class History:
    """Takes chunks of any size; what was never received reads as zeros."""

    def __init__(self, antennas: int) -> None:
        self._memory = np.zeros((antennas, 0), np.complex64)
        self._origin = 0  # the time of memory[:, 0]
        self._keep_from = 0
        self.end = 0

    def restart(self, time: int) -> None:
        self._origin = self._keep_from = self.end = time

    def append(self, samples: Samples) -> None:
        count = samples.shape[1]
        if self.end + count - self._origin > self._memory.shape[1]:
            start = min(max(self._keep_from, self._origin), self.end)
            kept = self._memory[:, start - self._origin : self.end - self._origin]
            needed = kept.shape[1] + count
            spare = min(3 * needed, MOST_SPARE_SAMPLES // len(kept))
            if needed + 2 * spare // 3 > self._memory.shape[1]:
                self._memory = np.empty((len(kept), needed + spare), np.complex64)
            self._memory[:, : kept.shape[1]] = kept
            self._origin = start
        self._memory[:, self.end - self._origin :][:, :count] = samples
        self.end += count

    def forget_before(self, time: int) -> None:
        self._keep_from = time

    def span(self, start: int, stop: int) -> tuple[Samples, int]:
        """A contiguous array that holds the span, and the index of `start` in it."""
        if start >= self._origin and stop <= self.end:
            return self._memory, start - self._origin
        padded = np.zeros((len(self._memory), stop - start), np.complex64)
        first, last = max(start, self._origin), min(stop, self.end)
        if first < last:
            known = self._memory[:, first - self._origin : last - self._origin]
            padded[:, first - start : last - start] = known
        return padded, 0

    def copy(self, start: int, stop: int) -> Samples:
        memory, at = self.span(start, stop)
        return memory[:, at : at + stop - start].copy()
