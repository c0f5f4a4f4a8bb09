"""One way to compile the loops that numpy cannot batch."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, fastmath: bool | set[str]) -> F:
    """Compile on first use, and keep the result on disk if any folder takes it."""
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # a read-only installation, and no home folder
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """With every liberty in the arithmetic. Arguments must hold no NaN."""
    return compiled(function, fastmath=True)
