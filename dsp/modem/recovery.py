"""A block's points to its soft bits and messages, in one call of compiled code.

A second thread can so run it while the first runs Python, and the soft bits stay in its own cache.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dsp.arrays import Bits, Indices, Real, Samples, SoftBits
from dsp.fec.block_code import BlockCode, erased
from dsp.fec.ldpc import ITERATIONS, Checks, decode_words
from dsp.jit import kernel
from dsp.modem.frames import Equalised
from dsp.modem.loading import Group
from dsp.waveform.information import ORDERS
from dsp.waveform.qam import HALF_SPACINGS, soften_words

NOTHING_KEPT: SoftBits = np.zeros((0, 0), np.int16)
_PADDING = [Group(ORDERS[0], np.zeros(0, np.uint32))] * len(ORDERS)


def recovery(
    code: BlockCode, heard: Equalised, offset: int, kept: SoftBits, reach: int, decodes: bool
) -> Callable[[], tuple[SoftBits, Bits]]:
    """Work that adds a transmission, from `offset` of the circular buffer, to the `kept` soft bits.

    It gives their sum up to `reach`, and the best guess at the messages, or none unless `decodes`.
    """
    # Each length of tuple would be compiled anew.
    bits, slots = zip(*(heard.loading + _PADDING)[: len(ORDERS)], strict=True)
    groups = slots, bits, tuple(map(HALF_SPACINGS.__getitem__, bits))
    shape = code.codewords, code.soft_width(reach)
    checks = code.checks(reach)
    ring = tuple(code.ring)
    return partial(
        _recover, heard.points, heard.sinr, groups, ring, offset, kept, shape, checks, decodes
    )


@kernel
def _recover(
    points: Samples,
    sinr: Real,
    groups: tuple[tuple[Indices, ...], tuple[int, ...], tuple[float, ...]],
    ring: tuple[int, ...],
    offset: int,
    kept: SoftBits,
    shape: tuple[int, int],
    checks: Checks,
    decodes: bool,
) -> tuple[SoftBits, Bits]:
    soft = erased(shape, ring)
    for word in range(len(kept)):
        for i in range(kept.shape[1]):
            soft[word, i] = kept[word, i]
    slots, bits, units = groups
    for group in range(len(slots)):
        soften_words(points, sinr, slots[group], bits[group], units[group], ring, offset, soft)
        offset += len(slots[group]) // len(soft) * bits[group]
    words = len(soft) if decodes else 0
    return soft, decode_words(soft[:words], checks, ring[1], ITERATIONS)[0]
