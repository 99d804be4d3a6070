"""Replace files together, so that an error, an interruption or another writer never mixes them."""

import os
import secrets
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

_PATIENCE_SECONDS = 30.0

# Windows has no SIGHUP, and only Windows has SIGBREAK.
_STOPS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def replacing(
    *paths: str | os.PathLike[str], removing: Iterable[str | os.PathLike[str]] = ()
) -> Iterator[list[BinaryIO]]:
    """Open a hidden draft beside each path, and put them all in place if the block ends well.

    The files in `removing`, which an earlier run may have left, go at the same time.
    """
    targets = [_target(path) for path in paths]
    outdated = [Path(path).expanduser() for path in removing]
    drafts = [_hidden(target, "part") for target in targets]
    if sys.platform == "win32":
        _check_closed([*targets, *outdated])
    try:
        with ExitStack() as stack:
            files: list[BinaryIO] = [stack.enter_context(draft.open("xb")) for draft in drafts]
            for draft, target in zip(drafts, targets, strict=True):
                with suppress(OSError):  # there is no such file, or its drive has no permissions
                    shutil.copymode(target, draft)
            yield files
            for file in files:
                file.flush()
                os.fsync(file.fileno())
        with locked(target.parent for target in targets), uninterrupted():
            _swap(dict(zip(targets, drafts, strict=True)), outdated)
    finally:
        _delete(drafts)


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{target} exists and is not a file. Choose another name.")
    return target


def _hidden(path: Path, suffix: str) -> Path:
    # The name is cut, so that it stays within what a file system allows.
    return path.with_name(f".adhmm-{secrets.token_hex(8)}-{path.name[-40:]}.{suffix}")


def _check_closed(paths: list[Path]) -> None:
    """Fail before the work is done if a spreadsheet, say, holds a file, as it can on Windows."""
    for path in filter(Path.is_file, paths):
        try:
            path.open("r+b").close()
        except OSError as error:
            raise _cannot_replace(path, error) from error


def _swap(drafts: dict[Path, Path], outdated: list[Path]) -> None:
    """Move every old file aside before any new one comes, so that even a crash mixes no runs."""
    olds = [path for path in (*drafts, *outdated) if path.is_file()]
    if len(drafts) == 1 and not outdated:  # one rename is atomic by itself
        olds = []
    aside = {path: _hidden(path, "old") for path in olds}
    renames = [*aside.items(), *((draft, target) for target, draft in drafts.items())]
    for n_done, (source, destination) in enumerate(renames):
        try:
            source.replace(destination)
        except OSError as error:
            _undo(renames[:n_done])
            raise _cannot_replace(source if source in aside else destination, error) from error
    _delete(aside.values())


def _undo(renames: list[tuple[Path, Path]]) -> None:
    for source, destination in reversed(renames):
        try:
            destination.replace(source)
        except OSError as error:
            raise OSError(
                error.errno,
                f"The files in {source.parent} could be neither replaced nor put back "
                f"({error.strerror}). The earlier ones are kept there as .adhmm-*.old",
            ) from error


def _cannot_replace(path: Path, error: OSError) -> OSError:
    advice = "If another program has it open, close it there"
    return OSError(error.errno, f"Cannot replace {path} ({error.strerror}). {advice}")


def _delete(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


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


@contextmanager
def on_stop(handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Give those signals a handler for a block. Ignored ones, as under nohup, stay ignored."""
    # Handlers run in the main thread alone, so no other thread is ever interrupted.
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _STOPS if in_main and hasattr(signal, name)]
    heeded = [n for n in numbers if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    before = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put those signals off until the block is over."""
    arrived: list[int] = []
    try:
        with on_stop(lambda number, _: arrived.append(number)):
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])
