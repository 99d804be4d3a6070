"""Parse a table's cells into events, by the same rules for files and data frames."""

from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import Columns, Table
from adhmm_sklearn.io.times import TimeParser
from adhmm_sklearn.messages.errors import InputError, invalid_option
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import quote, some

SOLE_SUBJECT = "all"


class Log(NamedTuple):
    """The complete rows of a table, and their positions in it."""

    rows: np.ndarray
    subjects: Labels
    times: pd.DatetimeIndex
    places: Labels
    n_rows: int  # of the table
    notices: list[Notice]


def check_incomplete(incomplete: str) -> str:
    """Check the option of that name."""
    if incomplete not in ("skip", "raise"):
        raise invalid_option("incomplete", "'skip' or 'raise'", incomplete)
    return incomplete


def parse_log(table: Table, columns: Columns, parser: TimeParser, incomplete: str) -> Log:
    """Code the labels, parse the times, and set aside rows with an empty cell."""
    notices, places, n_rows = list(table.notices), Labels.of(table.place), len(table.place)
    subjects = Labels(np.zeros(n_rows, np.int32), [SOLE_SUBJECT])
    if table.subject is not None:
        subjects = Labels.of(table.subject)
    elif columns.subject is not None:
        text = (
            "There is no column 'subject' among {all}, so all rows are one subject, {sole!r}. "
            "Name a column with {subject=}, or pass {subject=None}."
        )
        notices.append(notice("one_subject", text, all=some(table.header, 40), sole=SOLE_SUBJECT))

    # Parse times only in rows with both labels, so that a footer's text is not taken for a time.
    labelled = np.flatnonzero((subjects.codes >= 0) & (places.codes >= 0))
    time_cells = [cells.iloc[labelled] if len(labelled) < n_rows else cells for cells in table.time]
    times, time_notices = parser.parse(time_cells, lambda i: table.where(labelled[i]))
    notices += time_notices
    rows = labelled[times.notna()] if times.hasnans else labelled
    if not len(rows):
        raise ValueError("The log has no events: no row has a subject, a time and a place.")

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
        subjects, times, places = subjects.take(rows), times.dropna(), places.take(rows)
    return Log(rows, subjects, times, places, n_rows, notices)


def similar_labels(labels: pd.Categorical, what: str) -> list[Notice]:
    """Point out text labels that differ only in case or spacing, which may be typos."""
    seen: dict[str, str] = {}
    for name in labels.categories:
        twin = seen.setdefault(" ".join(normalize("NFKC", name).casefold().split()), name)
        if twin != name:
            text = (
                "The {what}s {a} and {b} differ only in case or spacing, or in how an accent is "
                "coded, and were kept apart. If they are the same, correct the log."
            )
            return [notice("similar_labels", text, what=what, a=quote(twin), b=quote(name))]
    return []
