"""Make and fit the subjects' models under one recipe, given what the subjects share."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events.place_table import PlaceTable
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.subjectwise import priors
from adhmm_sklearn.subjectwise.network import Network
from adhmm_sklearn.subjectwise.parallel import for_each_subject
from adhmm_sklearn.subjectwise.plan import Plan
from adhmm_sklearn.subjectwise.population import (
    new_population,
    population_may_fail,
    population_rows,
    shared_curves,
)
from adhmm_sklearn.subjectwise.recipes import Recipe
from adhmm_sklearn.subjectwise.record import Record, joint_X
from adhmm_sklearn.subjectwise.track import Track

# With fewer sightings, a subject takes the population's curves and learns none of its own.
_SIGHTINGS_FOR_CURVES = 30
# A place with this share of a subject's sightings is one of its main places.
_MAIN_SHARE = 0.2
# The most places that a subject may pass without ever being heard there.
MAX_PASSED = 10
# With more shared places, a joint model is too slow, and pooling uses the plain counts.
_JOINT_PLACES = 100
_JOINT_ITERATIONS = 5


@dataclass(frozen=True, eq=False)
class Trainer:
    """All that goes into a subject's model besides its own record."""

    plan: Plan
    places: np.ndarray  # those of a pooled model; otherwise only the last, "other", is used
    away: str | None
    table: PlaceTable
    population: ActivityDrivenHMM | None = None
    network: Network = field(default_factory=Network)  # everybody's counts
    power: float = 0.0  # of distance
    recipe: Recipe = Recipe()  # noqa: RUF009  (a named tuple cannot change)

    def with_population(self, records: dict[Any, Record]) -> "Trainer":
        """Learn the curves that some subjects share, or warn that it fails."""
        with population_may_fail():
            model = new_population(self.plan, self.network)
            n_jobs, rows = model.n_jobs, population_rows(records.values(), self.plan)
            model.set_params(n_jobs=n_jobs or self.plan.n_jobs).fit(rows)
            return replace(self, population=model.set_params(n_jobs=n_jobs))
        return self

    def with_joint_model(self, records: dict[Any, Record]) -> "Trainer":
        """Refine the network by one model of some subjects, if their places are few enough."""
        own = Network.of(records.values())
        places = label_array(sorted(+own.sightings, key=str))
        if self.plan.away or not 1 < len(places) <= _JOINT_PLACES:
            return self
        space = StateSpace(np.append(places, self.places[-1:]), table=self.table)
        prior = priors.own_prior(space, own, Recipe("steady"), self.power)
        model = ActivityDrivenHMM(tie_emission_rates=True, closures=space.closures())
        model.set_params(**priors.arguments(prior, space, own))
        # Everybody's moves together need little of a prior.
        model.set_params(move_prior_strength=1.0, leave_prior_strength=10.0)
        # EM is stopped early. Left to converge, it explains bursts of sightings by loops of moves
        # that were never made, and places subjects no better.
        model.set_params(n_iter=_JOINT_ITERATIONS, acceleration=None)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(joint_X((record, space.places) for record in records.values()))
        return replace(
            self, network=self.network.refined(places, model.transition_rates_[:-1, :-1])
        )

    def fit(self, records: dict[Any, Record], failures: dict[Any, str]) -> list[Track]:
        """Fit every subject, and add to `failures` those that cannot be fitted."""
        plan = self.plan
        if plan.pooled:
            return self._fit_pooled(records)
        tracks = {subject: self.new_track(subject, record) for subject, record in records.items()}
        fitted = for_each_subject(
            fit_track, [*tracks.values()], failures, "Fitting", plan.n_jobs, plan.verbose
        )
        return [tracks[subject]._replace(model=model) for subject, model in fitted]

    def new_track(self, subject: Any, record: Record) -> Track:
        """Choose a subject's states, and make its model, which is still to be fitted."""
        binner, own = self.plan.binner, Network.of([record])
        places = record.main_places(binner.max_places, binner.min_count)
        if self.recipe.pooling and (room := min(MAX_PASSED, binner.max_places - len(places))):
            places = np.append(places, self.network.passed_by(own, places, room))
        space = StateSpace(np.append(places, self.places[-1:]), self.away, self.table)
        return Track(subject, record, space, self._model(space, own, record))

    def _fit_pooled(self, records: dict[Any, Record]) -> list[Track]:
        own = Network.of(records.values())
        places = [place for place in self.places[:-1] if own.sightings[place]]
        space = StateSpace(label_array([*places, self.places[-1]]), self.away, self.table)
        model = self._model(space, own).set_params(
            n_jobs=self.plan.n_jobs, verbose=self.plan.verbose
        )
        model.fit(joint_X((record, space.places) for record in records.values()))
        model.set_params(n_jobs=None, verbose=False)
        return [Track(subject, record, space, model) for subject, record in records.items()]

    def _model(
        self, space: StateSpace, own: Network, record: Record | None = None
    ) -> ActivityDrivenHMM:
        plan, recipe, arguments = self.plan, self.recipe, dict[str, Any]()
        if not plan.is_given:
            arguments = self._curves(space, own)
        elif self.population is not None:
            arguments = shared_curves(plan.template, self.population, space)
        if not plan.as_given:
            prior = priors.own_prior(space, own, recipe, self.power)
            if recipe.pooling and record:
                prior = priors.with_pooling(prior, space.places, record, own, self.network, recipe)
            arguments |= priors.arguments(prior, space, own) | {"closures": space.closures()}
        if plan.is_given:  # cloned, since its arrays and generator are the user's
            return clone(plan.template).set_params(**arguments)
        arguments = self._defaults | arguments
        if record and space.away is None:
            arguments |= priors.start(arguments, record, space.places)
        return ActivityDrivenHMM(**arguments)

    def _curves(self, space: StateSpace, own: Network) -> dict[str, Any]:
        """Choose which curves a model learns, and which it takes from the population."""
        kind, enough = self.recipe.kind, own.sightings.total() >= _SIGHTINGS_FOR_CURVES
        learns = enough and kind.smoothness is not None
        arguments: dict[str, Any] = {
            "transition_activity": "learn" if learns else None,
            "emission_activity": "learn" if enough else None,
            "smoothness": kind.smoothness or 1.0,
            # Under a weak penalty the objective is flat, so that small gains still move the curves.
            "tol": self.plan.template.tol * ((learns and kind.smoothness) or 1.0),
        }
        # With away states, destination curves place no better and make the chain too sure.
        if enough and kind.destination_smoothness is not None and space.away is None:
            arguments["destination_activity"] = "learn"
            arguments["destination_smoothness"] = kind.destination_smoothness
        if self.population is None:
            return arguments
        # A place that is seldom seen is left at any hour, or it would keep the subject all night.
        is_main = np.minimum(priors.popularity(space, own) / _MAIN_SHARE, 1) ** (kind.following < 1)
        following = np.where(space.is_away, 1, kind.following * is_main[space.place_of_state])
        template, population = self.plan.template, self.population
        return arguments | shared_curves(
            template, population, space, learns, kind.contrast, following
        )

    @cached_property
    def _defaults(self) -> dict[str, Any]:
        return self.plan.template.get_params()


def fit_track(track: Track) -> ActivityDrivenHMM:
    """Fit a track's model to its record."""
    model = track.model.fit(track.rows)
    # Curves are most of a cohort's memory, so a given one is not kept twice.
    if np.array_equal(np.asarray(model.transition_activity), model.transition_activity_):
        model.transition_activity = model.transition_activity_
    return model
