import json
import os
import subprocess
import sys

import numpy as np
import pytest
from command_line import finish, start, zims
from foreign_channel import THREE_PATHS, add_noise, propagate


@pytest.fixture
def folder(tmp_path):
    rng = np.random.default_rng(1)
    for name, size in (("one é.bin", 1_000_000), ("two.bin", 1_000_000), ("small", 30_000)):
        (tmp_path / name).write_bytes(rng.bytes(size))
    return tmp_path


def same(folder, left, right):
    return (folder / left).read_bytes() == (folder / right).read_bytes()


@pytest.mark.parametrize("receiver", ["mmse", "svd"])
def test_the_demo_moves_a_megabyte_each_way(folder, receiver):
    files = "--send-a", "one é.bin", "--send-b", "two.bin"
    result, _ = zims(
        "demo", *files, "--receiver", receiver, "--ppm", 50, "--out", "o", "--json", cwd=folder
    )
    assert result["ok"]
    assert result["sum_goodput_bits_per_sample"] == pytest.approx(16e6 / result["samples"])
    assert same(folder, "one é.bin", "o/b/one é.bin")
    assert same(folder, "two.bin", "o/a/two.bin")
    assert (folder / "o/report.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_waits_for_a_node_that_the_profile_starts_late(folder):
    late = "--set", "start_offset_s=0.1", "--set", "frame_symbols=8"  # 100 frames
    zims("demo", "--send-a", "small", *late, cwd=folder)
    assert same(folder, "small", "zims-out/b/small")


def test_a_lead_that_the_simulator_cannot_hold_is_refused_by_name(folder):
    _, err = zims("demo", "--set", "lead_s=0.21", cwd=folder, status=1)
    assert "lower lead_s" in err


def test_the_control_fails_with_its_cause_and_stores_nothing(folder):
    result, err = zims("demo", "--no-gate", "--json", cwd=folder, status=1)
    assert not result["ok"]
    assert "self-interference" in err
    assert not list(folder.glob("zims-out/?/hello*"))


def test_the_three_parts_can_be_started_by_hand(folder):
    air = start("channel", "--set", "air.address=tcp://127.0.0.1:*", "--json", cwd=folder)
    try:
        address = "--set", f"air.address={json.loads(air.stdout.readline())['address']}"
        b = start("node", "--role", "b", "--out", "got", *address, cwd=folder)
        zims("node", "--role", "a", "--send", "small", *address, cwd=folder)
        finish(b)
    finally:
        air.terminate()
        air.communicate()
    assert air.returncode == 0
    assert same(folder, "small", "got/small")


def test_tx_and_rx_across_a_foreign_channel_and_across_a_gap(folder):
    zims("tx", "small", "--out", "x.cf32", "--mcs", "16qam-1/2", cwd=folder)
    x = np.fromfile(folder / "x.cf32", np.complex64)
    y = 3000 * add_noise(propagate(x, THREE_PATHS, 50, lead=12_345), 15, np.random.default_rng(2))
    y.tofile(folder / "y.cf32")
    zims("rx", "y.cf32", "--out", "copy", cwd=folder)
    assert same(folder, "small", "copy")

    y[120_000:200_000] = 0
    y.tofile(folder / "y.cf32")
    result, err = zims("rx", "y.cf32", "--out", "broken", "--json", cwd=folder, status=1)
    assert [loss["frame"] for loss in result["lost_frames"]] == [1, 2]
    assert "frame 2 lost: no preamble" in err
    assert not list(folder.glob("*broken*"))
    assert "--role b" in zims("rx", "x.cf32", "--out", "c", "--role", "a", cwd=folder, status=1)[1]


def test_profile_show_gives_the_numerology(tmp_path):
    shown, _ = zims("profile", "show", "sim", "--json", cwd=tmp_path)
    assert (shown["sample_rate_hz"], shown["window_samples"]) == (20e6, 1024)
    assert shown["symbol_samples"] == pytest.approx(1280 * (1 + shown["alpha"]))


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (("demo", "--send-a", "missing"), "missing"),
        (("demo", "--mcs", "16qm-1/2"), "did you mean"),
        (("profile", "show", "--set", "alpah=0.5"), "alpha"),
        (("rx", "missing.cf32", "--out", "x"), "missing.cf32"),
        (("node", "--role", "a", "--send", "missing"), "missing"),
        (("node", "--role", "a", "--tun", "zims0"), "--address"),
        (("demo", "--live", "--send-a", "x"), "leave out the files"),
        (("demo", "--device-a", "tcp://127.0.0.1:1"), "--device-b"),
        (("tx", "x", "--out", "x.cs16"), ".cf32"),
        (("delta", "--column", "CH1"), "is for a capture"),
        (("channel", "--base-port", "0"), "--streams"),
        (("sweep", "--snr-db", "0:1e9"), "10,000"),
    ],
)
def test_bad_input_gets_advice(tmp_path, arguments, advice):
    result, err = zims(*arguments, "--json", cwd=tmp_path, status=1)
    assert advice in err
    assert advice in result["error"]


def test_it_runs_where_no_folder_takes_compiled_code():
    check = "from dsp.waveform.qam import half_spacing; assert half_spacing(1) == 1"
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    subprocess.run([sys.executable, "-c", check], env=os.environ | nowhere, check=True)


def test_help_loads_no_heavy_library():
    check = "import sys, radio.cli.app; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_an_ascii_locale_still_prints_a_profile(tmp_path, monkeypatch):
    for name, value in {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "p.toml").write_text('description = "Café"', "utf-8")
    assert "Café" in zims("profile", "show", "p.toml", cwd=tmp_path)[0]
