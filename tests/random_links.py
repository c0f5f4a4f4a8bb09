"""Links drawn from the whole space of profiles, leads and channels."""

import numpy as np
from bench_link import Bench

from radio.errors import UserError

MOST_FRAME_SAMPLES = 400_000  # only to keep the test short


def draw(seed):
    """Any waveform, in air that is within what its own settings allow for."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def rarely(usual, *others):
        return pick(*others) if rng.random() < 0.3 else usual

    rate_hz, fft_size = (
        pick(5e5, 2e6, 8e6, 20e6, 61.44e6),
        pick(256, 400, 640, 1280, 2048, 3000, 4096),
    )
    frame_symbols = min(pick(8, 12, 17, 32, 64, 128), max(MOST_FRAME_SAMPLES // (2 * fft_size), 8))
    transition_s, spread_s = pick(8, 20, 38, 90) / rate_hz, pick(4, 8, 24) / rate_hz
    max_ppm, antennas = pick(5, 25, 55, 100, 200), rarely((1, 1), (2, 2), (1, 2), (3, 1), (2, 3))
    frame_s = 2 * fft_size * frame_symbols / rate_hz
    settings = {
        "sample_rate_hz": rate_hz,
        "carrier_hz": rate_hz * pick(50, 120, 300),
        "tx_antennas": antennas[0],
        "rx_antennas": antennas[1],
        "max_ppm": max_ppm,
        "fft_size": fft_size,
        "alpha": round(rng.uniform(0.35, 1.0), 3),
        "transition_s": transition_s,
        "waveform.delay_spread_s": spread_s,
        "occupancy": rarely(0.875, 0.3, 0.5, 0.7, 1),
        "frame_symbols": frame_symbols,
        "unit_symbols": pick(1, 2, 3, 4, 8, 128),
        "loading": rarely("thinned", "thinned", "full"),
        "duplex": rarely("zims", "tdd", "tdd", "auto", "full"),
        "slot_symbols": pick(1, 2, 4),
        "mcs": rarely("auto", "bpsk-1/2", "qpsk-1/8", "16qam-3/4", "256qam-5/6"),
        "receiver": rarely("auto", "mmse", "zf", "svd"),
        "lead_s": min(frame_s * pick(0, 0, 0.3, 2, 7), 1),
        "air.seed": seed,
        "channel": pick("awgn", "multipath", "fading", "tdl-a", "tdl-d"),
        "air.delay_spread_s": spread_s / pick(8, 16),
        "doppler_hz": min(pick(0, 1e-4, 1e-3, 1e-2) * rate_hz / (2 * fft_size), 2000),
        "propagation_s": rng.uniform(0, 4) / rate_hz,
        "ppm": round(rng.uniform(-1, 1) * min(max_ppm, 100), 1),
        "snr_db": pick(6, 12, 20, 30, 45),
        "si_db": pick(40, 100),
        "switch_rise_s": transition_s,
        "switch_fall_s": transition_s,
        "start_offset_s": max(min(rng.uniform(-1, 1) * frame_s, 1), -1),
        "rx_level_dbfs": rarely(-22, -40, -8),
    }
    if settings["duplex"] in ("auto", "full"):  # only `auto` can fall back from a strong leakage
        settings["si_db"] = pick(0, 10, 100 if settings["duplex"] == "auto" else 5)
    return [f"{key}={value}" for key, value in settings.items()]


def outcome(seed):
    """`linked`, `refused: …` or `failed: …`."""
    try:
        bench = Bench(*draw(seed), size=3000, seed=seed)
    except UserError as error:
        return f"refused: {error}"
    lead_frames = bench.lead_samples / bench.nodes["a"].layout.frame_samples
    if bench.run(round(150 + 25 * lead_frames)) and bench.intact():
        return "linked"
    return "failed: " + " / ".join(node.trouble() for node in bench.nodes.values())
