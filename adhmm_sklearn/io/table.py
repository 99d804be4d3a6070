"""The cells of a table's wanted columns, before any is parsed."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import Columns, Positions
from adhmm_sklearn.messages.notices import Notice
from adhmm_sklearn.messages.text import Rows


class Table(NamedTuple):
    """The wanted columns of a file or frame."""

    header: Sequence[Any]
    at: Positions
    cells: dict[str, list[pd.Series]]  # by option
    row_numbers: np.ndarray | None = None  # by which the user knows the rows, if not by position
    row_noun: str = "row"
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(
        cls, header: Sequence[Any], at: Positions, cells: Callable[[int], pd.Series], **rest: Any
    ) -> "Table":
        """Collect the columns, given a function from a position to that column's cells."""
        return cls(header, at, {o: [cells(i) for i in found] for o, found in at.of.items()}, **rest)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(next(iter(self.cells.values()))[0])

    def names(self, option: str) -> list[Any]:
        """Give the header's names for the columns of an option."""
        return [self.header[i] for i in self.at.of.get(option, ())]

    def where(self, positions: Any) -> Rows:
        """Name the rows at one position or several, for a message."""
        numbers = positions if self.row_numbers is None else self.row_numbers[positions]
        return Rows(tuple(np.atleast_1d(numbers).tolist()), self.row_noun)

    def take(self, kept: np.ndarray) -> "Table":
        """Keep the rows that a mask marks, under their old numbers."""
        if kept.all():
            return self

        def kept_of(cells: pd.Series) -> pd.Series:  # faster than `iloc`, which keeps an index
            return pd.Series(cells.array[kept], dtype=cells.dtype, name=cells.name, copy=False)

        cells = {option: list(map(kept_of, columns)) for option, columns in self.cells.items()}
        numbers = np.flatnonzero(kept) if self.row_numbers is None else self.row_numbers[kept]
        return self._replace(cells=cells, row_numbers=numbers)

    def noting(self, *notices: Notice) -> "Table":
        """Add notices."""
        return self._replace(notices=self.notices + notices)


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
