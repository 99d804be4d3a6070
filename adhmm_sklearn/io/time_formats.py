"""Times written as text: work out their formats, and have pandas parse them."""

import datetime as dt
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Option, Rows, quote

Where = Callable[[int], Rows]  # names the row at a position, for a message

_MAX_FORMATS = 32
_SAMPLE_SIZE = 500
_CLOCK = re.compile(
    r"(?P<gap>T|,?\s+|\s+at\s+|_)\d\d?(?P<colon>[:.]?)\d\d"
    r"(?P<seconds>(?P=colon)\d\d(?:(?P<point>[.,])\d+)?)?(?P<half>\s*[AaPp][Mm])?"
    r"(?P<zone>\s*(?:UTC|GMT)?)(?P<offset>Z|[+-]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = re.compile(r"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)([a-z]*)(,?\s+)", re.IGNORECASE)
_YEAR, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<name>[A-Za-z]{3,9})"
# Patterns of dates and their formats, in which <a> stands for what the group `a` matched.
# `_ORDERS` fills in {0} to {4}, since one date may not show which number is the day.
_DATES = {
    r"\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?": "%Y<a>%m<a>%d",
    r"\d{8}": "%Y%m%d",
    r"\d\d?(?P<a>[-/]|\. ?)\d\d?(?P=a)\d{4}": "{0}<a>{1}<a>%Y",
    r"\d\d?\.\d\d?\.\d\d": "{0}.{1}.%y",
    r"\d\d?(?P<a>[-/])\d\d?(?P=a)\d\d": "{2}<a>{3}<a>{4}",
    rf"\d\d?(?P<a>[-/ ]?|\. ){_NAME}(?P<b>[-/ ]?|[.,] ){_YEAR}": "%d<a><name><b><year>",
    rf"{_NAME}(?P<a>\.?\s+)\d\d?(?P<b>,?\s+){_YEAR}": "<name><a>%d<b><year>",
}
_ORDERS = {
    "day first": ("%d", "%m", "%d", "%m", "%y"),
    "month first": ("%m", "%d", "%m", "%d", "%y"),
    "year first": ("?", "?", "%y", "%m", "%d"),
}


class Parsed(NamedTuple):
    """Times in microseconds: UTC where `zoned`, as written elsewhere, NaT where unreadable."""

    values: np.ndarray
    zoned: np.ndarray
    order: str | None = None  # of day and month, if that was inferred

    @property
    def unread(self) -> np.ndarray:
        """The positions of the texts that fit no format."""
        return np.flatnonzero(np.isnat(self.values))


def parse_text(
    text: np.ndarray, time_format: str | None, dayfirst: bool | None, where: Where
) -> Parsed:
    """Parse an object array of text; the order of day and month must be the only one that fits."""
    if time_format is not None:
        zoned = "%z" in time_format or "%Z" in time_format
        return Parsed(_with_format(text, time_format), np.full(len(text), zoned))
    if dayfirst is not None:
        return _in_order(text, "day first" if dayfirst else "month first")[0]

    # A sample rules out most wrong orders at little cost.
    sample = text[:: max(1, len(text) // _SAMPLE_SIZE)]
    trials = {order: _in_order(sample, order)[0] for order in _ORDERS}
    orders = sorted(trials, key=lambda order: len(trials[order].unread))
    readings: dict[str, Parsed] = {}
    for order in [order for order in orders if not len(trials[order].unread)] or orders[:1]:
        readings[order], order_matters = _in_order(text, order)
        if not order_matters:
            return readings[order]

    order = min(readings, key=lambda order: len(readings[order].unread))
    best = readings[order]
    for other, rival in readings.items():
        differ = np.flatnonzero(best.values != rival.values)
        if not len(rival.unread) and len(differ):
            template = (
                "The dates are ambiguous: {date} ({row}) can be read {a} or {b}. "
                "Pass {dayfirst=True}, {dayfirst=False} or {time_format=}."
            )
            date, row = quote(text[differ[0]]), where(differ[0])
            raise InputError("ambiguous_dates", template, date=date, row=row, a=order, b=other)
    # Dates such as 04/04/2024 fit two orders alike, and so are evidence for neither.
    n_fitting = sum(not len(reading.unread) for reading in readings.values())
    return best._replace(order=order if n_fitting < 2 else None)


def zones_in(text: np.ndarray, time_format: str) -> Iterator[dt.tzinfo]:
    """Yield the zones of readable times, wherever the format has them. One may come again."""
    zone = None
    # pandas refuses a mix of zones, or warns in older versions, and then each half is tried.
    with warnings.catch_warnings(action="error"), suppress(ValueError, FutureWarning):
        zone = getattr(pd.to_datetime(text, format=time_format, cache=False), "tz", None)
    if zone is not None or len(text) == 1:
        yield zone or dt.UTC
    else:
        for half in np.array_split(text, 2):
            yield from zones_in(half, time_format)


def _in_order(text: np.ndarray, order: str) -> tuple[Parsed, bool]:
    """Parse one format at a time, that of the first unread text. Say if `order` was needed."""
    parsed = Parsed(np.full(len(text), "NaT", "datetime64[us]"), np.zeros(len(text), bool))
    order_matters = False
    left = np.arange(len(text))
    for _ in range(_MAX_FORMATS):
        layout = _layout(text[left[0]]) if len(left) else None
        if layout is None:
            break
        order_matters |= "{" in layout
        values = _with_format(text[left], layout.format(*_ORDERS[order]))
        parsed.values[left] = values
        parsed.zoned[left] = any(mark in layout for mark in ("%z", "UTC", "GMT"))
        if np.isnat(values[0]):
            break
        left = left[np.isnat(values)]
    return parsed, order_matters


def _with_format(text: np.ndarray, time_format: str) -> np.ndarray:
    try:
        times = pd.to_datetime(text, format=time_format, errors="coerce", utc=True, cache=False)
    except (ValueError, re.error) as error:
        problem = "{option} is not a valid format: {why}"
        option = Option("time_format", time_format)
        raise InputError("invalid_option", problem, option=option, why=str(error)) from None
    return times.tz_localize(None).as_unit("us").to_numpy()


def _layout(text: str) -> str | None:
    """Give the strptime format of one date and time, or None if it is of no known kind."""
    prefix = ""
    if weekday := _WEEKDAY.match(text):
        prefix, text = ("%A" if weekday[1] else "%a") + weekday[2], text[weekday.end() :]
    for pattern, layout in _DATES.items():
        date = re.match(pattern, text)
        if date and (clock := _clock_layout(text[date.end() :])) is not None:
            parts = date.groupdict()
            parts["name"] = "%b" if len(parts.get("name", "")) == 3 else "%B"
            parts["year"] = "%y" if len(parts.get("year", "")) == 2 else "%Y"
            for name, part in parts.items():
                layout = layout.replace(f"<{name}>", part)
            return prefix + layout + clock
    return None


def _clock_layout(text: str) -> str | None:
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        return None if text else ""
    if clock["colon"] != ":" and not clock["seconds"] and clock["gap"] != "T":
        return None  # 9.50 and 950 may be decimal hours or a count
    layout = clock["gap"] + ("%I" if clock["half"] else "%H") + clock["colon"] + "%M"
    layout += clock["colon"] + "%S" if clock["seconds"] else ""
    layout += clock["point"] + "%f" if clock["point"] else ""
    layout += clock["half"][:-2] + "%p" if clock["half"] else ""
    return layout + clock["zone"] + ("%z" if clock["offset"] else "")
