"""The file of a saved model: a ZIP archive of a JSON manifest and the bytes of its arrays."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from adhmm_sklearn.archive.atomic import replacing
from adhmm_sklearn.archive.values import pack, unpack
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.messages.text import InputError, invalid_option

# The newest version of the format. A file carries the oldest that can hold its model.
VERSION = 3
MAX_BYTES = {"manifest.json": 2**31, "arrays.bin": 2**35}

_MAGIC = b"adhmm_sklearn "
_BLOCK_BYTES = 2**24
# The most that Python takes for an item of JSON, such as an empty list.
_BYTES_A_VALUE = 100
_LESS_AT_A_TIME = "Fit and save fewer subjects or places at a time."
# What code raises when it is handed data of the wrong shape or type.
_DATA_ERRORS = (ValueError, TypeError, AttributeError, LookupError, ArithmeticError, RecursionError)
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, *_DATA_ERRORS)


def save(path: str | os.PathLike[str], kind: str, model: dict[str, Any], version: int = 1) -> None:
    """Write a model's description atomically."""
    with replacing(path) as (file,):
        write(file, {"kind": kind, "model": model}, version)


def write(file: BinaryIO, manifest: dict[str, Any], version: int = 1) -> None:
    """Write a manifest, whose "kind" names the class that reads it, to an open file."""
    text, block = pack(manifest)
    members: dict[str, Any] = {"manifest.json": [text], "arrays.bin": block}
    sizes = {"manifest.json": len(text), "arrays.bin": block.size}
    for name, size in sizes.items():
        if size > MAX_BYTES[name]:
            raise ValueError(
                f"The model's {name} would pass the limit of {MAX_BYTES[name]:,} bytes. "
                + _LESS_AT_A_TIME
            )
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(zipfile.ZipInfo("format"), b"%b%d\n" % (_MAGIC, version))
        for name, pieces in members.items():
            # A member that is opened by name carries no date, so equal models give equal files.
            with archive.open(name, "w", force_zip64=sizes[name] > 2**30) as member:
                for piece in pieces:
                    member.write(piece)


@contextmanager
def reading(path: str | os.PathLike[str], *kinds: str) -> Iterator[dict[str, Any]]:
    """Give a file's manifest. Errors in the `with` block are reported as an invalid file."""
    with Path(path).expanduser().open("rb") as file:
        members = _members(file, path)
    with _as_invalid_file(path):
        manifest = unpack(*members)
        kind = str(manifest["kind"])
    if kind not in kinds:
        raise ValueError(
            f"{path} holds a model of the class {kind!r:.60}, not {' or '.join(kinds)}. Use that "
            "class's load."
        )
    with _as_invalid_file(path):
        yield manifest


def construct(cls: Any, arguments: dict[str, Any]) -> Any:
    """Build an estimator. Arguments that are newer than the file take their defaults."""
    if unknown := arguments.keys() - cls().get_params(deep=False).keys():
        raise ValueError(
            f"{cls.__name__} has no argument {min(unknown)!r:.60}. If a later release saved the "
            "file, upgrade adhmm_sklearn"
        )
    if (n_jobs := arguments.get("n_jobs")) is not None:
        if not isinstance(n_jobs, int) or n_jobs == 0:
            raise invalid_option("n_jobs", "None or a whole number other than 0", n_jobs)
        # A file from a far larger machine must not swamp this one with processes.
        arguments = arguments | {"n_jobs": min(n_jobs, 4 * (os.cpu_count() or 1))}
    return cls(**arguments)


@contextmanager
def _as_invalid_file(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except _DATA_ERRORS as error:
        # Plain text, since an option stored in the file is not one that the user can pass.
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} does not hold a valid model: {reason}.") from error


def _members(file: BinaryIO, path: str | os.PathLike[str]) -> list[bytes]:
    foreign = ValueError(f"{path} is not a model saved by adhmm_sklearn. Check the file's name.")
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    try:
        with zipfile.ZipFile(file) as archive:
            mark = _member(archive, "format", 64) if "format" in archive.namelist() else b""
            version = int(mark.removeprefix(_MAGIC)) if mark.startswith(_MAGIC) else 0
            if 1 <= version <= VERSION:
                return _contents(archive, path)
    except InputError:
        raise
    except _ZIP_ERRORS as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Restore it from a copy, or fit again."
        ) from error
    if version < 1:
        raise foreign
    raise ValueError(
        f"{path} has version {version} of the format, and this release reads up to version "
        f"{VERSION}. Upgrade adhmm_sklearn."
    )


def _contents(archive: zipfile.ZipFile, path: str | os.PathLike[str]) -> list[bytes]:
    """Unpack the manifest and the arrays, once it is known that there is room for them."""
    sizes = {name: archive.getinfo(name).file_size for name in MAX_BYTES}
    for name, size in sizes.items():
        if size > MAX_BYTES[name]:
            text = "The {name} in {path} unpacks to {size:,} bytes, above the limit of {limit:,}, "
            text += "so save did not write it. Restore the file from a copy, or fit again."
            fields = {"name": name, "path": str(path), "size": size, "limit": MAX_BYTES[name]}
            raise InputError("too_large", text, **fields)
    # Each member is held twice: as bytes, and as text or arrays.
    check_memory(2 * sum(sizes.values()), _LESS_AT_A_TIME)
    manifest, arrays = (_member(archive, name, size) for name, size in sizes.items())
    n_values = sum(map(manifest.count, (b",", b"[", b"{")))
    n_text_bytes = len(manifest) * (2 if manifest.isascii() else 8)
    check_memory(n_text_bytes + _BYTES_A_VALUE * n_values + len(arrays), _LESS_AT_A_TIME)
    return [manifest, arrays]


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    """Read at most `limit` bytes, a block at a time, so that a false size costs no memory."""
    info = archive.getinfo(name)
    if info.file_size > limit:
        raise ValueError(f"{name} declares {info.file_size:,} bytes, above the limit of {limit:,}")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(info) as member:
        return b"".join(iter(lambda: member.read(_BLOCK_BYTES), b""))
