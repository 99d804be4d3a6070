"""Read the cells of CSV or other delimited text, in any encoding.

pyarrow is tried first, then pandas, and then the csv module, which is slowest and takes any rows.

A column of ISO times is read as bytes of fixed width and converted in bulk, so that no Python
string is made for each row. Any other is parsed by `TimeParser`, which gives the same result.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import COORDINATES, TIMES, Columns, Positions
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.layout import TextLayout, find_layout
from adhmm_sklearn.io.limits import check_memory, check_size
from adhmm_sklearn.io.table import Table, select_rows
from adhmm_sklearn.io.times import fixed_offset
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, Rows, quote

# pandas fills every row up to the header's width, which is too costly for a wide one.
_MAX_PADDED_WIDTH = 64
# The memory that reading and parsing take for a row, and for each cell that becomes a string.
_ROW_BYTES, _STRING_BYTES = 60, 200

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_SAMPLE_BYTES = 2**16
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
# Runs of non-ASCII bytes, which Western words lack, and the bytes that Windows-1252 leaves unused.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){3}|[\x81\x8d\x8f\x90\x9d]")

_ISO = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)(Z|[+-][01]\d:[0-5]\d|)")
_FIRST_YEAR = 1900
_MONTHS = np.arange(str(_FIRST_YEAR), "2200", dtype="datetime64[M]")
_MONTH_STARTS = _MONTHS.astype("datetime64[D]").view(np.int64)
_BLOCK = 2**14  # rows that fit the processor's cache


class _Cells(NamedTuple):
    columns: dict[int, pd.Series]
    lines: np.ndarray  # on which each row starts
    widths: np.ndarray  # each row's number of cells, up to the last that is not blank
    notices: tuple[Notice, ...] = ()


class IsoLayout(NamedTuple):
    """The layout of a column's times, by one example: its date and time, and its offset."""

    reading: str
    offset: str

    @classmethod
    def of(cls, text: str) -> "IsoLayout | None":
        """Take the layout of a time, if it is of this kind."""
        match = _ISO.fullmatch(text) if text.isascii() else None
        return cls(match[1], match[2]) if match else None

    @property
    def dtype(self) -> str:
        """One byte wider than the layout, so that a longer cell is noticed and not cut to fit."""
        return f"S{len(self.reading + self.offset) + 1}"

    def parse(self, pieces: list[np.ndarray]) -> pd.DatetimeIndex | None:
        """Convert arrays of bytes that are all empty or in this layout; otherwise give None."""
        lowest, highest = (self._filled(digit, pieces[0].itemsize) for digit in "09")
        allowed = highest - lowest
        values = np.full(sum(map(len, pieces)), "NaT", "datetime64[us]")
        done = 0
        for block in (raw[i : i + _BLOCK] for raw in pieces for i in range(0, len(raw), _BLOCK)):
            cells = np.ascontiguousarray(block).view(np.uint8).reshape(len(block), -1)
            rows = slice(None) if cells[:, 0].all() else cells[:, 0] > 0
            digits = cells[rows] - lowest[: len(block)][rows]
            if (digits > allowed[: len(digits)]).any():
                return None
            micros = _microseconds(digits.T[: len(self.reading)])
            if micros is None:
                return None
            values[done : done + len(block)].view(np.int64)[rows] = micros
            done += len(block)
        times = pd.DatetimeIndex(values, copy=False)
        return times.tz_localize(fixed_offset(self.offset)) if self.offset else times

    def _filled(self, digit: str, width: int) -> np.ndarray:
        """Give a block of cells with every digit of the date and time replaced by `digit`."""
        cell = (re.sub(r"\d", digit, self.reading) + self.offset).ljust(width, "\0")
        return np.frombuffer(cell.encode() * _BLOCK, np.uint8).reshape(_BLOCK, width)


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
    if at.export and len(at.export.kinds) > 1 and frozenset(at.export.kinds) in at.kept:
        _check_kinds(data, layout, at, at.export.kinds)
        return table
    if widths.min(initial=layout.width) == widths.max(initial=0) == len(layout.names):
        return table
    if table.n_rows < len(widths):
        widths = widths[np.searchsorted(cells.lines, np.asarray(table.row_numbers))]
    return _check_widths(table, widths, layout, header)


def _check_kinds(data: bytes, layout: TextLayout, at: Positions, kinds: tuple[str, ...]) -> None:
    """Check that the kinds of record, which each have a header, agree on the wanted columns."""
    for kind in kinds:
        if found := re.search(rb'(?m)^"?%b_DESC\b.*' % kind.encode(), data[:_SAMPLE_BYTES]):
            names = next(csv.reader([found[0].decode(errors="ignore")], **layout.dialect))
            if any(names[i : i + 1] != [layout.names[i]] for i in at.under() if i):
                text = "The {kind} rows have other columns than the rest. Keep one kind with {by}."
                raise InputError("kinds", text, kind=kind, by=Option("where", {1: kinds[0]}))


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


def _read_quickly(data: bytes, layout: TextLayout, at: Positions, typed: bool) -> _Cells | None:
    """Read rows that each take one line and have no more cells than the header, or give None."""
    labels = list(dict.fromkeys(at.labels))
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


def _iso_layouts(data: bytes, layout: TextLayout, at: Positions) -> dict[int, IsoLayout]:
    """Find the columns whose first times suit the fast path of `IsoLayout`."""
    head = data[layout.start : layout.start + 2**14].decode(errors="ignore").split("\n")
    rows = list(islice(csv.reader(head, **layout.dialect), 20))
    found = {}
    for option in TIMES:
        if len(positions := at.of.get(option, [])) == 1 and positions[0] not in at.under("where"):
            (i,) = positions
            if iso := IsoLayout.of(next((row[i] for row in rows if row[i:] and row[i]), "")):
                found[i] = iso
    return found


def _read_with_pandas(data: bytes, layout: TextLayout, dtypes: dict[int, Any]) -> _Cells | None:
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


def _afford(data: bytes, layout: TextLayout, bytes_a_row: int) -> int:
    """Count the lines of rows, and check that they can be held."""
    n_rows = data.count(b"\n", layout.start, -1) + (len(data) > layout.start)
    check_size(len(data), n_rows)
    check_memory(len(data) + n_rows * bytes_a_row)
    return n_rows


def _read_slowly(data: bytes, layout: TextLayout, at: Positions) -> _Cells:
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
    data: bytes, layout: TextLayout, strict: bool = False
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


def _check_widths(table: Table, widths: np.ndarray, layout: TextLayout, header: bool) -> Table:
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


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, tuple[Notice, ...]]:
    """Recode a file by its byte-order mark, or else by `encoding`, or else by detection."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    notices: tuple[Notice, ...] = ()
    # Valid UTF-8 needs no work. Zero bytes suggest UTF-16.
    if encoding in (None, "utf-8") and b"\0" not in data[:100] and _is_utf8(data):
        return data, ()
    if encoding is None:
        encoding, notices = _detect(data)
    check_memory(4 * len(data))
    try:
        return data.decode(encoding).encode(), notices
    except LookupError:
        text = "{encoding} is unknown. Try 'utf-8' or 'cp1252'."
        raise InputError("invalid_option", text, encoding=Option("encoding", encoding)) from None
    except UnicodeError as error:
        line = Rows((data.count(b"\n", 0, getattr(error, "start", 0)) + 1,), "Line")
        text = "{line} is not valid {name}. Correct it, or pass the right {encoding=}."
        raise InputError("encoding", text, line=line, name=encoding) from None


def _is_utf8(data: bytes) -> bool:
    """Decode a block at a time, since the whole text could take four times the file's size."""
    blocks = (data[i : i + _SAMPLE_BYTES] for i in range(0, len(data), _SAMPLE_BYTES))
    try:
        return data.isascii() or all(codecs.iterdecode(blocks, "utf-8"))
    except UnicodeDecodeError:
        return False


def _detect(data: bytes) -> tuple[str, tuple[Notice, ...]]:
    """Tell UTF-8, -16, -32 and Windows-1252 apart. A few labels are too little to detect others."""
    if b"\0" in data[:100]:
        match = charset_normalizer.from_bytes(data[:4096], cp_isolation=_WIDE).best()
        return match.encoding if match else "utf-8", ()

    first = _NOT_ASCII.search(data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    lines = [line for line in data[start:][:_SAMPLE_BYTES].splitlines() if not line.isascii()]
    sample = b"\n".join(lines)
    valid = sample.decode(errors="ignore").encode()
    if 2 * len(_NOT_ASCII.findall(valid)) > len(_NOT_ASCII.findall(sample)):
        return "utf-8", ()  # mostly valid: decoding will fail, and name the line of the bad byte
    if _NOT_WESTERN.search(sample):
        match = charset_normalizer.from_bytes(sample).best()
        text = "The file is neither UTF-8 nor Western European text. Pass its {encoding=}."
        text += " It may be {guess}." if match else ""
        raise InputError("encoding", text, guess=match and Option("encoding", match.encoding))
    text = (
        "The file is not UTF-8 and was read as Windows-1252, as in {example}. "
        "If labels look wrong, pass {encoding=}."
    )
    example = quote(sample.partition(b"\n")[0].decode("cp1252"))
    return "cp1252", (notice("encoding", text, example=example),)


def read_with_arrow(
    rows: memoryview,
    delimiter: str,
    n_columns: int,
    layouts: dict[int, IsoLayout],
    labels: list[int],
    numbers: list[int],
) -> dict[int, pd.Series] | None:
    """Read unquoted rows twice as fast, if pyarrow is installed and no row is irregular."""
    try:
        import pyarrow as pa
        from pyarrow import csv
    except ImportError:
        return None
    widths = {i: len(layout.reading + layout.offset) for i, layout in layouts.items()}
    types = {str(i): pa.float64() for i in numbers}
    types |= {str(i): pa.dictionary(pa.int32(), pa.string()) for i in labels}
    types |= {str(i): pa.binary(width) for i, width in widths.items()}
    try:
        table = csv.read_csv(
            pa.py_buffer(rows),
            csv.ReadOptions(column_names=list(map(str, range(n_columns))), block_size=2**23),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    columns = {i: table[str(i)].to_pandas() for i in labels + numbers}
    for i, layout in layouts.items():
        chunks = table[str(i)].chunks
        pieces = [np.frombuffer(each.buffers()[1], f"S{widths[i]}", len(each)) for each in chunks]
        if (times := layout.parse(pieces)) is None:
            return None
        columns[i] = pd.Series(times, copy=False)
    return columns


def _microseconds(digits: np.ndarray) -> np.ndarray | None:
    """Count from 1970, given digits of shape (characters, times). None if a time is out of range.

    numpy's own cast from bytes would do, but it crashes on an impossible date in a long array.
    """

    def field(start: int, stop: int) -> np.ndarray:
        number = np.zeros(digits.shape[1], np.int32)
        for position in range(start, stop):
            number *= 10
            if position < len(digits):
                number += digits[position]
        return number

    year, month, day = field(0, 4), field(5, 7), field(8, 10)
    hour, minute, second = field(11, 13), field(14, 16), field(17, 19)
    months = (year - _FIRST_YEAR) * 12 + month - 1
    days = _MONTH_STARTS.take(months, mode="clip") + day - 1
    is_date = (month >= 1) & (month <= 12) & (day >= 1)
    is_date &= days < _MONTH_STARTS.take(months + 1, mode="clip")
    if not (is_date & (months >= 0) & (hour < 24) & (minute < 60) & (second < 60)).all():
        return None
    return (days * 86_400 + (hour * 3_600 + minute * 60 + second)) * 10**6 + field(20, 26)
