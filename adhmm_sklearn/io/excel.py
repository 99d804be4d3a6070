"""Read a log from an xlsx workbook: find its sheet and its header."""

import io
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.io.table import HEADER_LINES, Columns, Table
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Option, some


def read_excel(data: bytes, columns: Columns, sheet: str | None) -> Table:
    """Read the wanted columns of the named sheet, or else of the only one that has them."""
    try:
        with pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
            names = book.sheet_names
            sheets = {
                name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
                for name in names
                if sheet in (None, name)
            }
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise ValueError(f"The file is not a readable xlsx workbook ({error}).") from error
    if not sheets:
        text = "{sheet} is not in the workbook, which has {names}."
        raise InputError("sheet", text, sheet=Option("sheet", sheet), names=some(names, 40))

    headers = {name: _header_row(cells, columns) for name, cells in sheets.items()}
    logs = [name for name, (_, header) in headers.items() if columns.are_in(header)]
    if len(logs) > 1:
        text = "The sheets {names} all hold a log. Choose one with {sheet=}."
        raise InputError("sheet", text, names=some(logs))
    name = logs[0] if logs else max(headers, key=lambda name: len(headers[name][1]))
    row, header = headers[name]
    cells = sheets[name].iloc[row + 1 :]
    cells = cells[(cells != "").any(axis=1)]
    at, lines = columns.positions(header), np.asarray(cells.index) + 1
    return Table.of(header, at, lambda i: cells[i], row_numbers=lines, row_noun="line")


def _header_row(cells: pd.DataFrame, columns: Columns) -> tuple[int, list[Any]]:
    """Find the first row that names the wanted columns or, for a message, the fullest."""
    rows = cells.head(HEADER_LINES).to_numpy().tolist() or [[]]
    scores = [np.inf if columns.are_in(row) else sum(cell != "" for cell in row) for row in rows]
    best = int(np.argmax(scores))
    return best, rows[best]
