"""What a fit found, and its use on a log."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, logit, xlogy
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.covariates import fitted_names
from adhmm_sklearn.estimator.data import SortedRows
from adhmm_sklearn.estimator.fitting import InMemory
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binner import bin_as_fitted, clock_of
from adhmm_sklearn.events.clock import NOTHING, Clock, Intervals
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.events.timeline import PlainTable, repeated, rows_of, timeline_columns
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.messages.notices import warn, warn_user
from adhmm_sklearn.messages.text import InputError, Message, count, some
from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.counts import PlaceCounts
from adhmm_sklearn.subjectwise.hyperparameters import RECIPES
from adhmm_sklearn.subjectwise.parallel import (
    SubjectWarning,
    all_failed,
    map_subjects,
    warn_of_failures,
)
from adhmm_sklearn.subjectwise.prior import PopulationPrior
from adhmm_sklearn.subjectwise.ratios import Effects
from adhmm_sklearn.subjectwise.records import Cohort, Record
from adhmm_sklearn.subjectwise.search import as_counts
from adhmm_sklearn.subjectwise.settings import place_table, with_tables
from adhmm_sklearn.subjectwise.unseen import reserve_time
from adhmm_sklearn.summaries.posterior import Paths

if TYPE_CHECKING:
    from adhmm_sklearn.subjectwise.hmm import SubjectwiseHMM

BASELINES = ("last seen", "nearest", "usual place")
# The key of a pooled model, in the place of a subject.
EVERYONE = None


class Calibration(NamedTuple):
    """Platt scaling, ``ceiling * expit(slope * logit(p) + intercept)``. It keeps the order of p."""

    slope: float = 1.0
    intercept: float = 0.0
    ceiling: float = 1.0

    def apply(self, probabilities: np.ndarray, n_sightings: np.ndarray | float) -> np.ndarray:
        """Calibrate, and leave room for the places that so many sightings may have missed.

        The room is 1 / (n + 2), by Laplace's rule of succession. Infinite n leaves none.
        """
        odds = logit(np.clip(probabilities, 1 - constants.SUREST, constants.SUREST))
        ceiling = np.minimum(self.ceiling, 1 - 1 / (n_sightings + 2))
        # A chain that is too modest about its sure guesses is not thereby too sure of the others.
        slope = np.where(odds < 0, min(self.slope, 1), self.slope)
        return ceiling * expit(slope * odds + self.intercept)

    @classmethod
    def fit(
        cls,
        probabilities: np.ndarray,
        n_sightings: np.ndarray,
        right: np.ndarray,
        weights: np.ndarray,
    ) -> "Calibration":
        """Maximise the weighted likelihood, under a prior that is centred on no change.

        Each array has the shape (n_held_out,).
        """
        weights = as_counts(weights)

        def loss(free: np.ndarray) -> float:
            calibration = cls(np.exp(free[0]), free[1])
            stated = calibration.apply(probabilities, n_sightings).clip(1e-9, 1 - 1e-9)
            ridge = constants.CALIBRATION_RIDGE * (free @ free)
            return ridge - weights @ (xlogy(right, stated) + xlogy(~right, 1 - stated))

        log_slope, intercept = minimize(loss, [0, 0], bounds=constants.CALIBRATION_BOUNDS).x
        # Rounded, so that the last digits of a fit do not reach the stated probabilities.
        return cls(round(float(np.exp(log_slope)), 3), round(float(intercept), 3))


class Band(NamedTuple):
    """Hidden sightings of like probability: the mean stated, the share right, and their number."""

    stated: float
    right: float
    hidden: int


def check_table(right: Any, stated: float, n_hidden: int) -> pd.DataFrame:
    """Lay out the shares that the model and the baselines place right, and the confidence."""
    columns = {"right": right, "stated": [stated, *[np.nan] * len(BASELINES)], "hidden": n_hidden}
    return pd.DataFrame({"method": ["model", *BASELINES], **columns})


def model_and_best_rule(check: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Pick those two rows of a `check_table`."""
    return check.iloc[0], check.iloc[1 + check["right"][1:].argmax()]


class Selection(NamedTuple):
    """What cross-validation settled on. The defaults suit an estimator that is used as given."""

    calibration: Calibration | None = None
    check: pd.DataFrame | None = None
    verdict: str | None = None
    bands: tuple[Band, ...] = ()
    recipe: str | None = None
    pooling: float = 0.0
    weights: tuple[tuple[str, float], ...] = ()  # of recipes
    other: str = "lumped"  # or "unseen", if it also has the time at places that were never seen

    @property
    def caution(self) -> Message | None:
        """What to know before using the moves, if most held-out sightings were placed wrong."""
        if self.check is None or (right := self.check["right"][0]) >= constants.MOSTLY_RIGHT:
            return None
        text = (
            "The moves, and the hours between sightings, rest on the prior and not on the log: the "
            "model placed only {right:.0%} of hidden sightings right. Coarser places would help (a "
            "larger {grid=}, or a lower {max_places=})."
        )
        return Message("mostly_wrong", text, right=right)

    def describe(self) -> dict[str, Any]:
        """Write it as plain data."""
        table, check = self.check, None
        if table is not None:
            check = [table["right"].tolist(), table["stated"][0], table["hidden"][0]]
        return {
            "recipe": self.recipe and [self.recipe, self.pooling],
            "calibration": self.calibration and list(self.calibration),
            "check": check,
            "verdict": self.verdict,
            "bands": [list(band) for band in self.bands],
            **({"weights": dict(self.weights)} if self.weights else {}),
            "other": self.other,
        }

    @classmethod
    def rebuild(cls, data: dict[str, Any]) -> "Selection":
        """Undo `describe`, trusting nothing."""
        calibration, table = data["calibration"], data["check"]
        recipe, pooling = data["recipe"] or (None, 0.0)
        if recipe not in (None, *RECIPES) or not 0 <= float(pooling) <= 1e6:
            raise ValueError("its recipe is unknown")
        if data["other"] not in ("lumped", "unseen"):
            raise ValueError("its meaning of 'other' is unknown")
        if calibration is not None:
            slope, intercept, ceiling = calibration = Calibration(*map(float, calibration))
            if not (0 < slope < 10 and abs(intercept) < 10 and 0 < ceiling <= 1):
                raise ValueError("its calibration is out of range")
        if table is not None:
            table = check_table([*map(float, table[0])], float(table[1]), int(table[2]))
        bands = tuple(Band(float(a), float(b), int(n)) for a, b, n in data["bands"])
        if not all(0 <= stated <= 1 and 0 <= right <= 1 and n > 0 for stated, right, n in bands):
            raise ValueError("its bands of probability are out of range")
        weights = tuple((name, float(w)) for name, w in dict(data["weights"]).items())
        if not all(name in RECIPES and 0 < weight <= 1 for name, weight in weights):
            raise ValueError("its weights of recipes are out of range")
        verdict = data["verdict"] and str(data["verdict"])
        return cls(
            calibration, table, verdict, bands, recipe, float(pooling), weights, data["other"]
        )


class Track(NamedTuple):
    """A subject, its record, and the states and model for it. Pooled tracks share those two."""

    subject: Any
    record: Record
    space: StateSpace
    model: ActivityDrivenHMM
    counts: PlaceCounts | None = None  # those behind the model's prior
    calibration: Calibration | None = None
    n_fitted: int = 0  # the subject's sightings in the fitted log
    reserves: bool = False  # whether "other" also stands for the places that were never seen
    other_share: float = 0.0  # the share of time that `fit` reserves for it
    refits: "Callable[[Track], Iterable[ActivityDrivenHMM]] | None" = None  # for intervals
    paths: Paths = ()  # if they were drawn from those before
    away_in_gaps: bool = False  # whether a gap that splits the record is time away
    is_newcomer: bool = False  # whether it came after the fit, so the prior lacks its counts

    @property
    def X(self) -> pd.DataFrame:
        """The rows that the model takes, as a frame."""
        return self.record.X(self.space.places, fitted_names(self.model))

    @property
    def rows(self) -> SortedRows:
        """The same rows, in the form that the model takes quickest."""
        return self.record.rows(self.space.places)

    @property
    def n_sightings(self) -> float:
        """The sightings behind the set of places. With away states no place can be missing."""
        return max(self.n_fitted, len(self.record.seen.rows)) if self.space.away is None else np.inf

    @property
    def gaps(self) -> Intervals:
        """The steps between the record's sequences that count as time away."""
        return self.record.gaps if self.away_in_gaps else NOTHING

    @property
    def traits(self) -> Mapping[Any, Any]:
        """The subject's values in the further columns of the table of subjects."""
        return self.record.traits

    def stepwise(self) -> "Track":
        """Give the same track with a row for each step."""
        return self._replace(record=self.record.stepwise())

    def fit(self, is_passing: bool = False) -> ActivityDrivenHMM:
        """Fit the model to the record. If it `is_passing`, it is only used to locate."""
        if type(model := self.model) is ActivityDrivenHMM:
            model.fit(source := InMemory.of(model, self.rows, is_passing))
            if self.other_share:
                reserve_time(model, source.prepared, self.other_share)
        else:  # a subclass's hooks may read X, so they get it as a frame
            model.fit(self.X)
        # Curves are most of a cohort's memory, so a given one is not kept twice.
        if np.array_equal(np.asarray(model.transition_activity), model.transition_activity_):
            model.transition_activity = model.transition_activity_
        return model

    def with_deployments(self) -> "Track":
        """Mask the model by the space's table of places, which may be newer than the fit."""
        if (closures := self.space.closures()) is None and self.model.closures is None:
            return self
        model = copy(self.model)
        model.closures = closures
        return self._replace(model=model)

    def posteriors(self) -> np.ndarray:
        """Give the chain's probabilities, of shape (n_rows, n_labels)."""
        return self.space.by_label(self.model.predict_proba(self.rows))

    def as_answers(self, posteriors: np.ndarray) -> np.ndarray:
        """Weigh the labels as answers, in the shape of the posteriors.

        The places that were never seen are many, and none of them is likely. So "other" competes
        only with the part of its probability that stands for the places lumped into it.
        """
        if not self.reserves:
            return posteriors
        places = self.space.places
        seen = np.bincount(self.record.seen_among(places), minlength=len(places))
        lumped = seen[-1] / max(seen[-1] + np.count_nonzero(seen[:-1] == 1), 1)
        # It stays the answer where no other place is open.
        return posteriors * np.append(np.ones(len(seen) - 1), max(lumped, 1e-100))

    def drawn_models(self, n_models: int) -> Iterable[ActivityDrivenHMM]:
        """Give the models from which the paths of an interval are drawn."""
        return self.refits(self) if self.refits else [self.model] * n_models

    def timeline(self, clock: Clock, posteriors: np.ndarray | None = None) -> PlainTable:
        """Give the most probable place at each row, but for those that the clock skips."""
        record = self.record
        posteriors = self.posteriors() if posteriors is None else posteriors
        best, skipped = self.as_answers(posteriors).argmax(axis=1), clock.skips(record.times)
        columns = timeline_columns(
            clock,
            steps=record.times,
            subjects=repeated(self.subject, len(best)),
            places=Labels(best, list(self.space.labels)),
            probabilities=self._confidence(posteriors, best),
            observed=record.symbols > SILENCE,
            durations=record.durations,
        )
        return rows_of(columns, ~skipped) if skipped.any() else columns

    def _confidence(self, posteriors: np.ndarray, best: np.ndarray) -> np.ndarray:
        """Calibrate which place it is, given that it is a place. The chance to be away stays.

        `posteriors` has the shape (n_rows, n_labels), and `best` and the result (n_rows,).
        """
        confidence, n_places = posteriors[np.arange(len(best)), best], len(self.space.places)
        if self.calibration is not None:
            rows = (self.record.symbols <= SILENCE) & (best < n_places)
            present = 1 - posteriors[rows, n_places:].sum(axis=1)
            confidence[rows] = present * self.calibration.apply(
                confidence[rows] / present, self.n_sightings
            )
        return confidence


def warn_of_places(tracks: list[Track], lumping: bool = True) -> None:
    """Say which sightings are at places that have no state, or that did not exist just then."""
    lumped, undeployed = Counter[Any](), Counter[Any]()
    for subject, record, space, *_ in tracks:
        is_other = record.seen_among(space.places) == len(space.places) - 1
        lumped[subject] = int(is_other.sum()) * lumping
        for i, place in enumerate(record.places):
            if (closed := space.table.closed(place)) is not None:
                times = record.seen.times[record.seen.places == i]
                undeployed[place] += int(closed.contains(times).sum())
    if lumped := +lumped:
        text = (
            "Lumped {n:,} sightings of the subjects {subjects} into 'other': those places are new "
            "to them, or rarer than {max_places=} and {min_count=} allow."
        )
        message = Message("folded", text, n=lumped.total(), subjects=some(list(lumped)))
        warn_user(message, SubjectWarning)
    if undeployed := +undeployed:
        text = (
            "Believed {n} at {where} outside the deployments in {places=}. Check those dates, "
            "since nobody is placed there between such sightings."
        )
        n, where = count(undeployed.total(), "sighting"), some(list(undeployed))
        warn_user(Message("undeployed", text, n=n, where=where), SubjectWarning)


class Models(NamedTuple):
    """A fitted binner and models. A pooled model and its space are those of `EVERYONE`."""

    binner: EventBinner
    selection: Selection
    population: ActivityDrivenHMM | None = None
    effects: Effects | None = None
    centres: Mapping[str, float] = {}  # the value of each covariate at which the rates hold
    prior: PopulationPrior | None = None  # none in formats 1 to 3, nor for a model fitted as given
    estimators: Mapping[Any, ActivityDrivenHMM] = {}
    spaces: Mapping[Any, StateSpace] = {}
    counts: Mapping[Any, PlaceCounts] = {}  # if there is a prior
    n_sightings: Mapping[Any, int] = {}
    failures: Mapping[Any, str] = {}
    away_in_gaps: bool = False  # true of every fit with away states since format 4
    newcomers: frozenset[Any] = frozenset()  # the subjects that were added under the prior

    def with_fitted(self, tracks: list[Track], failures: dict[Any, str], pooled: bool) -> "Models":
        """Take the models of some fitted tracks."""
        keyed = {EVERYONE if pooled else track.subject: track for track in tracks}
        return self._replace(
            estimators={key: track.model for key, track in keyed.items()},
            spaces={key: track.space for key, track in keyed.items()},
            counts={key: t.counts for key, t in keyed.items() if self.prior and t.counts},
            n_sightings={track.subject: len(track.record.seen.rows) for track in tracks},
            failures=failures,
        )

    @classmethod
    def of(cls, model: "SubjectwiseHMM") -> "Models":
        """Read the fitted attributes of a `SubjectwiseHMM`."""
        check_is_fitted(model)
        binner = with_tables(model.binner_, model)
        table = place_table(binner.places, binner, clock_of(binner))
        estimators, places = model.estimators_, model.places_
        if model.pooled_:
            estimators, places = ({EVERYONE: next(iter(d.values()))} for d in (estimators, places))
        spaces = {key: StateSpace(own, model.away_, table) for key, own in places.items()}
        selection = Selection(
            None if model.calibration_ is None else Calibration(*model.calibration_),
            model.check_,
            model.verdict_,
            tuple(Band(*band) for band in model.check_bands_),
            model.recipe_,
            model.pooling_,
            tuple(model.recipe_weights_.items()),
            model._other,
        )
        return cls(
            binner,
            selection,
            model.population_,
            Effects.rebuild(model._effects),
            model._centres,
            PopulationPrior.rebuild(model._prior, model.population_) if model._prior else None,
            estimators,
            spaces,
            {key: PlaceCounts(*arrays) for key, arrays in model._counts.items()},
            model.n_sightings_,
            model.failures_,
            model._away_in_gaps,
            model._newcomers,
        )

    def attributes(self) -> dict[str, Any]:
        """Undo `of`. The attributes are of plain types, which pickles can always read."""
        (calibration, table, verdict, bands, recipe, pooling, weights, other) = self.selection
        keys = dict.fromkeys(self.n_sightings) if self.pooled else {s: s for s in self.estimators}
        return {
            "binner_": self.binner,
            "estimators_": {subject: self.estimators[key] for subject, key in keys.items()},
            "places_": {subject: self.spaces[key].places for subject, key in keys.items()},
            "failures_": dict(self.failures),
            "n_sightings_": dict(self.n_sightings),
            "population_": self.population,
            "effects_": self.effects and self.effects.table(),
            "_effects": self.effects and self.effects.describe(),
            "away_": self.away,
            "pooled_": self.pooled,
            "_centres": dict(self.centres),
            "_prior": self.prior and self.prior.describe(),
            "_counts": {key: tuple(counts) for key, counts in self.counts.items()},
            "_other": other,
            "_away_in_gaps": self.away_in_gaps,
            "_newcomers": self.newcomers,
            "hyperparameters_": self.prior and self.prior.table(),
            "recipe_": recipe,
            "recipe_weights_": dict(weights),
            "pooling_": pooling,
            "calibration_": calibration and tuple(calibration),
            "check_": table,
            "check_bands_": tuple(map(tuple, bands)),
            "verdict_": verdict,
        }

    @property
    def pooled(self) -> bool:
        """Whether all subjects have one model."""
        return EVERYONE in self.estimators

    @property
    def away(self) -> str | None:
        """The label of being out of range, if the models have that."""
        return next(iter(self.spaces.values())).away

    @property
    def reserves(self) -> bool:
        """Whether "other" also has the time at places that were never seen."""
        return self.selection.other == "unseen"

    @property
    def lower_bound(self) -> str | None:
        """What to know before using the moves, if the log only bounds their number from below."""
        if not (self.prior and self.prior.is_lower_bound):
            return None
        return (
            "The log only bounds the moves from below. Its sightings are best explained by a move "
            "at about every step, so the expected number follows the step, and is no estimate."
        )

    def with_places(self, places: Any, clock: Clock) -> "Models":
        """Take deployments and coordinates from a table of places, on a clock."""
        table = place_table(places, self.binner, clock)
        return self._replace(
            spaces={s: replace(each, table=table) for s, each in self.spaces.items()}
        )

    def bin(
        self, log: Any, compact: bool, clock: Clock | None = None, observe: bool = False
    ) -> Cohort:
        """Bin a log as the fitted one was, and warn of what that skips, lumps or splits."""
        binned = bin_as_fitted(self.binner, log, clock)
        cohort = Cohort.of(binned, self.binner.places_, compact, observe)
        warn(cohort.report.notices)
        return cohort

    def tracks(self, records: dict[Any, Record]) -> list[Track]:
        """Give each subject that has a model, and warn of what is lumped or left out."""
        known = self.estimators.keys() | self.failures.keys()
        if not self.pooled and (unknown := [s for s in records if s not in known]):
            raise InputError(
                "unknown_subjects",
                "There is no model for the subjects {subjects}, who were not in the fitted log. "
                "Fit them too, or add them with partial_fit; to hold data out, split by time with "
                "EventTimeSplit.",
                subjects=some(unknown),
            )
        warn_of_failures({s: self.failures[s] for s in records if s in self.failures})
        if self.effects:
            self.effects.warn_if_beyond(records.values(), self.pooled)
        tracks = []
        for subject, record in records.items():
            if (key := EVERYONE if self.pooled else subject) in self.estimators:
                fitted = self.spaces[key], self.estimators[key], self.counts.get(key)
                stated = self.selection.calibration, self.n_sightings.get(subject, 0), self.reserves
                track = Track(subject, record.centred(self.centres), *fitted, *stated)
                is_new = subject in self.newcomers
                track = track._replace(away_in_gaps=self.away_in_gaps, is_newcomer=is_new)
                tracks.append(track.with_deployments())
        warn_of_places(tracks, lumping=not self.pooled)
        return tracks


def locate(
    tracks: list[Track], function: Callable[[Track], Any], n_jobs: int | None, verbose: bool
) -> Iterator[tuple[Any, Any]]:
    """Yield each subject with a function of its track, and warn of those for which it fails."""
    failures: dict[Any, str] = {}
    yield from map_subjects(function, tracks, len(tracks), failures, "Locating", n_jobs, verbose)
    if len(failures) == len(tracks):
        raise all_failed("located", failures)
    warn_of_failures(failures)
