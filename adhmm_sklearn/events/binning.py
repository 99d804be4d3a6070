"""Put a log's events in steps and records, and build the rows of X from them."""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.events.clock import (
    DAY,
    LONGEST_SPAN,
    Clock,
    Intervals,
    count_from,
    local_seconds,
    seconds,
    step_seconds,
)
from adhmm_sklearn.events.covariate_notices import covariate_notices
from adhmm_sklearn.events.covariates import Coding, CovariateTables, categorical_columns
from adhmm_sklearn.events.places import MAX_PLACES, symbols_of
from adhmm_sklearn.events.speed import SpeedLimit, check_speed
from adhmm_sklearn.events.study import Study, degrees_in, reaching_windows
from adhmm_sklearn.events.terms import check_effects
from adhmm_sklearn.events.windows import IntervalRows, Listening, interval_rows, listening_steps
from adhmm_sklearn.io.columns import Columns
from adhmm_sklearn.io.editions import Rules, latest_rules
from adhmm_sklearn.io.event_log import HAS_ENDS, Log, check_incomplete, parse_log
from adhmm_sklearn.io.labels import Labels, label_index
from adhmm_sklearn.io.side_table import SIDE_TABLES
from adhmm_sklearn.io.table import column, column_names, frame_table
from adhmm_sklearn.io.times import TimeParser, instants, time_zone, wall_spans
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Message, Rows, invalid_option, quote
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN

_PART = re.compile(r"#[0-9]+\Z")

# Each step that a stay covers is a row of X, even if that is compact.
MAX_STAY_STEPS = 20_000_000
ALL_OUTSIDE = Message(
    "all_outside", "Every event is outside {windows=} or inside {outages=}. Check their times."
)

MAX_ROWS = 100_000_000


class Sightings(NamedTuple):
    """The steps that hold events, in order, and the place that stands for each."""

    keys: np.ndarray
    places: np.ndarray
    n_duplicates: int
    n_outvoted: int


def merge_events(
    keys: np.ndarray, instants: np.ndarray, places: np.ndarray, n_places: int
) -> Sightings:
    """Choose each step's place: the most distinct events, then the latest, then the first label."""
    keys, order = _sorted(keys)
    places = places.take(order)
    opens = _opens_run(keys)
    winners = places[opens]
    crowded = np.flatnonzero(~_alone(opens))
    if not len(crowded):
        return Sightings(keys, winners, 0, 0)

    # A candidate is a place in a step that has several events.
    steps = crowded - np.cumsum(~opens[crowded])
    candidates, by_candidate = _sorted(steps * n_places + places[crowded])
    instants = instants.take(order[crowded[by_candidate]])
    repeated = np.flatnonzero(~_alone(_opens_run(candidates)))
    instants[repeated] = instants[repeated][np.lexsort((instants[repeated], candidates[repeated]))]
    distinct = _opens_run(candidates) | _opens_run(instants)
    candidates, instants = candidates[distinct], instants[distinct]

    firsts = np.flatnonzero(_opens_run(candidates))
    votes = np.diff(firsts, append=len(candidates))
    steps, named = np.divmod(candidates[firsts], n_places)
    best = _best_in_runs(steps, votes, instants[firsts + votes - 1], -named)
    winners[steps[best]] = named[best]
    n_duplicates, n_outvoted = len(crowded) - len(candidates), int(votes[~best].sum())
    return Sightings(keys[opens], winners, n_duplicates, n_outvoted)


def _sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort integers, and give their order too."""
    low, bits = values.min(), len(values).bit_length()
    if int(values.max() - low).bit_length() + bits > 63:
        order = np.argsort(values)
        return values.take(order), order
    # With its position in the low bits of each value, a plain sort does it several times faster.
    packed = values - low
    packed <<= bits
    order = np.arange(len(values))
    packed |= order
    packed.sort()
    np.bitwise_and(packed, 2**bits - 1, out=order)
    packed >>= bits
    packed += low
    return packed, order


def _alone(opens: np.ndarray) -> np.ndarray:
    return opens & np.append(opens[1:], True)


def _opens_run(values: np.ndarray) -> np.ndarray:
    return np.append(True, values[1:] != values[:-1])


def _best_in_runs(runs: np.ndarray, *criteria: np.ndarray) -> np.ndarray:
    """Mark the greatest item of each run; later criteria break the ties of earlier ones."""
    firsts = np.flatnonzero(_opens_run(runs))
    lengths = np.diff(firsts, append=len(runs))
    best = np.ones(len(runs), bool)
    for values in criteria:
        values = np.where(best, values, np.iinfo(np.int64).min)
        best = values == np.repeat(np.maximum.reduceat(values, firsts), lengths)
    return best


class Stays(NamedTuple):
    """Sorted and disjoint runs of keys at which the place is known without a sighting."""

    keys: Intervals
    places: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """The number of steps in each run."""
        return self.keys.stops - self.keys.starts

    def within(self, allowed: Intervals) -> "Stays":
        """Keep the steps that lie in some intervals."""
        runs, _ = self.keys.overlaps(allowed)
        return Stays(self.keys.intersection(allowed), self.places[runs])

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the key and the place of every step."""
        return count_from(self.keys.starts, self.lengths), np.repeat(self.places, self.lengths)


def later_steps(
    firsts: np.ndarray, lasts: np.ndarray, starts: np.ndarray, ends: np.ndarray, places: np.ndarray
) -> Stays:
    """Give each step to the stay that began last, then to the shorter, then to the first label.

    `firsts` and `lasts` are the keys of the stays' steps, and `starts` and `ends` their instants.
    """
    long = np.flatnonzero(lasts > firsts)
    order = long[np.argsort(firsts[long])]
    runs = np.column_stack([firsts[order] + 1, lasts[order] + 1, places[order]])
    overlaps_earlier = np.zeros(len(runs) + 1, bool)
    overlaps_earlier[1:-1] = runs[1:, 0] < np.maximum.accumulate(runs[:-1, 1])
    if overlaps_earlier.any():
        crowded = overlaps_earlier[:-1] | overlaps_earlier[1:]
        rivals = order[crowded]
        layers = np.lexsort((-places[rivals], -ends[rivals], starts[rivals], firsts[rivals]))
        runs = np.concatenate([runs[~crowded], _uppermost(*runs[crowded][layers].T.tolist())])
        runs = runs[np.argsort(runs[:, 0], kind="stable")]
    return Stays(Intervals(runs[:, 0], runs[:, 1]), runs[:, 2])


def _uppermost(starts: list[int], stops: list[int], places: list[int]) -> np.ndarray:
    """Lay each run over the earlier ones. Give the start, stop and place of what still shows."""
    open_runs: list[int] = []
    shown, now = [], starts[0]
    for run, start in enumerate([*starts, max(stops)]):
        while open_runs and now < start:
            top = open_runs[-1]
            if stops[top] > now:
                shown += [now, min(stops[top], start), places[top]]
                now = shown[-2]
            if stops[top] <= start:
                open_runs.pop()
        open_runs.append(run)
        now = start
    return np.array(shown, np.int64).reshape(-1, 3)


def sequence_labels(subjects: Labels) -> pd.Index:
    """Label records, given their sorted subjects, so that `subjects_of` can tell the subject.

    Text gets a suffix such as "#2" if the subject has several records or already ends that way.
    Other types cannot take a suffix, and become (subject, part) pairs when any record needs one.
    """
    codes = subjects.codes
    names = [subjects.names[code] for code in codes]
    parts = (np.arange(len(codes)) - np.searchsorted(codes, codes) + 1).tolist()
    is_split = np.bincount(codes)[codes] > 1
    if all(isinstance(name, str) for name in names):
        names = [
            f"{name}#{part}" if split or _PART.search(name) else name
            for name, part, split in zip(names, parts, is_split, strict=True)
        ]
    elif is_split.any() or any(isinstance(name, str | tuple) for name in names):
        names = list(zip(names, parts, strict=True))
    return label_index(names)


def subjects_of(X: Any) -> pd.Series:
    """Give the subject of each row of X, as it was labelled in the log.

    Parameters
    ----------
    X : DataFrame of shape (n_rows, 3 to 5)
        Any rows of the output of `EventBinner.transform`.

    Returns
    -------
    Series of shape (n_rows,)
        The subjects. Pass them as `groups` to `GroupKFold`, so that the parts of a record that a
        long gap has split stay together.

    Examples
    --------
    >>> import pandas as pd
    >>> from adhmm_sklearn.events import EventBinner, subjects_of
    >>> log = pd.DataFrame({"subject": ["Ann", "Bo"], "time": "2024-04-01 08:00", "place": "home"})
    >>> subjects_of(EventBinner().fit_transform(log)).tolist()
    ['Ann', 'Bo']
    """
    if "sequence" not in column_names(X, "X"):
        raise ValueError("X has no 'sequence' column. Pass the output of EventBinner.transform.")
    labels = column(X, "sequence")
    sequences = Labels.of(labels)
    if (sequences.codes < 0).any():
        row = Rows((int(sequences.codes.argmin()),), "Row", of="X")
        raise InputError("no_sequence", "{row} has no sequence.", row=row)
    subjects = Labels(sequences.codes, [_subject(name) for name in sequences.names])
    return pd.Series(subjects.values(), index=labels.index, name="subject")


def _subject(sequence: Any) -> Any:
    if isinstance(sequence, str):
        return _PART.sub("", sequence)
    return sequence[0] if isinstance(sequence, tuple) else sequence


class BinnedLog(NamedTuple):
    """A log on a clock. Keys are those of `Clock.keys`."""

    log: Log
    clock: Clock
    listening: Listening
    keys: np.ndarray  # of each event of the log
    heard: np.ndarray  # whether each event lies in a step in which we listened
    sightings: Sightings
    spans: Intervals  # the keys of each record
    study: Study
    covariates: CovariateTables
    stays: Stays | None = None  # None if the log has no ends

    def last_keys(self) -> np.ndarray:
        """Give the key of the last step that each event covers. A stay's end is not part of it."""
        if self.log.ends is None:
            return self.keys
        ends = wall_spans(self.log.times, self.log.ends)[1]
        steps = self.clock.step_at(local_seconds(pd.DatetimeIndex(ends - np.timedelta64(1, "us"))))
        return np.maximum(self.clock.keys(self.log.subjects.codes, steps), self.keys)

    def steps_won(self) -> np.ndarray:
        """Count the steps that each of the log's places stands for."""
        won = np.bincount(self.sightings.places, minlength=len(self.log.places.names))
        if self.stays is not None:
            np.add.at(won, self.stays.places, self.stays.lengths)
        return won

    def sequences(self, codes: np.ndarray) -> pd.Categorical:
        """Label rows, given the number of each one's record."""
        owners, _ = self.clock.unpack(self.spans.starts)
        labels = sequence_labels(Labels(owners, self.log.subjects.names))
        return pd.Categorical.from_codes(codes, labels, validate=False)


class Options(NamedTuple):
    """The checked options that turn a log into a `BinnedLog`."""

    clock: Clock
    columns: Columns
    parser: TimeParser
    incomplete: str
    max_gap: int  # in steps
    windows: IntervalRows | None
    outages: IntervalRows | None
    subjects: Any  # the side tables, as they were given
    places: Any
    speed_limit: SpeedLimit | None
    fitted_places: Any
    fitted_dayfirst: bool | None
    covariates: Any
    effects: tuple[str, ...] | None
    categories: set[str]  # the columns of the side tables that are declared as groups
    fitted_coding: Coding | None
    fitted_spans: dict[Any, tuple[int, int]]

    @classmethod
    def of(cls, binner: Any, fitted: Clock | None = None) -> "Options":
        """Check a binner's parameters. A fitted clock overrides its step, zone and origin."""
        clock = fitted or Clock(step_seconds(binner.step), time_zone(binner.tz, "tz"))
        clock = fitted or clock.starting(binner.origin)
        check_count("max_places", binner.max_places, highest=MAX_PLACES)
        check_count("min_count", binner.min_count)
        if not isinstance(binner.compact, bool | np.bool_):
            raise invalid_option("compact", "True or False", binner.compact)
        max_gap = LONGEST_SPAN if binner.max_gap is None else seconds(binner.max_gap, "max_gap")
        for option in ("time", "place"):
            if getattr(binner, option) is None:
                raise invalid_option(option, "a column's name", None)
        source_tz = time_zone(binner.source_tz, "source_tz")
        parser = TimeParser(
            clock.tz, source_tz, binner.dayfirst, binner.time_format, binner.epoch_unit
        )
        for kind in SIDE_TABLES.values():
            if (table := getattr(binner, kind.option)) is not None:
                kind.cells_of(table)
        return cls(
            clock,
            Columns.named(
                time=binner.time, place=binner.place, subject=binner.subject, end=binner.end
            ),
            parser,
            check_incomplete(binner.incomplete),
            # Capped, so that no gap bridges the distance between two subjects' keys.
            int(min(max_gap, LONGEST_SPAN)) // clock.step,
            interval_rows(binner.windows, "windows"),
            interval_rows(binner.outages, "outages"),
            binner.subjects,
            binner.places,
            SpeedLimit.of(binner.max_speed),
            getattr(binner, "places_", [None])[:-1] if fitted else (),
            getattr(binner, "dayfirst_", None) if fitted else None,
            binner.covariates,
            check_effects(binner.effects),
            categorical_columns(binner.subjects, binner.covariates),
            Coding.of(binner) if fitted and hasattr(binner, "effects_") else None,
            getattr(binner, "_spans", {}) if fitted else {},
        )

    @property
    def rules(self) -> Rules:
        """The edition of the rules: the fit's, or else the latest."""
        return self.fitted_coding.rules if self.fitted_coding else latest_rules()

    def for_frame(self, frame: Any) -> "Options":
        """Want the column "end" too, if `read_events` filled it with the ends of stays."""
        if not (getattr(frame, "attrs", {}).get(HAS_ENDS) and "end" in frame.columns):
            return self
        wanted = self.columns.wanted
        if "end" in wanted or wanted["time"] != ("time",):
            return self
        return self._replace(columns=self.columns._replace(wanted=wanted | {"end": ("end",)}))

    def side_parser(self, log: Log | None = None) -> TimeParser:
        """Say how the times of side tables are read: on the local clock, and following the log."""
        tz, dayfirst = self.clock.tz, self.fitted_dayfirst
        if log is not None:
            tz, dayfirst = tz or log.times.tz, log.dayfirst if dayfirst is None else dayfirst
        return replace(self.parser, tz=tz, logs_dayfirst=dayfirst)

    def read(self, frame: Any) -> tuple[Log, Study]:
        """Parse a log and its side tables, and give each event its subject and its place."""
        columns = self.for_frame(frame).columns
        log = parse_log(frame_table(frame, columns), columns, self.parser, self.incomplete)
        study = Study.of(self.subjects, self.places, self.covariates, self.side_parser(log))
        told = unused_ends(frame, columns) + study.notices + at_midnight(log, self.clock)
        degrees = degrees_in(frame, log.rows, strict=self.speed_limit is not None)
        log, times = log.noting(*told)._replace(degrees=degrees), log.times
        log = study.assign(log, self.fitted_places, self.rules)
        if not len(log.rows):
            raise study.no_events(each.message for each in log.notices)
        log, study = study.after_fit(log, times, self.fitted_spans)
        if study.subjects is not None:
            local = local_seconds(log.times)
            log.notices.extend(study.overhang(log.subjects.names, local.min(), local.max()))
        return log, study

    def bin(self, frame: Any) -> BinnedLog:
        """Put events in steps, and steps in records. A clock with no zone takes the log's."""
        log, study = self.read(frame)
        log = check_speed(log, self.speed_limit, self.clock.tz, self.rules)
        binned = self.bin_events(log._replace(degrees=None), study)
        clock, subjects = binned.clock, binned.log.subjects.names
        firsts, stops = (
            (clock.unpack(keys)[1] + clock.origin) * clock.step for keys in binned.spans
        )
        told = covariate_notices(
            binned.covariates, self.effects, subjects, (firsts.min(), stops.max() - 1)
        )
        return binned._replace(log=binned.log.noting(*told))

    def covariate_tables(self, study: Study) -> CovariateTables:
        """Find the terms in the side tables, or take those of the fit."""
        return CovariateTables.of(study, self.effects, self.categories, self.fitted_coding)

    def bin_events(self, log: Log, study: Study) -> BinnedLog:
        """Do so for the events that are left of a log."""
        parser, names = self.side_parser(log), log.subjects.names
        clock, followed = self.clock._replace(tz=parser.tz), study.windows(names)
        listening = listening_steps(self.windows, self.outages, names, clock, parser, followed)
        local = local_seconds(log.times)
        steps = clock.step_at(local)
        if log.times.tz is None and (unreal := clock.skipped_seconds(steps).contains(local)).any():
            text = (
                "{time} ({row}) does not exist in {zone}, where the clock skips it. If the times "
                "were written on another clock, name that, such as {source_tz='UTC'}."
            )
            time, row = log.times[unreal.argmax()], Rows((int(log.rows[unreal.argmax()]),))
            raise InputError("skipped_time", text, time=time, row=row, zone=clock.tz)
        keys = clock.keys(log.subjects.codes, steps)
        heard = listening.partly.contains(keys)
        if not heard.any():
            raise InputError.of(ALL_OUTSIDE)
        rows = slice(None) if heard.all() else heard
        ticks, places = instants(log.times).view(np.int64), log.places.codes
        sightings = merge_events(keys[rows], ticks[rows], places[rows], len(log.places.names))
        bridge = max(self.max_gap - 1, 0)
        spans = _spans(sightings.keys, bridge)
        if self.windows is not None:
            spans = listening.partly.union(bridge)
        elif followed is not None:
            reach = reaching_windows(sightings.keys, followed.touched(clock.step), clock)
            spans = Intervals(*np.hstack([spans, reach])).union(bridge)
        if clock.origin:
            _check_origin(spans, clock, names)
        covariates = self.covariate_tables(study)
        binned = BinnedLog(log, clock, listening, keys, heard, sightings, spans, study, covariates)
        return binned if log.ends is None else self._with_stays(binned, log.ends)

    def _with_stays(self, binned: BinnedLog, ends: pd.DatetimeIndex) -> BinnedLog:
        """Add the steps that stays cover without a sighting, and stretch the records over them."""
        log, clock, heard = binned.log, binned.clock, binned.heard
        lasts = np.where(heard, binned.last_keys(), binned.keys)
        stays = later_steps(binned.keys, lasts, log.times.asi8, ends.asi8, log.places.codes)
        seen = Intervals(binned.sightings.keys, binned.sightings.keys + 1).union()
        for allowed in binned.listening.partly, seen.complement():
            stays = stays.within(allowed)
        stays = stays.within(clock.skipped_keys(stays.keys).complement())

        longest = int(np.argmax(lasts - binned.keys))
        who = log.subjects.names[log.subjects.codes[longest]]
        length = ends[longest] - log.times[longest]
        text = "The longest stay, of subject {who} from {start}, lasts {days:,} days."
        stay = Message("stay", text, who=quote(who), start=log.times[longest], days=length.days)
        if (n_steps := stays.lengths.sum()) > MAX_STAY_STEPS:
            text = (
                "The stays cover {n:,} steps, above the limit of {limit:,}. {stay} Check the ends, "
                "pass a longer {step=}, or take fewer subjects at a time."
            )
            raise InputError("too_many_steps", text, n=n_steps, limit=MAX_STAY_STEPS, stay=stay)
        if lasts[longest] - binned.keys[longest] > self.max_gap > 0 and length.days:
            text = (
                "{stay} That is above {max_gap=}, and all of it counts as observed. Check its end."
            )
            log = log.noting(notice("long_stay", text, stay=stay))
        spans = binned.spans
        if self.windows is None:
            spans = Intervals(*np.hstack([spans, stays.keys])).union(max(self.max_gap - 1, 0))
        return binned._replace(log=log, spans=spans, stays=stays)


def _check_origin(spans: Intervals, clock: Clock, subjects: list[Any]) -> None:
    """Refuse records that start before step 0."""
    owners, firsts = clock.unpack(spans.starts)
    if firsts.min() < 0:
        text = (
            "The record of subject {who} starts at {start}, before the origin, {origin}. Set an "
            "earlier {origin=}, or leave out the events, windows and subjects' dates before it."
        )
        who, date_of = quote(subjects[owners[firsts.argmin()]]), clock.calendar.date_of
        fields = {"who": who, "start": date_of(firsts.min()), "origin": date_of(0)}
        raise InputError("before_origin", text, **fields)


def at_midnight(log: Log, clock: Clock) -> list[Notice]:
    """Point out times that are mere dates, which short steps would take for a habit."""
    if clock.step == DAY or log.ends is not None:
        return []
    # Dates that count from 1970 are at midnight in UTC.
    clocks = [log.times, log.times.tz_convert("UTC")] if log.times.tz else [log.times]
    if not any(times.is_normalized for times in clocks) or log.times.nunique() < 3:
        return []
    text = (
        "Every time is at midnight, so the subjects seem to be seen only then. If the log has only "
        "dates, pass {step='1D'}."
    )
    return [notice("dates_only", text)]


def unused_ends(frame: Any, columns: Columns) -> list[Notice]:
    """Point out times in a column "end" that no option names. A merge drops the mark of stays."""
    named = "end" in columns.wanted or any("end" in names for names in columns.wanted.values())
    if named or column_names(frame, "The event log").count("end") != 1:
        return []
    text = (
        "The column 'end' was ignored. If it holds the ends of stays, pass {end='end'} to the "
        "binner. Otherwise, drop it."
    )
    return [notice("unused_ends", text)] if column(frame, "end").dtype.kind == "M" else []


def _spans(keys: np.ndarray, bridge: int) -> Intervals:
    gaps = np.flatnonzero(np.diff(keys) > bridge + 1)
    return Intervals(keys[np.append(0, gaps + 1)], keys[np.append(gaps, -1)] + 1)


def build_rows(binned: BinnedLog, places: np.ndarray, compact: bool) -> pd.DataFrame:
    """Build the X of a binned log, in which symbol s is ``places[s - 1]``."""
    symbols, n_symbols = symbols_of(binned.log.places.names, places), len(places)
    # The rows are built on the clock of the keys and the side tables, and shifted at the end.
    spans, clock = binned.spans, binned.clock.starting(None)
    n_steps = spans.stops - spans.starts
    if not compact and n_steps.sum() > MAX_ROWS:
        text = (
            "The records cover {n:,} steps, above the limit of {limit:,} rows. "
            "Pass {compact=True}, a longer {step=} or a shorter {max_gap=}."
        )
        raise InputError("too_many_steps", text, n=n_steps.sum(), limit=MAX_ROWS)
    seen = symbols.astype(np.min_scalar_type(-2 - n_symbols)).take(binned.sightings.places)
    missing = [spans.intersection(binned.listening.wholly.complement()), clock.skipped_keys(spans)]
    keys = binned.sightings.keys
    if binned.stays is not None:
        # The steps of stays get their rows as sightings do, under symbols beyond the alphabet.
        stayed, where = binned.stays.steps()
        marks = (symbols + n_symbols).astype(np.int32).take(where)
        at = np.searchsorted(keys, stayed)
        keys, seen = np.insert(keys, at, stayed), np.insert(seen.astype(np.int32), at, marks)
        del stayed, where, marks, at
    if compact:
        n_rows, symbols, times, durations = _runs(spans, keys, seen, missing, clock)
    else:  # start from silence, and write the missing steps and then the sightings over it
        n_rows, times = n_steps, count_from(clock.unpack(spans.starts)[1], n_steps)
        symbols = np.full(len(times), SILENCE, seen.dtype)
        key_to_row = np.cumsum(n_steps) - spans.stops  # an offset for each record
        blanks = [(count_from(starts, stops - starts), MISSING) for starts, stops in missing]
        for some, symbol in [*blanks, (keys, seen)]:
            symbols[some + np.repeat(key_to_row, spans.tally(some))] = symbol
    optional = {"duration": durations} if compact else {}
    if binned.stays is not None:
        optional["state"] = np.maximum(symbols - (n_symbols + 1), UNKNOWN)
        symbols[symbols > n_symbols] = MISSING
    codes = symbols - MISSING
    columns = {
        "symbol": pd.Categorical.from_codes(codes, dtype=alphabet(n_symbols), validate=False),
        "time": times,
        "sequence": binned.sequences(np.arange(len(n_rows))).repeat(n_rows),
    }
    X = pd.DataFrame(columns | optional, copy=False)
    if binned.covariates.terms:
        owners = clock.unpack(spans.starts)[0]
        X = binned.covariates.added_to(X, binned.log.subjects.names, owners, clock)
    if binned.clock.origin:
        X["time"] -= binned.clock.origin
    return X


def _runs(
    spans: Intervals, keys: np.ndarray, seen: np.ndarray, missing: list[Intervals], clock: Clock
) -> tuple[np.ndarray, ...]:
    """Give a row to each sighting, and to each run of silent or missing steps.

    Returns each record's number of rows, and each row's symbol, first step and duration.
    """
    # The edges are the sightings, and the ends of the records and of the missing intervals.
    cuts = np.unique(np.concatenate([*spans, *missing[0], *missing[1]]))
    cuts = cuts[keys.take(np.searchsorted(keys, cuts), mode="clip") != cuts]
    at = np.searchsorted(keys, cuts)
    edges, symbols = np.insert(keys, at, cuts), np.insert(seen, at, SILENCE)

    # A row starts at each edge but a record's end, and another after a sighting if a gap follows.
    n_runs = np.append((symbols[:-1] > 0) & (np.diff(edges) > 1), False) + np.int8(1)
    n_runs[np.searchsorted(edges, spans.stops)] = 0
    edges, symbols = np.repeat(edges, n_runs), np.repeat(symbols, n_runs)
    is_second = edges[1:] == edges[:-1]
    edges[1:] += is_second
    symbols[1:] *= ~is_second
    for intervals in missing:
        rows = count_from(np.searchsorted(edges, intervals.starts), intervals.tally(edges))
        symbols[rows[symbols[rows] == SILENCE]] = MISSING

    counts = spans.tally(edges)
    lasts = np.cumsum(counts) - 1
    durations = np.empty_like(edges)
    np.subtract(edges[1:], edges[:-1], out=durations[:-1])
    durations[lasts] = spans.stops - edges[lasts]
    edges -= np.repeat(spans.starts - clock.unpack(spans.starts)[1], counts)
    return counts, symbols, edges, durations


@lru_cache(maxsize=256)
def alphabet(n_symbols: int) -> pd.CategoricalDtype:
    """Give the type of a column of symbols."""
    return pd.CategoricalDtype(np.arange(MISSING, n_symbols + 1), ordered=True)
