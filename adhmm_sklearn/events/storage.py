"""A fitted binner as JSON-ready data, and back."""

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.events.binner import EventBinner
from adhmm_sklearn.events.clock import DAY
from adhmm_sklearn.events.labels import label_array, plain
from adhmm_sklearn.events.listening import stretch_rows
from adhmm_sklearn.events.options import Options
from adhmm_sklearn.events.places import MAX_PLACES
from adhmm_sklearn.events.times import time_zone


def _zone_name(zone: dt.tzinfo) -> str:
    offset = zone.utcoffset(None)
    if offset is not None:
        return str(dt.timezone(offset))
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None:
        raise ValueError(f"The zone {zone!r} has no name to store. Fit with tz= set to a name.")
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


def binner_to_dict(binner: EventBinner) -> dict[str, Any]:
    """Describe a fitted binner in data that `json.dump` takes.

    `report_` is left out: it describes a log, and `EventBinner.report` gives it again.

    Parameters
    ----------
    binner : EventBinner
        Its labels may be text, numbers, booleans, bytes, dates, datetimes, durations, decimals,
        UUIDs or tuples of those.

    Returns
    -------
    dict
        With the keys "params", "places", "period" and "tz".
    """
    check_is_fitted(binner)
    params = binner.get_params()
    for option in ("windows", "outages"):
        params[option] = stretch_rows(params[option], option)
    return {
        "params": {name: encode_label(value) for name, value in params.items()},
        "places": encode_label(list(binner.places_)),
        "period": binner.period_,
        "tz": encode_label(binner.tz_),
    }


def binner_from_dict(data: Any) -> EventBinner:
    """Check the output of `binner_to_dict`, and rebuild the fitted binner.

    Parameters
    ----------
    data : dict
        As `json.load` gives it.

    Returns
    -------
    EventBinner
        It transforms any log as the stored one did.
    """
    try:
        binner = EventBinner(**{name: decode_label(v) for name, v in data["params"].items()})
        Options.of(binner)
        places, period, tz = decode_label(data["places"]), data["period"], decode_label(data["tz"])
        if not (
            isinstance(places, list) and 1 <= len(set(places)) == len(places) <= MAX_PLACES + 1
        ):
            raise ValueError("its places are not a list of distinct labels")
        if pd.isna(label_array(places)).any():
            raise ValueError("one of its places is empty")
        if type(period) is not int or period < 1 or DAY % period:
            raise ValueError("its period does not divide a day")
        if not isinstance(tz, dt.tzinfo | None):
            raise ValueError("its tz is not a time zone")
    except KeyError as error:
        raise ValueError(f"This is not a stored EventBinner: it lacks {error}.") from None
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"This is not a stored EventBinner: {error}") from None
    binner.places_, binner.period_, binner.tz_ = label_array(places), period, tz
    return binner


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
