"""Learning destination curves, h, and the shares of the moves that they weigh.

With s the shares of tau and ``Z = h @ s.T``, where the moves go adds this to eq. (9)::

    sum(moves * log s) + sum(arrivals * log h) - sum(departures * log Z)

The tangent of ``-log Z`` lies below it. In its place, the sum splits into a term for each share, or
a Poisson regression for each destination, and whatever raises those raises the sum itself.

A learned ``log h`` is a sum of waves and, in a week, of a term for each hour. It has mean zero over
the phases, since its level trades with tau, and over the states, since a shared part cancels.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from adhmm_sklearn.learning.curves import Waves
from adhmm_sklearn.model.parameters import Channel, Destinations, folded, unrolled
from adhmm_sklearn.model.statistics import Counts

# At a smoothness of 1: the expected size of the term of one hour, where the slowest wave has 1.
_HOUR_SIZE = 0.3
_HARMONICS = 8
_DECAY = 1.5
_MAX_HALVINGS = 30
# Up to this many arrivals for each unit of smoothness, the prior keeps the equations near diagonal.
_FEW_ARRIVALS = 20.0
# Learned curves stay well within the range that given ones may have.
_LARGEST_LOG = 50.0


def best_shares(channel: Channel, counts: Counts, pseudo_moves: np.ndarray) -> np.ndarray:
    """Give better shares, of shape (n_entries,), up to a factor for each state.

    `counts` are those of the data alone, since pseudo-moves have no phase.
    """
    pattern = channel.pattern
    exposure = channel.exposure(counts.event_counts) + pattern.totals(pseudo_moves)[pattern.rows]
    moves = counts.entry_counts + pseudo_moves
    return np.divide(moves, exposure, out=np.zeros_like(moves), where=exposure > 0)


class DestinationBasis:
    """The terms of ``log h``: waves of mean zero, and then the hours, if the period is a week.

    Values by phase come and go with `n_rows` rows, which may cover more than one period.
    """

    def __init__(self, period: int, weekly: bool, n_rows: int | None = None) -> None:
        self._waves = Waves(period, weekly, _HARMONICS, _DECAY)
        self._means = self._waves.design[:, 1:].mean(axis=0)
        self.waves = self._waves.design[:, 1:] - self._means
        self._squared_waves = self.waves.T**2
        # An "hour" is the whole fraction of a day that is nearest to one.
        day = period // 7
        counts = [n for n in range(1, min(day, 96) + 1) if day % n == 0]
        self.n_hours = 7 * min(counts, key=lambda n: abs(np.log(n / 24))) if weekly else 0
        self.n_waves, self.period, self.n_rows = self.waves.shape[1], period, n_rows or period

    def logs(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients of shape (n_waves + n_hours, n) into ``log h``, (period, n)."""
        logs = self.waves @ coefficients[: self.n_waves]
        if self.n_hours:
            self.by_hour(logs)[...] += _HOUR_SIZE * coefficients[self.n_waves :, None]
        return unrolled(logs, self.n_rows)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values of shape (period, n) against each term: the transpose of `logs`."""
        values = folded(values, self.period)
        of_waves = self.waves.T @ values
        if not self.n_hours:
            return of_waves
        return np.concatenate([of_waves, _HOUR_SIZE * np.einsum("hsn->hn", self.by_hour(values))])

    def squares(self, values: np.ndarray) -> np.ndarray:
        """Do as `sums`, against the square of each term."""
        values = folded(values, self.period)
        of_waves = self._squared_waves @ values
        if not self.n_hours:
            return of_waves
        of_hours = _HOUR_SIZE**2 * np.einsum("hsn->hn", self.by_hour(values))
        return np.concatenate([of_waves, of_hours])

    def by_hour(self, values: np.ndarray) -> np.ndarray:
        """View values of shape (period, n) as (n_hours, steps in an hour, n)."""
        return values.reshape(self.n_hours, self.period // self.n_hours, values.shape[1])

    def wave_products(self, weights: np.ndarray) -> np.ndarray:
        """Give ``waves.T * w @ waves`` for each column w of `weights`.

        `weights` has the shape (period, n), and the result (n, n_waves, n_waves).
        """
        products = self._waves.products(weights)
        halfway = products[:, 0, 1:] - products[:, 0, :1] * self._means / 2
        centring = halfway[:, :, None] * self._means
        return products[:, 1:, 1:] - centring - centring.swapaxes(1, 2)

    @cached_property
    def projection(self) -> np.ndarray:
        """The map from a period of ``log h`` of mean zero to its coefficients of least penalty."""
        design = self.logs(np.eye(self.n_waves + self.n_hours))[: self.period]
        return np.linalg.pinv(design - design.mean(axis=0), 1e-10)


shared_basis = lru_cache(maxsize=4)(DestinationBasis)


@dataclass(frozen=True, eq=False)
class DestinationPrior:
    """The family of learned destination curves, with the penalty ``smoothness / 2 * |terms|^2``."""

    basis: DestinationBasis
    smoothness: float

    def curves(self, coefficients: np.ndarray) -> Destinations:
        """Give the curves that some coefficients make, without the part that all states share."""
        shared = np.einsum("tn->t", coefficients)[:, None] / coefficients.shape[1]
        coefficients = coefficients - shared
        logs = self.basis.logs(coefficients)
        if (largest := abs(logs).max()) > 2 * _LARGEST_LOG:
            return self.curves(coefficients * (_LARGEST_LOG / largest))
        return Destinations(np.exp(logs, out=logs), coefficients)

    def coefficients(self, channel: Channel) -> np.ndarray:
        """Give the coefficients of learned curves, or of those nearest to any others."""
        if channel.destinations and channel.destinations.coefficients is not None:
            return channel.destinations.coefficients
        logs = np.log(channel.appeal[: self.basis.period])
        # Most fits start flat, and never need the projection.
        return self.basis.projection @ logs if logs.any() else self.basis.sums(logs)

    def penalty(self, channel: Channel) -> float:
        """Give the penalty on a channel's curves."""
        return self.smoothness / 2 * float(np.sum(self.coefficients(channel) ** 2))

    def improve(self, channel: Channel, counts: Counts) -> Channel:
        """Take a Newton step for each destination, halved until its Poisson objective has risen."""
        basis, old = self.basis, self.coefficients(channel)
        expected = channel.arrivals(counts.event_counts)
        gradient = basis.sums(counts.arrival_counts - expected) - self.smoothness * old
        step = self._step(expected, gradient)

        # A step of some length gains ``length * slope - length**2 * bend``, less the Poisson part.
        change, logs = basis.logs(step), basis.logs(old)
        slopes, bends = (gradient * step).sum(axis=0), self.smoothness / 2 * (step**2).sum(axis=0)
        room = np.maximum(_LARGEST_LOG - abs(logs).max(axis=0), 0)
        lengths = np.minimum(room / np.maximum(abs(change).max(axis=0), 1e-100), 1)
        left = np.flatnonzero(slopes > 0)
        lengths[~(slopes > 0)] = 0
        for _ in range(_MAX_HALVINGS):
            moved = change[:, left] * lengths[left]
            losses = (expected[:, left] * (np.expm1(moved) - moved)).sum(axis=0)
            left = left[losses > lengths[left] * (slopes[left] - lengths[left] * bends[left])]
            if not left.size:
                break
            lengths[left] /= 2
        lengths[left] = 0
        return channel.with_destinations(self.curves(old + lengths * step))

    def _step(self, expected: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Solve Newton's equations, but for a seldom reached place only their diagonal.

        `expected` has the shape (period, n_states), and the gradient and the step (n_terms,
        n_states).
        """
        basis, hours = self.basis, slice(self.basis.n_waves, None)
        variances = 1 / (basis.squares(expected) + self.smoothness)
        step = gradient * variances
        if basis.n_hours:  # whose terms sum to zero
            step[hours] -= variances[hours] * (
                step[hours].sum(axis=0) / variances[hours].sum(axis=0)
            )
        if (busy := expected.sum(axis=0) > _FEW_ARRIVALS * self.smoothness).any():
            curvature = _Curvature(basis, expected[:, busy], self.smoothness)
            step[:, busy] = curvature.solve(gradient[:, busy])
        return step

    def degrees_of_freedom(self, channel: Channel, counts: Counts) -> float:
        """Give the effective number of coefficients: the data's share of each one's precision."""
        # A move with the chance p of this destination tells p (1 - p) about its log h.
        squares = channel.pattern.operator(channel.shares**2)
        sure = (counts.event_counts * channel.normalisers**2) @ squares * channel.appeal**2
        information = channel.arrivals(counts.event_counts) - sure
        each = _Curvature(self.basis, np.maximum(information, 0), self.smoothness).freedom()
        # What all states share is not free, however much the data tell.
        n_terms = min(self.basis.n_waves + max(self.basis.n_hours - 1, 0), self.basis.period - 1)
        return float(np.clip(each.sum(), 0, max(int(np.sum(each > 1e-9)) - 1, 0) * n_terms))


class _Curvature:
    """Newton's matrix for each destination, given the curvature by phase, of shape (period, n).

    The hours' block is diagonal, so they are eliminated. What is left are the waves and, last, the
    multiplier that keeps the sum of the hours' terms at zero.
    """

    def __init__(self, basis: DestinationBasis, weights: np.ndarray, smoothness: float) -> None:
        self._basis, self._smoothness = basis, smoothness
        weights, n, size = folded(weights, basis.period), weights.shape[1], basis.n_waves
        self._matrix = basis.wave_products(weights) + smoothness * np.eye(size)
        if basis.n_hours:
            by_hour = _HOUR_SIZE * basis.by_hour(weights)
            self._variances = 1 / (_HOUR_SIZE * by_hour.sum(axis=1).T + smoothness)
            coupling = np.ones((n, basis.n_hours, size + 1))
            waves = basis.by_hour(basis.waves)
            np.matmul(by_hour.swapaxes(1, 2), waves, out=coupling[:, :, :size].swapaxes(0, 1))
            self._response = coupling * self._variances[:, :, None]
            reduced = -(coupling.swapaxes(1, 2) @ self._response)
            reduced[:, :size, :size] += self._matrix
            self._matrix = reduced

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Give Newton's step, in the shape of the coefficients."""
        size = self._basis.n_waves
        of_waves, of_hours = gradient[:size].T, gradient[size:].T
        if not self._basis.n_hours:
            return np.linalg.solve(self._matrix, of_waves[:, :, None])[:, :, 0].T
        right = -(of_hours[:, None] @ self._response)[:, 0]
        right[:, :size] += of_waves
        solved = np.linalg.solve(self._matrix, right[:, :, None])
        hours = of_hours * self._variances - (self._response @ solved)[:, :, 0]
        return np.concatenate([solved[:, :size, 0].T, hours.T])

    def freedom(self) -> np.ndarray:
        """Give each destination's effective number of coefficients."""
        size, n_hours = self._basis.n_waves, self._basis.n_hours
        covariance = np.linalg.inv(self._matrix)
        variance = np.trace(covariance[:, :size, :size], axis1=1, axis2=2)
        if n_hours:
            variance += self._variances.sum(axis=1)
            variance += (self._response @ covariance * self._response).sum(axis=(1, 2))
        return size + max(n_hours - 1, 0) - self._smoothness * variance
