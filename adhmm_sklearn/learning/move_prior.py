"""A prior on moves in two parts: how often a state is left, and where its moves go."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adhmm_sklearn.model.parameters import Channel
from adhmm_sklearn.model.statistics import Counts

# Some pseudo-steps stay at every phase, or the prior could make staying impossible.
_HIGHEST_CHANCE = 0.99
# The least chance and share in a start that must leave room for every allowed move.
_ROOM = 1e-4


@dataclass(frozen=True, eq=False)
class MovePrior:
    """The centre and the strength of each part."""

    shares: np.ndarray  # (n_entries,) summing to 1 for each state
    n_moves: np.ndarray  # (n_states,) pseudo-moves, which bear on the shares alone
    leave: np.ndarray  # (n_states,) the mean chance to leave in a step
    n_steps: np.ndarray  # (n_states,) pseudo-steps, which bear on that chance alone
    follows_curve: bool  # whether pseudo-departures follow the curve, or are spread evenly

    def pseudo_moves(self, like: Channel) -> np.ndarray:
        """Give the pseudo-counts for the shares, of shape (n_entries,)."""
        return (like.live * self.n_moves)[like.pattern.rows] * self.shares

    def pseudo_steps(self, like: Channel) -> Counts:
        """Give the pseudo-counts for the chance to leave, by the curves of `like`."""
        chances = np.broadcast_to(self.leave, like.activity.shape)
        if self.follows_curve:
            shape = like.activity / np.where(like.live, like.peaks, 1)
            at_peak = self.leave / np.where(like.live, shape.mean(axis=0), 1)
            chances = shape * np.minimum(at_peak, _HIGHEST_CHANCE)
        steps = like.live * self.n_steps / len(chances)
        departures = chances * steps
        by_entry = departures.sum(axis=0)[like.pattern.rows] * self.shares
        return Counts(by_entry, departures, (1 - chances) * steps)

    def with_room(self) -> Self:
        """Give a prior that rules out no allowed move, for a start that may need any of them."""
        return replace(
            self,
            shares=np.where(self.shares > 0, self.shares, _ROOM),
            n_moves=np.where(self.n_moves > 0, self.n_moves, 1.0),
            leave=np.where(self.leave > 0, self.leave, _ROOM),
            n_steps=np.where(self.n_steps > 0, self.n_steps, 1.0),
        )
