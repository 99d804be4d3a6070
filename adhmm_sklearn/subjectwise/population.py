"""What is learned from all subjects together: the daily curves, and coming into range.

Nobody shares a home, but everybody has a *base*, the place where they are seen most. So the curves
come from one model of all subjects with two places, base and elsewhere.
"""

import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.covariates import fitted_names
from adhmm_sklearn.estimator.settings import learns
from adhmm_sklearn.events.places import PlaceTable, StateSpace
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, message_of
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.counts import LogSummary, MoveCounts, diversity, fit_distance_decay
from adhmm_sklearn.subjectwise.hyperparameters import Hyperparameters, Presence
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.prior import PopulationPrior, highest_rate
from adhmm_sklearn.subjectwise.records import Record, joint_X
from adhmm_sklearn.subjectwise.search import by_counts
from adhmm_sklearn.subjectwise.settings import Settings


class Subjects(Protocol):
    """The two things that a prior needs of every subject, in memory or on Dask."""

    def summary(self, steps_per_day: int, counted: frozenset[int]) -> LogSummary:
        """Do as `LogSummary.of`."""

    def fit_population(self, model: ActivityDrivenHMM, settings: Settings) -> None:
        """Fit a model to `population_rows`."""


class InMemorySubjects(NamedTuple):
    """Records by subject."""

    records: dict[Any, Record]

    def summary(self, steps_per_day: int, counted: frozenset[int]) -> LogSummary:
        """Do as `LogSummary.of`."""
        return LogSummary.of(self.records, steps_per_day, counted)

    def fit_population(self, model: ActivityDrivenHMM, settings: Settings) -> None:
        """Fit a model to `population_rows`."""
        n_jobs, rows = model.n_jobs, population_rows(self.records.values(), settings)
        model.set_params(n_jobs=n_jobs or settings.n_jobs).fit(rows).set_params(n_jobs=n_jobs)


def counted_prior(
    sample: Collection[Record],
    counts: MoveCounts,
    table: PlaceTable,
    day: int,
    away: bool,
    block: int = 1,
) -> PopulationPrior:
    """Estimate a prior without curves, from everybody's `counts` and a sample of the records."""
    seen_rate, variety = counts.daily_rate(day), diversity(sample)
    estimate = by_counts(sample, (seen_rate, highest_rate(variety, day)), block)
    decay, presence = fit_distance_decay(sample, table), fit_presence(sample, day) if away else None
    return PopulationPrior(estimate, day, seen_rate, variety, counts, decay, presence)


def fit_presence(sample: Collection[Record], steps_per_day: int) -> Presence:
    """Fit a chain of two states, in range and away, to the sightings and silences of a sample.

    Sightings at random times are explained as well by short stays that are always heard as by long
    ones that seldom are. The start settles that: the more often a sighting is at another place than
    the last, the shorter the stays.
    """
    hours, highest, seen = 24 / steps_per_day, constants.HIGHEST_CHANCE, MoveCounts.of(sample)
    if not (n_gaps := sum(len(record.successions[2]) for record in sample)):
        return Presence(hours, 24.0, highest)
    heard = min(n_gaps / seen.steps.total(), highest**2)
    detection = np.clip(seen.moves.total() / n_gaps, heard / highest, highest)
    anywhere = label_array([None])
    model = ActivityDrivenHMM(
        emission_mask=[[True], [False]],
        startprob_init=[0.5, 0.5],
        transition_rates_init=[[0, detection - heard], [heard, 0]],
        emission_rates_init=[[detection], [0]],
        # Where the sample shows no absence, or no return, either is taken to come after a day.
        leave_prior=np.full(2, min(hours / 24, highest)),
        leave_prior_strength=constants.SLIGHT * steps_per_day,
        prior_strength=constants.SLIGHT,
        tol=0.01,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(joint_X(((record, anywhere) for record in sample), None))
    stay, absence = hours / model.transition_rates_.sum(axis=1)
    return Presence(float(stay), float(absence), min(float(model.emission_rates_[0, 0]), highest))


def away_arguments(n_places: int, prior: PopulationPrior) -> dict[str, Any]:
    """Give the prior of a model with away states, whose places are each subject's own by rank."""
    space = StateSpace(label_array(list(range(n_places))), "away")
    plain = replace(prior, distance_decay=0.0, sets_curves=False)
    unpooled = plain.at(Hyperparameters(prior.estimate.best.rate))
    arguments = unpooled.arguments(space, MoveCounts().among(space.places))
    # The cohort's means suit a model of the whole cohort far better than they suit one place.
    return arguments | {"leave_prior_strength": constants.FIRM_WEIGHT / arguments["leave_prior"]}


def with_routes(
    prior: PopulationPrior, settings: Settings, space: StateSpace, sample: Collection[Record]
) -> PopulationPrior:
    """Refine everybody's moves by one model of a sample, if its places are few enough.

    Consecutive sightings skip the places at which a subject went unseen, and a model does not.
    """
    own = MoveCounts.of(sample)
    places = label_array(sorted(+own.sightings, key=str))
    if settings.away or not 1 < len(places) <= constants.JOINT_PLACES:
        return prior
    space = replace(space, places=label_array([*places, space.places[-1]]))
    # Everybody's moves together need next to no prior.
    slight = prior.at(Hyperparameters(prior.seen_rate, constants.SLIGHT))
    slight = replace(slight, sets_curves=False)
    model = ActivityDrivenHMM(**slight.arguments(space, own.among(space.places))).set_params(
        move_prior_strength=1.0,
        tie_emission_rates=True,
        closures=space.closures(),
        n_iter=constants.JOINT_ITERATIONS,
        acceleration=None,
        **settings.effects,
    )
    parts = ((record.centred(settings.centres), space.places) for record in sample)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(joint_X(parts, fitted_names(model)))
    return replace(prior, counts=prior.counts.refined(places, model.transition_rates_[:-1, :-1]))


def with_curves(
    prior: PopulationPrior,
    settings: Settings,
    subjects: Subjects | None,
    population: ActivityDrivenHMM | None,
) -> PopulationPrior:
    """Learn the curves from `subjects` if there are any, and else take those of `population`."""
    if subjects is not None:
        population = clone(settings.template)
        population.set_params(destination_activity=None, **settings.effects)
        if settings.away:
            population.set_params(**away_arguments(2, prior))
        try:
            subjects.fit_population(population, settings)
        except ValueError as error:
            text = "Each subject is fitted alone, since the population failed: {reason}"
            warn_user(Message("no_population", text, reason=message_of(error)), SubjectWarning)
            population = None
    return replace(prior, population=population, sets_curves=not settings.is_given)


def population_rows(records: Iterable[Record], settings: Settings) -> pd.DataFrame:
    """Give all subjects' rows, with each sighting either at base (1) or elsewhere (2)."""
    bases = ((record, record.main_places(1, settings.binner.min_count)) for record in records)
    parts = (
        (record.centred(settings.centres), label_array([*base, None, None][:2]))
        for record, base in bases
    )
    return joint_X(parts, settings.effects.get("transition_covariates"))


def check_population(population: Any, template: ActivityDrivenHMM) -> None:
    """Refuse a population that is none, or whose curves do not suit the template."""
    shape = np.shape(getattr(population, "transition_activity_", ()))
    if learns(template) and shape not in ((template.period, 2), (template.period, 4)):
        raise ValueError(
            f"population must be the population_ of a fit with period {template.period}. "
            "Use the same step and estimator, or leave it out."
        )
