"""Make the checkout's .venv, or bring it up to date. With `dev`, add the development tools."""

import fcntl
import hashlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
PINS = ROOT / "scripts" / "constraints.txt"
# Written last, so that an interrupted set-up is never taken for a finished one.
STAMP = VENV / "zims-ready"


def fingerprint() -> str:
    """Changes with the pins, and with the checkout's place, which a venv has baked in."""
    inputs = bytes(ROOT) + PINS.read_bytes() + (ROOT / "pyproject.toml").read_bytes()
    return hashlib.sha256(inputs).hexdigest()


def installed() -> list[str]:
    """The fingerprint and extras of the last finished set-up; empty if there is none."""
    try:
        return STAMP.read_text().split() if PYTHON.exists() else []
    except FileNotFoundError:
        return []


def install(extras: list[str], lock_fd: int) -> None:
    def run(command: list[str | Path], advice: str) -> None:
        # The child shares the lock, which then holds even if this process alone is killed.
        if subprocess.run(command, check=False, pass_fds=[lock_fd]).returncode:
            sys.exit(f"zims: could not set up {VENV}: {advice}")

    print(f"zims: setting up {VENV}; this takes a minute or two, once", flush=True)
    reusable = installed()[:1] == [fingerprint()]
    STAMP.unlink(missing_ok=True)
    if not reusable:
        run(
            [sys.executable, "-m", "venv", "--clear", VENV],
            "Python's venv module failed; on Debian or Ubuntu, install python3-venv",
        )
    project = f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)
    pip = [PYTHON, "-m", "pip", "--disable-pip-version-check", "--quiet"]
    run(
        [*pip, "install", "--constraint", PINS, "--editable", project],
        "pip failed for the reason above; check the network and free disk space, then try again",
    )
    STAMP.write_text(" ".join([fingerprint(), *extras]))


def main(extras: list[str]) -> None:
    wanted = {fingerprint(), *extras}
    if wanted <= set(installed()):
        return
    with (ROOT / ".venv.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            print("zims: waiting for the set-up that another command began", flush=True)
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not wanted <= set(installed()):
            install(extras, lock.fileno())


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        print("zims: set-up interrupted; the next run starts it afresh")
        sys.exit(130)
    except OSError as error:
        sys.exit(f"zims: could not set up {VENV}: {error}; the checkout must be writable")
