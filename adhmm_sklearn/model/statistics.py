"""Expected counts: all that the M-step needs to know of the data. They add up exactly."""

from dataclasses import dataclass

import numpy as np

from adhmm_sklearn.model.parameters import Channel, Parameters


@dataclass(frozen=True, eq=False)
class Counts:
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

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(self.events + other.events, self.busy + other.busy, self.idle + other.idle)


@dataclass(frozen=True, eq=False)
class Statistics:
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

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.starts + other.starts,
            self.transition + other.transition,
            self.emission + other.emission,
            self.log_likelihood + other.log_likelihood,
        )
