"""Number a model's states in an order that does not depend on where its fit started."""

from copy import deepcopy
from typing import Any

import numpy as np
from scipy import sparse

from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.model.parameters import Channel

_BY_MOVE = ("transition_rates_", "transition_rates_init", "transition_mask", "move_prior")
_BY_STATE = (
    *("startprob_", "startprob_init", "emission_rates_", "emission_rates_init", "emission_mask"),
    *("move_prior_strength", "leave_prior", "leave_prior_strength"),
)
_CURVES = (
    *("transition_activity", "transition_activity_", "transition_activity_prior"),
    *("emission_activity", "emission_activity_", "emission_activity_prior"),
    *("destination_activity", "destination_activity_"),
)
# Fits that reach one optimum agree only roughly, and what is left must not break a tie.
_DECIMALS = 3


def with_sorted_states(model: Any) -> Any:
    """Copy a model, with every argument and attribute that is by state put in the new order."""
    order, copy = _order(parameters_of(model).emission), deepcopy(model)
    for name in (*_BY_MOVE, *_BY_STATE, *_CURVES):
        value: Any = getattr(model, name, None)
        if np.ndim(value) < (2 if name in _CURVES else 1):  # one value serves all states
            continue
        value = sparse.csr_array(value) if sparse.issparse(value) else np.asarray(value)
        if name not in _CURVES:
            value = value[order]
        if name not in _BY_STATE and value.shape[1] == len(order):
            value = value[:, order]
        setattr(copy, name, value)
    if model.closures is not None and np.size(model.closures):
        copy.closures = np.array(model.closures, dtype=np.int64)
        copy.closures[:, 0] = np.argsort(order)[copy.closures[:, 0]]
    return copy


def _order(emission: Channel) -> np.ndarray:
    """List the states by their likeliest symbol and then by its chance, with the mute ones last."""
    pattern = emission.pattern
    shares = pattern.matrix(emission.shares.round(_DECIMALS), as_sparse=True)
    favourites = np.where(emission.totals > 0, np.ravel(shares.argmax(axis=1)), pattern.shape[1])
    rates = pattern.totals(emission.rates * (pattern.columns == favourites[pattern.rows]))
    return np.lexsort((-rates * emission.activity.mean(axis=0), favourites))
