"""The waves of which learned curves are made, and weighted sums of their products."""

from functools import cached_property, lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

_WEEKEND_HARMONICS = 4
# The weekend's departure from the weekday curve is expected to be this part of that curve's size.
_WEEKEND_SIZE = 0.5


class Waves:
    """A constant, and cosines and sines whose k-th harmonic has the size ``k ** -decay``.

    A weekly period has the waves of one day, and a few more that act at the weekend alone.
    A wave's *kind* is whether it is a sine, the power of the weekend's weight in it, and k.

    Attributes
    ----------
    design : ndarray of shape (period, 1 + n_waves)
        The constant comes first.
    """

    def __init__(self, period: int, weekly: bool, n_harmonics: int, decay: float) -> None:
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
        return (
            self._columns(kinds),
            which.reshape(harmonics.shape),
            amplitudes.real - amplitudes.imag,
        )

    def _columns(self, kinds: np.ndarray, divisors: np.ndarray | float = 1.0) -> np.ndarray:
        is_sine, powers, harmonics = kinds
        waves = np.outer(np.arange(self._day), harmonics) * (2 * np.pi / self._day)
        np.sin(waves, out=waves, where=is_sine > 0)
        np.cos(waves, out=waves, where=is_sine == 0)
        # Copies of one day, or rounding would decide which of the equal days is the most active.
        waves = np.tile(waves / divisors, (len(self._weekend) // self._day, 1))
        waves[:, powers > 0] *= self._weekend[:, None] ** powers[powers > 0]
        return waves


# A cohort fits thousands of models with the same waves.
shared_waves = lru_cache(maxsize=4)(Waves)


def _kinds(day: int, most: int, power: int) -> list[tuple[int, int, int]]:
    """List the kinds of a constant, the cosines, and the sines that are not 0 throughout."""
    harmonics = range(min(most, day // 2) + 1)
    return [(0, power, k) for k in harmonics] + [
        (1, power, k) for k in harmonics if 0 < 2 * k < day
    ]
