"""A log that is binned once, each subject's rows as plain arrays, and the X that a model takes."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from adhmm_sklearn.estimator.data import SortedRows, rows_of_sequences
from adhmm_sklearn.estimator.dates import Calendar
from adhmm_sklearn.events import BinningReport, EventBinner, subjects_of
from adhmm_sklearn.events.binner import fit_binner
from adhmm_sklearn.events.binning import BinnedLog, alphabet, build_rows
from adhmm_sklearn.events.clock import NOTHING, Clock, Intervals, count_from
from adhmm_sklearn.events.covariates import Term
from adhmm_sklearn.events.places import MAX_PLACES, rank_places, symbols_of
from adhmm_sklearn.events.report import describe
from adhmm_sklearn.events.study import traits_of
from adhmm_sklearn.events.timeline import PlainTable, n_rows
from adhmm_sklearn.messages.notices import warn
from adhmm_sklearn.messages.text import InputError
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN, Sequences
from adhmm_sklearn.subjectwise.settings import Settings
from adhmm_sklearn.summaries.observed import LostPlaces, observed


class Seen(NamedTuple):
    """The steps at which a subject's place is known, in order."""

    rows: np.ndarray
    times: np.ndarray
    places: np.ndarray  # positions in the record's `places`
    joined: np.ndarray  # whether the next is in the same sequence; one shorter than the rest


@dataclass(frozen=True, eq=False)
class Record:
    """A subject's rows. Symbol s is ``places[s - 1]``, in the steps that a stay covers too."""

    places: np.ndarray  # those at which the subject was seen, in the order of their labels
    sequence_labels: pd.Index
    symbols: np.ndarray
    times: np.ndarray
    sequences: np.ndarray  # positions in `sequence_labels`
    durations: np.ndarray | None = None  # if the rows are compact
    in_stay: np.ndarray | None = None  # whether a row continues a stay, and so is no sighting
    covariates: np.ndarray | None = None  # (n_rows, n_terms)
    terms: tuple[Term, ...] = ()
    calendar: Calendar | None = None  # the dates of the times, against which curves are checked
    gaps: Intervals = NOTHING  # the steps between its sequences in which somebody listened
    traits: Mapping[Any, Any] = field(default_factory=dict)  # its row of the table of subjects

    @cached_property
    def seen(self) -> Seen:
        """The rows that have a place."""
        rows = np.flatnonzero(self.symbols > SILENCE)
        sequences = self.sequences[rows]
        return Seen(rows, self.times[rows], self.symbols[rows] - 1, sequences[1:] == sequences[:-1])

    @cached_property
    def successions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pair of consecutive sightings: both places, and the steps between them."""
        _, times, places, joined = self.seen
        return places[:-1][joined], places[1:][joined], np.diff(times)[joined]

    @property
    def n_steps(self) -> int:
        """The steps that the rows cover."""
        return len(self.times) if self.durations is None else int(self.durations.sum())

    def main_places(self, max_places: int, min_count: int) -> np.ndarray:
        """List the places that keep a state, from the most often seen down."""
        steps_won = np.bincount(self.seen.places, minlength=len(self.places))
        return self.places[rank_places(steps_won, max_places, min_count)]

    def seen_among(self, places: np.ndarray) -> np.ndarray:
        """Give each sighting's position in `places`, of which the last takes all others."""
        return symbols_of(list(self.places), places)[self.seen.places] - 1

    def hiding(self, rows: np.ndarray) -> Self:
        """Make some rows missing, which invents no silence."""
        symbols = self.symbols.copy()
        symbols[rows] = MISSING
        return replace(self, symbols=symbols)

    def centred(self, centres: Mapping[str, float]) -> Self:
        """Measure each covariate from its centre, if it has one."""
        if not centres or self.covariates is None:
            return self
        values = self.covariates - [centres.get(term.column, 0.0) for term in self.terms]
        return replace(self, covariates=values)

    def take(self, rows: Any) -> Self:
        """Keep, or repeat, some rows."""
        names = ("symbols", "times", "sequences", "durations", "in_stay", "covariates")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{name: c[rows] for name, c in columns.items() if c is not None})

    def stepwise(self) -> Self:
        """Give a row for each step."""
        if self.durations is None:
            return self
        repeated = self.take(np.repeat(np.arange(len(self.times)), self.durations))
        return replace(repeated, times=count_from(self.times, self.durations), durations=None)

    def X(self, places: np.ndarray, covariates: Container[str] | None) -> pd.DataFrame:
        """Build the X in which symbol s is ``places[s - 1]``, and the last takes all others.

        It has only the named `covariates`, since a model refuses a spare one such as "weight_".
        """
        columns = self._columns(places, covariates)
        codes, dtype = columns["symbol"] - MISSING, alphabet(len(places))
        columns["symbol"] = pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
        columns["sequence"] = pd.Categorical.from_codes(
            self.sequences, self.sequence_labels, validate=False
        )
        return _frame(columns, self.calendar)

    def rows(self, places: np.ndarray) -> SortedRows:
        """Give the same as `X`, in the form that an estimator takes without checking it."""
        columns, absent = self._columns(places, None), np.zeros(0, np.int64)
        firsts = np.flatnonzero(self.sequences[1:] != self.sequences[:-1]) + 1
        offsets = np.concatenate([[0], firsts, [len(self.times)]])
        sequences = Sequences(
            columns["symbol"],
            np.array(self.times, np.int64),
            np.array(columns.get("duration", absent), np.int64),
            np.array(columns.get("state", absent), np.int32),
            offsets,
            np.ones(len(offsets) - 1),
            np.zeros((0, 0)) if self.covariates is None else np.ascontiguousarray(self.covariates),
        )
        names = [term.column for term in self.terms]
        return rows_of_sequences(sequences, self.sequence_labels, len(places), names, self.calendar)

    def _columns(self, places: np.ndarray, covariates: Container[str] | None) -> dict[str, Any]:
        recoded = np.append([MISSING, SILENCE], symbols_of(list(self.places), places))
        symbols = recoded.astype(np.int32)[self.symbols - MISSING]
        columns = {"symbol": symbols, "time": self.times, "sequence": self.sequences}
        if self.durations is not None:
            columns["duration"] = self.durations
        if self.in_stay is not None:
            columns["symbol"] = np.where(self.in_stay, MISSING, symbols)
            columns["state"] = np.where(self.in_stay & (symbols > SILENCE), symbols - 1, UNKNOWN)
        if covariates and self.covariates is not None:
            named = zip((term.column for term in self.terms), self.covariates.T, strict=True)
            columns |= {name: values for name, values in named if name in covariates}
        return columns


def joint_X(
    parts: Iterable[tuple[Record, np.ndarray]], covariates: Container[str] | None
) -> pd.DataFrame:
    """Do as `Record.X` for many records, each given with as many places as the others."""
    pieces, n_sequences = [], 0
    for record, places in parts:
        pieces.append(record._columns(places, covariates))
        pieces[-1]["sequence"] = record.sequences + n_sequences
        n_sequences += len(record.sequence_labels)
    columns: dict[str, Any] = {
        name: np.concatenate([each[name] for each in pieces]) for name in pieces[0]
    }
    codes = columns["symbol"] - MISSING
    columns["symbol"] = pd.Categorical.from_codes(codes, dtype=alphabet(len(places)))
    return _frame(columns, record.calendar)


def _frame(columns: dict[str, Any], calendar: Calendar | None) -> pd.DataFrame:
    X = pd.DataFrame(columns, copy=False)
    X.attrs = calendar.attrs if calendar else {}
    return X


@dataclass(frozen=True, eq=False)
class Cohort:
    """The X of all the subjects of a log, in which symbol s is ``places[s - 1]``."""

    X: pd.DataFrame
    places: np.ndarray
    clock: Clock
    report: BinningReport
    n_places: int  # at which the sightings are
    terms: tuple[Term, ...] = ()
    gaps: Mapping[Any, Intervals] = field(default_factory=dict)  # of the subjects that have any
    # The further columns of the table of subjects, with a row for each subject of the log.
    traits: pd.DataFrame = field(default_factory=pd.DataFrame)
    observed: PlainTable = field(default_factory=dict)  # the table of that name, if it was made
    lost: LostPlaces = field(default_factory=LostPlaces)  # and what the steps lose of it
    # The rows of the log's files that never became events, by the kind of their notice.
    unread: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, binned: BinnedLog, places: np.ndarray, compact: bool, observe: bool = True) -> Self:
        """Build the rows of a binned log and, to `observe` it, what the events themselves show."""
        X, n_places = build_rows(binned, places, compact), len(np.unique(binned.sightings.places))
        terms, traits = binned.covariates.terms if binned.covariates else (), pd.DataFrame()
        if (table := binned.study.subjects) is not None:
            traits = traits_of(table[table["subject"].isin(binned.log.subjects.names)])[0]
        seen = observed(binned) if observe else {}
        shown = seen, LostPlaces.of(binned, n_rows(seen)) if observe else LostPlaces()
        report = describe(binned, places)
        return cls(X, places, binned.clock, report, n_places, terms, _gaps(binned), traits, *shown)

    @cached_property
    def rows(self) -> dict[Any, slice]:
        """Where each subject's rows are in X."""
        firsts = np.flatnonzero(np.diff(self.X["sequence"].cat.codes, prepend=-1))
        owners, subjects = pd.factorize(subjects_of(self.X.iloc[firsts]))
        bounds = np.append(firsts[np.diff(owners, prepend=-1) > 0], len(self.X)).tolist()
        return dict(zip(subjects.tolist(), starmap(slice, pairwise(bounds)), strict=True))

    @cached_property
    def records(self) -> dict[Any, Record]:
        """Each subject's record."""
        X, in_stay = self.X, None
        symbols, times = np.asarray(X["symbol"], dtype=np.int32), X["time"].to_numpy()
        durations = X["duration"].to_numpy() if "duration" in X else None
        if "state" in X:
            in_stay = (X["state"].to_numpy() >= 0) & (symbols <= SILENCE)
            symbols = np.where(in_stay, X["state"].to_numpy() + 1, symbols).astype(np.int32)
        sequences, labels = X["sequence"].cat.codes.to_numpy(), X["sequence"].cat.categories
        whole = Record(self.places, labels, symbols, times, sequences, durations, in_stay)
        whole = replace(whole, calendar=self.clock.calendar)
        if self.terms:
            values = X[[term.column for term in self.terms]].to_numpy(float)
            whole = replace(whole, covariates=values, terms=self.terms)
        traits = self.traits.astype(object).where(self.traits.notna(), "").to_dict("index")
        return {
            subject: _own(
                whole.take(rows), self.gaps.get(subject, NOTHING), traits.get(subject, {})
            )
            for subject, rows in self.rows.items()
        }


def _gaps(binned: BinnedLog) -> dict[Any, Intervals]:
    """Find the steps between each subject's records in which a sighting was possible."""
    clock, (starts, stops) = binned.clock, binned.spans
    is_split = np.diff(clock.unpack(starts)[0]) == 0
    keys = Intervals(stops[:-1][is_split], starts[1:][is_split])
    keys = keys.intersection(binned.listening.wholly)
    (owners, starts), (_, stops) = map(clock.unpack, keys)
    codes, firsts = np.unique(owners, return_index=True)
    return {
        binned.log.subjects.names[code]: Intervals(starts[first:last], stops[first:last])
        for code, (first, last) in zip(codes, pairwise([*firsts, len(owners)]), strict=True)
    }


def _own(record: Record, gaps: Intervals, traits: Mapping[Any, Any]) -> Record:
    """Number a subject's places and sequences without those of the other subjects."""
    symbols, (first, last) = record.symbols.copy(), record.sequences[[0, -1]].tolist()
    used, own = np.unique(symbols[symbols > SILENCE], return_inverse=True)
    symbols[symbols > SILENCE] = own + 1
    return replace(
        record,
        places=record.places[used - 1],
        sequence_labels=record.sequence_labels.take(np.arange(first, last + 1)),
        symbols=symbols,
        sequences=record.sequences.astype(np.int64) - first,
        gaps=gaps,
        traits=traits,
    )


def bin_log(log: Any, settings: Settings, compact: bool) -> tuple[EventBinner, Cohort]:
    """Fit a copy of the binner. Unless the model is pooled, places are lumped later, by subject."""
    binner = clone(settings.binner)
    if not settings.pooled:
        binner.set_params(max_places=MAX_PLACES, min_count=1)
    binned = fit_binner(binner, log)
    if binner.max_speed is None and "receiver" not in getattr(binned.study.places, "columns", ()):
        binner.places = None  # it changes no row, so an older format can hold the binner
    cohort = Cohort.of(binned, binner.places_, compact)
    if cohort.report.folded and not settings.pooled:
        text = "The log has over {limit:,} places. Fit the subjects in batches."
        raise InputError("too_large", text, limit=MAX_PLACES)
    warn(cohort.report.notices)
    return binner, cohort
