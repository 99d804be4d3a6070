"""The command's input: the flags that say how to read it, their stored form, and the reading."""

import datetime as dt
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from adhmm_sklearn.events import read_events

# Keywords of read_events, but that "date" and "time" together make its `time`.
READING = (
    *("subject", "date", "time", "place", "tz", "source_tz", "dayfirst", "time_format"),
    *("epoch_unit", "incomplete", "encoding", "delimiter", "sheet"),
)


class Reading(NamedTuple):
    """How a fit read its log, as model.adhmm keeps it for `predict`."""

    options: dict[str, Any]

    @property
    def format_version(self) -> int:
        """The oldest format of saved models whose readers know these options."""
        return 1

    def describe(self) -> dict[str, Any]:
        """Give the entries for the manifest's `command`."""
        return {"reading": self.options}

    @classmethod
    def rebuild(cls, command: dict[str, Any]) -> "Reading":
        """Undo `describe`, trusting nothing."""
        options = command["reading"]
        if not all(k in READING and isinstance(v, str | bool | None) for k, v in options.items()):
            raise ValueError("its options for reading a log are unknown")
        return cls(options)


class Input(NamedTuple):
    """All that the command read."""

    log: pd.DataFrame
    places: pd.DataFrame | None  # the table of places, if there is one
    reading: Reading


def add_reading(parser: ArgumentParser, stored: bool) -> None:
    """Add FILE and the flags. With `stored`, those of a fit are their defaults."""
    what = "delimited text, maybe compressed; Parquet; xlsx"
    parser.add_argument("file", type=Path, metavar="FILE", help=what)
    description = "Each is by default as it was in the fit." if stored else None
    group = parser.add_argument_group("reading the log", description)
    who, order = (group.add_mutually_exclusive_group().add_argument for _ in range(2))
    add = group.add_argument
    who("--subject", metavar="COL", help="the column of who was seen (default subject)")
    who("--no-subject", dest="subject", action="store_const", const=None, help="all rows are one")
    add("--time", metavar="COL", help="the column of when (default time)")
    add("--date", metavar="COL", help="the column of dates, if --time has only the time of day")
    add("--place", metavar="COL", help="the column of where (default place)")
    add("--tz", metavar="ZONE", help="the local clock, such as Europe/Berlin")
    add("--source-tz", metavar="ZONE", help="the clock the times were written on, if not local")
    order("--dayfirst", action="store_const", const=True, help="03/04/2024 is in April")
    order("--monthfirst", dest="dayfirst", action="store_const", const=False, help="or in March")
    add("--time-format", metavar="FORMAT", help="for unusual times, such as '%%d%%m%%Y %%Hh%%M'")
    add("--epoch-unit", choices=["s", "ms", "us", "ns", "excel"], help="what numeric times count")
    add(
        "--incomplete", choices=["skip", "raise"], help="for rows with an empty cell (default skip)"
    )
    add("--encoding", metavar="NAME", help="such as cp1252 (default: detected)")
    add(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        metavar="CHAR",
        help="one character, or tab (default: detected)",
    )
    add("--sheet", metavar="NAME", help="of a workbook")
    if stored:
        add("--forget", action="store_true", default=False, help="do not reuse them, but for --tz")


def input_paths(options: Namespace) -> list[Path]:
    """List what the command line names for reading, which no output may replace."""
    return [options.file.expanduser()]


def input_name(options: Namespace) -> str:
    """Name the log, for a title."""
    return options.file.name


def read_input(
    options: Namespace, stored: Reading | None = None, tz: dt.tzinfo | None = None
) -> Input:
    """Read what the command line names. `predict` passes the fit's options and the local clock."""
    given = {name: getattr(options, name) for name in READING if name in options}
    keywords = dict(given)
    if stored is not None:
        earlier = {} if options.forget else dict(stored.options)
        if given.keys() & {"time_format", "epoch_unit"}:
            earlier |= {"time_format": None, "epoch_unit": None}
        keywords = earlier | given | {"tz": tz}
    if (date := keywords.pop("date", None)) is not None:
        keywords["time"] = (date, keywords.get("time", "time"))
    return Input(read_events(options.file, **keywords), None, Reading(given))
