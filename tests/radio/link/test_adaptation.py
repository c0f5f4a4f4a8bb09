import math

import pytest
from bench_link import Bench
from command_line import zims


def tdl(model, spread_ns, doppler_hz):
    air = f"channel=tdl-{model}", f"air.delay_spread_s={spread_ns}e-9", f"doppler_hz={doppler_hz}"
    return *air, "snr_db=20"


def settled(*settings, frames=12):
    bench = Bench(*settings, size=None)
    bench.run(10)
    return bench.carried(frames)


@pytest.mark.parametrize(
    ("snr_db", "least"), [(-5, 0.1), (0, 0.48), (7, 1.35), (13, 2.35), (20, 3.6), (30, 4.6)]
)
def test_the_rate_follows_the_snr(snr_db, least):
    assert settled("channel=awgn", f"snr_db={snr_db}") > least


@pytest.mark.parametrize(
    ("air", "least"),
    [(tdl("a", 30, 70), 2.0), (tdl("b", 100, 400), 1.8), (tdl("c", 300, 100), 1.9)],
)
def test_the_link_holds_in_moving_air(air, least):
    assert settled(*air, frames=24) > least


@pytest.mark.parametrize(
    "other", [("wifi_db=20", "wifi_duty=0.1"), ("hopper_db=10", "hopper_duty=0.3")]
)
def test_an_interferer_leaves_most_of_the_rate(other):
    assert settled("snr_db=20", *other, frames=50) > 0.7 * settled("snr_db=20")


def test_the_rate_falls_and_recovers_with_the_channel():
    bench, rates = Bench(size=None), []
    for snr_db in (28, 0, 28):
        bench.air.update(snr_db=snr_db)
        if snr_db:
            bench.run(12)
        # Blocks made before the fall take many frames each, so the whole spell is counted.
        rates.append(bench.carried(6 if snr_db else 48))
    assert 0.3 < rates[1] < 0.6
    assert min(rates[0], rates[2]) > 4.5


def test_losses_lower_the_rate_even_while_they_hold_up_the_first_reports():
    """A clock offset spoils the band's edges in so long a window, and the first choice fails."""
    settings = "fft_size=8192", "rx_antennas=4", "ppm=50", "snr_db=40", "frame_symbols=8"
    bench = Bench(*settings, size=300_000)
    assert bench.run(80)
    assert bench.intact()


def test_a_channel_that_outruns_the_reports_is_served_open_loop():
    small = "fft_size=640", "alpha=0.98", "frame_symbols=20"
    bench = Bench(
        *small, "receiver=svd", "modes=exact", "channel=fading", "doppler_hz=60", size=120_000
    )
    assert bench.run(300)
    assert bench.intact()
    assert all(node.session.adaptation.fallbacks for node in bench.nodes.values())


@pytest.mark.parametrize("level_dbfs", [3, -62])
def test_gain_is_set_from_the_window(level_dbfs):
    bench = Bench(f"rx_level_dbfs={level_dbfs}", "dc_offset_dbfs=off", size=400_000)
    assert bench.run(100)
    assert bench.intact()
    assert level_dbfs + bench.nodes["a"].gain_db == pytest.approx(-20, abs=7.5)


@pytest.mark.parametrize("receiver", ["mmse", "zf", "mmse-sic", "svd"])
@pytest.mark.parametrize(("tx", "rx"), [(2, 2), (3, 2), (2, 3), (4, 4)])
def test_mimo_carries_more_than_one_stream_could(receiver, tx, rx):
    antennas = f"tx_antennas={tx}", f"rx_antennas={rx}"
    bench = Bench(*antennas, f"receiver={receiver}", "snr_db=30", size=600_000, profile="mimo2x2")
    bench.run(5)
    rate = bench.carried(6)
    assert bench.run(30)
    assert bench.intact()
    one_stream = 2 * 896 * math.log2(1 + 1000 * 1024 / 896) / 2473  # its Shannon bound
    assert rate > 0.9 * one_stream


@pytest.mark.parametrize("antennas", [("tx_antennas=4",), ("rx_antennas=4",)])
@pytest.mark.parametrize("receiver", ["mmse", "svd"])
def test_one_layer_over_several_antennas(antennas, receiver):
    bench = Bench(*antennas, f"receiver={receiver}")
    assert bench.run(40)
    assert bench.intact()


@pytest.mark.parametrize("slot_symbols", [1, 4, 32])
def test_the_half_duplex_baseline_works_at_any_slot_length(slot_symbols):
    bench = Bench("duplex=tdd", f"slot_symbols={slot_symbols}", "ppm=50")
    assert bench.run(40)
    assert bench.intact()


def test_the_baseline_is_reported_beside_zims(tmp_path):
    result, text = zims("demo", "--duplex", "tdd", "--json", cwd=tmp_path)
    assert result["zims"]["ok"]
    assert result["longest_silence_s"] > 4 * result["zims"]["longest_silence_s"]
    assert "packet latency" in text


def test_cancelling_across_subcarriers_carries_more_than_mmse_on_a_live_link():
    mmse, sic = (
        settled("fft_size=512", "loading=full", f"receiver={receiver}", frames=20)
        for receiver in ("mmse", "mmse-sic")
    )
    assert sic > mmse > 0.5


def test_exact_modes_are_loaded_by_the_noise_and_not_by_the_subcarriers_leakage():
    settings = "fft_size=512", "loading=full", "receiver=svd", "modes=exact"
    assert settled(*settings, frames=20) > 1.4


def test_short_frames_keep_their_best_protection_where_it_leaves_no_margin():
    assert settled("fft_size=640", "frame_symbols=10", "channel=awgn", "snr_db=-1", frames=60) > 0.2
