"""The paper's activity curves, over one period.

The paper counts time from 1 and this package from 0. The formulas here are the paper's, so row t
is its time t and a cosine is lowest at midnight.
"""

import numpy as np

from adhmm_sklearn.estimator.settings import check_count

__all__ = ["constant", "raised_cosine", "shifted_cosine"]


def constant(period: int = 144) -> np.ndarray:
    """Make the curve that is always 1, of shape (period,)."""
    return np.ones(check_count("period", period))


def raised_cosine(period: int = 144, *, n: float = 1, shift: float = 0) -> np.ndarray:
    """Make the paper's r_n, ``(n - cos(2 pi (t - shift) / period)) / (n + 1)``.

    Parameters
    ----------
    period : int
    n : float
        From 1 up. The curve falls to ``(n - 1) / (n + 1)``.
    shift : float
        The step at which it is lowest.

    Returns
    -------
    ndarray of shape (period,)
    """
    if not 1 <= n < np.inf:
        raise ValueError(f"n must be a number from 1 up, or the curve goes below 0, but is {n!r}.")
    angles = 2 * np.pi * (np.arange(check_count("period", period)) - shift) / period
    return (n - np.cos(angles)) / (n + 1)


def shifted_cosine(
    period: int = 144, *, n_states: int = 3, n: float = 2, shift: float = 6
) -> np.ndarray:
    """Make the paper's c_j: for states j = 1, 2, ..., a raised cosine delayed by ``j * shift``.

    Parameters
    ----------
    period, n_states : int
    n : float
        As in `raised_cosine`.
    shift : float
        In steps.

    Returns
    -------
    ndarray of shape (period, n_states)
    """
    states = range(1, check_count("n_states", n_states) + 1)
    return np.column_stack([raised_cosine(period, n=n, shift=j * shift) for j in states])
