"""The rules of the tables that go with a log, which are the same for files and data frames."""

import re
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.io import SIDE_COLUMNS
from adhmm_sklearn.io.columns import CODES, COORDINATES, TIMES, Columns, normalized
from adhmm_sklearn.io.coordinates import parse_coordinates
from adhmm_sklearn.io.event_log import ONE_ZONED
from adhmm_sklearn.io.export_details import by_deployment, detail
from adhmm_sklearn.io.exports import PLACE_EXPORTS, SUBJECT_EXPORTS, Export
from adhmm_sklearn.io.labels import Labels, joined, label_array, label_text, plain
from adhmm_sklearn.io.table import Table, column_names, frame_table
from adhmm_sklearn.io.times import NamedZone, TimeParser, instants
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, quote, some

# What else people call a column, and the words that they add to any such name.
_SYNONYMS = {
    "latitude": {"latitude", "lat"},
    "longitude": {"longitude", "lon", "long", "lng"},
    "start": {"start", "from", "since", "begin", "deploy", "deployed", "release", "released"},
    "end": {"end", "to", "until", "stop", "recover", "recovery", "recovered"},
    "tag": {"tag", "tags", "transmitter"},
    "receiver": {"receiver", "receivers"},
}
_FILLERS = {"date", "time", "datetime", "utc", "at", "on", "valid", "id", "code", "no", "number"}
_FILLERS |= {"sn", "serial", "decimal", "deg", "degrees", "dd", "n", "e", "wgs84"}
OPEN = 2**62  # in microseconds: before or after any time


class SideTable(NamedTuple):
    """A kind of table that says more about a log's subjects, places or times."""

    option: str  # which takes it, and under which `SIDE_COLUMNS` lists its columns
    exports: tuple[Export, ...] = ()
    keeps_rest: bool = False  # whether its further columns are data too

    @property
    def names(self) -> tuple[str, ...]:
        """Its columns, of which only the first is required."""
        return SIDE_COLUMNS[self.option]

    def columns(self, own_names: dict[str, Any] | None = None) -> Columns:
        """Say what to look for: in a frame or, given its own names for any columns, in a file."""
        in_file = own_names is not None
        wanted = Columns.named(in_file, **{name: name for name in self.names} | (own_names or {}))
        return wanted._replace(optional=self.names[1:], keeps_rest=self.keeps_rest)

    def cells_of(self, frame: Any) -> Table:
        """Take the wanted columns of a pandas or polars frame."""
        header = column_names(frame, f"The table of {self.option}", f"read_{self.option}")
        try:
            table = frame_table(frame, self.columns())._replace(owner=self.option)
            self._check_columns(table)
        except InputError:
            text = "{option} needs the column {first!r}, with {others}, but has {names}."
            raise InputError(
                "side_columns",
                text + " Rename its columns, each differently.",
                option=Option(self.option),
                first=self.names[0],
                others="any of " + some(self.names[1:]),
                names=some(header, 40),
            ) from None
        return table

    def columns_of(self, frame: Any) -> dict[Any, pd.Series]:
        """Give a frame's columns that count, unparsed. A start comes with an end, if only empty."""
        table = self.cells_of(frame)
        columns = {name: table.cells[name][0] for name in self.names if name in table.cells}
        if columns.keys() & {"start", "end"}:
            empty = pd.Series([None] * table.n_rows)
            columns |= {name: columns.get(name, empty) for name in ("start", "end")}
        return columns | dict(zip(table.names("rest"), table.cells.get("rest", ()), strict=True))

    def of_frame(self, frame: Any, parser: TimeParser) -> tuple[pd.DataFrame, list[Notice]]:
        """Check a frame as `parse` does. Its times may be in the log's format or a usual one."""
        table = self.cells_of(frame)
        try:
            rows, notices = self.parse(table, parser, {})
        except InputError as error:
            if error.message.kind != "unreadable_time" or parser.time_format is None:
                raise
            rows, notices = self.parse(table, replace(parser, time_format=None), {})
        times = rows.select_dtypes("datetimetz")
        if parser.tz is None and times.notna().any(axis=None):
            text = "{option} has times with a zone and the log has none. Pass {tz=}."
            raise InputError("unknown_zone", text, option=Option(self.option))
        # How the times were read is the log's to tell.
        return rows, [
            each._replace(message=each.message.with_fields(table=self.option))
            for each in notices
            if each.kind != "time_format"
        ]

    def parse(
        self, table: Table, parser: TimeParser, zones: dict[str, NamedZone]
    ) -> tuple[pd.DataFrame, list[Notice]]:
        """Give the columns that the table has, indexed by the numbers of its rows.

        An empty cell is None, NaN or NaT. A table that has a start or an end gets both.
        """
        self._check_columns(table)
        notices, first = [*table.notices, *self._near_columns(table)], self.names[0]
        labels = {
            option: _labels(cells[0] if len(cells) == 1 else joined(cells, option), table)
            for option, cells in table.cells.items()
            if option in CODES
        }
        named = pd.notna(labels[first]) if first in labels else np.ones(table.n_rows, bool)
        if not named.any() and not (table.owner and not table.n_rows):
            raise ValueError(f"The table of {self.option} has no row with a {first}.")
        if not named.all():
            text, rows = "Skipped {rows}, where the {first} is empty.", np.flatnonzero(~named)
            notices.append(notice("incomplete", text, rows=table.where(rows), first=first))
            table = table.take(named)
        columns: dict[Any, Any] = {option: each[named] for option, each in labels.items()}
        if "latitude" in table.cells:
            columns["latitude"], columns["longitude"], told = parse_coordinates(table)
            notices += told
        columns |= _times(table, parser, zones, notices)
        if "deployment" in table.cells:
            notices += _name_deployments(columns, detail(table, "deployment"))
        columns = {name: columns[name] for name in self.names if name in columns}
        for name, cells in zip(table.names("rest"), table.cells.get("rest", ()), strict=True):
            if normalized(name) not in self.names:  # which the user has replaced, or left out
                columns[name if table.owner else str(name).strip()] = _labels(cells, table)
        frame = pd.DataFrame(columns).infer_objects()
        if "tag" in self.names and "tag" in frame:
            Periods.of(tags_of(frame), frame).check(frame["subject"], table.where, "tag", "on")
        return frame if table.row_numbers is None else frame.set_axis(table.row_numbers), notices

    def _check_columns(self, table: Table) -> None:
        lacking = [name for name in COORDINATES if name not in table.cells]
        if "latitude" in self.names and (len(lacking) == 1 or len(table.cells) == 1):
            text = (
                "A table of places needs the columns latitude and longitude, or start and end. "
                "This one has {all}. Name them, such as {by}."
            )
            by = Option("columns", self._likely(table) or dict.fromkeys(lacking, "COL"))
            raise InputError("column", text, all=some(table.header, 40), by=by)

    def _likely(self, table: Table) -> dict[str, Any]:
        """Find the unused columns whose names resemble those that the table lacks."""
        likely: dict[str, Any] = {}
        used = table.at.under(*self.names)
        for name in (name for i, name in enumerate(table.header) if i not in used):
            for option in self.names[1:]:
                if (
                    option not in table.cells
                    and normalized(name) != option
                    and resembles(name, option)
                ):
                    likely.setdefault(option, name)
        return likely

    def _near_columns(self, table: Table) -> list[Notice]:
        if table.at.from_export:
            return []
        text = "The table of {option} has no {lacking}, and {names} did not count as such. To use "
        text += "them, rename them." if table.owner else "them, pass {by}."
        likely, notices = self._likely(table), []
        # Tags get a notice of their own, since only the log can tell whether they are needed.
        tags = {"tag": likely.pop("tag")} if "tag" in likely else {}
        for found in filter(None, [likely, tags]):
            fields = {"lacking": " or ".join(found), "names": some(list(found.values()))}
            by = Option("columns", found)
            notices.append(notice("near_columns", text, option=self.option, by=by, **fields))
        return notices


PLACES = SideTable("places", PLACE_EXPORTS)
SUBJECTS = SideTable("subjects", SUBJECT_EXPORTS, keeps_rest=True)
COVARIATES = SideTable("covariates", keeps_rest=True)
SIDE_TABLES = {kind.option: kind for kind in (SUBJECTS, PLACES, COVARIATES)}


def resembles(name: Any, option: str) -> bool:
    """Tell whether people would give a column of some kind this name."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    words = set(re.findall(r"[a-z0-9]+", normalized(spaced))) - _FILLERS
    return len(words) == 1 and words <= _SYNONYMS.get(option, set())


def _labels(cells: pd.Series, table: Table) -> np.ndarray:
    """Give a column as objects, with None for an empty cell. Those of a file are text."""
    if isinstance(cells.dtype, pd.StringDtype):  # the usual case, and far quicker
        return cells.mask(cells.str.strip() == "").to_numpy(object, na_value=None)
    try:
        codes, uniques = pd.factorize(cells)
    except TypeError as error:
        raise ValueError(f"Column {cells.name!r} cannot hold labels: {error}.") from None
    convert: Any = plain if table.owner else label_text
    names = (name if type(name) is str else convert(name) for name in uniques.tolist())
    filled = [None if isinstance(name, str) and not name.strip() else name for name in names]
    return label_array([*filled, None])[codes]


def _times(
    table: Table, parser: TimeParser, zones: dict[str, NamedZone], notices: list[Notice]
) -> dict[str, pd.DatetimeIndex]:
    """Read the columns of times, on one clock, and add to the notices."""
    cells = {option: table.cells[option] for option in TIMES if option in table.cells}
    read, told = parser.parse_columns(cells, table.where, zones)
    notices += told
    times = {option: each.as_unit("us") for option, each in read.items() if each.notna().any()}
    if len({each.tz is None for each in times.values()}) > 1:
        raise InputError.of(ONE_ZONED)
    zone = next((each.tz for each in times.values()), None)
    empty = pd.DatetimeIndex(np.full(table.n_rows, "NaT", "datetime64[us]")).tz_localize(zone)
    options = {*cells, "start", "end"} if cells.keys() - {"time"} else cells
    times = {o: each.tz_convert(zone) if zone else each for o, each in times.items()}
    times = {o: times.get(o, empty) for o in options}
    if "start" in times:
        if (early := times["end"] < times["start"]).any():
            text = "The end in {row} is before its start. Correct it, or leave it empty."
            raise InputError("early_end", text, row=table.where(early.argmax()))
        if (instant := times["end"] == times["start"]).any():
            text = (
                "The end is the start in {rows}, so that no time is covered. An end is not "
                "included: to cover a day, end on the next."
            )
            notices.append(notice("no_time", text, rows=table.where(np.flatnonzero(instant))))
    return times


def _name_deployments(columns: dict[Any, Any], deployments: pd.Categorical) -> list[Notice]:
    """Make a subject of each deployment of a reused tag, which lasts until the next at most."""
    tags = pd.Series(columns["subject"])
    subjects, notices = by_deployment(tags, pd.Series(deployments))
    if notices:
        columns["subject"] = subjects.to_numpy(object)
        columns.setdefault("tag", tags.to_numpy(object))
    if notices and "start" in columns:
        starts, ends = pd.Series(columns["start"]), pd.Series(columns["end"])
        following = starts.sort_values().groupby(tags).shift(-1).sort_index()
        columns["end"] = pd.DatetimeIndex(ends.mask(ends.isna() | (following < ends), following))
    return notices


def tags_of(subjects: pd.DataFrame) -> pd.Series:
    """Give each row's code in the log, which is the subject's own label if it has no tag."""
    if "tag" not in subjects:
        return subjects["subject"]
    return subjects["tag"].astype(object).where(subjects["tag"].notna(), subjects["subject"])


class Periods(NamedTuple):
    """The rows of a table as spans of time in which a label applies, sorted by label and start.

    Times are replaced by their ranks among the `bounds`, and offset by label, so that one sort or
    search serves all labels.
    """

    labels: dict[Any, int]
    bounds: np.ndarray
    is_zoned: bool
    rows: np.ndarray  # positions in the table
    starts: np.ndarray
    reach: np.ndarray  # the latest end so far
    holders: np.ndarray  # the row that has that end

    @classmethod
    def of(cls, labels: pd.Series, table: pd.DataFrame, with_zone: bool = True) -> Self:
        """Take the rows that have a label, from a table that `SideTable.parse` gave.

        To look up times that have no zone, and so are local, the table must lose its zone too.
        """
        codes, names = pd.factorize(labels)
        ticks, is_zoned = np.repeat([[-OPEN], [OPEN]], len(table), axis=1), False
        for side, name in enumerate(["start", "end"] if "start" in table else []):
            times = pd.DatetimeIndex(table[name])
            times = times if with_zone else times.tz_localize(None)
            ticks[side, times.notna()], is_zoned = times.dropna().asi8, times.tz is not None
        bounds, ranks = np.unique(ticks, return_inverse=True)
        starts, ends = ranks.reshape(ticks.shape) + codes * (len(bounds) + 1)
        rows = np.flatnonzero((codes >= 0) & (starts < ends))
        rows = rows[np.argsort(starts[rows], kind="stable")]
        reach = np.maximum.accumulate(ends[rows])
        holders = rows[np.maximum.accumulate(np.arange(len(rows)) * (ends[rows] == reach))]
        numbered = {name: code for code, name in enumerate(names.tolist())}
        return cls(numbered, bounds, is_zoned, rows, starts[rows], reach, holders)

    def check(self, values: pd.Series, where: Any, what: str, preposition: str) -> None:
        """Refuse a label that has two values at once. `where` names rows by their positions."""
        codes, later, earlier = pd.factorize(values)[0], self.rows[1:], self.holders[:-1]
        clash = (self.starts[1:] < self.reach[:-1]) & (codes[later] != codes[earlier])
        if clash.any():
            first = clash.argmax()
            pair = np.sort([earlier[first], later[first]])
            label = list(self.labels)[self.starts[first + 1] // (len(self.bounds) + 1)]
            text = (
                "The {what} {label} is {on} both {a} and {b} at once ({rows}). Correct it, or give "
                "each a start and an end that do not overlap."
            )
            a, b = map(quote, values.iloc[pair])
            fields = {"what": what, "label": quote(label), "on": preposition, "a": a, "b": b}
            raise InputError("overlap", text, rows=where(pair), **fields)

    def lists(self, labels: Labels) -> np.ndarray:
        """Tell for each event whether the table has its label at all."""
        return np.array([name in self.labels for name in labels.names], bool)[labels.codes]

    def find(self, labels: Labels, times: pd.DatetimeIndex) -> np.ndarray:
        """Give for each event the row that covers its label at its time, or -1."""
        if not len(self.rows):
            return np.full(len(times), -1)
        ticks = instants(times if self.is_zoned else times.tz_localize(None))
        ranks = np.searchsorted(self.bounds, ticks.astype("datetime64[us]").view(np.int64), "right")
        codes = np.array([self.labels.get(name, -1) for name in labels.names], np.int64)
        keys = codes[labels.codes] * (len(self.bounds) + 1) + ranks - 1
        latest = np.searchsorted(self.starts, keys, side="right") - 1
        return np.where((latest >= 0) & (keys < self.reach[latest]), self.holders[latest], -1)
