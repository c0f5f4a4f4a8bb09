"""ping and iperf3 between two network namespaces, over a link paced at 2 MS/s."""

import json
import os
import re
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

from dsp.fec.schemes import Scheme
from dsp.waveform.frame_format import bits_per_sample
from radio.process import child_command
from radio.profiles import load_profile

SCHEME = "64qam-2/3"
PEER = "10.7.0.2"


def measure_tunnel(folder: Path, seconds: int) -> dict[str, object]:
    """The namespaces have no way out; the nodes reach the air through a socket file."""
    settings = ["sample_rate_hz=2e6", "realtime=true", f"mcs={SCHEME}", "receiver=mmse"]
    settings.append(f"air.address=ipc://{folder}/air")
    zims, environment = child_command("radio.cli")
    options = [word for setting in settings for word in ("--set", setting)]
    inside = {role: ["ip", "netns", "exec", f"zims-{os.getpid()}-{role}"] for role in "ab"}
    with ExitStack() as stack:

        def start(*command: str) -> subprocess.Popen:
            process = stack.enter_context(
                subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
            )
            stack.callback(process.terminate)
            return process

        def ping(count: int, interval_s: float = 0.25, wait_s: int = 20) -> str:
            command = "ping", "-c", str(count), "-i", str(interval_s), "-W", str(wait_s), PEER
            return start(*inside["a"], *command).communicate()[0]

        start(*zims, "channel", *options)
        for number, (role, prefix) in enumerate(inside.items(), 1):
            subprocess.run(["ip", "netns", "add", prefix[-1]], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", prefix[-1]], check=True)
            tun = "--tun", "zims0", "--address", f"10.7.0.{number}/24"
            start(*prefix, *zims, "node", "--role", role, *tun, *options)
        deadline_s = time.monotonic() + 180
        while " 1 received" not in ping(1, wait_s=3):
            if time.monotonic() > deadline_s:
                raise TimeoutError("the tunnel did not come up")
            time.sleep(1)
        start(*inside["b"], "iperf3", "--server", "--one-off", "--bind", PEER)
        idle = ping(10)
        load = start(
            *inside["a"],
            "iperf3",
            "--client",
            PEER,
            "--bidir",
            "--json",
            "-O",
            "2",
            "-t",
            str(seconds),
            "-l",
            "8K",
        )
        time.sleep(2)
        loaded = ping(seconds, 0.8)
        ends = json.loads(load.communicate()[0])["end"]
    layout = load_profile("sim", settings).layout()
    link_bps = bits_per_sample(layout, Scheme.parse(SCHEME).information_bits) / 2 * 2e6
    received = ends["sum_received"], ends["sum_received_bidir_reverse"]
    return {
        "link_bps_each_way": round(link_bps),
        "iperf_shares": [round(way["bits_per_second"] / link_bps, 3) for way in received],
        "lost_percent": [
            float(re.search(r"([\d.]+)% packet loss", text)[1]) for text in (idle, loaded)
        ],
        "round_trip_ms": [
            float(re.search(r"= [\d.]+/([\d.]+)/", text)[1]) for text in (idle, loaded)
        ],
    }
