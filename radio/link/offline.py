"""A file to a waveform and back, with no reverse direction: no acknowledgements, no reports."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from dsp.arrays import Samples
from dsp.formats import open_loop_format
from dsp.header import Feedback, Header, pair_tag, waveform_tag
from dsp.receiver import Frame, Receiver
from dsp.schemes import Scheme
from dsp.timing import Role, other
from dsp.transmitter import Transmitter
from radio.link.arq import Reassembler, Sender, unwrap
from radio.link.files import FileExchange
from radio.link.messages import LENGTH_BYTES, REPORT, Splitter, framed
from radio.link.statistics import Statistics
from radio.profiles import Profile

ONE_WAY_SESSION = 1
ONE_WAY_SCHEME = "16qam-1/2"  # what `auto` means when nothing can be measured


def modulate(profile: Profile, role: Role, files: FileExchange) -> Iterator[Samples]:
    """The frames that carry the file, numbered from 0. The last one's header says so."""
    layout, mcs = profile.layout(), profile.link.mcs
    scheme = Scheme.parse(ONE_WAY_SCHEME if mcs == "auto" else mcs)
    form = open_loop_format(layout, scheme)
    transmitter = Transmitter(layout, role, profile.waveform.gate)
    tags = waveform_tag(layout), pair_tag(profile.link.pair)
    sender = Sender(ONE_WAY_SESSION)
    files.connected()

    def more(room: int) -> bytes:
        return framed(files.next_message(room - LENGTH_BYTES))

    for number in itertools.count():
        blocks = sender.fill(number, form.code.block_bytes, more)
        sender.forget_sent()
        last = files.finished and sender.idle
        header = Header(*tags, ONE_WAY_SESSION, number % 2**16, scheme, 0, Feedback(finished=last))
        yield transmitter.frame(header, form, blocks)
        if last:
            return


@dataclass
class Recovery:
    statistics: Statistics = field(default_factory=Statistics)
    lost: dict[int, str] = field(default_factory=dict)  # by frame number: the reason
    samples: int = 0
    error: str | None = None


def demodulate(
    profile: Profile,
    role: Role,
    chunks: Iterable[Samples],
    target: Path,
    again: Callable[[], Iterable[Samples]] | None = None,
) -> Recovery:
    """Store the file that the other role sent, or say what was lost.

    `again` gives the chunks once more, to look for the cause when no frame can be read.
    """
    receiver = Receiver(profile.layout(), role, profile.link.receiver)
    recovery = Recovery()
    with closing(FileExchange(None, None, one_way=True, target=target)) as files:
        files.connected()
        reassembler, splitter = Reassembler(ONE_WAY_SESSION), Splitter()
        expected, ended, unread = 0, False, []
        for frame in _frames(receiver, chunks, recovery):
            header = frame.header
            if header is None or header.waveform != waveform_tag(receiver.layout):
                unread.append(frame.fault)
                continue
            number = unwrap(header.number, expected, 16)
            reasons = itertools.chain(unread, itertools.repeat("no preamble was found"))
            recovery.lost |= dict(zip(range(expected, number), reasons, strict=False))
            expected, ended, unread = max(expected, number + 1), header.feedback.finished, []
            recovery.statistics.count(frame)
            if frame.fault:
                recovery.lost[number] = frame.fault
            for message in splitter.feed(reassembler.take(header.number, frame.blocks)):
                if message[0] != REPORT and not files.finished:
                    files.deliver(message)
            if files.finished:
                return recovery
    if not expected and again and _is_mirrored(profile, role, again()):
        recovery.error = (
            "I and Q are swapped, or the spectrum is inverted: frames appear only in the "
            "capture's complex conjugate; swap I and Q, or negate Q, and try again"
        )
        return recovery
    recovery.lost |= dict(enumerate(unread, expected))
    if not expected and not unread:
        recovery.error = _nothing_found(receiver, recovery.samples)
        return recovery
    if not ended and not unread:
        recovery.lost[expected] = "the capture ends, or the signal does, before the last frame"
    recovery.error = f"the file is incomplete: {len(recovery.lost)} of its frames were lost"
    return recovery


def _frames(receiver: Receiver, chunks: Iterable[Samples], recovery: Recovery) -> Iterator[Frame]:
    for chunk in chunks:
        recovery.samples += chunk.shape[1]
        yield from receiver.push(recovery.samples - chunk.shape[1], chunk)
    yield from receiver.flush()


def _is_mirrored(profile: Profile, role: Role, chunks: Iterable[Samples]) -> bool:
    """Whether a header can be read in the conjugate. A preamble alone could be a look-alike."""
    receiver = Receiver(profile.layout(), role, profile.link.receiver)
    frames = _frames(receiver, (chunk.conj() for chunk in chunks), Recovery())
    return any(frame.header is not None for frame in frames)


def _nothing_found(receiver: Receiver, samples: int) -> str:
    role = receiver.role
    if receiver.own_role_time is not None:
        return f"the capture holds only frames sent by role {role}; use --role {other(role)}"
    return (
        f"no frame was found in {samples:,} samples; check that the capture was made with this "
        "profile, at its sample rate, and that the signal is above the noise"
    )
