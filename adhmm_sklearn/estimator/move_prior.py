"""Check the arguments of the prior on moves, and fill in those that are not given."""

from typing import Any

import numpy as np

from adhmm_sklearn.estimator.check_arrays import as_floats, as_matrix, check_shape
from adhmm_sklearn.learning.move_prior import MovePrior
from adhmm_sklearn.model.parameters import Channel

_ARGUMENTS = ("move_prior", "move_prior_strength", "leave_prior", "leave_prior_strength")
_MAX_STRENGTH = 1e12


def read_move_prior(model: Any, like: Channel, usual: np.ndarray) -> MovePrior | None:
    """Give the prior that a model asks for, or None if `prior_strength` says it all.

    `usual`, of shape (n_entries,), is the chance of each move in a pseudo-step of that prior.
    """
    if all(getattr(model, name) is None for name in _ARGUMENTS):
        return None
    pattern, strength = like.pattern, float(model.prior_strength)
    weights, leave = usual, pattern.totals(usual)
    if model.move_prior is not None:
        matrix = as_matrix("move_prior", model.move_prior)
        check_shape("move_prior", matrix, pattern.shape, "(n_components, n_components)")
        given = pattern.gather(matrix)
        weights = np.where((pattern.totals(given) > 0)[pattern.rows], given, usual)
    return MovePrior(
        pattern.shares(weights),
        _by_state(model, "move_prior_strength", strength * leave, _MAX_STRENGTH),
        _by_state(model, "leave_prior", leave, 1),
        _by_state(model, "leave_prior_strength", np.full(len(leave), strength), _MAX_STRENGTH),
        follows_curve=model.leave_prior is not None,
    )


def _by_state(model: Any, name: str, default: np.ndarray, highest: float) -> np.ndarray:
    """Read an argument that is one number for all states, or one for each."""
    if getattr(model, name) is None:
        return default
    values = as_floats(name, getattr(model, name))
    if values.ndim:
        check_shape(name, values, default.shape, "one number, or (n_components,)")
    if values.max() > highest:
        raise ValueError(f"{name} has {values.max():g}. Its values must be from 0 to {highest:g}.")
    return np.broadcast_to(values, default.shape)
