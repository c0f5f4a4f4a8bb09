"""Runs the air and two nodes as child processes, and judges what arrived."""

import filecmp
import hashlib
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from dsp.timing import Role, other
from radio import storage
from radio.devices.opening import with_device
from radio.devices.world import ROLES, is_simulated
from radio.errors import UserError
from radio.process import Children, Message
from radio.profiles import Profile, profile_to_toml

BUILT_IN_LINES = 4000
PATIENCE_FRAMES = 60  # of air time in which nothing moves


def run_demo(
    profile: Profile,
    files: dict[Role, Path | None],
    out: Path,
    on_status: Callable[[Message], None],
    devices: dict[Role, str] | None = None,
    record: Path | None = None,
) -> Message:
    for file in filter(None, files.values()):
        storage.WholeFile(file).close()
    for role in ROLES:
        storage.prepare_folder(out / role)
    with tempfile.TemporaryDirectory(prefix="zims-") as folder:
        scratch = Path(folder)
        if not any(files.values()):
            files = {role: _built_in_file(scratch, role) for role in ROLES}

        def job(role: Role) -> Message:
            return {
                "send": files[role] and str(files[role]),
                "out": str(out / role),
                "record": record and str(record),
                "patience_frames": _patience_frames(profile),
                "snapshot": str(scratch / f"{role}.npz"),
            }

        with closing(Children()) as children:
            stage = Stage(children, profile, devices, job)
            # This loads while the children do.
            from radio.views.report import draw_report

            nodes, wall_s = _exchange(stage, on_status)
        result = _judge(files, nodes) | {"wall_s": wall_s, "report": str(out / "report.png")}
        layout, rate_hz = profile.layout(), profile.radio.sample_rate_hz
        silence = layout.timing.period_samples - layout.listening_samples
        result["duplex"] = profile.waveform.duplex
        result["packet_latency_s"] = layout.latency_samples / rate_hz
        result["longest_silence_s"] = silence / rate_hz
        snapshots = {role: scratch / f"{role}.npz" for role in ROLES}
        draw_report(profile, snapshots, out / "report.png", simulated=devices is None)
    return result


def _patience_frames(profile: Profile) -> int | None:
    """Radios run on while the other node starts, so only the wall clock can judge them."""
    if profile.device.kind != "sim":
        return None
    alone_samples = abs(profile.air.start_offset_s or 0) * profile.radio.sample_rate_hz
    return PATIENCE_FRAMES + round(alone_samples / profile.layout().frame_samples)


def zims_beside(
    profile: Profile, files: dict[Role, Path | None], on_status: Callable[[Message], None]
) -> Message:
    """What ZIMS makes of a baseline's files and channel."""
    waveform = profile.waveform.model_copy(update={"duplex": "zims"})
    with tempfile.TemporaryDirectory(prefix="zims-") as folder:
        same = profile.model_copy(update={"waveform": waveform})
        result = run_demo(same, files, Path(folder), on_status)
    keys = "ok", "samples", "sum_goodput_bits_per_sample", "packet_latency_s", "longest_silence_s"
    return {key: result[key] for key in keys}


def _built_in_file(folder: Path, role: Role) -> Path:
    path = folder / f"hello-from-{role}.txt"
    with path.open("w") as file:
        for line in range(BUILT_IN_LINES):
            filler = hashlib.sha256(f"{role}{line}".encode()).hexdigest()
            print(f"Hello from node {role.upper()}, line {line:05}: {filler}", file=file)
    return path


class Stage:
    """Starts both nodes: on the named `devices`, or else in a simulated world of their own."""

    def __init__(
        self,
        children: Children,
        profile: Profile,
        devices: dict[Role, str] | None,
        job: Callable[[Role], Message],
    ) -> None:
        if devices is None and not is_simulated(profile):
            raise UserError(
                "no radios are named, so nothing is sent; add --device-a and --device-b"
            )
        self.children, self._profile, self._job = children, profile, job
        self.air_address: str | None = None
        for name in ROLES if devices else ("air", *ROLES):
            children.start(name)
        if devices:
            self._begin(devices, None)
        else:
            children.tell("air", {"profile": profile_to_toml(profile)})

    def _begin(self, devices: dict[Role, str], seed: int | None) -> None:
        for role in ROLES:
            profile = profile_to_toml(with_device(self._profile, devices[role]))
            self.children.tell(role, {"profile": profile, "seed": seed} | self._job(role))

    def messages(self) -> Iterator[tuple[str, Message]]:
        for name, message in self.children.messages():
            if "devices" in message:
                self._begin(message["devices"], self._profile.air.seed)
                self.air_address = message["address"]
            yield name, message


def _exchange(
    stage: Stage, on_status: Callable[[Message], None]
) -> tuple[dict[str, Message], float]:
    """Each node's result, and the wall-clock time from the first lock to the last result."""
    results: dict[str, Message] = {}
    running, began_s = False, time.monotonic()
    for name, message in stage.messages():
        if "status" in message:
            if not running:  # the libraries and kernels are loaded by the first lock
                running, began_s = message["status"]["locked"], time.monotonic()
            on_status(message["status"])
        elif "result" in message:
            results[name] = message["result"]
            if len(results) == len(ROLES):
                break
            if not results[name]["ok"]:
                stage.children.release("b" if name == "a" else "a")
    return results, time.monotonic() - began_s


def _judge(files: dict[Role, Path | None], nodes: dict[str, Message]) -> Message:
    """Intact means byte for byte, compared here, whatever the nodes say of their hashes."""
    result: Message = {}
    errors = [f"node {role}: {node['error']}" for role, node in nodes.items() if node["error"]]
    for role in ROLES:
        sent, receiver = files[role], nodes[other(role)]
        got = receiver["received_file"]
        intact = sent is None or (got is not None and filecmp.cmp(sent, got, shallow=False))
        way = receiver | {"intact": intact, "retransmissions": nodes[role]["retransmissions"]}
        result[f"{role}_to_{other(role)}"] = way
        if not intact and not errors:
            errors.append(f"the file from {role} differs from what was sent; was it being edited?")
    samples = max(node["samples"] for node in nodes.values())
    bits = 8 * sum(node["received_bytes"] for node in nodes.values())
    return result | {
        "ok": not errors,
        "error": "\n".join(errors) or None,
        "samples": samples,
        "sum_goodput_bits_per_sample": 0.0 if errors else bits / max(samples, 1),
    }
