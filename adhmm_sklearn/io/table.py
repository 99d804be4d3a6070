"""The cells of a log before they mean anything, and the choice of its columns."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.notices import Notice
from adhmm_sklearn.messages.text import quote, some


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
            raise ValueError(f"time must name one column, or a date and a time; got {time!r}.")
        return cls(subject, times, place)

    def count_in(self, header: Sequence[Any]) -> int:
        """Count how many of the time and place columns a possible header holds."""
        return sum(bool(_matches(name, header)) for name in (*self.time, self.place))

    def are_in(self, header: Sequence[Any]) -> bool:
        """Tell whether a row is the header."""
        return self.count_in(header) == len(self.time) + 1

    def positions(self, header: Sequence[Any]) -> list[int]:
        """Find the time columns, the place and, if there is one, the subject, in that order."""
        wanted = [*(("time", name) for name in self.time), ("place", self.place)]
        # Only the default name may be absent: any other was asked for.
        if self.subject not in (None, "subject") or _matches(self.subject, header):
            wanted.append(("subject", self.subject))
        positions = [_position(option, name, header) for option, name in wanted]
        if len(set(positions)) < len(positions):
            raise ValueError(f"subject=, time= and place= must name different columns: {self}.")
        return positions


class Table(NamedTuple):
    """The wanted columns of a file or frame, in the order of `Columns.positions`."""

    header: Sequence[Any]
    cells: list[pd.Series]
    lines: np.ndarray | None = None  # each row's line in its file, if that has lines
    notices: tuple[Notice, ...] = ()

    def where(self, rows: Any) -> str:
        """Name one row or several, given by position, for a message."""
        numbers = self.numbers(rows)
        noun = "row" if self.lines is None else "line"
        return f"{noun}{'s' * (len(numbers) > 1)} {some(numbers)}"

    def numbers(self, rows: Any) -> tuple[int, ...]:
        """Turn positions into the numbers by which the user knows those rows."""
        rows = np.atleast_1d(rows)
        return tuple((rows if self.lines is None else self.lines[rows]).tolist())


def frame_table(frame: Any, columns: Columns) -> Table:
    """Take the wanted columns of a pandas or polars frame."""
    header = column_names(frame, "The event log")
    return Table(header, [column(frame, header[i]) for i in columns.positions(header)])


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
    return exact or [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]


def _plain(name: Any) -> str:
    return " ".join(str(name).replace("_", " ").lstrip("\ufeff").casefold().split())


def _position(option: str, name: Any, header: Sequence[Any]) -> int:
    found = _matches(name, header)
    if not found:
        raise ValueError(
            f"There is no column {quote(name)}; the columns are {some(header, 40)}. "
            f"Name the right one with {option}=."
        )
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {quote(name)}. Rename all but one.")
    return found[0]
