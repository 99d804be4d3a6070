"""Check the constructor's arguments, and draw up the model that they describe."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.estimator.check_arrays import (
    as_curve,
    as_mask,
    as_matrix,
    as_startprob,
    check_shape,
    off_diagonal,
    widen_curve,
)
from adhmm_sklearn.messages.errors import invalid_option
from adhmm_sklearn.model.parameters import Channel, Parameters, Pattern

CHANNELS = ("transition", "emission")
MAX_STARTS = 10_000
MAX_RATES = 2**25
MAX_DENSE_CELLS = 2**30
MAX_CURVE_CELLS = 2**26

_CHOICES = {
    "init": ("auto", "interpolate", "random"),
    "acceleration": ("squarem", None),
    "algorithm": ("viterbi", "map"),
    "tie_emission_rates": (False, True),
    "weekly": (False, True),
    "warm_start": (False, True),
}


def check_count(name: str, value: Any, lowest: int | None = 1, highest: float = np.inf) -> int:
    """Refuse anything but a whole number from `lowest`, unless that is None, to `highest`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)
    if not whole or (lowest is not None and value < lowest) or value > highest:
        top = "up" if highest == np.inf else f"to {highest:,}"
        bounds = "" if lowest is None else f" from {lowest} {top}"
        raise invalid_option(name, f"a whole number{bounds}", value)
    return int(value)


def check_size(n_cells: int, remedy: str) -> None:
    """Refuse a result that would not fit in memory."""
    if n_cells > MAX_DENSE_CELLS:
        raise ValueError(
            f"The result would have {n_cells:,} numbers, and the limit is {MAX_DENSE_CELLS:,}. "
            f"{remedy}"
        )


def check_choice(name: str, value: Any) -> None:
    """Refuse a value that an argument does not have."""
    if not (value is None or np.isscalar(value)) or value not in _CHOICES[name]:
        raise ValueError(f"{name} must be one of {_CHOICES[name]}, but is {value!r}.")


def check_settings(model: Any) -> None:
    """Check the arguments that are no arrays."""
    for name in _CHOICES:
        check_choice(name, getattr(model, name))
    for name in ("n_components", "n_symbols", "period"):
        if getattr(model, name) is not None:
            check_count(name, getattr(model, name))
    if check_count("n_init", model.n_init) > MAX_STARTS:
        raise ValueError(f"n_init is {model.n_init!r:.60}, and the limit is {MAX_STARTS:,}.")
    check_count("n_iter", model.n_iter, 0)
    for name, lowest, highest in [
        ("prior_strength", 0, 1e12),
        ("smoothness", 1e-6, 1e12),
        ("shrinkage", 1e-6, 1e12),
        ("tol", -np.inf, np.inf),
    ]:
        value = getattr(model, name)
        if not lowest <= _as_float(value) <= highest:
            raise ValueError(
                f"{name} must be a number from {lowest:g} to {highest:g}, but is {value!r:.60}."
            )
    if not isinstance(model.verbose, numbers.Integral | np.bool_):
        raise ValueError(f"verbose must be True or False, but is {model.verbose!r:.60}.")
    for name, letters in [("params", "ste"), ("curves_per_state", "te")]:
        value = getattr(model, name)
        if not (isinstance(value, str) and set(value) <= set(letters)):
            raise ValueError(
                f"{name} must be a string of the letters {letters!r}, but is {value!r}."
            )
    if learns(model):
        if model.period is None:
            raise ValueError('A curve set to "learn" needs a period: the steps in a day or week.')
        if model.weekly and model.period % 7:
            raise ValueError(f"weekly=True needs a period of 7 days, but it is {model.period}.")


def _as_float(value: Any) -> float:
    """Give NaN for what is no number."""
    try:
        return float(value) if isinstance(value, numbers.Real) else np.nan
    except (OverflowError, TypeError):
        return np.nan


def is_learned(model: Any, channel: str) -> bool:
    """Whether a channel's curve is to be learned."""
    name = f"{channel}_activity"
    value = getattr(model, name)
    if isinstance(value, str) and value != "learn":
        raise ValueError(f'{name} must be None, an array or "learn", but is {value!r}.')
    return isinstance(value, str)


def learns(model: Any) -> bool:
    """Whether either curve is to be learned."""
    return any(is_learned(model, channel) for channel in CHANNELS)


class Curves(NamedTuple):
    """Both curves, of shape (P, N), and whether time wraps around them."""

    transition: np.ndarray
    emission: np.ndarray
    periodic: bool


def read_curves(curves: dict[str, np.ndarray | None], period: int | None, n_states: int) -> Curves:
    """Bring both checked curves, given by name, to one shape."""
    given = {name: curve for name, curve in curves.items() if curve is not None}
    lengths = {len(curve) for curve in given.values()}
    if period is None and len(lengths) > 1:
        raise ValueError(
            f"{' and '.join(given)} have {' and '.join(str(len(c)) for c in given.values())} rows. "
            "Give both the same number."
        )
    n_rows = check_count("period", period) if period is not None else max(lengths, default=1)
    if n_rows * max(n_states, 8) > MAX_CURVE_CELLS:
        raise ValueError(
            f"Curves of {n_rows:,} steps for {n_states:,} states pass the limit of "
            f"{MAX_CURVE_CELLS:,} cells. Use a shorter period or fewer states."
        )
    f, g = (widen_curve(name, curve, n_rows, n_states) for name, curve in curves.items())
    return Curves(f, g, period is not None or not given)


def given_curves(model: Any) -> dict[str, np.ndarray | None]:
    """Check each channel's given curve or, if it is learned, the centre of its prior."""
    curves = {}
    for channel in CHANNELS:
        learned = is_learned(model, channel)
        name = f"{channel}_activity_prior" if learned else f"{channel}_activity"
        value = getattr(model, name)
        curves[name] = curve = None if value is None else as_curve(name, value)
        if learned and curve is not None and curve.min() < 1e-20:
            raise ValueError(f"{name} has a 0, which no learned curve reaches. Keep it above 0.")
    return curves


def read_masks(model: Any) -> list[Any]:
    """Check both masks, where they are given."""
    masks = {f"{channel}_mask": getattr(model, f"{channel}_mask") for channel in CHANNELS}
    return [None if mask is None else as_mask(name, mask) for name, mask in masks.items()]


def build_structure(model: Any, n_symbols_seen: int) -> tuple[Parameters, bool]:
    """Give a model of the right shape with rates of zero, and whether its curves are periodic."""
    masks, curves = read_masks(model), given_curves(model)
    n_states, n_symbols = _sizes(model, masks, curves, n_symbols_seen)
    moves, sightings = patterns(masks, n_states, n_symbols, model.n_components is None)
    f, g, periodic = read_curves(curves, model.period, n_states)
    structure = Parameters(
        np.full(n_states, 1 / n_states),
        Channel(moves, np.zeros(len(moves.rows)), f),
        Channel(sightings, np.zeros(len(sightings.rows)), g),
    )
    return structure, periodic


def _sizes(
    model: Any, masks: list[Any], curves: dict[str, np.ndarray | None], n_symbols_seen: int
) -> tuple[int, int]:
    """Settle N and M: by the arguments, else by the arrays among them, else by the data."""
    emissions = masks[1]
    if emissions is None and model.emission_rates_init is not None:
        emissions = as_matrix("emission_rates_init", model.emission_rates_init)
    n_symbols = model.n_symbols or (None if emissions is None else emissions.shape[1])
    if model.n_components is None and masks[1] is None:
        sizes = [] if masks[0] is None else [masks[0].shape[0]]
        if model.transition_rates_init is not None:
            sizes.append(as_matrix("transition_rates_init", model.transition_rates_init).shape[0])
        if model.startprob_init is not None:
            sizes.append(len(as_startprob("startprob_init", model.startprob_init)))
        sizes += [c.shape[1] for c in curves.values() if c is not None and c.ndim == 2]
        n_symbols = n_symbols or next(iter(sizes), None)
    n_symbols = n_symbols or n_symbols_seen
    if not n_symbols:
        raise ValueError("X has no sighting, so it does not tell the symbols. Set n_symbols.")
    n_states = model.n_components or (n_symbols if masks[1] is None else masks[1].shape[0])
    return int(n_states), int(n_symbols)


def patterns(
    masks: list[Any], n_states: int, n_symbols: int, revealing: bool
) -> tuple[Pattern, Pattern]:
    """Give the allowed moves and emissions, from checked masks or their absence.

    Without a mask a state may emit any symbol or, if `revealing`, only its own.
    """
    moves, sightings = masks
    for name, mask, cells, limit in [
        ("transition", moves, n_states**2, MAX_RATES),
        ("emission", sightings, n_states * n_symbols, MAX_DENSE_CELLS if revealing else MAX_RATES),
    ]:
        if mask is None and cells > limit:
            raise ValueError(
                f"{n_states:,} states and {n_symbols:,} symbols make {cells:,} {name} rates, and "
                f"the limit is {limit:,}. Number the symbols 1, 2, 3, ... (EventBinner does), or "
                f"give a sparse {name}_mask."
            )
    if moves is None:
        moves = np.ones((n_states, n_states), dtype=bool)
    check_shape("transition_mask", moves, (n_states, n_states), "(n_components, n_components)")
    if sightings is None and revealing:
        states = np.arange(n_states)
        return off_diagonal(Pattern.of(moves)), Pattern(states, states, (n_states, n_symbols))
    if sightings is None:
        sightings = np.ones((n_states, n_symbols), dtype=bool)
    check_shape("emission_mask", sightings, (n_states, n_symbols), "(n_components, n_symbols)")
    return off_diagonal(Pattern.of(moves)), Pattern.of(sightings)
