"""A node: received samples in, bursts to send out. It does no I/O and has no clock of its own."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsp.arrays import Samples
from dsp.modem.detection import cancels_subcarriers
from dsp.modem.frames import Frame, Unit
from dsp.modem.receiver import Receiver
from dsp.modem.transmitter import Transmitter
from dsp.timing import Role
from dsp.waveform.control import FRAME_BITS, Control, Header, Part, pair_tag, waveform_tag
from dsp.waveform.frame_format import FrameFormat, UnitPlan, frame_plan, most_protection
from dsp.waveform.layout import Layout
from radio.devices.base import Block, Burst
from radio.devices.pace import LONGEST_BATCH_SYMBOLS, batch_symbols, uses_second_core
from radio.link.adaptation import Adaptation
from radio.link.diagnosis import Diagnosis
from radio.link.duplex import Duplex, Mode
from radio.link.gain import GainControl
from radio.link.messages import Application
from radio.link.overhead import FIRST_PILOTS
from radio.link.schedule import Schedule, switch_pattern
from radio.link.session import Load, Session
from radio.link.statistics import Statistics
from radio.link.strangers import Strangers
from radio.profiles import Profile

CAUTIOUS_FRAMES = 2.5  # after this long unheard, both ends go to the most robust format
LOYAL_FRAMES = 4  # a stranger is ignored until the peer has been silent this long
FAREWELL_FRAMES = 2
LINGER_FRAMES = 40
PACKET_LIFETIME_S = 0.5  # besides PACKET_RETRIES round trips
PACKET_RETRIES = 3
SPREAD_COVER = 1.25
CANCELLING_STRETCH = 2  # the leakage can change at any time, and short blocks are soon sent again
_NOTHING = Load(Control(2, 0, (Part(), Part())))


class Sent(NamedTuple):
    header: Header
    plan: UnitPlan
    load: Load


@dataclass
class _Outgoing:
    """The frame being sent."""

    origin: int
    header: Header
    mode: Mode
    session: Session | None  # the one that its header names
    plans: deque[UnitPlan]  # of the units still to go


class Node:
    """`seed` fixes the session numbers; two runs on the same air must not share one."""

    def __init__(
        self, profile: Profile, role: Role, application: Application, seed: int | None = None
    ) -> None:
        self.profile, self.role, self.application = profile, role, application
        self.layout = layout = profile.layout()
        radio = profile.radio
        self._rng = np.random.default_rng(None if seed is None else [seed, ord(role)])
        # Half a tone on top lets an estimate's own error pass when max_ppm is 0.
        reach = radio.max_ppm * 1e-6 * radio.carrier_hz / radio.sample_rate_hz
        reach += 0.5 / layout.window_samples
        self.receiver = Receiver(layout, role, profile.link.receiver, reach)
        self._schedule = Schedule(layout, role, self._rng)
        self.set_gate(profile.waveform.gate)
        self._diagnosis, self._gain = Diagnosis(profile, self.receiver), GainControl()
        self.duplex = Duplex(profile, role, self._gain)
        self.heard: Block | None = None  # the newest block, less the leakage that was cancelled
        self._tags = waveform_tag(layout), pair_tag(profile.link.pair)
        self.statistics = Statistics()
        self.sent: deque[Sent] = deque(maxlen=0)  # whoever wants to see them gives it a length
        self.session: Session | None = None
        self.lead_samples = 0  # from what it has heard to what it may send, as the device has it
        self.elapsed_samples = 0
        self.finished_after: int | None = None  # samples until the application had finished
        self._own_session = self._draw_session()
        self._former_peers: deque[int] = deque(maxlen=64)
        self._strangers = Strangers()
        self._number = self._own_session
        self._outgoing: _Outgoing | None = None
        self._incoming: Frame | None = None  # the newest frame with a header
        self._is_peers = self._is_counted = False  # of that frame
        self._numbers: dict[int, int] = {}  # of our own frames, by their first window
        self._lateness: dict[int, int] = {}  # of the peer's, by the number of ours beside them
        self._heard_frame = self._late_samples = self._former_retransmissions = 0
        self._now: int | None = None
        self._heard_after = self._feedback_after = 0
        self._farewell_after: int | None = None

    def set_gate(self, gate: bool) -> None:
        self.gate = self._schedule.pauses = gate
        self._transmitters: dict[Layout, Transmitter] = {}
        self._pattern = switch_pattern(self.layout, self.role, gate)

    @property
    def gain_db(self) -> float:
        """The receive gain that the node wants, against the profile's."""
        return self._gain.gain_db if self.profile.link.auto_gain else 0.0

    @property
    def silent_frames(self) -> float:
        return (self.elapsed_samples - self._heard_after) / self.layout.frame_samples

    @property
    def round_trip_frames(self) -> float:
        """The least time in which an answer can come, if the peer's lead is like ours."""
        return 2 * self.lead_samples / self.layout.frame_samples

    @property
    def locked(self) -> bool:
        return self.session is not None and self.silent_frames < LOYAL_FRAMES

    @property
    def stretch(self) -> int:
        """How many of the profile's units go as one."""
        stretch = self.session.stretch if self.session else 1
        return min(stretch, CANCELLING_STRETCH) if self.duplex.is_cancelling else stretch

    @property
    def done(self) -> bool:
        """The work is over, and the peer knows it or has gone."""
        if self._farewell_after is not None and self.elapsed_samples >= self._farewell_after:
            return True
        gone = self.silent_frames > LINGER_FRAMES + 2 * self.round_trip_frames
        return self.session is not None and gone and self.application.finished

    @property
    def retransmissions(self) -> int:
        return self._former_retransmissions + (
            self.session.sender.retransmissions if self.session else 0
        )

    def trouble(self) -> str:
        """Why no data would be moving."""
        return self.duplex.trouble() or self._diagnosis.cause(self.locked, self.gate)

    def shortfall(self) -> str | None:
        """What holds a working link far below what its SNR allows. It may take milliseconds."""
        return self._diagnosis.shortfall(self.gate)

    def transmit(self, earliest: int, before: int) -> list[Burst]:
        """The units that start in this stretch of the device's time."""
        now = earliest if self._now is None else self._now
        self.lead_samples, bursts = max(earliest - now, 0), []
        defers = uses_second_core(self.profile, self.layout, self.lead_samples)
        self.receiver.combiner.defers = defers
        while frame := self._frame_to_send(now, earliest, before):
            plan = frame.plans[0]
            start = frame.origin + frame.mode.layout.unit_periods(plan.symbols).start
            if plan.symbols.start > 1 and start >= before:
                break
            frame.plans.popleft()
            if start >= earliest:
                samples = self._send_unit(frame, plan)
                for burst in self._schedule.bursts(start, samples, self._pattern):
                    bursts += self.duplex.dress(burst, frame.mode, frame.origin)
        return bursts

    def _frame_to_send(self, now: int, earliest: int, before: int) -> _Outgoing | None:
        last, layout = self._outgoing, self.layout
        if last and last.plans:
            return last
        origin = self._schedule.next_origin(now, earliest, before)
        if origin is None:
            return None
        self._number += max(round((origin - last.origin) / layout.frame_samples), 1) if last else 1
        form, wanted = self._formats()
        peer = self.session.peer if self.session else 0
        mode = self.duplex.begin_frame(origin, self.lead_samples)
        header = Header(
            *self._tags, self._own_session, peer, self._number % 2**16, form, wanted,
            self._heard_frame, self._late_samples, mode.offer,
        )  # fmt: skip
        window = origin + layout.window_start(self.role)
        self.receiver.own_windows.append(window)
        self._numbers[window] = self._number % (1 << FRAME_BITS)
        while next(iter(self._numbers)) < self.receiver.own_windows[0]:
            del self._numbers[next(iter(self._numbers))]
        plans = deque(frame_plan(mode.layout, form))
        self._outgoing = _Outgoing(origin, header, mode, self.session, plans)
        return self._outgoing

    def _formats(self) -> tuple[FrameFormat, FrameFormat]:
        """The next frame's, and the one wanted of the peer."""
        layout, session = self.layout, self.session
        batch = batch_symbols(layout, self.lead_samples)
        if self.profile.link.receiver == "mmse-sic" and cancels_subcarriers(layout):
            batch = LONGEST_BATCH_SYMBOLS  # each unit costs a factorisation of V·H
        asked = wanted = FrameFormat(batch, FIRST_PILOTS, most_protection(layout))
        if session:
            overhead = session.adaptation.overhead
            if self.silent_frames > CAUTIOUS_FRAMES:
                session.adaptation.forget()
                session.peer_header = None
            wanted = FrameFormat(batch, overhead.pilots, overhead.protection)
            if session.peer_header:  # until then, the peer may hear far worse than we do
                asked = session.peer_header.wanted
        own = layout.unit_symbols * self.stretch
        symbols = min(max(own, batch, asked.unit_symbols), layout.frame_symbols)
        if session:
            unit_samples = symbols * layout.frame_samples // layout.frame_symbols
            round_trip = 2 * (self.lead_samples + unit_samples)
            session.adaptation.delay_samples = round_trip
            lifetime = PACKET_LIFETIME_S * self.profile.radio.sample_rate_hz
            lifetime += PACKET_RETRIES * (round_trip + layout.frame_samples)
            session.packet_lifetime_frames = round(lifetime / layout.frame_samples)
        protection = min(asked.protection, most_protection(layout))
        return FrameFormat(symbols, asked.pilots, protection), wanted

    def _send_unit(self, frame: _Outgoing, plan: UnitPlan) -> Samples:
        session, load, layout = self.session, _NOTHING, frame.mode.layout
        if session and session is frame.session:
            is_fresh = self._rate_is_fresh(session, len(layout.unit_periods(plan.symbols)))
            load = session.load(self._number, plan, is_fresh)
            if not (session.finished and session.heard and session.heard.finished):
                self._farewell_after = None
            elif self._farewell_after is None:
                farewell = FAREWELL_FRAMES * self.layout.frame_samples
                self._farewell_after = self.elapsed_samples + self.lead_samples + farewell
        self.sent.append(Sent(frame.header, plan, load))
        if layout not in self._transmitters:
            self._transmitters[layout] = Transmitter(layout, self.role, self.gate)
        return self._transmitters[layout].unit(plan, frame.header, *load)

    def _rate_is_fresh(self, session: Session, unit_samples: int) -> bool:
        """A block made at a rate that the channel no longer bears would take long to get across."""
        if session.heard is None:
            return self.locked
        patience = self.layout.frame_samples + 2 * unit_samples
        return self.elapsed_samples - self._feedback_after <= patience

    def receive(self, block: Block) -> list[Frame]:
        """Hands on what the block completes, and returns the frames that ended in it."""
        if block.events:
            self.statistics.events.update(block.events)
        if "restart" in block.events:
            self._schedule.restart()
            self.receiver.restart(block.time)
            self.receiver.own_windows.clear()
            self._numbers.clear()
            if self._outgoing:
                self._outgoing.plans.clear()
        self.elapsed_samples += block.samples.shape[1]
        self._now = block.time + block.samples.shape[1]
        self.heard = block = self.duplex.clean(block)
        frames = []
        for frame, unit in self.receiver.push(block.time, block.samples):
            if frame.header and frame is not self._incoming:
                self._incoming, self._is_peers = frame, self._admit(frame, frame.header)
            if unit is None:
                frames.append(frame)
                self._take_frame(frame)
            elif frame is self._incoming and self._is_peers:
                self._take_unit(frame, unit)
        if self.receiver.invalid_samples:
            self.statistics.events["invalid samples"] = self.receiver.invalid_samples
        quiet_level_db = self._diagnosis.watch(block, self._schedule.was_sending, self.locked)
        if quiet_level_db is not None:
            self._follow_level(quiet_level_db, of_peer=False)
        return frames

    def _admit(self, frame: Frame, header: Header) -> bool:
        """Whether the frame is the peer's. A node that has none takes the sender as its peer."""
        refusal = None
        if frame.air_format == 1:
            refusal = "the node heard sends air format 1, of zims 0.1.0; upgrade zims there"
        elif header.waveform != self._tags[0]:
            refusal = f"a frame was found, but {frame.fault}"
        elif header.pair != self._tags[1]:
            refusal = "only another pair is heard; match link.pair at both ends"
        elif self._strangers.is_taken(header, self._own_session):
            refusal = (
                "the only node heard is talking to another; check that the peer runs, and give "
                "each pair its own link.pair"
            )
        is_new = self.session is None or header.session != self.session.peer
        if refusal or (is_new and self.locked):
            self._diagnosis.refusal = refusal or ""
            self.receiver.look_elsewhere()
            return False
        self._diagnosis.refusal = ""
        if is_new:
            self.session = self._begin_session(header.session)
        self._heard_after = self.elapsed_samples
        self._is_counted = self.finished_after is None
        self._schedule.heard(frame.time, frame.drift or None)
        if not frame.header_is_inferred:
            self._note_lateness(frame, header)
            if self.session and frame.is_dense != self.duplex.peer_is_dense:
                self.session.adaptation.forget()
            self.duplex.take_header(header, frame.is_dense)
        return True

    def _note_lateness(self, frame: Frame, header: Header) -> None:
        self._heard_frame, self._late_samples = header.number, 0
        beside = self.receiver.own_window(frame.time, self.layout.timing.period_samples // 4)
        if beside in self._numbers:
            self._late_samples = self._lateness[self._numbers[beside]] = frame.time - beside
        if header.peer_session == self._own_session and header.heard_frame in self._lateness:
            self._schedule.share_round_trip(
                self._lateness.pop(header.heard_frame) + header.late_samples
            )

    def _take_unit(self, frame: Frame, unit: Unit) -> None:
        assert self.session is not None
        if unit.control:
            self._heard_after = self._feedback_after = self.elapsed_samples
            self.duplex.heard()
        self.session.take_unit(frame, unit)
        if self.finished_after is None and self.application.finished:
            self.finished_after = self.elapsed_samples

    def _take_frame(self, frame: Frame) -> None:
        is_peers = frame is self._incoming and self._is_peers
        self._diagnosis.take_frame(frame, is_peers)
        if not (is_peers and self.session):
            return
        self._schedule.heard(frame.time, frame.drift)
        if not frame.is_saturated or _is_spread(frame):
            frame.scheme = self.session.adaptation.scheme_name()
        self.session.adaptation.observe_frame(frame, may_report=not self.application.finished)
        self.duplex.take_frame(frame)
        self._follow_level(frame.level_db, of_peer=True)
        if self._is_counted:
            self.statistics.count(frame)

    def _follow_level(self, level_db: float, of_peer: bool) -> None:
        hold_samples = 2 * (self.layout.frame_samples + self.lead_samples)
        self._gain.follow(self.elapsed_samples, level_db, of_peer, hold_samples)

    def _begin_session(self, peer: int) -> Session:
        if self.session:
            self._former_retransmissions = self.retransmissions
            self._former_peers.append(self.session.peer)
        if peer in self._former_peers:  # it may remember blocks that we have dropped
            self._own_session = self._draw_session()
        self.receiver.reports.clear()
        self.finished_after = self._farewell_after = None
        link = self.profile.link
        adaptation = Adaptation(self.receiver, link.mcs, link.receiver)
        return Session(self.layout, self._own_session, peer, self.application, adaptation)

    def _draw_session(self) -> int:
        return int(self._rng.integers(1, 2**32))


def _is_spread(frame: Frame) -> bool:
    """A file's last block may fill a long unit, at a rate far under the one asked for."""
    return any(
        not attempt.part.offset and attempt.cover > SPREAD_COVER
        for attempt in frame.units[-1].attempts
    )
