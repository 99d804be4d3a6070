"""Read one file of a log, under the options of `read_events`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import COORDINATES, LABELS, Columns
from adhmm_sklearn.io.coordinates import grid_cells, grid_metres, parse_coordinates
from adhmm_sklearn.io.durations import check_duration_unit, parse_durations
from adhmm_sklearn.io.editions import Rules, latest_rules
from adhmm_sklearn.io.event_log import check_incomplete, parse_log
from adhmm_sklearn.io.export_details import OWNERS, detail, largest_correction, of_known_animals
from adhmm_sklearn.io.exports import LOG_EXPORTS, known_exports
from adhmm_sklearn.io.files import FileFormat, label_of
from adhmm_sklearn.io.labels import as_categories, joined
from adhmm_sklearn.io.layout import is_time
from adhmm_sklearn.io.table import Table, check_na, check_where
from adhmm_sklearn.io.times import TimeParser, assumed_order, time_zone
from adhmm_sklearn.io.zones import named_zones
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, Rows, invalid_option, quote

_RECEIVERS = (
    "The places are receivers, and a subject can be out of range of them all. Pass {away=True} to "
    "the fit to allow for that."
)


class LogFile(NamedTuple):
    """The events of one file."""

    events: pd.DataFrame
    row_numbers: np.ndarray
    row_noun: str
    notices: list[Notice]
    header_zone: str | None  # if the times have their zone from the header
    dayfirst: bool | None
    owners: dict[str, tuple[Any, Any]]  # for each of the `OWNERS`, its column and the subject's
    correction: dict[str, Any]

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
    rules: Rules

    @classmethod
    def of(cls, given: dict[str, Any], rules: Rules | None = None) -> "LogOptions":
        """Check the keywords of `read_events`, all of which must be given."""
        rules = rules or latest_rules()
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
            columns._replace(
                where=check_where(given["where"]), exports=known_exports(LOG_EXPORTS, rules)
            ),
            FileFormat._make([*saved, check_na(given["na"]), rules.strips_padding]),
            TimeParser(tz, source_tz, *spelling),
            check_incomplete(given["incomplete"]),
            from_file,
            grid_metres(given["grid"]) if has_grid else None,
            check_duration_unit(given["duration_unit"]),
            notes_na=given["na"] is None,
            rules=rules,
        )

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
        table = of_known_animals(table)
        cells, coordinates = dict(table.cells), {}
        if "latitude" in cells:
            north, east, told = parse_coordinates(table, not self.rules.doubts_zero_position)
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
        zones = named_zones(table, self.parser, self.rules)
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
        owners = {r: (*table.names(r), *table.names("subject")) for r in OWNERS if r in cells}
        events |= {role: detail(table, role)[rows] for role in owners}
        zone = zones.get("time")
        header_zone = str(zone.tz) if zone and zone.tz and zone.notice in log.notices else None
        notices = recognition(table) + log.notices
        if order_source:
            notices.append(assumed_order(bool(self.parser.dayfirst), order_source))
        export = table.at.export
        # A program that names the columns of a newer export knew nothing of this notice.
        is_known = (
            export and "place" in export.columns and (table.at.from_export or export.is_from_0_2)
        )
        if is_known and not self.grid:
            notices.append(notice("receivers", _RECEIVERS))
        numbers = log.rows if table.row_numbers is None else table.row_numbers[rows]
        frame = pd.DataFrame(events, copy=False)
        correction = largest_correction(table, log.rows, log.times)
        return LogFile(
            frame, numbers, table.row_noun, notices, header_zone, log.dayfirst, owners, correction
        )


def recognition(table: Table) -> list[Notice]:
    """Say which export a table is, if that named any of its columns."""
    if table.at.export is None or not table.at.from_export:
        return []
    text = "Recognised an export of {name}, and took {columns}. Any option overrides that."
    taken = [f"{quote(table.names(option)[0])} as the {option}" for option in table.at.from_export]
    columns = " and ".join(filter(None, [", ".join(taken[:-1]), taken[-1]]))
    return [notice("export", text, name=table.at.export.name, columns=columns)]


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
