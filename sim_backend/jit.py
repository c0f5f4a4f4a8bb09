"""Typed numba decorators for the simulator's inner loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with strict IEEE arithmetic, so results do not depend on where a block is cut."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def fused_kernel(function: _Function) -> _Function:
    """Compile with fused multiply-add, for loops that always run over the same spans."""
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
    return cast(_Function, compiler(function))
