"""What a channel learns besides its rates, as further unknowns for `standard_errors`.

A coefficient may be told apart from a curve only in part, as when a lockdown covers more nights
than days. So where coefficients are learned, the terms of the learned curves are unknowns too, and
their penalty adds to the information.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from adhmm_sklearn.learning.curves import CurvePrior
from adhmm_sklearn.learning.destinations import DestinationPrior
from adhmm_sklearn.model.covariates import sum_rows
from adhmm_sklearn.model.parameters import Channel, Destinations
from adhmm_sklearn.model.statistics import Counts

# With fewer expected events than this, the data cannot tell a rate from its bound.
FEWEST_EVENTS = 0.5
# A chance that comes this near to 1 is at its bound.
NEAR_BOUND = 1e-6


class Learned(NamedTuple):
    """What was learned of one channel."""

    rates: bool
    tied: bool
    coef: bool
    curves: CurvePrior | None
    destinations: DestinationPrior | None


class Terms(Protocol):
    """Some unknowns, which are 0 at the fit."""

    precisions: np.ndarray  # (n,) of their prior
    information: np.ndarray  # (n,) roughly what seeing every state would tell of each

    def moved(self, channel: Channel, shift: np.ndarray) -> Channel:
        """Change the unknowns by a shift of shape (n,)."""

    def gradient(self, channel: Channel, counts: Counts) -> np.ndarray:
        """Differentiate the log-likelihood by them."""


class Coefficients:
    """The coefficients that are free to move. Fitted rates keep their values at the peak.

    Attributes
    ----------
    status : ndarray of str, in the shape of the coefficients
    """

    def __init__(
        self, channel: Channel, counts: Counts, learned: Learned, full: np.ndarray
    ) -> None:
        assert channel.effects is not None
        assert counts.cells is not None
        self._effects = effects = channel.effects
        self._origins = effects.peak * learned.rates
        values = counts.cells.values[:, effects.columns]
        events = self._by_column(counts.event_counts.sum(axis=0, keepdims=True))[0]
        squares = [((values - origin) ** 2).mean(axis=0) for origin in self._origins]

        # A chance of 1 at any other level than the origin ties down what differs between the two.
        is_bounded = self._by_column(full[None])[0] > 0
        at_top = (effects.logs(counts.cells.values) > -NEAR_BOUND) & is_bounded
        pairs = zip(at_top.T, self._origins, strict=True)
        tied_down = np.transpose([(values[top] != origin).any(axis=0) for top, origin in pairs])
        information = np.transpose(squares) * events
        steps = self._by_column(counts.event_counts + counts.null_counts)
        occurs = sum_rows(steps, counts.cells.levels, len(values)) > 0
        constant = np.transpose([(values[at] == values[at][:1]).all(axis=0) for at in occurs.T])
        unknown = (events < FEWEST_EVENTS) | (information == 0) | (constant & learned.rates)
        conditions = [np.full(unknown.shape, not learned.coef), unknown, tied_down]
        self.status = np.select(conditions, ["fixed", "not identified", "at bound"], "ok")
        self.status, self.free = self.status.astype(object), self.status == "ok"
        self.information, self.precisions = information[self.free], np.zeros(self.free.sum())

    def moved(self, channel: Channel, shift: np.ndarray) -> Channel:
        """Change the coefficients."""
        effects, change = self._effects, np.zeros(self.free.shape)
        change[self.free] = shift
        moved = replace(channel, effects=effects.with_same_peak(effects.coef + change))
        growth = ((effects.peak - self._origins) * change.T).sum(axis=1)
        return moved.scaled(growth)

    def gradient(self, channel: Channel, counts: Counts) -> np.ndarray:
        """Differentiate the log-likelihood by the coefficients."""
        assert counts.cells is not None
        values, levels, _ = counts.cells
        slopes = sum_rows(self._by_column(_slopes(channel, counts)), levels, len(values))
        by_values = values[:, self._effects.columns].T @ slopes
        return (by_values - self._origins.T * slopes.sum(axis=0))[self.free]

    def fall_of_logs(self, n_states: int) -> np.ndarray:
        """Give how each state's log rates at x = 0 fall as a coefficient rises, (n_states, n)."""
        effect, column = self.free.nonzero()
        acts = (np.arange(n_states)[:, None] == column) | (self.free.shape[1] == 1)
        return acts * self._origins[column, effect]

    def _by_column(self, table: np.ndarray) -> np.ndarray:
        """Sum a table over the states, if they share their coefficients."""
        return table if self._effects.coef.shape[1] > 1 else table.sum(axis=1, keepdims=True)


class CurveTerms:
    """The shared waves of a learned curve, and then those of each state. The peaks stay at 1."""

    def __init__(self, channel: Channel, counts: Counts, prior: CurvePrior) -> None:
        self._waves, self._peaks = prior.waves.design[:, 1:], channel.activity.argmax(axis=0)
        self._has_own = prior.shrinkage is not None
        events = counts.by_phase(len(self._waves)).event_counts
        self.information = self._gathered(events.T @ self._waves**2)
        self.precisions = np.full(len(self.information), float(prior.smoothness))
        self.precisions[self._waves.shape[1] :] *= prior.shrinkage or 1

    def moved(self, channel: Channel, shift: np.ndarray) -> Channel:
        """Change the curves."""
        if not shift.any():
            return channel
        terms = shift.reshape(-1, self._waves.shape[1])
        logs = self._waves @ (terms[0] + terms[1:] if self._has_own else terms).T
        logs = np.broadcast_to(logs, channel.activity.shape)
        logs = logs - logs[self._peaks, np.arange(len(self._peaks))]
        return replace(channel, activity=channel.activity * np.exp(logs))

    def gradient(self, channel: Channel, counts: Counts) -> np.ndarray:
        """Differentiate the log-likelihood by the coefficients of the waves."""
        slopes = _slopes(channel, counts)
        if counts.cells:
            slopes = sum_rows(slopes, counts.cells.phases, len(self._waves))
        at_peaks = slopes.sum(axis=0)[:, None] * self._waves[self._peaks]
        return self._gathered(slopes.T @ self._waves - at_peaks)

    def _gathered(self, by_state: np.ndarray) -> np.ndarray:
        return np.append(by_state.sum(axis=0), by_state if self._has_own else [])


class DestinationTerms:
    """The terms of learned destination curves, whose logarithms keep a mean of 0 over time."""

    def __init__(self, counts: Counts, prior: DestinationPrior) -> None:
        self._basis = prior.basis
        self.information = prior.basis.squares(np.asarray(counts.arrival_counts)).ravel()
        self.precisions = np.full(len(self.information), prior.smoothness)

    def moved(self, channel: Channel, shift: np.ndarray) -> Channel:
        """Change the curves."""
        if not shift.any():
            return channel
        logs = self._basis.logs(shift.reshape(-1, channel.pattern.shape[1]))
        appeal = channel.appeal * np.exp(logs - logs.mean(axis=0))
        return replace(channel, destinations=Destinations(appeal))

    def gradient(self, channel: Channel, counts: Counts) -> np.ndarray:
        """Differentiate the log-likelihood by the terms."""
        departures = counts.by_phase(self._basis.n_rows).event_counts
        slopes = counts.arrival_counts - channel.arrivals(departures)
        return self._basis.sums(slopes - slopes.mean(axis=0)).ravel()


def _slopes(channel: Channel, counts: Counts) -> np.ndarray:
    """Differentiate by the log chance of an event, in the shape of the counts."""
    null_probs = channel.null_prob(channel.activity_in(counts.cells))
    odds = np.divide(
        1 - null_probs, null_probs, out=np.zeros(null_probs.shape), where=null_probs > 0
    )
    return counts.event_counts - counts.null_counts * odds
