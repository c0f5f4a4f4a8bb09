"""The entry point: lists the commands, and turns users' errors into one line and an exit status."""

import json
import sys
from typing import Annotated

import typer

from radio.cli import channel, delta, demo, doctor, inspect, nodes, offline, profile, studies
from radio.cli.common import note
from radio.errors import explain
from radio.process import prepare_process

app = typer.Typer(
    help="Two half-duplex radios talking both ways on one frequency. Start with `zims demo`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo.demo,
    channel.channel,
    nodes.node,
    offline.tx,
    offline.rx,
    inspect.inspect,
    doctor.doctor,
    delta.delta,
):
    app.command()(command)
for study in (studies.capacity, studies.paper, studies.sweep):
    app.command()(study)
app.add_typer(profile.app, name="profile")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"zims {version('zims-vfd')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    prepare_process()
    try:
        app(prog_name="zims")
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        if "--json" in sys.argv[1:]:
            print(json.dumps({"ok": False, "error": message}))
        note(f"error: {message}")
        sys.exit(1)
