"""The record of what binning did to a log."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.binning import BinnedLog
from adhmm_sklearn.messages.notices import Notice
from adhmm_sklearn.messages.text import quote, some


class BinningReport(NamedTuple):
    """What became of a log's rows: ``n_rows = n_skipped + n_duplicates + n_merged + n_sightings``.

    Attributes
    ----------
    n_rows : int
        Rows of the log.
    n_skipped : int
        Rows with an empty cell, outside the windows or inside an outage. `notices` lists them.
    n_duplicates : int
        Rows that repeat the subject, instant and place of another.
    n_merged : int
        Further events in a step that already has one.
    n_outvoted : int
        Those of the merged events that name another place than their step's.
    n_sightings : int
        Steps with a place.
    folded : dict
        For each place that became "other", the number of steps in which it has an event.
    splits : tuple of (subject, Timestamp, Timestamp)
        For each gap that split a record, the start of the step before it and of the step after.
    notices : tuple of Notice
        What `fit` and `transform` warn about.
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


def describe(records: BinnedLog, is_folded: np.ndarray) -> BinningReport:
    """Write the report, given which of the log's places become "other"."""
    log, sightings = records.log, records.sightings
    notices = list(log.notices)

    outside = log.rows[~records.heard].tolist()
    if outside:
        message = (
            f"Skipped {len(outside):,} of {log.n_rows:,} rows (at {some(outside)}) that are "
            "outside windows= or inside outages=."
        )
        notices.append(Notice("outside", message, tuple(outside)))

    counts = sightings.place_counts
    folded = {log.places.names[i]: int(counts[i]) for i in np.flatnonzero(is_folded & (counts > 0))}
    if folded:
        message = (
            f"Folded {len(folded):,} of {np.count_nonzero(counts):,} places into 'other' "
            f"({some(list(folded))}): they are new since the fit, or rarer than max_places= and "
            "min_count= allow."
        )
        notices.append(Notice("folded", message))

    splits = _splits(records)
    if splits:
        subject, before, after = splits[0]
        message = (
            f"Split records at {len(splits):,} long gap{'s' * (len(splits) > 1)}, first that of "
            f"subject {quote(subject)} from {before} to {after}. Check for stray dates, or pass a "
            "longer max_gap= to count such gaps as silence."
        )
        notices.append(Notice("split", message))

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


def _splits(records: BinnedLog) -> tuple[tuple[Any, pd.Timestamp, pd.Timestamp], ...]:
    clock, names = records.clock, records.log.subjects.names
    owners, firsts = clock.unpack(records.spans.starts)
    _, lasts = clock.unpack(records.spans.stops - 1)
    starts, ends = clock.start_of(firsts), clock.start_of(lasts)
    return tuple(
        (names[owners[i]], pd.Timestamp(ends[i]), pd.Timestamp(starts[i + 1]))
        for i in np.flatnonzero(owners[1:] == owners[:-1])
    )
