"""Read the cells of CSV or other delimited text.

pyarrow is tried first, then pandas, and then the csv module, which is slowest and takes any rows.
"""

import codecs
import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import COORDINATES, LABELS, TIMES, Columns, Positions
from adhmm_sklearn.io.csv_layout import Layout, find_layout
from adhmm_sklearn.io.encodings import as_utf8
from adhmm_sklearn.io.iso_times import IsoLayout, read_with_arrow
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.limits import check_memory, check_size
from adhmm_sklearn.io.selection import select_rows
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Rows

# pandas fills every row up to the header's width, which is too costly for a wide one.
_MAX_PADDED_WIDTH = 64
# The memory that reading and parsing take for a row, and for each cell that becomes a string.
_ROW_BYTES, _STRING_BYTES = 60, 200


class _Cells(NamedTuple):
    columns: dict[int, pd.Series]
    lines: np.ndarray  # on which each row starts
    widths: np.ndarray  # each row's number of cells, up to the last that is not blank
    notices: tuple[Notice, ...] = ()


def read_delimited(
    data: bytes,
    columns: Columns,
    encoding: str | None,
    delimiter: str | None,
    header: bool,
    typed: bool,
) -> Table:
    """Read the wanted columns of the rows that the filter keeps.

    Cells stay text, except that `typed` allows ISO times and coordinates to be converted.
    """
    check_memory(len(data))
    data, notices = as_utf8(data, encoding)
    with _cells_of_any_size():
        data, layout = find_layout(_cleaned(data), columns, delimiter, header)
        at = columns.positions(layout.names)
        cells = _read_quickly(data, layout, at, typed) or _read_slowly(data, layout, at)
    notices += layout.notices + cells.notices
    table = Table.of(layout.names, at, cells.columns.__getitem__, notices=notices)
    table = table._replace(row_numbers=cells.lines, row_noun="line").take(cells.widths > 0)
    table = select_rows(table, header)
    widths = cells.widths
    if widths.min(initial=layout.width) == widths.max(initial=0) == len(layout.names):
        return table
    if table.n_rows < len(widths):
        widths = widths[np.searchsorted(cells.lines, np.asarray(table.row_numbers))]
    return _check_widths(table, widths, layout, header)


@contextmanager
def _cells_of_any_size() -> Iterator[None]:
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _cleaned(data: bytes) -> bytes:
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
    return data.rstrip(b"\x1a")  # the end-of-file mark of DOS programs


def _read_quickly(data: bytes, layout: Layout, at: Positions, typed: bool) -> _Cells | None:
    """Read rows that each take one line and have no more cells than the header, or give None."""
    labels = at.under(*LABELS, "duration", "where")
    texts = [i for i in at.under() if i not in labels]
    iso = _iso_layouts(data, layout, at) if typed else {}
    numbers = [i for i in at.under(*COORDINATES) if i in texts]
    is_plain = (
        set(texts) == {*iso, *numbers}
        and bool(iso)
        and layout.width == len(layout.names)
        and not layout.dialect["skipinitialspace"]
        and data.find(b'"', layout.start) < 0
    )
    if is_plain:
        head = data[layout.start : layout.start + 2**16]  # to count all the lines takes too long
        check_memory(len(data) + _ROW_BYTES * len(data) * head.count(b"\n") // len(head))
        body, mark = memoryview(data)[layout.start :], layout.dialect["delimiter"]
        if columns := read_with_arrow(body, mark, layout.width, iso, labels, numbers):
            n_rows = len(columns[texts[0]])
            lines = np.arange(layout.n_lines + 1, layout.n_lines + 1 + n_rows)
            return _Cells(columns, lines, np.broadcast_to(layout.width, n_rows))
    if layout.width >= _MAX_PADDED_WIDTH:
        return None
    dtypes: dict[int, Any] = dict.fromkeys(labels, "category") | dict.fromkeys(texts, object)
    if iso:
        cells = _read_with_pandas(data, layout, dtypes | {i: iso[i].dtype for i in iso})
        if cells is None:
            return None
        times = {i: iso[i].parse([cells.columns[i].to_numpy(iso[i].dtype)]) for i in iso}
        if all(each is not None for each in times.values()):
            return cells._replace(columns=cells.columns | {i: pd.Series(times[i]) for i in iso})
        del cells, times
    return _read_with_pandas(data, layout, dtypes)


def _iso_layouts(data: bytes, layout: Layout, at: Positions) -> dict[int, IsoLayout]:
    """Find the columns whose first times suit the fast path of `iso_times`."""
    head = data[layout.start : layout.start + 2**14].decode(errors="ignore").split("\n")
    rows = list(islice(csv.reader(head, **layout.dialect), 20))
    found = {}
    for option in TIMES:
        if len(positions := at.of.get(option, [])) == 1 and positions[0] not in at.under("where"):
            (i,) = positions
            if iso := IsoLayout.of(next((row[i] for row in rows if row[i:] and row[i]), "")):
                found[i] = iso
    return found


def _read_with_pandas(data: bytes, layout: Layout, dtypes: dict[int, Any]) -> _Cells | None:
    """Read every column, since with `usecols` pandas accepts rows that have too many cells."""
    width = layout.width + 1  # room for a trailing delimiter
    n_strings = sum(dtype is object for dtype in dtypes.values())
    n_rows = _afford(data, layout, _ROW_BYTES + 8 * width + _STRING_BYTES * n_strings)
    # An added first row of empty text sets the number of columns, and stops 007 becoming 7.
    first_row = layout.dialect["delimiter"].join(['""'] * width).encode() + b"\n"
    try:
        frame = pd.read_csv(
            io.BytesIO(first_row + memoryview(data)[layout.start :]),
            header=None,
            # Of unwanted cells keep only four bytes, enough to tell whether they are blank.
            dtype=dict.fromkeys(range(width), "S4") | dtypes,
            na_filter=False,
            skip_blank_lines=False,
            **layout.dialect,
        ).iloc[1:]
    except pd.errors.ParserError:
        return None
    if len(frame) != n_rows:
        return None
    widths, left = np.zeros(n_rows, np.int32), np.arange(n_rows)
    for position in reversed(range(width)):
        if len(left):
            blank = _is_blank(
                frame[position] if len(left) == n_rows else frame[position].iloc[left]
            )
            widths[left[~blank]], left = position + 1, left[blank]
    lines = np.arange(layout.n_lines + 1, layout.n_lines + 1 + n_rows)
    return _Cells({i: frame[i] for i in dtypes}, lines, widths)


def _is_blank(cells: pd.Series) -> np.ndarray:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return Labels.of(cells).codes < 0
    texts = cells.to_numpy()
    if isinstance(texts[0], bytes):
        starts = texts.astype("S4").view(np.uint8)
        return (starts > ord(" ")).view(np.uint32) == 0
    return np.array([not text.strip() for text in texts], bool)


def _afford(data: bytes, layout: Layout, bytes_a_row: int) -> int:
    """Count the lines of rows, and check that they can be held."""
    n_rows = data.count(b"\n", layout.start, -1) + (len(data) > layout.start)
    check_size(len(data), n_rows)
    check_memory(len(data) + n_rows * bytes_a_row)
    return n_rows


def _read_slowly(data: bytes, layout: Layout, at: Positions) -> _Cells:
    wanted = at.under()
    _afford(data, layout, _ROW_BYTES + _STRING_BYTES * (1 + len(wanted) // 2))
    needed = max(wanted) + 1
    cells, lines, widths, multiline = [], [], [], []
    for first, last, record in _records(data, layout):
        if last > first:
            multiline.append(first)
        width = len(record)
        if width and not record[-1].strip():
            width = next((i + 1 for i in reversed(range(width)) if record[i].strip()), 0)
        if width >= needed:
            cells += [record[i] for i in wanted]
        elif width:
            cells += [record[i] if i < width else "" for i in wanted]
        else:
            continue
        lines.append(first)
        widths.append(width)
    notices: tuple[Notice, ...] = ()
    if multiline:
        total = sum(1 for *_, record in _records(data, layout, strict=True) if record)
        text = (
            "A quoted cell runs over several lines in {n:,} of {total:,} rows, starting at {lines}."
            " If its quote was left open, the rows inside it are lost: close it."
        )
        long = Rows(tuple(multiline), "line")
        notices = (notice("multiline", text, n=len(multiline), total=total, lines=long),)
    columns = {i: pd.Series(cells[k :: len(wanted)], dtype=object) for k, i in enumerate(wanted)}
    return _Cells(columns, np.array(lines, np.int64), np.array(widths, np.int64), notices)


def _records(
    data: bytes, layout: Layout, strict: bool = False
) -> Iterator[tuple[int, int, list[str]]]:
    """Yield each row with its first and last line."""
    body = io.BytesIO(data)
    body.seek(layout.start)
    # With a blank line added, a quote that the last line leaves open also spans two.
    reader = csv.reader(chain(map(bytes.decode, body), ["\n"]), strict=strict, **layout.dialect)
    last = layout.n_lines
    try:
        for record in reader:
            first, last = last + 1, layout.n_lines + reader.line_num
            yield first, last, record
    except csv.Error:
        text = "A quote in the row at {line} is not closed properly. Close or remove it."
        raise InputError("open_quote", text, line=Rows((last + 1,), "line")) from None


def _check_widths(table: Table, widths: np.ndarray, layout: Layout, header: bool) -> Table:
    """Refuse rows with more cells than the header, and point out others that may be shifted."""
    if not len(widths):
        return table
    usual = len(layout.names)
    if header and widths.max() > usual:
        text = (
            "{line} has more cells than the {n} of the header. Put quotes round cells that hold "
            "{delimiter!r}, or name every column. If the log mixes kinds of record, keep one with "
            "{where=}."
        )
        line = table.where((widths > usual).argmax())._replace(noun="Line")
        mark = layout.dialect["delimiter"]
        raise InputError("too_many_cells", text, line=line, n=usual, delimiter=mark)
    if not header and (layout.in_runs or widths.max() > usual):
        commonest = int(np.bincount(widths).argmax())
        usual = commonest if layout.in_runs else max(usual, commonest)
    uneven = np.flatnonzero(widths != usual if layout.in_runs else widths > usual)
    if not len(uneven):
        return table
    text = (
        "{n:,} of {total:,} rows ({lines}) do not have the usual {usual} cells. Check that their "
        "columns are not shifted."
    )
    facts = {"n": len(uneven), "total": len(widths), "lines": table.where(uneven), "usual": usual}
    return table.noting(notice("uneven", text, **facts))
