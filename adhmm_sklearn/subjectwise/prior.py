"""The population prior (empirical Bayes): what subjects share, and the model that it gives each.

It has three parts: everybody's counts of moves, the decay of moves with distance, and the daily
curves. Nobody shares a home, but everybody has a *base*, the place where they are seen most. So the
curves come from one model of all subjects with two places, base and elsewhere.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.covariates import fitted_names
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.settings import channel_specs, learns
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, message_of
from adhmm_sklearn.model.sequences import MISSING
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.constants import Candidate, Preset
from adhmm_sklearn.subjectwise.counts import LogSummary, MoveCounts, fit_distance_decay, nearness
from adhmm_sklearn.subjectwise.models import Track
from adhmm_sklearn.subjectwise.parallel import SubjectWarning, map_subjects
from adhmm_sklearn.subjectwise.records import Record, joint_X
from adhmm_sklearn.subjectwise.settings import Settings, locating_model
from adhmm_sklearn.subjectwise.unseen import good_turing, reserve_time

# Default models differ in their period, but not in which curves they learn.
_ANY_DEFAULT_MODEL = locating_model(1)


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


class PseudoCounts(NamedTuple):
    """A Dirichlet prior on where each place's moves go, and a Beta prior on leaving it."""

    moves: np.ndarray  # (n_places, n_places)
    leave: np.ndarray  # (n_places,) the chance to leave in a step
    steps: np.ndarray  # (n_places,) the weight of that chance


@dataclass(frozen=True, eq=False)
class PopulationPrior:
    """All that goes into a subject's model besides its own record."""

    settings: Settings
    space: StateSpace  # of the whole log; unless it is pooled, only its last place is used
    counts: MoveCounts  # everybody's
    distance_decay: float
    population: ActivityDrivenHMM | None  # the model of base and elsewhere
    sample: dict[Any, Record] = field(default_factory=dict)  # for the joint model
    candidate: Candidate = Candidate()  # noqa: RUF009  (a named tuple cannot change)

    @classmethod
    def fit(
        cls,
        settings: Settings,
        space: StateSpace,
        subjects: Subjects | None,
        counts: MoveCounts,
        sample: dict[Any, Record],
        population: ActivityDrivenHMM | None,
    ) -> Self:
        """Estimate the prior, for a fold of the cross-validation and for the final fit alike.

        The curves are learned from `subjects` if there are any, and else are those of `population`.
        """
        if subjects is not None:
            population = _fit_population(settings, subjects, counts)
        decay = fit_distance_decay(sample.values(), space.table)
        return cls(settings, space, counts, decay, population, sample)

    def under(self, candidate: Candidate) -> Self:
        """Settle the preset and the strength of pooling."""
        counts = self._joint_counts if candidate.pooling else self.counts
        return replace(self, counts=counts, candidate=candidate, sample={})

    def fit_subjects(self, records: dict[Any, Record], failures: dict[Any, str]) -> list[Track]:
        """Fit every subject, and add to `failures` those that cannot be fitted."""
        settings = self.settings
        if settings.pooled:
            return self._fit_pooled(records)
        tracks = {subject: self.track(subject, record) for subject, record in records.items()}
        fitted = map_subjects(
            Track.fit, [*tracks.values()], failures, "Fitting", settings.n_jobs, settings.verbose
        )
        return [tracks[subject]._replace(model=model) for subject, model in fitted]

    def track(self, subject: Any, record: Record) -> Track:
        """Choose a subject's states, and make its model, which is still to be fitted."""
        binner, own = self.settings.binner, MoveCounts.of([record])
        places = record.main_places(binner.max_places, binner.min_count)
        room = min(constants.MAX_PASSED, binner.max_places - len(places))
        if self.candidate.pooling and room:
            places = np.append(places, self.counts.passed_by(own, places, room))
        space = self._space_of(places)
        track = Track(subject, record, space, self._model(space, own, record))
        if not self._reserves:
            return track
        explained: Any = False
        if self.candidate.pooling:  # a place on the others' routes has a state even if unseen
            routes = self.counts.moves_among(space.places) > own.moves_among(space.places)
            explained = routes.any(axis=0) | routes.any(axis=1)
        share = good_turing(record, space.places, explained)
        return track._replace(reserves=True, other_share=share)

    @property
    def _reserves(self) -> bool:
        """Away states take the time at unknown places themselves."""
        return not (self.settings.is_given or self.settings.away)

    def _space_of(self, places: Iterable[Any]) -> StateSpace:
        return replace(self.space, places=label_array([*places, self.space.places[-1]]))

    @cached_property
    def _joint_counts(self) -> MoveCounts:
        """Refine the counts by one model of the sample, if its places are few enough."""
        own = MoveCounts.of(self.sample.values())
        places = label_array(sorted(+own.sightings, key=str))
        if self.settings.away or not 1 < len(places) <= constants.JOINT_PLACES:
            return self.counts
        space = self._space_of(places)
        prior = own_prior(space, own, Candidate("steady").preset, self.distance_decay)
        model = ActivityDrivenHMM(**prior_arguments(prior, space, own)).set_params(
            tie_emission_rates=True,
            closures=space.closures(),
            move_prior_strength=constants.JOINT_PSEUDO_MOVES,
            leave_prior_strength=constants.JOINT_PSEUDO_STEPS,
            n_iter=constants.JOINT_ITERATIONS,
            acceleration=None,
            **self.settings.effects,
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(_X_for(model, self.sample.values(), space))
        return self.counts.refined(places, model.transition_rates_[:-1, :-1])

    def _fit_pooled(self, records: dict[Any, Record]) -> list[Track]:
        own, settings = MoveCounts.of(records.values()), self.settings
        space = self._space_of(place for place in self.space.places[:-1] if own.sightings[place])
        model = self._model(space, own).set_params(n_jobs=settings.n_jobs, verbose=settings.verbose)
        model.fit(X := _X_for(model, records.values(), space))
        if self._reserves:
            is_shared = np.array([own.sightings[place] > 1 for place in space.places])
            sizes = [len(record.seen.rows) for record in records.values()]
            shares = [good_turing(record, space.places, is_shared) for record in records.values()]
            if share := float(np.average(shares, weights=sizes)):
                reserve_time(model, read_rows(X, covariates=fitted_names(model)), share)
        model.set_params(n_jobs=None, verbose=False)
        return [Track(*each, space, model, reserves=self._reserves) for each in records.items()]

    def _model(
        self, space: StateSpace, own: MoveCounts, record: Record | None = None
    ) -> ActivityDrivenHMM:
        settings, candidate, arguments = self.settings, self.candidate, dict[str, Any]()
        if not settings.as_given:
            prior = own_prior(space, own, candidate.preset, self.distance_decay)
            if candidate.pooling and record:
                given = record if settings.is_given else None
                prior = with_pooling(
                    prior, space.places, own, self.counts, candidate.pooling, given
                )
            arguments = prior_arguments(prior, space, own) | {"closures": space.closures()}
        arguments |= settings.effects
        if settings.is_given:  # cloned, since its arrays and generator are the user's
            if self.population is not None:
                contrast = Candidate().preset.contrast_weight
                arguments |= shared_curves(settings.template, self.population, space, contrast)
            return clone(settings.template).set_params(**arguments)
        curves = curve_arguments(candidate.preset, self.population, space, own)
        model = ActivityDrivenHMM(**self._defaults | curves | arguments)
        is_plain = space.away is None and not settings.effects
        if record and is_plain and not isinstance(model.emission_activity, str):
            _start_near_the_answer(model, record, space.places)
        return model

    @cached_property
    def _defaults(self) -> dict[str, Any]:
        return self.settings.template.get_params()


def _X_for(model: ActivityDrivenHMM, records: Iterable[Record], space: StateSpace) -> pd.DataFrame:
    return joint_X(((record, space.places) for record in records), fitted_names(model))


def _fit_population(
    settings: Settings, subjects: Subjects, everybody: MoveCounts
) -> ActivityDrivenHMM | None:
    """Fit the model of base and elsewhere. If that fails, say so and go on without it."""
    model = clone(settings.template).set_params(destination_activity=None, **settings.effects)
    if settings.away:
        model.set_params(**away_arguments(2, everybody))
    try:
        subjects.fit_population(model, settings)
    except ValueError as error:
        text = "Each subject is fitted alone, since the population failed: {reason}"
        warn_user(Message("no_population", text, reason=message_of(error)), SubjectWarning)
        return None
    return model


def population_rows(records: Iterable[Record], settings: Settings) -> pd.DataFrame:
    """Give all subjects' rows, with each sighting either at base (1) or elsewhere (2)."""
    bases = ((record, record.main_places(1, settings.binner.min_count)) for record in records)
    parts = ((record, label_array([*base, None, None][:2])) for record, base in bases)
    return joint_X(parts, settings.effects.get("transition_covariates"))


def check_population(population: Any, template: ActivityDrivenHMM) -> None:
    """Refuse a population that is none, or whose curves do not suit the template."""
    shape = np.shape(getattr(population, "transition_activity_", ()))
    if learns(template) and shape not in ((template.period, 2), (template.period, 4)):
        raise ValueError(
            f"population must be the population_ of a fit with period {template.period}. "
            "Use the same step and estimator, or leave it out."
        )


def curve_arguments(
    preset: Preset, population: ActivityDrivenHMM | None, space: StateSpace, own: MoveCounts
) -> dict[str, Any]:
    """Choose which curves a default model learns, and which it takes from the population."""
    enough = own.sightings.total() >= constants.SIGHTINGS_FOR_CURVES
    learns = enough and preset.smoothness is not None
    # With away states, destination curves place no better and make the chain too sure.
    arrives = enough and preset.destination_smoothness is not None and space.away is None
    n_rare = sum(own.sightings[place] == 1 for place in space.places)
    size = max(n_rare / constants.RARE_PLACES, 1) ** 2
    arguments: dict[str, Any] = {
        "transition_activity": "learn" if learns else None,
        "transition_activity_prior": None,
        "emission_activity": "learn" if enough else None,
        "destination_activity": "learn" if arrives else None,
        "smoothness": preset.smoothness or 1.0,
        "destination_smoothness": preset.destination_smoothness if arrives else 1.0,
        # Under a weak penalty the objective is flat, so that small gains still move the curves.
        "tol": constants.OVER_RELAXED_TOLERANCE * size * ((learns and preset.smoothness) or 1.0),
    }
    if population is None:
        return arguments
    # A place that is seldom seen is left at any hour, or it would keep the subject all night.
    is_main = np.minimum(popularity(space, own) / constants.MAIN_SHARE, 1)
    weights = preset.curve_weight * is_main ** (preset.curve_weight < 1)
    weights = np.where(space.is_away, 1, weights[space.place_of_state])
    return arguments | shared_curves(
        _ANY_DEFAULT_MODEL, population, space, preset.contrast_weight, weights, refined=learns
    )


def shared_curves(
    template: ActivityDrivenHMM,
    population: ActivityDrivenHMM,
    space: StateSpace,
    contrast: float,
    weights: np.ndarray | float = 1.0,
    refined: bool = True,
) -> dict[str, np.ndarray]:
    """Give the arguments that hand the population's curves to a subject's model.

    A curve that differs by state is the centre of the subject's own if `refined`, and else given.
    Its logarithm is shrunk by `weights`, of shape (n_states,). One subject's base is a home and
    another's a workplace, so only the share `contrast` of its difference from elsewhere is kept.
    """
    arguments = {}
    for spec in filter(lambda spec: spec.learned, channel_specs(template).values()):
        name = f"{spec.name}_activity"
        logs = np.log(np.maximum(getattr(population, f"{name}_"), 1e-6))
        # By phase, in or out of range, and at base or elsewhere.
        logs = logs.reshape(len(logs), -1, 2)
        shared = logs.mean(axis=2, keepdims=True)
        if spec.per_state:
            away, elsewhere = np.minimum(space.is_away, logs.shape[1] - 1), space.place_of_state > 0
            logs = weights * (shared + contrast * (logs - shared))[:, away, 1 * elsewhere]
            name += "_prior" * refined
        else:
            logs = shared[:, 0, 0]
        arguments[name] = np.exp(logs - logs.max(axis=0))
    return arguments


def own_prior(space: StateSpace, own: MoveCounts, preset: Preset, decay: float) -> PseudoCounts:
    """Centre the prior on what is known without the other subjects."""
    n = len(space.places)
    weights = popularity(space, own) * own.sightings.total() + constants.LEAST_POPULARITY
    near = nearness(space.table.distances(space.places), decay) if decay else np.ones((n, n))
    moves = preset.pseudo_moves * row_shares(weights * near)
    if preset.mobility is not None:
        leave = preset.mobility * (1 - weights / weights.sum())
        return PseudoCounts(moves, leave, np.full(n, preset.pseudo_steps))
    leave = np.full(n, min(own.mean_rate, constants.FASTEST_OWN))
    return PseudoCounts(moves, leave, preset.pseudo_steps / leave)


def popularity(space: StateSpace, own: MoveCounts) -> np.ndarray:
    """Give each place's share of the sightings, (n_places,). "Other" has those lumped into it."""
    seen = np.array([own.sightings[place] for place in space.places[:-1]], float)
    return np.append(seen, own.sightings.total() - seen.sum()) / max(own.sightings.total(), 1)


def with_pooling(
    prior: PseudoCounts,
    places: np.ndarray,
    own: MoveCounts,
    everybody: MoveCounts,
    strength: float,
    record: Record | None,
) -> PseudoCounts:
    """Add the other subjects' shares of moves, and their chances to leave, as pseudo-counts.

    The subject's own counts are taken out of everybody's, or they would count twice. A place that
    nobody else has left adds nothing. Only a given estimator, whose results must not change between
    releases, has the chances to leave scaled up by its `record`: it places subjects no better.
    """
    theirs = np.maximum(everybody.moves_among(places) - own.moves_among(places), 0)
    total = theirs.sum(axis=1, keepdims=True)
    shares = (theirs + row_shares(prior.moves)) / (total + 1)
    moves = prior.moves + strength * total / (total + 1) * shares

    own_steps = np.array([own.steps[place] for place in places], float)
    steps = np.maximum([everybody.steps[place] for place in places] - own_steps, 0)
    left = np.maximum(everybody.departures(places) - own.departures(places), 0)
    rates = (left + 1) / (steps + 1 / everybody.mean_rate)
    # How many more moves the subject showed than the others would have at the same places.
    multiplier = (own.moves.total() + strength) / (own_steps @ rates + strength)
    if record and not everybody.leave:
        rates *= _moves_per_change(record, own.mean_rate)
    rates = np.array([everybody.leave.get(*each) for each in zip(places, rates, strict=True)])
    rates = np.minimum(rates * multiplier, constants.FASTEST_POOLED)
    weights = strength * left / (left + 1) / rates
    leave = (prior.leave * prior.steps + rates * weights) / (prior.steps + weights)
    return PseudoCounts(moves, leave, prior.steps + weights)


def prior_arguments(prior: PseudoCounts, space: StateSpace, own: MoveCounts) -> dict[str, Any]:
    """Give the estimator's arguments for a prior, with the away states if the space has them."""
    shares, strength = row_shares(prior.moves), prior.moves.sum(axis=1)
    if space.away is None:
        return {
            "move_prior": shares,
            "move_prior_strength": strength,
            "leave_prior": prior.leave,
            "leave_prior_strength": prior.steps,
        }
    same = np.eye(len(shares))
    direct = min(own.mean_rate, constants.FASTEST_DIRECT) * shares
    returns = constants.FROM_AWAY * (constants.RETURNS * same + (1 - constants.RETURNS) * shares)
    rates = np.block([[direct, constants.TO_AWAY * same], [returns, 0 * same]])
    emits = np.vstack([same, 0 * same])
    return {
        "move_prior": rates,
        "move_prior_strength": np.tile(strength, 2),
        "leave_prior": rates.sum(axis=1),
        "leave_prior_strength": constants.AWAY_STEPS,
        "prior_strength": constants.AWAY_PRIOR_STRENGTH,
        "transition_mask": rates > 0,
        "emission_mask": emits > 0,
        "transition_rates_init": rates,
        "emission_rates_init": constants.AWAY_FIRST_DETECTION * emits,
    }


def away_arguments(n_places: int, everybody: MoveCounts) -> dict[str, Any]:
    """Do as `prior_arguments` for a model with away states whose places are each subject's own."""
    space = StateSpace(label_array(list(range(n_places))), "away")
    return prior_arguments(own_prior(space, MoveCounts(), Candidate().preset, 0), space, everybody)


def _start_near_the_answer(model: ActivityDrivenHMM, record: Record, places: np.ndarray) -> None:
    """Set the arguments that spare a subject's fit work. Its curve of sightings must be given."""
    n, curve = len(places), model.emission_activity
    # Every place has the same chance of a sighting, so the path has no bearing on that chance.
    steps = record.stepwise()
    is_listening = (steps.symbols != MISSING) & (steps.in_stay is None or ~steps.in_stay)
    times = steps.times[is_listening]
    exposure = len(times) if curve is None else np.asarray(curve)[times % np.size(curve)].sum()
    n_seen = np.count_nonzero(steps.symbols[is_listening])
    detection = min((n_seen + 0.5) / (exposure + 1), constants.HIGHEST_CHANCE)
    model.emission_rates_init, model.params = detection * np.eye(n), "st"
    # Records that are not thin keep the paper's start, with its few moves.
    if 0 < len(record.seen.rows) < constants.THIN_SIGHTINGS + constants.THIN_SHARE * record.n_steps:
        start_at_prior(model)
        firsts = record.seen_among(places)[np.append(True, ~record.seen.joined)]
        starts = np.bincount(firsts, minlength=n) + model.prior_strength / n
        model.startprob_init = starts / starts.sum()


def start_at_prior(model: ActivityDrivenHMM) -> None:
    """Have a fit start at the rates that its prior expects. `move_prior` must hold shares."""
    learned = isinstance(model.transition_activity, str)
    moving = model.transition_activity_prior if learned else model.transition_activity
    leave = np.asarray(model.leave_prior) / (1 if moving is None else np.asarray(moving).mean(0))
    leave = np.minimum(leave, constants.HIGHEST_CHANCE)
    model.transition_rates_init = model.move_prior * leave[:, None]


def row_shares(weights: np.ndarray) -> np.ndarray:
    """Scale each row of a square matrix to sum to 1 off the diagonal."""
    weights = weights * (1 - np.eye(len(weights)))
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def _moves_per_change(record: Record, seen_rate: float) -> float:
    """Estimate how many moves are made for each change of place that the sightings show.

    Sparse sightings miss round trips. This is the posterior mean under a chain that now and then
    picks a place afresh by its popularity.
    """
    origins, destinations, gaps = record.successions
    shares = np.bincount(record.seen.places) / len(record.seen.places)
    doublings = np.linspace(0, constants.MOST_DOUBLINGS, 17)
    picks = 2**doublings * seen_rate / max(float(1 - shares @ shares), constants.LEAST_DIVERSITY)
    stayed = np.exp(-np.outer(picks, gaps))
    chances = stayed * (origins == destinations) + (1 - stayed) * shares[destinations]
    log_prior = -((doublings / constants.DOUBLINGS_SCALE) ** 2) / 2
    log_posterior = np.log(chances + 1e-12).sum(axis=1) + log_prior
    return float(2 ** np.average(doublings, weights=np.exp(log_posterior - log_posterior.max())))
