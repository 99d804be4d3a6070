"""The prior that a cohort gives each of its subjects (empirical Bayes).

`PopulationPrior.arguments` is the only place where a subject's prior is built, whether for a fold
of the cross-validation, for the final fit or for a refit. docs/method.md has its equations.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.settings import channel_specs
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.counts import MoveCounts, PlaceCounts, nearness
from adhmm_sklearn.subjectwise.hyperparameters import UNITS, Estimate, Hyperparameters, Presence
from adhmm_sklearn.subjectwise.settings import default_model

# Default models differ in their period, but not in which curves they learn.
_ANY_DEFAULT_MODEL = default_model(1, 1)


class PseudoCounts(NamedTuple):
    """A Dirichlet prior on where each state's moves go, and a Beta prior on leaving it."""

    moves: np.ndarray  # (n_states, n_states)
    leave: np.ndarray  # (n_states,) the chance to leave in a step
    departures: np.ndarray  # (n_states,) the weight of that chance


@dataclass(frozen=True, eq=False)
class PopulationPrior:
    """All that goes into a subject's prior besides its own counts."""

    estimate: Estimate
    steps_per_day: int
    seen_rate: float  # the changes of place that the sightings show in a day
    diversity: float  # the chance that a fresh pick of a place is a move
    counts: MoveCounts  # everybody's
    distance_decay: float = 0.0
    presence: Presence | None = None  # if there are away states
    population: ActivityDrivenHMM | None = None  # the model of base and elsewhere
    sets_curves: bool = False  # false for an estimator of the user's, which keeps its own

    def at(self, hyperparameters: Hyperparameters) -> Self:
        """Take another member of the family."""
        return replace(self, estimate=self.estimate._replace(best=hyperparameters))

    def arguments(self, space: StateSpace, own: PlaceCounts) -> dict[str, Any]:
        """Give the estimator's arguments for a subject with some states and counts."""
        prior = self._alone(space, own.by_place[0])
        if self.estimate.best.pooling:
            prior = self._with_others(prior, own, self.counts.among(space.places))
        arguments: dict[str, Any] = {}
        if self.presence:
            prior, arguments = self._with_away(prior, self.presence)
        arguments |= {
            "move_prior": row_shares(prior.moves),
            "move_prior_strength": prior.moves.sum(axis=1),
            "leave_prior": prior.leave,
            "leave_prior_strength": np.minimum(prior.departures / prior.leave, 1e9),
        }
        if not self.sets_curves:
            return arguments
        arguments |= self._curves(space, own.by_place[0])
        if self.presence and isinstance(curve := arguments["emission_activity"], np.ndarray):
            at_peak = arguments["emission_rates_init"] / curve.mean()
            arguments["emission_rates_init"] = np.minimum(at_peak, constants.HIGHEST_CHANCE)
        return arguments

    @property
    def rates(self) -> tuple[float, float]:
        """The least and the most moves in a day: those that are seen, and one at every step."""
        return self.seen_rate, highest_rate(self.diversity, self.steps_per_day)

    @property
    def _picks(self) -> float:
        """How often in a step a subject picks a place afresh. It may pick the one that it is at."""
        return self.estimate.best.rate / self.diversity / self.steps_per_day

    def _alone(self, space: StateSpace, sightings: np.ndarray) -> PseudoCounts:
        """Centre the prior on picking places by their popularity and nearness."""
        weight, popularity = self.estimate.best.weight, sightings + constants.LEAST_POPULARITY
        near: Any = 1.0
        if self.distance_decay:
            near = nearness(space.table.distances(space.places), self.distance_decay)
        moves = constants.PSEUDO_MOVES * weight**0.5 * row_shares(popularity * near)
        leave = _chance(self._picks) * (1 - popularity / popularity.sum())
        return PseudoCounts(moves, leave.clip(1e-12), np.full(len(leave), weight))

    def _with_others(
        self, prior: PseudoCounts, own: PlaceCounts, everybody: PlaceCounts
    ) -> PseudoCounts:
        """Add where the other subjects go, and how soon they leave each place, as pseudo-counts.

        The subject's own counts are taken out of everybody's, or they would count twice. A place
        that nobody else has left adds nothing.
        """
        rate, _, _, pooling = self.estimate.best
        theirs = np.maximum(everybody.moves - own.moves, 0)
        total = theirs.sum(axis=1, keepdims=True)
        shares = (theirs + row_shares(prior.moves)) / (total + 1)
        moves = prior.moves + pooling * total / (total + 1) * shares

        _, steps, left = np.maximum(everybody.by_place - own.by_place, 0)
        seen_rate = self.counts.daily_rate(self.steps_per_day)
        seen_rates = (left + 1) / (steps + self.steps_per_day / seen_rate)
        # How many more changes the subject showed than the others would have at the same places.
        _, own_steps, own_left = own.by_place
        own_pace = (own_left.sum() + pooling) / (own_steps @ seen_rates + pooling)
        leave = _chance(seen_rates * own_pace * rate / seen_rate)
        added = pooling * left / (left + 1)
        n_steps = prior.departures / prior.leave + added / leave
        return PseudoCounts(moves, (prior.departures + added) / n_steps, prior.departures + added)

    def _with_away(
        self, prior: PseudoCounts, presence: Presence
    ) -> tuple[PseudoCounts, dict[str, Any]]:
        """Add the away states, and give the arguments that forbid what they cannot do."""
        goes, returns = (min(24 / self.steps_per_day / hours, 1) for hours in presence[:2])
        same, shares = np.eye(len(prior.leave)), row_shares(prior.moves)
        # Subjects go on moving while they are away, and so may come back at another place.
        elsewhere = (prior.leave / (prior.leave + returns * (1 - prior.leave)))[:, None]
        # A fresh pick of a place is in range as often as the subjects are.
        in_range = returns / (goes + returns)
        direct = (1 - goes) * in_range * prior.leave[:, None] * shares
        back = returns * ((1 - elsewhere) * same + elsewhere * shares)
        rates = constants.HIGHEST_CHANCE * np.block([[direct, goes * same], [back, 0 * same]])
        moves = row_shares(rates) * np.tile(prior.moves.sum(axis=1), 2)[:, None]
        # Stays differ far more from place to place than the cohort's mean tells.
        departures = np.full(len(rates), constants.SLIGHT)
        emits = np.vstack([same, 0 * same])
        return PseudoCounts(moves, rates.sum(axis=1), departures), {
            "prior_strength": constants.SLIGHT,
            "transition_mask": np.block([[1 - same, same], [same + 1, 0 * same]]) > 0,
            "emission_mask": emits > 0,
            "transition_rates_init": rates,
            "emission_rates_init": presence.detection * emits,
        }

    def _curves(self, space: StateSpace, sightings: np.ndarray) -> dict[str, Any]:
        """Choose which curves a default model learns, and which it takes from the population."""
        freedom = self.estimate.best.freedom
        enough = sightings.sum() >= constants.SIGHTINGS_FOR_CURVES
        learns = bool(enough and freedom)
        smoothness = freedom**-2 if learns else 1.0
        size = max(np.count_nonzero(sightings == 1) / constants.RARE_PLACES, 1) ** 2
        arguments: dict[str, Any] = {
            "transition_activity": "learn" if learns else None,
            "transition_activity_prior": None,
            "emission_activity": "learn" if enough else None,
            # With away states, destination curves place no better and make the chain too sure.
            "destination_activity": "learn" if learns and space.away is None else None,
            "smoothness": smoothness,
            "destination_smoothness": max(smoothness, 1) / 2,
            # Under a weak penalty the objective is flat, so that small gains still move the curves.
            "tol": constants.TOLERANCE * size * min(smoothness, 1),
        }
        if self.presence and not enough:  # a few sightings cannot tell silence from absence
            arguments["params"] = "st"
        if self.population is None:
            return arguments
        # A place that is seldom seen is left at any hour, or it would keep the subject all night.
        is_main = np.minimum(sightings / max(sightings.sum(), 1) / constants.MAIN_SHARE, 1)
        share = freedom / max(constants.FREEDOMS)
        # That is for unseen trips. The moves that are seen keep the population's hours anywhere.
        seen = min(freedom, 1) * min(self.seen_rate / self.estimate.best.rate, 1)
        weights = np.maximum(share * is_main ** (share < 1), seen)[space.place_of_state]
        weights = np.where(space.is_away, 1, weights)
        return arguments | shared_curves(
            _ANY_DEFAULT_MODEL, self.population, space, share**2, weights, refined=learns
        )

    @property
    def is_lower_bound(self) -> bool:
        """Whether subjects move at about every step, so that the log cannot tell how much more."""
        return self._picks > 1

    def table(self) -> pd.DataFrame:
        """Lay out the estimates as `SubjectwiseHMM.hyperparameters_`."""
        best, drawn = self.estimate.best, self.estimate.draws(200, np.random.default_rng(0))
        low, high = np.quantile(drawn, [0.05, 0.95], axis=0, method="nearest")
        columns = {"value": best, "low": np.minimum(low, best), "high": np.maximum(high, best)}
        table = pd.DataFrame(columns, pd.Index(best._fields, name="name"))
        if self.is_lower_bound:
            table.loc["rate", "high"] = np.inf
        for name, value in (self.presence._asdict() if self.presence else {}).items():
            table.loc[name, "value"] = value
        return table.assign(unit=[UNITS[name] for name in table.index])

    def recipe(self) -> str:
        """Name the nearest of four kinds of movement."""
        if self.is_lower_bound:
            return "restless"
        if self.estimate.best.freedom > 1:
            return "timetable"
        return "steady" if self.estimate.best.rate < 2 * self.seen_rate else "routine"

    def describe(self) -> dict[str, Any]:
        """Write it as plain data, but for its population. The labels of places stay as they are."""
        counts = self.counts if self.estimate.may_pool else MoveCounts()
        places = list(dict.fromkeys([*counts.steps, *(p for move in counts.moves for p in move)]))
        index = {place: i for i, place in enumerate(places)}
        moves = [(index[a], index[b], n) for (a, b), n in counts.moves.items()]
        return {
            "hyperparameters": self.estimate.describe(),
            "day": self.steps_per_day,
            "seen": self.seen_rate,
            "diversity": self.diversity,
            "power": self.distance_decay,
            "presence": self.presence and list(self.presence),
            "curves": self.sets_curves,
            "places": places,
            "steps": np.array([counts.steps[place] for place in places], float),
            "moves": np.array(moves, float).reshape(-1, 3),
        }

    @classmethod
    def rebuild(cls, data: dict[str, Any], population: ActivityDrivenHMM | None) -> Self:
        """Undo `describe`, trusting nothing."""
        places, day = list(data["places"]), int(data["day"])
        steps, routes = (np.array(data[name], float) for name in ("steps", "moves"))
        seen, diversity, decay = (float(data[name]) for name in ("seen", "diversity", "power"))
        presence = None if data["presence"] is None else Presence(*map(float, data["presence"]))
        numbers = np.concatenate([steps, routes.ravel(), [decay]])
        positive = np.array([day, seen, diversity, *(presence or ())])
        if not (np.isfinite([*numbers, *positive]).all() and numbers.min() >= 0 < positive.min()):
            raise ValueError("its prior is out of range")
        moves: Any = {(places[int(a)], places[int(b)]): n for a, b, n in routes.tolist()}
        counts = MoveCounts(Counter(moves), Counter(dict(zip(places, steps.tolist(), strict=True))))
        shared = day, seen, diversity, counts, decay, presence, population, bool(data["curves"])
        return cls(Estimate.rebuild(data["hyperparameters"]), *shared)


def highest_rate(diversity: float, steps_per_day: int) -> float:
    """Give the moves in a day of a subject that picks a place afresh in nearly every step."""
    return constants.MOST_PICKS * diversity * steps_per_day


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


def row_shares(weights: np.ndarray) -> np.ndarray:
    """Scale each row of a square matrix, or of one row repeated, to sum to 1 off the diagonal."""
    weights = weights * (1 - np.eye(weights.shape[-1]))
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def _chance(rate: Any) -> Any:
    """Give the chance of an event in a step, for a Poisson process with a rate by the step."""
    return np.minimum(-np.expm1(-rate), constants.HIGHEST_CHANCE)
