"""The receiver knows the channel, so it tells the peer what to send, and whether to precode it."""

import contextlib
from typing import NamedTuple

from dsp import detectors
from dsp.arrays import Real
from dsp.fec.schemes import LOWEST_RATE, MODULATION_NAMES, Scheme, rate_name
from dsp.modem.frames import Frame, Sounding, Unit
from dsp.modem.loading import coded_bits, information_per_bit
from dsp.modem.precoding import Precoding, propose, spreading_precoder
from dsp.modem.receiver import Receiver
from dsp.modem.report import Report
from dsp.waveform.control import RATE_STEPS, REPORT_BITS
from dsp.waveform.frame_format import data_grid
from dsp.waveform.information import ORDERS, supported_rate
from radio.link.overhead import Overhead
from radio.link.rate_control import (
    Forecast,
    Trust,
    best_order,
    decoder_ease,
    open_loop_information,
    radians,
)

LEAST_REVIEW_FRAMES, MOST_REVIEW_FRAMES = 2, 128
REPORT_PATIENCE_FRAMES = 16
DEAF_FRAMES = 4  # precoded data may drown the control words, where subcarriers leak
WORTHWHILE_GAIN = 1.03  # of a report over what is carried without it
OUTRUN_SHARE = 0.7  # `svd` goes open loop when precoding carries less than this of that
STILL_RADIANS = 0.35  # `auto` precodes only if the channel turns less than this per report


class Wish(NamedTuple):
    """The rate's share of the feedback."""

    bits: int
    rate: int  # in RATE_STEPS
    report: int
    rate_is_precoded: bool


class Adaptation:
    """A new report waits in `outbox`, and stays in `report` while it is wanted."""

    def __init__(self, receiver: Receiver, mcs: str, name: str) -> None:
        self._receiver, self._layout = receiver, receiver.layout
        self._fixed = None if mcs == "auto" else Scheme.parse(mcs)
        self._may_precode, self._must_precode = name in ("svd", "auto"), name == "svd"
        self.overhead, self.trust = Overhead(self._layout), Trust()
        self.delay_samples = 0  # from a measurement until a unit sent for it arrives
        self.outbox: Report | None = None
        self.fallbacks = 0
        self._precoding: Precoding | None = None
        self._open: Forecast | None = None
        self._precoded: Forecast | None = None
        self._doppler = self._promised_bits = 0.0
        self._frames = self._next_review = self._reported_at = self._last_number = 0
        self._review_frames, self._deaf_frames = LEAST_REVIEW_FRAMES, 0

    @property
    def report(self) -> Report | None:
        return self._precoding.report if self._precoding else None

    def wish(self) -> Wish:
        number, measured = self.report.number if self.report else 0, self._precoded is not None
        if self._fixed:
            return Wish(
                self._fixed.bits, round(self._fixed.code_rate * RATE_STEPS), number, measured
            )
        turned = radians(self._doppler, self.delay_samples)
        bits, rate = 2, 0.0
        if self._precoded and self._precoding:
            rate = supported_rate(self._precoded.ahead(turned)[0])
            rate *= decoder_ease(rate * self._precoding.mean_bits)
        elif self._open:
            bits, rate = best_order(self._open.ahead(turned))
            rate *= decoder_ease(rate * bits)
        steps = round(max(rate * self.trust.share, LOWEST_RATE) * RATE_STEPS)
        return Wish(bits, steps, number, measured)

    def scheme_name(self) -> str:
        if self._fixed:
            return self._fixed.name
        wish = self.wish()
        orders = [wish.bits]
        if self._precoding and wish.rate_is_precoded:
            orders = [group.bits for group in reversed(self._precoding.streams)]
        names = "+".join(MODULATION_NAMES[bits] for bits in orders)
        return f"{names}-{rate_name(wish.rate / RATE_STEPS)}"

    def forget(self) -> None:
        """Nothing has been heard for a while, so the channel may be another by now."""
        self.overhead.forget()
        self._open = self._precoded = self._precoding = self.outbox = None
        self._review_frames = LEAST_REVIEW_FRAMES
        self._next_review = self._frames + LEAST_REVIEW_FRAMES

    def observe_unit(self, frame: Frame, unit: Unit, samples: int) -> None:
        self.overhead.observe_unit(frame, unit)
        if not unit.struck:
            for attempt in unit.attempts:
                self.trust.observe(attempt)
        if unit.calm_sinr is None:
            return
        turned = radians(self._doppler, samples)
        if not unit.report:
            information = open_loop_information(unit.calm_sinr)
            if unit.control and unit.uncancelled_sinr is not None:
                # Denser points would be decided less surely, and so cancel less.
                denser = ORDERS.index(unit.control.bits) + 1
                information[denser:] = open_loop_information(unit.uncancelled_sinr)[denser:]
            self._open = _observed(self._open, information, turned)
        elif self._precoding and unit.report == self._precoding.report.number:
            per_bit = information_per_bit(self._precoding.streams, unit.calm_sinr.ravel())
            self._precoded = _observed(self._precoded, [per_bit], turned)

    def observe_frame(self, frame: Frame, may_report: bool) -> None:
        if frame.state is None or frame.sounding is None:
            return
        self._frames += 1
        self._doppler = frame.state.doppler
        self.overhead.observe_frame(frame, self.delay_samples)
        if self._precoding and 2 * sum(not unit.control for unit in frame.units) > len(frame.units):
            self._deaf_frames += 1
            if self._deaf_frames >= DEAF_FRAMES:
                self._fall_back()
                self._next_review = self._frames + MOST_REVIEW_FRAMES
        else:
            self._deaf_frames = 0
        if self._may_precode and may_report and self._review_is_due():
            self._review(frame.sounding())

    def _carried_bits(self) -> float | None:
        """Per symbol, by the report in use."""
        if not (self._precoding and self._precoded):
            return None
        rate = supported_rate(self._precoded.ahead(0)[0])
        fastest = self._fixed.code_rate if self._fixed else 1.0
        return coded_bits(self._precoding.streams) * min(rate, fastest)

    def _review_is_due(self) -> bool:
        delay_frames = self.delay_samples // self._layout.frame_samples
        since = self._frames - self._reported_at
        if not self._precoding:
            lifetime = self.delay_samples + 4 * self._layout.frame_samples
            still = self._must_precode or radians(self._doppler, lifetime) < STILL_RADIANS
            return still and self._frames >= self._next_review
        carried = self._carried_bits()
        if carried is None:
            return since > REPORT_PATIENCE_FRAMES + delay_frames
        if not self._promised_bits:
            self._promised_bits = carried
        if self._layout.exact_modes:  # a decomposition of the whole channel takes about a second
            return not 0.75 < carried / self._promised_bits < 1.25
        moved = not 0.96 < carried / self._promised_bits < 1.04
        return since > LEAST_REVIEW_FRAMES and (moved or self._frames >= self._next_review)

    def _review(self, sounding: Sounding) -> None:
        layout = self._layout
        information = open_loop_information(self._open_loop_sinr(sounding))
        bits, rate = best_order(information)
        if self._fixed:
            rate = min(bits * rate, self._fixed.information_bits) / bits
        open_bits = bits * rate * layout.layers * len(data_grid(layout).bins)
        carried = self._carried_bits()
        self._open = Forecast(information)
        self._review_frames = min(2 * self._review_frames, MOST_REVIEW_FRAMES)
        self._next_review = self._frames + self._review_frames
        if carried is not None and carried < open_bits * (
            OUTRUN_SHARE if self._must_precode else 1
        ):
            self._fall_back()
            return
        proposal = propose(layout, sounding, self._fixed)
        to_beat = carried or (0.0 if self._must_precode else open_bits)
        if proposal.information_bits < WORTHWHILE_GAIN * to_beat and not layout.exact_modes:
            self._promised_bits = carried or 0.0
            if carried is None:
                self._precoding = None
            return
        if layout.exact_modes and not self._must_precode and proposal.information_bits < open_bits:
            self._next_review = self._frames + 16 * MOST_REVIEW_FRAMES
            return
        number = self._last_number % ((1 << REPORT_BITS) - 1) + 1
        with contextlib.suppress(ValueError):  # too weak a channel to load
            self._precoding, self._precoded = proposal.precoding(layout, sounding, number), None
            self._receiver.keep_report(self._precoding)
            self.outbox, self._last_number = self._precoding.report, number
            self._reported_at, self._promised_bits = self._frames, 0.0
            if carried is not None:
                self._review_frames = LEAST_REVIEW_FRAMES

    def _fall_back(self) -> None:
        self.fallbacks += 1
        self._precoding = self._precoded = None

    def _open_loop_sinr(self, sounding: Sounding) -> Real:
        layout, step = self._layout, 5
        spreading = spreading_precoder(len(sounding.noise_power), layout.tx_antennas, layout.layers)
        channel = sounding.response[:, :, ::step].transpose(2, 0, 1) @ spreading[::step]
        return detectors.mmse(channel, sounding.noise_power[::step]).sinr


def _observed(forecast: Forecast | None, information: list[float], turned: float) -> Forecast:
    if forecast is None:
        return Forecast(information)
    forecast.observe(information, turned)
    return forecast
