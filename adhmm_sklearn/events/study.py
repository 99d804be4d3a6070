"""What the side tables make of a log: tags become subjects, and receivers become places."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import DAY, LONGEST_SPAN, SECONDS, Clock, Intervals, local_intervals
from adhmm_sklearn.io.columns import COORDINATES, Columns
from adhmm_sklearn.io.coordinates import as_degrees, mean_points, parse_coordinates
from adhmm_sklearn.io.event_log import Log
from adhmm_sklearn.io.labels import Labels, folded, label_array
from adhmm_sklearn.io.side_table import COVARIATES, PLACES, SUBJECTS, Periods, tags_of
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

    def assign(self, log: Log, fitted_places: Collection[Any] = ()) -> Log:
        """Give each event its subject, its place and its position, and skip those with none."""
        if self.subjects is not None:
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
        starts, stops = local_intervals(self.subjects["start"], self.subjects["end"], _OPEN)
        used = (codes >= 0) & (starts < stops)
        keys = (SECONDS.keys(codes[used], ends[used]) for ends in (starts, stops))
        return Intervals(*keys).union()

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
        bounds = np.concatenate(local_intervals(rows["start"], rows["end"], _OPEN))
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
