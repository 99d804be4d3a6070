"""Check the arrays that describe a model: curves, masks, closures, rates and the start."""

from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from adhmm_sklearn.model.closures import Closures
from adhmm_sklearn.model.parameters import Channel, Pattern

# What a sum of probabilities may be off by, as when it was typed with a few digits.
_SLACK = 1e-6
# Larger values count as infinite, since their sums could be.
_LARGEST = 1e200
# Smaller values would overflow as divisors, and stand for zero anyway.
_SMALLEST_ACTIVITY = 1e-100
_SMALLEST_RATE = 1e-250
# A destination curve lies between this and its inverse, so that its ratios cannot overflow.
_SMALLEST_APPEAL = 1e-50


def as_matrix(name: str, value: Any) -> Any:
    """Give a 2-D array of floats, or a canonical CSR array, with no negative or infinite entry."""
    matrix = value if sparse.issparse(value) else as_floats(name, value)
    if matrix.ndim != 2 or not all(matrix.shape):
        raise ValueError(f"{name} has shape {matrix.shape}, but must be a matrix, a row a state.")
    if not sparse.issparse(matrix):
        return matrix
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be an array of real numbers, but holds {matrix.dtype}.")
    # Entries stored twice add up in the type that they came in, so two Trues are True.
    entries = sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    if (bad := _out_of_range(entries.data)).any():
        i = bad.argmax()
        _refuse_value(name, entries.data[i], [int(entries.row[i]), int(entries.col[i])])
    return sparse.csr_array(entries, dtype=float)


def as_floats(name: str, value: Any) -> np.ndarray:
    """Give an array of floats with no negative or infinite entry."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or np.ma.is_masked(value):
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be an array of numbers, but is {value!r:.60}.") from None
    if array.size and not (array.min() >= 0 and array.max() <= _LARGEST):
        where = np.argwhere(np.atleast_1d(_out_of_range(array)))[0]
        _refuse_value(name, np.atleast_1d(array)[tuple(where)], where.tolist())
    return array


def _out_of_range(values: np.ndarray) -> np.ndarray:
    return ~((values >= 0) & (values.astype(float) <= _LARGEST))


def _refuse_value(name: str, value: float, where: list[int]) -> NoReturn:
    raise ValueError(f"{name} has {value} at {where}. Its values must be finite and not negative.")


def check_shape(name: str, array: Any, shape: tuple[int, ...], meaning: str) -> None:
    """Refuse an array of another shape."""
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but needs {meaning} = {shape}.")


def as_curve(name: str, value: Any) -> np.ndarray:
    """Give a curve of shape (P,) or (P, N), with values in [0, 1]."""
    curve = as_floats(name, value)
    if curve.ndim not in (1, 2) or not curve.size:
        raise ValueError(
            f"{name} has shape {curve.shape}, but needs (period,) or (period, n_components)."
        )
    if curve.max() > 1:
        raise ValueError(
            f"{name} has {curve.max()} in row {np.argwhere(curve > 1)[0, 0]}, but activity lies "
            "between 0 and 1. Divide the curve by its maximum."
        )
    return np.where(curve < _SMALLEST_ACTIVITY, 0, curve)


def as_destinations(name: str, value: Any) -> np.ndarray:
    """Give positive curves of shape (P, N)."""
    curves = as_floats(name, value)
    if curves.ndim != 2 or not curves.size:
        raise ValueError(
            f"{name} has shape {curves.shape}, but needs (period, n_components): a curve that all "
            "destinations share has no effect."
        )
    if (bad := (curves < _SMALLEST_APPEAL) | (curves > 1 / _SMALLEST_APPEAL)).any():
        raise ValueError(
            f"{name} has {curves[bad][0]} at {np.argwhere(bad)[0].tolist()}. Its values must be "
            f"positive, from {_SMALLEST_APPEAL:g} to {1 / _SMALLEST_APPEAL:g}. To rule out a move, "
            "use transition_mask."
        )
    return curves


def widen_curve(name: str, curve: np.ndarray | None, period: int, n_states: int) -> np.ndarray:
    """Give a curve a column for each state; None is constant."""
    if curve is None:
        return np.ones((period, n_states))
    if curve.ndim == 1:
        check_shape(name, curve, (period,), "(period,)")
        return np.repeat(curve[:, None], n_states, axis=1)
    check_shape(name, curve, (period, n_states), "(period, n_components)")
    return np.array(curve, order="C")


def as_mask(name: str, value: Any) -> Any:
    """Give a matrix of zeros and ones."""
    mask = as_matrix(name, value)
    if not np.isin(mask.data if sparse.issparse(mask) else mask, (0, 1)).all():
        raise ValueError(f"{name} must hold True and False. For weights, pass `weights > 0`.")
    return mask


def as_closures(value: Any, n_states: int) -> Closures | None:
    """Read rows of state, start and stop; None if they close nothing."""
    try:
        rows = np.asarray([] if value is None else value)
        if rows.shape in ((0,), (0, 3)):
            return None
        if rows.dtype.kind not in "iu" or rows.shape[1:] != (3,) or rows.max() >= 2**63:
            raise ValueError
    except ValueError:
        raise ValueError(
            "closures must be integers of shape (n, 3): a state, and the time steps at which its "
            f"closure starts and stops, with -2**62 or 2**62 for an open end. It is {value!r:.60}."
        ) from None
    states, starts, stops = (rows := rows.astype(np.int64)).T
    for bad, reason in [
        ((states < 0) | (states >= n_states), f"The model has the states 0 to {n_states - 1}."),
        (stops < starts, "It stops before it starts: the order is state, start, stop."),
    ]:
        if bad.any():
            raise ValueError(
                f"closures has {rows[bad][0].tolist()} in row {bad.argmax()}. {reason}"
            )
    return Closures.of(rows[starts < stops]) if (starts < stops).any() else None


def off_diagonal(pattern: Pattern) -> Pattern:
    """Drop the diagonal of a mask: staying is always allowed."""
    moves = pattern.rows != pattern.columns
    return Pattern(pattern.rows[moves], pattern.columns[moves], pattern.shape)


def as_startprob(name: str, value: Any, n_states: int | None = None) -> np.ndarray:
    """Give a probability for each state."""
    startprob = as_floats(name, value)
    check_shape(name, startprob, (n_states or startprob.size,), "(n_components,)")
    if abs(startprob.sum() - 1) > _SLACK:
        raise ValueError(f"{name} sums to {startprob.sum():.8g}. Divide it by its sum.")
    startprob = np.where(startprob < _SMALLEST_RATE, 0, startprob)
    return startprob / startprob.sum() if abs(startprob.sum() - 1) > 1e-12 else startprob


def as_channel(name: str, rates: Any, activity: np.ndarray, pattern: Pattern | None) -> Channel:
    """Join a checked matrix of rates to its curves, within a pattern or else its own."""
    if name.startswith("transition") and rates.diagonal().any():
        raise ValueError(
            f"{name} has a nonzero diagonal in row {np.argmax(rates.diagonal() > 0)}. It holds the "
            "rates of moves, and staying is what they leave over: set the diagonal to 0."
        )
    own = Pattern.of(rates)
    pattern = pattern or own
    channel = Channel(pattern, pattern.gather(rates), activity)
    if np.count_nonzero(channel.rates) < len(own.rows):
        row = np.argmax(own.degrees > pattern.totals(channel.rates > 0))
        raise ValueError(
            f"{name} has a rate in row {row} that the mask forbids. Set it to 0, or change the "
            "mask. (With n_components=None and no emission_mask, a state emits only its own "
            "symbol.)"
        )
    at_peak = channel.totals * channel.peaks  # at most 1: eqs. (2) and (4)
    if at_peak.max() > 1 + _SLACK:
        raise ValueError(
            f"Row {at_peak.argmax()} of {name} gives a total probability of {at_peak.max():.8g} at "
            "the peak of its curve. Scale the row down so that this is at most 1."
        )
    # Rates just above their bound are scaled onto it. A state that is never active gets zeros.
    scale = (channel.peaks > 0) / np.where(at_peak > 1 + 1e-12, at_peak, 1)
    rates = channel.rates * scale[pattern.rows]
    return Channel(pattern, np.where(rates < _SMALLEST_RATE, 0, rates), activity)
