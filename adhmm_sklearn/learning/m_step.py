"""What a fit maximises, the log-likelihood plus the log prior, and the M-step that raises it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.learning.curves import CurvePrior, Freedom
from adhmm_sklearn.learning.rate_solver import best_totals
from adhmm_sklearn.model.parameters import Channel, Parameters
from adhmm_sklearn.model.statistics import Counts, Statistics

_TINY = np.finfo(float).tiny


def pseudo_counts(channel: Channel, strength: float, chances: np.ndarray | None = None) -> Counts:
    """Make `strength` steps in each state, spread evenly over the phases.

    `chances`, of shape (n_entries,), is the share of a state's steps with each event. By default
    they are equal, and half the steps have none.
    """
    pattern, steps = channel.pattern, channel.live * strength
    chances = 0.5 / pattern.degrees[pattern.rows] if chances is None else chances
    by_phase = np.broadcast_to(steps / len(channel.activity), channel.activity.shape)
    busy = pattern.totals(chances)
    return Counts(steps[pattern.rows] * chances, busy * by_phase, (1 - busy) * by_phase)


@dataclass(frozen=True, eq=False)
class ChannelMStep:
    """How one channel is fitted.

    Attributes
    ----------
    prior : Counts
    fitted : bool
        Whether the rates are.
    tied : bool
        Whether all states have one total rate.
    held : ndarray of shape (n_states,)
        The probability of an event at peak activity where it is fixed, and NaN elsewhere.
    curves : CurvePrior or None
        None if the curves are given.
    """

    prior: Counts
    fitted: bool
    tied: bool
    held: np.ndarray
    curves: CurvePrior | None

    def maximise(self, channel: Channel, counts: Counts) -> Channel:
        """Take the M-step."""
        counts = counts + self.prior
        if self.fitted:
            informed = (channel.pattern.totals(counts.events) > 0)[channel.pattern.rows]
            totals = self._hold(channel, best_totals(channel, counts, self.tied))
            channel = channel.with_totals(totals, np.where(informed, counts.events, channel.rates))
        if self.curves:
            channel = self.curves.improve(channel, counts, self._freedom(channel))
        return channel

    def conform(self, channel: Channel) -> Channel:
        """Bring a start within the family of curves, the bounds, the tie and the held totals."""
        if self.curves:
            channel = replace(channel, activity=self.curves.nearest(channel.activity))
        if not (self.fitted and channel.live.any()):
            return channel
        totals = channel.totals
        if self.tied:
            # The mean alone can pass the bound, on which a state could never be silent.
            highest = (totals * channel.peaks).max() * self.bounds(channel)
            totals = np.minimum(totals[channel.live].mean(), highest)
        totals = self._hold(channel, np.minimum(totals, self.bounds(channel)))
        return channel.with_totals(totals, channel.rates)

    def bounds(self, channel: Channel) -> np.ndarray:
        """Give the largest total rate that each state may have."""
        peaks = channel.peaks
        if self.tied:
            peaks = np.full_like(peaks, peaks[channel.live].max(initial=0))
        return 1 / np.where(peaks > 0, peaks, 1)

    def log_prior(self, channel: Channel) -> float:
        """Give the log probability of the pseudo-counts, less the penalty on learned curves."""
        if not (self.fitted or self.curves):
            return 0.0
        value = _weigh(self.prior.events, channel.rates)
        value += _weigh(self.prior.idle, channel.idling)
        if self.curves:
            value += _weigh(self.prior.busy, channel.activity)
            value -= self.curves.penalty(channel.activity)
        return value

    def curve_freedom(self, channel: Channel, counts: Counts) -> float:
        """Give the effective number of parameters in the curves."""
        if not self.curves:
            return 0.0
        return self.curves.degrees_of_freedom(channel, counts + self.prior, self._freedom(channel))

    def _hold(self, channel: Channel, totals: np.ndarray) -> np.ndarray:
        free = np.isnan(self.held)
        return totals if free.all() else np.where(free, totals, self.held * self.bounds(channel))

    def _freedom(self, channel: Channel) -> Freedom:
        separate = channel.live & np.isnan(self.held) & (self.fitted and not self.tied)
        return Freedom(separate, self.fitted and self.tied)


class Objective(NamedTuple):
    """The prior and the constraints of a fit. `start_prior` is None if the start is frozen."""

    start_prior: np.ndarray | None
    transition: ChannelMStep
    emission: ChannelMStep

    def maximise(self, parameters: Parameters, statistics: Statistics) -> Parameters:
        """Take the M-step."""
        startprob = parameters.startprob
        if self.start_prior is not None and (starts := statistics.starts + self.start_prior).any():
            startprob = starts / starts.sum()
        return Parameters(
            startprob,
            self.transition.maximise(parameters.transition, statistics.transition),
            self.emission.maximise(parameters.emission, statistics.emission),
        )

    def conform(self, parameters: Parameters) -> Parameters:
        """Bring a start within the constraints, so that the first M-step cannot be a fall."""
        startprob, transition, emission = parameters
        return Parameters(
            startprob, self.transition.conform(transition), self.emission.conform(emission)
        )

    def log_prior(self, parameters: Parameters) -> float:
        """Give what the objective adds to the log-likelihood."""
        startprob, transition, emission = parameters
        value = self.transition.log_prior(transition) + self.emission.log_prior(emission)
        return value if self.start_prior is None else value + _weigh(self.start_prior, startprob)


def _weigh(counts: np.ndarray, probabilities: np.ndarray) -> float:
    # The floor keeps the objective finite at a given start with zeros in it.
    return float((counts * np.log(np.maximum(probabilities, _TINY))).sum())
