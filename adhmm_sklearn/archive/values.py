"""Python values and labels as JSON and a block of bytes, with their types, and back."""

import datetime as dt
import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse

from adhmm_sklearn.io.labels import plain
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.text import InputError

# A tiny file can declare a huge sparse matrix, whose later use would exhaust memory.
MAX_SPARSE_WIDTH = 2**26

_DTYPES = ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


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
    except (ValueError, TypeError, AttributeError, LookupError, ArithmeticError, RecursionError):
        raise ValueError("A stored label or option is damaged.") from None
