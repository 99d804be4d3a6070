"""What residency and flows are grouped by: the subject, its traits, and parts of the calendar.

A *trait* is a further column of the table of subjects, such as sex.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from adhmm_sklearn.events.clock import DAY, HOUR, Clock
from adhmm_sklearn.events.timeline import PlainTable
from adhmm_sklearn.messages.text import InputError, Option, invalid_option, quote, some

TIME_KEYS = ("date", "weekday", "hour")
_RULE = "any of 'subject', 'date', 'weekday', 'hour' and the columns of the table of subjects"
_COLUMNS = {"place", "hours", "share", "role", "origin", "destination", "moves", "seen"}
_COLUMNS |= {"low", "high"}


def check_keys(option: str, by: Any) -> tuple[str, ...]:
    """Put the keys that an option names in the order of their columns."""
    keys = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
    if not all(isinstance(key, str) for key in keys):
        raise invalid_option(option, _RULE, by)
    ordered = dict.fromkeys(["subject", *traits_in(keys), *TIME_KEYS])
    return tuple(key for key in ordered if key in keys)


def traits_in(by: Collection[str]) -> list[str]:
    """Pick the keys that must be columns of the table of subjects."""
    return [key for key in by if key != "subject" and key not in TIME_KEYS]


def check_traits(option: str, by: Collection[str], columns: Collection[Any]) -> None:
    """Refuse a key that is not among the further `columns` of the table of subjects."""
    for key in traits_in(by):
        fields = {"option": Option(option, bare=True), "key": quote(key)}
        if key not in columns:
            text = "{option} must be " + _RULE + "; got {key}. "
            text += "{subjects=} has {names}." if columns else "No {subjects=} has further columns."
            raise InputError("invalid_option", text, **fields, names=some(list(columns)))
        if key in _COLUMNS:
            text = "{option} names {key}, as the tables do a column of their own. Rename it in "
            raise InputError("invalid_option", text + "{subjects=}.", **fields)


def groups_of(steps: np.ndarray, clock: Clock, by: Collection[str]) -> np.ndarray:
    """Give the hour in which each step starts, counted from the epoch, which is a Monday.

    What the keys do not ask for is taken out of it: the week, the whole day, or the hour.
    """
    days, hours = np.divmod((steps + clock.origin) * clock.step // HOUR, 24)
    if "date" not in by:
        days = days % 7 * ("weekday" in by)
    return 24 * days + hours * ("hour" in by)


def time_columns(days: np.ndarray, hours: np.ndarray, by: Collection[str]) -> PlainTable:
    """Give the columns of some groups, each of which is ``24 * day + hour``."""
    columns = {"date": Clock(DAY, None).start_of(days), "weekday": days % 7, "hour": hours}
    return {key: column for key, column in columns.items() if key in by}
