"""Warnings at the user's own line, and what was noticed about a log, as data."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from adhmm_sklearn.messages.text import Message

_LIBRARIES = ("adhmm_sklearn.", "contextlib", "hmmlearn.", "sklearn.")


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside this package and those that wrap it."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


class EventLogWarning(UserWarning):
    """A warning that something in an event log was assumed, skipped, lumped or split.

    Examples
    --------
    To stop at such a thing, turn the warning into an error. Here a row has no place.

    >>> import warnings
    >>> import pandas as pd
    >>> from adhmm_sklearn.events import EventBinner, EventLogWarning
    >>> times = ["2024-04-01 07:20", "2024-04-01 10:05"]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": ["home", None]})
    >>> with warnings.catch_warnings(action="error", category=EventLogWarning):
    ...     EventBinner().fit(log)
    Traceback (most recent call last):
    adhmm_sklearn.messages.notices.EventLogWarning: Skipped 1 of 2 rows ...
    """


class Notice(NamedTuple):
    r"""One thing that you should know about a log, in a form that a program can read.

    Attributes
    ----------
    kind : str
        What it is about. These are the kinds:

        - The file: encoding, aligned, padded, multiline, uneven, export, receivers
        - What was left out: incomplete, filtered, flagged, unknown_tag, outside_dates,
          no_deployment, too_fast, outside, skipped_lines, no_events, subfolders
        - Labels: one_subject, similar_labels, rounded_labels, like_missing, folded, absent,
          lost_places
        - Positions: coordinates, one_coordinate, zero_position, longitude, moved, implausible,
          no_position
        - Side tables: near_columns, near_labels, no_time, never_seen, overhang, mixed_traits,
          receiver_or_place
        - Covariates: missing_word, unknown_trait, covariate_gap, unused_covariates
        - Times: time_format, next_day, dates_only, header_zone, unclear_zone, zone_as_fitted,
          local_times, stray_times, split
        - Stays: no_end, open_end, early_end, overnight, long_stay, unused_ends
        - Exports: ambiguous, undeployed, reused_tags, several_studies, unused_correction
        - A table's dates: table_zone, not_covered
    message : str
        What happened, and which option changes it.
    rows : tuple of int
        The rows that it concerns, if any. They are line numbers from 1 in a text file or a sheet,
        and positions from 0 in a data frame or a Parquet file. If several files were read, the
        message names the one that is meant.

    Examples
    --------
    The third line of this file has no place.

    >>> from pathlib import Path
    >>> from adhmm_sklearn import read_events
    >>> lines = ["subject,time,place", "Ann,2024-04-01 07:20,home", "Ann,2024-04-01 10:05,"]
    >>> _ = Path("log.csv").write_text("\n".join(lines))
    >>> log, notices = read_events("log.csv", return_notices=True)
    >>> notices[0].kind, notices[0].rows
    ('incomplete', (3,))
    """

    kind: str
    message: Message
    rows: tuple[int, ...] = ()


def notice(kind: str, template: str, /, **fields: Any) -> Notice:
    """Make a notice from the arguments of a `Message`."""
    message = Message(kind, template, **fields)
    return Notice(kind, message, message.rows)


def warn(notices: Iterable[Notice]) -> None:
    """Issue each notice as a warning at the user's own line."""
    for notice in notices:
        warn_user(notice.message, EventLogWarning)
