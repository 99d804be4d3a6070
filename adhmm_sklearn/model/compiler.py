"""The one way in which loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop at its first call, free of the GIL, and keep it on disk if possible."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable folder
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function part of the kernels that call it.

    Keep it in their file: numba refreshes its cache only when the caller's file changes.
    """
    return numba.njit(forceinline=True, error_model="numpy")(function)
