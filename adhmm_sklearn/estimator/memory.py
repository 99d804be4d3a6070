"""Refuse a fit or a result that the machine has no memory for. docs/limits.md has the figures."""

from typing import Any

from adhmm_sklearn.estimator.check_X import Rows
from adhmm_sklearn.estimator.settings import learns
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.model.parameters import Parameters


def check_room_to_fit(model: Any, like: Parameters) -> None:
    """Estimate what the parameters take, in all the copies that EM keeps of them."""
    n_rates = sum(len(channel.rates) for channel in like.channels.values())
    extrapolates = model.acceleration is not None and model.n_iter > 2
    # Anderson mixing keeps a dozen more copies of all that is fitted.
    history = 100 * (extrapolates and model.acceleration == "anderson")
    for_rates = n_rates * ((230 if extrapolates else 80) + history + 16 * int(model.n_init))
    for_curves = like.period * like.n_states * (340 + 2 * history if learns(model) else 200)
    remedy = "Use fewer states, a sparse mask or a shorter period."
    check_memory(for_rates + for_curves, remedy, "The fit")


def check_room_for_posteriors(rows: Rows, parameters: Parameters) -> None:
    """Count a probability for each row and state, twice if the rows must be put back in order."""
    n_copies = 1 if rows.order is None else 2
    n_bytes = 8 * n_copies * len(rows.sequences.symbols) * parameters.n_states
    check_memory(n_bytes, "Pass fewer sequences at a time, or compact rows.", "The result")
