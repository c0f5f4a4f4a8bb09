"""A frame of air format 1: preamble, header, training with several antennas, then data."""

from collections.abc import Generator
from math import ceil

import numpy as np

from dsp.arrays import Indices, Samples, decibels
from dsp.fec.schemes import MODULATION_NAMES
from dsp.modem.exact_modes import NOISE_FLOOR, Restored, pilot_positions
from dsp.modem.format1.coding import OldHeader, decode_blocks, decode_header
from dsp.modem.format1.mapping import Conditions, frequency_error, restore, soft_bits
from dsp.modem.frames import Attempt, Frame, Reception, Unit
from dsp.modem.losses import blame, header_fault
from dsp.modem.precoding import Precoding, spreading_precoder
from dsp.receive.acquisition import Detection
from dsp.receive.estimation import estimate_channel
from dsp.receive.history import History
from dsp.receive.windows import WindowCutter
from dsp.waveform.control import Header, Part, waveform_tag
from dsp.waveform.frame_format import FrameFormat
from dsp.waveform.grid import Grid
from dsp.waveform.layout import Layout
from dsp.waveform.preamble import PreambleEstimate, known_points, preamble_of, tone_grid

HEADER_TONES = 600  # at least
DRIFT_MARGIN = 1.2  # over max_ppm


class Format1Reader:
    def __init__(
        self,
        layout: Layout,
        detection: Detection,
        detector: str,
        history: History,
        reports: dict[int, Precoding],
    ) -> None:
        self._layout, self._forcing, self._history = layout, detector == "zf", history
        self._reports, self._frequency, self._drift = reports, detection.frequency, 0.0
        self._preamble, self._tones = preamble_of(layout, detection.role, 1), tone_grid(layout, 1)
        self._cutter = WindowCutter(history, layout)
        self._followed = 0  # frames since the lock, or since one was lost whole
        self._header_end = 1 + ceil(HEADER_TONES / (layout.window_samples * layout.occupancy))
        self._first_data = self._header_end + (layout.tx_antennas > 1)
        period, window = layout.timing.data_samples, layout.window_samples
        self._open_grid = self._tones
        if not layout.slot_symbols:
            self._open_grid = Grid.of(period, window, layout.occupancy, layout.full_loading)
        antennas = layout.tx_antennas
        self._training = [self._tones.subset(slice(i, None, antennas)) for i in range(antennas)]

    def read(self, window_time: int, arrival: int) -> Generator[int | Reception, None, Frame]:
        starts = self._layout.symbol_starts + window_time
        yield int(starts[-1]) + self._layout.window_samples
        first = self._cutter.cut(starts[:1], self._frequency, raw=True)
        estimate = self._cutter.observe(self._preamble, first[0])
        windows = self._cutter.cut(starts, self._frequency, unwind=True)
        frame = Frame(1, window_time + estimate.delay, window_time, self._frequency)
        frame.has_preamble, frame.level_db = estimate.found, decibels(self._cutter.level)
        if estimate.found:
            self._read(frame, windows, estimate)
        frame.drift = self._drift
        for unit in frame.units:
            yield Reception(frame, unit)
        return frame

    def _read(self, frame: Frame, windows: Samples, estimate: PreambleEstimate) -> None:
        layout, grid = self._layout, self._preamble.grid
        tone_noise = estimate.noise_power * len(grid.bins) / grid.window
        known = self._measure(frame, [(grid, estimate.response)], estimate, tone_noise)
        times, end = known.times, self._header_end
        # Only a long symbol can slide too far for its own pilots to follow.
        uncertainty = known.drift_uncertainty * (known.drift_uncertainty * times[1] > 0.5)
        early = known._replace(times=times[1:end], drift_uncertainty=uncertainty)
        restored = restore(self._tones, None, windows[1:end], early)
        old = decode_header(soft_bits(restored, np.full((1, len(self._tones.bins)), 2))[0])
        if old is None:
            frame.fault = header_fault(frame, layout, self._history)
            return
        frame.header = Header(*old[:5], FrameFormat(layout.frame_symbols, 0, 0))
        frame.finished, frame.precoded = old.finished, bool(old.report)
        if old.waveform != waveform_tag(layout):
            frame.fault = "it was sent with another profile's waveform"
            return
        frame.units.append(unit := Unit(layout.frame_symbols - 1))
        if old.report and old.report not in self._reports:
            frame.fault = f"it is precoded for channel report {old.report}, which is not known"
            return
        if layout.tx_antennas > 1:
            known = self._train(frame, windows[end], estimate)
            times = times - times[end]
        known = known._replace(times=times[self._first_data :])
        restored, bits, rate = self._restore(old, windows[self._first_data :], known)
        soft, unit.data = soft_bits(restored, bits)
        unit.attempts = [Attempt(Part(), block) for block in decode_blocks(soft, rate, old)]
        unit.calm_sinr, unit.struck = np.median(restored.sinr, 0), restored.trust.min() < 0.25

        loading = unit.data.loading
        frame.scheme = "+".join(MODULATION_NAMES[group.bits] for group in loading) + f"-{rate}"
        frame.error_power = float(np.mean(1 / (unit.calm_sinr[bits > 0] + 1e-6)))
        frame.channel = lambda: known.channel
        frame.is_saturated, frame.streams = True, int((bits > 0).sum())
        frame.blocks = len(unit.attempts)
        frame.lost_blocks = sum(attempt.payload is None for attempt in unit.attempts)
        if frame.lost_blocks:
            frame.fault = blame(frame, layout, self._history)
        self._track(restored, known, frame.lost_blocks < frame.blocks)

    def _measure(
        self,
        frame: Frame,
        observed: list[tuple[Grid, Samples]],
        estimate: PreambleEstimate,
        noise: float,
    ) -> Conditions:
        layout = self._layout
        channel = estimate_channel(observed, estimate.delay, layout.spread_samples, noise + 1e-7)
        response = channel.response(self._preamble.grid)
        signal = float(np.vdot(response, response).real) / response[:, :, 0].size + 1e-20
        noise = max(estimate.noise_power, NOISE_FLOOR * signal)
        frame.snr_db = decibels(signal / noise)
        uncertainty = 0.0 if self._followed else DRIFT_MARGIN * 1e-6 * layout.max_ppm
        times = layout.symbol_starts.astype(float)
        return Conditions(channel, noise, signal, times, self._drift, uncertainty)

    def _train(self, frame: Frame, window: Samples, estimate: PreambleEstimate) -> Conditions:
        """The transmit antennas take the training symbol's tones in turn."""
        antennas, separated = len(self._training), self._tones.separate(window[None])
        points = known_points("training", len(self._tones.bins))
        response = separated.values[0] * points.conj() * np.float32(antennas**-0.5)
        observed = [(grid, response[:, i::antennas]) for i, grid in enumerate(self._training)]
        noise = estimate.noise_power * separated.noise_gain / antennas
        return self._measure(frame, observed, estimate, noise)

    def _restore(
        self, old: OldHeader, windows: Samples, known: Conditions
    ) -> tuple[Restored, Indices, str]:
        layout = self._layout
        grid = self._tones if old.report else self._open_grid
        spreading = spreading_precoder(len(grid.bins), layout.tx_antennas, layout.layers)
        if not old.report:
            precoder = spreading if layout.layers < layout.tx_antennas else None
            bits = np.full((layout.layers, len(grid.bins)), old.scheme.bits)
            return restore(grid, precoder, windows, known, self._forcing), bits, old.scheme.rate
        precoding = self._reports[old.report]
        if precoding.exact:
            noise, drift = known.noise_power, known.drift
            restored = precoding.exact.restore(windows, known.channel, noise, drift, known.times)
        else:
            precoder, pilots = precoding.matrices.copy(), pilot_positions(len(grid.bins))
            precoder[pilots] = spreading[pilots]
            restored = restore(grid, precoder, windows, known)
        return restored, precoding.bits, precoding.report.rate

    def _track(self, restored: Restored, known: Conditions, any_good: bool) -> None:
        """A spoiled frame may have misled the tracking, so the next is taken afresh."""
        if any_good or not self._followed:
            weight, limit = 1 / min(self._followed + 1, 4), known.drift_uncertainty
            self._drift += weight * (restored.drift - self._drift)
            if not any_good:
                self._drift = min(max(self._drift, -limit), limit)
            self._frequency += weight * frequency_error(restored.turns, known.times)
        self._followed = self._followed + 1 if any_good else 0
