"""The paper's symbol period, and where in it a node may listen."""

from dataclasses import dataclass
from math import ceil, floor
from typing import Literal, NamedTuple

Role = Literal["a", "b"]


def other(role: Role) -> Role:
    return "b" if role == "a" else "a"


class Delays(NamedTuple):
    """The shortest and the longest path of a channel, in samples."""

    first: float
    last: float


class Interval(NamedTuple):
    """Part of a symbol period, in samples from its start."""

    start: float
    stop: float


@dataclass(frozen=True)
class SymbolTiming:
    """Node A sends rise, data, fall, zero; node B sends zero, rise, data, fall."""

    data_samples: int
    zero_samples: int
    transition_samples: int

    @property
    def on_samples(self) -> int:
        return self.data_samples + 2 * self.transition_samples

    @property
    def period_samples(self) -> int:
        return self.on_samples + self.zero_samples

    @property
    def alpha(self) -> float:
        return self.period_samples / self.data_samples - 1

    def on_start(self, role: Role) -> int:
        return 0 if role == "a" else self.zero_samples

    def data_start(self, role: Role) -> int:
        return self.on_start(role) + self.transition_samples

    def zero_start(self, role: Role) -> int:
        return self.on_samples if role == "a" else 0


def si_free_interval(timing: SymbolTiming, role: Role, own: Delays) -> Interval:
    """When no path carries the node's own transmission."""
    start = timing.zero_start(role)
    return Interval(start + own.last, start + timing.zero_samples + own.first)


def candidate_interval(timing: SymbolTiming, role: Role, own: Delays, peer: Delays) -> Interval:
    """When the receive switch is fully on and every path of the peer is in its data-interval.

    The paper opens the interval with the peer's first path and closes it with the last.
    Y = V·H·X is exact only the other way round, which is what this returns.
    """
    free = si_free_interval(timing, role, own)
    data = timing.data_start(other(role))
    return Interval(
        max(free.start + timing.transition_samples, data + peer.last),
        min(free.stop - timing.transition_samples, data + timing.data_samples + peer.first),
    )


def receive_window(timing: SymbolTiming, role: Role, own: Delays, peer: Delays) -> range:
    """The whole samples of the candidate interval."""
    start, stop = candidate_interval(timing, role, own, peer)
    return range(ceil(start), floor(stop))
