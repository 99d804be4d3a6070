"""Refuse a file or a job that is too large, before its memory is taken."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from adhmm_sklearn.messages.text import InputError

MAX_FILE_BYTES = 4 * 2**30
MAX_FILE_ROWS = 250_000_000
REMEDY = "Divide it by subject, or read it with Dask as Parquet."
_SMALL_BYTES = 2**26
# Where Linux tells a container its limit, in the two versions of control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_size(n_bytes: int, n_rows: int = 0) -> None:
    """Check what a file holds when it is unpacked."""
    for size, limit, unit in (n_bytes, MAX_FILE_BYTES, "bytes"), (n_rows, MAX_FILE_ROWS, "rows"):
        if size > limit:
            text = "The file holds more than the limit of {limit:,} {unit}. " + REMEDY
            raise InputError("too_large", text, limit=limit, unit=unit)


def check_memory(n_bytes: int, remedy: str = REMEDY, doing: str = "Reading the file") -> None:
    """Check that the process can have this much more memory."""
    if n_bytes > _SMALL_BYTES and n_bytes > (room := _room()):
        text = (
            "{doing} would take about {need:.1f} GiB more, and the limit on memory leaves "
            "{room:.1f} GiB. " + remedy
        )
        raise InputError(
            "too_large", text, doing=doing, need=n_bytes / 2**30, room=max(room, 0) / 2**30
        )


def _room() -> float:
    """Give the machine's memory, or what is left under a cap. Not every system tells them."""
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    room = float("inf")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            room = min(room, int(Path(path).read_bytes()))
    with suppress(ImportError, AttributeError, OSError, ValueError):
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        room = min(room, page * os.sysconf("SC_PHYS_PAGES"))
        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            room = min(room, cap)
            room = min(room, cap - page * int(Path("/proc/self/statm").read_text().split()[0]))
    return room
