"""Replace files together, so that an error, an interruption or another writer never mixes them."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from adhmm_sklearn.archive.locks import locked
from adhmm_sklearn.archive.signals import uninterrupted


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
