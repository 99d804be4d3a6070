"""Check a model's covariates: their names, their coefficients, and the values that they take."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from adhmm_sklearn.estimator.arguments import Arguments
from adhmm_sklearn.estimator.data import LARGEST_COVARIATE
from adhmm_sklearn.estimator.settings import CHANNELS, as_names, channel_specs, fitted_or_given
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.learning.effects import Design
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message, some
from adhmm_sklearn.model.covariates import Covariates, Effects, Runs, sum_rows
from adhmm_sklearn.model.parameters import TOO_LIKELY, Channel, Parameters
from adhmm_sklearn.model.sequences import Sequences

# What a fit sets, all to None if the model has no covariates.
ATTRIBUTES = (
    *("transition_covariates_", "transition_coef_", "emission_covariates_", "emission_coef_"),
    "covariate_summary_",
)
# The rates at x = 0 are e to this power times those in the data, which floats can still hold.
_LARGEST_OFFSET = 400.0
# Covariates repeat each other if a blend of them has less than this share of their variance.
_DEPENDENT = 1e-12
# What the tables, the counts and the M-step take for each cell and state, in bytes.
_BYTES_A_CELL = 240
# For each channel, the column of `Design.steps` that informs it, and those steps in words.
_INFORMING = {"transition": (1, "that a move can follow"), "emission": (2, "that are not missing")}


def names_to_fit(model: Arguments) -> tuple[str, ...] | None:
    """List the covariates that the arguments name, or give None if both are None."""
    return _joined([spec.covariates for spec in channel_specs(model).values()])


def fitted_names(model: Arguments) -> tuple[str, ...] | None:
    """Do as `names_to_fit` for a model that was fitted or set by hand."""
    names = _joined([_names_in_use(model, name) for name in CHANNELS])
    is_open = model.transition_covariates is not None or model.emission_covariates is not None
    return names or (() if is_open else None)


def _joined(lists: list[tuple[str, ...] | None]) -> tuple[str, ...] | None:
    if all(names is None for names in lists):
        return None
    return tuple(dict.fromkeys(name for names in lists for name in names or ()))


def _names_in_use(model: Arguments, channel: str) -> tuple[str, ...] | None:
    """Give the names that a channel's coefficients belong to, whatever was set since the fit."""
    name, (source, coef) = f"{channel}_covariates", fitted_or_given(model, f"{channel}_coef")
    if coef is None and source.endswith("_"):
        return None
    name += "_" * (getattr(model, f"{name}_", None) is not None)
    return as_names(name, getattr(model, name))


def with_first_effects(model: Arguments, like: Parameters) -> Parameters:
    """Give a fit's structure its given coefficients, or zeros. The levels are not yet known."""
    if not (names := names_to_fit(model)):
        return like
    specs, origin = channel_specs(model), np.zeros(len(names))

    def add(name: str, channel: Channel) -> Channel:
        spec = specs[name]
        if not spec.covariates:
            return channel
        coef = np.zeros((len(spec.covariates), like.n_states if spec.coef_per_state else 1))
        if spec.coef is not None:
            coef = _as_coef(f"{name}_coef", spec.coef, len(coef), like.n_states)
        if spec.tied and coef.shape[1] > 1:
            raise ValueError(
                "tie_emission_rates=True gives all states one chance of a sighting, so they cannot "
                "have effects of their own on it. Untie the rates, or let the states share effects."
            )
        columns = np.array([names.index(each) for each in spec.covariates])
        return replace(channel, effects=Effects(columns, coef, origin[None], origin))

    return like._replace(covariates=Covariates(names)).map_channels(add)


def over_levels(parameters: Parameters, design: Design) -> Parameters:
    """Restate parameters at the peak of their effects in some data, with the same chances."""
    assert parameters.covariates is not None
    summary = design.summary

    def restate(_: str, channel: Channel) -> Channel:
        if not (old := channel.effects):
            return channel
        new = replace(old, levels=design.cells.values, mean=summary[:, 1].copy())
        moved = replace(channel, effects=new)
        return moved.scaled(new.offset - old.offset) if channel.rates.any() else moved

    covariates = parameters.covariates._replace(summary=summary)
    return parameters._replace(covariates=covariates).map_channels(restate)


def read_effects(
    model: Arguments, n_states: int, like: Parameters | None
) -> tuple[Covariates | None, dict[str, Effects]]:
    """Check fitted or hand-set coefficients. They hold within the levels of `like`, if given."""
    own, coefs = {name: _names_in_use(model, name) for name in CHANNELS}, {}
    for channel, names in own.items():
        name, value = fitted_or_given(model, f"{channel}_coef")
        if names and value is None:
            raise NotFittedError(f"{channel}_covariates is set: call fit, or set {name}_ by hand.")
        if value is not None:
            coefs[channel] = _as_coef(name, value, len(names or ()), n_states)
    if not (names := _joined(list(own.values()))):
        return None, {}
    summary = getattr(model, "covariate_summary_", None)
    if summary is not None:
        summary = _as_finite("covariate_summary_", summary)
        if summary.shape != (len(names), 3):
            raise ValueError(f"covariate_summary_ needs three numbers for each of {some(names)}.")
    mean, effects = np.zeros(len(names)) if summary is None else summary[:, 1].copy(), {}
    for channel, coef in coefs.items():
        if own[channel]:
            known = like.channels[channel].effects if like else None
            columns = np.array([names.index(each) for each in own[channel] or ()])
            effects[channel] = Effects(columns, coef, known.levels if known else mean[None], mean)
            check_offset(channel, effects[channel], names)
    return Covariates(names, summary), effects


def attributes_of_effects(parameters: Parameters) -> dict[str, Any]:
    """Undo `read_effects`."""
    attributes: dict[str, Any] = dict.fromkeys(ATTRIBUTES)
    if not parameters.covariates:
        return attributes
    names, attributes["covariate_summary_"] = parameters.covariates
    for name, channel in parameters.channels.items():
        if effects := channel.effects:
            check_offset(name, effects, names)
            coef = effects.coef if effects.coef.shape[1] > 1 else effects.coef[:, 0]
            attributes[f"{name}_covariates_"] = [names[column] for column in effects.columns]
            attributes[f"{name}_coef_"] = coef.copy()
    return attributes


def check_offset(channel: str, effects: Effects, names: tuple[str, ...]) -> None:
    """Refuse effects under which the rates at x = 0 would overflow."""
    if abs(effects.offset).max() > _LARGEST_OFFSET:
        worst = effects.columns[abs(effects.peak * effects.coef.T).max(axis=0).argmax()]
        text = (
            "The covariate {name!r} lies so far from 0, for the size of its effect, that "
            "{channel}_rates_, which hold where it is 0, would overflow. Subtract a typical value "
            "from it, such as {mean:.6g}. If the effect grows without end, raise prior_strength."
        )
        fields = {"name": names[worst], "channel": channel, "mean": effects.mean[worst]}
        raise InputError("covariate_far_from_zero", text, **fields)


def _as_coef(name: str, value: Any, n_effects: int, n_states: int) -> np.ndarray:
    """Give coefficients the shape (n_effects, 1 or n_states)."""
    coef = _as_finite(name, value)
    if coef.shape not in ((n_effects,), (n_effects, n_states)):
        raise ValueError(
            f"{name} has shape {coef.shape}, but needs {(n_effects,)} or {(n_effects, n_states)}: "
            f"a number for each of {name.split('_')[0]}_covariates, or for each and each state."
        )
    return coef if coef.ndim == 2 else coef[:, None]


def _as_finite(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO" and not np.ma.is_masked(value):
            array = array.astype(float)
            if (abs(array) <= LARGEST_COVARIATE).all():
                return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must hold finite numbers, with none missing, but is {value!r:.60}.")


def check_design(model: Arguments, design: Design, like: Parameters) -> None:
    """Refuse covariates whose effects no data could tell apart, and warn if these data cannot."""
    assert like.covariates is not None
    for name, spec in channel_specs(model).items():
        if not (spec.learns_coef and (effects := like.channels[name].effects)):
            continue
        values = design.cells.values[:, effects.columns]
        names, argument = np.array(spec.covariates, dtype=object), f"{name}_covariates"
        if fault := _repetition(values, names):
            text = "In X, {fault}. Take {which} out of {argument}."
            which = "it" if fault.kind == "constant_covariate" else "one"
            raise InputError(fault.kind, text, fault=fault, which=which, argument=argument)
        if spec.learned:
            phases = curve_phases(design.cells.phases, like.period, bool(model.weekly))
            _check_against_curves(values[design.cells.levels], phases, names, name)
        column, steps = _INFORMING[name]
        informing = values[design.steps[:, column] > 0]
        if len(informing) < len(values) and (fault := _repetition(informing, names)):
            text = "In the steps {steps}, {fault}. So {channel}_coef_ is arbitrary there."
            warn_user(Message(fault.kind, text, steps=steps, fault=fault, channel=name))


def dependence(
    covariance: np.ndarray, unexplained: np.ndarray | None = None
) -> tuple[str, np.ndarray] | None:
    """Find covariates whose effects no data could tell apart, for the estimator or for a cohort.

    Both matrices have the shape (K, K). `unexplained` is the covariance of what the curves cannot
    hold. The result is "constant", "collinear" or "curves", with a mask of the columns at fault.
    """
    scales = np.sqrt(np.diag(covariance))
    if not scales.all():
        return "constant", scales == 0
    for kind, matrix in ("collinear", covariance), ("curves", unexplained):
        if matrix is not None:
            variances, blends = np.linalg.eigh(matrix / np.outer(scales, scales))
            if (faulty := abs(blends[:, variances < _DEPENDENT]).sum(axis=1) > 1e-3).any():
                return kind, faulty
    return None


def curve_phases(times: np.ndarray, period: int, weekly: bool) -> np.ndarray:
    """Number the phases that a learned curve tells apart. A weekly one has two kinds of day."""
    phases, day = times % period, period // 7
    return phases % day + day * (phases >= 5 * day) if weekly else phases


def _repetition(values: np.ndarray, names: np.ndarray) -> Message | None:
    """Describe a covariate that is constant, or some that follow from each other."""
    match dependence(_products(_centred(values))):
        case "constant", faulty:
            text = "the covariate {name!r} is constant, so the rates already hold its effect"
            return Message("constant_covariate", text, name=names[faulty.argmax()])
        case _, faulty:
            text = (
                "the covariates {names} say the same: one follows from the rest, as when every "
                "group has a column"
            )
            return Message("collinear_covariates", text, names=some(names[faulty].tolist()))
    return None


def _check_against_curves(
    values: np.ndarray, phases: np.ndarray, names: np.ndarray, channel: str
) -> None:
    """Refuse covariates, given by cell, that follow from the phase."""
    centred, sizes = _centred(values), np.bincount(phases).clip(1)
    means = sum_rows(centred, phases, len(sizes)) / sizes[:, None]
    if fault := dependence(_products(centred), _products(centred - means[phases])):
        text = (
            "In X, the time within the period tells the value of {names}, so the learned curve "
            "{channel}_activity already holds that effect. Take it out of {channel}_covariates, "
            "or use a shorter period or a given curve."
        )
        listed = " a blend of " * int(fault[1].sum() > 1) + some(names[fault[1]].tolist())
        raise InputError("covariate_in_curves", text, names=listed.strip(), channel=channel)


def _centred(values: np.ndarray) -> np.ndarray:
    """Centre columns so that a constant is exactly 0, and scale them so that no square is lost."""
    shifted = values - values[:1]
    sizes = abs(shifted).max(axis=0, initial=0)
    shifted /= np.where(sizes > 0, sizes, 1)
    return shifted - shifted.sum(axis=0) / max(len(values), 1)


def _products(centred: np.ndarray) -> np.ndarray:
    return centred.T @ centred / max(len(centred), 1)


def check_cells(sequences: Sequences, like: Parameters) -> None:
    """Refuse covariates with so many values that their tables would not fit in memory."""
    size = _BYTES_A_CELL * max(like.n_states, 8)
    remedy = "Round the covariates, so that they take fewer values, or pass fewer rows at a time."
    try:  # the number of steps is a bound that costs nothing to count
        check_memory(size * int(sequences.spans.sum()), remedy)
    except InputError:
        n_cells = Runs(sequences, like.period).n_cells
        check_memory(size * n_cells, remedy, "The tables for the covariates")


def read_values(
    given: Any, parameters: Parameters, shape: tuple[int, ...], channels: tuple[str, ...] = CHANNELS
) -> np.ndarray:
    """Check the `covariates` that a method is given, and give the shape (*shape, n_covariates).

    Only those of some `channels` are needed.
    """
    if not (given is None or isinstance(given, Mapping | pd.DataFrame | pd.Series)):
        raise ValueError(f"covariates must be a dict or a DataFrame, but is {given!r:.60}.")
    if not parameters.covariates:
        return np.zeros((*shape, 0))
    names = parameters.covariates.names
    values = np.zeros((*shape, len(names)))
    needed = [each.effects for name, each in parameters.channels.items() if name in channels]
    for column in sorted({int(c) for effects in needed if effects for c in effects.columns}):
        if given is None or (name := names[column]) not in given:
            raise ValueError(
                f"The model needs a value of the covariate {names[column]!r}. Give it as "
                f"covariates={{{names[column]!r}: ...}}."
            )
        array = _as_finite(f"The covariate {name!r}", given[name])
        try:
            values[..., column] = np.broadcast_to(array.item() if array.size == 1 else array, shape)
        except ValueError:
            wanted = "one number" + f", or an array that broadcasts to {shape}" * bool(shape)
            raise ValueError(
                f"The covariate {name!r} has shape {array.shape}, but must be {wanted}."
            ) from None
    return values


def warn_of_new_values(
    model: Arguments,
    parameters: Parameters,
    values: np.ndarray,
    channels: tuple[str, ...] = CHANNELS,
) -> None:
    """Warn of values, of shape (n, n_covariates), outside those of the fit or past a bound."""
    if not parameters.covariates:
        return
    (names, summary), faults = parameters.covariates, []
    low, high = ([extreme(column) for column in values.T] for extreme in (np.min, np.max))
    for name, channel in parameters.channels.items():
        if name not in channels or not (effects := channel.effects):
            continue
        # Coefficients that were given owe nothing to the range of the fit.
        is_learned = getattr(model, f"{name}_coef") is None
        for c in effects.columns if summary is not None and is_learned else ():
            least, _, most = summary[c]  # type: ignore[index]
            if low[c] < least or high[c] > most:
                value = low[c] if low[c] < least else high[c]
                faults.append(
                    f"The covariate {names[c]!r} is {value:g}, but the fit saw only {least:g} to "
                    f"{most:g}, so its effect is extrapolated."
                )
        highest = np.exp(effects.logs(values).max(axis=0)) * channel.totals * channel.peaks
        if highest.max() > TOO_LIKELY:
            event = "move" if name == "transition" else "sighting"
            faults.append(
                f"The covariates give a {event} a chance of up to {highest.max():.3g} in state "
                f"{highest.argmax()}, which is cut to just below 1."
            )
    if faults:
        warn_user(Message("new_covariates", "{faults}", faults=" ".join(dict.fromkeys(faults))))


def at_values(model: Arguments, parameters: Parameters, given: Any, name: str) -> Parameters:
    """Give parameters in which one channel has no effects, but is at one value of each."""
    values, channel = read_values(given, parameters, (), (name,))[None], parameters.channels[name]
    if not (cells := channel.mean_cells):
        return parameters
    warn_of_new_values(model, parameters, values, (name,))
    fields: dict[str, Any] = {name: channel.in_cells(cells._replace(values=values))}
    return parameters._replace(**fields)
