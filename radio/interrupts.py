"""Ctrl-C, SIGTERM and SIGHUP as one KeyboardInterrupt that reaches our own code."""

import signal
import sys
from types import FrameType

# C calls back into these, and an exception there is lost or turns into another.
_CALLED_FROM_C = "llvmlite", "numba.core.serialize"
_RETRY_S = 0.002
_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGALRM


def catch_interrupts() -> None:
    """SIGINT is caught even if a shell's `&` has ignored it: a transmitter must stop when told."""
    for number in _SIGNALS:
        under_nohup = number == signal.SIGHUP and signal.getsignal(number) is signal.SIG_IGN
        if not under_nohup:
            signal.signal(number, _interrupt)
    sys.unraisablehook = _retry_if_lost


def ignore_interrupts() -> None:
    """For a last step that must not be cut short."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _interrupt(_number: int, frame: FrameType | None) -> None:
    while frame and not str(frame.f_globals.get("__name__")).startswith(_CALLED_FROM_C):
        frame = frame.f_back
    if frame is None:
        raise KeyboardInterrupt
    signal.setitimer(signal.ITIMER_REAL, _RETRY_S)


def _retry_if_lost(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that is raised in a finaliser."""
    if lost.exc_type is KeyboardInterrupt:
        signal.setitimer(signal.ITIMER_REAL, _RETRY_S)
    else:
        sys.__unraisablehook__(lost)
