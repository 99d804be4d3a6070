"""Expected counts, the sufficient statistics of eq. (9). They add up over parts of the data."""

import operator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adhmm_sklearn.model.covariates import Cells, sum_rows
from adhmm_sklearn.model.parameters import Channel, Parameters


class Additive:
    """A dataclass that adds field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(operator.add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True, eq=False)
class Counts:
    """The expected counts of one channel: sums over time of xi or gamma, eq. (8).

    An event is a move or a sighting. A null is a stay (xi_jj) or a silence (the paper's lambda_0j).
    If the channel has effects, events and nulls have a row for each of the `cells`.
    """

    entry_counts: np.ndarray  # (n_entries,) events by entry: the paper's Xi or Lambda
    event_counts: np.ndarray  # (period, n_states) the same events, by phase and state
    null_counts: np.ndarray  # (period, n_states) nulls, by phase and state
    # (period, n_states) moves by the phase that they leave and their destination, if that matters
    arrival_counts: np.ndarray | float = 0.0
    cells: Cells | None = None

    def __add__(self, other: "Counts") -> "Counts":
        entries = self.entry_counts + other.entry_counts
        arrivals = self.arrival_counts + other.arrival_counts
        if self.cells is None or other.cells is None or self.cells is other.cells:
            events = self.event_counts + other.event_counts
            nulls = self.null_counts + other.null_counts
            return Counts(entries, events, nulls, arrivals, self.cells)
        events = np.concatenate([self.event_counts, other.event_counts])
        nulls = np.concatenate([self.null_counts, other.null_counts])
        return Counts(entries, events, nulls, arrivals, self.cells.joined(other.cells))

    def by_phase(self, period: int) -> "Counts":
        """Sum over the levels of the covariates."""
        return self if self.cells is None else self._summed(self.cells.phases, period, None)

    def merged(self) -> "Counts":
        """Sum the rows that stand for the same cell."""
        if self.cells is None:
            return self
        cells, places = self.cells.merged()
        return self._summed(places, len(cells.phases), cells)

    def _summed(self, groups: np.ndarray, n_groups: int, cells: Cells | None) -> "Counts":
        events, nulls = (
            sum_rows(t, groups, n_groups) for t in (self.event_counts, self.null_counts)
        )
        return Counts(self.entry_counts, events, nulls, self.arrival_counts, cells)

    @classmethod
    def zeros(cls, channel: Channel) -> "Counts":
        """Make empty counts for a channel."""
        shape = channel.activity.shape
        entries = np.zeros(len(channel.rates))
        return cls(entries, np.zeros(shape), np.zeros(shape), cells=channel.mean_cells)


@dataclass(frozen=True, eq=False)
class Statistics:
    """The counts of both channels, the starts of shape (n_states,), and the log-likelihood."""

    starts: np.ndarray
    transition: Counts
    emission: Counts
    log_likelihood: float = 0.0

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.starts + other.starts,
            (self.transition + other.transition).merged(),
            (self.emission + other.emission).merged(),
            self.log_likelihood + other.log_likelihood,
        )

    @property
    def channels(self) -> dict[str, Counts]:
        """The counts by the name of their channel."""
        return {"transition": self.transition, "emission": self.emission}

    @classmethod
    def zeros(cls, like: Parameters) -> "Statistics":
        """Make empty counts for a model."""
        counts: dict[str, Any] = {name: Counts.zeros(each) for name, each in like.channels.items()}
        return cls(np.zeros(like.n_states), **counts)
