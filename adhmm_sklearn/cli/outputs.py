"""The command's CSV files, written a subject at a time, in which labels stay text.

A timeline has millions of rows, so a column is formatted as a whole: as a matrix of bytes with a
row for each cell, padded with a byte that UTF-8 never uses.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import DAY
from adhmm_sklearn.events.timeline import PlainTable, distinct, n_rows, rows_of
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, some
from adhmm_sklearn.subjectwise.ratios import EFFECT_COLUMNS, Effects

_PADDING = b"\xff"
_BLOCK_BYTES = 2**21
# The most that the columns without labels take in a row.
_OTHER_BYTES = 64
_SIGN = "[=+@\uff1d\uff0b\uff20\uff0d-]"  # spreadsheets take the full-width signs too
# Labels that begin with apostrophes get one more, so that no two labels become one.
_FORMULA = re.compile(rf"'*(\s*{_SIGN}.|[\t\r])", re.DOTALL)
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')
_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?")
# A spreadsheet that splits at semicolons or tabs ignores the quotes, and starts a cell here.
_INNER_FORMULA = re.compile(rf"""(?<=[;\t\r\n])(?=['"\s]*{_SIGN})""")


def write_check(file: BinaryIO, table: pd.DataFrame | None) -> None:
    """Write check.csv, which has only its header if there was no check."""
    if table is None:
        table = pd.DataFrame(columns=["method", "right", "stated", "hidden"])
    file.write(table.to_csv(index=False, float_format="%.4f", lineterminator="\n").encode())


def write_effects(file: BinaryIO, effects: Effects | None) -> None:
    """Write effects.csv, in which an interval that cannot be given is empty."""
    table = pd.DataFrame(columns=EFFECT_COLUMNS) if effects is None else effects.table()
    labels = table.filter(["covariate", "level", "reference"])
    table = table.assign(**{name: cells.map(_as_text) for name, cells in labels.items()})
    text = table.to_csv(index=False, float_format="%.8g", lineterminator="\n")
    file.write(text.encode(errors="backslashreplace"))


class Text(NamedTuple):
    """Some rows of a table as CSV, and the labels in them that got an apostrophe."""

    header: str
    lines: Iterable[bytes]
    guarded: set[str]

    @classmethod
    def of(cls, table: PlainTable, at_once: bool = False) -> "Text":
        """Format rows while they are written or, to be sent to another process, `at_once`."""
        blocks = lines(table)
        return cls(
            "".join(map(_quoted, table))[:-1], list(blocks) if at_once else blocks, guarded(table)
        )


class TableWriter:
    """Writes UTF-8 lines to files by the name of their table."""

    def __init__(self, files: Mapping[str, BinaryIO]) -> None:
        self._files = files
        self._begun: set[str] = set()
        self._guarded: set[str] = set()

    def write(self, name: str, text: Text) -> None:
        """Add rows to a table. Its first rows bring the header."""
        if name not in self._begun:
            self._begun.add(name)
            self._files[name].write(f"{text.header}\n".encode())
        for block in text.lines:
            self._files[name].write(block)
        self._guarded |= text.guarded

    def warn_of_formulas(self) -> None:
        """Say which labels were changed, if any were."""
        if self._guarded:
            text = (
                "In the CSV files, the labels {labels} have an apostrophe added, so that a "
                "spreadsheet does not run them as formulas."
            )
            warn_user(Message("formulas", text, labels=some(sorted(self._guarded))))


def lines(table: PlainTable) -> Iterator[bytes]:
    """Yield the rows of a table, without its header, a block at a time."""
    quoted = {
        name: [_quoted(label) for label in column.names]
        for name, column in table.items()
        if isinstance(column, Labels)
    }
    width = _OTHER_BYTES + sum(max(map(len, each), default=0) for each in quoted.values())
    size = 1 + _BLOCK_BYTES // width
    for start in range(0, n_rows(table), size):
        pieces = []
        for name, column in rows_of(table, slice(start, start + size)).items():
            if name in quoted:
                pieces.append(_by_value(column.codes, quoted[name].__getitem__))
            else:
                pieces += _pieces(name, column)
        block = np.concatenate(pieces, axis=1)
        block[:, -1] = ord("\n")
        yield block.tobytes().replace(_PADDING, b"")


def guarded(table: PlainTable) -> set[str]:
    """List the labels in a table's rows that get an apostrophe."""
    columns = [column for column in table.values() if isinstance(column, Labels)]
    return {
        text
        for codes, names in columns
        for code, text in enumerate(map(str, names))
        if _as_text(text) != text and code in codes
    }


@lru_cache(maxsize=2**16)
def _as_text(label: str) -> str:
    """Add the apostrophes that keep a spreadsheet from running a label as a formula."""
    is_formula = _FORMULA.match(label) and not _NUMBER.fullmatch(label)
    return "'" * bool(is_formula) + _INNER_FORMULA.sub("'", label)


def _quoted(label: Any) -> str:
    text = _as_text(str(label))
    return '"' + text.replace('"', '""') + '",' if _NEEDS_QUOTES.search(text) else f"{text},"


def _pieces(name: str, values: np.ndarray) -> list[np.ndarray]:
    """Give matrices that side by side make a column's cells, each with a comma at its end."""
    match values.dtype.kind:
        case "b":
            return [_TRUTHS.take(values, axis=0)]
        case "f":
            return _decimals(values)
        case "M":
            days, seconds = np.divmod(values.astype("datetime64[s]").view(np.int64), DAY)
            codes, used = distinct(days)
            dates = used.astype("datetime64[D]").astype("S10")
            dates = dates.view(np.uint8).reshape(-1, 10).take(codes, axis=0)
            if name == "date":
                return [dates, np.full((len(days), 1), ord(","), np.uint8)]
            return [dates, _by_value(seconds, _time_of_day)]
    return [_by_value(values, "{},".format)]


@lru_cache(maxsize=2**12)
def _time_of_day(seconds: int) -> str:
    return f"T{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02},"


def _decimals(values: np.ndarray) -> list[np.ndarray]:
    """Write numbers just as the format ``.6f`` does."""
    if not (values.min() >= 0 and values.max() < 1e8):
        return [_matrix(f"{value:.6f}," for value in values.tolist())]
    scaled = values * 1e6
    millionths = np.rint(scaled).astype(np.int64)
    # The product is itself rounded, which may have taken it across a tie.
    for row in np.flatnonzero(0.5 - abs(scaled - millionths) <= 1e-15 * scaled):
        millionths[row] = int(f"{values[row]:.6f}".replace(".", ""))
    thousandths, last = np.divmod(millionths, 1000)
    whole, first = np.divmod(thousandths, 1000)
    return [
        _by_value(whole, "{}.".format),
        _FIRST_DIGITS.take(first, axis=0),
        _LAST_DIGITS.take(last, axis=0),
    ]


def _by_value(values: np.ndarray, write: Callable[[int], str]) -> np.ndarray:
    """Write each distinct whole number once."""
    codes, used = distinct(values)
    return _matrix(map(write, used.tolist())).take(codes, axis=0)


def _matrix(texts: Iterable[str]) -> np.ndarray:
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    width = max(map(len, encoded))
    padded = b"".join([each.rjust(width, _PADDING) for each in encoded])
    return np.frombuffer(padded, np.uint8).reshape(-1, width)


_TRUTHS = _matrix(["false,", "true,"])
_FIRST_DIGITS = _matrix(f"{n:03}" for n in range(1000))
_LAST_DIGITS = _matrix(f"{n:03}," for n in range(1000))
