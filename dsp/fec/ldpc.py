"""Quasi-cyclic LDPC codes: the encoder, and a layered decoder.

The check nodes use the λ-min rule (Guilloud, Boutillon and Danger, 2003) with λ = 3: the box-plus
of only the three least reliable bits. It works in 8 bits, on 64 checks of a layer at a time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsp.arrays import Bits, Indices, SoftBits
from dsp.fec import lanes as v
from dsp.fec.lanes import LANES
from dsp.jit import inlined, kernel

SOFT_ONE = 32  # a log-likelihood ratio of 1; positive means bit 0
SOFT_LIMIT = 1023
_COARSER_BITS = 3  # inside the decoder a ratio of 1 is 4: finer steps saturate, and lose more
MESSAGE_LIMIT = 31
CHANNEL_LIMIT = 36  # two checks can overturn a bit, however sure and wrong the channel is of it
KNEE = 10  # log(1 + exp(−x)) is about (KNEE − x)/4, and 0 beyond KNEE
ITERATIONS = 30
_BITS_OF_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view(np.uint64)
Checks = tuple[Indices, Indices, Indices, int, int]  # the first rows of a `Graph`, for kernels


@dataclass(frozen=True, eq=False)
class Graph:
    """A parity-check matrix of blocks. Row z of a block has its one at (z + shift) mod lifting."""

    lifting: int
    columns: Indices  # of each block, row after row
    shifts: Indices
    row_ends: Indices
    core_rows: int  # when these hold, the message is taken as decoded

    @staticmethod
    def of(blocks: Indices, lifting: int, core_rows: int) -> "Graph":
        """From [block, (row, column, shift)], in order of rows and columns."""
        rows, columns, shifts = np.ascontiguousarray(blocks.T, np.int64)
        return Graph(lifting, columns, shifts % lifting, np.cumsum(np.bincount(rows)), core_rows)

    @property
    def message_columns(self) -> int:
        return int(self.columns[-1]) + 1 - len(self.row_ends)

    def checks(self, rows: int) -> Checks:
        return self.columns, self.shifts, self.row_ends[:rows], self.core_rows, self.lifting

    def decode(
        self, soft: SoftBits, message_bits: int, rows: int, iterations: int = ITERATIONS
    ) -> tuple[Bits, int]:
        """Soft bits [codeword, bit] to the first `message_bits` as bytes [codeword, byte].

        They are the best guess, right or not, from the first `rows` rows of checks. Also returns
        the iterations that it took in all.
        """
        return decode_words(soft, self.checks(rows), message_bits, iterations)


@kernel
def encode(messages: Bits, steps: Indices, count: int, lifting: int, words: Bits) -> None:
    """Bytes [codeword, byte] to bits [codeword, bit], as far as `words` reaches less a vector.

    Each of the first `count` steps [(column, shift, target), step] adds a rotated column to a
    target, and those of one target follow one another.
    """
    columns, stride = words.shape[1] // lifting, 2 * lifting + 2 * LANES
    twice = np.empty(columns * stride, np.uint8)  # so that any rotation is one load
    for index in range(len(words)):
        word, message = words[index], messages[index]
        eights = word.view(np.uint64)
        for i in range(len(message)):
            eights[i] = _BITS_OF_BYTE[message[i]]
        for at in range(8 * len(message), steps[2, 0] * lifting, LANES):
            v.store(word, at, v.spread(0))
        step = copied = 0
        while step < count:
            target, stop = steps[2, step], step
            while stop < count and steps[2, stop] == target:
                stop += 1
            for column in range(copied, target):
                for copy in range(2):
                    for lane in range(0, lifting, LANES):
                        bits = v.load(word, column * lifting + lane)
                        v.store(twice, column * stride + copy * lifting + lane, bits)
            for lane in range(0, lifting, LANES):
                total = v.spread(0)
                for i in range(np.uint64(step), np.uint64(stop)):
                    total = v.xor(total, v.load(twice, steps[0, i] * stride + steps[1, i] + lane))
                v.store(word, target * lifting + lane, total)
            step, copied = stop, target


@inlined
def _box_plus(left: Any, right: Any) -> Any:
    """Of two magnitudes: min(a, b) − log(1 + exp(−|a − b|)) + log(1 + exp(−(a + b)))."""
    low, high, knee = v.minimum(left, right), v.maximum(left, right), v.spread(KNEE)
    near = v.subtract_to_zero(knee, v.subtract(high, low))
    far = v.subtract_to_zero(knee, v.add(high, low))
    quarter = v.shift_right(v.add(v.subtract(near, far), v.spread(2)), v.spread(2))
    return v.subtract_to_zero(low, quarter)


@kernel
def decode_words(
    soft: SoftBits, graph: Checks, message_bits: int, iterations: int
) -> tuple[Bits, int]:
    """A column is kept rotated as its last layer left it, and followed by its own beginning.

    Every store is then aligned, and any cyclic shift is one unaligned load.
    """
    columns, shifts, row_ends, core_rows, lifting = graph
    packed = np.empty((len(soft), (message_bits + LANES - 1) // LANES), np.uint64)
    span = (lifting + LANES - 1) // LANES * LANES
    stride, edges = span + LANES, row_ends[len(row_ends) - 1]
    used_columns = columns[edges - 1] + 1
    memory = np.empty(used_columns * stride + (edges + 4) * span + LANES, np.int8)
    beliefs = memory[-np.int64(memory.ctypes.data) % LANES :]
    messages = beliefs[used_columns * stride :]
    checks = messages[edges * span :]
    rotations, starts = np.empty(used_columns, np.int64), np.empty(edges, np.int64)
    bases = np.empty(edges, np.int64)
    zero, used = v.spread(0), 0
    for word in range(len(soft)):
        given = soft[word]
        for column in range(used_columns):
            source, target = given[column * lifting :], beliefs[column * stride :]
            for i in range(lifting):
                belief = np.int16(source[i] + np.int16(1 << _COARSER_BITS - 1)) >> _COARSER_BITS
                target[i] = max(min(belief, CHANNEL_LIMIT), -CHANNEL_LIMIT)
            for at in range(lifting, max(lifting, LANES) + 1, lifting):
                v.store(target, at, v.load(target, 0))
            rotations[column] = 0
        for at in range(0, edges * span, LANES):
            v.store(messages, at, zero)

        for _ in range(iterations):
            used += 1
            first = 0
            for end in row_ends:
                for edge in range(first, end):
                    turn = shifts[edge] - rotations[columns[edge]]
                    bases[edge] = base = columns[edge] * stride
                    starts[edge] = base + (turn + lifting if turn < 0 else turn)
                    rotations[columns[edge]] = shifts[edge]
                for lane in range(0, span, LANES):
                    least = second = third = v.spread(MESSAGE_LIMIT)
                    parity, slot = zero, first * span + lane * (end - first) - LANES
                    for edge in range(np.uint64(first), np.uint64(end)):
                        at = starts[edge] + lane
                        at -= lifting if at >= bases[edge] + lifting else 0
                        slot += LANES
                        extrinsic = v.subtract(v.load(beliefs, at), v.load(messages, slot))
                        v.store(messages, slot, extrinsic)
                        size = v.flip_where_negative(extrinsic, extrinsic)
                        third = v.minimum(third, v.maximum(second, size))
                        second = v.minimum(second, v.maximum(least, size))
                        least = v.minimum(least, size)
                        parity = v.xor(parity, extrinsic)
                    rest = _box_plus(second, third)
                    v.store(checks, lane, least)
                    v.store(checks, span + lane, rest)
                    v.store(checks, 2 * span + lane, _box_plus(least, rest))
                    v.store(checks, 3 * span + lane, parity)
                for lane in range(0, span, LANES):
                    # Signs are applied only here: above, LLVM would take the vector apart for it.
                    least, parity = v.load(checks, lane), v.load(checks, 3 * span + lane)
                    for_least = v.flip_where_negative(v.load(checks, span + lane), parity)
                    usual = v.flip_where_negative(v.load(checks, 2 * span + lane), parity)
                    slot = first * span + lane * (end - first) - LANES
                    for edge in range(np.uint64(first), np.uint64(end)):
                        slot += LANES
                        extrinsic = v.load(messages, slot)
                        size = v.flip_where_negative(extrinsic, extrinsic)
                        message = v.where_equal(size, least, for_least, usual)
                        belief = v.add(extrinsic, v.flip_where_negative(message, extrinsic))
                        # Only as much as saturation let in may be taken out next time.
                        v.store(messages, slot, v.subtract(belief, extrinsic))
                        v.store(beliefs, bases[edge] + lane, belief)
                for edge in range(first, end):
                    v.store(beliefs, bases[edge] + lifting, v.load(beliefs, bases[edge]))
                first = end

            first, satisfied = 0, True
            for row in range(core_rows):
                for lane in range(0, span if satisfied else 0, LANES):
                    parity = zero
                    for edge in range(first, row_ends[row]):
                        at = shifts[edge] - rotations[columns[edge]] + lane
                        at += lifting if at < 0 else -lifting if at >= lifting else 0
                        parity = v.xor(parity, v.load(beliefs, columns[edge] * stride + at))
                    satisfied &= v.signs(parity) == 0
                first = row_ends[row]
            if satisfied:
                break

        for column in range((packed.shape[1] * LANES + lifting - 1) // lifting):
            for lane in range(0, lifting, LANES):
                at = lane - rotations[column]
                belief = v.load(beliefs, column * stride + (at + lifting if at < 0 else at))
                v.store(messages, column * lifting + lane, belief)
        for i in range(packed.shape[1]):
            packed[word, i] = v.signs(v.load(messages, i * LANES))
    return packed.view(np.uint8)[:, : message_bits // 8], used
