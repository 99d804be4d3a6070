"""The prior on a channel's rates, and the plain counts of the data on which its defaults rest."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Channel, Parameters, Pattern
from adhmm_sklearn.model.sequences import MISSING, SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive, Counts

# Some pseudo-steps stay at every phase, or the prior could make staying impossible.
_HIGHEST_CHANCE = 0.99
# The least chance and share in a start that must leave room for every allowed move.
_ROOM = 1e-4

# The share of the prior's steps that choose a state afresh. The others stay.
_PRIOR_MOBILITY = 0.8


@dataclass(frozen=True, eq=False)
class RatePrior:
    """A Beta prior on each state's chance of an event, and a Dirichlet prior on its outcome."""

    shares: np.ndarray  # (n_entries,) summing to 1 for each state
    n_events: np.ndarray  # (n_states,) pseudo-events, which bear on the shares alone
    chance: np.ndarray  # (n_states,) the mean chance of an event in a step
    n_steps: np.ndarray  # (n_states,) pseudo-steps, which bear on that chance alone
    follows_curve: bool = False  # whether their events follow the curve, or are spread evenly

    @classmethod
    def even(cls, pattern: Pattern, strength: float) -> Self:
        """Give each state `strength` pseudo-steps, of which half have an event, of any outcome."""
        steps, chance = np.full(pattern.shape[0], strength), np.full(pattern.shape[0], 0.5)
        return cls(1 / pattern.degrees[pattern.rows], chance * steps, chance, steps)

    def pseudo_events(self, like: Channel) -> np.ndarray:
        """Give the pseudo-counts for the shares, of shape (n_entries,)."""
        return (like.live * self.n_events)[like.pattern.rows] * self.shares

    def pseudo_steps(self, like: Channel) -> Counts:
        """Give the pseudo-counts for the chance of an event, by the curves of `like`.

        They happen at the mean of any covariates, so that they say nothing of the effects.
        """
        chances = np.broadcast_to(self.chance, like.activity.shape)
        if self.follows_curve:
            shape = like.activity / np.where(like.live, like.peaks, 1)
            at_peak = self.chance / np.where(like.live, shape.mean(axis=0), 1)
            chances = shape * np.minimum(at_peak, _HIGHEST_CHANCE)
        steps = like.live * self.n_steps / len(chances)
        events = chances * steps
        by_entry = events.sum(axis=0)[like.pattern.rows] * self.shares
        return Counts(by_entry, events, (1 - chances) * steps, cells=like.mean_cells)

    def with_room(self) -> Self:
        """Give a prior that rules out no allowed event, for a start that may need any of them."""
        return replace(
            self,
            shares=np.where(self.shares > 0, self.shares, _ROOM),
            n_events=np.where(self.n_events > 0, self.n_events, 1.0),
            chance=np.where(self.chance > 0, self.chance, _ROOM),
            n_steps=np.where(self.n_steps > 0, self.n_steps, 1.0),
        )


@dataclass(frozen=True, eq=False)
class DataCounts(Additive):
    """Counts of the observations, each by the weight of its sequence."""

    sightings: np.ndarray  # (n_symbols,)
    labels: np.ndarray  # (n_states,) rows with each known state
    next_step_counts: np.ndarray  # (2,) sightings followed by silence, and by another sighting

    def popularity(self, emission: Pattern) -> np.ndarray:
        """Count each state's labels, and its even share of the sightings that it could emit."""
        emitters = np.bincount(emission.columns, minlength=emission.shape[1])
        shares = self.sightings[emission.columns] / emitters[emission.columns]
        return emission.totals(shares) + self.labels

    def move_chances(self, like: Parameters) -> np.ndarray:
        """Give the prior's chance of each move, of shape (n_entries,).

        Most of its steps pick a place by popularity, among those in reach and the present one. So
        a place that is seldom seen is soon left, and one that was never seen is seldom entered.
        """
        moves, appeal = like.transition.pattern, 1 + self.popularity(like.emission.pattern)
        in_reach = appeal + moves.totals(appeal[moves.columns])
        return _PRIOR_MOBILITY * appeal[moves.columns] / in_reach[moves.rows]

    def held_emissions(self, emission: Channel) -> np.ndarray:
        """Fix the detection probability of states that were never seen; NaN for the others.

        Left free, such a state would fall silent and take over every long silence. It is held at
        the chance of a sighting just after a sighting, and at least 0.5, so that it explains
        silence no better than a state that was seen.
        """
        popularity = self.popularity(emission.pattern)
        just_after = (self.next_step_counts[1] + 0.5) / (self.next_step_counts.sum() + 1)
        is_held = emission.live & (popularity == 0) & popularity.any()
        return np.where(is_held, max(just_after, 0.5), np.nan)


def count_data(records: PreparedSequences, like: Parameters) -> DataCounts:
    """Count one part of the data."""
    counts = np.zeros(like.n_symbols), np.zeros(like.n_states), np.zeros(2)
    _count(records.sequences, *counts)
    return DataCounts(*counts)


@kernel
def _count(
    sequences: Sequences, sightings: np.ndarray, labels: np.ndarray, next_step_counts: np.ndarray
) -> None:
    symbols, times, _, known, offsets, weights, _ = sequences
    for sequence, weight in enumerate(weights):
        stop = offsets[sequence + 1]
        for row in range(offsets[sequence], stop):
            if known.size and known[row] >= 0:
                labels[known[row]] += weight
            if symbols[row] > SILENCE:
                sightings[symbols[row] - 1] += weight
                adjacent = row + 1 < stop and times[row + 1] - times[row] == 1
                if adjacent and symbols[row + 1] != MISSING:
                    next_step_counts[min(symbols[row + 1], 1)] += weight
