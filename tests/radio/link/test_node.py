import pytest
from bench_link import Bench

from dsp.modem import second_core

FIXED = "link.mcs=16qam-1/2", "link.receiver=mmse"


@pytest.mark.parametrize("receiver", ["mmse", "svd"])
@pytest.mark.parametrize(("ppm", "start_offset_s"), [(20, 0.013), (50, -0.013), (-50, 0)])
def test_bytes_cross_both_ways_whoever_starts(receiver, ppm, start_offset_s):
    bench = Bench(*FIXED, f"receiver={receiver}", f"ppm={ppm}", f"start_offset_s={start_offset_s}")
    assert bench.run(60)
    assert bench.intact()
    assert bench.summary("a")["clock_offset_ppm"] == pytest.approx(ppm, abs=1)
    assert bench.summary("b")["carrier_offset_hz"] == pytest.approx(-2400 * ppm, abs=100)
    assert (bench.summary("a")["precoded_frames"] > 8) == (receiver == "svd")


def test_b_follows_a_far_beyond_the_slack():
    bench = Bench(*FIXED, "ppm=90", size=800_000)
    assert bench.run(170)
    assert bench.intact()
    assert [bench.summary(role)["lost_blocks"] for role in "ab"] == [0, 0]


def test_a_long_round_trip_is_shared_between_both_windows():
    bench = Bench(*FIXED, "propagation_s=3 us", size=200_000)
    assert bench.run(60)
    late = [bench.summary(role)["timing_offset_samples"] for role in "ab"]
    assert late == pytest.approx([69, 69], abs=4)


def test_self_interference_leaves_evm_alone():
    benches = [Bench(*FIXED, f"si_db={level}") for level in (100, "off")]
    assert all(bench.run(40) for bench in benches)
    for role in "ab":
        loud, quiet = (bench.summary(role)["evm_db"] for bench in benches)
        assert loud == pytest.approx(quiet, abs=0.5)


def test_without_gating_only_a_link_free_of_self_interference_works():
    deaf, free = Bench(*FIXED, "gate=false"), Bench(*FIXED, "gate=false", "si_db=off")
    assert not deaf.run(40)
    assert all("self-interference" in node.trouble() for node in deaf.nodes.values())
    assert free.run(40)
    assert free.intact()


@pytest.mark.parametrize(
    "channel", ["channel=fading", "taps=[{delay_s=0},{delay_s=3e-7,gain_db=-3}]"]
)
def test_other_channels(channel):
    bench = Bench(*FIXED, channel)
    assert bench.run(100)
    assert bench.intact()


def test_exact_modes_work_on_the_live_link():
    bench = Bench(*FIXED, "receiver=svd", "modes=exact", "fft_size=640", "alpha=0.98", size=60_000)
    assert bench.run(80)
    assert bench.intact()
    assert bench.summary("b")["precoded_frames"] > 8


@pytest.mark.parametrize(
    "settings", [("fft_size=16384", "frame_symbols=8"), ("frame_symbols=128",)]
)
def test_the_largest_symbol_and_the_longest_frame_work(settings):
    bench = Bench(*settings)
    assert bench.run(30)
    assert bench.intact()


@pytest.mark.parametrize("setting", ["loading=thinned", "loading=full", "duplex=tdd"])
def test_the_whole_band_can_be_occupied(setting):
    bench = Bench("occupancy=1", setting)
    assert bench.run(60)
    assert bench.intact()


@pytest.mark.parametrize("antennas", ["rx_antennas=4", "tx_antennas=3"])
def test_spare_antennas_do_not_lift_the_ceiling_of_full_loading(antennas):
    bench = Bench("loading=full", "receiver=mmse", antennas)
    assert bench.run(60)
    assert bench.intact()


def test_a_scheme_that_is_too_fast_is_named_and_its_retries_still_deliver():
    bench = Bench("mcs=256qam-5/6", "snr_db=15", "receiver=mmse", size=300_000)
    bench.run(12)
    assert all("too little for 256qam-5/6" in node.trouble() for node in bench.nodes.values())
    assert bench.run(30)
    assert bench.intact()


@pytest.mark.parametrize(
    ("lead_s", "settings"),
    [(0.03, ("frame_symbols=8", "ppm=90")), (0.3, ()), (1, ("ppm=-50", "channel=tdl-a"))],
)
def test_every_timer_holds_for_a_long_lead(lead_s, settings):
    slow = "sample_rate_hz=1e6", "carrier_hz=9e8", "doppler_hz=0.2", f"lead_s={lead_s}"
    bench = Bench(*slow, *settings, size=150_000)
    lead_frames = lead_s * 1e6 / bench.nodes["a"].layout.frame_samples
    assert bench.run(round(45 + 9 * lead_frames))
    assert bench.intact()


def test_b_keeps_sending_through_a_lead_of_many_frames():
    bench = Bench("frame_symbols=8", "lead_s=0.02", size=None)
    bench.run(80)
    assert bench.carried(130) > 3  # over several round trips, since bytes count only in order


def test_the_control_passes_nothing_however_long_it_runs():
    bench = Bench("gate=false", "frame_symbols=8", size=2000)
    assert not bench.run(400)
    assert [node.application.got for node in bench.nodes.values()] == [b"", b""]


def test_a_second_core_changes_no_result(monkeypatch):
    outcomes = []
    for cores in 1, 2:
        monkeypatch.setattr(second_core, "_cores", lambda cores=cores: cores)
        bench = Bench(
            "lead_s=0.012", "frame_symbols=8", "snr_db=15", "doppler_hz=50", "channel=tdl-a"
        )
        assert bench.run(600)
        assert bench.intact()
        assert bench.nodes["a"].receiver.combiner.defers
        outcomes.append([(bench.summary(role), bench.nodes[role].retransmissions) for role in "ab"])
    assert outcomes[0] == outcomes[1]
