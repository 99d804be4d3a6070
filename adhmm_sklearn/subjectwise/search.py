"""Estimate the hyperparameters by how well they predict sightings that are held out.

A plain chain, whose predictions have a closed form, gives a first rate from the log's counts.
Cross-validation goes on from there, along a ladder of values for each hyperparameter.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.counts import sighting_numbers
from adhmm_sklearn.subjectwise.hyperparameters import Estimate, Hyperparameters
from adhmm_sklearn.subjectwise.records import Record

_N_RESAMPLES, _RATES_A_DOUBLING = 200, 4
# Losses that differ by less are equal, whatever the rounding.
_TIE = 1e-9


def by_counts(sample: Collection[Record], rates: tuple[float, float], block: int) -> Estimate:
    """Estimate the rate by leaving out one `block` of steps at a time, under the prior's own chain.

    `rates` are the least and the most moves in a day, as in `PopulationPrior.rates`.
    """
    rows = np.concatenate([np.zeros((8, 0)), *(_left_out(r, block) for r in sample)], axis=1)
    before, after, as_before, as_after, returned, share, next_share, weights = rows
    n_doublings = max(math.log2(rates[1] / rates[0]), 0)
    doublings = np.linspace(0, n_doublings, 1 + math.ceil(_RATES_A_DOUBLING * n_doublings))
    picks = constants.MOST_PICKS * rates[0] / rates[1] * 2**doublings
    # The chances that no place is picked afresh since the last sighting, and until the next.
    first, second = (np.exp(-np.outer(picks, gaps)) for gaps in (before, after))
    there = first * as_before + (1 - first) * share
    onward = second * as_after + (1 - second) * next_share
    either_way = first * second * returned + (1 - first * second) * next_share
    # Each silence serves two sightings, and must not count twice.
    fits = np.log(there * onward / either_way + constants.SURPRISE) @ as_counts(weights) / 2
    log_posterior = fits - (doublings / constants.DOUBLINGS_SCALE) ** 2 / 2
    candidates = [Hyperparameters(rates[0] * 2**each) for each in doublings.tolist()]
    best = int(log_posterior.round(9).argmax())
    chances = _rounded(candidates, np.exp(log_posterior - log_posterior[best]))
    return Estimate(candidates[best], chances)


def as_counts(weights: np.ndarray) -> np.ndarray:
    """Scale weights to their effective number, since uneven ones carry less evidence (Kish)."""
    return weights * weights.sum() / max(weights @ weights, 1e-300)


class Losses(NamedTuple):
    """Log losses in independent blocks of held-out sightings. Both have the shape (n_blocks,)."""

    means: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, losses: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> "Losses":
        """Average by block. Each array has the shape (n_held_out,)."""
        totals = np.bincount(blocks, weights)
        return cls(np.bincount(blocks, weights * losses) / totals, totals)

    def excess(self, other: "Losses") -> tuple[float, float]:
        """Give the mean excess over others in the blocks that both have, and its standard error."""
        n_blocks = min(len(self.means), len(other.means))
        differences = self.means[:n_blocks] - other.means[:n_blocks]
        weights = self.weights[:n_blocks]
        mean = float(np.average(differences, weights=weights))
        return mean, float(np.linalg.norm(weights * (differences - mean)) / weights.sum())

    def exceeds(self, other: "Losses") -> bool:
        """Tell whether these are higher than others by over a standard error."""
        excess, error = self.excess(other)
        return excess > error + _TIE


class Search:
    """Changes one hyperparameter at a time, from the estimate that the counts give.

    `losses_of` gives a candidate's losses in all blocks, or if its flag is false in the first few.
    """

    def __init__(
        self, losses_of: Callable[[Hyperparameters, bool], Losses], start: Hyperparameters
    ) -> None:
        self.losses_of, self._first_rate, self.best = losses_of, start.rate, start
        self.tried: dict[Hyperparameters, Losses] = {}

    def run(self, rates: tuple[float, float], ladders: Mapping[str, Sequence[float]]) -> Estimate:
        """Estimate the rate and the pooling, then the freedom, and last the weight.

        `rates` are the least and the most moves in a day, as in `PopulationPrior.rates`. A
        hyperparameter with an empty ladder stays as it is.
        """
        down, up = (math.log2(bound / self._first_rate) for bound in rates)
        # The ladder reaches just past both bounds.
        doublings = range(math.ceil(min(down, 0) - _TIE) - 1, math.ceil(max(up, 0) - _TIE) + 1)
        of_rates, start = [self._first_rate * 2.0**each for each in doublings], self.best
        # A weak prior and free curves would make up for a wrong rate, and their fits are slow.
        firm = constants.FIRM_WEIGHT if ladders["weight"] else start.weight
        self.best = start._replace(
            weight=firm, freedom=min(ladders["freedom"], default=start.freedom)
        )
        alone = start._replace(rate=max(self._find_rate(of_rates), rates[0]), weight=firm)
        self._climb("pooling", ladders["pooling"])
        rate, flat = max(self._find_rate(of_rates), rates[0]), self.tried[self.best]

        self.best = self.best._replace(rate=rate, freedom=start.freedom)
        self.tried[self.best] = curved = self.losses_of(self.best, True)
        self._climb("freedom", ladders["freedom"][:: -1 if curved.exceeds(flat) else 1])
        # Pooled counts also flatten a subject's curves, so pooling must still gain beside those.
        alone = alone._replace(freedom=self.best.freedom)
        if not self._is_clearly_worse(alone, self.tried[self.best]):
            self.best = alone
        self._climb("weight", ladders["weight"][::-1])
        return Estimate(self.best, self._chances())

    def _find_rate(self, ladder: Sequence[float]) -> float:
        """Go to the most probable rate, and give it as a parabola refines it."""

        def cost(at: int) -> float:
            if not 0 <= at < len(ladder):
                return math.inf
            candidate = self.best._replace(rate=ladder[at])
            self.tried[candidate] = self.losses_of(candidate, True)
            return float(self._costs(candidate).sum())

        at, cost = ladder.index(self.best.rate), cache(cost)
        for step in (1, -1):
            while cost(at + step) < cost(at) - _TIE:
                at += step
        self.best = self.best._replace(rate=ladder[at])
        fall, rise = cost(at - 1) - cost(at), cost(at + 1) - cost(at)
        shift = (fall - rise) / (fall + rise) / 2 if _TIE < fall + rise < math.inf else 0
        return ladder[at] * 2**shift

    def _costs(self, candidate: Hyperparameters) -> np.ndarray:
        """Give each block's part of minus the log posterior, of shape (n_blocks,).

        The prior holds the rate near that of the counts, where held-out sightings say little.
        """
        means, weights = self.tried[candidate]
        penalty = (math.log(candidate.rate / self._first_rate) / constants.LEVEL_SD) ** 2 / 2
        return weights * means + penalty / len(weights)

    def _climb(self, name: str, ladder: Sequence[float]) -> None:
        """Follow a ladder while the loss falls, backwards if it rises at once.

        Then take the nearest value within a standard error of the lowest (Breiman et al., 1984).
        """
        if not ladder:
            return
        at = ladder.index(getattr(self.best, name))
        for values in (ladder[at + 1 :], ladder[:at][::-1]):
            path = [self.best]
            for candidate in (self.best._replace(**{name: value}) for value in values):
                rival = self.tried[path[-1]]
                if self._is_clearly_worse(candidate, rival):
                    break
                if self.tried[candidate].excess(rival)[0] > _TIE:
                    break
                path.append(candidate)
            if len(path) > 1:
                self.best = next(c for c in path if not self.tried[c].exceeds(self.tried[path[-1]]))
                return

    def _is_clearly_worse(self, candidate: Hyperparameters, rival: Losses) -> bool:
        """Try a candidate, in the first blocks alone if those settle it."""
        losses = self.tried.get(candidate) or self.losses_of(candidate, False)
        self.tried[candidate] = losses if losses.exceeds(rival) else self.losses_of(candidate, True)
        return self.tried[candidate].exceeds(rival)

    def _chances(self) -> tuple[tuple[Hyperparameters, float], ...]:
        """Give each candidate its chance to be the best, by a Bayesian bootstrap of the blocks."""
        n_blocks = len(self.tried[self.best].means)
        whole = [each for each, losses in self.tried.items() if len(losses.means) == n_blocks]
        by_block = np.transpose([self._costs(each) for each in whole])
        draws = np.random.default_rng(0).exponential(size=(_N_RESAMPLES, n_blocks)) @ by_block
        wins = draws <= draws.min(axis=1, keepdims=True) + _TIE
        return _rounded(whole, (wins / wins.sum(axis=1, keepdims=True)).sum(axis=0))


def _rounded(
    candidates: list[Hyperparameters], weights: np.ndarray
) -> tuple[tuple[Hyperparameters, float], ...]:
    """Give the candidates their shares in hundredths, without those that round to nothing."""
    shares = (weights / weights.sum()).round(2).tolist()
    return tuple((each, share) for each, share in zip(candidates, shares, strict=True) if share)


def _left_out(record: Record, block: int) -> np.ndarray:
    """Describe the middle sighting of each inner block, as `by_counts` reads it: (8, n_blocks).

    A stay is never divided between blocks.
    """
    _, times, places, joined = record.seen
    is_cut = (np.diff(times // block) != 0) & (np.diff(sighting_numbers(record)) > 0) | ~joined
    bounds = np.flatnonzero(np.concatenate([[True], is_cut, [True]]))
    inner = np.concatenate([[False], joined, [False]])
    if not len(places) or not (is_inner := inner[bounds[:-1]] & inner[bounds[1:]]).any():
        return np.zeros((8, 0))
    firsts, stops = bounds[:-1][is_inner], bounds[1:][is_inner]
    middles = (firsts + stops - 1) // 2
    last, here, next_ = places[firsts - 1], places[middles], places[stops]
    # Sorted by place and then by position, so that a place's sightings in a block are one run.
    keys = np.sort(places * np.int64(len(places)) + np.arange(len(places)))
    seen = np.bincount(places)

    def share_outside(asked: np.ndarray) -> np.ndarray:
        first, stop = keys.searchsorted(asked * np.int64(len(places)) + [firsts, stops])
        return (seen[asked] - (stop - first)) / (len(places) - (stops - firsts))

    return np.array(
        [
            times[middles] - times[firsts - 1],
            times[stops] - times[middles],
            last == here,
            here == next_,
            last == next_,
            share_outside(here),
            share_outside(next_),
            np.full(len(firsts), 1 / (len(firsts) + constants.HALF_WEIGHT_SIGHTINGS)),
        ]
    )
