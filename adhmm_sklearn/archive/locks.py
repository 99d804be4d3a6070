"""Let one writer at a time into a folder. The system frees the lock of a process that dies."""

import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PATIENCE_SECONDS = 30.0


@contextmanager
def locked(folders: Iterable[Path]) -> Iterator[None]:
    """Hold some folders, taken in one order so that two writers cannot wait for each other."""
    with ExitStack() as stack:
        for folder in sorted(set(folders)):
            _lock(folder, stack)
        yield


def _lock(folder: Path, stack: ExitStack) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not _try_lock(folder, stack):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Another program keeps {folder} locked. Write to another folder.")
        time.sleep(0.02)


def _try_lock(folder: Path, stack: ExitStack) -> bool:
    if sys.platform == "win32":
        # A folder cannot be opened there, but a temporary file goes when its process does.
        flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY | os.O_TEMPORARY
        try:
            stack.callback(os.close, os.open(folder / ".adhmm.lock", flags))
        except (FileExistsError, PermissionError):  # the second, while it is being deleted
            return False
        return True

    import fcntl

    with suppress(OSError):  # some network drives have no locks
        handle = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(handle)
            return not isinstance(error, BlockingIOError)
        stack.callback(os.close, handle)
    return True
