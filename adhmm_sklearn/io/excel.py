"""Read an xlsx workbook a row at a time: find its sheet and its header. This needs openpyxl."""

import io
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

import numpy as np
import openpyxl
import pandas as pd

from adhmm_sklearn.io.columns import Columns
from adhmm_sklearn.io.layout import (
    HEADER_LINES,
    Row,
    is_header,
    likely_header,
    rows_above,
    trimmed,
    without_header,
)
from adhmm_sklearn.io.table import Table, select_rows
from adhmm_sklearn.messages.text import InputError, Option, some

_MAX_ROWS = 2**24  # of the largest sheet that a spreadsheet program makes


def read_excel(data: bytes, columns: Columns, sheet: str | None, header: bool) -> Table:
    """Read the wanted columns of the named sheet, or else of the only one that has them."""
    with _reading():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with closing(book):
        sheets = {each.title: each for each in book.worksheets if sheet in (None, each.title)}
        if not sheets:
            text = "{sheet} is not in the workbook, which has {names}."
            names = some(book.sheetnames, 40)
            raise InputError("sheet", text, sheet=Option("sheet", sheet), names=names)
        chosen = sheets[_choose_sheet(sheets, columns, header)]
        head = _head(chosen)
        if header:
            found = (i for i, row in enumerate(head) if is_header(row, columns))
            index = next(found, None)
            index = likely_header(head, columns) if index is None else index
            n_above, cells, notices = index + 1, head[index], rows_above(head, index, columns)
        else:
            n_above, width, notices = without_header(head, columns)
            cells = range(1, max(width, *map(len, head)) + 1)
        at = columns.positions(cells)
        values, lines = _body(chosen, n_above, at.under())
    table = Table.of(cells, at, values.__getitem__, row_numbers=lines, row_noun="line")
    return select_rows(table.noting(*notices), header)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # These are about styles and the like, which would be lost if the workbook were saved.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise ValueError(f"The file is not a readable xlsx workbook ({error}).") from error


def _choose_sheet(sheets: dict[str, Any], columns: Columns, header: bool) -> str:
    logs, widths = [], {}
    for name, sheet in sheets.items():
        head = _head(sheet)
        widths[name] = max((len(row) - row.count("") for row in head), default=0)
        if any(is_header(row, columns) for row in head) if header else widths[name]:
            logs.append(name)
    if len(logs) > 1:
        text = "The sheets {names} could each be the table. Choose one with {sheet=}."
        raise InputError("sheet", text, names=some(logs))
    if not any(widths.values()):
        raise InputError("no_rows", "The log has no events: the workbook is empty.")
    return logs[0] if logs else max(widths, key=widths.__getitem__)


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # which would fill every row up to the sheet's last column
    return sheet.iter_rows()


def _head(sheet: Any) -> list[Row]:
    with _reading():
        return [trimmed(list(map(_value, row))) for row in islice(_rows(sheet), HEADER_LINES)]


def _body(sheet: Any, n_above: int, wanted: list[int]) -> tuple[dict[int, pd.Series], np.ndarray]:
    cells, lines = [], []
    with _reading():
        for line, row in enumerate(islice(_rows(sheet), n_above, None), n_above + 1):
            if line > _MAX_ROWS:
                raise ValueError(f"a sheet has more than {_MAX_ROWS:,} rows")
            if row and any(cell.value not in (None, "") for cell in reversed(row)):
                cells += [_value(row[i]) if i < len(row) else "" for i in wanted]
                lines.append(line)
    columns = {i: pd.Series(cells[k :: len(wanted)], dtype=object) for k, i in enumerate(wanted)}
    return columns, np.array(lines, np.int64)


def _value(cell: Any) -> Any:
    """Give a cell's value, "" if it is empty or an error, and a whole number as an integer."""
    if cell.value is None or cell.data_type == "e":
        return ""
    is_whole = isinstance(cell.value, float) and cell.value.is_integer()
    return int(cell.value) if is_whole else cell.value
