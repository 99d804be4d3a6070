"""The command's input: the log, its side tables, and the stored form of their options."""

import datetime as dt
import inspect
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from adhmm_sklearn.cli.arguments import given, repeated_flags
from adhmm_sklearn.events import EventBinner, read_events
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.places import MAX_PLACES
from adhmm_sklearn.events.study import helpful, is_zoned, near_labels
from adhmm_sklearn.io import SIDE_COLUMNS
from adhmm_sklearn.io.coordinates import mean_coordinates, moved_places
from adhmm_sklearn.io.editions import Rules, latest_rules, stored_rules
from adhmm_sklearn.io.event_log import HEADER_ZONE
from adhmm_sklearn.io.log_file import LogOptions
from adhmm_sklearn.io.read import ReadLog, read_files
from adhmm_sklearn.io.read_side_table import ReadTable, read_side_table
from adhmm_sklearn.io.rows import Origin
from adhmm_sklearn.io.side_table import PLACES, SIDE_TABLES, SideTable
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.notices import Notice, notice, warn, warn_user
from adhmm_sklearn.messages.text import InputError, Message, Option, Rows, count, message_of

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
    rules: Rules

    def describe(self) -> dict[str, Any]:
        """Give the entries for the manifest's `command`."""
        return {"reading": self.options, "believes_header": True, "rules": self.rules.edition}

    @classmethod
    def rebuild(cls, command: dict[str, Any]) -> "Reading":
        """Undo `describe`, trusting nothing."""
        options = dict(command["reading"])
        if not all(_can_be_stored(name, value) for name, value in options.items()):
            raise ValueError("its options for reading a log are unknown")
        edition = command.get("rules", 2) if command.get("believes_header") is True else 1
        return cls(options, stored_rules(edition))


class Input(NamedTuple):
    """All that the command read."""

    log: pd.DataFrame
    places: pd.DataFrame | None  # the table of places, if there is one
    of_binner: dict[str, pd.DataFrame]  # the other side tables that were given, by option
    reading: Reading
    origins: dict[str, Origin]  # by option, and the log's under ""
    unread: Counter[str]  # the log's rows that are not in `log`, by the kind of their notice


def input_paths(options: Namespace) -> list[Path]:
    """List what the command line names for reading, which no output may replace."""
    paths = [*options.file, *(getattr(options, name) for name in SIDE_COLUMNS if name in options)]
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
    _check_paths(options)
    flags = given(options, READING)
    keywords = _DEFAULTS | flags
    if stored is not None:
        replaced = {name for names in _ALTERNATIVES if names & flags.keys() for name in names}
        earlier = {k: v for k, v in stored.options.items() if not (options.forget or k in replaced)}
        keywords = _DEFAULTS | earlier | flags | {"tz": tz}
    if (date := keywords.pop("date", None)) is not None:
        keywords["time"] = (date, keywords["time"])
    others = [options.out, *input_paths(options)[len(options.file) :]]
    rules = stored.rules if stored else latest_rules()
    read = _read_log(options.file, keywords, rules, others)

    log, notices, origins = read.events, read.notices, {"": read.origin}
    tables: dict[str, pd.DataFrame] = {}
    for kind in (kind for kind in SIDE_TABLES.values() if kind.option in options):
        table = _read_table(kind, options, keywords, read.dayfirst, rules)
        if kind is PLACES and len(table.rows) > MAX_PLACES:
            table = _of_the_log(table, log["place"].cat.categories.tolist())
        tables[kind.option], origins[kind.option] = table.rows, table.origin
        notices = notices + table.notices + _table_zone(kind, table, options, keywords, log)
    notices = helpful(notices, tables.get("subjects"), log["subject"].cat.categories.tolist())

    places, located, settled = tables.pop("places", None), log, set()
    if stored is not None or getattr(options, "away", False):
        settled.add("receivers")
    if "latitude" in log and places is not None and "receiver" in places:
        with naming_lines(origins):
            located = _at_places(log, places, keywords["tz"])
        settled.add("moved")
        unmapped = log[~log["place"].isin(places["receiver"])]
        warn([] if keywords["grid"] else moved_places(unmapped))
    elif stored is not None and places is None:  # the fit's table applies
        settled.add("moved")
    warn(each for each in notices if each.kind not in settled)
    if "latitude" in log and len(means := mean_coordinates(located)):
        places = means if places is None else _completed(places, means)
    return Input(log, places, tables, Reading(flags, rules), origins, read.skipped)


def _check_paths(options: Namespace) -> None:
    """Find what is wrong with them before a large log is read."""
    if any(path.is_dir() and path.samefile(options.out) for path in input_paths(options)):
        raise ValueError("--out is the log's folder, whose every file is read. Choose another.")
    for name in SIDE_COLUMNS:
        if name in options:
            getattr(options, name).expanduser().stat()
        elif flags := [f"--{name}-{of}" for of in ("columns", "tz") if f"{name}_{of}" in options]:
            raise ValueError(f"{flags[0]} describes the file that --{name} names. Pass both.")
        time_zone(getattr(options, f"{name}_tz", None), f"{name}_tz")


def _read_log(paths: Any, keywords: dict[str, Any], rules: Rules, but: list[Path]) -> ReadLog:
    """Read the log by the rules of the fit, and say if today's would give other events."""
    options, newest = LogOptions.of(keywords, rules), LogOptions.of(keywords)
    if options.rules == newest.rules:  # there is nothing to compare
        return read_files(paths, options, but)

    def digest(log: pd.DataFrame) -> int:
        local = log[["subject", "place"]].assign(time=log["time"].dt.tz_localize(None))
        return pd.util.hash_pandas_object(local, index=False).sum()

    today = None
    with suppress(ValueError):
        today = digest(read_files(paths, newest, but).events)
    read = read_files(paths, options, but)
    if today != digest(read.events) and all(n.kind != "zone_as_fitted" for n in read.notices):
        text = (
            "The log was read as the earlier release that made the fit read it. This release would "
            "find other times, labels or rows in it. Fit again to have those."
        )
        read.notices.append(notice("as_fitted", text))
    return read


def _read_table(
    kind: SideTable,
    options: Namespace,
    keywords: dict[str, Any],
    logs_dayfirst: bool | None,
    rules: Rules,
) -> ReadTable:
    """Read a side table on the log's clock, with as few of the log's other options as it needs."""
    clock = {name: keywords[name] for name in ("tz", "source_tz", "dayfirst", "na")}
    clock["columns"] = getattr(options, flag := f"{kind.option}_columns", None)
    own_zone = getattr(options, f"{kind.option}_tz", None)
    clock["source_tz"] = own_zone or keywords["source_tz"]
    form = ("encoding", "delimiter", "time_format", "epoch_unit")
    saved = [(name, keywords[name]) for name in form if keywords[name]]

    def with_flag(field: Any) -> Any:
        """Put the table's own flags in the place of the log's, in a message or a field."""
        if isinstance(field, Message):
            text = field.template
            if own_zone or not keywords["source_tz"]:
                text = text.replace("{source_tz=", f"{{{kind.option}_tz=")
            return Message(field.kind, text, **{k: with_flag(v) for k, v in field.fields.items()})
        is_columns = isinstance(field, Option) and field.name == "columns"
        return field._replace(name=flag) if is_columns else field

    path, errors = getattr(options, kind.option), []
    for some in (dict(c) for size in range(len(saved) + 1) for c in combinations(saved, size)):
        try:
            table = read_side_table(kind, path, clock | some, logs_dayfirst, rules)
        except InputError as error:
            errors.append(error.message)
            continue
        if not (keywords["encoding"] and any(each.kind == "encoding" for each in table.notices)):
            told = [n._replace(message=with_flag(n.message)) for n in table.notices]
            return table._replace(notices=told)
    raise InputError.of(with_flag(errors[0]))


def _table_zone(
    kind: SideTable,
    table: ReadTable,
    options: Namespace,
    keywords: dict[str, Any],
    log: pd.DataFrame,
) -> list[Notice]:
    """Say how a table's times were read, if the log's were converted and nothing has said so."""
    local, has_zone = log["time"].dt.tz, is_zoned(table.rows)
    source = time_zone(keywords["source_tz"], "source_tz") or log.attrs.get(HEADER_ZONE)
    is_converted = keywords["tz"] is not None and local is not None and str(source) != str(local)
    if not is_converted or has_zone is None or any(n.kind == "header_zone" for n in table.notices):
        return []
    zone = getattr(options, flag := f"{kind.option}_tz", None) or keywords["source_tz"]
    text = "The log's times were converted to {local}. Those of {name} "
    if zone:
        text += "were too, from {zone} unless they state a zone. To name another, pass {flag}."
    elif has_zone:
        text += "state their zone, and were converted too."
    else:
        text += "have no zone, and were taken as local. If they are not, pass {by}."
    fields = {
        "local": str(local),
        "name": table.origin.names[0],
        "zone": zone,
        "flag": Option(flag),
    }
    told = "stated_zone" if has_zone and not zone else "table_zone"  # which leaves nothing to do
    return [notice(told, text, by=Option(flag, str(source or "UTC")), **fields)]


def _of_the_log(table: ReadTable, labels: list[str]) -> ReadTable:
    """Cut a huge table of places, such as a country's cell towers, down to those of the log."""
    rows, notices, origin = table
    is_named = rows.filter(["place", "receiver"]).isin(labels).any(axis=1)
    kept = rows["place"].isin(rows["place"][is_named]).to_numpy()
    kept = kept if kept.any() else np.arange(len(rows)) < 3  # for the fit to show how they differ
    if kept.all():
        return table
    text = "Kept only the {n:,} of {total:,} rows in {places=} that concern the log's places."
    told = [notice("large_table", text, n=kept.sum(), total=len(kept))]
    told += near_labels(labels, dict.fromkeys(rows["place"].tolist()), "places")
    origin = origin._replace(numbers=[origin.numbers[0][kept]])
    return ReadTable(rows[kept].reset_index(drop=True), notices + told, origin)


@contextmanager
def naming_lines(origins: dict[str, Origin]) -> Iterator[None]:
    """Make the block's errors and warnings name lines of the files, and not rows of the frames."""

    def as_lines(field: Any) -> Any:
        is_known = isinstance(field, Rows) and field.of in origins
        return origins[field.of].name(field) if is_known else field

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except InputError as error:
        raise InputError.of(error.message.rewritten(as_lines)) from None
    for each in caught:
        message = message_of(cast(Warning, each.message))
        if not isinstance(message, Message):
            warn_user(message, each.category)
        elif "table" not in message.fields:  # a side table's faults were told when it was read
            warn_user(message.rewritten(as_lines), each.category)


def _at_places(log: pd.DataFrame, places: pd.DataFrame, tz: Any) -> pd.DataFrame:
    """Give the rows of a log with the places at which their receivers stood."""
    events, _ = Options.of(EventBinner(tz=tz, places=places)).read(log)
    return log.iloc[events.rows].assign(place=events.places.values())


def _completed(table: pd.DataFrame, means: pd.DataFrame) -> pd.DataFrame:
    """Give the log's coordinates to the places for which the table has none."""
    # Afterwards, the table lists every spelling.
    warn(near_labels(means["place"].tolist(), dict.fromkeys(table["place"].tolist()), "places"))
    if not table["place"].isin(means["place"]).any():
        text = (
            "No place of the log is in {places=}, so that table has no effect. If another of its "
            "columns has the log's places, name it, as in --places-columns place=COL."
        )
        warn([notice("unlisted_places", text)])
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
