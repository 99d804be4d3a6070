"""The method: an empirical Bayes fit of each subject, under a preset chosen by cross-validation.

`SubjectwiseHMM.fit`, the command and `RecoveryScorer` call `fit_models`. Dask calls `fit_prior`,
and then fits each partition's subjects under that prior.
"""

import sys
from typing import Any

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.fitting import one_blas_thread
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.places import StateSpace, unused_label
from adhmm_sklearn.messages.text import InputError
from adhmm_sklearn.subjectwise.constants import Candidate
from adhmm_sklearn.subjectwise.counts import LogSummary
from adhmm_sklearn.subjectwise.effects import estimate_effects
from adhmm_sklearn.subjectwise.models import EVERYONE, Models, Selection
from adhmm_sklearn.subjectwise.parallel import all_failed
from adhmm_sklearn.subjectwise.prior import (
    InMemorySubjects,
    PopulationPrior,
    Subjects,
    check_population,
)
from adhmm_sklearn.subjectwise.ratios import Effects
from adhmm_sklearn.subjectwise.records import Cohort
from adhmm_sklearn.subjectwise.selection import select
from adhmm_sklearn.subjectwise.settings import Settings, place_table
from adhmm_sklearn.subjectwise.storage import read_prior, store_prior


def fit_models(
    binner: EventBinner,
    cohort: Cohort,
    settings: Settings,
    population: ActivityDrivenHMM | None = None,
) -> Models:
    """Fit a model to each subject of a binned log, or one to them all."""
    records, clock, failures = cohort.records, cohort.clock, dict[Any, str]()
    away = unused_label("away", cohort.places.tolist()) if settings.away else None
    space = StateSpace(cohort.places, away, place_table(settings.places, binner, clock))
    with one_blas_thread():
        subjects = InMemorySubjects(records)
        prior, selection, effects = fit_prior(subjects, settings, space, clock.period, population)
        tracks = prior.fit_subjects(records, failures)
    if not tracks:
        raise all_failed("fitted", failures)
    keyed = {EVERYONE if settings.pooled else track.subject: track for track in tracks}
    estimators = {key: track.model for key, track in keyed.items()}
    spaces = {key: track.space for key, track in keyed.items()}
    n_sightings = {track.subject: len(track.record.seen.rows) for track in tracks}
    return Models(
        binner, estimators, spaces, failures, n_sightings, selection, prior.population, effects
    )


def fit_prior(
    subjects: Subjects,
    settings: Settings,
    space: StateSpace,
    steps_per_day: int,
    population: ActivityDrivenHMM | None,
) -> tuple[PopulationPrior, Selection, Effects | None]:
    """Estimate any effects, select a candidate and estimate the prior, or take a `population`'s."""
    if population is not None:
        check_population(population, settings.template)
    stored = read_prior(population, settings, space)
    summary = subjects.summary(steps_per_day, stored.members if stored else frozenset())
    if not settings.as_given:
        summary.warn(settings.away, space.table)
    if stored:
        prior, selection = stored.with_counts(summary.counts), stored.selection
        if effects := stored.effects:
            effects.warn_if_beyond(summary.for_effects.records.values())
    else:
        effects = _effects(summary, settings, steps_per_day)
        if effects:
            settings = settings._replace(effects=effects.arguments(settings.pooled))
        if settings.verbose and settings.check:
            print("Checking on hidden sightings.", file=sys.stderr)
        selection = select(settings, space, summary, population, steps_per_day)
        learns = population is None and settings.needs_population(len(summary.seeds))
        source, sample = subjects if learns else None, summary.sample.heads
        prior = PopulationPrior.fit(settings, space, source, summary.counts, sample, population)
        prior = prior.under(selection.candidate or Candidate())
    if settings.as_given and not settings.check:
        return prior, Selection(), effects
    if population is None:
        store_prior(prior, selection, effects, summary.seeds)
    return prior, selection, effects


def _effects(summary: LogSummary, settings: Settings, steps_per_day: int) -> Effects | None:
    if not summary.has_covariates:
        return None
    if not (sample := list(summary.for_effects.records.values())):
        text = "No subject was seen twice, so the log can show no effect. Leave out {effects=}."
        raise InputError("no_effects", text)
    period = settings.template.period or steps_per_day
    return estimate_effects(sample, period, steps_per_day, settings.away)
