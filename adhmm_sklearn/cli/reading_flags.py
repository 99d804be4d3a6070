"""The flags that say how to read the log and the table of places."""

import re
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from adhmm_sklearn.io import PLACE_COLUMNS
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import quote


class StoreLast(Action):
    """Store a flag's value as argparse does, and remember any other that it replaces."""

    def __call__(self, _: Any, namespace: Namespace, value: Any, flag: str | None = None) -> None:
        """Store one value."""
        setattr(namespace, self.dest, value)
        if flag is not None:
            vars(namespace).setdefault("values_by_flag", {}).setdefault(flag, []).append(value)


class _AddTest(Action):
    def __call__(self, parser: Any, namespace: Namespace, text: Any, _: str | None = None) -> None:
        column, has_value, value = text.partition("=")
        if not (column.strip() and has_value):
            parser.error(f"--where must be COL=VALUE, such as 1=DET, but is {text!r}")
        vars(namespace).setdefault("where", {}).setdefault(column.strip(), []).append(value)


def repeated_flags(options: Namespace) -> list[Notice]:
    """Point out flags that were given different values, of which the last counts."""
    notices = []
    for flag, values in getattr(options, "values_by_flag", {}).items():
        if any(value != values[-1] for value in values):
            text = "{flag} was given more than once, and only the last, {last}, counts."
            if flag in ("--place", "--subject"):
                text += " To join columns, write {flag} a,b."
            notices.append(notice("repeated_flag", text, flag=flag, last=quote(str(values[-1]))))
    return notices


def add_reading(parser: ArgumentParser, stored: bool) -> None:
    """Add FILE and the flags. With `stored`, those of a fit are their defaults."""
    what = "files or folders: delimited text, maybe compressed; Parquet; xlsx"
    parser.add_argument("file", type=Path, nargs="+", metavar="FILE", help=what)
    as_fitted = " Each is by default as it was in the fit." * stored
    about = (
        "COL is a name, or a number from 1. Exports of VUE, Fathom, GLATOS and PTAGIS need none."
    )
    _add_columns(parser.add_argument_group("the log's columns", about + as_fitted))
    _add_times(parser.add_argument_group("its times"))
    _add_form(group := parser.add_argument_group("its rows and its form"))
    if stored:
        group.add_argument(
            "--forget", action="store_true", default=False, help="reuse none of these, but --tz"
        )
    add = parser.add_argument_group("the table of places").add_argument
    add("--places", type=Path, metavar="FILE", help="place, and latitude,longitude or start,end")
    add(
        "--places-columns",
        type=_place_columns,
        metavar="NAME=COL,...",
        help="its own names for those, such as place=site,start=deployed",
    )


def _add_columns(group: Any) -> None:
    who, where, until = (group.add_mutually_exclusive_group().add_argument for _ in range(3))
    add = group.add_argument
    who("--subject", metavar="COL", help="who was seen (default subject)")
    who("--no-subject", dest="subject", action="store_const", const=None, help="all rows are one")
    who("--subject-from-file", action="store_true", help="the subject is the file's name")
    add("--time", metavar="COL", help="when (default time)")
    add("--date", metavar="COL", help="the date, if --time has only the time of day")
    until("--end", metavar="COL", help="when a stay ends; a,b is a date and a time")
    until("--duration", metavar="COL", help="or how long it lasts")
    add("--duration-unit", choices=["ms", "s", "min", "h", "d"], help="what bare durations count")
    where("--place", metavar="COL", help="where (default place); a,b joins two columns")
    where("--place-from-file", action="store_true", help="the place is the file's name")
    where("--grid", metavar="LENGTH", help="the places are cells of this size, such as 500m")
    add("--latitude", metavar="COL", help="in degrees, for --grid or for the table of places")
    add("--longitude", metavar="COL", help="likewise")


def _add_times(group: Any) -> None:
    add, order = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--tz", metavar="ZONE", help="the local clock, such as Europe/Berlin or UTC-03:30")
    add("--source-tz", metavar="ZONE", help="the clock the times were written on, if not local")
    order("--dayfirst", action="store_const", const=True, help="03/04/2024 is in April")
    order("--monthfirst", dest="dayfirst", action="store_const", const=False, help="or in March")
    add("--time-format", metavar="FORMAT", help="for unusual times, such as '%%d%%m%%Y %%Hh%%M'")
    add("--epoch-unit", choices=["s", "ms", "us", "ns", "excel"], help="what numeric times count")


def _add_form(group: Any) -> None:
    add = group.add_argument
    add(
        "--where", action=_AddTest, metavar="COL=VALUE", help="keep only such rows; may be repeated"
    )
    add("--na", action="append", metavar="TEXT", help="what stands for empty; may be repeated")
    add(
        "--incomplete", choices=["skip", "raise"], help="for rows with an empty cell (default skip)"
    )
    add("--no-header", dest="header", action="store_false", help="the first line is data")
    add("--encoding", metavar="NAME", help="such as cp1252 (default: detected)")
    add(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        metavar="CHAR",
        help="one character, tab or whitespace (default: detected)",
    )
    add("--sheet", metavar="NAME", help="of a workbook")


def _place_columns(text: str) -> dict[str, str | None]:
    """Split only at commas before a name and "=", since a column's own name may hold one."""
    columns = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", text):
        name, has_column, column = map(str.strip, pair.partition("="))
        if name not in PLACE_COLUMNS or not has_column:
            names = ", ".join(PLACE_COLUMNS)
            raise ArgumentTypeError(f"{pair!r} is not NAME=COL, with a NAME among {names}")
        columns[name] = column or None
    return columns
