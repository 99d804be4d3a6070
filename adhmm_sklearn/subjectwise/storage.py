"""A `SubjectwiseHMM` as plain data and as a file, and back."""

from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.archive import container
from adhmm_sklearn.archive.labels import decode_label, encode_label
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage as single
from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.events import EventBinner, binner_from_dict, binner_to_dict
from adhmm_sklearn.events import storage as binners
from adhmm_sklearn.events.binner import clock_of
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.place_table import place_columns
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.text import quote
from adhmm_sklearn.subjectwise.choice import Choice
from adhmm_sklearn.subjectwise.models import EVERYONE, Models
from adhmm_sklearn.subjectwise.plan import place_table

KIND = "SubjectwiseHMM"

# What version 1 of the format, and the pickles of its time, lack, with the values that they imply.
NEWER_ARGUMENTS = {"away": False, "pooling": None, "places": None, "check": None, "period": "week"}
NEWER_ATTRIBUTES: dict[str, Any] = {
    **dict.fromkeys(["away_", "recipe_", "calibration_", "check_", "verdict_"]),
    "check_bands_": (),
    "pooling_": 0.0,
    "n_sightings_": {},
}


def format_of(model: Any) -> int:
    """Give the oldest version of the format that can hold a fitted model."""
    check_is_fitted(model)
    parts = [model.estimator, model.population_, *model.estimators_.values()]
    versions = [single.format_of(part) for part in parts if part is not None]
    versions += map(binners.format_version, (model.binner, model.binner_))
    return max(2 if _newer_arguments(model) or model.recipe_ else 1, *versions)


def describe(model: Any) -> dict[str, Any]:
    """List the arguments, the binner, and the model or the failure of each subject."""
    models, params = Models.of(model), model.get_params(deep=False)
    params = {name: params[name] for name in params.keys() - NEWER_ARGUMENTS.keys()}
    params = dict(sorted((params | _newer_arguments(model)).items()))
    if model.binner is not None:
        params["binner"] = binners.stored_params(model.binner)
    if model.estimator is not None:
        params["estimator"] = single.stored_params(model.estimator)
    if model.places is not None:
        params["places"] = describe_places(model.places)
    return {
        "params": params,
        "binner": binner_to_dict(model.binner_),
        "population": model.population_ and single.describe(model.population_),
        "away": model.away_,
        "choice": models.choice.describe(),
        "subjects": [
            {
                "subject": encode_label(subject),
                "places": encode_label(list(model.places_[subject])),
                "sightings": model.n_sightings_.get(subject, 0),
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
    model.places = rebuild_places(model.places)
    binner, population = binner_from_dict(data["binner"]), data["population"]
    population = None if population is None else single.rebuild(ActivityDrivenHMM, population)
    failures = {decode_label(f["subject"]): str(f["reason"]) for f in data["failures"]}
    choice = Choice.rebuild(data["choice"]) if "choice" in data else Choice()
    models = Models(binner, {}, {}, failures, {}, choice, population)
    known, away = set(binner.places_), rebuild_away(data.get("away"), binner)
    table = place_table(model.places, binner, clock_of(binner))
    for entry in data["subjects"]:
        subject, places = decode_label(entry["subject"]), label_array(decode_label(entry["places"]))
        estimator = single.rebuild(ActivityDrivenHMM, entry["model"])
        if subject is EVERYONE or subject in models.estimators or subject in failures:
            raise ValueError(f"the subject {quote(subject)} comes twice, or has no label")
        space = StateSpace(places, away, table)
        if not (
            space.suits(estimator) and known.issuperset(places) and places[-1] == binner.places_[-1]
        ):
            raise ValueError(f"the places of {quote(subject)} do not match its model or the binner")
        models.estimators[subject], models.spaces[subject] = estimator, space
        models.n_sightings[subject] = check_count("sightings", entry.get("sightings", 0), 0)
    if not models.estimators:
        raise ValueError("it has no subjects")
    models.assign_to(model)
    return model


def describe_places(places: Any) -> dict[str, Any] | None:
    """Write the columns that a table of places needs, with null for an empty cell."""
    if places is None:
        return None
    return {
        name: [
            None if pd.isna(cell) is True else encode_label(cell) for cell in cells.astype(object)
        ]
        for name, cells in place_columns(places).items()
    }


def rebuild_places(data: Any) -> pd.DataFrame | None:
    """Undo `describe_places`."""
    if data is None:
        return None
    columns = {name: label_array(decode_label(cells)) for name, cells in data.items()}
    return pd.DataFrame(columns).infer_objects()


def rebuild_away(label: Any, binner: EventBinner) -> str | None:
    """Check the stored label of being out of range."""
    if label is not None and (not isinstance(label, str) or label in binner.places_.tolist()):
        raise ValueError("its label for away is not text, or is a place's")
    return label


def _newer_arguments(model: Any) -> dict[str, Any]:
    """Give the newer arguments that are not at their defaults."""
    values = {name: getattr(model, name) for name in NEWER_ARGUMENTS}
    return {
        name: value
        for name, value in values.items()
        if value is not None and (name == "places" or value != NEWER_ARGUMENTS[name])
    }
