"""`zims node`: one end of a link."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from radio.cli import common
from radio.cli.figures import directions_table

TROUBLE_AFTER_S = 2.0


def node(
    role: Annotated[common.RoleChoice, typer.Option(case_sensitive=False, help="This end.")],
    send: Annotated[Path | None, typer.Option(help="A file to send.", show_default=False)] = None,
    out: Annotated[Path, typer.Option(help="The folder for the peer's file.")] = Path("zims-out"),
    receiver: common.ReceiverName = None,
    mcs: common.Mcs = None,
    no_gate: common.NoGate = False,
    device: common.Device = None,
    profile: common.ProfileName = "sim",
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Be one end of a link: send a file, receive the peer's, and exit."""
    from radio.devices.opening import with_device
    from radio.link.transfer import transfer
    from radio.text import printable

    loaded = with_device(
        common.load(profile, settings, no_gate, receiver=receiver, mcs=mcs), device
    )
    common.note(f"node {role.value}: looking for the peer")
    with common.progress_bars() as bars:
        sending, receiving = bars.add_task("sending"), bars.add_task("receiving")
        said, said_s = "unlocked", time.monotonic()

        def show(status: dict[str, Any]) -> None:
            nonlocal said, said_s
            bars.update(sending, completed=status["sent_bytes"], total=status["send_size"])
            bars.update(receiving, completed=status["received_bytes"], total=status["receive_size"])
            state = status["trouble"] or "locked"
            if state != said and (status["locked"] or time.monotonic() > said_s + TROUBLE_AFTER_S):
                said, said_s = state, time.monotonic()
                common.note(f"node {role.value}: {state}")

        result = transfer(loaded, role.value, send, out, show)
    text = directions_table({f"node {role.value}": result}) if result["frames"] else ""
    if result["received_file"]:
        text += f"\nhash checked: {printable(result['received_file'])}"
    common.finish(result, text, as_json)
