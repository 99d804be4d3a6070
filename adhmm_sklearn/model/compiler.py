"""The one way in which loops are compiled.

numba reuses a cached kernel for as long as the kernel's own file is unchanged, although constants
and helpers from other files are compiled into it. It names the cached files after the function, so
each kernel's name here carries a digest of every source that it could read.
"""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import numba
import numpy as np
from numba import NumbaError
from numba.extending import register_jitable

# The layers that have kernels. A kernel can read its own layer and those before it.
_LAYERS = ("model", "inference", "learning")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop at its first call, free of the GIL, and keep it on disk if possible."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse_to_interpret
    digest = _digest(function.__module__.split(".")[1])
    function.__qualname__ += f"_{digest}"
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable folder
        return numba.njit(**options)(function)
    _remove_stale(compiled.stats.cache_path, digest)
    _survive_a_bad_cache(compiled)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function part of the kernels that call it."""
    # Unlike `njit`, this spends no time compiling a way to call the function from Python.
    return register_jitable(forceinline=True, error_model="numpy")(function)


@inlined
def count_up_to(ordered: np.ndarray, value: float) -> int:
    """Do as ``np.searchsorted(side="right")``, which takes numba over half a second to compile."""
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) >> 1
        if ordered[middle] <= value:
            low = middle + 1
        else:
            high = middle
    return low


def _refuse_to_interpret(*_: Any, **__: Any) -> NoReturn:
    raise ValueError(
        "NUMBA_DISABLE_JIT is set, but adhmm_sklearn uses vector instructions that work only when "
        "they are compiled. Unset that variable."
    )


def _survive_a_bad_cache(compiled: Any) -> None:
    """Make a damaged cache or a full disk cost a compilation, where numba would raise."""
    plain = compiled.compile

    def compile_anyway(signature: Any) -> Any:
        # Reading can fail and then writing. A kernel that could not be written stays in memory.
        for _ in range(2):
            try:
                return plain(signature)
            except NumbaError:
                raise
            except Exception:  # unpickling a damaged file can raise anything
                _remove(Path(compiled.stats.cache_path).glob(f"*.{compiled.__qualname__}-*"))
        return plain(signature)

    compiled.compile = compile_anyway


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
    _remove(path for path in Path(folder).glob("*.nb[ic]") if digest not in path.name)


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
