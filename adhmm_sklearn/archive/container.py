"""The file of a saved model: a ZIP archive of a JSON manifest and the bytes of its arrays."""

import datetime as dt
import hashlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse

from adhmm_sklearn.archive.atomic import replacing
from adhmm_sklearn.io.labels import plain
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.text import InputError, invalid_option

# A tiny file can declare a huge sparse matrix, whose later use would exhaust memory.
MAX_SPARSE_WIDTH = 2**26

_DTYPES = ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")

# The newest version of the format. A file carries the oldest that can hold its model.
VERSION = 4
MAX_BYTES = {"manifest.json": 2**31, "arrays.bin": 2**35}

_MAGIC = b"adhmm_sklearn "
_BLOCK_BYTES = 2**24
# The most that Python takes for an item of JSON, such as an empty list.
_BYTES_A_VALUE = 100
_LESS_AT_A_TIME = "Fit and save fewer subjects or places at a time."
# What code raises when it is handed data of the wrong shape or type.
_DATA_ERRORS = (ValueError, TypeError, AttributeError, LookupError, ArithmeticError, RecursionError)
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, *_DATA_ERRORS)


class ArrayBytes:
    """The bytes of some arrays, end to end. They are not copied, since a cohort has gigabytes."""

    def __init__(self) -> None:
        self._arrays, self.size = list[np.ndarray](), 0

    def add(self, array: np.ndarray) -> int:
        """Append an array, and give its offset."""
        self._arrays.append(array)
        self.size += array.nbytes
        return self.size - array.nbytes

    def __iter__(self) -> Iterator[bytes]:
        return (array.tobytes() for array in self._arrays)


def pack(value: Any) -> tuple[bytes, ArrayBytes]:
    """Give the JSON of a value, and the bytes of the arrays in it."""
    block = ArrayBytes()
    return json.dumps(_encode(value, block), separators=(",", ":")).encode(), block


def _encode(value: Any, block: ArrayBytes) -> Any:
    if value is None or type(value) in (str, int, bool):  # most values, so they come first
        return value
    match value:
        case np.ndarray() if type(value) is np.ndarray and value.dtype == float:
            return _array(value, block)
        case np.floating():
            return _encode(float(value), block)
        case np.integer() | np.bool_():
            return value.item()
        case float() if not math.isfinite(value):
            return {"$float": repr(value)}
        case str() | int() | float():
            return value
        case list():
            return [_encode(item, block) for item in value]
        case tuple():
            return {"$tuple": _encode(list(value), block)}
        case _ if sparse.issparse(value):
            matrix = _checked(sparse.csr_array(value))
            parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
            return {"$sparse": _encode({"shape": list(matrix.shape), **parts}, block)}
        case dict() if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item, block) for key, item in value.items()}
        case np.random.Generator() if type(value.bit_generator).__name__ in _BIT_GENERATORS:
            return {"$generator": _encode(value.bit_generator.state, block)}
        case np.random.RandomState():
            return {"$random_state": _encode(value.get_state(legacy=False), block)}
    return _array(_numbers(value), block)


def _array(array: np.ndarray, block: ArrayBytes) -> dict[str, Any]:
    code = array.dtype.str[1:]
    offset = block.add(array.astype("<" + code, copy=False))
    return {"$array": {"dtype": code, "shape": list(array.shape), "offset": offset}}


def _numbers(value: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if np.ndim(value) or isinstance(value, np.ndarray):
            array = np.asarray(value)
            if array.dtype.kind in "biufO":
                return array if array.dtype.str[1:] in _DTYPES else array.astype(float)
    raise ValueError(
        f"{value!r:.60}, of type {type(value).__name__}, cannot be saved. Replace it with a "
        "number, text or an array of numbers."
    )


def _checked(matrix: sparse.csr_array) -> sparse.csr_array:
    if matrix.ndim != 2 or matrix.shape[1] > MAX_SPARSE_WIDTH:
        raise ValueError(
            f"A sparse array needs two axes and at most {MAX_SPARSE_WIDTH:,} columns, but one has "
            f"shape {matrix.shape}."
        )
    return matrix


def unpack(text: bytes, block: bytes) -> Any:
    """Undo `pack` on untrusted bytes. The arrays together may not be larger than the block."""
    unused = len(block)

    def array(dtype: str, shape: list[int], offset: int) -> np.ndarray:
        nonlocal unused
        if dtype not in _DTYPES or not all(type(n) is int and n >= 0 for n in [*shape, offset]):
            raise ValueError("an array has no valid type, shape or offset")
        unused -= math.prod(shape) * np.dtype(dtype).itemsize
        if unused < 0 or max(shape, default=0) > max(len(block), 1):
            raise ValueError("its arrays are declared larger than the file")
        flat = np.frombuffer(block, "<" + dtype, math.prod(shape), offset)
        return (flat.view("u1") != 0 if dtype == "b1" else flat.astype(dtype)).reshape(shape)

    def decode(data: dict[str, Any]) -> Any:
        match list(data.items()):
            case [("$float", "inf" | "-inf" | "nan" as name)]:
                return float(name)
            case [("$tuple", list(items))]:
                return tuple(items)
            case [("$array", dict(fields))]:
                return array(**fields)
            case [("$sparse", dict(fields))]:
                return _sparse(**fields)
            case [("$generator", dict(state))]:
                return np.random.Generator(_bit_generator(state))
            case [("$random_state", dict(state))]:
                legacy = np.random.RandomState(_bit_generator(state))
                legacy.set_state(state)
                return legacy
        if any(key.startswith("$") for key in data):
            raise ValueError("it has a value of an unknown kind")
        return data

    return json.loads(text, object_hook=decode)


def _sparse(shape: list[int], data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> Any:
    # SciPy's compiled loops trust these, and its own check of them has gaps.
    n_rows, n_columns = shape
    if not (
        indices.dtype.kind == indptr.dtype.kind == "i"
        and indptr.shape == (n_rows + 1,)
        and data.shape == indices.shape == (indptr[-1],)
        and indptr[0] == 0
        and (indptr[:-1] <= indptr[1:]).all()
        and ((indices >= 0) & (indices < n_columns)).all()
    ):
        raise ValueError("the indices of a sparse array do not fit its shape")
    return _checked(sparse.csr_array((data, indices, indptr), shape=(n_rows, n_columns)))


def _bit_generator(state: dict[str, Any]) -> Any:
    # NumPy reads from these positions without checking them.
    if not (
        state["bit_generator"] in _BIT_GENERATORS
        and 0 <= state["state"].get("pos", 0) <= 624
        and 0 <= state.get("buffer_pos", 0) <= 4
    ):
        raise ValueError("its random generator is in no valid state")
    bits = getattr(np.random, state["bit_generator"])(0)
    bits.state = state
    if not bits.random_raw(1000)[-4:].any():
        raise ValueError("its random generator gives only zeros")
    bits.state = state
    return bits


def _zone_name(zone: dt.tzinfo) -> str:
    offset = zone.utcoffset(None)
    if offset is not None:
        return str(dt.timezone(offset))
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None:
        text = "The zone {zone} has no name to store. Fit with {tz=} set to a name."
        raise InputError("unnamed_zone", text, zone=repr(zone))
    return name


# What JSON lacks is stored as {tag: text}. A subclass comes before its base.
_TAGGED: dict[str, tuple[Any, Callable[[Any], str], Callable[[str], Any]]] = {
    "datetime": (dt.datetime | np.datetime64, lambda t: pd.Timestamp(t).isoformat(), pd.Timestamp),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "duration": (dt.timedelta | np.timedelta64, lambda d: str(pd.Timedelta(d)), pd.Timedelta),
    "zone": (dt.tzinfo, _zone_name, lambda name: time_zone(name, "tz")),
    "float": (float, repr, float),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def encode_label(value: Any) -> Any:
    """Turn a label, or a list of them, into JSON-ready data that keeps its type."""
    value = plain(value)
    if value is None or type(value) in (str, int, bool):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, list | tuple):
        items = [encode_label(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    for tag, (kind, write, _) in _TAGGED.items():
        if isinstance(value, kind):
            return {tag: write(value)}
    raise ValueError(
        f"{value!r}, of type {type(value).__name__}, cannot be stored. Convert such labels to text."
    )


def decode_label(data: Any) -> Any:
    """Undo `encode_label`."""
    try:
        match data:
            case None | str() | int() | float():
                return data
            case list():
                return [decode_label(item) for item in data]
            case {"tuple": list(items)} if len(data) == 1:
                return tuple(decode_label(items))
        ((tag, text),) = data.items()
        if not isinstance(text, str):
            raise TypeError
        return _TAGGED[tag][2](text)
    except _DATA_ERRORS:
        raise ValueError("A stored label or option is damaged.") from None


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


def digest(value: Any) -> str:
    """Hash a value by its stored form."""
    manifest, block = pack(value)
    return hashlib.sha256(b"".join([manifest, *block])).hexdigest()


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
