"""The parts of the prior that depend on the data, from plain counts made before a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Channel, Parameters, Pattern
from adhmm_sklearn.model.sequences import MISSING, SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive

# The share of the prior's steps that choose a state afresh. The others stay.
_PRIOR_MOBILITY = 0.8

_Result = TypeVar("_Result")


class PartitionedData(Protocol):
    """Sequences in one part or in many. A fit reaches them only through sums."""

    def total(self, function: Callable[..., _Result], *args: Any) -> _Result:
        """Sum ``function(records, *args)`` over the parts."""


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
        detection_prob = max(
            (self.next_step_counts[1] + 0.5) / (self.next_step_counts.sum() + 1), 0.5
        )
        return np.where(
            emission.live & (popularity == 0) & popularity.any(), detection_prob, np.nan
        )


def count_data(records: PreparedSequences, like: Parameters) -> DataCounts:
    """Count one part of the data."""
    counts = np.zeros(like.n_symbols), np.zeros(like.n_states), np.zeros(2)
    _count(records.sequences, *counts)
    return DataCounts(*counts)


@kernel
def _count(
    sequences: Sequences, sightings: np.ndarray, labels: np.ndarray, next_step_counts: np.ndarray
) -> None:
    symbols, times, _, known, offsets, weights = sequences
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
