"""The one way in which loops are compiled.

numba reuses a cached kernel for as long as the kernel's own file is unchanged, although constants
and helpers from other files are compiled into it. It names the cached files after the function, so
each kernel's name here carries a digest of every source that it could read.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

# The layers that have kernels. A kernel can read its own layer and those before it.
_LAYERS = ("model", "inference", "learning")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop at its first call, free of the GIL, and keep it on disk if possible."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    digest = _digest(function.__module__.split(".")[1])
    function.__qualname__ += f"_{digest}"
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable folder
        return numba.njit(**options)(function)
    if hasattr(compiled, "stats"):  # it is a plain function under NUMBA_DISABLE_JIT
        _remove_stale(compiled.stats.cache_path, digest)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function part of the kernels that call it."""
    return numba.njit(forceinline=True, error_model="numpy")(function)


@cache
def _digest(layer: str) -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for name in _LAYERS[: _LAYERS.index(layer) + 1]:
        for source in sorted((package / name).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


@cache
def _remove_stale(folder: str, digest: str) -> None:
    """Delete the kernels of other sources, which would otherwise pile up with every upgrade."""
    for path in Path(folder).glob("*.nb[ic]"):
        if digest not in path.name:
            with suppress(OSError):
                path.unlink()
