"""Read a log from CSV or other delimited text: find its delimiter and header for pandas."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.encodings import as_utf8
from adhmm_sklearn.io.iso_times import IsoLayout
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import HEADER_LINES, Columns, Positions, Table
from adhmm_sklearn.messages.errors import InputError, invalid_option
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Rows

_DELIMITERS = ",;\t|"
_HEAD_BYTES = 2**20
_SPARE_COLUMNS = 1  # room for a trailing delimiter


class _Header(NamedTuple):
    line: int  # from 1
    end: int  # the position of the next line's first byte
    names: list[str]
    width: int  # the most cells that a row may have, counting empty ones at its end
    dialect: dict[str, Any]


def read_delimited(
    data: bytes, columns: Columns, encoding: str | None, delimiter: str | None, iso_times: bool
) -> Table:
    """Read the wanted columns, with the line on which each row starts.

    Cells stay text, except that `iso_times` allows times in ISO form to become datetimes.
    """
    data, notices = as_utf8(data, encoding)
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        text = (
            "{line} holds a zero byte: the file is damaged, or is not text, Parquet or xlsx. "
            "If it is text, pass its encoding, such as {encoding='utf-16-le'}."
        )
        raise InputError("zero_byte", text, line=Rows((line,), "Line"))
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.isascii():  # concatenated files have byte-order marks in the middle
        data = data.replace(codecs.BOM_UTF8, b"")
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS programs

    header = _find_header(data, columns, delimiter)
    at = columns.positions(header.names)
    cells = _read_iso(data, header, at) if iso_times and len(at.time) == 1 else None
    if cells is None:
        cells = _read_cells(data, header, dict.fromkeys(at.time, object), at.labels)
    lines, multiline = _lines(data, header, len(cells))

    spare = ~_is_blank(cells[[i for i in cells if i >= len(header.names)]])
    if spare.any():
        raise _too_many_cells(lines[spare.argmax()], header)
    # Drop blank rows. To save time, the other cells are checked only where the place is blank.
    blank = _is_blank(cells[[at.place]])
    if blank.any():
        blank[blank] = _is_blank(cells[blank])
        cells, lines = cells[~blank], lines[~blank]
    table = Table.of(header.names, at, lambda i: cells[i], notices=notices + multiline)
    return table._replace(row_numbers=lines, row_noun="line")


def _find_header(data: bytes, columns: Columns, delimiter: str | None) -> _Header:
    """Find the first line that names the wanted columns or, for a message, the most likely."""
    if delimiter is not None and not re.fullmatch(r"[\t !#-~]", str(delimiter)):
        raise invalid_option("delimiter", "one ASCII character, such as ';'", delimiter)
    candidates, end = [], 0
    for number, raw in enumerate(data[:_HEAD_BYTES].split(b"\n", HEADER_LINES)[:HEADER_LINES], 1):
        line, end = raw.decode(errors="ignore")[: csv.field_size_limit()], end + len(raw) + 1
        for mark in delimiter or _DELIMITERS:
            # If a space follows every delimiter of the header, strip such spaces from all rows.
            padded = mark == " " or line.count(mark + " ") == line.rstrip(mark).count(mark)
            dialect: dict[str, Any] = {"delimiter": mark, "skipinitialspace": padded}
            names = next(csv.reader([line], **dialect), [])
            width = len(names) + _SPARE_COLUMNS
            while names and not names[-1].strip():
                names.pop()
            candidates.append(_Header(number, end, names, width, dialect))
            if columns.are_in(names):
                return candidates[-1]
    best = max(candidates, key=lambda header: (len(header.names), columns.count_in(header.names)))
    if len(best.names) < 2:
        raise InputError(
            "no_header",
            "The file is empty, or has no header with several columns. If they are not separated "
            "by commas, semicolons, tabs or bars, pass {delimiter=}.",
        )
    return best


def _read_iso(data: bytes, header: _Header, at: Positions) -> pd.DataFrame | None:
    """Read the cells by the fast path of `iso_times`, or give None if the times do not allow it."""
    (time,), labels = at.time, at.labels
    head = data[header.end : header.end + 2**14].decode(errors="ignore").split("\n")
    texts = [row[time] for row in islice(csv.reader(head, **header.dialect), 20) if row[time:]]
    layout = IsoLayout.of(next(filter(None, texts), ""))
    if layout is None:
        return None
    is_plain = (
        header.width == len(header.names) + _SPARE_COLUMNS
        and not header.dialect["skipinitialspace"]
        and data.find(b'"', header.end) < 0
    )
    if is_plain:
        body, delimiter = memoryview(data)[header.end :], header.dialect["delimiter"]
        cells = layout.read_with_arrow(body, delimiter, len(header.names), time, labels)
        if cells is not None:
            return cells
    cells = _read_cells(data, header, {time: layout.dtype}, labels)
    times = layout.parse([cells[time].to_numpy(layout.dtype)])
    if times is None:
        return None
    cells[time] = times
    return cells


def _read_cells(
    data: bytes, header: _Header, time_dtypes: dict[int, Any], labels: list[int]
) -> pd.DataFrame:
    """Read every column, since with `usecols` pandas accepts rows that have too many cells."""
    # Of unwanted cells keep only four bytes, enough to tell whether they are blank.
    dtypes = dict.fromkeys(range(header.width), "S4") | dict.fromkeys(labels, "category")
    # An added first row of empty text sets the number of columns, and stops 007 becoming 7.
    first_row = header.dialect["delimiter"].join(['""'] * header.width).encode() + b"\n"
    try:
        return pd.read_csv(
            io.BytesIO(first_row + memoryview(data)[header.end :]),
            header=None,
            dtype=dtypes | time_dtypes,
            na_filter=False,
            skip_blank_lines=False,
            **header.dialect,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        for line, record in _records(data, header):
            if len(record) > header.width:
                raise _too_many_cells(line, header) from None
        raise ValueError(f"The file is not a well-formed table ({str(error).strip()}).") from None


def _lines(data: bytes, header: _Header, n_rows: int) -> tuple[np.ndarray, tuple[Notice, ...]]:
    """Give the line on which each row starts, and a notice if some take several."""
    lines = np.arange(header.line + 1, header.line + 1 + n_rows)
    if data.find(b'"', header.end) < 0 or n_rows == data.count(b"\n", header.end, -1) + 1:
        return lines, ()
    ends = np.array([line for line, _ in _records(data, header)])
    lines[1:] = ends[:-1] + 1
    long = Rows(tuple(lines[ends > lines].tolist()), "line")
    text = (
        "A quoted cell runs over several lines in {n:,} of {total:,} rows, starting at {lines}. "
        "If its quote was left open, the rows inside it are lost: close it."
    )
    return lines, (notice("multiline", text, n=len(long.numbers), total=n_rows, lines=long),)


def _records(data: bytes, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Give each row with its last line. It is slow, and serves only to locate irregular rows."""
    body = io.StringIO(data[header.end :].decode(), newline="\n")
    reader = csv.reader(body, strict=True, **header.dialect)
    line = header.line
    try:
        for record in reader:
            line = header.line + reader.line_num
            yield line, record
    except csv.Error:
        text = "A quote in the row at {line} is not closed properly. Close or remove it."
        raise InputError("open_quote", text, line=Rows((line + 1,), "line")) from None


def _is_blank(cells: pd.DataFrame) -> np.ndarray:
    blank = np.ones(len(cells), bool)
    for _, values in cells.items():
        if values.dtype.kind == "M":
            blank &= values.isna().to_numpy()
        elif isinstance(values.dtype, pd.CategoricalDtype):
            blank &= Labels.of(values).codes < 0
        else:
            texts = values.to_numpy()
            filled = np.flatnonzero(texts != b"")
            blank[filled] &= np.array([not text.strip() for text in texts[filled]], bool)
    return blank


def _too_many_cells(line: int, header: _Header) -> InputError:
    text = (
        "{line} has more cells than the {n} of the header. Put quotes round cells that hold "
        "{delimiter!r}, or name every column."
    )
    fields = {"n": len(header.names), "delimiter": header.dialect["delimiter"]}
    return InputError("too_many_cells", text, line=Rows((int(line),), "Line"), **fields)
