"""Plain counts of the records, from which the prior is drawn up before a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Channel, Parameters, Pattern
from adhmm_sklearn.model.sequences import MISSING, SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive

_RESTLESSNESS = 0.8

_Result = TypeVar("_Result")


class PartitionedData(Protocol):
    """Sequences in one part or in many. A fit reaches them only through sums."""

    def total(self, function: Callable[..., _Result], *args: Any) -> _Result:
        """Sum ``function(records, *args)`` over the parts."""


@dataclass(frozen=True, eq=False)
class DataCounts(Additive):
    """Weighted counts.

    Attributes
    ----------
    sightings : ndarray of shape (n_symbols,)
    labels : ndarray of shape (n_states,)
        Rows with each known state.
    next_step_counts : ndarray of shape (2,)
        Sightings whose next step is silent, and those whose next step is a sighting.
    """

    sightings: np.ndarray
    labels: np.ndarray
    next_step_counts: np.ndarray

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
        return _RESTLESSNESS * appeal[moves.columns] / in_reach[moves.rows]

    def held_emissions(self, emission: Channel) -> np.ndarray:
        """Fix how loud the states are that were never seen, and give NaN for the others.

        Left free, such a state would fall silent and take over every long silence. It is held as
        loud as the subject is just after a sighting, so that it explains silence no better than a
        state that was seen.
        """
        popularity = self.popularity(emission.pattern)
        loudness = max((self.next_step_counts[1] + 0.5) / (self.next_step_counts.sum() + 1), 0.5)
        return np.where(emission.live & (popularity == 0) & popularity.any(), loudness, np.nan)


def count_data(records: PreparedSequences, like: Parameters) -> DataCounts:
    """Count one part of a corpus."""
    data_counts = DataCounts(np.zeros(like.n_symbols), np.zeros(like.n_states), np.zeros(2))
    _count(
        records.sequences, data_counts.sightings, data_counts.labels, data_counts.next_step_counts
    )
    return data_counts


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
                if row + 1 < stop and times[row + 1] - times[row] == 1:
                    next_step_counts[min(symbols[row + 1], 1)] += weight * (
                        symbols[row + 1] != MISSING
                    )
