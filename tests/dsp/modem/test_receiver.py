from functools import cache

import numpy as np
import pytest
from foreign_channel import THREE_PATHS, add_noise, blocks, fade, propagate, random_frames, receive
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.detectors import svd_modes
from dsp.fec.schemes import MODULATIONS, RATES
from dsp.modem.frames import ended_frames
from dsp.modem.precoding import Precoding, propose
from dsp.modem.receiver import Receiver
from dsp.modem.report import Report
from dsp.sampling import sampling_matrix
from dsp.timing import other
from dsp.waveform.layout import Layout

LAYOUT = Layout.plan()
SHORT = Layout.plan(frame_symbols=8)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize("role", "ab")
def test_the_waveform_is_silent_exactly_in_the_zero_interval(role, rng):
    timing = LAYOUT.timing
    periods = random_frames(LAYOUT, "qpsk-1/2", 1, rng, role)[0].reshape(-1, timing.period_samples)
    zero = np.arange(timing.zero_samples) + (timing.on_samples if role == "a" else 0)
    np.testing.assert_array_equal(np.flatnonzero(~periods.any(0)), zero)


@pytest.mark.parametrize(
    "scheme", [f"{m}-{r}" for m in MODULATIONS for r in (*RATES, "1/8", "0.9")]
)
def test_every_scheme_arrives(scheme, rng):
    x, sent = random_frames(SHORT, scheme, 2, rng)
    assert blocks(receive(SHORT, add_noise(x[0], 36, rng))) == sent


@pytest.mark.parametrize("role", "ab")
@pytest.mark.parametrize(
    ("scheme", "snr_db", "paths", "ppm", "leak"),
    [
        ("16qam-1/2", 8, ((0.4, 1),), 0, 0),
        ("16qam-1/2", 11, THREE_PATHS, 50, 0),
        ("16qam-1/2", 11, THREE_PATHS, -50, 1000),
        ("bpsk-1/2", 0, ((0, 1),), 50, 0),
        ("64qam-1/2", 22, ((0, 1), (201.5, 0.6j)), 90, 0),
    ],
)
def test_frames_cross_a_foreign_channel(role, scheme, snr_db, paths, ppm, leak, rng):
    x, sent = random_frames(LAYOUT, scheme, 4, rng, role)
    y = add_noise(propagate(x[0], paths, ppm), snr_db, rng)
    y[: x.shape[1]] += leak * random_frames(LAYOUT, scheme, 4, rng, other(role))[0][0]
    frames = receive(LAYOUT, np.pad(y, (4321, 0)) * 1e-4, role)
    assert blocks(frames) == sent
    assert frames[-1].frequency == pytest.approx(120e-6 * ppm, abs=2e-5)
    assert frames[-1].drift == pytest.approx(-1e-6 * ppm, abs=2e-6)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.7, 0.99])
def test_other_zero_intervals_work(alpha, rng):
    layout = Layout.plan(alpha=alpha)
    x, sent = random_frames(layout, "16qam-1/2", 2, rng, "b")
    y = add_noise(propagate(x[0], THREE_PATHS, 20, lead=99), 18, rng)
    assert blocks(receive(layout, y, "b")) == sent


def test_full_loading_carries_qpsk_under_its_ceiling(rng):
    layout = Layout.plan(full_loading=True)
    x, sent = random_frames(layout, "qpsk-1/2", 2, rng)
    frames = receive(layout, add_noise(x[0], 60, rng))
    assert blocks(frames) == sent
    assert 1 / frames[1].error_power == pytest.approx(0.8 / (1 - 0.8), rel=0.1)


@cache
def capture():
    rng = np.random.default_rng(3)
    x, sent = random_frames(SHORT, "64qam-2/3", 3, rng)
    y = add_noise(propagate(x[0], THREE_PATHS, 30, lead=30_000), 25, rng)[None]
    return y, sent, receive(SHORT, y)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(0, 90_000), max_size=40), st.integers(0, 2**45))
def test_any_chunking_from_any_start_time_gives_the_same_frames(cuts, origin):
    y, sent, whole = capture()
    receiver, frames, time = Receiver(SHORT, "b"), [], origin
    for chunk in np.split(y, sorted(cuts), axis=1):
        frames += ended_frames(receiver.push(time, chunk))
        time += chunk.shape[1]
    frames += ended_frames(receiver.flush())
    assert blocks(frames) == sent
    for frame, expected in zip(frames, whole, strict=True):
        assert frame.time - origin == expected.time
        np.testing.assert_array_equal(frame.units[0].data.points, expected.units[0].data.points)


def test_noise_dc_and_a_tone_are_no_preamble(rng):
    y = add_noise(3 + np.exp(0.3j * np.arange(400_000)), 5, rng, level=1)
    assert receive(LAYOUT, y) == []


@pytest.mark.parametrize("exact", [False, True])
def test_a_report_sent_as_bytes_precodes_the_next_frames(exact, rng):
    layout = Layout.plan(fft_size=640, alpha=0.98, transition_samples=8, exact_modes=exact)

    def cross(x):
        return add_noise(propagate(x[0], THREE_PATHS, 20), 22, rng)

    opening = random_frames(layout, "qpsk-1/2", 2, rng)[0]
    heard = receive(layout, cross(opening))[-1]
    sounding = heard.sounding()
    margin = {"noise_power": 2 * sounding.noise_power, "sample_noise": 2 * sounding.sample_noise}
    proposal = propose(layout, sounding._replace(**margin), None)
    at_receiver = proposal.precoding(layout, sounding, 1)
    at_sender = Precoding.of(layout, Report.unpack(at_receiver.report.pack()))
    x, sent = random_frames(layout, f"qpsk-{proposal.rate}", 3, rng, precoding=at_sender, first=2)
    frames = receive(layout, cross(np.hstack((opening, x))), precoding=at_receiver)
    assert blocks(frames[2:]) == sent
    assert len(at_sender.streams) > 1, "an uneven channel is loaded unevenly"


def test_the_precoder_survives_rounding_on_a_flat_channel(rng):
    v = sampling_matrix(np.arange(96), np.arange(-56, 56) / 128)
    here, there = (svd_modes(v + 1e-14 * rng.normal(size=v.shape), 76) for _ in range(2))
    overlap = here.precoder.conj().T @ there.precoder
    assert np.abs(overlap - np.eye(76)).max() < 10 ** (-90 / 20)


def test_under_full_loading_each_detector_decodes_and_cancelling_lifts_the_ceiling(rng):
    layout = Layout.plan(fft_size=400, alpha=0.98, transition_samples=8, full_loading=True)
    x, sent = random_frames(layout, "qpsk-1/2", 4, rng, unit_symbols=32)
    y, errors = add_noise(propagate(x[0], THREE_PATHS, 50), 25, rng), {}
    for detector in ("zf", "mmse", "mmse-sic"):
        frames = receive(layout, y, detector=detector)
        assert blocks(frames) == sent
        attempt = frames[3].units[0].attempts[0]  # once the channel is known well
        code = attempt.part.code
        message = slice(code.ring.first, code.ring.gap_start)
        coded = code.encode(sent[3][0], frames[3].header.seed ^ attempt.part.number, 1)
        errors[detector] = ((attempt.soft[:, message] < 0) != coded[:, message]).sum()
    assert errors["mmse-sic"] < 0.3 * errors["mmse"]


@pytest.mark.parametrize("doppler_hz", [30, 400])
def test_a_channel_that_moves_within_the_frame_is_tracked_and_its_doppler_measured(doppler_hz, rng):
    x, sent = random_frames(LAYOUT, "16qam-1/2", 8, rng)
    paths = [(delay, 8**-0.5) for delay in (0, 2, 5, 9, 14, 22, 31, 45)]
    y = add_noise(fade(x[0], paths, doppler_hz / 20e6, rng), 20, rng, level=0.25**2)
    frames = receive(LAYOUT, y)
    assert blocks(frames) == sent
    assert frames[-1].state.doppler * 20e6 * 2**0.5 == pytest.approx(doppler_hz, rel=0.4)
    assert frames[-1].state.echo_span_samples == pytest.approx(45, abs=6)


@pytest.mark.parametrize("bandwidth", [1.0, 0.05])
def test_a_burst_far_above_the_signal_costs_only_what_it_covers(bandwidth, rng):
    """Wide, it erases a tenth of the symbols. Narrow, it strikes half of them."""
    x, sent = random_frames(LAYOUT, "16qam-1/2", 4, rng, unit_symbols=32)
    y = add_noise(x[0], 20, rng, level=0.25**2)
    spectrum = rng.normal(size=(len(y), 2)) @ [1, 1j]
    burst = np.fft.ifft(spectrum * (abs(np.fft.fftfreq(len(y)) - 0.1) < bandwidth / 2))
    level, share = (10, 0.1) if bandwidth == 1 else (2, 0.5)
    on = (np.arange(len(y)) / LAYOUT.frame_samples - 0.3) % 1 < share
    frames = receive(LAYOUT, y + 0.25 * level * burst / burst.std() * on)
    assert blocks(frames) == sent
    assert all(frame.struck for frame in frames)


def test_a_frame_whose_preamble_and_header_are_lost_is_read_from_the_one_before(rng):
    x, sent = random_frames(LAYOUT, "16qam-1/3", 3, rng)
    x[:, LAYOUT.frame_samples :][:, : 3 * LAYOUT.timing.period_samples] = 0
    frames = receive(LAYOUT, add_noise(propagate(x[0], THREE_PATHS, 30), 20, rng))
    assert blocks(frames) == sent
    assert [frame.header_is_inferred for frame in frames] == [False, True, False]


def test_a_slow_switch_leaves_the_preamble_one_place_to_be_found_at():
    layout = Layout.plan(fft_size=3072, alpha=0.99, transition_samples=630, frame_symbols=12)
    rng = np.random.default_rng(1)
    x, _ = random_frames(layout, "qpsk-1/2", 1, rng)
    for lead in range(1000, 3000, 250):
        y = add_noise(np.pad(x[0], (lead, 2 * layout.frame_samples)), 25, rng, level=0.25**2)
        assert [frame.time - lead for frame in receive(layout, y)] == [layout.reference("a")]
