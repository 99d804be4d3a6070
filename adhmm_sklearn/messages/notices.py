"""What was noticed about a log, as data and as warnings."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message


class EventLogWarning(UserWarning):
    """Something in an event log was assumed, skipped, folded or split."""


class Notice(NamedTuple):
    """One thing that the user should know about a log.

    Attributes
    ----------
    kind : str
        What it is about, such as "incomplete" or "header_zone". docs/input.md lists the kinds.
    message : str
        What happened, and the option that changes it.
    rows : tuple of int
        Every row concerned, where rows are: line numbers from 1 in a text file or a sheet,
        positions from 0 in a data frame or a Parquet file. Of several files, the message names one.
    """

    kind: str
    message: str
    rows: tuple[int, ...] = ()


def notice(kind: str, template: str, /, **fields: Any) -> Notice:
    """Make a notice from the arguments of a `Message`."""
    message = Message(kind, template, **fields)
    return Notice(kind, message, message.rows)


def warn(notices: Iterable[Notice]) -> None:
    """Issue each notice as a warning at the user's own line."""
    for notice in notices:
        warn_user(notice.message, EventLogWarning)
