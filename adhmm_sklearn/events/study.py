"""What the side tables make of a log: tags become subjects, and receivers become places."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import (
    DAY,
    LONGEST_SPAN,
    SECONDS,
    Clock,
    Intervals,
    local_intervals,
    local_seconds,
)
from adhmm_sklearn.io.columns import COORDINATES, TIMES, Columns
from adhmm_sklearn.io.coordinates import as_degrees, as_points, mean_points, parse_coordinates
from adhmm_sklearn.io.editions import Rules, latest_rules
from adhmm_sklearn.io.event_log import Log
from adhmm_sklearn.io.export_details import tag_of
from adhmm_sklearn.io.labels import Labels, folded, label_array
from adhmm_sklearn.io.side_table import COVARIATES, OPEN, PLACES, SUBJECTS, Periods, tags_of
from adhmm_sklearn.io.table import frame_table
from adhmm_sklearn.io.times import TimeParser
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Message, Option, Rows, count, quote, some

# In seconds: beyond any time, and yet within one subject's keys.
_OPEN = LONGEST_SPAN - DAY


@dataclass(frozen=True, eq=False)
class Study:
    """The side tables, each as `SideTable.parse` gives it, or None."""

    subjects: pd.DataFrame | None
    places: pd.DataFrame | None
    notices: list[Notice]
    covariates: pd.DataFrame | None = None
    covered: tuple[int, int] = (-_OPEN, _OPEN)  # local seconds to which subjects' dates are cut

    @classmethod
    def of(cls, subjects: Any, places: Any, covariates: Any, parser: TimeParser) -> Self:
        """Check the frames. The parser's zone is the local one."""
        notices: list[Notice] = []
        if subjects is not None:
            subjects, told = SUBJECTS.of_frame(subjects, parser)
            notices += told + traits_of(subjects)[1]
        if places is not None:
            places, told = PLACES.of_frame(places, parser)
            notices += told
        if covariates is not None:
            covariates, told = COVARIATES.of_frame(covariates, parser)
            notices += told
        return cls(subjects, places, notices, covariates)

    def assign(
        self, log: Log, fitted_places: Collection[Any] = (), rules: Rules | None = None
    ) -> Log:
        """Give each event its subject, its place and its position, and skip those with none."""
        if self.subjects is not None:
            log = log._replace(notices=helpful(log.notices, self.subjects, log.subjects.names))
            log = _by_tag(log, self.subjects)
        if self.places is None:
            return log
        log = log.noting(*near_labels(log.places.names, self._listed, "places"))
        is_mapped = np.zeros(len(log.rows), bool)
        if "receiver" in self.places:
            log, is_mapped = _by_receiver(log, self.places, fitted_places)
        if "latitude" not in self.places:
            return log
        rows = self.places[self.places["place"].isin(log.places.names)]
        means = dict(zip(*mean_points(rows), strict=True))
        points = np.array([means.get(name, [np.nan] * 3) for name in log.places.names])
        degrees = np.column_stack(as_degrees(points.reshape(-1, 3)))[log.places.codes]
        if "start" in rows and (rules or latest_rules()).checks_speed_in_time:
            _follow_moves(degrees, log, rows.dropna(subset="latitude"))
        if log.degrees is not None:
            # A receiver that was moved may still hold its old position.
            is_own = ~np.isnan(log.degrees[:, 0]) & ~(is_mapped & ~np.isnan(degrees[:, 0]))
            degrees[is_own] = log.degrees[is_own]
        return log._replace(degrees=degrees)

    @cached_property
    def _listed(self) -> dict[Any, None]:
        """The labels in the table of places."""
        columns = [] if self.places is None else self.places.filter(["place", "receiver"]).items()
        return dict.fromkeys(label for _, cells in columns for label in cells.dropna().tolist())

    def windows(self, subjects: list[Any]) -> Intervals | None:
        """Give the seconds, as keys, in which some subjects were followed, if that is known."""
        if self.subjects is None or "start" not in self.subjects:
            return None
        numbers = {subject: code for code, subject in enumerate(subjects)}
        codes = np.array([numbers.get(each, -1) for each in self.subjects["subject"].tolist()])
        starts, stops = self._dates(self.subjects)
        used = (codes >= 0) & (starts < stops)
        keys = (SECONDS.keys(codes[used], ends[used]) for ends in (starts, stops))
        return Intervals(*keys).union()

    def _dates(self, rows: pd.DataFrame) -> Intervals:
        """Give the local seconds of some rows of the subjects, cut to what the log covers."""
        dates = local_intervals(rows["start"], rows["end"], _OPEN)
        return Intervals(*(np.where(np.abs(d) < _OPEN, d.clip(*self.covered), d) for d in dates))

    def spans(self, log: Log) -> dict[Any, tuple[int, int]]:
        """Give each subject's first and last local second, if dates may stretch its record."""
        if self.subjects is None or "start" not in self.subjects:
            return {}
        ends = log.times if log.ends is None else log.ends
        firsts = pd.Series(local_seconds(log.times)).groupby(log.subjects.codes).min().tolist()
        lasts = pd.Series(local_seconds(ends)).groupby(log.subjects.codes).max().tolist()
        return dict(zip(log.subjects.names, zip(firsts, lasts, strict=True), strict=True))

    def after_fit(
        self, log: Log, times: pd.DatetimeIndex, fitted: Mapping[Any, tuple[int, int]]
    ) -> tuple[Log, Self]:
        """Cut off the time that the fitted log covered and this one does not, given its `spans`.

        `times` includes the rows that the tables skip. A log of only some subjects may start late
        because they did, so it counts as shorter only if it lacks what the fit saw of those.
        """
        if self.subjects is None or not fitted or not (own := self.spans(log)):
            return log, self
        local = local_seconds(times)
        first, last = _extent([*own.values(), (int(local.min()), int(local.max()))])
        fit_first, fit_last = _extent(fitted.values())
        shared = [fitted[subject] for subject in own if subject in fitted]
        earliest, latest = _extent(shared) if shared else (fit_last, fit_first)
        start = min(first, (fit_last // DAY + 1) * DAY) if earliest < first else -_OPEN
        stop = max(last + 1, fit_first // DAY * DAY) if latest > last else _OPEN
        study, rows = replace(self, covered=(start, stop)), self.subjects
        rows = rows[rows["subject"].isin(list(own))]
        if np.array_equal(study._dates(rows), self._dates(rows)):
            return log, self
        text = (
            "The dates in {subjects=} reach into time that the fitted log covered and this one "
            "does not. That time was left out, and does not count as silence."
        )
        return log.noting(notice("not_covered", text)), study

    def local_tables(self, zone: str, tz: Any) -> list[Notice]:
        """Point out the tables with local times, beside a log that was converted from a zone."""
        tables = {"subjects": self.subjects, "places": self.places, "covariates": self.covariates}
        text = (
            "The log's times were converted from {zone} to {tz}, and those of {option}, which have "
            "no zone, were taken as local. If they are in {zone} too, read them with {by}."
        )
        fields = {"zone": zone, "tz": str(tz), "by": Option("source_tz", zone)}
        return [
            notice("table_zone", text, option=Option(option), table=option, **fields)
            for option, rows in tables.items()
            if rows is not None and zone != str(tz) and is_zoned(rows) is False
        ]

    def never_seen(self, seen: Collection[Any]) -> list[Notice]:
        """Point out the subjects that a whole log lacks."""
        if self.subjects is None:
            return []
        is_seen = self.subjects["subject"].isin(seen)
        unseen = self.subjects["subject"][~is_seen].unique().tolist()
        text = "There is no record for {n} that {subjects=} lists and the log never saw: {names}."
        n, names = count(len(unseen), "subject"), some(unseen)
        return [notice("never_seen", text, n=n, names=names)] if unseen else []

    def overhang(self, seen: Collection[Any], first: int, last: int) -> list[Notice]:
        """Point out windows far beyond a whole log, given its first and last local second."""
        if self.subjects is None or "start" not in self.subjects:
            return []
        rows = self.subjects[self.subjects["subject"].isin(seen)]
        bounds = np.concatenate(self._dates(rows))
        beyond = np.where(np.abs(bounds) < _OPEN, np.maximum(first - bounds, bounds - last), 0)
        if beyond.max(initial=0) <= np.clip(last - first, 7 * DAY, 90 * DAY):
            return []
        text = (
            "The dates of {who} in {subjects=} reach {days:,} days beyond the whole log, and that "
            "time counts as silence. If nobody listened then, shorten them or leave them empty."
        )
        who = quote(rows["subject"].iloc[beyond.argmax() % len(rows)])
        return [notice("overhang", text, who=who, days=beyond.max() // DAY)]

    def no_events(self, messages: Iterable[Message]) -> InputError:
        """Make the error for a log of which nothing is left, given the messages of its notices."""
        kinds = ("unknown_tag", "outside_dates", "no_deployment", "near_labels")
        reasons = [message for message in messages if message.kind in kinds]
        fields: dict[str, Any] = {f"reason{i}": reason for i, reason in enumerate(reasons)}
        text = "No row of the log is left." + "".join(f" {{{name}}}" for name in fields)
        if self.subjects is not None and any(each.kind == "unknown_tag" for each in reasons):
            text += " The table has {tags}. Check that {subject=} names the log's column of those."
            fields["tags"] = some(tags_of(self.subjects).unique().tolist(), 3) or "no rows"
        return InputError("no_events", text, **fields)


def is_zoned(table: pd.DataFrame) -> bool | None:
    """Tell whether a side table's times have a zone. None means that it has no times."""
    times = table.filter(TIMES).select_dtypes(["datetime", "datetimetz"]).dropna(axis=1, how="all")
    return bool(times.select_dtypes("datetimetz").shape[1]) if times.shape[1] else None


def helpful(notices: list[Notice], subjects: pd.DataFrame | None, codes: list[Any]) -> list[Notice]:
    """Drop the advice to name a column of tags if the log's codes are the table's subjects."""
    if subjects is None or not subjects["subject"].isin(codes).any():
        return notices
    inner = (each.message.fields.get("inner", each.message) for each in notices)
    pairs = zip(notices, inner, strict=True)
    return [n for n, m in pairs if not (n.kind == "near_columns" and m.fields["lacking"] == "tag")]


def _extent(spans: Iterable[tuple[int, int]]) -> tuple[int, int]:
    firsts, lasts = zip(*spans, strict=True)
    return min(firsts), max(lasts)


def _follow_moves(degrees: np.ndarray, log: Log, table: pd.DataFrame) -> None:
    """Put the events at a place that moved at the mean of its deployments of that time, if any."""
    has_moved = (table.groupby("place")[list(COORDINATES)].transform("nunique") > 1).any(axis=1)
    if not has_moved.any():
        return
    both_zoned = log.times.tz is not None and bool(is_zoned(table))

    def ticks(times: Any, empty: int) -> np.ndarray:
        times = pd.DatetimeIndex(times).as_unit("us")
        return np.where(
            times.isna(), empty, (times if both_zoned else times.tz_localize(None)).asi8
        )

    when, codes = ticks(log.times, 0), {name: code for code, name in enumerate(log.places.names)}
    events = pd.Series(when).groupby(log.places.codes).indices
    for place, rows in table[has_moved].groupby("place", sort=False):
        own = events[codes[place]]
        points = np.column_stack(
            [as_points(*rows[list(COORDINATES)].to_numpy().T), np.ones(len(rows))]
        )
        bounds = np.append(ticks(rows["start"], -OPEN), ticks(rows["end"], OPEN))
        order = np.argsort(bounds)
        running = np.cumsum(np.vstack([np.zeros(4), np.vstack([points, -points])[order]]), axis=0)
        sums = running[np.searchsorted(bounds[order], when[own], side="right")]
        means = sums[:, :3] / np.where(sums[:, 3:] > 0, sums[:, 3:], np.nan)
        degrees[own] = np.column_stack(as_degrees(means))


def traits_of(subjects: pd.DataFrame) -> tuple[pd.DataFrame, list[Notice]]:
    """Give the further columns with a row for each subject, empty where its rows disagree."""
    further = subjects.drop(columns=["tag", "start", "end"], errors="ignore")
    by_subject = further.groupby("subject", sort=False)
    traits, is_mixed = by_subject.first(), by_subject.nunique() > 1
    if not is_mixed.any(axis=None):
        return traits, []
    text = (
        "In {subjects=}, the rows of {who} differ in {names}, so that such a subject has no value "
        "there."
    )
    who = some(is_mixed.index[is_mixed.any(axis=1)].tolist())
    names = some(is_mixed.columns[is_mixed.any(axis=0)].tolist())
    return traits.mask(is_mixed), [notice("mixed_traits", text, who=who, names=names)]


def degrees_in(frame: Any, rows: np.ndarray, strict: bool) -> np.ndarray | None:
    """Give the positions in some rows of a log, of shape (len(rows), 2), if it has them.

    Unless they were asked for, columns of those names that hold something else are ignored.
    """
    columns = Columns({name: (name,) for name in COORDINATES}, optional=COORDINATES)
    try:
        table = frame_table(frame, columns)
        if len(table.cells) < 2:
            return None
        return np.column_stack(parse_coordinates(table)[:2])[rows]
    except InputError:
        if strict:
            raise
        return None


def reaching_windows(seen: np.ndarray, windows: Intervals, clock: Clock) -> Intervals:
    """Give the keys that records cover to reach the stated ends of their subjects' windows.

    `seen` has the sorted keys of the sightings, at which a window's open side stops.
    """
    clock = clock.starting(None)  # since an open side lies `_OPEN` from the epoch
    (subjects, firsts), (_, stops) = clock.unpack(windows.starts), clock.unpack(windows.stops)
    has_start, has_stop = firsts > -_OPEN // clock.step, stops < _OPEN // clock.step
    before, within = np.searchsorted(seen, windows.starts), windows.tally(seen)
    first_seen = seen.take(before, mode="clip")
    last_seen = seen.take(before + within - 1, mode="clip")
    is_used = np.where(
        has_start & has_stop,
        np.isin(subjects, clock.unpack(seen)[0]),
        (has_start | has_stop) & (within > 0),
    )
    starts = np.where(has_start, windows.starts, last_seen)
    return Intervals(starts[is_used], np.where(has_stop, windows.stops, first_seen + 1)[is_used])


def _by_tag(log: Log, table: pd.DataFrame) -> Log:
    periods = Periods.of(tags_of(table), table, with_zone=log.times.tz is not None)
    tags = [tag_of(name, periods.labels) for name in log.subjects.names]
    if tags != log.subjects.names:
        reused = dict.fromkeys(t for t, n in zip(tags, log.subjects.names, strict=True) if t != n)
        text = "{subjects=} lists the reused tags {tags}, so its rows say whose sightings they are."
        log = log.noting(notice("reused_tags", text, tags=some(list(reused))))
        log = log._replace(
            subjects=Labels.of(pd.Series(label_array(tags))).take(log.subjects.codes)
        )
    log = log.noting(*near_labels(log.subjects.names, periods.labels, "subjects"))
    unknown = [name for name in log.subjects.names if name not in periods.labels]
    text = "Skipped {share} with codes that {subjects=} does not list, such as {names}."
    log = log.skipping(~periods.lists(log.subjects), "unknown_tag", text, names=some(unknown[:3]))
    rows = periods.find(log.subjects, log.times)
    text = "Skipped {share} outside the dates in {subjects=}."
    log = log.skipping(rows < 0, "outside_dates", text)
    return log._replace(subjects=Labels.of(table["subject"]).take(rows[rows >= 0]))


def _by_receiver(
    log: Log, table: pd.DataFrame, fitted_places: Collection[Any]
) -> tuple[Log, np.ndarray]:
    """Replace the labels that are receivers, and mark the events that have one."""
    own = table["receiver"].isin(log.places.names)
    # A label that the table or the fit knows as a place stays one, as it would without the column.
    is_place = table["receiver"].isin(table["place"]) | table["receiver"].isin(fitted_places)
    if len(both := table["receiver"][own & is_place & (table["receiver"] != table["place"])]):
        text = (
            "{places=} has {names} as receivers, but they were taken as places, since that table "
            "or the fit has places of those names. To map them, rename the places, and fit again."
        )
        log = log.noting(notice("receiver_or_place", text, names=some(both.unique().tolist())))
    table = table[own & ~is_place]

    def where(positions: np.ndarray) -> Rows:
        return Rows(tuple(table.index[positions].tolist()), of="places")

    Periods.of(table["receiver"], table).check(table["place"], where, "receiver", "at")
    periods = Periods.of(table["receiver"], table, with_zone=log.times.tz is not None)
    rows = periods.find(log.places, log.times)
    undeployed = periods.lists(log.places) & (rows < 0)
    text = "Skipped {share} outside every deployment of their receiver in {places=}."
    log, rows = log.skipping(undeployed, "no_deployment", text), rows[~undeployed]
    labels = Labels.of(pd.Series(label_array([*log.places.names, *table["place"].tolist()])))
    positions = np.where(rows < 0, log.places.codes, len(log.places.names) + rows)
    return log._replace(places=labels.take(positions)), rows >= 0


def near_labels(names: list[Any], listed: Collection[Any], option: str) -> list[Notice]:
    """Point out labels of the log that a table lacks, but has in another spelling or type."""
    lacking = {folded(name).lstrip("0"): name for name in names if name not in listed}
    for twin in listed if lacking else ():
        if (key := folded(twin).lstrip("0")) in lacking:
            text = (
                "The log has {ours}, and {option} has {theirs}, which does not apply to it. If "
                "they are the same, spell them alike, and give them the same type."
            )
            fields = {"ours": quote(lacking[key]), "theirs": quote(twin), "option": Option(option)}
            return [notice("near_labels", text, **fields)]
    return []
