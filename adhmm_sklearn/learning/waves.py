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
    Every column is the real part of ``amplitude * weekend ** power * exp(i k angle)``.

    Attributes
    ----------
    design : ndarray of shape (period, 1 + n_waves)
        The constant comes first.
    """

    def __init__(self, period: int, weekly: bool, n_harmonics: int, decay: float) -> None:
        day = period // 7 if weekly else period
        terms = [(1.0 + 0j, 0, 0), *_terms(day, n_harmonics, decay, 0)]
        self._weekend = 1.0 * (np.arange(period) >= 5 * day)
        if weekly:
            self._weekend = gaussian_filter1d(self._weekend, day / 16, mode="wrap") * _WEEKEND_SIZE
            terms += [(1.0 + 0j, 1, 0), *_terms(day, _WEEKEND_HARMONICS, decay, 1)]
        self._amplitudes, self._powers, self._harmonics = map(np.array, zip(*terms, strict=True))
        self._angles = np.arange(period) * (2 * np.pi / day)
        self.design = self._columns(self._amplitudes, self._powers, self._harmonics)

    @cached_property
    def projection(self) -> np.ndarray:
        """The map from a curve to the coefficients of its waves, of shape (n_waves, period)."""
        return np.linalg.pinv(self.design)[1:]

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Give ``design.T * w @ design`` for each column w of `weights`, of shape (period, n).

        A product of two waves is the sum of two others, so a few Fourier sums give them all.
        """
        columns, (first, second), (first_size, second_size) = self._product_rule
        sums = weights.T @ columns
        return sums.take(first, axis=1) * first_size + sums.take(second, axis=1) * second_size

    @cached_property
    def _product_rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the waves of the products, and for each pair which two it has, and their sizes."""
        z, k = self._amplitudes, self._harmonics
        amplitudes = np.array([np.outer(z, z), np.outer(z, z.conj())]) / 2
        harmonics = np.array([np.add.outer(k, k), np.subtract.outer(k, k)])
        amplitudes = np.where(harmonics < 0, amplitudes.conj(), amplitudes)
        powers = np.broadcast_to(np.add.outer(self._powers, self._powers), harmonics.shape)
        kinds = np.stack([amplitudes.real == 0, powers, abs(harmonics)]).reshape(3, -1)
        (is_sine, power, harmonic), which = np.unique(kinds, axis=1, return_inverse=True)
        columns = self._columns(np.where(is_sine, -1j, 1), power, harmonic)
        return columns, which.reshape(harmonics.shape), amplitudes.real - amplitudes.imag

    def _columns(
        self, amplitudes: np.ndarray, powers: np.ndarray, harmonics: np.ndarray
    ) -> np.ndarray:
        waves = (amplitudes * np.exp(1j * np.outer(self._angles, harmonics))).real
        return waves * self._weekend[:, None] ** powers


# A cohort fits thousands of models with the same waves.
shared_waves = lru_cache(maxsize=8)(Waves)


def _terms(day: int, most: int, decay: float, power: int) -> list[tuple[complex, int, int]]:
    """List the amplitude, power and harmonic of the cosines, and of the sines that are not 0."""
    harmonics = range(1, min(most, day // 2) + 1)
    cosines = [(complex(k**-decay), power, k) for k in harmonics]
    return cosines + [(-1j * k**-decay, power, k) for k in harmonics if 2 * k < day]
