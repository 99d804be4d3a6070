"""The record of what binning did to a log."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.binning import BinnedLog
from adhmm_sklearn.events.places import symbols_of
from adhmm_sklearn.io.rows import about_rows
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Rows, count, quote, some


class BinningReport(NamedTuple):
    """What became of the rows of a log when an `EventBinner` cut it into steps.

    Every row is counted once: ``n_rows = n_skipped + n_duplicates + n_merged + n_sightings``.

    Attributes
    ----------
    n_rows : int
        The number of rows in the log.
    n_skipped : int
        The rows that have an empty cell, that the side tables do not cover, that break the
        `max_speed`, or that lie outside the windows or inside an outage. `notices` lists them.
    n_duplicates : int
        The rows that repeat the subject, the instant and the place of another row.
    n_merged : int
        The events that fall into a step that already has one.
    n_outvoted : int
        Those of the merged events whose place did not win their step.
    n_sightings : int
        The steps in which an event begins.
    folded : dict
        For each place that became "other", the number of steps that it won.
    splits : tuple of (subject, Timestamp, Timestamp)
        For each gap that split a record, the starts of the steps before it and after it.
    notices : tuple of Notice
        What the binner's `fit` and `transform` warn about.

    Examples
    --------
    Of these three events, two fall into the same hour.

    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner
    >>> times = ["2024-04-01 07:20", "2024-04-01 07:45", "2024-04-01 10:05"]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": ["home", "home", "work"]})
    >>> report = EventBinner(step="1h").fit(log).report_
    >>> report.n_rows, report.n_merged, report.n_sightings
    (3, 1, 2)
    """

    n_rows: int
    n_skipped: int
    n_duplicates: int
    n_merged: int
    n_outvoted: int
    n_sightings: int
    folded: dict[Any, int]
    splits: tuple[tuple[Any, pd.Timestamp, pd.Timestamp], ...]
    notices: tuple[Notice, ...]


def describe(binned: BinnedLog, kept: np.ndarray) -> BinningReport:
    """Write the report, given the places that keep a symbol."""
    log, sightings = binned.log, binned.sightings
    notices = list(log.notices)

    if outside := tuple(log.rows[~binned.heard].tolist()):
        notices.append(outside_notice(outside, log.n_rows))

    won = binned.steps_won()
    is_folded = symbols_of(log.places.names, kept) == len(kept)
    folded = {log.places.names[i]: int(won[i]) for i in np.flatnonzero(is_folded & (won > 0))}
    if folded:
        text = (
            "Lumped {n:,} of {total:,} places into 'other' ({places}): they are new since the fit, "
            "or rarer than {max_places=} and {min_count=} allow."
        )
        total, places = np.count_nonzero(won), some(list(folded))
        notices.append(notice("folded", text, n=len(folded), total=total, places=places))

    if splits := _splits(binned):
        notices.append(split_notice(len(splits), *splits[0]))

    n_events = len(log.rows) - len(outside)
    return BinningReport(
        n_rows=log.n_rows,
        n_skipped=log.n_rows - n_events,
        n_duplicates=sightings.n_duplicates,
        n_merged=n_events - sightings.n_duplicates - len(sightings.keys),
        n_outvoted=sightings.n_outvoted,
        n_sightings=len(sightings.keys),
        folded=folded,
        splits=splits,
        notices=tuple(notices),
    )


def outside_notice(rows: tuple[int, ...], total: int) -> Notice:
    """Say which rows lie where nobody listened."""
    text = "Skipped {share} outside {windows=} or inside {outages=}."
    return about_rows("outside", text, Rows(rows), total)


def split_notice(n_gaps: int, who: Any, start: pd.Timestamp, end: pd.Timestamp) -> Notice:
    """Say how many gaps split a record, and which was the first."""
    text = (
        "Split records at {gaps}, first that of subject {who} from {start} to {end}. Check for "
        "stray dates, or pass a longer {max_gap=} to count such gaps as silence."
    )
    gaps = count(n_gaps, "long gap")
    return notice("split", text, gaps=gaps, who=quote(who), start=start, end=end)


def _splits(binned: BinnedLog) -> tuple[tuple[Any, pd.Timestamp, pd.Timestamp], ...]:
    clock, names = binned.clock, binned.log.subjects.names
    owners, firsts = clock.unpack(binned.spans.starts)
    _, lasts = clock.unpack(binned.spans.stops - 1)
    starts, ends = clock.start_of(firsts), clock.start_of(lasts)
    return tuple(
        (names[owners[i]], pd.Timestamp(ends[i]), pd.Timestamp(starts[i + 1]))
        for i in np.flatnonzero(owners[1:] == owners[:-1])
    )
