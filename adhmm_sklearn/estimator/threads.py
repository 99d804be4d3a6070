"""Keep BLAS to one thread. On a fit's small matrices, more can be many times slower."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_guard = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS for a block. Blocks may nest, and overlap in different threads."""
    with ExitStack() as stack:
        # A block that finds the limit in place must not restore it after another has lifted it.
        with _guard:
            if any(pool["num_threads"] != 1 for pool in _blas().info()):
                stack.enter_context(_blas().limit(limits=1))
        yield


@cache
def _blas() -> ThreadpoolController:
    """Find the loaded libraries once, since that takes longer than a small fit."""
    return ThreadpoolController().select(user_api="blas")
