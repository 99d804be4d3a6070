"""A fitted binner as JSON-ready data, and back."""

import datetime as dt
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.archive.labels import decode_label, encode_label
from adhmm_sklearn.events.binner import EventBinner
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.clock import DAY
from adhmm_sklearn.events.places import MAX_PLACES
from adhmm_sklearn.events.windows import interval_rows
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.errors import InputError, message_of


def binner_to_dict(binner: EventBinner) -> dict[str, Any]:
    """Describe a fitted binner as a dict that `json.dump` can write.

    The binner's `report_` is left out. It describes a log, and `EventBinner.report` gives it again.

    Parameters
    ----------
    binner : EventBinner
        A fitted binner. Its labels may be text, numbers, booleans, bytes, dates, datetimes,
        durations, decimals, UUIDs or tuples of those.

    Returns
    -------
    dict
        It has the keys "params", "places", "period" and "tz", and "has_ends" if that is true.
        `binner_from_dict` reads it.
    """
    check_is_fitted(binner)
    stays = {"has_ends": True} if getattr(binner, "has_ends_", False) else {}
    return {
        "params": stored_params(binner),
        "places": encode_label(list(binner.places_)),
        "period": binner.period_,
        "tz": encode_label(binner.tz_),
    } | stays


def stored_params(binner: EventBinner) -> dict[str, Any]:
    """Describe a binner's arguments, without a default that the first release would refuse."""
    params = binner.get_params()
    params |= {option: interval_rows(params[option], option) for option in ("windows", "outages")}
    if params["end"] is None:
        del params["end"]
    return {name: encode_label(value) for name, value in params.items()}


def format_version(binner: EventBinner | None) -> int:
    """Give the oldest format of saved models whose readers would bin as this binner does."""
    if binner is None:
        return 1
    return 2 if binner.end is not None or getattr(binner, "has_ends_", False) else 1


def binner_from_dict(data: Any) -> EventBinner:
    """Rebuild a fitted binner from the output of `binner_to_dict`.

    Parameters
    ----------
    data : dict
        The description, as `json.load` gives it. It is checked before it is used.

    Returns
    -------
    EventBinner
        A binner that transforms any log as the stored one did.

    Examples
    --------
    >>> import json
    >>> import pandas as pd
    >>> from adhmm_sklearn.events import EventBinner, binner_from_dict, binner_to_dict
    >>> log = pd.DataFrame({"subject": ["Ann"], "time": ["2024-04-01 08:00"], "place": ["home"]})
    >>> text = json.dumps(binner_to_dict(EventBinner(step="1h").fit(log)))
    >>> binner_from_dict(json.loads(text)).places_.tolist()
    ['home', 'other']
    """
    try:
        binner = EventBinner(**{name: decode_label(v) for name, v in data["params"].items()})
        Options.of(binner)
        places, period, tz = decode_label(data["places"]), data["period"], decode_label(data["tz"])
        if not (type(places) is list and 1 <= len(set(places)) == len(places) <= MAX_PLACES + 1):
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
        text = "This is not a stored EventBinner: {reason}"
        raise InputError("damaged", text, reason=message_of(error)) from None
    binner.places_, binner.period_, binner.tz_ = label_array(places), period, tz
    binner.has_ends_ = data.get("has_ends") is True
    return binner
