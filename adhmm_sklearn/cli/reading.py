"""The command's input: the log, the table of places, and the stored form of their options."""

import datetime as dt
import inspect
from argparse import Namespace
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from adhmm_sklearn.cli.arguments import repeated_flags
from adhmm_sklearn.events import read_events, read_places
from adhmm_sklearn.io.coordinates import mean_coordinates
from adhmm_sklearn.io.log_file import LogOptions
from adhmm_sklearn.io.read import read_files
from adhmm_sklearn.messages.notices import warn
from adhmm_sklearn.messages.text import count

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(read_events).parameters.items()
    if name not in ("path", "return_notices")
}
# Keywords of read_events, but that "date" and "time" together make its `time`.
READING = (*_DEFAULTS, "date")
# One of these, given to predict, replaces whichever the fit had.
_ALTERNATIVES = [
    {"time_format", "epoch_unit"},
    {"subject", "subject_from_file"},
    {"place", "place_from_file", "grid"},
    {"end", "duration"},
]


class Reading(NamedTuple):
    """How a fit read its log, as model.adhmm keeps it for `predict`."""

    options: dict[str, Any]
    believes_header: bool = True  # the first release took no zone from it, and knew no exports

    def describe(self) -> dict[str, Any]:
        """Give the entries for the manifest's `command`."""
        return {"reading": self.options, "believes_header": self.believes_header}

    @classmethod
    def rebuild(cls, command: dict[str, Any]) -> "Reading":
        """Undo `describe`, trusting nothing."""
        options = dict(command["reading"])
        if not all(_can_be_stored(name, value) for name, value in options.items()):
            raise ValueError("its options for reading a log are unknown")
        return cls(options, command.get("believes_header") is True)


class Input(NamedTuple):
    """All that the command read."""

    log: pd.DataFrame
    places: pd.DataFrame | None  # the table of places, if there is one
    reading: Reading


def input_paths(options: Namespace) -> list[Path]:
    """List what the command line names for reading, which no output may replace."""
    paths = [*options.file, *([options.places] if "places" in options else [])]
    return [path.expanduser() for path in paths]


def input_name(options: Namespace) -> str:
    """Name the log, for a title."""
    first, *others = options.file
    return first.absolute().name + (f" and {count(len(others), 'other')}" if others else "")


def read_input(
    options: Namespace, stored: Reading | None = None, tz: dt.tzinfo | None = None
) -> Input:
    """Read what the command line names. `predict` passes the fit's options and the local clock."""
    warn(repeated_flags(options))
    if any(path.is_dir() and path.samefile(options.out) for path in input_paths(options)):
        raise ValueError("--out is the log's folder, whose every file is read. Choose another.")
    given = {name: getattr(options, name) for name in READING if name in options}
    keywords = _DEFAULTS | given
    if stored is not None:
        replaced = {name for names in _ALTERNATIVES if names & given.keys() for name in names}
        earlier = {k: v for k, v in stored.options.items() if not (options.forget or k in replaced)}
        keywords = _DEFAULTS | earlier | given | {"tz": tz}
    if (date := keywords.pop("date", None)) is not None:
        keywords["time"] = (date, keywords["time"])
    checked = LogOptions.of(keywords)
    if stored is not None and not stored.believes_header:
        checked = checked.taking_headers_literally()

    table = _read_table(options, keywords)
    log, notices = read_files(
        options.file, checked, but=[options.out, getattr(options, "places", options.out)]
    )
    can_be_away = stored is None and not getattr(options, "away", False)
    warn(each for each in notices if each.kind != "receivers" or can_be_away)
    if "latitude" in log and len(means := mean_coordinates(log)):
        table = means if table is None else _completed(table, means)
    return Input(log, table, Reading(given))


def _read_table(options: Namespace, keywords: dict[str, Any]) -> pd.DataFrame | None:
    """Read --places on the log's clock, and in the log's format if its own cannot be detected."""
    if "places" not in options:
        if "places_columns" in options:
            raise ValueError("--places-columns describes the file that --places names. Pass both.")
        return None
    clock = {name: keywords[name] for name in ("tz", "source_tz", "dayfirst", "na")}
    clock["columns"] = getattr(options, "places_columns", None)
    form = ("encoding", "delimiter", "time_format", "epoch_unit")
    saved = {name: keywords[name] for name in form if keywords[name]}
    try:
        table, notices = read_places(options.places, **clock, return_notices=True)
    except ValueError as error:
        return _in_logs_form(options.places, clock, saved, error)
    if "encoding" in saved and any(each.kind == "encoding" for each in notices):
        return read_places(options.places, **clock, encoding=saved["encoding"])
    warn(notices)
    return table


def _in_logs_form(
    path: Path, clock: dict[str, Any], saved: dict[str, Any], error: ValueError
) -> pd.DataFrame:
    """Read the table with as few of the log's options as it needs, or raise its first error."""
    for size in range(1, len(saved) + 1):
        for some in combinations(saved.items(), size):
            with suppress(ValueError):
                return read_places(path, **clock, **dict(some))
    raise error


def _completed(table: pd.DataFrame, means: pd.DataFrame) -> pd.DataFrame:
    """Give the log's coordinates to the places for which the table has none."""
    if "latitude" in table:
        means = means[~means["place"].isin(table["place"][table["latitude"].notna()])]
    filled = {}
    for name, by_place in means.set_index("place").items():
        degrees = table["place"].map(by_place)
        filled[name] = table[name].fillna(degrees) if name in table else degrees
    new = means[~means["place"].isin(table["place"])]
    return pd.concat([table.assign(**filled), new], ignore_index=True)


def _can_be_stored(name: str, value: Any) -> bool:
    if name == "where":
        return isinstance(value, dict) and all(_can_be_stored("na", v) for v in value.values())
    if name == "na":
        return isinstance(value, list) and all(isinstance(text, str) for text in value)
    return name in READING and isinstance(value, str | bool | None)
