"""Learning activity curves.

A state's log activity is ``log(centre) + waves @ (shared + own)``, less its maximum, so that the
curve peaks at 1. The penalty is ``(|shared|^2 + shrinkage * sum |own|^2) * smoothness / 2``. Given
the counts, the objective is concave in the coefficients and the log total rates together, so the
M-step is a Newton step in all of them, halved until the objective has risen.

Arrays here have a row for each state, or a single row where all states are alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.learning.newton import Expansion, FreeTotals, OwnCurves, SharedCurve
from adhmm_sklearn.learning.waves import Waves, shared_waves
from adhmm_sklearn.model.parameters import ROUNDING, Channel
from adhmm_sklearn.model.statistics import Counts

_HARMONICS = 16
_MAX_NEWTON_STEPS = 8
_MAX_HALVINGS = 20
# Rounding alone can make a step of this length, or a fall by this share of the objective.
_NO_STEP = 1e-12
_NO_FALL = 1e-14


def curve_waves(period: int, weekly: bool) -> Waves:
    """Give waves that shrink as the square of their frequency: the penalty measures curvature."""
    return shared_waves(period, weekly, _HARMONICS, 2.0)


class _Point(NamedTuple):
    """Curves of the family, and the total rates that go with them."""

    coefficients: np.ndarray  # shared + own
    logs: np.ndarray
    activity: np.ndarray
    totals: np.ndarray


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """The family of curves that one channel may learn, and the penalty on it."""

    waves: Waves
    centre: np.ndarray  # (period, n_states) the positive curves that cost no penalty
    smoothness: float
    shrinkage: float | None  # None if the states have no coefficients of their own

    def nearest(self, activity: np.ndarray) -> np.ndarray:
        """Give the curves of this family that are nearest to any others."""
        departures = np.log(np.maximum(activity, 1e-100)).T - self._log_centre
        if self.shrinkage is None:
            departures = departures.mean(axis=0, keepdims=True)
        return self._widened(np.exp(self._logs(departures @ self.waves.projection.T)))

    def penalty(self, activity: np.ndarray) -> float:
        """Give the penalty on curves of this family."""
        return self._penalty(self._point(activity, np.zeros(0)).coefficients)

    def improve(self, channel: Channel, counts: Counts, freedom: FreeTotals) -> Channel:
        """Raise the expected log-likelihood, less the penalty, by the curves and total rates."""
        events, nulls = _by_state(counts)
        point = start = self._point(channel.activity, channel.totals)
        if 1 - start.totals.max() < ROUNDING:
            # Counts so slight that the rates were rounded to their bound would make the start's
            # value -inf, and so every step acceptable.
            nulls = nulls * (1 - start.activity * start.totals[:, None] >= ROUNDING)
        for _ in range(_MAX_NEWTON_STEPS):
            peaks = point.activity.argmax(axis=1)
            step = self._newton(point, peaks, events, nulls, freedom).step()
            if abs(step).max() < _NO_STEP:
                break
            value = self._value(point, events, nulls)
            least = value - _NO_FALL * abs(value)
            for halvings in range(_MAX_HALVINGS):
                trial = self._moved(point, peaks, step / 2**halvings, freedom)
                if trial and self._value(trial, events, nulls) >= least:
                    break
            else:
                break
            point = trial
            if halvings == 0:
                break
        if point is start:
            return channel
        moved = replace(channel, activity=self._widened(point.activity))
        return (
            moved
            if point.totals is start.totals
            else moved.with_totals(point.totals, channel.rates)
        )

    def degrees_of_freedom(self, channel: Channel, counts: Counts, freedom: FreeTotals) -> float:
        """Give the effective number of coefficients: the data's share of each one's precision."""
        point = self._point(channel.activity, channel.totals)
        peaks = point.activity.argmax(axis=1)
        return self._newton(point, peaks, *_by_state(counts), freedom).degrees_of_freedom()

    @cached_property
    def _log_centre(self) -> np.ndarray:
        alike = self.shrinkage is None and (self.centre == self.centre[:, :1]).all()
        return np.log(self.centre.T[: 1 if alike else None], order="C")

    def _point(self, activity: np.ndarray, totals: np.ndarray) -> _Point:
        activity = np.ascontiguousarray(activity.T[: len(self._log_centre)])
        logs, distinct = np.log(activity), slice(1 if self.shrinkage is None else None)
        coefficients = (logs[distinct] - self._log_centre[distinct]) @ self.waves.projection.T
        return _Point(coefficients, logs, activity, totals)

    def _widened(self, activity: np.ndarray) -> np.ndarray:
        """Give curves the shape of a channel's."""
        curves = np.empty(self.centre.shape)
        curves[:] = activity.T
        return curves

    def _logs(self, coefficients: np.ndarray) -> np.ndarray:
        logs = self._log_centre + coefficients @ self.waves.design[:, 1:].T
        logs -= logs.max(axis=1, keepdims=True)
        return logs

    def _split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the shared and own coefficients of least penalty."""
        shared = coefficients[0]
        if self.shrinkage is not None:
            shared = coefficients.sum(axis=0) / (len(coefficients) + 1 / self.shrinkage)
        return shared, coefficients - shared

    def _penalty(self, coefficients: np.ndarray) -> float:
        shared, own = self._split(coefficients)
        return (
            self.smoothness / 2 * float(shared @ shared + (self.shrinkage or 0) * np.vdot(own, own))
        )

    def _moved(
        self, point: _Point, peaks: np.ndarray, step: np.ndarray, freedom: FreeTotals
    ) -> _Point | None:
        coefficients = point.coefficients + step[: len(point.coefficients), 1:]
        logs = self._logs(coefficients)
        # The step sets the probability at the old peak. If the peak has moved, the total follows.
        overtaken = -logs[np.arange(len(logs)), peaks]
        if freedom.together:
            growth = step[:, 0] + overtaken.sum() / len(overtaken)
        else:
            growth = step[:, 0] + overtaken * freedom.separate
        if not (logs.min() > -200 and growth.max() < 200):
            return None
        movable = freedom.together or freedom.separate.any()
        totals = np.minimum(point.totals * np.exp(growth), 1) if movable else point.totals
        return _Point(coefficients, logs, np.exp(logs), totals)

    def _value(self, point: _Point, events: np.ndarray, nulls: np.ndarray) -> float:
        totals = point.totals
        null_probs = 1 - point.activity * totals[:, None]
        if 1 - totals.max() < ROUNDING:
            ruled_out = null_probs < ROUNDING
            if nulls[ruled_out].any():
                return -np.inf
            null_probs[ruled_out] = 1
        # A frozen total of 0 would make every value -inf, and so every step acceptable.
        log_chances = point.logs + np.log(totals + (totals == 0))[:, None]
        value = np.vdot(events, log_chances) + np.vdot(nulls, np.log(null_probs))
        return float(value) - self._penalty(point.coefficients)

    def _newton(
        self,
        point: _Point,
        peaks: np.ndarray,
        events: np.ndarray,
        nulls: np.ndarray,
        freedom: FreeTotals,
    ) -> SharedCurve | OwnCurves:
        chance = point.activity * point.totals[:, None]
        odds = chance / np.maximum(1 - chance, 1e-12)
        expected = nulls * odds
        expansion = Expansion.of(self.waves, peaks, events - expected, expected * (1 + odds))
        shared, own = self._split(point.coefficients)
        if self.shrinkage is None:
            return SharedCurve(expansion, freedom, shared, self.smoothness)
        return OwnCurves(expansion, freedom, shared, own, self.smoothness, self.shrinkage)


def _by_state(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    return np.ascontiguousarray(counts.event_counts.T), np.ascontiguousarray(counts.null_counts.T)
