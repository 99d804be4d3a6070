"""Learning the effects of covariates.

Given the counts, a channel is a binomial regression with a log link and the curves as its offset.
Its objective is concave in the coefficients and the log total rates together, and the paper's
bounds are linear in them: one for each state and level. So the M-step is a Newton step within those
bounds, halved until the objective has risen.

Each state has the unknowns: its log total rate, and then a coefficient for each covariate. An
unknown is its own, shared by all states, or fixed.

The prior on a coefficient is normal around 0, with the information that `prior_strength` events
would give: a unit information prior (Kass and Wasserman, 1995).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.learning.curves import NO_STEP, FreeTotals, ascend
from adhmm_sklearn.model.covariates import Cells, Effects, distinct_rows, sum_rows
from adhmm_sklearn.model.parameters import ROUNDING, Channel
from adhmm_sklearn.model.sequences import MISSING
from adhmm_sklearn.model.statistics import Counts

_MAX_ROUNDS = 50
# A step goes at most this part of the way to a bound, as in interior point methods: from a chance
# of almost 1 that is too high, Newton's method would only creep back.
_TO_THE_BOUND = 0.99
# Where an event is certain the objective is straight. These keep Newton's equations solvable, and
# do not move the maximum: a precision before any data, and one for each event.
_VAGUE = 1e-9
_DAMPING = 1e-4
# This share of a diagonal keeps rounding from making a matrix singular.
_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Design:
    """The cells of some data, and each level's steps, counted by their sequence's weight."""

    cells: Cells
    steps: np.ndarray  # (n_levels, 3) all steps, those that a move can follow, and observed ones

    @classmethod
    def of(cls, records: PreparedSequences) -> "Design":
        """Count one part of the data."""
        sequences, runs = records.sequences, records.stream.runs
        assert runs is not None
        is_last = np.diff(runs.owners, append=-1) != 0
        observed = sequences.symbols != MISSING
        observed = observed * sequences.durations if sequences.durations.size else observed
        observed = np.add.reduceat(observed, runs.first_rows, dtype=np.int64)
        steps = np.column_stack([runs.lengths, runs.lengths - is_last, observed])
        weighted = steps * sequences.weights[runs.owners, None]
        return cls(runs.cells, sum_rows(weighted, runs.levels, len(runs.values)))

    def __add__(self, other: "Design") -> "Design":
        both = self.cells.joined(other.cells)
        values, places = distinct_rows(both.values)
        steps = sum_rows(np.concatenate([self.steps, other.steps]), places, len(values))
        return Design(both.merged()[0], steps)

    @property
    def summary(self) -> np.ndarray:
        """Each covariate's least, mean and greatest value, of shape (n_covariates, 3)."""
        values = self.cells.values
        low, high = values.min(axis=0), values.max(axis=0)
        mean = low + np.average(values - low, axis=0, weights=self.steps[:, 0])
        return np.column_stack([low, np.minimum(mean, high), high])

    @property
    def scales(self) -> np.ndarray:
        """Each covariate's standard deviation over the steps, of shape (n_covariates,)."""
        squares = (self.cells.values - self.summary[:, 1]) ** 2
        return np.sqrt(np.average(squares, axis=0, weights=self.steps[:, 0]))


class Limits(NamedTuple):
    """What a step may do to the total rates."""

    free: FreeTotals
    held: np.ndarray  # (n_states,) whether the total is fixed at the peak, and not at x = 0
    highest: np.ndarray  # (n_states,)


@dataclass(frozen=True, eq=False)
class EffectPrior:
    """The penalty ``strength / 2 * |coef * scales|^2`` on one channel's coefficients."""

    scales: np.ndarray  # (n_effects, 1) the standard deviations of the covariates
    strength: float

    def penalty(self, effects: Effects) -> float:
        """Give the penalty on some coefficients."""
        return self.strength / 2 * float(np.sum((effects.coef * self.scales) ** 2))

    def improve(self, channel: Channel, counts: Counts, limits: Limits) -> Channel:
        """Raise the expected log-likelihood, less the penalty, by coefficients and total rates."""
        assert channel.effects is not None
        regression = _Regression(self, channel, counts, limits)
        start = regression.start(channel.effects, channel.totals)
        point = ascend(start, regression.step, regression.moved, lambda at: at.value)
        if point is start:
            return channel
        return replace(channel, effects=point.effects).with_totals(point.totals, channel.rates)


class _Point(NamedTuple):
    """Coefficients, the total rates that go with them, and what they give."""

    effects: Effects
    totals: np.ndarray  # (n_states,)
    logs: np.ndarray  # (n_levels, 1 or n_states) of the factors
    null_probs: np.ndarray  # (n_cells, n_states) with 1 in place of 0
    value: float


class _Regression:
    """The objective of one M-step."""

    def __init__(
        self, prior: EffectPrior, channel: Channel, counts: Counts, limits: Limits
    ) -> None:
        assert counts.cells is not None
        self._prior, self._limits, self._cells = prior, limits, counts.cells
        self._curves = channel.activity.take(counts.cells.phases, axis=0)
        self._events, self._nulls = self._by_level(counts.event_counts), counts.null_counts
        may_change = limits.free.separate | limits.free.together | limits.held
        self._is_frozen = ~may_change & (channel.totals > 0)

    def start(self, effects: Effects, totals: np.ndarray) -> _Point:
        """Evaluate the first point."""
        point = self._point(effects, totals)
        if point.value == -np.inf:
            # Counts so slight that a chance was rounded to 1 would make every step acceptable.
            self._nulls = self._nulls * (point.null_probs < 1)
            point = self._point(effects, totals)
        return point

    def step(self, point: _Point) -> np.ndarray:
        """Give Newton's step within the bounds, of shape (n_states, 1 + n_effects)."""
        (free, held, highest), (effects, totals, logs, null_probs, _) = self._limits, point
        per_state, n_states = effects.coef.shape[1] > 1, len(totals)
        expected = self._nulls * (1 - null_probs) / null_probs
        slopes = self._events - self._by_level(expected)
        curvatures = self._by_level(expected / null_probs) + _DAMPING * self._events.clip(0)

        design = self._design(effects)
        gradients = slopes.T[:, None] @ design
        hessians = (design.swapaxes(1, 2) * curvatures.T[:, None]) @ design
        precisions = np.full(design.shape[2], self._prior.strength / (1 if per_state else n_states))
        precisions[0] = 0
        gradients[:, 0, 1:] -= precisions[1:] * (effects.coef * self._prior.scales).T
        hessians += np.diag(precisions + _VAGUE)

        # A state that was never seen would use effects of its own to fall silent.
        own = np.repeat(((totals > 0) & ~held & per_state)[:, None], len(precisions), axis=1)
        shared = np.full(len(precisions), not per_state)
        own[:, 0], shared[0] = free.separate & (totals > 0), free.together
        is_bounded = (totals > 0) & ~held
        room = np.log(highest / np.where(is_bounded, totals, 1)).clip(0)
        room = _TO_THE_BOUND * (np.where(is_bounded, room, np.inf)[:, None] - logs.T)
        return _within_bounds(_Newton(hessians, own, shared), gradients[:, 0], design, room)

    def moved(self, point: _Point, step: np.ndarray) -> _Point | None:
        """Take a step, or give None if it is too steep, or takes frozen rates past their bound."""
        old, (_, held, highest) = point.effects, self._limits
        change = step[: old.coef.shape[1], 1:].T / self._prior.scales
        new = replace(old, coef=old.coef + change)
        if new.is_too_steep and not old.is_too_steep:
            return None
        # The step sets the chance at the old peak. If the peak has moved, the total follows.
        growth = step[:, 0] + ((new.peak - old.peak) * new.coef.T).sum(axis=1)
        growth += self._is_frozen * (old.peak * change.T).sum(axis=1)
        totals = point.totals * np.exp(np.where(held, 0, growth.clip(-200, 200)))
        highest = np.maximum(highest, point.totals)
        if (totals > highest * (1 + NO_STEP))[self._is_frozen].any():
            return None
        return self._point(new, np.minimum(totals, highest))

    def _design(self, effects: Effects) -> np.ndarray:
        """Give the slope of each log chance by the unknowns, (1 or n_states, n_levels, size).

        Covariates are in standard deviations from where the total rate is measured.
        """
        origins = effects.peak
        if self._is_frozen.any():
            origins = origins * ~self._is_frozen[:, None]
        values = self._cells.values[:, effects.columns]
        design = np.ones((len(origins), len(values), 1 + values.shape[1]))
        design[:, :, 1:] = (values - origins[:, None]) / self._prior.scales.T
        return design

    def _point(self, effects: Effects, totals: np.ndarray) -> _Point:
        logs = effects.logs(self._cells.values)
        null_probs = 1 - self._curves * (np.exp(logs) * totals).take(self._cells.levels, axis=0)
        value = -self._prior.penalty(effects)
        if null_probs.min() < ROUNDING:
            ruled_out = null_probs < ROUNDING
            value = -np.inf if self._nulls[ruled_out].any() else value
            null_probs[ruled_out] = 1
        value += np.vdot(self._events, logs + np.log(totals + (totals == 0)))
        value += np.vdot(self._nulls, np.log(null_probs))
        return _Point(effects, totals, logs, null_probs, float(value))

    def _by_level(self, table: np.ndarray) -> np.ndarray:
        return sum_rows(table, self._cells.levels, len(self._cells.values))


class _Newton:
    """Newton's equations, with each state's own unknowns eliminated (a Schur complement).

    The negative Hessians have the shape (n_states, size, size), `own` (n_states, size), and
    `shared` (size,).
    """

    def __init__(self, hessians: np.ndarray, own: np.ndarray, shared: np.ndarray) -> None:
        hessians = hessians * (1 + _RIDGE * np.eye(len(shared)))
        pairs = own[:, :, None] & own[:, None]
        self._inverses = np.linalg.inv(np.where(pairs, hessians, np.eye(len(shared)))) * pairs
        self._shared, self._coupling = shared, hessians[:, shared]
        self._response = self._inverses @ self._coupling.swapaxes(1, 2)
        self._matrix = (self._coupling[:, :, shared] - self._coupling @ self._response).sum(axis=0)

    def solve(self, gradients: np.ndarray) -> np.ndarray:
        """Give the step for each of n gradients, both of shape (n_states, size, n)."""
        alone = self._inverses @ gradients
        rest = (gradients[:, self._shared] - self._coupling @ alone).sum(axis=0)
        common = np.linalg.solve(self._matrix, rest)
        steps = alone - self._response @ common
        steps[:, self._shared] += common
        return steps


def _within_bounds(
    newton: _Newton, gradient: np.ndarray, design: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """Give the best step for which ``design @ step <= room``, of shape (n_states, n_levels).

    Few bounds matter, so they are taken up as they are broken. Their Lagrange multipliers solve a
    problem of non-negative least squares (Lawson and Hanson, 1974).
    """
    step = free = newton.solve(gradient[:, :, None])[:, :, 0]
    active = np.zeros(room.shape, dtype=bool)
    for _ in range(_MAX_ROUNDS):
        excess = np.where(active, 0, (design @ step[:, :, None])[:, :, 0] - room)
        broken = np.flatnonzero(excess.max(axis=1) > NO_STEP)
        if not broken.size:
            break
        active[broken, excess[broken].argmax(axis=1)] = True
        states, levels = active.nonzero()
        normals = np.zeros((*gradient.shape, len(states)))
        normals[states, :, np.arange(len(states))] = design[states % len(design), levels]
        responses = newton.solve(normals)
        products = np.tensordot(normals, responses, ((0, 1), (0, 1)))
        sizes = np.sqrt(products.diagonal().clip(1e-200))
        strengths, axes = np.linalg.eigh(products / np.outer(sizes, sizes))
        roots = np.sqrt(strengths.clip(_RIDGE))  # bounds may repeat each other, as under a tie
        beyond = (np.tensordot(free, normals) - room[active]) / sizes
        multipliers, _ = nnls((axes * roots).T, beyond @ axes / roots, maxiter=100 * len(states))
        step = free - responses @ (multipliers / sizes)
    return step
