"""A fast path for the commonest file: every time in ISO form, with the same width and offset.

Such a column is read as bytes of fixed width and converted in bulk, so that no Python string is
made for each row. Any other column is parsed by `time_formats`, which gives the same result.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.times import fixed_offset

_ISO = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)(Z|[+-][01]\d:[0-5]\d|)")
_FIRST_YEAR = 1900
_MONTHS = np.arange(str(_FIRST_YEAR), "2200", dtype="datetime64[M]")
_MONTH_STARTS = _MONTHS.astype("datetime64[D]").view(np.int64)
_BLOCK = 2**14  # rows that fit the processor's cache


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
