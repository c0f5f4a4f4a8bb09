"""Whole commands at a usual size and at ten times that."""

import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from radio.process import child_command


def zims(folder: Path, *arguments: object) -> tuple[bytes, float, float]:
    """A command's stdout, its seconds, and the megabytes of its largest process."""
    command, environment = child_command("radio.cli")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    began_s = time.monotonic()
    with subprocess.Popen(
        [*command, *map(str, arguments)], cwd=folder, env=environment, **pipes
    ) as process:
        out, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"zims {arguments} failed: {out!r}")
    return out, time.monotonic() - began_s, usage.ru_maxrss / 1e3


def _random_file(folder: Path, size: int) -> str:
    (folder / f"file-{size}").write_bytes(np.random.default_rng(size).bytes(size))
    return f"file-{size}"


def _demo(folder: Path, size: int, *options: str) -> list[object]:
    name = _random_file(folder, size)
    return ["demo", "--send-a", name, "--send-b", name, *options]


def _capture(folder: Path, size: int) -> list[object]:
    zims(folder, "tx", _random_file(folder, size), "--out", "x.cf32")
    return ["rx", "x.cf32", "--out", "got"]


def _scope(folder: Path, rows: int) -> list[object]:
    times = np.arange(rows)
    volts = np.clip(20 * np.sin(times / 160), -1, 1) / 2 + 0.5
    volts += np.random.default_rng(1).normal(0, 1e-3, rows)
    np.savetxt(folder / "scope.csv", np.c_[times * 1e-7, volts], "%.7f", ",", header="time,CH1")
    return ["delta", "scope.csv"]


def _profile(folder: Path, size: int) -> list[object]:
    (folder / "long.toml").write_text('extends = "sim"\n' + "# a note.\n" * (size // 10))
    return ["profile", "show", "long.toml"]


JOBS: dict[str, tuple[int, Callable[[Path, int], list[object]]]] = {
    "demo, bytes each way": (2_000_000, _demo),
    "demo, fft_size": (1280, lambda folder, n: _demo(folder, 2_000_000, f"--set=fft_size={n}")),
    "rx, bytes": (500_000, _capture),
    "delta, CSV rows": (200_000, _scope),
    "profile show, bytes": (25_000, _profile),
    "capacity, subcarriers": (2048, lambda _, n: ["capacity", "--subcarriers", n]),
    "capacity with fading": (
        800,
        lambda _, n: ["capacity", "--subcarriers", n, "--fading=rayleigh"],
    ),
}


def scaling(folder: Path) -> None:
    for name, (usual, prepare) in JOBS.items():
        for size in (usual, 10 * usual):
            _, seconds, megabytes = zims(folder, *prepare(folder, size))
            print(f"{name} {size:,}: {seconds:.1f} s, {megabytes:.0f} MB")
