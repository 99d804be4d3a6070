"""A `SubjectwiseHMM` as plain data and as a file, and back."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.archive import container
from adhmm_sklearn.archive.labels import decode_label, encode_label
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage as single
from adhmm_sklearn.events import EventBinner, binner_from_dict, binner_to_dict
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.events.windows import interval_rows
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.text import quote

KIND = "SubjectwiseHMM"


def describe(model: Any) -> dict[str, Any]:
    """List the arguments, the binner, and the model or the failure of each subject."""
    check_is_fitted(model)
    params = model.get_params(deep=False)
    if model.binner is not None:
        params["binner"] = _binner_params(model.binner)
    if model.estimator is not None:
        params["estimator"] = single.stored_params(model.estimator)
    return {
        "params": params,
        "binner": binner_to_dict(model.binner_),
        "population": model.population_ and single.describe(model.population_),
        "subjects": [
            {
                "subject": encode_label(subject),
                "places": encode_label(list(model.places_[subject])),
                "model": single.describe(estimator),
            }
            for subject, estimator in model.estimators_.items()
        ],
        "failures": [
            {"subject": encode_label(subject), "reason": reason}
            for subject, reason in model.failures_.items()
        ],
    }


def rebuild(cls: Any, data: dict[str, Any]) -> Any:
    """Undo `describe`, trusting nothing."""
    model = container.construct(cls, data["params"])
    if model.binner is not None:
        params = {name: decode_label(value) for name, value in model.binner.items()}
        model.binner = container.construct(EventBinner, params)
        Options.of(model.binner)
    if model.estimator is not None:
        model.estimator = container.construct(ActivityDrivenHMM, model.estimator)
    model.binner_, population = binner_from_dict(data["binner"]), data["population"]
    model.population_ = (
        None if population is None else single.rebuild(ActivityDrivenHMM, population)
    )
    model.failures_ = {decode_label(f["subject"]): str(f["reason"]) for f in data["failures"]}
    model.estimators_, model.places_ = {}, {}
    known, other = set(model.binner_.places_), model.binner_.places_[-1]
    for entry in data["subjects"]:
        subject, places = decode_label(entry["subject"]), decode_label(entry["places"])
        estimator = single.rebuild(ActivityDrivenHMM, entry["model"])
        if subject in model.estimators_ or subject in model.failures_:
            raise ValueError(f"the subject {quote(subject)} comes twice")
        suits = StateSpace(label_array(places)).suits(estimator)
        if not (suits and known.issuperset(places) and places[-1] == other):
            raise ValueError(f"the places of {quote(subject)} do not match its model or the binner")
        model.estimators_[subject], model.places_[subject] = estimator, label_array(places)
    if not model.estimators_:
        raise ValueError("it has no subjects")
    return model


def _binner_params(binner: EventBinner) -> dict[str, Any]:
    params = binner.get_params()
    params |= {option: interval_rows(params[option], option) for option in ("windows", "outages")}
    return {name: encode_label(value) for name, value in params.items()}
