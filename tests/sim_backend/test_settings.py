"""The settings refuse what the simulator could not honour."""

import math
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import ValidationError

from sim_backend.settings import AirSettings


@pytest.mark.parametrize(
    "fields",
    [
        {"snr_db": math.nan},
        {"si_db": math.nan},
        {"si_db": math.inf},
        {"ppm": 1e4},
        {"snr": 20},
        {"address": "127.0.0.1:5570"},
        {"address": "tcp://127.0.0.1:99999"},
        {"taps": [{"delay_s": -1e-9}]},
    ],
)
def test_impossible_settings_are_refused(fields):
    with pytest.raises(ValidationError, match=next(iter(fields))):
        AirSettings(**fields)


def test_no_self_interference_survives_json():
    settings = AirSettings(si_db=-math.inf)
    assert AirSettings.model_validate_json(settings.model_dump_json()) == settings


def test_importing_the_settings_does_not_load_numpy():
    code = "import sys, sim_backend.settings; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
