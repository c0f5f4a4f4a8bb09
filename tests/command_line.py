"""Running `zims` as a user does."""

import json
import subprocess

from radio.process import child_command


def start(*arguments, cwd, **options):
    command, environment = child_command("radio.cli")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [*command, *map(str, arguments)], cwd=cwd, env=environment, **pipes | options
    )


def finish(process, status=0):
    """Its stdout as JSON where it is that, and its stderr."""
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == status, err
    assert "Traceback" not in err
    return (json.loads(out) if "--json" in process.args else out), err


def zims(*arguments, cwd, status=0):
    return finish(start(*arguments, cwd=cwd), status)
