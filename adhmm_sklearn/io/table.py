"""The columns of a log, found by name, and their cells before any is parsed."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.errors import InputError, invalid_option
from adhmm_sklearn.messages.notices import Notice
from adhmm_sklearn.messages.text import Option, Rows, quote, some

HEADER_LINES = 100  # how far down a file its header may be


class Positions(NamedTuple):
    """Where the wanted columns stand in a header. `subject` is None if there is no such column."""

    subject: int | None
    time: list[int]
    place: int

    @property
    def labels(self) -> list[int]:
        """The columns that hold labels."""
        return [self.place] if self.subject is None else [self.place, self.subject]


class Columns(NamedTuple):
    """The names of the wanted columns. `time` holds one name, or those of a date and a time."""

    subject: Hashable | None
    time: tuple[Hashable, ...]
    place: Hashable

    @classmethod
    def named(cls, subject: Any, time: Any, place: Any) -> "Columns":
        """Check the user's three options."""
        times = tuple(time) if isinstance(time, list | tuple) else (time,)
        if len(times) not in (1, 2):
            raise invalid_option("time", "one column's name, or those of a date and a time", time)
        return cls(subject, times, place)

    def count_in(self, header: Sequence[Any]) -> int:
        """Count how many of the time and place columns a possible header holds."""
        return sum(bool(_matches(name, header)) for name in (*self.time, self.place))

    def are_in(self, header: Sequence[Any]) -> bool:
        """Tell whether a row is the header."""
        return self.count_in(header) == len(self.time) + 1

    def positions(self, header: Sequence[Any]) -> Positions:
        """Find each wanted column in a header."""
        time = [_position("time", name, header) for name in self.time]
        place, subject = _position("place", self.place, header), None
        # Only the default name may be absent: any other was asked for.
        if self.subject not in (None, "subject") or _matches(self.subject, header):
            subject = _position("subject", self.subject, header)
        if len({subject, *time, place}) < len(time) + 2:
            text = "{subject=}, {time=} and {place=} must name different columns: {columns}."
            raise InputError("same_column", text, columns=str(self))
        return Positions(subject, time, place)


class Table(NamedTuple):
    """The cells of the wanted columns of a file or frame."""

    header: Sequence[Any]
    subject: pd.Series | None
    time: list[pd.Series]
    place: pd.Series
    row_numbers: np.ndarray | None = None  # by which the user knows the rows, if not by position
    row_noun: str = "row"
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(
        cls, header: Sequence[Any], at: Positions, cells: Callable[[int], pd.Series], **rest: Any
    ) -> "Table":
        """Collect the columns, given a function from a position to that column's cells."""
        subject = None if at.subject is None else cells(at.subject)
        return cls(header, subject, [cells(i) for i in at.time], cells(at.place), **rest)

    def where(self, positions: Any) -> Rows:
        """Name the rows at one position or several, for a message."""
        numbers = positions if self.row_numbers is None else self.row_numbers[positions]
        return Rows(tuple(np.atleast_1d(numbers).tolist()), self.row_noun)


def frame_table(frame: Any, columns: Columns) -> Table:
    """Take the wanted columns of a pandas or polars frame."""
    header = column_names(frame, "The event log")
    return Table.of(header, columns.positions(header), lambda i: column(frame, header[i]))


def column_names(frame: Any, what: str) -> list[Any]:
    """List the columns of a pandas or polars frame, and refuse anything else."""
    if not (isinstance(frame, pd.DataFrame) or hasattr(frame, "get_column")):
        raise ValueError(
            f"{what} must be a pandas or polars DataFrame, not {type(frame).__name__}. "
            "Files are read by read_events."
        )
    return list(frame.columns)


def column(frame: Any, name: Hashable) -> pd.Series:
    """Take one column of a pandas or polars frame, with no need for pyarrow."""
    if isinstance(frame, pd.DataFrame):
        return frame[name]
    series = frame.get_column(name)
    if series.dtype.is_integer() and series.null_count():  # floats would merge large labels
        return pd.Series(series.to_list(), dtype=object)
    values = pd.Series(series.to_numpy())
    zone = getattr(series.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def _matches(name: Any, header: Sequence[Any]) -> list[int]:
    """Find a name exactly or, failing that, whatever its case and spacing."""
    if name is None:
        return []
    exact = [i for i, cell in enumerate(header) if cell == name]
    return exact or [i for i, cell in enumerate(header) if _normalized(cell) == _normalized(name)]


def _normalized(name: Any) -> str:
    return " ".join(str(name).replace("_", " ").lstrip("\ufeff").casefold().split())


def _position(option: str, name: Any, header: Sequence[Any]) -> int:
    found = _matches(name, header)
    if not found:
        text = "There is no column {name}; the columns are {all}. Name the right one with {by}."
        raise InputError("column", text, name=quote(name), all=some(header, 40), by=Option(option))
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {quote(name)}. Rename all but one.")
    return found[0]
