"""Expected counts, the sufficient statistics of eq. (9). They add up over parts of the data."""

import operator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adhmm_sklearn.model.parameters import Channel, Parameters


class Additive:
    """A dataclass that adds field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(operator.add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True, eq=False)
class Counts(Additive):
    """The expected counts of one channel: sums over time of xi or gamma, eq. (8).

    An event is a move or a sighting. A null is a stay (xi_jj) or a silence (the paper's lambda_0j).
    """

    entry_counts: np.ndarray  # (n_entries,) events by entry: the paper's Xi or Lambda
    event_counts: np.ndarray  # (period, n_states) the same events, by phase and state
    null_counts: np.ndarray  # (period, n_states) nulls, by phase and state
    # (period, n_states) moves by the phase that they leave and their destination, if that matters
    arrival_counts: np.ndarray | float = 0.0

    @classmethod
    def zeros(cls, channel: Channel) -> "Counts":
        """Make empty counts for a channel."""
        shape = channel.activity.shape
        return cls(np.zeros(len(channel.rates)), np.zeros(shape), np.zeros(shape))


@dataclass(frozen=True, eq=False)
class Statistics(Additive):
    """The counts of both channels, the starts of shape (n_states,), and the log-likelihood."""

    starts: np.ndarray
    transition: Counts
    emission: Counts
    log_likelihood: float = 0.0

    @property
    def channels(self) -> dict[str, Counts]:
        """The counts by the name of their channel."""
        return {"transition": self.transition, "emission": self.emission}

    @classmethod
    def zeros(cls, like: Parameters) -> "Statistics":
        """Make empty counts for a model."""
        counts: dict[str, Any] = {name: Counts.zeros(each) for name, each in like.channels.items()}
        return cls(np.zeros(like.n_states), **counts)
