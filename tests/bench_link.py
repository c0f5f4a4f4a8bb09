"""Two nodes and the simulator's air in one process, with a hook for faults."""

import numpy as np

from radio.devices.base import Block
from radio.link.node import Node
from radio.profiles import load_profile
from sim_backend.air import Air

LEAD = 4096


class Bytes:
    """An application that sends one string of bytes and expects as many back."""

    def __init__(self, data, expected):
        self.data, self.expected = data, expected
        self.connected()

    def connected(self):
        self.at, self.got = 0, bytearray()

    def next_message(self, room):
        chunk = self.data[self.at : self.at + min(max(room, 100), 50_000)]
        self.at += len(chunk)
        return b"\x20" + chunk if chunk else None

    def deliver(self, message):
        self.got += message[1:]

    @property
    def finished(self):
        return self.at == len(self.data) and len(self.got) >= self.expected


class Bench:
    def __init__(self, *settings, size=100_000, profile="sim", fault=None):
        self.profile = load_profile(profile, settings)
        self.air = Air(self.profile.air, self.profile.band())
        self.fault = fault or (lambda role, step, block: block)
        rng = np.random.default_rng(5)
        self.sent = {role: rng.bytes(size) for role in "ab"}
        self.nodes, self.now, self.steps = {}, {}, {"a": 0, "b": 0}
        for role in "ab":
            self.start(role, Bytes(self.sent[role], size))

    def start(self, role, application, seed=1, profile=None, acting_as=None):
        if role in self.nodes:
            self.air.detach(role)
        self.nodes[role] = Node(profile or self.profile, acting_as or role, application, seed)
        self.now[role] = self.air.attach(role)
        self._send(role)

    def _send(self, role):
        node, first = self.nodes[role], self.now[role] + LEAD
        for burst in node.transmit(first, first + node.layout.frame_samples):
            assert self.air.write(role, burst.time, burst.samples, burst.switch_commands())
        self.air.commit(role, first + node.layout.frame_samples)

    def run(self, frames):
        """True if both nodes were done within that many frames."""
        for _ in range(frames):
            for role, node in self.nodes.items():
                if self.air.ready(role, node.layout.frame_samples):
                    block = Block(*self.air.read(role, node.layout.frame_samples))
                    self.now[role] = block.time + block.samples.shape[1]
                    self.steps[role] += 1
                    if block := self.fault(role, self.steps[role], block):
                        node.receive(block)
                    self._send(role)
            if all(node.done for node in self.nodes.values()):
                return True
        return False

    def intact(self):
        got = {role: node.application.got for role, node in self.nodes.items()}
        return got == {"a": self.sent["b"], "b": self.sent["a"]}

    def summary(self, role):
        return self.nodes[role].statistics.summary(self.profile.radio.sample_rate_hz)

    def goodput(self):
        samples = max(node.finished_after for node in self.nodes.values())
        return 8 * sum(map(len, self.sent.values())) / samples
