"""The one way from a log to a timeline: `bin_log`, `fit_models`, `Models.tracks`, `timelines`.

`SubjectwiseHMM` joins the timelines, the command streams them to a file, Dask does the same for
each partition, and `RecoveryScorer` hides sightings between the first two calls.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binner import bin_as_fitted, fit_binner
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import MAX_PLACES
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.events.timeline import expand, label_rows
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.notices import warn
from adhmm_sklearn.messages.text import Message, some
from adhmm_sklearn.subjectwise.cohort import Cohort, own_symbols, recode
from adhmm_sklearn.subjectwise.parallel import (
    SubjectWarning,
    for_each_subject,
    nobody,
    warn_of_failures,
)
from adhmm_sklearn.subjectwise.plan import Plan
from adhmm_sklearn.subjectwise.population import (
    check_population,
    for_subject,
    population_may_fail,
    population_rows,
)

# The key of a pooled model, in the place of a subject.
EVERYONE = None


class Track(NamedTuple):
    """One subject's X, and the model for it. Pooled tracks share their space and model."""

    subject: Any
    X: pd.DataFrame
    space: StateSpace
    model: ActivityDrivenHMM

    def timeline(self, clock: Clock, stepwise: bool = False) -> pd.DataFrame:
        """Give the most probable place at each row or, if `stepwise`, at each step."""
        X = expand(self.X) if stepwise else self.X
        return label_rows(X, self.model.predict_proba(X), self.space, clock)


class Models(NamedTuple):
    """All that a fit found. The dictionaries are by subject, or hold `EVERYONE` alone."""

    binner: EventBinner
    estimators: dict[Any, ActivityDrivenHMM]
    spaces: dict[Any, StateSpace]
    failures: dict[Any, str]
    population: ActivityDrivenHMM | None = None

    @classmethod
    def of(cls, model: Any) -> "Models":
        """Read the fitted attributes of a `SubjectwiseHMM`."""
        check_is_fitted(model)
        spaces = {subject: StateSpace(places) for subject, places in model.places_.items()}
        return cls(model.binner_, model.estimators_, spaces, model.failures_, model.population_)

    def assign_to(self, model: Any) -> None:
        """Undo `of`."""
        model.binner_, model.population_ = self.binner, self.population
        model.estimators_, model.failures_ = self.estimators, self.failures
        model.places_ = {subject: space.places for subject, space in self.spaces.items()}

    @property
    def pooled(self) -> bool:
        """Whether all subjects have one model."""
        return EVERYONE in self.estimators

    def bin(self, log: Any, compact: bool, clock: Clock | None = None) -> Cohort:
        """Bin a log as the fitted one was, and warn of what that skips, folds or splits."""
        cohort = Cohort.of(bin_as_fitted(self.binner, log, clock), self.binner.places_, compact)
        warn(cohort.report.notices)
        return cohort

    def tracks(self, cohort: Cohort) -> list[Track]:
        """Give each subject that has a model, and warn of what is folded or left out."""
        if self.pooled:
            shared = self.spaces[EVERYONE], self.estimators[EVERYONE]
            return [Track(subject, X, *shared) for subject, X in cohort.subjects.items()]
        known = self.estimators.keys() | self.failures.keys()
        if unknown := [subject for subject in cohort.subjects if subject not in known]:
            raise InputError(
                "unknown_subjects",
                "There is no model for the subjects {subjects}, who were not in the fitted log. "
                "Fit them too; to hold data out, split by time with EventTimeSplit.",
                subjects=some(unknown),
            )
        warn_of_failures({s: self.failures[s] for s in cohort.subjects if s in self.failures})
        tracks = [
            _track(cohort, subject, self.spaces[subject], self.estimators[subject])
            for subject in cohort.subjects
            if subject in self.estimators
        ]
        warn_of_folding(tracks)
        return tracks


def bin_log(log: Any, plan: Plan, compact: bool) -> tuple[EventBinner, Cohort]:
    """Fit a copy of the plan's binner. Unless it is pooled, places are folded later, by subject."""
    binner = clone(plan.binner)
    if not plan.pooled:
        binner.set_params(max_places=MAX_PLACES, min_count=1)
    cohort = Cohort.of(fit_binner(binner, log), binner.places_, compact)
    if cohort.report.folded and not plan.pooled:
        raise ValueError(f"The log has over {MAX_PLACES:,} places. Fit the subjects in batches.")
    warn(cohort.report.notices)
    return binner, cohort


def fit_models(
    binner: EventBinner, cohort: Cohort, plan: Plan, population: ActivityDrivenHMM | None = None
) -> Models:
    """Fit a model to each subject, or one to them all."""
    if plan.pooled:
        model = clone(plan.template).set_params(n_jobs=plan.n_jobs, verbose=plan.verbose)
        model.fit(cohort.X).set_params(n_jobs=None, verbose=False)
        return Models(binner, {EVERYONE: model}, {EVERYONE: StateSpace(cohort.places)}, {})
    if population is not None:
        check_population(population, plan.template)
    elif plan.needs_population(len(cohort.subjects)):
        with population_may_fail():
            population = clone(plan.template).fit(population_rows(cohort, plan))

    tracks = [new_track(cohort, subject, plan, population) for subject in cohort.subjects]
    calls = {track.subject: (track.model.fit, track.X) for track in tracks}
    failures: dict[Any, str] = {}
    estimators = dict(for_each_subject(calls, failures, "Fitting", plan.n_jobs, plan.verbose))
    if not estimators:
        raise nobody("fitted", failures)
    spaces = {track.subject: track.space for track in tracks if track.subject in estimators}
    return Models(binner, estimators, spaces, failures, population)


def new_track(
    cohort: Cohort, subject: Any, plan: Plan, population: ActivityDrivenHMM | None
) -> Track:
    """Choose a subject's states, and make its model, which is still to be fitted."""
    kept = own_symbols(cohort.subjects[subject], plan.binner.max_places, plan.binner.min_count)
    space = StateSpace(cohort.places[np.append(kept - 1, -1)])
    return _track(cohort, subject, space, for_subject(plan.template, population, space))


def timelines(
    tracks: list[Track], clock: Clock, stepwise: bool, n_jobs: int | None, verbose: bool
) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Yield each subject with its timeline, and warn of those that could not be located."""
    calls = {track.subject: (track.timeline, clock, stepwise) for track in tracks}
    failures: dict[Any, str] = {}
    yield from for_each_subject(calls, failures, "Locating", n_jobs, verbose)
    if len(failures) == len(tracks):
        raise nobody("located", failures)
    warn_of_failures(failures)


def warn_of_folding(tracks: list[Track]) -> None:
    """Say which subjects were seen at places that have no state in their model."""
    counts = {t.subject: int((t.X["symbol"] == len(t.space.places)).sum()) for t in tracks}
    if subjects := [subject for subject, count in counts.items() if count]:
        text = (
            "Folded {n:,} sightings of the subjects {subjects} into 'other': those places are new "
            "to them, or rarer than {max_places=} and {min_count=} allow."
        )
        message = Message("folded", text, n=sum(counts.values()), subjects=some(subjects))
        warn_user(message, SubjectWarning)


def _track(cohort: Cohort, subject: Any, space: StateSpace, model: ActivityDrivenHMM) -> Track:
    X = recode(cohort.subjects[subject], cohort.symbols_of(space.places[:-1]))
    return Track(subject, X, space, model)
