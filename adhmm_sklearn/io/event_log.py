"""Parse a table's cells into events, by the same rules for files and data frames."""

import datetime as dt
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import Columns
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import EMPTY, NamedZone, TimeParser, Times, check_range, instants
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import (
    InputError,
    Message,
    Option,
    Rows,
    invalid_option,
    quote,
    some,
)

# Keys of `DataFrame.attrs`, by which `read_events` tells `EventBinner` that the column "end" holds
# the ends of stays, and that the times have their zone from a header.
HAS_ENDS, HEADER_ZONE = "adhmm_has_ends", "adhmm_header_zone"
SOLE_SUBJECT = "all"

_SOME_ROWS = "{n:,} of {total:,} rows ({rows})"
_ONE_SIGHTING, _CORRECT = ", and each counts as one sighting at its start.", ". Correct them"
# What is said of each fault in some rows: if they are let through, and if they are refused.
_FAULTS = {
    "incomplete": (
        f"Skipped {_SOME_ROWS} with an empty subject, time or place. "
        "Pass {incomplete='raise'} to refuse such a log.",
        f"The subject, time or place is empty in {_SOME_ROWS}. Fill them in",
    ),
    **{
        kind: (
            f"The stays in {_SOME_ROWS} {fault}{_ONE_SIGHTING}",
            f"The stays in {_SOME_ROWS} {fault}{_CORRECT}",
        )
        for kind, fault in [("no_end", "have no end"), ("early_end", "end before they start")]
    },
}
ONE_ZONED = Message(
    "mixed_offsets", "Either the starts or the ends have no zone. Give theirs as {source_tz=}."
)
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
_AMOUNT = r"\d+(?:\.\d*)?"
_CLOCK = re.compile(rf"(-?)(\d+):([0-5]?\d(?:\.\d*)?)(?::({_AMOUNT}))?")
_WITH_UNITS = re.compile(
    rf"-?(?:{_AMOUNT} ?[A-Za-z]+,? ?)+(?:\+?\d+:\d\d:{_AMOUNT})?|P[\dDTHMSW.]+"
)


class Log(NamedTuple):
    """The complete rows of a table, and their positions in it."""

    rows: np.ndarray
    subjects: Labels
    times: pd.DatetimeIndex
    places: Labels
    n_rows: int  # of the table
    notices: list[Notice]
    ends: pd.DatetimeIndex | None = None  # of stays; a plain sighting ends when it starts


def check_incomplete(incomplete: str) -> str:
    """Check the option of that name."""
    if incomplete not in ("skip", "raise"):
        raise invalid_option("incomplete", "'skip' or 'raise'", incomplete)
    return incomplete


def parse_log(
    table: Table,
    columns: Columns,
    parser: TimeParser,
    incomplete: str,
    zones: dict[str, NamedZone] | None = None,
) -> Log:
    """Code the labels, parse the times, and set aside rows with an empty cell."""
    notices, n_rows, zones = list(table.notices), table.n_rows, zones or {}
    places = Labels.of(table.cells["place"][0])
    subjects = Labels(np.zeros(n_rows, np.int32), [SOLE_SUBJECT])
    if "subject" in table.cells:
        subjects = Labels.of(table.cells["subject"][0])
    elif "subject" in columns.wanted:
        text = (
            "There is no column 'subject' among {all}, so all rows are one subject, {sole!r}. "
            "Name a column with {subject=}, or pass {subject=None}."
        )
        notices.append(notice("one_subject", text, all=some(table.header, 40), sole=SOLE_SUBJECT))

    # Parse times only in rows with both labels, so that a footer's text is not taken for a time.
    kept = (subjects.codes >= 0) & (places.codes >= 0)
    events, rows = table.take(kept), np.flatnonzero(kept)
    times, time_notices = parser.parse(events.cells["time"], events.where, zones.get("time"))
    notices += time_notices
    if times.hasnans:
        events, rows, times = events.take(times.notna()), rows[times.notna()], times.dropna()
    if not len(rows):
        raise _no_events(table, subjects, places, bool(kept.any()))

    if len(rows) < n_rows:
        skipped = np.setdiff1d(np.arange(n_rows), rows, assume_unique=True)
        notices.append(_faulty("incomplete", table.where(skipped), n_rows, incomplete))
        subjects, places = subjects.take(rows), places.take(rows)
    ends = None
    if table.cells.keys() & {"end", "duration"}:
        parser = parser.following(time_notices)
        ends, end_notices = parse_ends(events, times, parser, zones.get("end"), incomplete, n_rows)
        notices += [each for each in end_notices if each not in notices]
    return Log(rows, subjects, times, places, n_rows, notices, ends)


def refuse_if_incomplete(message: Message) -> None:
    """Raise the error for a notice that ``incomplete="raise"`` does not let pass."""
    if message.kind in _FAULTS:
        text = _FAULTS[message.kind][1] + ", or pass {incomplete='skip'}."
        raise InputError(message.kind, text, **message.fields)


def _faulty(kind: str, rows: Rows, total: int, incomplete: str) -> Notice:
    message = Message(kind, _FAULTS[kind][0], n=len(rows.numbers), total=total, rows=rows)
    if incomplete == "raise":
        refuse_if_incomplete(message)
    return Notice(kind, message, message.rows)


def _no_events(table: Table, subjects: Labels, places: Labels, labelled: bool) -> InputError:
    if not table.n_rows:
        return InputError("no_rows", "The log has no events: it has no rows.")
    is_empty = {"place": not places.names, "subject": not subjects.names, "time": labelled}
    for option in filter(is_empty.get, is_empty):
        if names := table.names(option):
            text = "The log has no events: the column {names} is empty. Name another with {by}."
            names_text = " or ".join(map(quote, names))
            return InputError("no_events", text, names=names_text, by=Option(option))
    text = "The log has no events: no row has a subject, a time and a place."
    return InputError("no_events", text)


def parse_ends(
    table: Table,
    starts: pd.DatetimeIndex,
    parser: TimeParser,
    zone: NamedZone | None,
    incomplete: str,
    n_rows: int,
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
    for kind, wrong in [("no_end", empty), ("early_end", early)]:
        if wrong.any():
            notices.append(_faulty(kind, table.where(np.flatnonzero(wrong)), n_rows, incomplete))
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
