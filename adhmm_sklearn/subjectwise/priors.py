"""What a model expects before it is fitted: where moves go, and how often they come."""

from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.model.sequences import MISSING
from adhmm_sklearn.subjectwise.distance import nearness
from adhmm_sklearn.subjectwise.network import Network
from adhmm_sklearn.subjectwise.recipes import Recipe
from adhmm_sklearn.subjectwise.record import Record

# Added to each place's sightings, so that a place that was never seen can still be reached.
_LEAST_APPEAL = 0.3
_FASTEST = 0.8
# The chances in a step to go out of range and to come back, and the pseudo-steps behind them.
_TO_AWAY, _FROM_AWAY, _AWAY_STEPS = 0.05, 0.02, 20.0
# The share of returns that are to the place where the subject was last heard.
_RETURNS = 0.5
# A record is thin if it has fewer sightings than these, and so many more in each step.
_FEW_SIGHTINGS, _THIN = 2, 0.015
_HIGHEST_CHANCE = 0.99


class Prior(NamedTuple):
    """Pseudo-counts for the places of a model."""

    moves: np.ndarray  # (n_places, n_places)
    leave: np.ndarray  # (n_places,) the chance to leave in a step
    steps: np.ndarray  # (n_places,) the weight of that chance


def own_prior(space: StateSpace, own: Network, recipe: Recipe, power: float) -> Prior:
    """Centre the prior on what is known without the other subjects."""
    n, kind = len(space.places), recipe.kind
    appeal = popularity(space, own) * own.sightings.total() + _LEAST_APPEAL
    near = nearness(space.table.distances(space.places), power) if power else np.ones((n, n))
    moves = kind.pseudo_moves * _shares(appeal * near)
    if kind.mobility is not None:
        leave = kind.mobility * (1 - appeal / appeal.sum())
        return Prior(moves, leave, np.full(n, kind.pseudo_steps))
    leave = np.full(n, min(own.mean_rate, 0.5))
    return Prior(moves, leave, kind.pseudo_steps / leave)


def popularity(space: StateSpace, own: Network) -> np.ndarray:
    """Give each place's share of a subject's sightings. "Other" has those that were folded."""
    seen = np.array([own.sightings[place] for place in space.places[:-1]], float)
    return np.append(seen, own.sightings.total() - seen.sum()) / max(own.sightings.total(), 1)


def with_pooling(
    prior: Prior,
    places: np.ndarray,
    record: Record,
    own: Network,
    everybody: Network,
    recipe: Recipe,
) -> Prior:
    """Add the other subjects' shares of moves, and their chances to leave, as pseudo-counts.

    The subject's own counts are taken out of everybody's, or they would count twice. A place that
    nobody else has left adds nothing.
    """
    strength = recipe.pooling
    theirs = np.maximum(everybody.moves_among(places) - own.moves_among(places), 0)
    total = theirs.sum(axis=1, keepdims=True)
    shares = (theirs + _shares(prior.moves)) / (total + 1)
    moves = prior.moves + strength * total / (total + 1) * shares

    own_steps = np.array([own.steps[place] for place in places], float)
    steps = np.maximum([everybody.steps[place] for place in places] - own_steps, 0)
    left = np.maximum(everybody.departures(places) - own.departures(places), 0)
    rates = (left + 1) / (steps + 1 / everybody.mean_rate)
    # How many more moves the subject showed than the others would have at the same places.
    restlessness = (own.moves.total() + strength) / (own_steps @ rates + strength)
    if recipe.kind.mobility is not None and not everybody.leave:
        rates *= _moves_per_change(record, own.mean_rate)
    rates = np.array([everybody.leave.get(*each) for each in zip(places, rates, strict=True)])
    rates = np.minimum(rates * restlessness, _FASTEST)
    weights = strength * left / (left + 1) / rates
    leave = (prior.leave * prior.steps + rates * weights) / (prior.steps + weights)
    return Prior(moves, leave, prior.steps + weights)


def arguments(prior: Prior, space: StateSpace, own: Network) -> dict[str, Any]:
    """Give the estimator's arguments for a prior, with the away states if the space has them."""
    shares, strength = _shares(prior.moves), prior.moves.sum(axis=1)
    if space.away is None:
        return {
            "move_prior": shares,
            "move_prior_strength": strength,
            "leave_prior": prior.leave,
            "leave_prior_strength": prior.steps,
        }
    same = np.eye(len(shares))
    # Most changes of place pass through an away state, so direct ones start at the rate seen.
    direct = min(own.mean_rate, 0.3) * shares
    returns = _FROM_AWAY * (_RETURNS * same + (1 - _RETURNS) * shares)
    rates = np.block([[direct, _TO_AWAY * same], [returns, 0 * same]])
    heard = np.vstack([same, 0 * same])
    return {
        "move_prior": rates,
        "move_prior_strength": np.tile(strength, 2),
        "leave_prior": rates.sum(axis=1),
        "leave_prior_strength": _AWAY_STEPS,
        # The usual prior on sightings would make subjects easier to hear, and so more often away.
        "prior_strength": 0.1,
        "transition_mask": rates > 0,
        "emission_mask": heard > 0,
        # From a start that gives every silence to the places, the away states would stay empty.
        "transition_rates_init": rates,
        "emission_rates_init": 0.5 * heard,
    }


def start(arguments: dict[str, Any], record: Record, places: np.ndarray) -> dict[str, Any]:
    """Give the arguments that spare a subject's fit work, given its others. For no away states."""
    n, sightings = len(places), arguments["emission_activity"]
    if isinstance(sightings, str):  # the curve is to be learned
        return {}
    # Every place has the same chance of a sighting, so the path has no bearing on that chance.
    steps = record.stepwise()
    is_listening = (steps.symbols != MISSING) & (steps.in_stay is None or ~steps.in_stay)
    times = steps.times[is_listening]
    exposure = len(times) if sightings is None else sightings[times % len(sightings)].sum()
    n_seen = np.count_nonzero(steps.symbols[is_listening])
    heard = min((n_seen + 0.5) / (exposure + 1), _HIGHEST_CHANCE)
    found = {"emission_rates_init": heard * np.eye(n), "params": "st"}
    # A thin record's fit ends near its prior. Others keep the paper's start, with its few moves.
    if 0 < len(record.seen.rows) < _FEW_SIGHTINGS + _THIN * record.n_steps:
        curve = arguments["transition_activity"]
        curve = arguments["transition_activity_prior"] if isinstance(curve, str) else curve
        leave = arguments["leave_prior"] / (curve.mean(axis=0) if np.ndim(curve) else 1)
        rates = arguments["move_prior"] * np.minimum(leave, _HIGHEST_CHANCE)[:, None]
        firsts = record.seen_among(places)[np.append(True, ~record.seen.joined)]
        starts = np.bincount(firsts, minlength=n) + arguments["prior_strength"] / n
        found |= {"transition_rates_init": rates, "startprob_init": starts / starts.sum()}
    return found


def _shares(weights: np.ndarray) -> np.ndarray:
    weights = weights * (1 - np.eye(len(weights)))
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def _moves_per_change(record: Record, seen_rate: float) -> float:
    """Estimate how many moves are made for each change of place that the sightings show.

    Sparse sightings miss round trips. This is the posterior mean, from 1 to 16, under a chain that
    now and then picks a place afresh by its popularity.
    """
    origins, destinations, gaps = record.successions
    shares = np.bincount(record.seen.places) / len(record.seen.places)
    doublings = np.linspace(0, 4, 17)
    picks = 2**doublings * seen_rate / max(float(1 - shares @ shares), 0.1)
    stayed = np.exp(-np.outer(picks, gaps))
    chances = stayed * (origins == destinations) + (1 - stayed) * shares[destinations]
    log_posterior = np.log(chances + 1e-12).sum(axis=1) - (doublings / 1.5) ** 2 / 2
    return float(2 ** np.average(doublings, weights=np.exp(log_posterior - log_posterior.max())))
