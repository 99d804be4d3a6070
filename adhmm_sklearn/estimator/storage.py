"""An `ActivityDrivenHMM` as the plain data that a saved file holds, and back."""

import numbers
from typing import Any

from adhmm_sklearn.archive import container
from adhmm_sklearn.estimator.fitting import Monitor
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.estimator.settings import check_count

KIND = "ActivityDrivenHMM"


def describe(model: Any) -> dict[str, Any]:
    """List a model's arguments and attributes, and refuse one that could not be loaded."""
    _check(model)
    attributes = {name: value for name, value in vars(model).items() if _is_attribute(name)}
    if (monitor := attributes.get("monitor_")) is not None:
        attributes["monitor_"] = {
            "tol": monitor.tol,
            "n_iter": monitor.n_iter,
            "verbose": monitor.verbose,
            "history": [float(value) for value in monitor.history],
            "iter": monitor.iter,
            "converged": monitor.converged,
        }
    return {"params": model.get_params(deep=False), "attributes": attributes}


def rebuild(cls: Any, data: dict[str, Any]) -> Any:
    """Undo `describe`, trusting nothing."""
    model, attributes = container.construct(cls, data["params"]), data["attributes"]
    if not all(map(_is_attribute, attributes)):
        raise ValueError("the names of its attributes must end in an underscore")
    vars(model).update(attributes)
    if (stored := attributes.get("monitor_")) is not None:
        history = [float(value) for value in stored["history"]]
        spent, met = check_count("iter", stored["iter"], 0), bool(stored["converged"])
        model.monitor_ = Monitor(
            stored["tol"], stored["n_iter"], stored["verbose"], history, spent, met
        )
    _check(model)
    return model


def _is_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _check(model: Any) -> None:
    parameters_of(model)
    freedom = getattr(model, "n_curve_parameters_", 0.0)
    if not (isinstance(freedom, numbers.Real) and abs(float(freedom)) < float("inf")):
        raise ValueError(f"n_curve_parameters_ must be a finite number, but is {freedom!r:.60}.")
