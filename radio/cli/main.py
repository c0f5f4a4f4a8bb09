"""The entry point. It imports nothing until it can answer Ctrl-C without a traceback."""

import sys

INTERRUPTED = 130


def main() -> None:
    try:
        _run()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _run() -> None:
    """A user's error becomes one line and an exit status."""
    import json

    from radio.process import prepare_process

    prepare_process()

    from radio.cli.app import app
    from radio.errors import explain

    try:
        app(prog_name="zims")
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        if "--json" in sys.argv[1:]:
            print(json.dumps({"ok": False, "error": message}))
        print(f"error: {message}", file=sys.stderr)
        sys.exit(1)
