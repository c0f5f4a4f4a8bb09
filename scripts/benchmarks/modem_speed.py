"""How many samples zims and its peers send and receive in a CPU-second, file to file, at 30 dB."""

import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import numpy as np
from peers import add_noise, run_peer

from radio.apps.files import FileExchange
from radio.captures.raw import write_samples
from radio.captures.reading import open_capture
from radio.offline.modulating import modulate
from radio.offline.one_way import demodulate
from radio.profiles import load_profile

SCHEME, ROUNDS = "64qam-5/6", 15
OURS = f"zims {SCHEME}"
MODEMS = OURS, "liquid 16-QAM", "GNU Radio QPSK"


def send(source: Path, target: Path, scheme: str) -> None:
    with closing(FileExchange(source, None, one_way=True)) as files, target.open("wb") as out:
        for frame in modulate(load_profile("sim", [f"mcs={scheme}"]), "a", files):
            write_samples(out, frame)


def cpu_seconds(name: str, way: str, source: Path, target: Path) -> float:
    target.unlink(missing_ok=True)
    if name != OURS:
        return run_peer(name, way, source, target)[0]
    began_s = time.process_time()
    if way == "tx":
        send(source, target, SCHEME)
    else:
        with open_capture(source) as capture:
            demodulate(load_profile("sim"), "b", capture.chunks(), target)
    return time.process_time() - began_s


def modems(folder: Path) -> None:
    """The modems take turns, so that a busy spell of the host does not fall on one alone."""
    x, y, got, rates = folder / "x.cf32", folder / "y.cf32", folder / "got", defaultdict(list)
    for _ in range(ROUNDS):
        for name in MODEMS:
            tx_s = cpu_seconds(name, "tx", folder / "payload", x)
            samples = add_noise(x, y, 30)
            rx_s = cpu_seconds(name, "rx", y, got)
            rates[name].append([samples / tx_s, samples / rx_s, 8 * got.stat().st_size / rx_s])
    best = {name: np.max(own, axis=0) / 1e6 for name, own in rates.items()}
    for name, own in best.items():
        ratios = "" if name == OURS else f"; zims is {(best[OURS] / own).round(2)} times that"
        print("{}: tx {:.1f} MS/s, rx {:.1f} MS/s and {:.1f} Mbit/s".format(name, *own) + ratios)
