"""The ends of stays, from a column of times or of durations."""

import datetime as dt
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import EMPTY, NamedZone, TimeParser, Times, check_range, instants
from adhmm_sklearn.messages.errors import InputError, invalid_option
from adhmm_sklearn.messages.notices import notice
from adhmm_sklearn.messages.text import Message, quote

ONE_ZONED = Message(
    "mixed_offsets", "Either the starts or the ends have no zone. Give theirs as {source_tz=}."
)
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
_AMOUNT = r"\d+(?:\.\d*)?"
_CLOCK = re.compile(rf"(-?)(\d+):([0-5]?\d(?:\.\d*)?)(?::({_AMOUNT}))?")
_WITH_UNITS = re.compile(
    rf"-?(?:{_AMOUNT} ?[A-Za-z]+,? ?)+(?:\+?\d+:\d\d:{_AMOUNT})?|P[\dDTHMSW.]+"
)


def parse_ends(
    table: Table,
    starts: pd.DatetimeIndex,
    parser: TimeParser,
    zone: NamedZone | None,
    incomplete: str,
) -> Times:
    """Give each row's end. One that is empty or too early is the start, with a notice."""
    if "end" in table.cells:
        ends, notices = parser.parse(table.cells["end"], table.where, zone)
    else:
        ends, notices = starts.as_unit("us") + pd.TimedeltaIndex(table.cells["duration"][0]), []
        check_range(instants(ends), table.where)
    empty = ends.isna()
    if empty.all():
        ends = starts
    if (ends.tz is None) != (starts.tz is None):
        raise InputError.of(ONE_ZONED)
    ends = ends.tz_convert(starts.tz) if ends.tz else ends
    early = ends < starts
    faults = ("no_end", empty, "have no end"), ("early_end", early, "end before they start")
    for kind, wrong, what in faults:
        if wrong.any():
            text = "{n:,} of {total:,} stays ({rows}) " + what
            facts = {"n": int(wrong.sum()), "total": len(ends)}
            rows = table.where(np.flatnonzero(wrong))
            if incomplete == "raise":
                text += ". Correct them, or pass {incomplete='skip'}."
                raise InputError(kind, text, rows=rows, **facts)
            text += ", and each counts as one sighting at its start."
            notices.append(notice(kind, text, rows=rows, **facts))
    return (ends.where(~(empty | early), starts) if (empty | early).any() else ends), notices


def check_duration_unit(unit: str | None) -> str | None:
    """Check the option of that name."""
    if unit not in (None, *_SECONDS):
        raise invalid_option("duration_unit", "'ms', 's', 'min', 'h' or 'd'", unit)
    return unit


def parse_durations(table: Table, unit: str | None) -> pd.Series:
    """Read the column of durations. `unit` is that of a bare number, or of the 1 in 1:30."""
    codes, values = Labels.of(table.cells["duration"][0])
    seconds = np.full(len(values) + 1, np.nan)
    for code, value in enumerate(values):
        if (length := _seconds(value, unit)) is None:
            text = (
                "Cannot read the duration {cell} ({row}). Write it as 0:01:30 or 90s, or say what "
                "it counts, such as {duration_unit='min'}."
            )
            row = table.where((codes == code).argmax())
            raise InputError("unreadable_duration", text, cell=quote(value), row=row)
        seconds[code] = length
    micros = np.round(np.clip(seconds, -1e11, 1e11) * 1e6)
    lengths = np.nan_to_num(micros).astype("timedelta64[us]")
    lengths[np.isnan(micros)] = np.timedelta64("NaT")
    return pd.Series(lengths[codes])


def _seconds(value: Any, unit: str | None) -> float | None:
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    text = str(value).strip()
    text = re.sub(r"(?<=\d),(?!\d{3}$)(?=\d+$)", ".", text)  # 1,500 may be either, and is refused
    if text in EMPTY:
        return float("nan")
    if clock := _CLOCK.fullmatch(text):
        if not clock[4] and unit not in ("h", "min"):
            return None
        first = _SECONDS["h" if clock[4] else str(unit)]
        length = first * (int(clock[2]) + float(clock[3]) / 60) + float(clock[4] or 0)
        return -length if clock[1] else length
    with suppress(ValueError):
        number = float(text)
        return number * _SECONDS[unit] if unit else None
    # pandas would take M, the usual sign of months, for minutes.
    if _WITH_UNITS.fullmatch(text) and not re.match(r"[^T]*\dM\b", text):
        with suppress(ValueError, OverflowError):
            plain = text if text.startswith("P") else re.sub(r"(?<=[\d ])d\b", "D", text.lower())
            return pd.Timedelta(plain).total_seconds()
    return None
