"""Messages between a node and its radio's process: a line of JSON, then raw samples."""

import json
from multiprocessing.connection import Connection

import numpy as np

from dsp.arrays import Samples
from radio.devices.base import Burst, SwitchPattern
from radio.process import Message


def send(connection: Connection, message: Message, samples: Samples | None = None) -> None:
    if samples is None:
        connection.send_bytes(json.dumps(message).encode() + b"\n")
        return
    head = json.dumps(message | {"antennas": len(samples)}).encode()
    padded = head + b" " * (-(len(head) + 1) % 8) + b"\n"  # keeps the samples aligned
    connection.send_bytes(padded + samples.astype(np.complex64, copy=False).tobytes())


def receive(connection: Connection) -> Message:
    """Samples come under the key `samples`. Raises EOFError once the other end has gone."""
    try:
        data = connection.recv_bytes()
    except OSError as error:
        raise EOFError from error
    end = data.index(b"\n")
    message: Message = json.loads(data[:end])
    if "antennas" in message:
        samples = np.frombuffer(data, np.complex64, offset=end + 1)
        message["samples"] = samples.reshape(message["antennas"], -1).copy()
    return message


def send_burst(connection: Connection, burst: Burst) -> None:
    on, listening = burst.pattern.transmit, burst.pattern.receive
    pattern = [burst.pattern.period, on.start, on.stop, listening.start, listening.stop]
    send(
        connection, {"time": burst.time, "origin": burst.origin, "pattern": pattern}, burst.samples
    )


def as_burst(message: Message) -> Burst:
    period, *edges = message["pattern"]
    pattern = SwitchPattern(period, range(*edges[:2]), range(*edges[2:]))
    return Burst(message["time"], message["samples"], pattern, message["origin"])
