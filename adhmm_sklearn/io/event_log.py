"""From cells to events: the rules that files and data frames share."""

from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import Columns, Table
from adhmm_sklearn.io.times import TimeParser
from adhmm_sklearn.messages.notices import Notice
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
        raise ValueError(f"incomplete must be 'skip' or 'raise'; got {incomplete!r}.")
    return incomplete


def parse_log(table: Table, columns: Columns, parser: TimeParser, incomplete: str) -> Log:
    """Code the labels, parse the times, and set aside rows with an empty cell."""
    notices = list(table.notices)
    time_cells = table.cells[: len(columns.time)]
    places, *rest = (Labels.of(cells) for cells in table.cells[len(columns.time) :])
    n_rows = len(places.codes)
    subjects = rest[0] if rest else Labels(np.zeros(n_rows, np.int32), [SOLE_SUBJECT])
    if not rest and columns.subject is not None:
        message = (
            f"There is no column 'subject' among {some(table.header, 40)}, so all rows are one "
            f"subject, {SOLE_SUBJECT!r}. Name a column with subject=, or pass subject=None."
        )
        notices.append(Notice("one_subject", message))

    # Labels come first, so that a footer's text is not taken for a time.
    labelled = np.flatnonzero((subjects.codes >= 0) & (places.codes >= 0))
    if len(labelled) < n_rows:
        time_cells = [cells.iloc[labelled] for cells in time_cells]
    times, time_notices = parser.parse(time_cells, lambda i: table.where(labelled[i]))
    notices += time_notices
    rows = labelled[times.notna()] if times.hasnans else labelled
    if not len(rows):
        raise ValueError("The log has no events: no row has a subject, a time and a place.")

    if len(rows) < n_rows:
        skipped = np.setdiff1d(np.arange(n_rows), rows, assume_unique=True)
        fact = f"{len(skipped):,} of {n_rows:,} rows ({table.where(skipped)})"
        if incomplete == "raise":
            raise ValueError(
                f"The subject, time or place is empty in {fact}. Fill them in, or pass "
                "incomplete='skip'."
            )
        message = (
            f"Skipped {fact} with an empty subject, time or place. "
            "Pass incomplete='raise' to refuse such a log."
        )
        notices.append(Notice("incomplete", message, table.numbers(skipped)))
        subjects, times, places = subjects.take(rows), times.dropna(), places.take(rows)
    return Log(rows, subjects, times, places, n_rows, notices)


def similar_labels(labels: pd.Categorical, what: str) -> list[Notice]:
    """Point out text labels that differ only in case or spacing, which may be slips."""
    seen: dict[str, str] = {}
    for name in labels.categories:
        twin = seen.setdefault(" ".join(normalize("NFKC", name).casefold().split()), name)
        if twin != name:
            message = (
                f"The {what}s {quote(twin)} and {quote(name)} differ only in case or spacing, "
                "or in how an accent is coded, and were kept apart. If they are the same, "
                "correct the log."
            )
            return [Notice("similar_labels", message)]
    return []
