"""The order of a fit: the effects, the prior that subjects share, and then each subject.

`SubjectwiseHMM.fit`, the command and `RecoveryScorer` call `fit_models`. Dask calls `fit_prior`,
and then fits each partition's subjects under that prior.
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.fitting import one_blas_thread
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.places import StateSpace, unused_label
from adhmm_sklearn.subjectwise.counts import LogSummary
from adhmm_sklearn.subjectwise.effects import estimate_effects
from adhmm_sklearn.subjectwise.folds import askable, block_length
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.parallel import all_failed
from adhmm_sklearn.subjectwise.population import (
    InMemorySubjects,
    Subjects,
    check_population,
    counted_prior,
    with_curves,
    with_routes,
)
from adhmm_sklearn.subjectwise.ratios import Effects
from adhmm_sklearn.subjectwise.records import Cohort, Record
from adhmm_sklearn.subjectwise.selection import select
from adhmm_sklearn.subjectwise.settings import Settings, place_table
from adhmm_sklearn.subjectwise.storage import read_prior, store_prior
from adhmm_sklearn.subjectwise.tracks import TrackFitter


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
        fitter, shared = fit_prior(subjects, settings, space, clock.period, population)
        tracks = fitter.fit_subjects(records, failures)
    if not tracks:
        raise all_failed("fitted", failures)
    return shared._replace(binner=binner).with_fitted(tracks, failures, settings.pooled)


def fit_prior(
    subjects: Subjects,
    settings: Settings,
    space: StateSpace,
    steps_per_day: int,
    population: ActivityDrivenHMM | None,
) -> tuple[TrackFitter, Models]:
    """Estimate what all subjects share, or take a `population`'s. The models have no subjects."""
    if population is not None:
        check_population(population, settings.template)
    stored = read_prior(population, settings)
    summary = subjects.summary(steps_per_day, stored.members if stored else frozenset())
    if not settings.as_given:
        summary.warn(settings.away, space.table)
    if stored:
        shared = stored.shared
        prior = replace(stored.prior, counts=stored.prior.counts + summary.counts)
        if shared.effects:
            shared.effects.warn_if_beyond(summary.for_effects.records.values(), settings.pooled)
        fitter = TrackFitter(holding(settings, shared.effects, shared.centres), space, prior)
    else:
        fitter, shared = _estimate(subjects, summary, settings, space, steps_per_day, population)
        if population is None and (settings.check or not settings.as_given):
            store_prior(fitter, shared, summary.seeds)
    kept = None if settings.as_given else fitter.prior
    return fitter, shared._replace(prior=kept, away_in_gaps=settings.away)


def _estimate(
    subjects: Subjects,
    summary: LogSummary,
    settings: Settings,
    space: StateSpace,
    day: int,
    population: ActivityDrivenHMM | None,
) -> tuple[TrackFitter, Models]:
    sample = summary.sample.heads.values()
    # Bursts make subjects look restless. Cross-validation allows for that, or the counts must.
    block = 1 if settings.check else block_length(askable(summary.sample.heads))
    prior = counted_prior(sample, summary.counts, space.table, day, settings.away, block)
    prior = replace(prior, estimate=prior.estimate.with_pooling(settings.pooling or 0.0))
    effects, centres = None, {}
    if summary.has_covariates:
        _announce("Estimating the effects.", settings)
        whole = list(summary.for_effects.records.values())
        period = settings.template.period or day
        effects = estimate_effects(whole, period, day, prior if settings.away else None)
        centres = _means(whole)
    settings = holding(settings, effects, centres)

    unchecked = TrackFitter(settings, space, replace(prior, population=population))
    estimate, selection = select(unchecked, summary)
    learns = population is None and settings.needs_population(len(summary.seeds))
    if learns:
        _announce("Learning the curves that subjects share.", settings)
    prior = with_curves(prior, settings, subjects if learns else None, population)
    prior = replace(prior, estimate=estimate)
    if estimate.may_pool:
        prior = with_routes(prior, settings, space, sample)

    recipe = None if settings.as_given else prior.recipe()
    selection = selection._replace(
        recipe=recipe,
        pooling=estimate.best.pooling,
        weights=((recipe, 1.0),) if recipe and not settings.is_given else (),
        other="unseen" if settings.reserves else "lumped",
    )
    shared = Models(settings.binner, selection, prior.population, effects, centres)
    return TrackFitter(settings, space, prior), shared


def _announce(work: str, settings: Settings) -> None:
    if settings.verbose:
        print(work, file=sys.stderr)


def holding(settings: Settings, effects: Effects | None, centres: Any) -> Settings:
    """Have every model hold the effects fixed, with its rates at the covariates' centres."""
    arguments = effects.arguments(settings.pooled) if effects else {}
    return settings._replace(effects=arguments, centres=centres)


def _means(records: list[Record]) -> dict[str, float]:
    """Average each covariate over the steps, so that its zero and its reference play no part."""
    steps = [np.ones(len(r.times)) if r.durations is None else r.durations for r in records]
    values = np.concatenate([np.asarray(record.covariates) for record in records])
    means = np.average(values, axis=0, weights=np.concatenate(steps))
    return {term.column: float(mean) for term, mean in zip(records[0].terms, means, strict=True)}
