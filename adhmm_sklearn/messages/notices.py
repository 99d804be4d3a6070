"""What was noticed about a log, as data and as warnings."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from adhmm_sklearn.messages.caller import warn_user


class EventLogWarning(UserWarning):
    """Something in an event log was assumed, skipped, folded or split."""


class Notice(NamedTuple):
    """One thing that the user should know about a log.

    Attributes
    ----------
    kind : str
        One of "encoding", "time_format", "multiline", "one_subject", "incomplete",
        "similar_labels", "outside", "folded" and "split".
    message : str
        What happened, and the option that changes it.
    rows : tuple of int
        Every row concerned, where rows are: line numbers from 1 in a text file or a sheet,
        positions from 0 in a data frame or a Parquet file.
    """

    kind: str
    message: str
    rows: tuple[int, ...] = ()


def warn(notices: Iterable[Notice]) -> None:
    """Issue each notice as a warning at the user's own line."""
    for notice in notices:
        warn_user(notice.message, EventLogWarning)


def some(items: Sequence[Any], limit: int = 5) -> str:
    """List the first few items for a message, and count the rest."""
    shown = ", ".join(quote(item) for item in items[:limit])
    return f"{shown} and {len(items) - limit:,} more" if len(items) > limit else shown


def quote(value: Any) -> str:
    """Show a user's value in a message: on one line, and not too long."""
    text = repr(str(value)) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
