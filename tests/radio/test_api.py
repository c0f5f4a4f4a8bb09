"""The public link, its pytest fixtures, and the tutorial that shows them."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from radio.api import UserError, open_link

ROOT = Path(__file__).parents[2]


def exchange(seed):
    data = np.random.default_rng(0).bytes(70_000)  # more than one message holds
    with open_link(seed=seed) as link:
        link.a.send(data)
        link.b.send(data[:999])
        assert link.b.receive(10) + link.b.receive(len(data) - 10) == data
        assert link.a.receive(999) == data[:999]
    return link.time_s, link.statistics()


def test_a_seed_fixes_the_run():
    first = exchange(1)
    assert first[1]["b"]["received_bytes"] == 70_000
    assert exchange(1) == first
    assert exchange(2) != first


def test_a_time_out_names_its_cause_and_keeps_what_came():
    with open_link() as link:
        link.a.send(b"abc")
        assert link.b.receive(1) == b"a"
        began_s = link.time_s
        with pytest.raises(TimeoutError, match=r"2 of 3 bytes.*nothing more to send"):
            link.b.receive(3, timeout_s=0.03)
        assert 0.03 <= link.time_s - began_s < 0.04
        assert link.b.receive(2, timeout_s=0) == b"bc"
    with (
        open_link("sim", "waveform.gate=false") as link,
        pytest.raises(TimeoutError, match="self-interference"),
    ):
        link.b.receive(1, timeout_s=0.05)


def test_bad_input_is_refused():
    with open_link() as link:
        with pytest.raises(TypeError, match="give bytes"):
            link.a.send(5)
        with pytest.raises(ValueError, match="0 or more"):
            link.a.receive(-1)
        with pytest.raises(ValueError, match="finite"):
            link.run(math.inf)
        with pytest.raises(UserError, match="snr_db"):
            link.set_channel(snr_db=math.nan)
    with pytest.raises(UserError, match="closed"):
        link.run(1)


PLUGIN_TESTS = """
import socket
import threading
import zlib

pytestmark = pytest.mark.zims("air.snr_db=30", "air.ppm=3")
used = []

@pytest.mark.zims("air.snr_db=9")
def test_markers_add_up(zims_profile, zims_air):
    assert (zims_profile.air.snr_db, zims_profile.air.ppm) == (9, 3)
    assert zims_profile.air.seed == zlib.crc32(b"test_it.py::test_markers_add_up")
    used.append(int(zims_air.address.rpartition(":")[2]))

def test_the_air_is_gone():
    socket.create_server(("127.0.0.1", used[0])).close()
    assert threading.active_count() == 1
"""

LIGHT_TESTS = """
import sys
import pytest

@pytest.mark.zims(seed=4)
def test_the_option_wins_and_nothing_heavy_is_loaded(zims_seed):
    assert zims_seed == 11
    assert not {"numpy", "numba", "zmq", "pydantic"} & set(sys.modules)

@pytest.mark.zims(snr_db=4)
def test_a_wrong_marker(zims_seed):
    pass
"""


def run_pytest(folder, source, *options):
    (folder / "test_it.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "-p", "zims", "--strict-markers", *options]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}  # -p finds the entry point
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=240,
        check=False,
    )  # fmt: skip
    return done.stdout + done.stderr


def test_the_tutorial_and_the_fixtures(tmp_path):
    page = (ROOT / "docs/tutorial-ci.md").read_text()
    examples = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    output = run_pytest(tmp_path, examples + PLUGIN_TESTS)
    assert "= 5 passed" in output, output


def test_the_plugin_is_light_and_checks_its_marker(tmp_path):
    output = run_pytest(tmp_path, LIGHT_TESTS, "--zims-seed=11")
    assert "1 passed, 1 error" in output, output
    assert "does not take 'snr_db'" in output
