"""The paper's activity curves, over one period.

The paper counts time from 1 and this package from 0. The formulas here are the paper's, so row t
is its time t and a cosine is lowest at midnight.
"""

import numpy as np

from adhmm_sklearn.estimator.settings import check_count

__all__ = ["constant", "raised_cosine", "shifted_cosine"]


def constant(period: int = 144) -> np.ndarray:
    """Make a curve that is 1 at all times.

    Parameters
    ----------
    period : int, default=144
        The number of steps. The default is a day in steps of ten minutes.

    Returns
    -------
    ndarray of shape (period,)

    Examples
    --------
    >>> from adhmm_sklearn import activity
    >>> activity.constant(4)
    array([1., 1., 1., 1.])
    """
    return np.ones(check_count("period", period))


def raised_cosine(period: int = 144, *, n: float = 1, shift: float = 0) -> np.ndarray:
    """Make a curve that falls and rises once in a period, with a peak of 1.

    This is the paper's r_n, ``(n - cos(2 pi (t - shift) / period)) / (n + 1)``.

    Parameters
    ----------
    period : int, default=144
        The number of steps. The default is a day in steps of ten minutes.
    n : float, default=1
        How flat the curve is, from 1 up. Its lowest value is ``(n - 1) / (n + 1)``.
    shift : float, default=0
        The step at which the curve is lowest.

    Returns
    -------
    ndarray of shape (period,)

    Examples
    --------
    >>> from adhmm_sklearn.activity import raised_cosine
    >>> raised_cosine(4, n=3)
    array([0.5 , 0.75, 1.  , 0.75])
    """
    if not 1 <= n < np.inf:
        raise ValueError(f"n must be a number from 1 up, or the curve goes below 0, but is {n!r}.")
    angles = 2 * np.pi * (np.arange(check_count("period", period)) - shift) / period
    return (n - np.cos(angles)) / (n + 1)


def shifted_cosine(
    period: int = 144, *, n_states: int = 3, n: float = 2, shift: float = 6
) -> np.ndarray:
    """Make a raised cosine for each state, each later than the one before.

    These are the paper's c_j. For j = 1, 2 and so on, the curve is delayed by ``j * shift``.

    Parameters
    ----------
    period : int, default=144
        The number of steps.
    n_states : int, default=3
        The number of curves.
    n : float, default=2
        How flat the curves are, as in `raised_cosine`.
    shift : float, default=6
        The delay from one curve to the next, in steps.

    Returns
    -------
    ndarray of shape (period, n_states)

    Examples
    --------
    The two curves are lowest at steps 1 and 2.

    >>> from adhmm_sklearn.activity import shifted_cosine
    >>> shifted_cosine(4, n_states=2, shift=1).argmin(axis=0)
    array([1, 2])
    """
    states = range(1, check_count("n_states", n_states) + 1)
    return np.column_stack([raised_cosine(period, n=n, shift=j * shift) for j in states])
