"""Check the constructor's arguments, and build the structure of the model that they describe."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.estimator import check_arrays
from adhmm_sklearn.estimator.check_arrays import as_curve, as_matrix, as_startprob, check_shape
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.messages.errors import InputError, invalid_option
from adhmm_sklearn.model.parameters import Channel, Destinations, Parameters, Pattern

CHANNELS = ("transition", "emission")
MAX_STARTS = 10_000
MAX_RATES = 2**25
MAX_DENSE_CELLS = 2**30
MAX_CURVE_CELLS = 2**26

# The field of `Parameters` for each letter of `params` and `curves_per_state`.
_LETTERS = {"s": "startprob", "t": "transition", "e": "emission"}
_CHOICES = {
    "init": ("auto", "interpolate", "random"),
    "acceleration": ("squarem", "anderson", None),
    "algorithm": ("viterbi", "map"),
    "tie_emission_rates": (False, True),
    "weekly": (False, True),
    "warm_start": (False, True),
}


class ChannelSpec(NamedTuple):
    """What the constructor's arguments say of one channel. The arrays are as the user gave them."""

    name: str
    n_outcomes: str  # the argument that counts the columns of its rates
    activity: Any
    activity_prior: Any
    mask: Any
    rates_init: Any
    per_state: bool  # whether a learned curve differs by state
    tied: bool

    @property
    def learned(self) -> bool:
        """Whether its curve is to be learned."""
        return _asks_to_learn(f"{self.name}_activity", self.activity)


def _asks_to_learn(name: str, value: Any) -> bool:
    if isinstance(value, str) and value != "learn":
        raise ValueError(f'{name} must be None, an array or "learn", but is {value!r}.')
    return isinstance(value, str)


def channel_specs(model: Any) -> dict[str, ChannelSpec]:
    """Sort the arguments of a model by channel."""
    per_state = _read_letters("curves_per_state", model.curves_per_state, "te")
    transition = ChannelSpec(
        "transition",
        "n_components",
        model.transition_activity,
        model.transition_activity_prior,
        model.transition_mask,
        model.transition_rates_init,
        per_state="transition" in per_state,
        tied=False,
    )
    emission = ChannelSpec(
        "emission",
        "n_symbols",
        model.emission_activity,
        model.emission_activity_prior,
        model.emission_mask,
        model.emission_rates_init,
        per_state="emission" in per_state,
        tied=bool(model.tie_emission_rates),
    )
    return {spec.name: spec for spec in (transition, emission)}


def fitted_fields(model: Any) -> set[str]:
    """Name the fields of `Parameters` that `params` asks to fit."""
    return _read_letters("params", model.params, "ste")


def _read_letters(name: str, value: Any, letters: str) -> set[str]:
    if not (isinstance(value, str) and set(value) <= set(letters)):
        raise ValueError(f"{name} must be a string of the letters {letters!r}, but is {value!r}.")
    return {_LETTERS[letter] for letter in value}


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
    check_memory(8 * n_cells, remedy, "The result")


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
        ("destination_smoothness", 1e-6, 1e12),
        ("shrinkage", 1e-6, 1e12),
        ("tol", -np.inf, np.inf),
        ("rtol", 0, 1),
    ]:
        value = getattr(model, name)
        if not lowest <= _as_float(value) <= highest:
            raise ValueError(
                f"{name} must be a number from {lowest:g} to {highest:g}, but is {value!r:.60}."
            )
    if not isinstance(model.verbose, numbers.Integral | np.bool_):
        raise ValueError(f"verbose must be True or False, but is {model.verbose!r:.60}.")
    fitted_fields(model)  # checks `params`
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
    return channel_specs(model)[channel].learned


def learns(model: Any) -> bool:
    """Whether any curve is to be learned."""
    specs = channel_specs(model).values()
    return learns_destinations(model) or any(spec.learned for spec in specs)


def learns_destinations(model: Any) -> bool:
    """Whether destination curves are to be learned."""
    return _asks_to_learn("destination_activity", model.destination_activity)


def read_curves(
    curves: dict[str, np.ndarray | None], period: int | None, n_states: int
) -> tuple[list[np.ndarray], bool]:
    """Bring checked curves, given by name, to the shape (P, N), and say whether they repeat."""
    given = {name: curve for name, curve in curves.items() if curve is not None}
    lengths = {len(curve) for curve in given.values()}
    if period is None and len(lengths) > 1:
        raise ValueError(
            f"{' and '.join(given)} have {' and '.join(str(len(c)) for c in given.values())} rows. "
            "Give them the same number."
        )
    n_rows = int(period or max(lengths, default=1))
    if n_rows * max(n_states, 8) > MAX_CURVE_CELLS:
        text = (
            "Curves of {n_steps:,} steps for {n_states:,} states pass the limit of {limit:,} "
            "cells. Use a shorter period or fewer states."
        )
        raise InputError(
            "too_large", text, n_steps=n_rows, n_states=n_states, limit=MAX_CURVE_CELLS
        )
    wide = [check_arrays.widen_curve(name, c, n_rows, n_states) for name, c in curves.items()]
    return wide, period is not None or not given


def _given_curves(specs: dict[str, ChannelSpec]) -> dict[str, np.ndarray | None]:
    """Check each channel's given curve or, if it is learned, the centre of its prior."""
    curves = {}
    for spec in specs.values():
        name = f"{spec.name}_activity" + "_prior" * spec.learned
        value = spec.activity_prior if spec.learned else spec.activity
        curves[name] = curve = None if value is None else as_curve(name, value)
        if spec.learned and curve is not None and curve.min() < 1e-20:
            raise ValueError(f"{name} has a 0, which no learned curve reaches. Keep it above 0.")
    return curves


def read_masks(model: Any) -> dict[str, Any]:
    """Check each channel's mask, where it is given."""
    return {
        name: None if spec.mask is None else check_arrays.as_mask(f"{name}_mask", spec.mask)
        for name, spec in channel_specs(model).items()
    }


def build_structure(model: Any, n_symbols_seen: int) -> Parameters:
    """Give parameters with the right patterns and curves, and with rates of zero."""
    masks, curves = read_masks(model), _given_curves(channel_specs(model))
    if learns_destinations(model):
        curves["destination_activity"] = None
    elif (given := model.destination_activity) is not None:
        curves["destination_activity"] = check_arrays.as_destinations("destination_activity", given)
    n_states, n_symbols = _sizes(model, masks, curves, n_symbols_seen)
    allowed = patterns(masks, n_states, n_symbols, model.n_components is None)
    (f, g, *h), periodic = read_curves(curves, model.period, n_states)
    moves, sightings = allowed["transition"], allowed["emission"]
    return Parameters(
        np.full(n_states, 1 / n_states),
        Channel(moves, np.zeros(len(moves.rows)), f, Destinations(*h) if h else None),
        Channel(sightings, np.zeros(len(sightings.rows)), g),
        periodic,
        check_arrays.as_closures(model.closures, n_states),
    )


def _sizes(
    model: Any, masks: dict[str, Any], curves: dict[str, np.ndarray | None], n_symbols_seen: int
) -> tuple[int, int]:
    """Settle N and M: by the arguments, else by the arrays among them, else by the data."""
    emissions = mask = masks["emission"]
    if emissions is None and model.emission_rates_init is not None:
        emissions = as_matrix("emission_rates_init", model.emission_rates_init)
    n_symbols = model.n_symbols or (None if emissions is None else emissions.shape[1])
    if model.n_components is None and mask is None:
        sizes = [] if masks["transition"] is None else [masks["transition"].shape[0]]
        if model.transition_rates_init is not None:
            sizes.append(as_matrix("transition_rates_init", model.transition_rates_init).shape[0])
        if model.startprob_init is not None:
            sizes.append(len(as_startprob("startprob_init", model.startprob_init)))
        sizes += [c.shape[1] for c in curves.values() if c is not None and c.ndim == 2]
        n_symbols = n_symbols or next(iter(sizes), None)
    n_symbols = n_symbols or n_symbols_seen
    if not n_symbols:
        text = "X has no sighting, so it does not tell the symbols. Set n_symbols."
        raise InputError("no_sighting", text)
    n_states = model.n_components or (n_symbols if mask is None else mask.shape[0])
    return int(n_states), int(n_symbols)


def patterns(
    masks: dict[str, Any], n_states: int, n_symbols: int, revealing: bool
) -> dict[str, Pattern]:
    """Give the allowed moves and emissions, from checked masks or their absence.

    Without a mask a state may emit any symbol or, if `revealing`, only its own.
    """
    moves, sightings = masks["transition"], masks["emission"]
    for name, mask, cells, limit in [
        ("transition", moves, n_states**2, MAX_RATES),
        ("emission", sightings, n_states * n_symbols, MAX_DENSE_CELLS if revealing else MAX_RATES),
    ]:
        if mask is None and cells > limit:
            text = (
                "{n:,} states and {m:,} symbols make {cells:,} {name} rates, and the limit is "
                "{limit:,}. Number the symbols 1, 2, 3, ... (EventBinner does), or give a sparse "
                "{name}_mask."
            )
            fields = {"n": n_states, "m": n_symbols, "cells": cells, "name": name, "limit": limit}
            raise InputError("too_large", text, **fields)
    if moves is None:
        moves = np.ones((n_states, n_states), dtype=bool)
    check_shape("transition_mask", moves, (n_states, n_states), "(n_components, n_components)")
    if sightings is None and revealing:
        emission = Pattern(np.arange(n_states), np.arange(n_states), (n_states, n_symbols))
    else:
        sightings = np.ones((n_states, n_symbols), dtype=bool) if sightings is None else sightings
        check_shape("emission_mask", sightings, (n_states, n_symbols), "(n_components, n_symbols)")
        emission = Pattern.of(sightings)
    return {"transition": check_arrays.off_diagonal(Pattern.of(moves)), "emission": emission}
