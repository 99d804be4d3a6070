"""The one way from a log to a timeline: `bin_log`, `fit_models`, `Models.tracks`, `answers`.

`SubjectwiseHMM` joins the timelines, the command streams them to a file, Dask does the same for
each partition, and `RecoveryScorer` hides sightings between the first two calls.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from sklearn.base import clone

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.threads import one_blas_thread
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binner import fit_binner
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import MAX_PLACES, unused_label
from adhmm_sklearn.messages.notices import warn
from adhmm_sklearn.subjectwise.choice import Choice, choose
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.distance import fit_power
from adhmm_sklearn.subjectwise.inheritance import Inheritance
from adhmm_sklearn.subjectwise.models import EVERYONE, Models
from adhmm_sklearn.subjectwise.parallel import for_each_subject, nobody, warn_of_failures
from adhmm_sklearn.subjectwise.plan import Plan, place_table
from adhmm_sklearn.subjectwise.population import check_population
from adhmm_sklearn.subjectwise.recipes import Recipe
from adhmm_sklearn.subjectwise.survey import Survey
from adhmm_sklearn.subjectwise.track import Track
from adhmm_sklearn.subjectwise.trainer import Trainer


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
    records, clock = cohort.records, cohort.clock
    away = unused_label("away", cohort.places.tolist()) if plan.away else None
    failures: dict[Any, str] = {}
    with one_blas_thread():
        trainer, choice = prepare(
            Trainer(plan, cohort.places, away, place_table(plan.places, binner, clock), population),
            lambda counted: Survey.of(records, clock.period, counted),
            lambda trainer: trainer.with_population(records).population,
            clock,
        )
        tracks = trainer.fit(records, failures)
    if not tracks:
        raise nobody("fitted", failures)
    keyed = {EVERYONE: tracks[0]} if plan.pooled else {track.subject: track for track in tracks}
    estimators = {key: track.model for key, track in keyed.items()}
    spaces = {key: track.space for key, track in keyed.items()}
    n_sightings = {} if plan.pooled else {s: len(t.record.seen.rows) for s, t in keyed.items()}
    return Models(binner, estimators, spaces, failures, n_sightings, choice, trainer.population)


def prepare(
    trainer: Trainer,
    take_survey: Callable[[frozenset[int]], Survey],
    learn_population: Callable[[Trainer], ActivityDrivenHMM | None],
    clock: Clock,
) -> tuple[Trainer, Choice]:
    """Learn what the subjects share, and settle the recipe.

    The two functions are all that reaches every subject, in memory or on Dask.
    """
    plan, given = trainer.plan, trainer.population
    if given is not None:
        check_population(given, plan.template)
    inherited = Inheritance.of(given, plan)
    survey = take_survey(inherited.members if inherited else frozenset())
    if not plan.as_given:
        survey.warn(plan.away, trainer.table)
    if inherited:
        choice, network = inherited.choice, inherited.network + survey.network
        trainer = replace(
            trainer, network=network, power=inherited.power, recipe=choice.recipe or Recipe()
        )
    else:
        sample = survey.sample.heads()
        power = fit_power(sample.values(), trainer.table)
        trainer = replace(trainer, network=survey.network, power=power)
        if plan.verbose and plan.check:
            print("Checking on hidden sightings.", file=sys.stderr)
        choice = choose(trainer, survey, clock.period)
        trainer = replace(trainer, recipe=choice.recipe or Recipe())
        if trainer.recipe.pooling:
            trainer = trainer.with_joint_model(sample)
    if plan.as_given and not plan.check:
        choice = Choice()
    if given is None and plan.needs_population(len(survey.seeds)):
        trainer = replace(trainer, population=learn_population(trainer))
        if trainer.population is not None and choice.recipe:
            Inheritance(choice, trainer.power, trainer.network, frozenset(survey.seeds)).attach_to(
                trainer.population, plan
            )
    return trainer, choice


def answers(
    tracks: list[Track], question: Callable[[Track], Any], n_jobs: int | None, verbose: bool
) -> Iterator[tuple[Any, Any]]:
    """Yield each subject with the answer for its track, and warn of those that have none."""
    failures: dict[Any, str] = {}
    yield from for_each_subject(question, tracks, failures, "Locating", n_jobs, verbose)
    if len(failures) == len(tracks):
        raise nobody("located", failures)
    warn_of_failures(failures)
