"""Speed, goodput, spectrum and memory of zims and its peers."""

import argparse
import json
import os
import tempfile
from pathlib import Path

import numpy as np
from links import choices, doppler, goodput, latency, mimo, moving
from modem_speed import modems, send
from node_speed import nodes
from radio_latency import radio_latency
from scaling import demo_arguments, first_run, scaling, zims
from scipy import signal
from tunnel_bench import measure_tunnel

from radio.process import prepare_process
from radio.profiles import load_profile

PAYLOAD_BYTES = 2_000_000


def spectrum(folder: Path) -> None:
    """With an ideal DAC; a real one's images and an amplifier's distortion come on top."""
    send(folder / "payload", folder / "x.cf32", "256qam-5/6")
    x = np.fromfile(folder / "x.cf32", np.complex64)[:4_000_000]
    frequencies, density = signal.welch(x, nperseg=4096, return_onesided=False, detrend=False)
    inside, edge = density[abs(frequencies) < 0.43].mean(), density[abs(frequencies) > 0.47].mean()
    powers = np.abs(x[x != 0]) ** 2
    peak_db = 10 * np.log10(np.quantile(powers, 1 - 1e-4) / powers.mean())
    clipped = (np.abs(x.view(np.float32)) > 1).sum()
    print(f"level beyond ±0.47 of the sample rate: {10 * np.log10(edge / inside):.1f} dB")
    print(f"peak to average at 1e-4: {peak_db:.1f} dB; {clipped} of {len(x):,} samples clip")

    timing = load_profile("sim").layout().timing
    fine = signal.resample(
        x[: 128 * timing.period_samples].astype(complex), 512 * timing.period_samples
    )
    phase = np.arange(len(fine)) / 4 % timing.period_samples
    for ramp in (timing.transition_samples, 2):  # the switch is commanded at the edges of the data
        closing_at = timing.transition_samples + timing.data_samples
        gate = np.clip(phase / ramp, 0, 1) - np.clip((phase - closing_at) / ramp, 0, 1)
        frequencies, density = signal.welch(
            fine * np.sin(np.pi / 2 * gate) ** 2, 4, nperseg=8192, return_onesided=False
        )
        ratio = density[abs(frequencies - 1) < 0.44].sum() / density[abs(frequencies) < 0.44].sum()
        print(f"adjacent channel with a {ramp / 20:g} µs switch: {10 * np.log10(ratio):.0f} dBc")


def demo(folder: Path) -> None:
    """The three processes. The wall time runs from the first lock to the nodes' end."""
    zims(folder, "demo")  # compiles the kernels, if nothing has yet
    for size in (PAYLOAD_BYTES, 10 * PAYLOAD_BYTES):
        out, seconds, peak_mb = zims(folder, *demo_arguments(folder, size, "--json"))
        result = json.loads(out)
        speed = result["samples"] / result["wall_s"] / 1e6
        print(
            f"demo, {size / 1e6:g} MB each way: {speed:.1f} MS/s; "
            f"{seconds:.1f} s with start-up, largest process {peak_mb:.0f} MB"
        )


def tunnel(folder: Path) -> None:
    """Needs root, for network namespaces."""
    print("tunnel:", measure_tunnel(folder, seconds=20) if os.geteuid() == 0 else "needs root")


def main() -> None:
    parts = {
        part.__name__: part
        for part in (
            first_run,
            demo,
            scaling,
            modems,
            nodes,
            spectrum,
            mimo,
            goodput,
            moving,
            choices,
            doppler,
            latency,
            radio_latency,
            tunnel,
        )
    }
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    prepare_process()
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "payload").write_bytes(np.random.default_rng(1).bytes(PAYLOAD_BYTES))
        for name in chosen:
            parts[name](Path(folder))


main()
