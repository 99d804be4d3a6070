"""Read a model's parameters from its attributes, whether they were fitted or set by hand."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from adhmm_sklearn.estimator import check_arrays, settings
from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.model.parameters import Channel, Destinations, Parameters, Pattern

_REQUIRED = ("startprob_", "transition_rates_", "emission_rates_")


def is_fitted(model: Any) -> bool:
    """Whether a model has parameters, from a fit or set by hand."""
    return all(hasattr(model, name) for name in _REQUIRED)


def parameters_of(model: Any) -> Parameters:
    """Check and gather the fitted or hand-set parameters of an `ActivityDrivenHMM`."""
    if not is_fitted(model):
        raise NotFittedError(
            f"This {type(model).__name__} is not fitted yet. Call fit, or set "
            f"{', '.join(_REQUIRED)} by hand."
        )
    settings.check_settings(model)
    specs, sizes, curves, channels = settings.channel_specs(model), {}, {}, {}
    for argument in ("n_components", "n_symbols", "period"):
        name, value = _fitted_or_given(model, argument)
        sizes[argument] = None if value is None else check_count(name, value)
    startprob = check_arrays.as_startprob("startprob_", model.startprob_, sizes["n_components"])
    sizes["n_components"] = n_states = len(startprob)
    for spec in specs.values():
        name, value = _fitted_or_given(model, f"{spec.name}_activity")
        if not name.endswith("_") and spec.learned:
            raise NotFittedError(f'{name} is "learn": call fit, or set {name}_ by hand.')
        curves[name] = None if value is None else check_arrays.as_curve(name, value)
    name, value = _fitted_or_given(model, "destination_activity")
    if not name.endswith("_") and settings.learns_destinations(model):
        raise NotFittedError(f'{name} is "learn": call fit, or set {name}_ by hand.')
    if value is not None:
        curves[name] = check_arrays.as_destinations(name, value)
    (f, g, *h), periodic = settings.read_curves(curves, sizes["period"], n_states)
    for spec, activity in zip(specs.values(), (f, g), strict=True):
        name = f"{spec.name}_rates_"
        rates = check_arrays.as_matrix(name, getattr(model, name))
        shape = (n_states, sizes[spec.n_outcomes] or rates.shape[1])
        check_arrays.check_shape(name, rates, shape, f"(n_components, {spec.n_outcomes})")
        channels[spec.name] = check_arrays.as_channel(name, rates, activity, None)
    moves = replace(channels["transition"], destinations=Destinations(*h) if h else None)
    closures = check_arrays.as_closures(model.closures, n_states)
    return Parameters(startprob, moves, channels["emission"], periodic, closures)


def _fitted_or_given(model: Any, argument: str) -> tuple[str, Any]:
    """Give the name and value of an argument's fitted attribute, or else of the argument."""
    name = argument + "_" * hasattr(model, argument + "_")
    return name, getattr(model, name)


def within_masks(model: Any, parameters: Parameters) -> Parameters:
    """Widen the patterns, which hold the nonzero rates, to all that the model's masks allow."""
    heard = parameters.emission.pattern
    # Emission rates that were set by hand need not be one symbol for each state.
    diagonal = heard.shape[0] == heard.shape[1] and (heard.rows == heard.columns).all()
    revealing = model.n_components is None and bool(diagonal)
    allowed = settings.patterns(settings.read_masks(model), *heard.shape, revealing)

    def widen(name: str, channel: Channel) -> Channel:
        rates = channel.pattern.matrix(channel.rates, as_sparse=True)
        mask = allowed[name].matrix(np.ones(len(allowed[name].rows)), as_sparse=True)
        either = Pattern.of(rates + mask)
        return replace(channel, pattern=either, rates=either.gather(rates))

    return parameters.map_channels(widen)


def n_free_parameters(model: Any, parameters: Parameters) -> float:
    """Count the parameters that are fitted and allowed, for `aic` and `bic`."""
    counts, specs = {"startprob": parameters.n_states - 1}, settings.channel_specs(model)
    for name, channel in within_masks(model, parameters).channels.items():
        ties = max(int(channel.live.sum()) - 1, 0) if specs[name].tied else 0
        counts[name] = int(channel.pattern.degrees[channel.live].sum()) - ties
    n_rates = sum(counts[name] for name in settings.fitted_fields(model))
    return n_rates + getattr(model, "n_curve_parameters_", 0.0)


def probabilities(model: Any, name: str, t: int | None) -> np.ndarray:
    """Give a channel's matrix of probabilities at a time, or for None its read-only mean."""
    parameters = parameters_of(model)
    channel = parameters.channels[name]
    settings.check_size(math.prod(channel.pattern.shape), f"Work with the sparse {name}_rates_.")
    if t is not None:
        return parameters.matrix(name, phases_at(t, parameters))
    mean = parameters.matrix(name, None)
    mean.flags.writeable = False
    return mean


def phases_at(times: Any, parameters: Parameters) -> Any:
    """Find the rows of the curves that some times read."""
    if not parameters.periodic and not 0 <= np.min(times) <= np.max(times) < parameters.period:
        time = np.min(times) if np.min(times) < 0 else np.max(times)
        raise ValueError(f"Time {time} is out of range. {past_the_curves(parameters)}")
    return times % parameters.period


def past_the_curves(parameters: Parameters) -> str:
    """Explain that curves without a period end."""
    return (
        f"The activity curves cover the times 0 to {parameters.period - 1} only. Set period if "
        "they repeat, or give longer curves."
    )


def by_time_of_day(parameters: Parameters) -> Parameters:
    """Give periodic parameters: constant curves without a period get a period of 1."""
    if parameters.periodic:
        return parameters
    if parameters.varies:
        raise ValueError("Results by time of day need a period, or constant curves. Set period.")
    return parameters.map_channels(lambda _, each: each.at_phases(np.arange(1)))
