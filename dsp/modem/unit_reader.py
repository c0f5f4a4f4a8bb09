"""Reading frames of air format 2: the preamble, the header, and then unit after unit."""

from collections.abc import Callable, Generator
from functools import cache, partial
from statistics import fmean

import numpy as np

from dsp.arrays import Real, Samples, decibels
from dsp.fec.schemes import MODULATION_NAMES, rate_name
from dsp.modem import detection as detect
from dsp.modem.combining import Combiner
from dsp.modem.frames import Attempt, Equalised, Frame, Reception, Sounding, Unit
from dsp.modem.loading import Group, Loading, coded_bits, portion
from dsp.modem.losses import blame, header_fault
from dsp.modem.precoding import Precoding, channel_taps, preamble_response
from dsp.modem.transmitter import unit_loading
from dsp.modem.words import HEADER_SEED, control_seed, read_word
from dsp.receive.acquisition import Detection
from dsp.receive.history import History
from dsp.receive.tracking import LEAST_NOISE, STRUCK_PREAMBLE, Tracker
from dsp.receive.windows import WindowCutter
from dsp.waveform.control import SHARES, Control, Header, waveform_tag
from dsp.waveform.dense import DenseLayout, dense_layout
from dsp.waveform.frame_format import (
    HEADER_BITS,
    HEADER_POINTS,
    UnitPlan,
    data_grid,
    frame_plan,
    header_plan,
    header_symbols,
    most_protection,
)
from dsp.waveform.information import mean_error, mean_information
from dsp.waveform.layout import Layout
from dsp.waveform.preamble import PreambleEstimate, preamble_of

LINEAR_SLIP_SAMPLES = 0.4  # the pilots' phases tell a smaller slip; a larger one is searched for
RECENTRE_SAMPLES = 8


class UnitReader:
    """It follows one peer from its acquisition on. A lost preamble or header is bridged."""

    def __init__(
        self,
        layout: Layout,
        detection: Detection,
        detector: str,
        history: History,
        reports: dict[int, Precoding],
        combiner: Combiner,
    ) -> None:
        self._layout, self._detector, self._history = layout, detector, history
        self._reports, self._combiner = reports, combiner
        dense = dense_layout(layout, detection.role)
        self._modes = [layout, dense] if dense else [layout]  # the newest frame's comes first
        self._preamble, self._grid = preamble_of(layout, detection.role), data_grid(layout)
        self._cutter = WindowCutter(history, layout)
        self._tracker = Tracker(layout, self._preamble.grid, detection.frequency)
        self._tag = waveform_tag(layout)
        self._header: Header | None = None  # of the frame in hand, read or foreseen
        self._window_time: int | None = None
        self._noise_power = self._noise_share = 1.0  # per sample, and that over the signal's
        self._full_scale = 1.0  # the power that the cutter makes of it
        self._timing_is_sure = False
        self._sure_preamble: PreambleEstimate | None = None  # of the frame in hand
        self._opening: detect.Heard | None = None  # the header's symbols, already followed
        self._outcomes: list[Callable[[], Attempt]] = []  # of the unit in hand

    def read(self, window_time: int, arrival: int) -> Generator[int | Reception, None, Frame]:
        layout, fresh = self._layout, self._window_time is None
        yield window_time + layout.window_samples + layout.slack_samples // 2
        frame = self._read_preamble(window_time)
        if fresh and frame.has_preamble and window_time == arrival:
            # The search found the strongest echo; the window belongs about the middle of them all.
            late = max(
                min(frame.time - arrival, layout.slack_samples // 2), -layout.slack_samples // 2
            )
            if abs(late) > RECENTRE_SAMPLES:
                self._tracker = Tracker(layout, self._preamble.grid, self._tracker.frequency)
                self._window_time = None
                frame = self._read_preamble(window_time + late)
        if self._tracker.modes is None:
            return frame
        header = yield from self._read_header(frame, fresh)
        frame.header = header
        if header and header.waveform != self._tag:
            frame.fault = "it was sent with another profile's waveform"
            return frame
        if header is None and self._header:
            header = self._header._replace(number=(self._header.number + 1) % 2**16)
        self._header, levels = header, []
        if header is None:
            frame.fault = header_fault(frame, layout, self._history)
            return frame
        layout = self._modes[0]
        frame.is_dense = isinstance(layout, DenseLayout)
        if frame.header is None:
            frame.window_time = self._place_windows(layout, self._tracker, frame)
        self._window_time = frame.window_time
        for plan in frame_plan(layout, header.form):
            last = int(layout.symbol_starts[plan.symbols[-1]])
            yield frame.window_time + last + layout.window_samples
            unit = self._read_unit(frame, header, plan)
            levels.append(self._cutter.level)
            following = frame.window_time + last + unit.air_samples + layout.window_samples
            if self._combiner.defers and self._outcomes and self._history.end < following:
                yield self._history.end + 1  # the caller's other work overlaps the decoding
            self._conclude(frame, unit)
            frame.units.append(unit)
            yield Reception(frame, unit)
        frame.level_db = decibels(min(levels))
        self._sum_up(frame)
        return frame

    def _read_preamble(self, window_time: int) -> Frame:
        layout, tracker = self._layout, self._tracker
        if self._window_time is not None:
            elapsed = window_time - self._window_time
            tracker.start_frame(elapsed, elapsed - layout.frame_samples)
        self._window_time, self._opening = window_time, None
        window = self._cutter.cut(np.array([window_time]), tracker.frequency, raw=True)
        estimate = self._cutter.observe(self._preamble, window[0])
        self._timing_is_sure = estimate.found and tracker.take_preamble(estimate)
        self._sure_preamble = estimate if self._timing_is_sure else None
        frame = Frame(2, window_time + round(tracker.delay(0)), window_time, tracker.frequency)
        frame.has_preamble, frame.drift = estimate.found, tracker.drift
        frame.level_db = decibels(self._cutter.level)
        signal = tracker.signal_power
        if tracker.modes and self._header is None:  # only the first antenna has been heard so far
            signal *= layout.tx_antennas
        usual = tracker.preamble_noise * len(window[0, 0]) / len(self._preamble.grid.bins)
        struck = tracker.modes and estimate.noise_power > STRUCK_PREAMBLE * usual
        self._noise_power = max(usual if struck else estimate.noise_power, LEAST_NOISE * signal)
        self._noise_share = self._noise_power / signal
        frame.snr_db = -decibels(self._noise_share)
        window_power = float(np.vdot(window, window).real) / window.size + 1e-30
        self._full_scale = window_power / max(self._cutter.level, 1e-30)
        frame.noise_power = estimate.noise_power / self._full_scale
        return frame

    def _read_header(self, frame: Frame, fresh: bool) -> Generator[int, None, Header | None]:
        """The frame's mode is not known, so each is tried, the last frame's first."""
        for layout in self._modes:
            if header := (yield from self._try_header(layout, frame, fresh)):
                self._modes.sort(key=lambda mode: mode is not layout)
                return header
        return None

    def _try_header(
        self, layout: Layout, frame: Frame, fresh: bool
    ) -> Generator[int, None, Header | None]:
        """Its length is not known, so each is tried, on a copy of the tracker."""
        placed = self._tracker.copy()
        window_time = self._place_windows(layout, placed, frame)
        likeliest = self._header.form.protection if self._header else 0
        for protection in _guesses(self._layout, likeliest):
            segments, slots = header_plan(layout, protection)
            yield window_time + int(segments[-1].times[-1]) + layout.window_samples
            symbols = range(1, 1 + segments[-1].symbols.stop)
            values = self._separate(layout, window_time, symbols)[1]
            opening, time = values[segments[0].symbols], fmean(segments[0].times.tolist())
            reach = 1.2e-6 * layout.max_ppm * time
            if fresh and reach > LINEAR_SLIP_SAMPLES:
                placed.drift += placed.find_slip(opening, segments[0], reach, 0.25) / time
                fresh = False
            tracker = placed.copy()
            tracker.struck = False
            if not self._timing_is_sure:
                tracker.slip(tracker.find_slip(opening, segments[0], layout.slip_samples + 2, 1.0))
            heard = detect.Heard.empty(values)
            heard.follow(tracker, segments)
            word = read_word(heard.points, heard.sinr, Group(HEADER_BITS, slots), HEADER_SEED)
            header = word and Header.unpack(word)
            if not header or header.form.protection > most_protection(self._layout):
                continue
            if header_symbols(layout, header.form.protection) == len(symbols):
                self._tracker, self._opening, self._timing_is_sure = tracker, heard, True
                frame.window_time = window_time
                return header
        return None

    @staticmethod
    def _place_windows(layout: Layout, tracker: Tracker, frame: Frame) -> int:
        """The time that the frame's windows count from, to which the tracker is moved.

        A ZIMS window stays where the node is silent. A short prefix must follow the arrival.
        """
        if not isinstance(layout, DenseLayout):
            return frame.window_time
        late = round(tracker.delay(layout.frame_samples / 2))
        tracker.start_frame(late, late)
        return frame.window_time + late

    def _separate(
        self, layout: Layout, window_time: int, symbols: range
    ) -> tuple[Samples, Samples]:
        """The windows of these symbols, and the values on their subcarriers."""
        starts = layout.symbol_starts[symbols.start : symbols.stop] + window_time
        windows = self._cutter.cut(starts, self._tracker.frequency)
        regularisation = 0.0 if self._detector == "zf" else self._noise_share
        return windows, self._grid.separate(windows, regularisation).values

    def _read_unit(self, frame: Frame, header: Header, plan: UnitPlan) -> Unit:
        tracker, layout = self._tracker, self._modes[0]
        unit = Unit(plan.symbols[-1], len(layout.unit_periods(plan.symbols)))
        windows, values = self._separate(layout, frame.window_time, plan.symbols)
        slip, opening, self._opening = 0.0, self._opening, None
        tracker.struck &= opening is not None
        if not self._timing_is_sure:
            first, reach = plan.segments[0], self._layout.slip_samples + 2
            tracker.slip(slip := tracker.find_slip(values[first.symbols], first, reach, 1.0))
        if not self._cutter.level:  # missing samples would pass for a fall of signal and noise
            tracker = tracker.copy()
        heard = detect.Heard.empty(values)
        leading = [
            segment for segment in plan.segments if segment.symbols.start < plan.word_symbols
        ]
        heard.follow(tracker, leading[heard.adopt(opening) if opening else 0 :])
        group = Group(plan.control_bits, plan.control_slots)
        word = read_word(heard.points, heard.sinr, group, control_seed(header, plan))
        information = mean_information(heard.sinr.reshape(-1), plan.control_slots)
        unit.word_information = information[1], information[2]
        unit.control = control = Control.unpack(word) if word else None
        self._timing_is_sure |= control is not None
        if not self._timing_is_sure:
            self._tracker.slip(-slip)
        if control and frame.header is None:
            frame.header, frame.header_is_inferred = header, True
        precoding = self._precoding(frame, control)
        if control is None or (control.report and precoding is None):
            frame.blocks += 1
            frame.lost_blocks += 1
            unit.struck = tracker.struck
            if not self._layout.exact_modes:
                points, sinr = detect.detect(self._layout, heard, None, "mmse", 2)
                unit.calm_sinr = heard.calm(sinr, tracker)
            return unit

        frame.finished |= control.feedback.finished
        if precoding and precoding.exact:
            points, sinr = self._restore_exact(plan, windows, precoding)
            unit.calm_sinr = np.median(sinr, 0)
        else:
            heard.follow(tracker, plan.segments[len(leading) :])
            detector = "mmse" if precoding else self._detector
            if detector == "mmse-sic" and detect.cancels_subcarriers(self._layout):
                noise_power = self._noise_power + tracker.error_power  # which stays uncancelled
                points, sinr = detect.cancel_across_subcarriers(
                    self._layout, heard, windows, noise_power, plan, header, control
                )
                unit.uncancelled_sinr = heard.calm(heard.sinr[:, None], tracker)
                unit.calm_sinr = sinr[:, 0]  # a row for each symbol, since they fare unevenly
            else:
                points, sinr = detect.detect(self._layout, heard, precoding, detector, control.bits)
                unit.calm_sinr = heard.calm(sinr, tracker)
        frame.streams = int((precoding.bits > 0).sum()) if precoding else points[0].size
        unit.report, unit.struck = control.report, tracker.struck
        loading = unit_loading(plan, control.bits, precoding)
        self._decode(frame, unit, header, control, Equalised(points.ravel(), sinr.ravel(), loading))
        return unit

    def _precoding(self, frame: Frame, control: Control | None) -> Precoding | None:
        if control is None or not control.report:
            return None
        known = self._reports.get(control.report)
        if known is None:
            frame.fault = f"it is precoded for channel report {control.report}, which is not known"
        return known

    def _restore_exact(
        self, plan: UnitPlan, windows: Samples, precoding: Precoding
    ) -> tuple[Samples, Real]:
        assert precoding.exact is not None
        starts = self._layout.symbol_starts[plan.symbols.start : plan.symbols.stop]
        since = float(starts[plan.word_symbols - 1])
        sounding = self._sounding(self._tracker, since, self._noise_power, self._sure_preamble)
        channel = channel_taps(self._layout, sounding)
        times, drift = starts[plan.word_symbols :] - since, self._tracker.drift
        restored = precoding.exact.restore(
            windows[plan.word_symbols :], channel, self._noise_power, drift, times
        )
        self._tracker.take_drift(restored.drift)
        return restored.points, restored.sinr

    def _decode(
        self, frame: Frame, unit: Unit, header: Header, control: Control, heard: Equalised
    ) -> None:
        first_share = 0
        for part in control.parts:
            if part.shares:
                own = heard._replace(loading=portion(heard.loading, first_share, part.shares))
                one_way = not header.peer_session
                self._outcomes.append(self._combiner.attempt(header.seed, part, own, one_way))
                first_share += part.shares
        idle = [Group(2, slots) for _, slots in heard.loading]  # filler is QPSK
        unit.data = heard._replace(
            loading=portion(heard.loading, 0, first_share) if first_share else idle
        )
        frame.precoded |= bool(control.report)

    def _conclude(self, frame: Frame, unit: Unit) -> None:
        while self._outcomes:
            unit.attempts.append(self._outcomes.pop(0)())
            frame.blocks += 1
            frame.lost_blocks += unit.attempts[-1].payload is None

    def _sounding(
        self, tracker: Tracker, time: float, sample_noise: float, preamble: PreambleEstimate | None
    ) -> Sounding:
        assert tracker.modes is not None
        layout, span_samples = self._layout, tracker.modes.span_samples
        response, delay = tracker.response_in_window(time), round(tracker.delay(time))
        if preamble and layout.exact_modes and layout.full_loading and layout.tx_antennas == 1:
            # The pilots suffer their neighbours' leakage, and modes made from them would mix.
            arrival, slip = round(tracker.delay(0)), tracker.drift * time
            response = preamble_response(
                layout, self._preamble.grid, preamble, arrival, span_samples, slip
            )
        return Sounding(response, tracker.calm_noise, sample_noise, delay, span_samples)

    def _sum_up(self, frame: Frame) -> None:
        layout, tracker = self._modes[0], self._tracker
        frame.frequency, frame.drift = tracker.frequency, tracker.drift
        frame.state = tracker.channel_state()
        frame.signal_power = tracker.signal_power / self._full_scale
        last = float(layout.symbol_starts[-1])
        frame.sounding = sounding = partial(
            self._sounding, tracker.copy(), last, self._noise_power, self._sure_preamble
        )
        frame.channel = lambda: channel_taps(self._layout, sounding())
        read = [unit for unit in frame.units if unit.data]
        if read:
            frame.scheme, frame.is_saturated = _scheme(read)
            assert read[-1].data is not None
            _, sinr, loading = read[-1].data
            errors = sum(mean_error(sinr, slots) * len(slots) for _, slots in loading)
            frame.error_power = errors / max(sum(len(slots) for _, slots in loading), 1)
        if frame.header is None:
            frame.fault = header_fault(frame, layout, self._history)
        elif frame.lost_blocks and not frame.fault:
            frame.fault = blame(frame, layout, self._history)


@cache
def _guesses(layout: Layout, likeliest: int) -> list[int]:
    """A level of protection for each length that a header can have."""
    levels = {HEADER_POINTS[n]: n for n in (likeliest, *range(most_protection(layout) + 1))}
    return list(levels.values())


def _scheme(units: list[Unit]) -> tuple[str, bool]:
    """Of the largest first transmission, like `16qam-1/2`, and whether it filled its unit."""
    bits, shares, taken, loading = 0, 0, 0, Loading()
    for unit in units:
        for part, *_ in unit.attempts:
            if unit.data and not part.offset and part.code.message_bits > bits:
                bits, shares, loading = part.code.message_bits, part.shares, unit.data.loading
                taken = sum(attempt.part.shares for attempt in unit.attempts)
    if not bits:
        return "idle", False
    names = "+".join(MODULATION_NAMES[group.bits] for group in reversed(loading))
    rate = bits / max(coded_bits(loading) * shares / taken, bits)
    # A short block is spread over more points than it needs, and may fill a unit that way.
    filled = sum(sum(a.part.shares for a in unit.attempts) == SHARES for unit in units)
    return f"{names}-{rate_name(rate)}", filled == len(units)
