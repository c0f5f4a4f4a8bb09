"""One way to compile the loops that numpy cannot batch."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use and keep the result on disk. Arguments must hold no NaN."""
    options = {"cache": True, "nogil": True, "fastmath": True, "error_model": "numpy"}
    return cast(F, numba.njit(**options)(function))
