"""From a model's attributes, whether fitted or set by hand, to its parameters, and back."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import NotFittedError

from adhmm_sklearn.estimator import settings
from adhmm_sklearn.estimator.arguments import Arguments
from adhmm_sklearn.estimator.covariates import at_values, attributes_of_effects, read_effects
from adhmm_sklearn.estimator.dates import Calendar
from adhmm_sklearn.estimator.settings import check_count, fitted_or_given
from adhmm_sklearn.model.parameters import Channel, Destinations, Parameters, Pattern

_REQUIRED = ("startprob_", "transition_rates_", "emission_rates_")

_BY_MOVE = ("transition_rates_", "transition_rates_init", "transition_mask", "move_prior")
_BY_STATE = (
    *("startprob_", "startprob_init", "emission_rates_", "emission_rates_init", "emission_mask"),
    *("move_prior_strength", "leave_prior", "leave_prior_strength"),
)
_BY_COLUMN = (
    *("transition_activity", "transition_activity_", "transition_activity_prior"),
    *("emission_activity", "emission_activity_", "emission_activity_prior"),
    *("destination_activity", "destination_activity_"),
    *("transition_coef", "transition_coef_", "emission_coef", "emission_coef_"),
)
# Fits that reach one optimum agree only roughly, and what is left must not break a tie.
_DECIMALS = 3


def is_fitted(model: Arguments) -> bool:
    """Whether a model has parameters, from a fit or set by hand."""
    return all(hasattr(model, name) for name in _REQUIRED)


def parameters_of(model: Arguments, like: Parameters | None = None) -> Parameters:
    """Check and gather a model's fitted or hand-set parameters.

    Their patterns hold the nonzero rates, or else are those of `like`. Without `like`, the
    channels' rates are those at the mean of any covariates.
    """
    if not is_fitted(model):
        raise NotFittedError(
            f"This {type(model).__name__} is not fitted yet. Call fit, or set "
            f"{', '.join(_REQUIRED)} by hand."
        )
    settings.check_settings(model)
    specs, sizes, curves, channels = settings.channel_specs(model), {}, {}, {}
    for argument in ("n_components", "n_symbols", "period"):
        name, value = fitted_or_given(model, argument)
        sizes[argument] = None if value is None else check_count(name, value)
    startprob = settings.as_startprob(*fitted_or_given(model, "startprob"), sizes["n_components"])
    sizes["n_components"] = n_states = len(startprob)
    for spec in specs.values():
        name, value = fitted_or_given(model, f"{spec.name}_activity")
        if not name.endswith("_") and spec.learned:
            raise NotFittedError(f'{name} is "learn": call fit, or set {name}_ by hand.')
        curves[name] = None if value is None else settings.as_curve(name, value)
    name, value = fitted_or_given(model, "destination_activity")
    if not name.endswith("_") and settings.learns_destinations(model):
        raise NotFittedError(f'{name} is "learn": call fit, or set {name}_ by hand.')
    if value is not None:
        curves[name] = settings.as_destinations(name, value)
    (f, g, *h), periodic = settings.read_curves(curves, sizes["period"], n_states)
    covariates, effects = read_effects(model, n_states, like)
    for spec, activity in zip(specs.values(), (f, g), strict=True):
        name = f"{spec.name}_rates_"
        rates = settings.as_matrix(name, getattr(model, name))
        shape = (n_states, sizes[spec.n_outcomes] or rates.shape[1])
        settings.check_shape(name, rates, shape, f"(n_components, {spec.n_outcomes})")
        pattern = like.channels[spec.name].pattern if like else None
        channels[spec.name] = settings.as_channel(
            name, rates, activity, pattern, effects.get(spec.name)
        )
    moves = replace(channels["transition"], destinations=Destinations(*h) if h else None)
    closures = settings.as_closures(model.closures, n_states)
    cycle = None if periodic else sizes["period"]
    return Parameters(startprob, moves, channels["emission"], periodic, closures, covariates, cycle)


def attributes_of(model: Arguments, parameters: Parameters) -> dict[str, Any]:
    """Undo `parameters_of`. Rates are sparse where the model's mask is."""
    destinations, specs = parameters.transition.destinations, settings.channel_specs(model)
    attributes = {
        "n_components_": parameters.n_states,
        "n_symbols_": parameters.n_symbols,
        "period_": parameters.period if parameters.periodic else parameters.cycle,
        "startprob_": parameters.startprob,
        "destination_activity_": None,
    } | attributes_of_effects(parameters)
    curves = {"destination_activity": destinations.activity} if destinations else {}
    for name, channel in parameters.channels.items():
        is_sparse = sparse.issparse(specs[name].mask)
        rates = channel.pattern.matrix(channel.rates_at_zero, as_sparse=is_sparse)
        attributes[f"{name}_rates_"], curves[f"{name}_activity"] = rates, channel.activity
    for name, curve in curves.items():
        attributes[f"{name}_"] = settings.one_period(model, name, curve, parameters.cycle)
    return attributes


def within_masks(model: Arguments, parameters: Parameters) -> Parameters:
    """Widen the patterns, which hold the nonzero rates, to all that the model's masks allow."""
    emits = parameters.emission.pattern
    # Emission rates that were set by hand need not be one symbol for each state.
    diagonal = emits.shape[0] == emits.shape[1] and (emits.rows == emits.columns).all()
    revealing = model.n_components is None and bool(diagonal)
    allowed = settings.patterns(settings.read_masks(model), *emits.shape, revealing)

    def widen(name: str, channel: Channel) -> Channel:
        rates = channel.pattern.matrix(channel.rates, as_sparse=True)
        mask = allowed[name].matrix(np.ones(len(allowed[name].rows)), as_sparse=True)
        either = Pattern.of(rates + mask)
        return replace(channel, pattern=either, rates=either.gather(rates))

    return parameters.map_channels(widen)


def n_free_rates(model: Arguments, parameters: Parameters) -> dict[str, int]:
    """Count the parameters that the masks and the tie leave free, by their letter in `params`."""
    counts, specs = {"s": parameters.n_states - 1}, settings.channel_specs(model)
    for name, channel in within_masks(model, parameters).channels.items():
        ties = max(int(channel.live.sum()) - 1, 0) if specs[name].tied else 0
        counts[name[0]] = int(channel.pattern.degrees[channel.live].sum()) - ties
    return counts


def n_free_coef(model: Arguments, parameters: Parameters) -> int:
    """Count the learned coefficients, but not those of a state in which nothing can happen."""
    count = 0
    for name, channel in within_masks(model, parameters).channels.items():
        if channel.effects and getattr(model, f"{name}_coef") is None:
            n_effects, n_columns = channel.effects.coef.shape
            count += n_effects * min(n_columns, int(channel.live.sum()))
    return count


def probabilities(model: Arguments, name: str, t: int | None, covariates: Any = None) -> np.ndarray:
    """Give a channel's matrix of probabilities at a time, or for None its read-only mean."""
    parameters = parameters_of(model)
    channel = parameters.channels[name]
    settings.check_size(math.prod(channel.pattern.shape), f"Work with the sparse {name}_rates_.")
    if t is not None:
        return at_values(model, parameters, covariates, name).matrix(name, phases_at(t, parameters))
    mean = parameters.matrix(name, None)
    mean.flags.writeable = False
    return mean


def phases_at(times: Any, parameters: Parameters) -> Any:
    """Find the rows of the curves that some times read."""
    if not parameters.periodic and not 0 <= np.min(times) <= np.max(times) < parameters.period:
        time = np.min(times) if np.min(times) < 0 else np.max(times)
        raise ValueError(f"Time {time} is out of range. {past_the_curves(parameters, time)}")
    return times % parameters.period


def past_the_curves(parameters: Parameters, time: int, calendar: Calendar | None = None) -> str:
    """Explain that curves which do not repeat have no row for a time, in dates if possible."""
    last = parameters.period - 1
    text = f"The activity curves cover the times 0 to {last} only"
    dated = ""
    if calendar:
        dates = [calendar.date_of(each) for each in (0, last, time)]
        dated = "are {} to {}, and do not reach {}".format(*dates)
    if calendar and calendar.has_origin:
        remedy = "Give longer curves, or check that the binner's origin is their first date."
        return f"{text}, which {dated}. {remedy}"
    repeating = f"set period={last + 1}"
    if parameters.cycle:
        repeating = f"they need period={parameters.cycle} rows, not {last + 1}"
    return (
        f"{text}. If they repeat, {repeating}. If they follow the calendar, "
        + f"their dates {dated}: " * bool(dated)
        + "give the date of their first row as EventBinner(origin=...), and a row for each step "
        "from there on."
    )


def by_time_of_day(parameters: Parameters) -> Parameters:
    """Give constant curves without a period a period of 1, so that results have a single phase."""
    if parameters.periodic or parameters.cycle or parameters.varies:
        return parameters
    return parameters.map_channels(lambda _, each: each.at_phases(np.arange(1)))


def repeating_moves(parameters: Parameters) -> Parameters:
    """Cut parameters to one period of their moves, whatever the curve of sightings does."""
    if parameters.periodic:
        return parameters
    moves, period = parameters.transition, parameters.cycle or 1
    if any((curve[period:] != curve[:-period]).any() for curve in (moves.activity, moves.appeal)):
        raise ValueError(
            "There is no long run, since the curves of moves end. If they repeat, give one period "
            "of them, and set period."
        )
    return parameters.map_channels(lambda _, each: each.at_phases(np.arange(period)))


def with_sorted_states(model: Arguments) -> Any:
    """Copy a model, with every argument and attribute that is by state put in the new order."""
    order, copy = _order(parameters_of(model).emission), deepcopy(model)
    for name in (*_BY_MOVE, *_BY_STATE, *_BY_COLUMN):
        value: Any = getattr(model, name, None)
        if np.ndim(value) < (2 if name in _BY_COLUMN else 1):  # one value serves all states
            continue
        value = sparse.csr_array(value) if sparse.issparse(value) else np.asarray(value)
        if name not in _BY_COLUMN:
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
