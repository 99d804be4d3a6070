"""Learning activity curves.

A state's log activity is ``log(centre) + waves @ (shared + own)``, less its maximum, so that the
curve peaks at 1. The penalty is ``(|shared|^2 + shrinkage * sum |own|^2) * smoothness / 2``. Given
the counts, the objective is concave in the coefficients and the log total rates together, so the
M-step is a Newton step in all of them, halved until the objective has risen.

Arrays here have a row for each state, or a single row where all states are alike.

For each state, unknown 0 is the log total rate, and the rest are the coefficients of the waves.
Eliminating the unknowns that are a state's own (a Schur complement) leaves one small system for
those that all states share.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy.ndimage import gaussian_filter1d

from adhmm_sklearn.inference.kernels.simd import LANES, aligned, broadcast, load, store
from adhmm_sklearn.inference.kernels.tables import width_of
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.covariates import sum_rows
from adhmm_sklearn.model.parameters import ROUNDING, Channel, unrolled
from adhmm_sklearn.model.statistics import Counts

_WEEKEND_HARMONICS = 4
# The weekend's departure from the weekday curve is expected to be this part of that curve's size.
_WEEKEND_SIZE = 0.5

_HARMONICS = 16
MAX_NEWTON_STEPS = 8
MAX_HALVINGS = 20
# Rounding alone can make a step of this length, or a fall by this share of the objective.
NO_STEP = 1e-12
NO_FALL = 1e-14

_P = TypeVar("_P")


def ascend(
    point: _P,
    step_at: Callable[[_P], np.ndarray],
    moved: Callable[[_P, np.ndarray], _P | None],
    value_at: Callable[[_P], float],
) -> _P:
    """Take Newton steps, each halved until the value does not fall, and stop after a whole one.

    `moved` gives None for a step that is not allowed. If no step is taken, `point` itself returns.
    """
    for _ in range(MAX_NEWTON_STEPS):
        step = step_at(point)
        if abs(step).max() < NO_STEP:
            break
        value = value_at(point)
        least = value - NO_FALL * abs(value)
        for halvings in range(MAX_HALVINGS):
            trial = moved(point, step / 2**halvings)
            if trial is not None and value_at(trial) >= least:
                break
        else:
            break
        point = trial
        if halvings == 0:
            break
    return point


# The precision of a log total rate before any data, which keeps the equations solvable.
_VAGUE = 1e-9


class Waves:
    """A constant, and cosines and sines whose k-th harmonic has the size ``k ** -decay``.

    A weekly period has the waves of one day, and a few more that act at the weekend alone.
    A wave's *kind* is whether it is a sine, the power of the weekend's weight in it, and k.

    Attributes
    ----------
    design : ndarray of shape (n_rows, 1 + n_waves)
        The constant comes first. The rows go on past one period if `n_rows` says so.
    """

    def __init__(
        self, period: int, weekly: bool, n_harmonics: int, decay: float, n_rows: int | None = None
    ) -> None:
        self._n_rows = n_rows or period
        self._day = day = period // 7 if weekly else period
        kinds = _kinds(day, n_harmonics, 0)
        self._weekend = 1.0 * (np.arange(period) >= 5 * day)
        if weekly:
            self._weekend = gaussian_filter1d(self._weekend, day / 16, mode="wrap") * _WEEKEND_SIZE
            kinds += _kinds(day, _WEEKEND_HARMONICS, 1)
        self._kinds = np.array(kinds).T
        self._divisors = np.maximum(self._kinds[2], 1) ** decay
        self.design = self._columns(self._kinds, self._divisors)

    @cached_property
    def projection(self) -> np.ndarray:
        """The map from a curve to the coefficients of its waves, of shape (n_waves, period)."""
        return np.linalg.pinv(self.design)[1:]

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Give ``design.T * w @ design`` for each column w of `weights`, of shape (period, n).

        A product of two waves is the sum of two others, so a few Fourier sums give them all.
        """
        columns, (first, second), (first_size, second_size) = self.product_rule
        sums = weights.T @ columns
        return sums.take(first, axis=1) * first_size + sums.take(second, axis=1) * second_size

    @cached_property
    def product_rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the waves of the products, and for each pair which two it has, and their sizes."""
        # A wave is the real part of ``z * weekend ** power * exp(i k angle)``.
        is_sine, power, k = self._kinds
        z = np.where(is_sine, -1j, 1) / self._divisors
        amplitudes = np.array([np.outer(z, z), np.outer(z, z.conj())]) / 2
        harmonics = np.array([np.add.outer(k, k), np.subtract.outer(k, k)])
        amplitudes = np.where(harmonics < 0, amplitudes.conj(), amplitudes)
        powers = np.broadcast_to(np.add.outer(power, power), harmonics.shape)
        kinds = np.stack([amplitudes.real == 0, powers, abs(harmonics)]).reshape(3, -1)
        kinds, which = np.unique(kinds, axis=1, return_inverse=True)
        sizes = amplitudes.real - amplitudes.imag
        return self._columns(kinds), which.reshape(harmonics.shape), sizes

    def _columns(self, kinds: np.ndarray, divisors: np.ndarray | float = 1.0) -> np.ndarray:
        """Turn kinds of shape (3, n) into waves of shape (period, n)."""
        is_sine, powers, harmonics = kinds
        waves = np.outer(np.arange(self._day), harmonics) * (2 * np.pi / self._day)
        np.sin(waves, out=waves, where=is_sine > 0)
        np.cos(waves, out=waves, where=is_sine == 0)
        # Copies of one day, or rounding would decide which of the equal days is the most active.
        waves = np.tile(waves / divisors, (len(self._weekend) // self._day, 1))
        waves[:, powers > 0] *= self._weekend[:, None] ** powers[powers > 0]
        return unrolled(waves, self._n_rows)


# A cohort fits thousands of models with the same waves.
shared_waves = lru_cache(maxsize=4)(Waves)


def _kinds(day: int, most: int, power: int) -> list[tuple[int, int, int]]:
    """List the kinds of a constant, the cosines, and the sines that are not 0 throughout."""
    harmonics = range(min(most, day // 2) + 1)
    sines = [(1, power, k) for k in harmonics if 0 < 2 * k < day]
    return [(0, power, k) for k in harmonics] + sines


def curve_waves(period: int, weekly: bool, n_rows: int | None = None) -> Waves:
    """Give waves that shrink as the square of their frequency: the penalty measures curvature."""
    return shared_waves(period, weekly, _HARMONICS, 2.0, n_rows or period)


class FreeTotals(NamedTuple):
    """Which total rates may move with the curves: each on its own, or all as one."""

    separate: np.ndarray
    together: bool


class Expansion(NamedTuple):
    """The expected log-likelihood to second order, with a row for each state.

    The waves are measured from each state's peak, which makes unknown 0 its log total rate.
    """

    waves: Waves
    curvatures: np.ndarray  # (n_states, period) by the log probability at each phase
    at_peak: np.ndarray  # (n_states, size) what is taken from each column of the design
    gradients: np.ndarray  # (n_states, size)
    first_rows: np.ndarray  # (n_states, size) row 0 of each state's negative Hessian

    @classmethod
    def of(
        cls, waves: Waves, peaks: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray
    ) -> Self:
        """Gather derivatives by phase, given the phase of each state's peak, or of the only one.

        `slopes` and `curvatures` have the shape (n_states, period).
        """
        at_peak = np.zeros((len(slopes), waves.design.shape[1]))
        at_peak[:, 1:] = waves.design[peaks, 1:]
        gradients, first_rows = slopes @ waves.design, curvatures @ waves.design
        gradients -= gradients[:, :1] * at_peak
        first_rows -= first_rows[:, :1] * at_peak
        return cls(waves, curvatures, at_peak, gradients, first_rows)

    @property
    def halfway(self) -> np.ndarray:
        """Give v: a negative Hessian is `Waves.products` less ``v at_peak' + at_peak v'``."""
        return self.first_rows + self.first_rows[:, :1] / 2 * self.at_peak


class SharedCurve:
    """The equations when all states have the same coefficients."""

    def __init__(
        self, expansion: Expansion, freedom: FreeTotals, shared: np.ndarray, smoothness: float
    ) -> None:
        waves, curvatures, at_peak, gradients, first_rows = expansion
        shift = expansion.halfway.T @ at_peak
        matrix = waves.products(curvatures.sum(axis=0)[:, None])[0] - shift - shift.T
        variances = freedom.separate / (first_rows[:, 0] + _VAGUE)
        self._own, self._response = variances * gradients[:, 0], variances[:, None] * first_rows
        matrix -= first_rows.T @ self._response
        gradient = gradients.sum(axis=0) - self._own @ first_rows
        gradient[1:] -= smoothness * shared
        self._matrix, self._gradient = _with_prior(matrix, gradient, freedom, smoothness)
        self._smoothness = smoothness

    def step(self) -> np.ndarray:
        """Give Newton's step, of shape (n_states, size)."""
        shared = np.linalg.solve(self._matrix, self._gradient)
        step = np.repeat(shared[None], len(self._own), axis=0)
        step[:, 0] += self._own - self._response @ shared
        return step

    def degrees_of_freedom(self) -> float:
        """Sum the data's share of each coefficient's precision."""
        return float(np.sum(1 - self._smoothness * np.linalg.inv(self._matrix).diagonal()[1:]))


class OwnCurves:
    """The equations when each state also has coefficients of its own.

    With H a state's negative Hessian and A = H + c I, where c is the precision of its own
    coefficients, what it adds to the shared system is ``H - H inv(A) H = c I - c^2 inv(A)``.
    """

    def __init__(
        self,
        expansion: Expansion,
        freedom: FreeTotals,
        shared: np.ndarray,
        own: np.ndarray,
        smoothness: float,
        shrinkage: float,
    ) -> None:
        self._smoothness, self._precision = smoothness, smoothness * shrinkage
        precision, gradients, first_rows = self._precision, *expansion[-2:]
        self._inverses = _own_inverses(expansion, freedom.separate, precision, _VAGUE * shrinkage)
        # Each state's gradient, and how a step in a tied total rate changes it.
        right = np.zeros((*gradients.shape, 2))
        right[:, 0, 0] = freedom.separate * gradients[:, 0]
        right[:, 1:, 0] = gradients[:, 1:] - precision * own
        right[:, 1:, 1] = freedom.together * first_rows[:, 1:]
        solved = self._inverses @ right
        self._own, self._response = solved[:, :, 0], solved[:, :, 1]

        matrix = -(precision**2) * self._inverses.sum(axis=0)
        matrix.flat[:: len(matrix) + 1] += len(own) * precision
        matrix[0] = matrix[:, 0] = precision * self._response.sum(axis=0)
        matrix[0, 0] = first_rows[:, 0].sum() - np.vdot(right[:, :, 1], self._response)
        gradient = np.empty(len(matrix))
        gradient[0] = gradients[:, 0].sum() - np.vdot(right[:, :, 1], self._own)
        gradient[1:] = precision * (own + self._own[:, 1:]).sum(axis=0) - smoothness * shared
        self._matrix, self._gradient = _with_prior(matrix, gradient, freedom, smoothness)

    def step(self) -> np.ndarray:
        """Give Newton's step in the shared and own unknowns together, of shape (n_states, size)."""
        shared = np.linalg.solve(self._matrix, self._gradient)
        of_total, shared[0] = shared[0], 0
        step = self._own + self._inverses @ (self._precision * shared) - of_total * self._response
        step[:, 0] += of_total
        return step

    def degrees_of_freedom(self) -> float:
        """Sum the data's share of each coefficient's precision."""
        covariance = np.linalg.inv(self._matrix)
        # How each state's own step falls as the shared step rises.
        response = np.eye(len(covariance)) - self._precision * self._inverses
        response[:, :, 0] = self._response
        variances = np.einsum("nii->ni", self._inverses)
        variances = variances + np.sum(response @ covariance * response, axis=2)
        count = np.sum(1 - self._smoothness * covariance.diagonal()[1:])
        return float(count + np.sum(1 - self._precision * variances[:, 1:]))


class _Point(NamedTuple):
    """Curves of the family, and the total rates that go with them."""

    coefficients: np.ndarray  # shared + own
    logs: np.ndarray
    activity: np.ndarray
    totals: np.ndarray


class _Evidence(NamedTuple):
    """A channel's counts, with a row for each state. With effects, the nulls are by cell."""

    events: np.ndarray  # (n_states, period)
    nulls: np.ndarray  # (n_states, period or n_cells)
    phases: np.ndarray | None = None  # (n_cells,)
    factors: np.ndarray | float = 1.0  # (1 or n_states, n_cells)

    @classmethod
    def of(cls, channel: Channel, counts: Counts) -> Self:
        """Turn the counts around."""
        events, nulls = counts.event_counts, np.ascontiguousarray(counts.null_counts.T)
        if not (counts.cells and channel.effects):
            return cls(np.ascontiguousarray(events.T), nulls)
        phases, factors = counts.cells.phases, channel.effects.factors(counts.cells)
        events = sum_rows(events, phases, len(channel.activity))
        return cls(np.ascontiguousarray(events.T), nulls, phases, np.ascontiguousarray(factors.T))

    def chances(self, point: _Point) -> np.ndarray:
        """Give the chance of an event, in the shape of the nulls."""
        if self.phases is None:
            return point.activity * point.totals[:, None]
        return point.activity.take(self.phases, axis=1) * self.factors * point.totals[:, None]

    def by_phase(self, table: np.ndarray) -> np.ndarray:
        """Sum a table of the nulls' shape into that of the events."""
        if self.phases is None:
            return table
        return sum_rows(table.T, self.phases, self.events.shape[1]).T


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """The family of curves that one channel may learn, and the penalty on it."""

    waves: Waves
    centre: np.ndarray  # (period, n_states) the positive curves that cost no penalty
    smoothness: float
    shrinkage: float | None  # None if the states have no coefficients of their own

    def nearest(self, channel: Channel, logs: np.ndarray) -> Channel:
        """Give a channel the curves of this family nearest to `logs`, (period, n_states)."""
        departures = logs.T - self._log_centre
        if self.shrinkage is None:
            departures = departures.mean(axis=0, keepdims=True)
        logs = self._logs(departures @ self.waves.projection.T)
        return channel.with_curves(logs, np.exp(logs))

    def penalty(self, channel: Channel) -> float:
        """Give the penalty on curves of this family."""
        return self._penalty(self._coefficients(channel))

    def improve(self, channel: Channel, counts: Counts, freedom: FreeTotals) -> Channel:
        """Raise the expected log-likelihood, less the penalty, by the curves and total rates."""
        evidence = _Evidence.of(channel, counts)
        start = self._point(channel)
        if 1 - start.totals.max() < ROUNDING:
            # Counts so slight that the rates were rounded to their bound would make the start's
            # value -inf, and so every step acceptable.
            possible = 1 - evidence.chances(start) >= ROUNDING
            evidence = evidence._replace(nulls=evidence.nulls * possible)
        point = ascend(
            start,
            lambda at: self._newton(at, evidence, freedom).step(),
            lambda at, step: self._moved(at, step, freedom),
            lambda at: self._value(at, evidence),
        )
        if point is start:
            return channel
        moved = channel.with_curves(point.logs, point.activity)
        if point.totals is start.totals:
            return moved
        return moved.with_totals(point.totals, channel.rates)

    def degrees_of_freedom(self, channel: Channel, counts: Counts, freedom: FreeTotals) -> float:
        """Give the effective number of coefficients: the data's share of each one's precision."""
        equations = self._newton(self._point(channel), _Evidence.of(channel, counts), freedom)
        return equations.degrees_of_freedom()

    @cached_property
    def _log_centre(self) -> np.ndarray:
        alike = self.shrinkage is None and (self.centre == self.centre[:, :1]).all()
        return np.log(self.centre.T[: 1 if alike else None], order="C")

    def _coefficients(self, channel: Channel) -> np.ndarray:
        distinct = slice(1 if self.shrinkage is None else None)
        departures = channel.log_activity.T[distinct] - self._log_centre[distinct]
        return departures @ self.waves.projection.T

    def _point(self, channel: Channel) -> _Point:
        logs, activity = (
            np.ascontiguousarray(each.T[: len(self._log_centre)])
            for each in (channel.log_activity, channel.activity)
        )
        return _Point(self._coefficients(channel), logs, activity, channel.totals)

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
        squares = float(shared @ shared + (self.shrinkage or 0) * np.vdot(own, own))
        return self.smoothness / 2 * squares

    def _moved(self, point: _Point, step: np.ndarray, freedom: FreeTotals) -> _Point | None:
        """Take a step of shape (n_states, 1 + n_waves), or give None if it goes too far."""
        coefficients = point.coefficients + step[: len(point.coefficients), 1:]
        logs = self._logs(coefficients)
        # The step sets the probability at the old peak. If the peak has moved, the total follows.
        overtaken = -logs[np.arange(len(logs)), point.activity.argmax(axis=1)]
        if freedom.together:
            growth = step[:, 0] + overtaken.sum() / len(overtaken)
        else:
            growth = step[:, 0] + overtaken * freedom.separate
        if not (logs.min() > -200 and growth.max() < 200):
            return None
        movable = freedom.together or freedom.separate.any()
        totals = np.minimum(point.totals * np.exp(growth), 1) if movable else point.totals
        return _Point(coefficients, logs, np.exp(logs), totals)

    def _value(self, point: _Point, evidence: _Evidence) -> float:
        """Give the objective."""
        totals, events, nulls = point.totals, evidence.events, evidence.nulls
        null_probs = 1 - evidence.chances(point)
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
        self, point: _Point, evidence: _Evidence, freedom: FreeTotals
    ) -> SharedCurve | OwnCurves:
        """Set up Newton's equations."""
        chance = evidence.chances(point)
        odds = chance / np.maximum(1 - chance, 1e-12)
        expected = evidence.nulls * odds
        slopes = evidence.events - evidence.by_phase(expected)
        curvatures = evidence.by_phase(expected * (1 + odds))
        expansion = Expansion.of(self.waves, point.activity.argmax(axis=1), slopes, curvatures)
        shared, own = self._split(point.coefficients)
        if self.shrinkage is None:
            return SharedCurve(expansion, freedom, shared, self.smoothness)
        return OwnCurves(expansion, freedom, shared, own, self.smoothness, self.shrinkage)


def _with_prior(
    matrix: np.ndarray, gradient: np.ndarray, freedom: FreeTotals, smoothness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add the penalty's curvature to the shared system, and drop unknown 0 unless it is shared."""
    if not freedom.together:
        matrix[0] = matrix[:, 0] = gradient[0] = 0
    matrix[0, 0] += _VAGUE
    matrix.flat[len(matrix) + 1 :: len(matrix) + 1] += smoothness
    return matrix, gradient


def _own_inverses(
    expansion: Expansion, separate: np.ndarray, precision: float, vague: float
) -> np.ndarray:
    """Invert each state's A, of shape (size, size). Unknown 0 counts only if it is `separate`."""
    columns, which, sizes = expansion.waves.product_rule
    n_states, size = expansion.gradients.shape

    def in_lanes(by_state: np.ndarray) -> np.ndarray:
        padded = np.zeros((by_state.shape[1], width_of(n_states)))
        padded[:, :n_states] = by_state.T
        return padded

    sums = in_lanes(expansion.curvatures @ columns)
    shift = in_lanes(-expansion.halfway), in_lanes(expansion.at_peak)
    inverses, precisions = np.empty((n_states, size, size)), (float(vague), float(precision))
    _invert(sums, which, sizes, shift, in_lanes(separate[:, None]), precisions, inverses)
    return inverses


@kernel
def _invert(
    sums: np.ndarray,
    which: np.ndarray,
    sizes: np.ndarray,
    shift: tuple[np.ndarray, np.ndarray],
    separate: np.ndarray,
    precisions: tuple[float, float],
    inverses: np.ndarray,
) -> None:
    """Build and invert the matrices of `LANES` states at once, several times faster than LAPACK.

    Sweeping a symmetric matrix on every pivot (Goodnight, 1979) leaves the negative of its inverse.
    Only the lower triangle is kept.

    `sums`, `shift` and `separate` have a column for each state. `which` and `sizes` have the shape
    (2, size, size), and `inverses` (n_states, size, size).
    """
    (halfway, at_peak), (n_states, size, _) = shift, inverses.shape
    matrix, pivots = aligned(size, size * LANES), aligned(size, LANES)
    for first in range(0, n_states, LANES):
        for i in range(size):
            for j in range(i + 1):
                cell = sizes[0, i, j] * load(sums, which[0, i, j], first)
                cell = cell + sizes[1, i, j] * load(sums, which[1, i, j], first)
                cell = cell + load(halfway, i, first) * load(at_peak, j, first)
                cell = cell + load(halfway, j, first) * load(at_peak, i, first)
                if j == 0:
                    cell = cell * load(separate, 0, first)
                if j == i:
                    cell = cell + precisions[min(i, 1)]
                store(matrix, i, j * LANES, cell)
        for k in range(size):
            for i in range(size):
                store(pivots, i, 0, load(matrix, max(i, k), min(i, k) * LANES))
            inverse = broadcast(1.0) / load(pivots, k, 0)
            for i in range(size):
                factor = load(pivots, i, 0) * inverse * -1.0
                for j in range(i + 1):
                    cell = load(matrix, i, j * LANES) + factor * load(pivots, j, 0)
                    store(matrix, i, j * LANES, cell)
            for i in range(size):
                store(matrix, max(i, k), min(i, k) * LANES, load(pivots, i, 0) * inverse)
            store(matrix, k, k * LANES, inverse * -1.0)
        for state in range(first, min(first + LANES, n_states)):
            for i in range(size):
                for j in range(i + 1):
                    value = -matrix[i, j * LANES + state - first]
                    inverses[state, i, j] = inverses[state, j, i] = value
