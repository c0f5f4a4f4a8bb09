"""A child process of `zims demo`: the air or a node. Its job is the first line on stdin."""

import json
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

from radio.errors import explain
from radio.process import Message, prepare_process


def _say(message: Message) -> None:
    with suppress(BrokenPipeError):
        print(json.dumps(message), flush=True)


def _await_release(stop: threading.Event) -> None:
    # A buffered read would still hold its lock when the interpreter shuts down.
    while os.read(sys.stdin.fileno(), 4096):
        pass
    stop.set()


def _work() -> None:
    # Importing first lets the children load side by side while they wait for their jobs.
    from radio.devices.world import simulated_world
    from radio.link.transfer import transfer
    from radio.profiles import profile_from_toml

    line = sys.stdin.readline()
    if not line:
        return
    job = json.loads(line)
    profile = profile_from_toml(job["profile"])
    stop = threading.Event()
    threading.Thread(target=_await_release, args=(stop,), daemon=True).start()
    if job["part"] == "air":
        with simulated_world(profile) as world:
            _say({"address": world.address, "devices": world.devices})
            while not (stop.wait(0.2) or world.stop.is_set()):
                pass
        return
    result = transfer(
        profile,
        job["part"],
        Path(job["send"]) if job["send"] else None,
        Path(job["out"]),
        lambda status: _say({"status": status}),
        stop=stop,
        seed=job["seed"],
        patience_frames=job["patience_frames"],
        snapshot=Path(job["snapshot"]),
    )
    _say({"result": result})


def main() -> None:
    prepare_process()
    try:
        _work()
    except KeyboardInterrupt:
        _say({"fatal": "a process of the demo was stopped from outside"})
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        _say({"fatal": message})


if __name__ == "__main__":
    main()
