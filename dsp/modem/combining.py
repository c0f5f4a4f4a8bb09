"""The receiver's half of hybrid ARQ: a failed block's soft bits wait for its next transmission."""

from collections.abc import Callable
from dataclasses import dataclass

from dsp.arrays import SoftBits
from dsp.modem import second_core
from dsp.modem.frames import Attempt, Equalised
from dsp.modem.loading import coded_bits, information_per_bit
from dsp.modem.recovery import NOTHING_KEPT, recovery
from dsp.waveform.control import BLOCK_BITS, OFFSET_STEPS, Part
from dsp.waveform.information import supported_rate

MEMORY_BYTES = 64 << 20  # beyond it, the blocks that have waited longest are forgotten
HOPELESS_COVER = 0.95  # the decoder is spared a block that has less, if a retry can come
POISONED_COVER = 3.0  # one that fails with this much holds soft bits that are sure and wrong


@dataclass
class _Kept:
    shape: tuple[int, int]  # size and graph
    soft: SoftBits
    reach: int = 0
    cover: float = 0.0


class Combiner:
    def __init__(self) -> None:
        self._kept: dict[tuple[int, int], _Kept] = {}  # by the sessions' seed and block number
        self.kept_bytes = 0
        self.defers = False  # decodes on a second core, and so hands a unit on one chunk later

    def attempt(
        self, seed: int, part: Part, heard: Equalised, last_chance: bool = False
    ) -> Callable[[], Attempt]:
        """Add a transmission's soft bits to what is kept of its block, and try to decode that.

        Call what it returns for the outcome, before the block is attempted again.
        """
        code, ring = part.code, part.code.ring
        self._forget((seed, part.number ^ 1 << BLOCK_BITS - 1))  # its number will come round again
        kept = self._forget((seed, part.number))
        if kept is None or kept.shape != part[1:3]:
            kept = _Kept(part[1:3], NOTHING_KEPT)
        offset = part.offset * ring.length // OFFSET_STEPS
        count = coded_bits(heard.loading, code.codewords)
        rate = supported_rate(information_per_bit(heard.loading, heard.sinr))
        kept.reach = max(kept.reach, offset + count)
        kept.cover += count * rate / ring.gap_start
        decodes = last_chance or kept.cover >= HOPELESS_COVER
        work = recovery(code, heard, offset, kept.soft, kept.reach, decodes)
        recovered = second_core.begin(work) if self.defers else work

        def conclude() -> Attempt:
            kept.soft, messages = recovered()
            payload = code.payload(messages, seed ^ part.number) if decodes else None
            if payload is None and not self._keep(seed, part.number, kept):
                kept.cover = 0.0
            return Attempt(part, payload, kept.cover, kept.soft, kept.reach)

        return conclude

    def _forget(self, key: tuple[int, int]) -> _Kept | None:
        kept = self._kept.pop(key, None)
        self.kept_bytes -= kept.soft.nbytes if kept else 0
        return kept

    def _keep(self, seed: int, number: int, kept: _Kept) -> bool:
        if kept.cover > POISONED_COVER:
            return False
        self._kept[seed, number] = kept
        self.kept_bytes += kept.soft.nbytes
        while self.kept_bytes > MEMORY_BYTES and len(self._kept) > 1:
            self._forget(next(iter(self._kept)))
        return True
