"""An `ActivityDrivenHMM` as the plain data that a saved file holds, and back."""

import datetime as dt
import numbers
import re
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from adhmm_sklearn.archive import container
from adhmm_sklearn.estimator import covariates
from adhmm_sklearn.estimator.fitting import Monitor
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.estimator.settings import CURVES, as_names, check_count, fitted_or_given

if TYPE_CHECKING:
    from adhmm_sklearn.estimator.hmm import ActivityDrivenHMM

KIND = "ActivityDrivenHMM"

# What version 1 of the format, and the pickles of its time, lack, with the defaults.
_SINCE_2: dict[str, Any] = {
    "destination_activity": None,
    "destination_smoothness": 1.0,
    "closures": None,
    "move_prior": None,
    "move_prior_strength": None,
    "leave_prior": None,
    "leave_prior_strength": None,
    "rtol": 0.0,
}
# What version 2 lacks too.
_SINCE_3: dict[str, Any] = {
    "transition_covariates": None,
    "emission_covariates": None,
    "transition_coef": None,
    "emission_coef": None,
    "effects_per_state": "",
}
NEWER_ARGUMENTS = _SINCE_2 | _SINCE_3
# A file leaves these out if a fit set them to None.
_NEWER_ATTRIBUTES = ("destination_activity_", "origin_", *covariates.ATTRIBUTES)


def stored_params(model: "ActivityDrivenHMM", as_base: bool = False) -> dict[str, Any]:
    """List the arguments of a model, fitted or not, without the newer ones at their defaults.

    A model that will be loaded `as_base` lists the arguments of `ActivityDrivenHMM`, not its own.
    """
    names = _base_arguments() if as_base else model.get_params(deep=False)
    params = {name: getattr(model, name) for name in names}
    for name in ("transition_covariates", "emission_covariates"):
        if hasattr(params.get(name), "ndim"):  # a file holds no arrays of text
            params[name] = list(as_names(name, params[name]) or ())
    return {name: value for name, value in params.items() if not _is_left_out(name, value)}


def format_of(model: "ActivityDrivenHMM") -> int:
    """Give the oldest version of the format that can hold a model, fitted or not."""
    if getattr(model, "origin_", None) is not None or _outlasts_period(model):
        return 4
    has_effects = any(getattr(model, name, None) is not None for name in covariates.ATTRIBUTES)
    if has_effects or not all(_is_left_out(name, getattr(model, name)) for name in _SINCE_3):
        return 3
    plain = all(_is_left_out(name, getattr(model, name)) for name in _SINCE_2)
    plain &= model.acceleration != "anderson"
    return 1 if plain and getattr(model, "destination_activity_", None) is None else 2


def _outlasts_period(model: "ActivityDrivenHMM") -> bool:
    """Whether a model has both a period and a curve that does not repeat."""
    period = fitted_or_given(model, "period")[1]
    curves = (getattr(model, name + end, ()) for name in CURVES for end in ("", "_"))
    return period is not None and any(np.shape(curve)[:1] > (period,) for curve in curves)


def completed(state: dict[str, Any]) -> dict[str, Any]:
    """Add to a stored model's `vars` the newer arguments and attributes that it lacks."""
    fitted = dict.fromkeys(_NEWER_ATTRIBUTES) if "n_iter_" in state else {}
    return NEWER_ARGUMENTS | fitted | state


@cache
def _base_arguments() -> list[str]:
    from adhmm_sklearn.estimator.hmm import ActivityDrivenHMM  # which imports this module

    return list(ActivityDrivenHMM().get_params())


def _is_left_out(name: str, value: Any) -> bool:
    is_plain = value is None or isinstance(value, numbers.Real | str)
    return name in NEWER_ARGUMENTS and is_plain and value == NEWER_ARGUMENTS[name]


def describe(model: "ActivityDrivenHMM", as_base: bool = False) -> dict[str, Any]:
    """List a model's arguments and attributes, and refuse one that could not be loaded."""
    _check(model)
    attributes = {name: value for name, value in sorted(vars(model).items()) if _is_attribute(name)}
    for name in _NEWER_ATTRIBUTES:
        if "n_iter_" in attributes and attributes.get(name) is None:
            attributes.pop(name, None)  # `completed` brings it back
    if (monitor := attributes.get("monitor_")) is not None:
        attributes["monitor_"] = {
            "tol": monitor.tol,
            "n_iter": monitor.n_iter,
            "verbose": monitor.verbose,
            "history": [float(value) for value in monitor.history],
            "iter": monitor.iter,
            "converged": monitor.converged,
        }
    return {"params": stored_params(model, as_base), "attributes": attributes}


def rebuild(cls: type["ActivityDrivenHMM"], data: dict[str, Any]) -> Any:
    """Undo `describe`, trusting nothing."""
    model, attributes = container.construct(cls, data["params"]), data["attributes"]
    if not all(map(_is_attribute, attributes)):
        raise ValueError("the names of its attributes must end in an underscore")
    vars(model).update(completed(vars(model) | attributes))
    if (stored := attributes.get("monitor_")) is not None:
        history = [float(value) for value in stored["history"]]
        spent, met = check_count("iter", stored["iter"], 0), bool(stored["converged"])
        model.monitor_ = Monitor(stored["tol"], stored["n_iter"], stored["verbose"])
        model.monitor_.restore(history, spent, met)
    _check(model)
    return model


def _is_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _check(model: "ActivityDrivenHMM") -> None:
    parameters_of(model)
    if (origin := getattr(model, "origin_", None)) is not None:
        is_date = isinstance(origin, str) and re.fullmatch(r"[\d-]{10}T[\d:]{8}", origin)
        if not (is_date and dt.datetime.fromisoformat(origin)):
            raise ValueError(f"origin_ must be like '2024-01-01T00:00:00', but is {origin!r:.60}.")
    freedom = getattr(model, "n_curve_parameters_", 0.0)
    if not (isinstance(freedom, numbers.Real) and abs(float(freedom)) < float("inf")):
        raise ValueError(f"n_curve_parameters_ must be a finite number, but is {freedom!r:.60}.")
