"""Two nodes in one process move a large file each way, under the test suite's faults."""

import hashlib
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from bench_link import Bench
from faults import FAULTS

from radio.link.files import FileExchange
from radio.link.node import Node
from radio.process import prepare_process

FAULT_EVERY_FRAMES = 300
RESTART_EVERY_FRAMES = 2500


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def soak(folder: Path, megabytes: int) -> bool:
    rng, counts, memory_mb = np.random.default_rng(1), Counter(), []

    def strike(role, step, block):
        turn, phase = divmod(step + 150 * (role == "b"), FAULT_EVERY_FRAMES)
        fault = FAULTS[turn % len(FAULTS)]
        counts[fault.__name__] += phase == 200
        return fault(block, rng) if 200 <= phase < 201 + turn % 12 else block

    def begin(role):
        files = FileExchange(folder / role, folder / f"to-{role}")
        link.join(role, Node(link.profile, role, files, int(rng.integers(2**32))))

    link = Bench("snr_db=32", fault=strike)
    for role in "ab":
        with (folder / role).open("wb") as file:
            file.writelines(rng.bytes(1_000_000) for _ in range(megabytes))
        begin(role)
    for victim in "ab" * megabytes:
        if link.run(RESTART_EVERY_FRAMES):
            break
        memory_mb.append(round(psutil.Process().memory_info().rss / 1e6))
        print(
            f"{link.nodes['a'].application.received_bytes / 1e6:.0f} MB; memory {memory_mb[-1]} MB",
            flush=True,
        )
        link.nodes[victim].application.close()
        begin(victim)
        counts["restart"] += 1
    else:
        return False
    print(f"{link.steps['a']} frames; faults {dict(counts)}")
    return all(digest(folder / a) == digest(folder / f"to-{b}" / a) for a, b in ("ab", "ba"))


prepare_process()
with tempfile.TemporaryDirectory() as scratch:
    equal = soak(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 1000)
print("hashes equal" if equal else "FAILED")
sys.exit(not equal)
