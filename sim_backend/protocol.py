"""The messages between the air and its nodes: a JSON header frame, then raw binary frames."""

import json
import math
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
import zmq
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from sim_backend.arrays import Commands, Samples
from sim_backend.checks import describe
from sim_backend.errors import AirError
from sim_backend.settings import MAX_ANTENNAS, MAX_LEAD_SAMPLES, Band

VERSIONS = (1, 2)  # they differ only in what an update may change
VERSION_1_CHANGES = ("snr_db", "si_db")
MAX_HEADER_BYTES = 1 << 20
MAX_BURSTS = 1 << 14  # in one message
MAX_WRITE_SAMPLES = 1 << 22  # in one message
MAX_TIME = 1 << 62
_SAMPLE = np.dtype("<c8")
MAX_FRAME_BYTES = MAX_WRITE_SAMPLES * MAX_ANTENNAS * _SAMPLE.itemsize
_LAST = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)

Frame = bytes | memoryview
_Time = Annotated[int, Field(ge=-MAX_TIME, le=MAX_TIME)]
_Count = Annotated[int, Field(ge=0, le=MAX_WRITE_SAMPLES)]


class _Header(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Join(_Header):
    """Node to air: take a role."""

    kind: Literal["join"] = "join"
    role: str
    band: Band
    lead_samples: int = Field(ge=0, le=MAX_LEAD_SAMPLES)


class Read(_Header):
    """Node to air: queue `writes`, each a time and a count, then read. Two frames follow."""

    kind: Literal["read"] = "read"
    count: int
    gain_db: float = 0.0
    writes: tuple[tuple[_Time, _Count], ...] = Field(default=(), max_length=MAX_BURSTS)


class Update(_Header):
    """Anyone to air: change settings."""

    kind: Literal["update"] = "update"
    changes: dict[str, float]


class Signal(_Header):
    """A message that says nothing but its kind."""

    kind: Literal["ping", "leave", "done", "stranger"]


class Joined(_Header):
    """Air to node: the time of its first sample."""

    kind: Literal["joined"] = "joined"
    time: _Time


class Received(_Header):
    """Air to node: the answer to a read. One frame of samples follows."""

    kind: Literal["samples"] = "samples"
    time: _Time
    count: _Count
    late: _Count


class Refusal(_Header):
    """Air to anyone: why the request was refused."""

    kind: Literal["error"] = "error"
    message: str


Header = Join | Read | Update | Signal | Joined | Received | Refusal
_HEADERS: TypeAdapter[Header] = TypeAdapter(Annotated[Header, Field(discriminator="kind")])


class Burst(NamedTuple):
    """Samples and switch commands to be sent from `time` on."""

    time: int
    samples: Samples
    switches: Commands


def encode(header: Header, version: int = 1) -> bytes:
    """The first frame of a message."""
    return json.dumps({"version": version, **header.model_dump()}).encode()


def decode(frame: Frame) -> Header:
    """The header in a message's first frame."""
    return validate(parse(frame)[1])


def parse(frame: Frame) -> tuple[int, dict[str, object]]:
    """The version of a message, and the other fields of its first frame."""
    if len(frame) > MAX_HEADER_BYTES:
        raise AirError(f"malformed message: keep the header under {MAX_HEADER_BYTES} bytes")
    try:
        fields = json.loads(bytes(frame))
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise AirError("malformed message: the first frame must be a JSON object")
    if (version := fields.pop("version", None)) not in VERSIONS:
        raise AirError(
            f"protocol version {version!r:.20} met versions 1 and 2: "
            "run the same release of zims for the air and its nodes"
        )
    return int(version), fields


def validate(fields: dict[str, object]) -> Header:
    """The header that these fields make."""
    try:
        return _HEADERS.validate_python(fields)
    except ValidationError as error:
        raise AirError(f"malformed message: {describe(error):.200}") from error


def pack_samples(samples: Samples) -> Frame:
    """[antenna, sample] as one frame, without a copy where the layout allows."""
    return np.ascontiguousarray(samples, _SAMPLE).reshape(-1).view(np.uint8).data


def unpack_samples(frame: Frame, antennas: int, count: int) -> Samples:
    """A view of a frame as [antenna, sample]."""
    if len(frame) != (expected := antennas * count * _SAMPLE.itemsize):
        raise AirError(f"malformed message: {len(frame)} bytes of samples, not {expected}")
    return np.require(np.frombuffer(frame, _SAMPLE), np.complex64, "A").reshape(antennas, count)


def pack_read(count: int, gain_db: float, bursts: Sequence[Burst]) -> list[Frame]:
    """A whole read request; the bursts lie end to end along the sample axis."""
    writes = tuple((burst.time, burst.switches.size) for burst in bursts)
    header = encode(Read(count=count, gain_db=gain_db, writes=writes))
    if not bursts:
        return [header, b"", b""]
    if len(bursts) == 1:
        return [header, pack_samples(bursts[0].samples), bursts[0].switches.tobytes()]
    samples = np.concatenate([burst.samples for burst in bursts], axis=1)
    return [header, pack_samples(samples), b"".join(burst.switches.data for burst in bursts)]


def unpack_bursts(request: Read, frames: Sequence[Frame], antennas: int) -> list[Burst]:
    """The bursts in the two frames that follow a read request's header."""
    total = sum(count for _, count in request.writes)
    if len(frames) != 2 or len(frames[1]) != total:
        raise AirError(
            f"malformed message: a read needs a frame of samples and one of {total} switch commands"
        )
    samples = unpack_samples(frames[0], antennas, total)
    switches = np.frombuffer(frames[1], np.uint8)
    bursts, begin = [], 0
    for time, count in request.writes:
        span = slice(begin, begin + count)
        bursts.append(Burst(time, samples[:, span], switches[span]))
        begin += count
    return bursts


def milliseconds(wait_s: float) -> int:
    """A time-out; an endless one is cut to the longest that ZeroMQ takes."""
    return math.ceil(min(max(1000 * wait_s, 0), 2**31 - 1))


def send_frames(socket: zmq.Socket[bytes], frames: Sequence[Frame]) -> None:
    """Send without waiting, or raise `zmq.Again`. Do not change the frames afterwards.

    pyzmq's own multipart calls and `poll` cost as much as the air does on a short read.
    """
    for frame in frames[:-1]:
        socket.send(frame, _MORE, copy=False)
    socket.send(frames[-1], _LAST, copy=False)


def receive_frames(socket: zmq.Socket[bytes], wait_s: float) -> list[memoryview] | None:
    """The next message, or None if none comes in time."""
    socket.set(zmq.RCVTIMEO, milliseconds(wait_s))
    try:
        frame = socket.recv(copy=False)
    except zmq.Again:
        return None
    frames = [frame.buffer]
    while frame.more:
        frame = socket.recv(copy=False)
        frames.append(frame.buffer)
    return frames
