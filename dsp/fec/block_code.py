"""A block of bytes as codewords of the 5G NR LDPC family (3GPP TS 38.212), at any rate.

A codeword's bits stand in a circular buffer: the message less its first two columns, then parity.
A transmission is a run of that buffer. A short run punctures the code, one that wraps repeats it,
and a retry that carries on where the last one stopped is incremental redundancy.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from dsp.arrays import Bits, Indices, SoftBits
from dsp.fec.lanes import LANES
from dsp.fec.ldpc import SOFT_LIMIT, Checks, Graph, encode
from dsp.fec.sequences import CRC_BYTES, scrambler, with_crcs, without_crcs
from dsp.jit import kernel

CORE_ROWS = 4
PUNCTURED_COLUMNS = 2
MESSAGE_COLUMNS = {1: 22, 2: 10}
MAX_LIFTING = 384
_SET_BASES = (2, 3, 5, 7, 9, 11, 13, 15)
_LIFTING_SETS = {
    base << doublings: index
    for index, base in enumerate(_SET_BASES)
    for doublings in range(8)
    if 16 <= base << doublings <= MAX_LIFTING
}


class Ring(NamedTuple):
    """A circular buffer: bits `first` to `stop` of a codeword, less the known zeros in the gap."""

    first: int
    gap_start: int
    gap_stop: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.first - (self.gap_stop - self.gap_start)


@cache
def _table() -> Indices:
    return np.loadtxt(files("dsp.fec").joinpath("nr_base_graphs.txt").read_text().splitlines(), int)


@cache
def nr_graph(base_graph: int, lifting: int) -> Graph:
    blocks = _table()[_table()[:, 0] == base_graph]
    return Graph.of(blocks[:, [1, 2, 3 + _LIFTING_SETS[lifting]]], lifting, CORE_ROWS)


@cache
def _encoding_schedule(graph: Graph) -> tuple[Indices, list[int]]:
    """Steps [(column, shift, target), step], and how many of them complete each row.

    Summed over the core rows, all parity columns cancel but one block of the first. Every other
    parity column is then the sum of the rest of a row.
    """
    first_parity, lifting = graph.message_columns, graph.lifting
    blocks = np.stack((graph.columns, graph.shifts), 1)
    rows = [row.tolist() for row in np.split(blocks, graph.row_ends[:-1])]
    core = [block for row in rows[:CORE_ROWS] for block in row]
    shifts = [shift for column, shift in core if column == first_parity]
    odd = min(shifts, key=shifts.count)
    steps = [(c, (shift - odd) % lifting, first_parity) for c, shift in core if c < first_parity]
    ends = []
    for index, row in enumerate(rows):
        if index != CORE_ROWS - 1:
            steps += [(column, shift, row[-1][0]) for column, shift in row[:-1]]
        ends.append(len(steps))
    return np.ascontiguousarray(np.array(steps).T), ends


@dataclass(frozen=True, eq=False)
class BlockCode:
    """Get one from `block_code`. Each codeword holds an equal share of the bytes, and a CRC."""

    graph: Graph
    codewords: int
    word_bytes: int  # of a codeword, without its CRC
    crc_bytes: int
    ring: Ring

    @property
    def payload_bytes(self) -> int:
        return self.codewords * self.word_bytes

    @property
    def message_bits(self) -> int:
        """Of all codewords, with their CRCs."""
        return self.codewords * self.ring.gap_start

    def _rows(self, reach: int) -> int:
        """Those whose parity lies within the first `reach` bits of the circular buffer."""
        first, gap_start, gap_stop, stop = self.ring
        last = min(first + reach + gap_stop - gap_start, stop) - 1
        return max((last - gap_stop) // self.graph.lifting + 1, CORE_ROWS)

    def messages(self, payload: bytes, seed: int) -> Bits:
        """Scrambled bytes [codeword, byte]. `seed` starts the scrambler and every CRC."""
        size, payload = self.word_bytes, payload.ljust(self.payload_bytes, b"\0")
        joined = with_crcs(payload, size, self.crc_bytes, seed)
        scrambled = np.frombuffer(joined, np.uint8) ^ scrambler(len(joined), seed)
        return scrambled.reshape(self.codewords, -1)

    def encode(self, payload: bytes, seed: int, reach: int) -> Bits:
        """Bits [codeword, bit], as far as the first `reach` of the circular buffer need them."""
        rows, lifting = self._rows(reach), self.graph.lifting
        width = (self.ring.gap_stop + rows * lifting + 2 * LANES) // LANES * LANES
        words = np.empty((self.codewords, width), np.uint8)
        steps, ends = _encoding_schedule(self.graph)
        encode(self.messages(payload, seed), steps, ends[rows - 1], lifting, words)
        return words

    def soft_width(self, reach: int) -> int:
        """The soft bits of a codeword that the first `reach` of the circular buffer need."""
        return self.ring.gap_stop + self._rows(reach) * self.graph.lifting

    def erasures(self, reach: int | None = None) -> SoftBits:
        """Soft bits [codeword, bit] before anything has been received, with room for `reach`."""
        width = self.ring.stop if reach is None else self.soft_width(reach)
        return erased((self.codewords, width), tuple(self.ring))

    def checks(self, reach: int) -> Checks:
        return self.graph.checks(self._rows(reach))

    def decode_messages(self, soft: SoftBits, reach: int) -> Bits:
        return self.graph.decode(soft, self.ring.gap_start, self._rows(reach))[0]

    def decode(self, soft: SoftBits, seed: int, reach: int) -> bytes | None:
        """The payload, padded with zeros, or None if a CRC fails."""
        return self.payload(self.decode_messages(soft, reach), seed)

    def payload(self, messages: Bits, seed: int) -> bytes | None:
        """The inverse of `messages`, or None if a CRC fails."""
        joined = (messages ^ scrambler(messages.size, seed).reshape(messages.shape)).tobytes()
        return without_crcs(joined, self.word_bytes, self.crc_bytes, seed)


@kernel
def erased(shape: tuple[int, int], ring: tuple[int, ...]) -> SoftBits:
    """Only the zeros in the ring's gap are known."""
    soft = np.empty(shape, np.int16)
    for word in range(len(soft)):
        for i in range(shape[1]):
            soft[word, i] = SOFT_LIMIT if ring[1] <= i < ring[2] else 0
    return soft


def base_graph_for(message_bits: int, rate: float) -> int:
    """The second graph suits short blocks and low rates."""
    return 2 if message_bits <= 292 or rate < 0.36 or (message_bits <= 3824 and rate <= 0.67) else 1


@lru_cache(maxsize=1024)
def block_code(message_bytes: int, base_graph: int, crc_bytes: int = CRC_BYTES) -> BlockCode:
    """The fewest codewords that together take up to `message_bytes`, their CRCs included."""
    columns = MESSAGE_COLUMNS[base_graph]
    codewords = -(-8 * message_bytes // (columns * MAX_LIFTING))
    bits = message_bytes // codewords * 8
    filled = columns if base_graph == 1 or bits > 640 else 9 if bits > 560 else 8
    lifting = min(z for z in _LIFTING_SETS if z * (filled if bits > 192 else 6) >= bits)
    graph = nr_graph(base_graph, lifting)
    stop = (columns + len(graph.row_ends)) * lifting
    ring = Ring(PUNCTURED_COLUMNS * lifting, bits, columns * lifting, stop)
    return BlockCode(graph, codewords, bits // 8 - crc_bytes, crc_bytes, ring)
