"""Read one file of a log, under the options of `read_events`."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import COORDINATES, LABELS, LOG_EXPORTS, TIMES, Columns, normalized
from adhmm_sklearn.io.coordinates import grid_cells, grid_metres, parse_coordinates
from adhmm_sklearn.io.event_log import (
    check_duration_unit,
    check_incomplete,
    parse_durations,
    parse_log,
)
from adhmm_sklearn.io.files import FileFormat, label_of
from adhmm_sklearn.io.labels import as_categories, joined
from adhmm_sklearn.io.layout import is_time
from adhmm_sklearn.io.table import Table, check_na, check_where
from adhmm_sklearn.io.times import NamedZone, TimeParser, time_zone
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, Rows, invalid_option, quote

_RECEIVERS = (
    "The places are receivers, and a subject can be out of range of them all. Pass {away=True} to "
    "the fit to allow for that."
)

_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=UTC|GMT)(?=[A-Z][a-z])")
_UTC = re.compile(
    r"(?:\b|(?<=time)|(?<=date)|(?<=stamp))(?:utc|gmt|zulu)(?:(?![a-z])|(?=time|date))"
    r"(?: ?(?P<sign>[+-]|plus|minus) ?(?P<shift>\d[\d:.]*)|(?P<more> ?[+/]| ?\d| offset))?"
)
_BARE_OFFSET = re.compile(r"[(\[ ]([+-]\d\d:?\d\d)[)\]]?$")
_REGION = re.compile(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}")
# People write these for a clock with summer time and for one without, and some name several zones.
_ABBREVIATION = re.compile(
    r"\b(?:(?:[ACEHMNP]|AK|A[CEW]|NZ)[SD]T|[CEMW]ES?T|[BIJK]ST|SAST|MES?Z)\b"
)
_LITERAL_UTC = re.compile(r"(?<!%)(?:Z$|UTC|GMT)(?![+-])")

_STATED = "{source} says that the times are in {zone}, "
_CONVERTED = _STATED + "so they were converted to {local}. If that is wrong, pass {source_tz=}."
_KEPT = _STATED + "which serves as the local clock. Pass {tz=} to convert them to another."
_OVERRIDDEN = _STATED + "and {source_tz=} overrides that."
_UNCLEAR = (
    "{source} may name a zone, but not one fixed offset, so the times were taken as local. If they "
    "are not, pass {tz=} and their own zone, such as {source_tz='UTC-5'}."
)
_AS_FITTED = _STATED + (
    "but they were taken as local, as in the fit by an earlier release. Fit again to have them "
    "converted."
)


class LogFile(NamedTuple):
    """The events of one file."""

    events: pd.DataFrame
    row_numbers: np.ndarray
    row_noun: str
    notices: list[Notice]
    header_zone: str | None  # if the times have their zone from the header

    def where(self, positions: np.ndarray) -> Rows:
        """Name the rows of some events, for a message."""
        return Rows(tuple(self.row_numbers[positions].tolist()), self.row_noun)


@dataclass(frozen=True)
class LogOptions:
    """The checked options of `read_events`."""

    columns: Columns
    file_format: FileFormat
    parser: TimeParser
    incomplete: str
    from_file: tuple[str, ...]  # the labels that are the file's name
    grid: float | None  # in metres
    duration_unit: str | None
    notes_na: bool
    believes_header: bool = True

    @classmethod
    def of(cls, given: dict[str, Any]) -> "LogOptions":
        """Check the keywords of `read_events`, all of which must be given."""
        for flag in ("header", "subject_from_file", "place_from_file"):
            if not isinstance(given[flag], bool | np.bool_):
                raise invalid_option(flag, "True or False", given[flag])
        names = {option: given[option] for option in ("time", *LABELS, "end", "duration")}
        names |= _coordinates(given)
        from_file = tuple(label for label in LABELS if given[f"{label}_from_file"])
        _only_one(subject=names["subject"] != "subject", subject_from_file="subject" in from_file)
        has_grid, has_place = given["grid"] is not None, names["place"] != "place"
        _only_one(place=has_place, place_from_file="place" in from_file, grid=has_grid)
        _only_one(end=names["end"] is not None, duration=names["duration"] is not None)
        for option in ("time", "place"):
            if names[option] is None:
                raise invalid_option(option, "a column's name", None)
        names |= dict.fromkeys([*from_file, *["place"] * has_grid])
        columns = Columns.named(in_file=True, **names)
        saved = (given[option] for option in ("encoding", "delimiter", "sheet", "header"))
        tz, source_tz = (time_zone(given[option], option) for option in ("tz", "source_tz"))
        spelling = (given[option] for option in ("dayfirst", "time_format", "epoch_unit"))
        return cls(
            columns._replace(where=check_where(given["where"]), exports=LOG_EXPORTS),
            FileFormat._make([*saved, check_na(given["na"])]),
            TimeParser(tz, source_tz, *spelling),
            check_incomplete(given["incomplete"]),
            from_file,
            grid_metres(given["grid"]) if has_grid else None,
            check_duration_unit(given["duration_unit"]),
            notes_na=given["na"] is None,
        )

    def taking_headers_literally(self) -> "LogOptions":
        """Recognise no export and believe no zone, as the first release did."""
        return replace(self, columns=self.columns._replace(exports=()), believes_header=False)

    def read(self, path: Path) -> LogFile:
        """Read a file."""
        table = self.file_format.read(path, self.columns, self.parser.time_format is None)
        try:
            return self._parse(table, path)
        except InputError as error:
            kind, export = error.message.kind, table.at.export
            if kind == "ambiguous_dates" and export and export.dayfirst is not None:
                source = f"{export.name} writes them"
                return self.assuming(export.dayfirst)._parse(table, path, source)
            if kind == "unreadable_time" and not is_time(error.message.fields["cell"]):
                text = "{inner} If the log mixes kinds of record, keep one with {where=}."
                raise InputError(kind, text, inner=error.message) from None
            raise

    def assuming(self, dayfirst: bool) -> "LogOptions":
        """Settle the order of day and month."""
        return replace(self, parser=replace(self.parser, dayfirst=dayfirst))

    def _parse(self, table: Table, path: Path, order_source: str = "") -> LogFile:
        cells, coordinates = dict(table.cells), {}
        if "latitude" in cells:
            north, east, told = parse_coordinates(table)
            table = table.noting(*told)
            coordinates = dict(zip(COORDINATES, (north, east), strict=True))
            if "latitude" in table.at.from_export and np.isnan(north).all():
                coordinates, others = {}, [o for o in table.at.from_export if o not in COORDINATES]
                table = table._replace(at=table.at._replace(from_export=tuple(others)))
            if self.grid:
                cells["place"] = [grid_cells(north, east, self.grid)]
        for option in LABELS:
            if option in self.from_file:
                codes = np.zeros(table.n_rows, np.int8)
                cells[option] = [pd.Series(pd.Categorical.from_codes(codes, [label_of(path)]))]
            elif len(cells.get(option, ())) > 1:
                cells[option] = [joined(cells[option], option)]
        if "duration" in cells:
            cells["duration"] = [parse_durations(table, self.duration_unit)]
        zones = named_zones(table, self.parser, self.believes_header)
        log = parse_log(
            table._replace(cells=cells), self.columns, self.parser, self.incomplete, zones
        )

        rows = log.rows if len(log.rows) < log.n_rows else slice(None)
        events = {
            "subject": as_categories(log.subjects),
            "time": log.times.as_unit("us"),
            "place": as_categories(log.places),
        }
        if log.ends is not None:
            events["end"] = log.ends.as_unit("us")
        events |= {option: degrees[rows] for option, degrees in coordinates.items()}
        zone = zones.get("time")
        header_zone = str(zone.tz) if zone and zone.tz and zone.notice in log.notices else None
        notices = recognition(table) + log.notices
        if order_source:
            notices.append(assumed_order(bool(self.parser.dayfirst), order_source))
        if table.at.export and not self.grid:
            notices.append(notice("receivers", _RECEIVERS))
        numbers = log.rows if table.row_numbers is None else table.row_numbers[rows]
        frame = pd.DataFrame(events, copy=False)
        return LogFile(frame, numbers, table.row_noun, notices, header_zone)


def recognition(table: Table) -> list[Notice]:
    """Say which export a table is, if that named any of its columns."""
    if table.at.export is None or not table.at.from_export:
        return []
    text = "Recognised an export of {name}, and took {columns}. Any option overrides that."
    taken = [f"{quote(table.names(option)[0])} as the {option}" for option in table.at.from_export]
    columns = " and ".join(filter(None, [", ".join(taken[:-1]), taken[-1]]))
    return [notice("export", text, name=table.at.export.name, columns=columns)]


def assumed_order(dayfirst: bool, source: str) -> Notice:
    """Say that ambiguous dates were read in an order that was found elsewhere."""
    text = "The dates fit two orders, and were read {which} first, as {source}. Pass {by} if not."
    which, other = "day" if dayfirst else "month", Option("dayfirst", not dayfirst)
    return notice("time_format", text, which=which, source=source, by=other)


def _coordinates(given: dict[str, Any]) -> dict[str, Any]:
    names = {option: given[option] for option in COORDINATES}
    if given["grid"] is not None:
        return {option: option if name is None else name for option, name in names.items()}
    if sum(name is None for name in names.values()) == 1:
        raise InputError("invalid_option", "Pass both {latitude=} and {longitude=}, or neither.")
    return names


def _only_one(**given: bool) -> None:
    if len(options := [Option(name) for name in given if given[name]]) > 1:
        raise InputError("invalid_option", "Pass {a} or {b}, not both.", a=options[0], b=options[1])


def named_zones(table: Table, parser: TimeParser, believe: bool = True) -> dict[str, NamedZone]:
    """Find the zone that is stated for each option of times. An end's is by default its start's."""
    zones: dict[str, NamedZone] = {}
    for option in filter(table.cells.__contains__, TIMES):
        source, zone = _stated(table, option, parser.time_format)
        if source and zone is not None and zone.utcoffset(None) is None:
            if str(zone) == str(parser.tz):
                continue
            zone = zone if parser.tz else None  # its repeated hour could not be placed
        if not source:
            if zones:
                zones[option] = next(iter(zones.values()))
        elif parser.source_tz is not None:
            if zone is not None and believe and str(zone) != str(parser.source_tz):
                told = notice("header_zone", _OVERRIDDEN, source=source, zone=str(zone))
                zones[option] = NamedZone(None, told)
        elif zone is None:
            zones[option] = NamedZone(None, notice("unclear_zone", _UNCLEAR, source=source))
        elif not believe:
            told = notice("zone_as_fitted", _AS_FITTED, source=source, zone=str(zone))
            zones[option] = NamedZone(None, told)
        elif same := [each for each in zones.values() if each.tz == zone]:
            zones[option] = same[0]
        else:
            text = _KEPT if str(parser.tz) in ("None", str(zone)) else _CONVERTED
            told = notice("header_zone", text, source=source, zone=str(zone), local=str(parser.tz))
            zones[option] = NamedZone(zone, told)
    return zones


def _stated(table: Table, option: str, time_format: str | None) -> tuple[str, dt.tzinfo | None]:
    """Say what states a zone, if anything does, and give the zone if it is clear."""
    if time_format and _LITERAL_UTC.search(time_format):
        return f"The format {quote(time_format)}", dt.UTC
    for name in reversed(table.names(option)):
        is_stated, zone = _zone_in(str(name))
        if is_stated:
            return f"The header {quote(name)}", zone
    export, names = table.at.export, list(map(normalized, table.names(option)))
    if export and export.zone and names == [normalized(export.columns.get(option))]:
        return f"The format of {export.name}", time_zone(export.zone, "source_tz")
    return "", None


def _zone_in(name: str) -> tuple[bool, dt.tzinfo | None]:
    spaced = _WORD_START.sub(" ", name).replace("_", " ").replace("\N{MINUS SIGN}", "-")
    words = spaced.lower()
    try:
        if utc := _UTC.search(words):
            if utc["shift"]:
                sign = "+" if utc["sign"] in ("+", "plus") else "-"
                return True, time_zone(sign + utc["shift"].rstrip("."), "source_tz")
            is_doubtful = utc["more"] or re.search(r"\b(local|not|non|from)\b", words)
            return True, None if is_doubtful else dt.UTC
        if offset := _BARE_OFFSET.search(spaced):
            return True, time_zone(offset[1], "source_tz")
    except InputError:
        return True, None
    if region := _REGION.search(name):
        try:
            return True, ZoneInfo(region[0])
        except (KeyError, ValueError, OSError):  # such as Date/Time
            pass
    return bool(_ABBREVIATION.search(spaced)), None
