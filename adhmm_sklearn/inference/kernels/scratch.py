"""Memory that a thread reuses, since fresh pages for each block can double the time of a pass."""

import threading

import numpy as np

from adhmm_sklearn.inference.kernels.simd import aligned

# Larger arrays are not held on to.
_KEPT_BYTES = 2**25

_thread = threading.local()


def scratch(use: str, size: int) -> np.ndarray:
    """Give a buffer of aligned floats, valid until this thread next asks for the same `use`."""
    memory = getattr(_thread, use, None)
    if memory is None or len(memory) < size:
        memory = aligned(1, size, cleared=False)[0]
        if memory.nbytes <= _KEPT_BYTES:
            setattr(_thread, use, memory)
    return memory[:size]
