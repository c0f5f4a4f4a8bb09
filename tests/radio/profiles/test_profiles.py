import math
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radio.errors import UserError
from radio.profiles import Profile, list_profiles, load_profile, profile_from_toml, profile_to_toml
from radio.profiles.keys import FIELDS


def load_text(folder, text, encoding="utf-8"):
    path = folder / "mon profil é.toml"
    path.write_bytes(text.encode(encoding))
    return load_profile(str(path))


def test_sim_is_the_defaults():
    assert load_profile("SIM").model_copy(update={"description": ""}) == Profile()
    assert "20 MS/s" in list_profiles()["sim"]


def test_seconds_become_whole_samples_rounded_up():
    layout = Profile().layout()
    assert (layout.timing.transition_samples, layout.spread_samples) == (38, 8)
    assert load_profile("sim", ["transition_s=1.91 us"]).layout().timing.transition_samples == 39


def test_band_follows_the_radio_and_waveform():
    band = load_profile("sim", ["carrier_hz=915M", "rx_antennas=2", "occupancy=75%"]).band()
    assert (band.carrier_hz, band.tx_antennas, band.rx_antennas) == (915e6, 1, 2)
    assert band.occupancy == 0.75


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("radio.carrier_hz", "5.8e9", 5.8e9),
        ("radio.carrier_hz", "5.8 GHz", 5.8e9),
        ("radio.carrier_hz", '"433.92mhz"', 433.92e6),
        ("radio.sample_rate_hz", "10 MS/s", 10e6),
        ("radio.sample_rate_hz", "2.5 Msps", 2.5e6),
        ("waveform.transition_s", "1.7 us", 1.7e-6),
        ("waveform.transition_s", "1.7\u00a0\u00b5s", 1.7e-6),
        ("waveform.transition_s", "1.7 \u03bcs", 1.7e-6),
        ("waveform.fft_size", "2.56e3", 2560),
        ("waveform.gate", "Off", False),
        ("link.mcs", "QPSK-3/4", "qpsk-3/4"),
        ("link.mcs", "Auto", "auto"),
        ("link.receiver", "SVD", "svd"),
        ("link.pair", "1e3", "1e3"),
        ("link.pair", "Bench=2", "Bench=2"),
        ("air.snr_db", "−3 dB", -3),
        ("air.si_db", "off", -math.inf),
        ("air.si_db", "None", -math.inf),
        ("air.si_db", "-inf", -math.inf),
        ("air.seed", str(2**63 - 1), 2**63 - 1),
    ],
)
def test_values_as_people_write_them(key, text, expected):
    table, name = key.split(".")
    for written in (key, name, name.upper().replace("_", "-")):
        assert load_profile("sim", [f"{written}={text}"]).model_dump()[table][name] == expected


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("snr=3", "did you mean air.snr_db"),
        ("radio.carier_hz=1e9", "did you mean radio.carrier_hz"),
        ("radio.snr_db=3", "belongs under [air]"),
        ("wavform.alpha=0.9", "did you mean waveform"),
        ("delay_spread_s=0", "waveform.delay_spread_s or air.delay_spread_s"),
        ("air=1", "air is a table"),
        ("snr_db", "write key=value"),
        ("snr_db=off", '"25 dB"'),
        ("snr_db=nan", "finite"),
        ("snr_db=true", "must be a number"),
        ("carrier_hz=2,4 GHz", "comma"),
        ("carrier_hz=2.4 us", '"2.4 GHz"'),
        ("carrier_hz=2.4", "in hertz"),
        ("transition_s=1.9", "in seconds"),
        ("fft_size=1280.5", "whole number"),
        ("fft_size=1e9", "16384"),
        ("receiver=mmes", "did you mean mmse"),
        ("mcs=16qam-3/2", "unknown scheme"),
        ("alpha=0.1", "zero-interval"),
        ("taps=[{delay=0}]", "did you mean delay_s"),
        ("taps=[{delay_s=0}, {gain_db=0}]", "entry 2, delay_s"),
    ],
)
def test_bad_overrides_name_cause_and_fix(override, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load_profile("sim", [override])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_gives_the_clean_result(tmp_path, encoding):
    text = '[Waveform]\r\nTransition_S = "1.5 µs"\r\nLOADING =\xa0"Full"\r\n'
    clean = load_text(tmp_path, '[waveform]\ntransition_s = 1.5e-6\nloading = "full"\n')
    assert load_text(tmp_path, text, encoding) == clean != Profile()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("future = 1\nformat = 2", "upgrade"),
        ("snr_db = 3", "belongs under [air]"),
        ('[air]\nextends = "sim"', "above the first table"),
        ("", "is empty"),
        ("[lnk]", "did you mean link"),
        ("[air]\nseed = 1\nSEED = 2", "twice"),
        ("[radio]\ncarrier_hz = 2.4 GHz", "line 2"),
        ('extends = "simm"', "did you mean sim"),
        ('extends = "mon profil é.toml"', "circle"),
        pytest.param("a = " + "[" * 5000, "not valid TOML", id="deep"),
        pytest.param("#" * 300_000, "limit", id="long"),
    ],
)
def test_bad_files_name_cause_and_fix(tmp_path, text, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load_text(tmp_path, text)


def test_extends_is_relative_to_its_file_and_later_values_win(tmp_path):
    (tmp_path / "base.toml").write_text('extends = "sim"\n[air]\nseed = 5\nppm = 1\nsnr_db = 9')
    (tmp_path / "lab").mkdir()
    child = tmp_path / "lab" / "child.toml"
    child.write_text('extends = "../base.toml"\n[air]\nppm = 2\nsnr_db = 10')
    profile = load_profile(str(child), ["snr_db=11", "snr_db=12"])
    assert (profile.air.seed, profile.air.ppm, profile.air.snr_db) == (5, 2, 12)
    assert profile.description == ""


def test_a_mistyped_file_name_gets_its_neighbour(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bench.toml").touch()
    with pytest.raises(UserError, match=r"did you mean bench\.toml"):
        load_profile("bnch.toml")


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["si_db=off", "start_offset_s=0.1234567890123 ms", "pair=none", 'description=a "µ" \\'],
        ['taps=[{delay_s=0}, {delay_s="150 ns", gain_db="-3 dB", phase_deg="90°"}]'],
    ],
)
def test_toml_round_trip_is_lossless(overrides):
    profile = load_profile("sim", overrides)
    assert profile_from_toml(profile_to_toml(profile)) == profile


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from([".".join(key) for key in FIELDS]),
    st.text() | st.floats().map(str) | st.integers().map(str) | st.sampled_from(["[1]", "{a=1}"]),
)
def test_any_override_is_refused_or_survives_a_round_trip(key, text):
    try:
        profile = load_profile("sim", [f"{key}={text}"])
    except UserError:
        return
    assert profile_from_toml(profile_to_toml(profile)) == profile


def test_the_defaults_survive_a_round_trip():
    assert profile_from_toml(profile_to_toml(Profile())) == Profile()


def test_the_docs_list_every_key():
    pages = (
        Path(__file__).parents[3] / f"docs/{n}.md" for n in ("profiles", "hardware", "simulator")
    )
    docs = "".join(page.read_text(encoding="utf-8") for page in pages)
    assert [key for key in FIELDS if f"`{key[-1]}`" not in docs] == []
