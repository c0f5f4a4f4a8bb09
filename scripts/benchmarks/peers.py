"""Runs the other modems, and the noisy channel that all of them get."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
LIQUID = {
    "liquid 16-QAM": ("qam16", "none"),
    "liquid QPSK": ("qpsk", "none"),
    "liquid QPSK, Golay": ("qpsk", "g2412"),
}
NAMES = [*LIQUID, "GNU Radio QPSK"]


def run_peer(name: str, way: str, source: Path, target: Path) -> tuple[float, int]:
    """CPU seconds, start-up aside, and 1000-byte packets."""
    program = source.parent / "liquid_peer"
    try:
        if name in LIQUID and not program.exists():
            build = ["gcc", "-O2", HERE / "liquid_peer.c", "-o", program, "-lliquid", "-lm"]
            subprocess.run(build, check=True, capture_output=True)
        command = (
            [program, way, *LIQUID[name]]
            if name in LIQUID
            else ["/usr/bin/python3", HERE / "gnuradio_peer.py", way]
        )
        environment = os.environ | {"GR_CONF_DEFAULT_BUFFER_SIZE": "262144"}
        done = subprocess.run(
            [*command, source, target], check=True, capture_output=True, env=environment
        )
    except (OSError, subprocess.CalledProcessError):
        sys.exit(
            f"{name} did not run: apt install --no-install-recommends gcc libliquid-dev gnuradio"
        )
    seconds, packets = done.stdout.split()[-2:]
    return float(seconds), int(packets)


def add_noise(source: Path, target: Path, snr_db: float) -> int:
    """Noise against the power while the signal is on. Returns the samples sent."""
    sent = np.fromfile(source, np.complex64)
    on = sent[sent != 0]
    samples = np.pad(sent / np.sqrt(np.mean(np.abs(on) ** 2)), 4000)
    noise = (
        np.random.default_rng(1).standard_normal(2 * len(samples), np.float32).view(np.complex64)
    )
    (samples + noise * np.float32(10 ** (-snr_db / 20) / np.sqrt(2))).tofile(target)
    return len(sent)
