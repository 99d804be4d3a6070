"""Where the job writes: a new folder on any of fsspec's file systems, as for Dask's own input."""

import glob
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

# What pathlib makes of "s3://bucket". One letter would be a drive.
_FOLDED_URL = re.compile(r"(?!file:)[a-z][a-z0-9+]+:[/\\](?!/)")


@dataclass(frozen=True)
class Location:
    """A file or folder. It can be sent to a worker."""

    fs: AbstractFileSystem
    path: str

    def __truediv__(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path}/{name}") if name else self

    def __str__(self) -> str:
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    @property
    def parent(self) -> "Location":
        """The folder that holds it."""
        return Location(self.fs, self.path.rpartition("/")[0])

    @property
    def is_local(self) -> bool:
        """Whether it is an ordinary path, where a rename is atomic."""
        return isinstance(self.fs, LocalFileSystem)

    def make_folder(self) -> None:
        """Create it as a folder, with its parents."""
        self.fs.makedirs(self.path, exist_ok=True)

    def create(self) -> IO[bytes]:
        """Open it as a new file."""
        return self.fs.open(self.path, "wb")

    def remove(self) -> None:
        """Delete it and all that it holds, as far as that can be done."""
        with suppress(OSError):
            self.fs.rm(self.path, recursive=True)

    def move_to(self, target: "Location") -> None:
        """Move a file, over any that an earlier try of the same task left."""
        if self.is_local:
            os.replace(self.path, target.path)
        else:
            self.fs.mv(self.path, target.path)

    def publish_as(self, target: "Location") -> None:
        """Make a finished folder the output, unless another job has taken that name meanwhile."""
        _check_free(target)
        if self.is_local:
            os.rename(self.path, target.path)
            return
        try:
            self.fs.mv(self.path, target.path, recursive=True)
        except BaseException:  # most such systems copy a file at a time
            target.remove()
            raise


def new_folder(path: str | os.PathLike[str]) -> Location:
    """Read the path or URL of a folder that must not exist yet."""
    text = os.fspath(path)
    if _FOLDED_URL.match(text):
        raise ValueError(f"{text} looks like a URL that lost a slash. Pass it as text, not a Path.")
    fs, within = url_to_fs(text)
    target = Location(fs, within.rstrip("/"))
    if not target.is_local and glob.has_magic(target.path):
        raise ValueError(f"{target} would be read as a pattern. Choose a name without *, ? or [.")
    _check_free(target)
    return target


@contextmanager
def scratch_beside(target: Location) -> Iterator[Location]:
    """Give a hidden folder for drafts, which is deleted afterwards."""
    scratch = target.parent / f".adhmm-{uuid.uuid4().hex}"
    scratch.make_folder()
    try:
        (scratch / "begun").create().close()  # an object store has no empty folders
        yield scratch
    finally:
        scratch.remove()


def check_shared(scratch: Location) -> None:
    """On a worker, make sure that what it writes will reach the client."""
    scratch.fs.invalidate_cache(scratch.path)
    if not scratch.fs.exists((scratch / "begun").path):
        raise ValueError(
            f"A worker cannot see {scratch.parent}. Choose a path on a file system that the client "
            "and all the workers share."
        )


def _check_free(target: Location) -> None:
    if target.fs.exists(target.path) or (target.is_local and os.path.lexists(target.path)):
        raise ValueError(f"{target} exists already. Remove it, or name a new folder.")
