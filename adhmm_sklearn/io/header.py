"""Tell a header from titles and from data, among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from adhmm_sklearn.io.columns import Columns, column_number, split_names
from adhmm_sklearn.messages.errors import InputError, invalid_option
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Rows, some

HEADER_LINES = 100  # how far down a file its header may be
Row = Sequence[Any]

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_TIME = re.compile(
    r"\W{0,2}(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? +)?"
    r"(?:\d{1,4}[-/.] ?\d\d?[-/.] ?\d|\d\d?:\d\d|\d{8}[T_ ]\d|\d{5,}(?:[.,]\d*)?\s*$"
    rf"|\d\d?\W{{0,2}}{_MONTH}\W{{0,2}}\d\d|{_MONTH}\W{{1,3}}\d\d?\W+\d\d)",
    re.IGNORECASE,
)


def is_time(cell: Any) -> bool:
    """Tell whether a cell looks like a date, a time of day, or a count of seconds or days."""
    return bool(_TIME.match(str(cell)))


def is_header(row: Row, columns: Columns) -> bool:
    """Tell whether a row names the wanted columns, and is no row of data that has those cells."""
    cells = columns.naming_cells(row)
    if not cells or not any(map(is_time, row)):
        return bool(cells)
    return not any(map(is_time, cells)) and not all(map(column_number, cells))


def trimmed(row: Row) -> list[Any]:
    """Drop the blank cells at a row's end."""
    end = len(row)
    while end and not str(row[end - 1]).strip():
        end -= 1
    return list(row[:end])


def likely_header(rows: list[Row], columns: Columns) -> int:
    """Find the header where no row has the wanted names: they may be numbers, or mistaken."""
    rows = [trimmed(row) for row in rows]
    widest = max(range(len(rows)), key=lambda i: (len(rows[i]), columns.count_in(rows[i])))
    is_data = [any(map(is_time, row)) for row in rows]
    above = [
        i for i in range(widest + 1) if not is_data[i] and 2 * len(rows[i]) > len(rows[widest])
    ]
    if above:
        return max(above, key=lambda i: len(rows[i]))
    text = (
        "The file seems to have no header: {line} holds {cells}. Pass {header=False}, and give "
        "the columns by number from 1."
    )
    first = next(i for i, row in enumerate(rows) if is_data[i] and 2 * len(row) > len(rows[widest]))
    raise InputError("no_header", text, line=Rows((first + 1,), "line"), cells=some(rows[first]))


def rows_above(rows: list[Row], header: int, columns: Columns) -> tuple[Notice, ...]:
    """Point out rows of data that stand above the header, and are left out with the titles."""
    names = trimmed(rows[header])
    at = columns.positions(names)
    times, last = at.under("time", "start"), max(at.under())
    lines = [
        number
        for number, row in enumerate(rows[:header], 1)
        if len(trimmed(row)) > last and any(is_time(row[i]) for i in times)
    ]
    text = "Skipped what looks like data above the header ({lines}). Move the header to the top."
    return (notice("skipped_lines", text, lines=Rows(tuple(lines), "line")),) if lines else ()


def numbers_of(columns: Columns) -> dict[str, list[int]]:
    """Give the wanted positions in a file with no header, whose columns must come by number."""
    wanted = columns.wanted | {"where": tuple(name for name, _ in columns.where)}
    positions = {}
    for option, names in wanted.items():
        if option not in columns.optional or names != (option,):
            numbers = [column_number(part) for name in names for part in split_names(name)]
            if None in numbers:
                rule = "a column's number, from 1, since the file has no header"
                raise invalid_option(option, rule, ",".join(map(str, names)))
            positions[option] = [number - 1 for number in numbers if number]
    return positions


def without_header(rows: list[Row], columns: Columns) -> tuple[int, int, tuple[Notice, ...]]:
    """Give the number of title rows and that of columns, with a notice of the titles."""
    at = numbers_of(columns)
    needed = max(i for positions in at.values() for i in positions) + 1
    if columns.where:  # which sets titles aside itself, and whose rows may be further down
        tests = [(i, values) for i, (_, values) in zip(at["where"], columns.where, strict=True)]
        rows = [row for row in rows if len(row) >= needed]
        kept = [row for row in rows if all(str(row[i]).strip() in values for i, values in tests)]
        return 0, usual_length(kept) or needed, ()
    width = usual_length([row for row in rows if len(row) >= needed]) or usual_length(rows)

    def is_title(row: Row) -> bool:
        filled = len(trimmed(row))
        if filled < needed and len(row) != width:
            return True
        return len(row) != width and not any(is_time(row[i]) for i in at["time"])

    n_titles = next((i for i, row in enumerate(rows) if not is_title(row)), 0)
    lines = tuple(number for number, row in enumerate(rows[:n_titles], 1) if trimmed(row))
    text = "Skipped {lines} as a title: the rows below have {n} cells."
    notices = (notice("skipped_lines", text, lines=Rows(lines, "line"), n=width),) if lines else ()
    return n_titles, width, notices


def usual_length(rows: list[Row]) -> int:
    """Give the commonest number of cells in rows that are not blank; a tie goes to the later."""
    lengths = Counter(len(row) for row in reversed(rows) if trimmed(row))
    return lengths.most_common(1)[0][0] if lengths else 0
