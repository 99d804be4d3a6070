"""Labels as JSON-ready data that keeps their types, and back."""

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import plain
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.errors import InputError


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
