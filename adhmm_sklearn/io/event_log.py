"""Parse a table's cells into events, by the same rules for files and data frames."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import Columns
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.stays import parse_ends
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import NamedZone, TimeParser
from adhmm_sklearn.messages.errors import InputError, invalid_option
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Option, quote, some

# Keys of `DataFrame.attrs`, by which `read_events` tells `EventBinner` that the column "end" holds
# the ends of stays, and that the times have their zone from a header.
HAS_ENDS, HEADER_ZONE = "adhmm_has_ends", "adhmm_header_zone"
SOLE_SUBJECT = "all"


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
        facts = {"n": len(skipped), "total": n_rows, "rows": table.where(skipped)}
        if incomplete == "raise":
            text = (
                "The subject, time or place is empty in {n:,} of {total:,} rows ({rows}). "
                "Fill them in, or pass {incomplete='skip'}."
            )
            raise InputError("incomplete", text, **facts)
        text = (
            "Skipped {n:,} of {total:,} rows ({rows}) with an empty subject, time or place. "
            "Pass {incomplete='raise'} to refuse such a log."
        )
        notices.append(notice("incomplete", text, **facts))
        subjects, places = subjects.take(rows), places.take(rows)
    ends = None
    if table.cells.keys() & {"end", "duration"}:
        parser = parser.following(time_notices)
        ends, end_notices = parse_ends(events, times, parser, zones.get("end"), incomplete)
        notices += [each for each in end_notices if each not in notices]
    return Log(rows, subjects, times, places, n_rows, notices, ends)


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
