"""Learning activity curves.

A state's log activity is ``log(centre) + basis @ (shared + own)``, less its maximum, so that the
curve peaks at 1. The penalty is ``(|shared|^2 + shrinkage * sum |own|^2) * smoothness / 2``. Given
the counts, the objective is concave in the coefficients and the log total rates together, so the
M-step is a Newton step in all of them, halved until the objective has risen.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import xlogy

from adhmm_sklearn.model.parameters import Channel
from adhmm_sklearn.model.statistics import Counts

_HARMONICS = 16
_WEEKEND_HARMONICS = 4
# The weekend's departure from the weekday curve is expected to be this part of that curve's size.
_WEEKEND_SIZE = 0.5
_MAX_NEWTON_STEPS = 8
_MAX_HALVINGS = 20


def curve_basis(period: int, weekly: bool) -> np.ndarray:
    """Give waves of shape (period, n_waves), scaled so that the penalty measures curvature.

    A weekly period has the waves of one day, and a few more that act at the weekend alone.
    """
    day = period // 7 if weekly else period
    daily = _waves(period, day, _HARMONICS)
    if not weekly:
        return daily
    weekend = gaussian_filter1d(1.0 * (np.arange(period) >= 5 * day), day / 16, mode="wrap")
    extra = np.column_stack([np.ones(period), _waves(period, day, _WEEKEND_HARMONICS)])
    return np.column_stack([daily, _WEEKEND_SIZE * weekend[:, None] * extra])


def _waves(length: int, day: int, most: int) -> np.ndarray:
    harmonics = np.arange(1, min(most, day // 2) + 1)
    angles = np.outer(np.arange(length), harmonics) * (2 * np.pi / day)
    waves = np.column_stack([np.cos(angles), np.sin(angles)]) / np.tile(harmonics, 2) ** 2
    return waves[:, np.append(harmonics > 0, 2 * harmonics < day)]


class FreeTotals(NamedTuple):
    """Which total rates may move with the curves: each on its own, or all as one."""

    separate: np.ndarray
    together: bool


class _System(NamedTuple):
    """Newton's equations, solved for the unknowns that all states share and those of each state.

    Unknown 0 is the log total rate, and the rest are coefficients.
    """

    shared_step: np.ndarray
    own_step: np.ndarray
    shared_covariance: np.ndarray
    own_matrix: np.ndarray
    response: np.ndarray  # how each state's own step falls as the shared step rises


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """The family of curves that one channel may learn, and the penalty on it."""

    basis: np.ndarray  # (period, n_waves)
    centre: np.ndarray  # (period, n_states) the positive curves that cost no penalty
    smoothness: float
    shrinkage: float | None  # None if the states have no coefficients of their own

    @cached_property
    def _design(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.basis)), self.basis])

    @cached_property
    def _projection(self) -> np.ndarray:
        return np.linalg.pinv(self._design)[1:]

    def coefficients(self, activity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split curves into the shared (n_waves,) and own (n_states, n_waves) of least penalty."""
        whole = (self._projection @ np.log(activity / self.centre)).T
        if self.shrinkage is None:
            return whole.mean(axis=0), np.zeros_like(whole)
        shared = whole.sum(axis=0) / (len(whole) + 1 / self.shrinkage)
        return shared, whole - shared

    def nearest(self, activity: np.ndarray) -> np.ndarray:
        """Give the curves of this family that are nearest to any others."""
        return self._curves(np.add(*self.coefficients(np.maximum(activity, 1e-100))))[0]

    def penalty(self, activity: np.ndarray) -> float:
        """Give the penalty on curves of this family."""
        shared, own = self.coefficients(activity)
        return self.smoothness / 2 * (shared @ shared + (self.shrinkage or 0) * np.sum(own**2))

    def improve(self, channel: Channel, counts: Counts, freedom: FreeTotals) -> Channel:
        """Raise the expected log-likelihood, less the penalty, by the curves and total rates."""
        value = self._value(channel, counts)
        for _ in range(_MAX_NEWTON_STEPS):
            whole = np.add(*self.coefficients(channel.activity))
            system = self._newton(channel, counts, freedom)
            for halvings in range(_MAX_HALVINGS):
                step = (system.shared_step + system.own_step) / 2**halvings
                trial = self._moved(channel, whole, step, freedom)
                if trial and (reached := self._value(trial, counts)) >= value:
                    break
            else:
                break
            channel, value = trial, reached
            if halvings == 0:
                break
        return channel

    def degrees_of_freedom(self, channel: Channel, counts: Counts, freedom: FreeTotals) -> float:
        """Give the effective number of coefficients: the data's share of each one's precision."""
        _, _, covariance, own_matrix, response = self._newton(channel, counts, freedom)
        count = np.sum(1 - self.smoothness * np.diag(covariance)[1:])
        if self.shrinkage is not None:
            variances = np.einsum("nii->ni", np.linalg.inv(own_matrix))
            variances = variances + np.sum(response @ covariance * response, axis=2)
            count += np.sum(1 - self.smoothness * self.shrinkage * variances[:, 1:])
        return float(count)

    def _curves(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs = np.log(self.centre) + self.basis @ coefficients.T
        logs -= logs.max(axis=0)
        return np.exp(logs), logs

    def _moved(
        self, channel: Channel, whole: np.ndarray, step: np.ndarray, freedom: FreeTotals
    ) -> Channel | None:
        activity, logs = self._curves(whole + step[:, 1:])
        # The step sets the probability at the old peak. If the peak has moved, the total follows.
        overtaken = -logs[channel.activity.argmax(axis=0), np.arange(len(step))]
        growth = step[:, 0] + overtaken * freedom.separate + overtaken.mean() * freedom.together
        if not (logs.min() > -200 and growth.max() < 200):
            return None
        totals = np.minimum(channel.totals * np.exp(growth), 1)
        moved = replace(channel, activity=activity)
        movable = freedom.together or freedom.separate.any()
        return moved.with_totals(totals, channel.rates) if movable else moved

    def _value(self, channel: Channel, counts: Counts) -> float:
        # A frozen total of 0 would make every value -inf, and so every step acceptable.
        totals = np.where(channel.totals > 0, channel.totals, 1)
        of_events = xlogy(counts.event_counts, channel.activity) + xlogy(
            counts.event_counts, totals
        )
        of_nulls = xlogy(counts.null_counts, channel.null_probs)
        return float(np.sum(of_events + of_nulls)) - self.penalty(channel.activity)

    def _newton(self, channel: Channel, counts: Counts, freedom: FreeTotals) -> _System:
        chance = channel.activity * channel.totals
        odds = chance / np.maximum(1 - chance, 1e-12)
        slopes, curvatures = (
            counts.event_counts - counts.null_counts * odds,
            counts.null_counts * odds * (1 + odds),
        )
        # Measuring the waves from each state's peak makes unknown 0 its log total rate.
        at_peak = self._design[channel.activity.argmax(axis=0)]
        at_peak[:, 0] = 0
        n_states, size = at_peak.shape
        gradients, hessians = np.empty((n_states, size)), np.empty((n_states, size, size))
        for i in range(n_states):
            design = self._design - at_peak[i]
            gradients[i], hessians[i] = slopes[:, i] @ design, design.T * curvatures[:, i] @ design

        is_shared = np.append(freedom.together, np.ones(size - 1))
        is_own = np.full((n_states, size), float(self.shrinkage is not None))
        is_own[:, 0] = freedom.separate
        shared, own = self.coefficients(channel.activity)
        precision = np.append(1e-9, np.full(size - 1, self.smoothness))
        own_precision = precision * (self.shrinkage or 1)

        # Eliminating each state's own unknowns (a Schur complement) leaves one small system.
        own_matrix = hessians * is_own[:, :, None] * is_own[:, None] + np.diag(own_precision)
        coupling = hessians * is_own[:, :, None] * is_shared
        own_gradients = is_own * gradients - own_precision * np.insert(own, 0, 0, axis=1)
        solved = np.linalg.solve(own_matrix, np.dstack([coupling, own_gradients]))
        response, own_step = solved[:, :, :-1], solved[:, :, -1]
        coupling = coupling.reshape(-1, size).T
        matrix = hessians.sum(axis=0) * np.outer(is_shared, is_shared) + np.diag(precision)
        covariance = np.linalg.inv(matrix - coupling @ response.reshape(-1, size))
        gradient = is_shared * gradients.sum(axis=0) - precision * np.append(0, shared)
        shared_step = covariance @ (gradient - coupling @ own_step.ravel())
        return _System(
            shared_step, own_step - response @ shared_step, covariance, own_matrix, response
        )
