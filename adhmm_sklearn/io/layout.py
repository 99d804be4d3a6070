"""How a text file or a sheet is laid out: its delimiter, its header, and where its rows start."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from adhmm_sklearn.io.columns import Columns, column_number, split_names
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Rows, invalid_option, some

WHITESPACE = "whitespace"
_DELIMITERS = ",;\t|"
_HEAD_BYTES = 2**23
_OTHER_KINDS = {
    re.compile(r'\s*(\{\s*["}]|\[\s*[\[\]{"])'): (
        "The file is JSON, not a table. Load it with pandas.read_json or pandas.json_normalize, "
        "and save it as CSV or Parquet."
    ),
    re.compile(r"\s*<[?!A-Za-z]"): "The file is XML or HTML, not a table. Export it as CSV.",
}
_NO_DELIMITER = (
    "The file has no header with several columns. If they are not separated by commas, "
    "semicolons, tabs or bars, pass {delimiter='whitespace'} or the character. If it has no "
    "header, pass {header=False}."
)

HEADER_LINES = 100  # how far down a file its header may be
Row = Sequence[Any]

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_TIME = re.compile(
    r"\W{0,2}(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? +)?"
    r"(?:\d{1,4}[-/.] ?\d\d?[-/.] ?\d|\d\d?:\d\d|\d{8}[T_ ]\d|\d{5,}(?:[.,]\d*)?\s*$"
    rf"|\d\d?\W{{0,2}}{_MONTH}\W{{0,2}}\d\d|{_MONTH}\W{{1,3}}\d\d?\W+\d\d)",
    re.IGNORECASE,
)


class TextLayout(NamedTuple):
    """What the top of a file shows."""

    names: list[Any]  # numbers from 1, if there is no header
    width: int  # the cells of the header, with the blank ones at its end
    dialect: dict[str, Any]
    n_lines: int  # above the rows
    start: int  # the position of the first row's first byte
    notices: tuple[Notice, ...] = ()
    in_runs: bool = False  # whether a run of delimiters is one, so that no cell can be empty


def find_layout(
    data: bytes, columns: Columns, delimiter: str | None, header: bool
) -> tuple[bytes, TextLayout]:
    """Find the layout, and give the text with one delimiter where it had a mix or a run."""
    if delimiter == WHITESPACE:
        data, layout = find_layout(data.replace(b"\t", b" "), columns, " ", header)
        return data, layout._replace(in_runs=True)
    if delimiter is not None and not re.fullmatch(r"[\t !#-~]", str(delimiter)):
        rule = "one ASCII character, such as ';', or 'whitespace'"
        raise invalid_option("delimiter", rule, delimiter)
    if not data or data.isspace():
        raise InputError("no_rows", "The file is empty.")
    head = _Head(data)
    if not header:
        return data, _numbered(head, columns, delimiter or _DELIMITERS)
    layout = _named(head, columns, delimiter or _DELIMITERS)
    if layout.dialect["delimiter"] != "\t" or not _is_aligned(head.lines[layout.n_lines - 1 :]):
        return data, layout
    while b"\t\t" in data:
        data = data.replace(b"\t\t", b"\t")
    layout = _named(_Head(data), columns, "\t")
    text = "The columns are lined up with runs of tabs, and each run was read as one delimiter."
    return data, layout._replace(notices=(*layout.notices, notice("aligned", text)), in_runs=True)


class _Head:
    """The first lines of a file."""

    def __init__(self, data: bytes) -> None:
        self.lines: list[str] = []
        self.starts = [0]
        while len(self.lines) < HEADER_LINES and (start := self.starts[-1]) < _HEAD_BYTES:
            end = data.find(b"\n", start)
            end = len(data) if end < 0 else end
            self.lines.append(data[start : min(end, start + _HEAD_BYTES)].decode(errors="ignore"))
            self.starts.append(end + 1)
            if end >= len(data) - 1:
                break

    def rows(self, dialect: dict[str, Any]) -> list[Row]:
        return [_cells(line, dialect) for line in self.lines]

    def refuse_other_kinds(self) -> None:
        for start, text in _OTHER_KINDS.items():
            if start.match("\n".join(self.lines)):
                raise InputError("not_a_table", text)


def _cells(line: str, dialect: dict[str, Any]) -> list[str]:
    return next(csv.reader([line], **dialect), [])


def _dialect(mark: str, line: str) -> dict[str, Any]:
    """Strip the spaces after delimiters from all rows, if one follows each in this line."""
    padded = mark == " " or line.count(mark + " ") == line.rstrip(mark).count(mark)
    return {"delimiter": mark, "skipinitialspace": padded}


def _named(head: _Head, columns: Columns, marks: str) -> TextLayout:
    """Lay out a file by the first line that names the wanted columns, or else the most likely."""
    candidates = []
    for index, line in enumerate(head.lines):
        for mark in marks:
            names = trimmed(_cells(line, dialect := _dialect(mark, line)))
            if is_header(names, columns):
                return _under(index, head, dialect, columns)
            candidates.append((len(names), columns.count_in(names), dialect))
    head.refuse_other_kinds()
    n_names, n_wanted, dialect = max(candidates, key=lambda candidate: candidate[:2])
    rows = head.rows(dialect)
    lengths = [len(row) for row in rows if trimmed(row)]
    is_stray = not n_wanted and 2 * lengths.count(1) > len(lengths)  # as a comma in a sentence is
    if not n_names or ((n_names < 2 or is_stray) and len(columns.needed) > 1):
        raise InputError("no_delimiter", _NO_DELIMITER)
    index = likely_header(rows, columns)
    return _under(index, head, _dialect(dialect["delimiter"], head.lines[index]), columns)


def _under(index: int, head: _Head, dialect: dict[str, Any], columns: Columns) -> TextLayout:
    rows: list[Row] = [_cells(line, dialect) for line in head.lines[: index + 1]]
    names, notices = trimmed(rows[index]), rows_above(rows, index, columns)
    return TextLayout(names, len(rows[index]), dialect, index + 1, head.starts[index + 1], notices)


def _numbered(head: _Head, columns: Columns, marks: str) -> TextLayout:
    """Lay out a file with no header, by the delimiter that most often puts a time in its column."""
    head.refuse_other_kinds()
    at = numbers_of(columns)
    time, last = at["time"][0], max(i for positions in at.values() for i in positions)

    def fit(mark: str) -> tuple[int, int, int]:
        rows = head.rows({"delimiter": mark})
        full = [row for row in rows if len(row) > last]
        times = [row[time] for row in full if not re.search("[;\t|]", row[time])]
        return sum(map(is_time, times)), len(full), usual_length(rows)

    mark = max(marks, key=fit)
    if last and len(marks) > 1 and fit(mark)[2] < 2:
        text = (
            "The columns are not separated by commas, semicolons, tabs or bars. Pass "
            "{delimiter='whitespace'} or the character."
        )
        raise InputError("no_delimiter", text)
    dialect = _dialect(mark, max(head.lines, key=lambda line: line.count(mark)))
    n_titles, width, notices = without_header(head.rows(dialect), columns)
    return TextLayout(
        list(range(1, width + 1)), width, dialect, n_titles, head.starts[n_titles], notices
    )


def _is_aligned(lines: list[str]) -> bool:
    """Tell whether a header and its rows agree only if each run of tabs is one delimiter."""
    rows = [line.split("\t") for line in lines if line.strip()]
    filled = [[i for i, cell in enumerate(row) if cell.strip()] for row in rows]
    return (
        any("\t\t" in line.strip() for line in lines)
        and all(len(each) == len(filled[0]) and each[0] == 0 for each in filled)
        and any(each != filled[0] for each in filled)
        and len(set(map(len, rows))) > 1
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
