"""The M-step: maximise the expected log-likelihood, eq. (9), plus the log prior.

`best_totals` finds each state's total rate, which its entries share in proportion to their counts,
eqs. (16) and (21). With constant curves that is Baum-Welch. `curves` then improves learned curves.
Where there are destination curves, the shares and those curves come from `destinations`.
With covariates, the counts are by cell and not by phase, and `effects` improves the coefficients.

In the paper's solver, a state with C events in all, and ``nulls[p]`` steps without one at activity
``a[p]``, gets the total rate r that maximises ``C log r + sum(nulls * log(1 - a r))`` on ``[0, 1 /
max(a)]``. Its rates share r in proportion to their counts. For moves, a zero derivative, eqs. (14)
and (15), gives eq. (17), in which tau_j is r / C. For symbols, eqs. (18) to (20) give eq. (22) in
the same way.

Over-relaxation: in a long silence the E-step expects many moves, but they only repeat the present
parameters. The M-step takes them for evidence, and so barely stirs. Here most of the counts that
the parameters predict are taken out. That leaves the gradient as it is, and so the maxima too, and
multiplies the curvature by the share of the counts that is kept.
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

# An entry keeps this part of its count at least, so that no step rules a move out.
_LEAST_PART = 0.3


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

    def maximise(self, channel: Channel, counts: Counts, kept: float = 1.0) -> Channel:
        """Take the M-step, which is over-relaxed if only a share of the counts is `kept`."""
        if not self.changes:
            return channel
        of_data = counts
        if kept < 1:
            counts, of_data = discount(channel, counts, kept, self.pseudo_shares)
        counts += self.prior
        if channel.destinations:
            of_data = of_data.by_phase(len(channel.activity))
        if self.fitted:
            by_entry = of_data.entry_counts + self.pseudo_shares
            if channel.destinations:
                by_entry = best_shares(channel, of_data, self.pseudo_shares)
            informed = (channel.pattern.totals(by_entry) > 0)[channel.pattern.rows]
            totals = self._constrain(channel, best_totals(channel, counts, self.tied))
            channel = channel.with_totals(totals, np.where(informed, by_entry, channel.rates))
        if self.effects:
            highest = self.bounds(channel) * self._ceiling
            limits = Limits(self._freedom(channel), ~np.isnan(self.held), highest)
            channel = self.effects.improve(channel, counts, limits)
        if self.curves:
            channel = self.curves.improve(channel, counts, self._freedom(channel))
        if self.destinations:
            channel = self.destinations.improve(channel, of_data)
        return channel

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


def discount(
    channel: Channel, counts: Counts, kept: float, pseudo_moves: np.ndarray
) -> tuple[Counts, Counts]:
    """Over-relax the counts of moves, keeping the share `kept` of what the parameters predict.

    Gives the counts for how often states are left, and those for where their moves go.
    `pseudo_moves` has the shape (n_entries,).
    """
    cells = counts.cells
    null_probs = channel.null_prob(channel.activity_in(cells)) if cells else channel.null_probs
    odds = (1 - null_probs) / np.maximum(null_probs, 1e-12)
    predicted = counts.null_counts * odds
    # A state that is left far less than predicted keeps more, or its count would be negative.
    shortfall = 1 - counts.event_counts.sum(axis=0) / np.maximum(predicted.sum(axis=0), 1e-300)
    kept_by_state = np.clip(2 * shortfall, kept, 1)
    events = counts.event_counts - (1 - kept_by_state) * predicted
    totals = np.maximum(events.sum(axis=0), 0)[channel.pattern.rows]
    nulls = kept_by_state * counts.null_counts
    how_often = Counts(totals * channel.shares, events, nulls, cells=cells)

    counts = counts.by_phase(len(channel.activity))
    predicted, arrivals = (1 - kept) * counts.event_counts, counts.arrival_counts
    if channel.destinations:
        by_entry, arrivals = channel.exposure(predicted), arrivals - channel.arrivals(predicted)
    else:
        by_entry = predicted.sum(axis=0)[channel.pattern.rows]
    least = _LEAST_PART * (kept * counts.entry_counts + pseudo_moves) - pseudo_moves
    moves = np.maximum(counts.entry_counts - by_entry * channel.shares, least)
    return how_often, Counts(moves, kept * counts.event_counts, counts.null_counts, arrivals)
