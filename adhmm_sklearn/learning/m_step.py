"""The M-step: maximise the expected log-likelihood, eq. (9), plus the log prior.

`rate_solver` finds each state's total rate, which its entries share in proportion to their counts,
eqs. (16) and (21). With constant curves that is Baum-Welch. `curves` then improves learned curves.
Where there are destination curves, the shares and those curves come from `destinations`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.learning.curves import CurvePrior
from adhmm_sklearn.learning.destinations import DestinationPrior, best_shares
from adhmm_sklearn.learning.newton import FreeTotals
from adhmm_sklearn.learning.overrelaxation import discount
from adhmm_sklearn.learning.rate_solver import best_totals
from adhmm_sklearn.model.parameters import ROUNDING, Channel, Parameters
from adhmm_sklearn.model.statistics import Counts, Statistics

_TINY = np.finfo(float).tiny
# However much the data outweigh a prior, it leaves this chance of a stay or of silence.
_LEAST_NULL_PROB = 10 * ROUNDING


def pseudo_counts(channel: Channel, strength: float, chances: np.ndarray | None = None) -> Counts:
    """Make `strength` pseudo-steps in each state, spread evenly over the phases.

    `chances`, of shape (n_entries,), is the share of a state's steps with each event. By default
    they are equal, and half the steps have none.
    """
    pattern, steps = channel.pattern, channel.live * strength
    chances = 0.5 / pattern.degrees[pattern.rows] if chances is None else chances
    by_phase = np.broadcast_to(steps / len(channel.activity), channel.activity.shape)
    chance = pattern.totals(chances)
    return Counts(steps[pattern.rows] * chances, chance * by_phase, (1 - chance) * by_phase)


@dataclass(frozen=True, eq=False)
class ChannelMStep:
    """The M-step of one channel, with its prior and constraints."""

    prior: Counts  # pseudo-counts
    fitted: bool  # whether the rates are fitted
    tied: bool  # whether all states have one total rate
    held: np.ndarray  # (n_states,) a fixed probability of an event at peak activity, or NaN
    curves: CurvePrior | None  # None if the curves are given
    # (n_entries,) pseudo-counts for the shares alone. `prior` then bears on the totals alone.
    share_prior: np.ndarray | None = None
    destinations: DestinationPrior | None = None  # None unless destination curves are learned

    @property
    def changes(self) -> bool:
        """Whether anything in the channel is fitted."""
        return bool(self.fitted or self.curves or self.destinations)

    @property
    def pseudo_shares(self) -> np.ndarray:
        """The pseudo-counts that bear on the shares, of shape (n_entries,)."""
        return self.prior.entry_counts if self.share_prior is None else self.share_prior

    def maximise(self, channel: Channel, counts: Counts, kept: float = 1.0) -> Channel:
        """Take the M-step, which is over-relaxed if only a share of the counts is `kept`."""
        if not self.changes:
            return channel
        of_data = counts
        if kept < 1:
            counts, of_data = discount(channel, counts, kept, self.pseudo_shares)
        counts += self.prior
        if self.fitted:
            by_entry = of_data.entry_counts + self.pseudo_shares
            if channel.destinations:
                by_entry = best_shares(channel, of_data, self.pseudo_shares)
            informed = (channel.pattern.totals(by_entry) > 0)[channel.pattern.rows]
            totals = self._constrain(channel, best_totals(channel, counts, self.tied))
            channel = channel.with_totals(totals, np.where(informed, by_entry, channel.rates))
        if self.curves:
            channel = self.curves.improve(channel, counts, self._freedom(channel))
        if self.destinations:
            channel = self.destinations.improve(channel, of_data)
        return channel

    def conform(self, channel: Channel) -> Channel:
        """Bring a start within the family of curves, the bounds, the tie and the held totals."""
        if self.curves:
            channel = replace(channel, activity=self.curves.nearest(channel.activity))
        if self.destinations:
            nearest = self.destinations.curves(self.destinations.coefficients(channel))
            channel = replace(channel, destinations=nearest)
        if not (self.fitted and channel.live.any()):
            return channel
        totals = channel.totals
        if self.tied:
            # The mean is capped, as it can pass the bound, at which silence would be impossible.
            highest = (totals * channel.peaks).max() * self.bounds(channel)
            totals = np.minimum(totals[channel.live].mean(), highest)
        totals = self._constrain(channel, np.minimum(totals, self.bounds(channel)))
        return channel.with_totals(totals, channel.rates)

    def bounds(self, channel: Channel) -> np.ndarray:
        """Give the largest total rate that each state may have: eqs. (2), (4), (12) and (13)."""
        return channel.tied_bounds if self.tied else channel.bounds

    def log_prior(self, channel: Channel) -> float:
        """Give the log probability of the pseudo-counts, less the penalty on learned curves."""
        value = -self.destinations.penalty(channel) if self.destinations else 0.0
        if not (self.fitted or self.curves):
            return value
        if self.share_prior is None:
            value += _weigh(self.prior.entry_counts, channel.rates)
        else:
            pattern = channel.pattern
            value += _weigh(pattern.totals(self.prior.entry_counts), channel.totals)
            # A state that is never left has no shares, and loses nothing by them.
            left = (channel.totals > 0)[pattern.rows]
            shares = pattern.shares(np.where(left, channel.rates, self.share_prior))
            value += _weigh(self.share_prior, shares)
        value += _weigh(self.prior.null_counts, channel.null_probs)
        if self.curves:
            value += _weigh(self.prior.event_counts, channel.activity)
            value -= self.curves.penalty(channel.activity)
        return value

    def curve_dof(self, channel: Channel, counts: Counts) -> float:
        """Give the effective number of parameters in the curves."""
        count = self.destinations.degrees_of_freedom(channel, counts) if self.destinations else 0.0
        if self.curves:
            freedom = self._freedom(channel)
            count += self.curves.degrees_of_freedom(channel, counts + self.prior, freedom)
        return count

    def _constrain(self, channel: Channel, totals: np.ndarray) -> np.ndarray:
        """Put in the held totals, and keep off a bound that only rounding would reach."""
        bounds = self.bounds(channel)
        if self._holds_any:
            totals = np.where(np.isnan(self.held), totals, self.held * bounds)
        return np.minimum(totals, bounds * self._ceiling)

    @cached_property
    def _holds_any(self) -> bool:
        return not np.isnan(self.held).all()

    @cached_property
    def _ceiling(self) -> np.ndarray | float:
        return 1 - _LEAST_NULL_PROB * self.prior.null_counts.any(axis=None if self.tied else 0)

    def _freedom(self, channel: Channel) -> FreeTotals:
        separate = channel.live & np.isnan(self.held) & (self.fitted and not self.tied)
        return FreeTotals(separate, self.fitted and self.tied)


class Objective(NamedTuple):
    """The prior and the constraints of a fit. `start_prior` is None if the start is frozen."""

    start_prior: np.ndarray | None
    channels: dict[str, ChannelMStep]

    def maximise(
        self, parameters: Parameters, statistics: Statistics, moves_kept: float = 1.0
    ) -> Parameters:
        """Take the M-step. `moves_kept` below 1 lengthens it, so that the objective may fall."""
        if self.start_prior is not None and (starts := statistics.starts + self.start_prior).any():
            # pi is gamma at the first step, as in Baum-Welch. It sums to 1, eq. (5).
            parameters = parameters._replace(startprob=starts / starts.sum())
        moves, sightings = self.channels["transition"], self.channels["emission"]
        return parameters._replace(
            transition=moves.maximise(parameters.transition, statistics.transition, moves_kept),
            emission=sightings.maximise(parameters.emission, statistics.emission),
        )

    def conform(self, parameters: Parameters) -> Parameters:
        """Bring a start within the constraints, so that no M-step can lower the objective."""
        return parameters.map_channels(lambda name, channel: self.channels[name].conform(channel))

    def log_prior(self, parameters: Parameters) -> float:
        """Give what the objective adds to the log-likelihood."""
        value = sum(self.channels[name].log_prior(c) for name, c in parameters.channels.items())
        if self.start_prior is not None:
            value += _weigh(self.start_prior, parameters.startprob)
        return value


def _weigh(counts: np.ndarray, probabilities: np.ndarray) -> float:
    # The floor keeps the objective finite at a given start with zeros in it.
    return float((counts * np.log(np.maximum(probabilities, _TINY))).sum())
