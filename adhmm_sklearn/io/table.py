"""The cells of a table's wanted columns and chosen rows, before any is parsed."""

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import COORDINATES, TIMES, Columns, Filter, Positions, normalized
from adhmm_sklearn.io.labels import Labels, label_text
from adhmm_sklearn.io.rows import about_rows
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Rows, invalid_option, quote, some

_RULER = re.compile(r"[-=_+:~ ]*")
_FALSE = ("false", "False", "FALSE", "0", "0.0")


class Table(NamedTuple):
    """The wanted columns of a file or frame."""

    header: Sequence[Any]
    at: Positions
    cells: dict[str, list[pd.Series]]  # by option
    row_numbers: np.ndarray | None = None  # by which the user knows the rows, if not by position
    row_noun: str = "row"
    notices: tuple[Notice, ...] = ()
    owner: str = ""  # the option that was given the table, if it is a side table in a frame
    maybe_utc: tuple[int, ...] = ()  # columns of a type in which some programs write UTC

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
        return Rows(tuple(np.atleast_1d(numbers).tolist()), self.row_noun, self.owner)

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


def column_names(frame: Any, what: str, reader: str = "read_events") -> list[Any]:
    """List the columns of a pandas or polars frame, and refuse anything else."""
    if not (isinstance(frame, pd.DataFrame) or hasattr(frame, "get_column")):
        raise ValueError(
            f"{what} must be a pandas or polars DataFrame, not {type(frame).__name__}. "
            f"Files are read by {reader}."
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


def check_where(where: Any) -> Filter:
    """Check the option of that name."""
    if where is None:
        return ()
    if not isinstance(where, Mapping):
        raise invalid_option("where", "a dict from a column to a value or a list of them", where)
    return tuple((column, _texts(values)) for column, values in where.items())


def check_na(na: Any) -> frozenset[str] | None:
    """Check the option of that name."""
    return None if na is None else _texts(na)


def _texts(values: Any) -> frozenset[str]:
    several = isinstance(values, list | tuple | set | frozenset)
    return frozenset(str(value).strip() for value in (values if several else [values]))


def select_rows(table: Table, has_header: bool) -> Table:
    """Keep the rows that pass the filter, without rulers and repeats of the header."""
    table = _unflagged(_filtered(table))
    skipped = _decorations(table, has_header)
    if not skipped.any():
        return table
    text = "Skipped {lines}, where the header is repeated or a rule is drawn."
    lines = table.where(np.flatnonzero(skipped))
    return table.take(~skipped).noting(notice("skipped_lines", text, lines=lines))


def blanked(table: Table, na: frozenset[str]) -> Table:
    """Empty the cells that hold one of the texts."""
    if not na - {""}:
        return table

    def blank(cells: pd.Series) -> pd.Series:
        if cells.dtype.kind in "Mfiu" and not any(re.search(r"\d", text) for text in na):
            return cells
        marked, _ = _among(cells, na)
        if cells.dtype.kind in "iu" and marked.any():  # floats would merge large labels
            cells = cells.astype(object)
        return cells.mask(marked)

    return table._replace(cells={o: list(map(blank, each)) for o, each in table.cells.items()})


def _among(cells: pd.Series, texts: Collection[str]) -> tuple[np.ndarray, list[Any]]:
    """Mark the cells that hold one of the texts, and list the other values."""
    codes, names = Labels.of(cells)
    found = [
        label_text(name).strip() in texts or (isinstance(name, float) and f"{name:.15g}" in texts)
        for name in names
    ]
    others = [name for name, is_found in zip(names, found, strict=True) if not is_found]
    return np.array([*found, "" in texts]).take(codes), others


def _filtered(table: Table) -> Table:
    if not table.at.kept or not table.n_rows:
        return table
    kept, tests = np.ones(table.n_rows, bool), []
    others: list[Any] = []
    for name, column, values in zip(
        table.names("where"), table.cells["where"], table.at.kept, strict=True
    ):
        tests.append(f"column {quote(name)} is {' or '.join(map(quote, sorted(values)))}")
        passed, rest = _among(column, values)
        kept, others = kept & passed, others + rest
    facts = {"tests": " and ".join(tests), "example": some(others, 10) or "nothing"}
    if not kept.any():
        text = "There is no row in which {tests}. Other rows hold {example}. Check {where=}."
        raise InputError("no_rows", text, skipped={"filtered": len(kept)}, **facts)
    if kept.all():
        return table
    text = "Kept the {n:,} of {total:,} rows in which {tests}. Other rows hold {example}."
    told = notice("filtered", text, n=int(kept.sum()), total=len(kept), **facts)
    cells = {option: each for option, each in table.cells.items() if option != "where"}
    return table._replace(cells=cells).take(kept).noting(told)


def _unflagged(table: Table) -> Table:
    """Skip the rows that an export's own program rejects."""
    if "flag" not in table.cells or (export := table.at.export) is None:
        return table
    flagged, _ = _among(table.cells["flag"][0], _FALSE)
    table = table._replace(cells={o: each for o, each in table.cells.items() if o != "flag"})
    if not flagged.any():
        return table
    text = (
        "Skipped {share} that {name} marks as false, in the column {column}. To keep them, list "
        "the values that you want in that column with {where=}."
    )
    rows, column = table.where(np.flatnonzero(flagged)), quote(table.names("flag")[0])
    told = about_rows("flagged", text, rows, len(flagged), name=export.name, column=column)
    return table.take(~flagged).noting(told)


def unpadded(table: Table) -> Table:
    """Strip the labels, if their spaces only line up the columns.

    That is so if the header is padded too, or if a column's labels all have one width.
    """
    is_padded = any(name != name.strip() for name in map(str, table.header) if name.strip())
    cells, changed = dict(table.cells), []
    for option in [o for o in cells if o not in (*TIMES, *COORDINATES, "duration", "where")]:
        cells[option] = list(cells[option])
        for i, column in enumerate(cells[option]):
            codes, uniques = pd.factorize(column)
            names = uniques.tolist()
            padded = [name for name in names if name != name.strip() and name.strip()]
            widths = {len(name) for name in names if name.strip()} if padded else ()
            if padded and (is_padded or (len(widths) == 1 and len(set(map(str.strip, names))) > 1)):
                stripped = pd.Categorical([name.strip() for name in names])
                cells[option][i] = pd.Series(stripped.take(codes, allow_fill=True))
                changed += padded[:1]
    text = "The columns are lined up with spaces, which were dropped from labels such as {example}."
    told = [notice("padded", text, example=quote(changed[0]))] if changed else []
    return table._replace(cells=cells).noting(*told)


def _decorations(table: Table, has_header: bool) -> np.ndarray:
    """Mark the rows whose wanted cells are all the header's names, or all lines."""
    options = sorted(table.cells.keys() - {"where"}, key=lambda option: option not in TIMES)
    columns = [each for option in options for each in table.cells[option]]
    names = [normalized(name) for option in options for name in table.names(option)]
    marked = np.zeros(table.n_rows, bool)
    if any(each.dtype.kind != "O" for each in columns):
        return marked
    # The first character of one column rules out nearly every row, at little cost.
    initials = list("-=_+:~ " + names[0][:1] + names[0][:1].upper())
    rows = np.flatnonzero(np.isin(columns[0].to_numpy(object).astype("U1"), initials))
    for row, *cells in zip(rows, *(each.iloc[rows] for each in columns), strict=True):
        if has_header and normalized(cells[0]) == names[0]:
            marked[row] = list(map(normalized, cells)) == names
        elif _RULER.fullmatch(str(cells[0])) and len(str(cells[0]).strip()) > 1:
            marked[row] = all(_RULER.fullmatch(str(cell)) for cell in cells)
    return marked
