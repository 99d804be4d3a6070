"""Expected counts: all that the M-step needs to know of the data. They add up exactly."""

import operator
from dataclasses import dataclass
from typing import Self

import numpy as np

from adhmm_sklearn.model.parameters import Channel, Parameters


class Additive:
    """A dataclass that adds field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(operator.add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True, eq=False)
class Counts(Additive):
    """What happened in one channel.

    Attributes
    ----------
    events : ndarray of shape (n_entries,)
        Moves or sightings, by entry of the channel's pattern.
    busy : ndarray of shape (period, n_states)
        The same events, by phase and state.
    idle : ndarray of shape (period, n_states)
        Stays or silences, by phase and state.
    """

    events: np.ndarray
    busy: np.ndarray
    idle: np.ndarray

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

    @classmethod
    def zeros(cls, parameters: Parameters, log_likelihood: float = 0.0) -> "Statistics":
        """Make empty counts for a model."""
        return cls(
            np.zeros(parameters.n_states),
            Counts.zeros(parameters.transition),
            Counts.zeros(parameters.emission),
            log_likelihood,
        )
