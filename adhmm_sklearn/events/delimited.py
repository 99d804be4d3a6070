"""Delimited text: find its encoding, delimiter and header, and have pandas read it."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from adhmm_sklearn.events.notices import Notice, quote
from adhmm_sklearn.events.tables import Columns, Table

HEADER_LINES = 100  # how far down the header may be
_DELIMITERS = ",;\t|"
_HEAD_BYTES = 2**20
_SPARE_COLUMNS = 2  # for trailing delimiters
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


class _Header(NamedTuple):
    line: int  # from 1
    names: list[str]
    dialect: dict[str, Any]


def read_delimited(
    data: bytes, columns: Columns, encoding: str | None, delimiter: str | None
) -> Table:
    """Read the wanted columns as text, with the line on which each row starts."""
    data, notices = _as_utf8(data, encoding)
    if b"\0" in data:
        raise ValueError(
            "The file is not text, Parquet or xlsx, or it is damaged: it holds zero bytes. "
            "If it is text, pass its encoding, such as encoding='utf-16-le'."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS programs

    header = _find_header(data, columns, delimiter)
    positions = columns.positions(header.names)
    body = b"".join(data.split(b"\n", header.line)[header.line :])
    cells = _read_cells(body, header, positions[: len(columns.time)])

    lines = header.line + 1 + np.arange(len(cells))
    if len(cells) != body.count(b"\n") + (body[-1:] not in (b"", b"\n")):
        ends = np.array([line for line, _ in _records(body, header)])
        lines = np.concatenate([lines[:1], ends[:-1] + 1])
        long = tuple(lines[ends > lines].tolist())
        message = (
            f"A quoted cell runs over several lines in {len(long):,} rows, first at line "
            f"{long[0]}. If its quote was left open, the rows inside it are lost: close it."
        )
        notices += (Notice("multiline", message, long),)

    spare = ~_is_blank(cells.iloc[:, len(header.names) :])
    if spare.any():
        raise _too_many_cells(lines[spare.argmax()], header)
    # Only a row with no place can be blank, which spares a look at every cell.
    blank = _is_blank(cells[[positions[len(columns.time)]]])
    if blank.any():
        blank[blank] = _is_blank(cells[blank])
        cells, lines = cells[~blank], lines[~blank]
    return Table(header.names, [cells[i] for i in positions], lines, notices)


def _as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, tuple[Notice, ...]]:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    notices: tuple[Notice, ...] = ()
    if encoding is None:
        encoding = _detect_encoding(data)
        if encoding == "utf-8":
            return data, ()
        lines = _foreign_lines(data).decode(encoding, "replace").splitlines()
        example = f", as in {quote(lines[0])}" if lines and "utf" not in encoding else ""
        message = (
            f"The file is not UTF-8 and was read as {encoding}{example}. "
            "If labels look wrong, pass encoding=."
        )
        notices = (Notice("encoding", message),)
    try:
        return data.decode(encoding).lstrip("\ufeff").encode(), notices
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(
            f"Line {line} is not valid {encoding}. Correct it, or pass the right encoding=."
        ) from None


def _detect_encoding(data: bytes) -> str:
    if b"\0" in data[:100]:
        wide = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
        match = charset_normalizer.from_bytes(data[:4096], cp_isolation=wide).best()
        return match.encoding if match else "utf-8"
    if data.isascii():
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError:
        sample = _foreign_lines(data)
    else:
        return "utf-8"

    if any(line.decode(errors="ignore").encode() == line for line in sample.splitlines()[:1]):
        return "utf-8-sig"  # UTF-8 that goes wrong later: decoding will name the line
    # A few labels seldom tell code pages apart, so the commonest is taken if it is plausible.
    if charset_normalizer.from_bytes(sample, cp_isolation=["cp1252"]):
        return "cp1252"
    for match in charset_normalizer.from_bytes(sample):
        if "a,1\n".encode(match.encoding) == b"a,1\n":
            return match.encoding
    raise ValueError("The file's encoding is unclear. Pass it, such as encoding='cp1252'.")


def _foreign_lines(data: bytes) -> bytes:
    """Sample the lines that are not ASCII, since only they say anything about the encoding."""
    first = _NOT_ASCII.search(data)
    start = data.rfind(b"\n", 0, first.start()) + 1 if first else 0
    lines = data[start : start + _HEAD_BYTES].splitlines()
    return b"\n".join(islice((line for line in lines if not line.isascii()), 200))


def _find_header(data: bytes, columns: Columns, delimiter: str | None) -> _Header:
    """Find the first line that names the wanted columns or, for a message, the most likely."""
    if delimiter is not None and not re.fullmatch(r"[\t !#-~]", str(delimiter)):
        raise ValueError(f"delimiter must be one ASCII character, such as ';'; got {delimiter!r}.")
    candidates = []
    lines = data[:_HEAD_BYTES].decode(errors="ignore").split("\n")[:HEADER_LINES]
    for number, line in enumerate(lines, 1):
        for mark in delimiter or _DELIMITERS:
            # Spaces after the header's delimiters are layout, and so are those of the rows.
            padded = mark == " " or line.count(mark + " ") == line.rstrip(mark).count(mark)
            dialect: dict[str, Any] = {"delimiter": mark, "skipinitialspace": padded}
            names = next(csv.reader([line[: csv.field_size_limit()]], **dialect), [])
            while names and not names[-1].strip():
                names.pop()
            candidates.append(_Header(number, names, dialect))
            if columns.are_in(names):
                return candidates[-1]
    best = max(candidates, key=lambda header: (len(header.names), columns.count_in(header.names)))
    if len(best.names) < 2:
        raise ValueError(
            "The file is empty, or has no header with several columns. If they are not separated "
            "by commas, semicolons, tabs or bars, pass delimiter=."
        )
    return best


def _read_cells(body: bytes, header: _Header, time_positions: list[int]) -> pd.DataFrame:
    """Read every column, since pandas lets a row with too many cells pass when it reads some."""
    width = len(header.names) + _SPARE_COLUMNS
    # An empty first row of full width fixes the number of columns.
    first_row = header.dialect["delimiter"].join(['""'] * width).encode() + b"\n"
    try:
        return pd.read_csv(
            io.BytesIO(first_row + body),
            header=None,
            dtype={i: object if i in time_positions else "category" for i in range(width)},
            na_filter=False,
            skip_blank_lines=False,
            **header.dialect,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        for line, record in _records(body, header):
            if len(record) > width:
                raise _too_many_cells(line, header) from None
        raise ValueError(f"The file is not a well-formed table: {error}") from None


def _records(body: bytes, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Give each row with its last line. It is slow, and serves only to locate irregular rows."""
    reader = csv.reader(io.StringIO(body.decode(), newline="\n"), strict=True, **header.dialect)
    line = header.line
    try:
        for record in reader:
            line = header.line + reader.line_num
            yield line, record
    except csv.Error:
        raise ValueError(
            f"A quote in the row at line {line + 1} is not closed properly. Close or remove it."
        ) from None


def _is_blank(cells: pd.DataFrame) -> np.ndarray:
    blank = np.ones(len(cells), bool)
    for _, values in cells.items():
        blank &= values.isin([text for text in values.unique() if not text.strip()]).to_numpy()
    return blank


def _too_many_cells(line: int, header: _Header) -> ValueError:
    return ValueError(
        f"Line {line} has more cells than the {len(header.names)} of the header. Put quotes "
        f"round cells that hold {header.dialect['delimiter']!r}, or name every column."
    )
