"""A capture through a receiver that knows, at each sample, what the recording node knew."""

import base64
from collections import deque
from collections.abc import Callable, Iterator

from dsp.modem.frames import Frame, Reception
from dsp.modem.precoding import Precoding
from dsp.modem.receiver import Receiver
from dsp.modem.report import Report
from dsp.timing import Role
from dsp.waveform.preamble import tone_grid
from radio.captures.corrected import Corrected
from radio.captures.extension import Event, Notes, Segment
from radio.errors import UserError
from radio.profiles import Profile


class Playback:
    """Without notes, or as the other role, the samples are all that the receiver has."""

    def __init__(
        self, capture: Corrected, notes: Notes | None, profile: Profile, role: Role
    ) -> None:
        self.capture, self.profile = capture, profile
        self.receiver = Receiver(profile.layout(), role, profile.link.receiver)
        self.samples = 0  # read so far
        events = notes.events if notes and notes.role == role else []
        marks: list[Event | Segment] = [*(notes.segments if notes else []), *events]
        self._marks = deque(sorted(marks, key=lambda mark: mark.sample))
        self._time_offset = 0
        self._peer: int | None = None
        self._report = ""
        self._air_format = notes.air_format if notes else None

    def index(self, time: int) -> int:
        """Where a recent time on the node's clock lies in the capture."""
        return int(time) - self._time_offset

    def frames(self, on_progress: Callable[[int], None] = lambda _: None) -> Iterator[Frame]:
        marks, step = self._marks, self.receiver.layout.frame_samples
        while self.samples < self.capture.count:
            while marks and marks[0].sample <= self.samples:
                self._apply(marks.popleft())
            start = self.samples
            chunk = self.capture.read(start, min(step, marks[0].sample - start) if marks else step)
            self.samples += chunk.shape[1]
            yield from self._screen(self.receiver.push(start + self._time_offset, chunk))
            on_progress(self.samples)
        yield from self._screen(self.receiver.flush())

    def _screen(self, receptions: list[Reception]) -> Iterator[Frame]:
        """The frames that have ended. As in the node, a stranger's ends as soon as it is known."""
        stranger = None
        for frame, unit in receptions:
            if frame is stranger:
                continue
            if frame.header and self._peer not in (None, frame.header.session):
                self.receiver.look_elsewhere()
                stranger, frame.header, frame.error_power = frame, None, None
                frame.fault = frame.fault or "it came from a node other than the peer"
                yield frame
            elif unit is None:
                yield frame

    def _apply(self, mark: Event | Segment) -> None:
        if isinstance(mark, Segment):
            self._time_offset = mark.time - mark.sample
            if mark.restart:
                self.receiver.restart(mark.time)
                self.receiver.own_windows.clear()
            return
        if mark.window is not None:
            self.receiver.own_windows.append(mark.window)
        if mark.peer is not None:
            self._peer = mark.peer
            self.receiver.reports.clear()
        self._report += mark.report or ""
        if self._report and not mark.more:
            self._learn(self._report)
            self._report = ""

    def _learn(self, text: str) -> None:
        try:
            report = Report.unpack(base64.b64decode(text, validate=True))
            grid = tone_grid(self.receiver.layout, 1) if self._air_format == 1 else None
            self.receiver.keep_report(Precoding.of(self.receiver.layout, report, grid=grid))
        except ValueError as error:
            raise UserError(
                f"a channel report in the recording cannot be used ({error}); "
                "leave out --profile and --set, or copy the recording again"
            ) from error
