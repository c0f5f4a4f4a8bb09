"""One node's run from start to result: a file each way."""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from dsp.receiver import Frame
from dsp.timing import Role
from radio.devices.base import Block, Burst, Finding
from radio.devices.opening import open_device
from radio.link.files import FileExchange
from radio.link.node import Node
from radio.link.rehearsal import rehearse
from radio.link.runner import LinkTimeout, run
from radio.profiles import Profile
from radio.text import printable
from radio.views.snapshot import Camera

STATUS_INTERVAL_S = 0.2
Status = dict[str, Any]


def transfer(
    profile: Profile,
    role: Role,
    send: Path | None,
    out: Path,
    on_status: Callable[[Status], None],
    *,
    stop: threading.Event | None = None,
    seed: int | None = None,
    patience_frames: int | None = None,
    snapshot: Path | None = None,
) -> Status:
    """The node's figures. A link that stalls gives them too, with `ok` false and an `error`."""
    error, next_status_s, locked = None, 0.0, False
    with closing(FileExchange(send, out)) as files:
        node = Node(profile, role, files, seed)
        camera = Camera(node)

        def observe(bursts: list[Burst], block: Block | None, frames: list[Frame]) -> bool:
            nonlocal next_status_s, locked
            camera.watch(bursts, block, frames)
            if time.monotonic() >= next_status_s or node.locked != locked:
                next_status_s, locked = time.monotonic() + STATUS_INTERVAL_S, node.locked
                on_status(_status(node, files))
            return stop is not None and stop.is_set()

        if profile.device.kind != "sim":
            rehearse(profile)
        try:
            run(node, open_device(profile, role, warn), observe, patience_frames)
        except LinkTimeout as timeout:
            error = str(timeout)
        if snapshot:
            camera.save(snapshot)
    samples = node.finished_after or node.elapsed_samples
    rate_hz = profile.radio.sample_rate_hz
    return {
        "ok": files.finished,
        "error": None if files.finished else error or f"stopped: {node.trouble()}",
        "samples": samples,
        "received_file": files.received_path and str(files.received_path),
        "received_sha256": files.received_sha256,
        "goodput_bps": 8 * files.received_bytes * rate_hz / max(samples, 1),
        "gain_db": node.gain_db,
        "retransmissions": node.retransmissions,
        **_status(node, files),
        **node.statistics.summary(rate_hz),
    }


def warn(finding: Finding) -> None:
    if finding.fix:
        print(
            printable(f"warning: {finding.topic}: {finding.found}; {finding.fix}"), file=sys.stderr
        )


def _status(node: Node, files: FileExchange) -> Status:
    return {
        "role": node.role,
        "locked": node.locked,
        "trouble": None if node.locked or files.finished else node.trouble(),
        "sent_bytes": files.sent_bytes,
        "send_size": files.send_size,
        "received_bytes": files.received_bytes,
        "receive_size": files.receive_size,
    }
