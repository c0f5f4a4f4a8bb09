"""Live captures through the `Device` interface, on which sending and receiving share a time."""

import time as wall
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dsp.arrays import Samples
from radio.delta.live_signal import NAMES, Cycles, LiveCapture, Side, record_in_range, tone
from radio.devices.base import Block, Burst, Device, SwitchPattern
from radio.errors import UserError
from radio.profiles import Profile

# Given the cycles and the time of the capture's first sample, it drives the radio. It yields
# the time that reception must reach before it goes on.
Script = Callable[[Cycles, int], Iterator[int]]

CHUNK_SAMPLES = 16384
_TRIES = 3


class Recorder:
    """Records a started device's first antenna while scripts drive it."""

    def __init__(self, device: Device, profile: Profile) -> None:
        self._device, self._profile = device, profile

    @property
    def ahead_samples(self) -> int:
        """How early a script must write."""
        return self._device.lead_samples + 2 * CHUNK_SAMPLES

    def capture(self, name: str, cycles: Cycles, *scripts: Script) -> LiveCapture:
        samples = record_in_range(partial(self._record, scripts), self._device.set_gain, cycles)
        commands = np.array(cycles.commands, np.float64)
        return LiveCapture(name, samples, self._profile.radio.sample_rate_hz, commands)

    def send_tone(
        self, toggled: Side | None, gated: bool, cycles: Cycles, start: int
    ) -> Iterator[int]:
        """A script. Each switch but the `toggled` one is held on; `gated` zeroes the off states."""
        state, origin = cycles.state_samples, start + cycles.commands[0]
        transmit, receive = (range(state if toggled == side else 2 * state) for side in NAMES)
        pattern = SwitchPattern(2 * state, transmit, receive)
        for time in range(origin - state, start + cycles.samples + state // 2, CHUNK_SAMPLES):
            yield time - self.ahead_samples
            samples = tone(time, CHUNK_SAMPLES, self._profile.radio.tx_antennas)
            if gated:
                samples *= (time - origin + np.arange(CHUNK_SAMPLES)) % (2 * state) < state
            self._device.write(Burst(time, samples, pattern, origin))

    def _record(self, scripts: tuple[Script, ...], cycles: Cycles) -> Samples:
        for _ in range(_TRIES):
            if (samples := self._attempt(scripts, cycles)) is not None:
                return samples
        raise UserError(
            f"the radio lost samples in {_TRIES} captures in a row; use a lower sample rate, or "
            "give it a USB port of its own"
        )

    def _attempt(self, scripts: tuple[Script, ...], cycles: Cycles) -> Samples | None:
        """None after a loss. The scripts run to their end even so, to leave nothing queued."""
        block = self._read()
        now = block.time + block.samples.shape[1]
        start = now + self.ahead_samples + cycles.state_samples
        samples, filled, spoiled = np.zeros(cycles.samples, np.complex64), 0, False
        waits: dict[Iterator[int], float] = {script(cycles, start): now for script in scripts}
        while now < start + samples.size:
            for script in waits:
                while waits[script] <= now:
                    waits[script] = next(script, np.inf)
            block = self._read()
            if "restart" in block.events:
                raise UserError("the radio restarted during the capture; run this again")
            now = block.time + block.samples.shape[1]
            spoiled |= bool(block.events) and now > start
            first, last = max(block.time, start), min(now, start + samples.size)
            if first < last:
                part = block.samples[0, first - block.time : last - block.time]
                samples[first - start : last - start] = part
                filled += part.size
        return samples if filled == samples.size and not spoiled else None

    def _read(self) -> Block:
        timeout_s = self._profile.link.timeout_s
        deadline_s = wall.monotonic() + timeout_s
        while (block := self._device.read(CHUNK_SAMPLES)) is None:
            if wall.monotonic() > deadline_s:
                raise UserError(
                    f"no samples came for {timeout_s:g} s; check the radio's cable, or that the "
                    "simulator is still running"
                )
        return block


def capture_stream(device: Device, profile: Profile, side: Side | None) -> LiveCapture:
    """One switch of the simulator's, or with no `side` the filters of any device."""
    recorder = Recorder(device, profile)
    name = NAMES[side] if side else "filters (software gating)"
    cycles = Cycles.plan(profile, profile.radio.sample_rate_hz)
    return recorder.capture(name, cycles, partial(recorder.send_tone, side, side is None))
