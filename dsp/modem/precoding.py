"""The `svd` receiver: a report made from the measured channel, and the precoding it stands for.

As a window grows, the modes of V·H tend to tones spaced 1/window. On those tones the channel is
exactly one small matrix a tone, so its SVD costs an FFT. `exact_modes` takes V·H whole instead.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np

from dsp.arrays import Complex, Indices, Real, Samples
from dsp.detectors import svd_modes
from dsp.fec.schemes import RATES, Scheme
from dsp.modem import bit_loading
from dsp.modem.exact_modes import ExactBasis, ExactModes
from dsp.modem.frames import Sounding
from dsp.modem.loading import Loading, by_constellation
from dsp.modem.report import BAND_MODES, UNIT_AMPLITUDE, Report, quantise
from dsp.receive.estimation import Channel, estimate_channel
from dsp.water_filling import water_fill
from dsp.waveform.frame_format import UnitPlan, data_grid, shuffle
from dsp.waveform.grid import Grid
from dsp.waveform.layout import Layout
from dsp.waveform.preamble import PreambleEstimate
from dsp.waveform.rotation import phasors

LEAST_BITS = 48  # per symbol


@dataclass(frozen=True, eq=False)
class Precoding:
    """What both ends make of a report."""

    report: Report
    bits: Indices  # [layer, stream]
    amplitudes: Real
    directions: Samples | None  # [bin, antenna, layer]; None with one antenna or exact modes
    exact: ExactModes | None
    _loadings: WeakKeyDictionary[UnitPlan, Loading] = field(default_factory=WeakKeyDictionary)

    @staticmethod
    def of(
        layout: Layout, report: Report, basis: ExactBasis | None = None, grid: Grid | None = None
    ) -> "Precoding":
        """`basis` saves the reporter a second decomposition. Raises ValueError for a bad report."""
        if report.channel.taps.shape[:2] != (layout.rx_antennas, layout.tx_antennas):
            raise ValueError("a channel report is for other antennas")
        grid = grid or data_grid(layout)
        basis = (basis or ExactBasis.of(layout, report.channel)) if layout.exact_modes else None
        layers, streams = (1, len(basis.gains)) if basis else (layout.layers, len(grid.bins))
        band = np.arange(streams) // BAND_MODES
        if report.bits.size != layers * (band[-1] + 1):
            raise ValueError("a channel report is for another waveform")
        bits = report.bits.reshape(layers, -1)[:, band]
        amplitudes = report.amplitudes.reshape(layers, -1)[:, band] / np.float32(UNIT_AMPLITUDE)
        if bits.sum() < LEAST_BITS:
            raise ValueError("a channel report leaves no room for data")
        directions, exact = None, None
        if basis:
            exact = ExactModes.of(basis, amplitudes[0])
            bits[0, exact.pilots] = 0
        elif layout.tx_antennas > 1:
            modes = svd_modes(report.channel.precise_response(grid)).precoder
            directions = (modes * np.sqrt(layout.tx_antennas / layers)).astype(np.complex64)
        return Precoding(report, bits, amplitudes.astype(np.float32), directions, exact)

    @cached_property
    def matrices(self) -> Samples:
        """[bin, antenna, layer], with the amplitudes."""
        directions = 1 if self.directions is None else self.directions
        return np.asarray(directions * self.amplitudes.T[:, None], np.complex64)

    @cached_property
    def streams(self) -> Loading:
        """The loading of one symbol, pilots aside."""
        return by_constellation(shuffle(self.bits.size), self.bits)

    @cached_property
    def mean_bits(self) -> float:
        return float(self.bits.mean())

    def loading(self, plan: UnitPlan) -> Loading:
        if plan not in self._loadings:
            symbols = len(plan.symbols) - plan.word_symbols
            slots = shuffle(symbols * self.bits.size) if self.exact else plan.data_slots
            self._loadings[plan] = by_constellation(slots, self.bits)
        return self._loadings[plan]

    def apply(self, points: Samples) -> Samples:
        """From [symbol, layer, bin] to [symbol, antenna, bin]."""
        if self.directions is None:
            return _scaled(points, self._gains[0])
        return mix(self.matrices, points)

    def undo_amplitudes(self, points: Samples, sinr: Real) -> tuple[Samples, Real]:
        """The points and their SINR, [symbol, layer, bin], of a single antenna."""
        _, inverses, powers = self._gains
        return _scaled(points, inverses), sinr * powers

    @cached_property
    def _gains(self) -> tuple[Real, Real, Real]:
        """The amplitudes and their inverses, for each rail, and the powers."""
        floored = np.maximum(self.amplitudes, np.float32(1e-3))
        return self.amplitudes.repeat(2, -1), (1 / floored).repeat(2, -1), floored**2


def _scaled(points: Samples, rail_gains: Real) -> Samples:
    """numpy would make real gains complex first, which takes longer than the product."""
    return np.asarray(points.view(np.float32) * rail_gains).view(np.complex64)


def mix(matrices: Complex, values: Samples) -> Samples:
    """matrices[bin, output, input] applied to values[symbol, input, bin]."""
    columns = np.ascontiguousarray(matrices.T, np.complex64)
    mixed: Samples = np.ascontiguousarray(columns[0] * values[:, :1])
    for i in range(1, len(columns)):
        mixed += columns[i] * values[:, i : i + 1]
    return mixed


@cache
def spreading_precoder(bins: int, antennas: int, layers: int) -> Samples:
    """Without knowledge of the channel, layers take turns on the antennas from bin to bin."""
    turns = (np.arange(bins)[:, None] + np.arange(layers)) % antennas
    chosen = turns[:, None, :] == np.arange(antennas)[:, None]
    return np.asarray(chosen * np.sqrt(antennas / layers), np.complex64)


def channel_taps(layout: Layout, sounding: Sounding) -> Channel:
    """The sounding as a short impulse response."""
    grid, response = data_grid(layout), sounding.response.astype(np.complex64)
    observed = [(grid, response[:, antenna]) for antenna in range(layout.tx_antennas)]
    noise = 0.02 * float(sounding.noise_power.mean()) + 1e-7
    return estimate_channel(observed, sounding.delay, _spread(sounding.span_samples), noise)


def preamble_response(
    layout: Layout, tones: Grid, seen: PreambleEstimate, delay: int, span: float, slip: float
) -> Samples:
    """A sounding's response from a preamble alone, for a peer that is now `slip` samples later."""
    grid, noise = data_grid(layout), seen.noise_power * len(tones.bins) / tones.window + 1e-7
    channel = estimate_channel([(tones, seen.response)], delay, _spread(span), noise)
    return np.asarray(channel.response(grid).transpose(1, 2, 0) * phasors(-slip * grid.frequencies))


def _spread(span_samples: float) -> int:
    return 1 << int(max(span_samples / 2, 4)).bit_length()  # few sizes, since fits are cached


@dataclass(frozen=True)
class Proposal:
    """A loading for the channel as it is now."""

    rate: str
    bits: Indices  # [layer, band]
    amplitudes: Indices
    information_bits: float  # that a symbol would carry, pilots included
    basis: ExactBasis | None
    channel: Channel | None  # made when the report is, unless the basis needed it

    def precoding(self, layout: Layout, sounding: Sounding, number: int) -> Precoding:
        channel = self.channel
        if channel is None and layout.tx_antennas > 1:
            channel = quantise(channel_taps(layout, sounding))[0]
        # With one transmit antenna there are no directions to derive.
        channel = channel or Channel(np.ones((layout.rx_antennas, 1, 1), np.complex64), 0)
        report = Report(number, self.rate, channel, self.bits.ravel(), self.amplitudes.ravel())
        return Precoding.of(layout, report, self.basis)


def propose(layout: Layout, sounding: Sounding, fixed: Scheme | None) -> Proposal:
    """Water-fill and load the modes, or with a fixed scheme only drop the weak ones."""
    grid, channel, basis = data_grid(layout), None, None
    if layout.exact_modes:
        channel, scale = quantise(channel_taps(layout, sounding))
        basis = ExactBasis.of(layout, channel)
        sinr = (basis.gains[None, ::BAND_MODES] / scale) ** 2 / sounding.sample_noise
    else:
        starts = np.arange(0, len(grid.bins), BAND_MODES)
        middles = np.minimum(starts + BAND_MODES // 2, len(grid.bins) - 1)
        response = sounding.response[:, :, middles].transpose(2, 0, 1)
        strengths = np.linalg.svd(response, compute_uv=False).T.astype(float) ** 2
        sinr = strengths * layout.tx_antennas / layout.layers / sounding.noise_power[middles]
    if fixed:
        bits = bit_loading.keep_strong(sinr, fixed)
        powers: Real = np.ones(sinr.shape)
        rate = min(RATES, key=lambda name: abs(Scheme(1, name).code_rate - fixed.code_rate))
    else:
        powers = water_fill(sinr, sinr.size)
        bits, rate = bit_loading.best_loading(sinr * powers)
    powers = np.where(bits > 0, powers, 0)
    powers *= sinr.size / max(float(powers.sum()), 1e-9)
    amplitudes = np.clip(np.rint(np.sqrt(powers) * UNIT_AMPLITUDE), 0, 255).astype(int)
    code_rate = bit_loading.loaded_rate(sinr * powers, bits)
    carried = float(bits.sum()) * BAND_MODES * min(code_rate, fixed.code_rate if fixed else 1)
    return Proposal(rate, bits, amplitudes, carried, basis, channel)
