"""The M-step: maximise the expected log-likelihood, eq. (9), plus the log prior.

The paper's M-step is `ChannelMStep.maximise_rates`: `best_totals` finds each state's total rate,
which its entries share in proportion to their counts, eqs. (16) and (21). With constant curves that
is Baum-Welch. All else is an addition to it. `curves` improves learned curves.
Where there are destination curves, the shares and those curves come from `destinations`.
With covariates, the counts are by cell and not by phase, and `effects` improves the coefficients.

In the paper's solver, a state with C events in all, and ``nulls[p]`` steps without one at activity
``a[p]``, gets the total rate r that maximises ``C log r + sum(nulls * log(1 - a r))`` on ``[0, 1 /
max(a)]``. Its rates share r in proportion to their counts. For moves, a zero derivative, eqs. (14)
and (15), gives eq. (17), in which tau_j is r / C. For symbols, eqs. (18) to (20) give eq. (22) in
the same way.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.learning.curves import CurvePrior, FreeTotals
from adhmm_sklearn.learning.destinations import DestinationPrior, best_shares
from adhmm_sklearn.learning.effects import EffectPrior, Limits
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import LEAST_NULL_PROB, Channel, Parameters
from adhmm_sklearn.model.statistics import Counts, Statistics

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class ChannelMStep:
    """The M-step of one channel, with its prior and constraints."""

    prior: Counts  # pseudo-counts that bear on the totals and the curves
    pseudo_shares: np.ndarray  # (n_entries,) those that bear on the shares
    fitted: bool  # whether the rates are fitted
    tied: bool  # whether all states have one total rate
    held: np.ndarray  # (n_states,) a fixed probability of an event at peak activity, or NaN
    curves: CurvePrior | None  # None if the curves are given
    destinations: DestinationPrior | None = None  # None unless destination curves are learned
    effects: EffectPrior | None = None  # None unless coefficients are learned

    @property
    def changes(self) -> bool:
        """Whether anything in the channel is fitted."""
        return bool(self.fitted or self.curves or self.destinations or self.effects)

    def maximise(self, channel: Channel, counts: Counts, where: Counts | None = None) -> Channel:
        """Take the paper's M-step, and then improve any learned effects and curves.

        `where`, if given, takes the place of `counts` in saying where the events go.
        """
        if not self.changes:
            return channel
        where, counts = where or counts, counts + self.prior
        if channel.destinations:
            where = where.by_phase(len(channel.activity))
        if self.fitted:
            channel = self.maximise_rates(channel, counts, self._proportions(channel, where))
        if self.effects:
            highest = self.bounds(channel) * self._ceiling
            limits = Limits(self._freedom(channel), ~np.isnan(self.held), highest)
            channel = self.effects.improve(channel, counts, limits)
        if self.curves:
            channel = self.curves.improve(channel, counts, self._freedom(channel))
        if self.destinations:
            channel = self.destinations.improve(channel, where)
        return channel

    def maximise_rates(self, channel: Channel, counts: Counts, proportions: np.ndarray) -> Channel:
        """Take the paper's M-step, which gives the best rates under the channel's curves.

        Each state's total solves eq. (17) or (22), and its entries share that in the `proportions`,
        of shape (n_entries,): eq. (16) or (21).
        """
        totals = self._constrain(channel, best_totals(channel, counts, self.tied))
        return channel.with_totals(totals, proportions)

    def conform(self, channel: Channel, logs: np.ndarray | None = None) -> Channel:
        """Bring a start within the family of curves, the bounds, the tie and the held totals.

        `logs`, of shape (period, n_states), take the place of the channel's own learned curves.
        """
        if self.curves:
            channel = self.curves.nearest(channel, channel.log_activity if logs is None else logs)
        if self.destinations:
            nearest = self.destinations.curves(self.destinations.coefficients(channel))
            channel = channel.with_destinations(nearest)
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
        """Give the log probability of the pseudo-counts, less the penalties on what is learned."""
        value = -self.destinations.penalty(channel) if self.destinations else 0.0
        if not (self.fitted or self.curves or self.effects):
            return value
        if effects := channel.effects:
            value -= self.effects.penalty(effects) if self.effects else 0.0
            channel = channel.scaled(effects.logs(effects.mean[None])[0])
        shares, pattern = channel.shares, channel.pattern
        if not channel.totals.all():  # a state without events has no shares, and loses nothing
            has_events = (channel.totals > 0)[pattern.rows]
            shares = pattern.shares(np.where(has_events, channel.rates, self.pseudo_shares))
        value += _weigh(self._pseudo_events, channel.totals) + _weigh(self.pseudo_shares, shares)
        value += _weigh(self.prior.null_counts, channel.null_probs)
        if self.curves:
            value += float(np.einsum("pi,pi", self.prior.event_counts, channel.log_activity))
            value -= self.curves.penalty(channel)
        return value

    def curve_dof(self, channel: Channel, counts: Counts) -> float:
        """Give the effective number of parameters in the curves."""
        count = 0.0
        if self.destinations:
            by_phase = counts.by_phase(len(channel.activity))
            count += self.destinations.degrees_of_freedom(channel, by_phase)
        if self.curves:
            freedom = self._freedom(channel)
            count += self.curves.degrees_of_freedom(channel, counts + self.prior, freedom)
        return count

    def _proportions(self, channel: Channel, counts: Counts) -> np.ndarray:
        """Give each entry's count with its prior. A state that has none keeps its proportions."""
        by_entry = counts.entry_counts + self.pseudo_shares
        if channel.destinations:
            by_entry = best_shares(channel, counts, self.pseudo_shares)
        if np.count_nonzero(by_entry > 0) == len(by_entry):  # usual, and much quicker
            return by_entry
        informed = (channel.pattern.totals(by_entry) > 0)[channel.pattern.rows]
        return np.where(informed, by_entry, channel.rates)

    def _constrain(self, channel: Channel, totals: np.ndarray) -> np.ndarray:
        """Put in the held totals, and keep off a bound that only rounding would reach."""
        bounds = self.bounds(channel)
        if self._holds_any:
            totals = np.where(np.isnan(self.held), totals, self.held * bounds)
        return np.minimum(totals, bounds * self._ceiling)

    @cached_property
    def _pseudo_events(self) -> np.ndarray:
        return self.prior.event_counts.sum(axis=0)

    @cached_property
    def _holds_any(self) -> bool:
        return not np.isnan(self.held).all()

    @cached_property
    def _ceiling(self) -> np.ndarray | float:
        """However much the data outweigh a prior, it leaves a chance of a stay or of silence."""
        return 1 - LEAST_NULL_PROB * self.prior.null_counts.any(axis=None if self.tied else 0)

    def _freedom(self, channel: Channel) -> FreeTotals:
        separate = channel.live & np.isnan(self.held) & (self.fitted and not self.tied)
        return FreeTotals(separate, self.fitted and self.tied)


class Objective(NamedTuple):
    """The prior and the constraints of a fit. `start_prior` is None if the start is frozen."""

    start_prior: np.ndarray | None
    channels: dict[str, ChannelMStep]

    def maximise(
        self, parameters: Parameters, statistics: Statistics, where: Counts | None = None
    ) -> Parameters:
        """Take the M-step. `where`, if given, has the counts that say where the moves go."""
        startprob = parameters.startprob
        if self.start_prior is not None and (starts := statistics.starts + self.start_prior).any():
            # pi is gamma at the first step, as in Baum-Welch. It sums to 1, eq. (5).
            startprob = starts / starts.sum()
        moves, sightings = self.channels["transition"], self.channels["emission"]
        return parameters._replace(
            startprob=startprob,
            transition=moves.maximise(parameters.transition, statistics.transition, where),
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


def best_totals(channel: Channel, counts: Counts, tied: bool = False) -> np.ndarray:
    """Give each state's best total rate, of shape (n_states,), or the best for all if `tied`.

    A state without evidence keeps the total that it has. Counts by cell give the bound of their
    own cells, which may lie above the channel's.
    """
    events = channel.pattern.totals(counts.entry_counts)
    activity, null_counts = channel.activity_in(counts.cells).T, counts.null_counts.T
    if not tied:
        null_counts, activity = np.array(null_counts, order="C"), np.array(activity, order="C")
        return _solve(events, null_counts, activity, channel.totals)
    live = channel.live
    null_counts, activity = null_counts[live], activity[live]
    if (activity == activity[:1]).all():  # as is usual, and then there are far fewer terms
        null_counts, activity = null_counts.sum(axis=0)[: activity.size], activity[:1]
    pooled = (table.reshape(1, -1) for table in (null_counts, activity))
    common = _solve(events[live].sum(keepdims=True), *pooled, channel.totals.max(keepdims=True))
    return np.full(len(live), common[0])


@kernel
def _solve(
    events: np.ndarray, null_counts: np.ndarray, activity: np.ndarray, previous: np.ndarray
) -> np.ndarray:
    """Solve ``psi(d) = sum(nulls * a / (d + peak - a)) = C`` for ``d = 1 / r - peak``.

    This is eq. (23) with ``u = C * (d + peak)``. ``1 / psi`` is concave and rising, so Newton's
    method on it reaches the root from the left, with no need of the bracket of eq. (25). It takes
    one step if the curve is constant. The bound, eq. (12) or (13), is ``d = 0``.

    `null_counts` and `activity` have the shape (n_states, period), and the rest (n_states,).
    """
    totals = previous.copy()
    for i in range(len(events)):
        peak = exposure = 0.0
        for p in range(activity.shape[1]):
            peak = max(peak, activity[i, p])
            exposure += null_counts[i, p] * activity[i, p]
        if peak == 0 or events[i] == 0:
            if peak == 0 or exposure > 0:
                totals[i] = 0.0
            continue
        # No single term can exceed C, which gives a start left of the root: eq. (24).
        slack = 0.0
        for p in range(activity.shape[1]):
            slack = max(
                slack, null_counts[i, p] * activity[i, p] / events[i] - (peak - activity[i, p])
            )
        for _ in range(100):
            psi = slope = 0.0
            for p in range(activity.shape[1]):
                weight = null_counts[i, p] * activity[i, p]
                if weight > 0:
                    inverse = 1 / (slack + (peak - activity[i, p]))
                    psi += weight * inverse
                    slope += weight * inverse * inverse
            if psi <= events[i]:
                break
            step = (psi / events[i] - 1) * psi / slope
            if not step > 1e-15 * slack:
                break
            slack += step
        totals[i] = 1 / (peak + slack)
    return totals
