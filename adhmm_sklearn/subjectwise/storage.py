"""A `SubjectwiseHMM` and its population prior as plain data, and back."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.archive import container
from adhmm_sklearn.archive.container import decode_label, encode_label
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage as single
from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.events import EventBinner, binner_from_dict, binner_to_dict
from adhmm_sklearn.events import binner as binners
from adhmm_sklearn.events.binner import clock_of
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.io.side_table import PLACES
from adhmm_sklearn.messages.text import quote
from adhmm_sklearn.subjectwise.counts import PlaceCounts
from adhmm_sklearn.subjectwise.legacy import NEWER_ARGUMENTS, completed_choice
from adhmm_sklearn.subjectwise.models import EVERYONE, Models, Selection
from adhmm_sklearn.subjectwise.prior import PopulationPrior
from adhmm_sklearn.subjectwise.ratios import Effects
from adhmm_sklearn.subjectwise.settings import Settings, place_table
from adhmm_sklearn.subjectwise.tracks import TrackFitter

if TYPE_CHECKING:
    from adhmm_sklearn.subjectwise.hmm import SubjectwiseHMM

KIND = "SubjectwiseHMM"


def format_of(model: "SubjectwiseHMM") -> int:
    """Give the oldest version of the format that can hold a fitted model."""
    check_is_fitted(model)
    parts = [model.estimator, model.population_, *model.estimators_.values()]
    versions = [single.format_of(part) for part in parts if part is not None]
    versions += map(binners.format_version, (model.binner, model.binner_))
    has_receivers = model.places is not None and "receiver" in PLACES.columns_of(model.places)
    if model._prior or model._centres:
        versions.append(4)
    if model.pooled or model.pooled_ or model.recipe_weights_ or has_receivers:
        versions.append(3)
    return max(2 if _newer_arguments(model) or model.calibration_ else 1, *versions)


def describe(model: "SubjectwiseHMM") -> dict[str, Any]:
    """List the arguments, the binner, and the model or the failure of each subject."""
    models, params = Models.of(model), model.get_params(deep=False)
    params = {name: params[name] for name in params.keys() - NEWER_ARGUMENTS.keys()}
    params = dict(sorted((params | _newer_arguments(model)).items()))
    if model.binner is not None:
        params["binner"] = binners.stored_params(model.binner)
    if model.estimator is not None:
        params["estimator"] = single.stored_params(model.estimator, as_base=True)
    if model.places is not None:
        params["places"] = describe_places(model.places)

    def own(key: Any) -> dict[str, Any]:
        places = encode_label(list(models.spaces[key].places))
        estimator = single.describe(models.estimators[key], as_base=True)
        return {"places": places, "model": estimator, **describe_counts(models, key)}

    return {
        "params": params,
        "binner": binner_to_dict(model.binner_),
        "population": model.population_ and single.describe(model.population_, as_base=True),
        "away": model.away_,
        **describe_shared(models),
        **({"pooled": own(EVERYONE)} if models.pooled else {}),
        "subjects": [
            {"subject": encode_label(subject), "sightings": model.n_sightings_.get(subject, 0)}
            | ({} if models.pooled else own(subject))
            | ({"added": True} if subject in models.newcomers else {})
            for subject in model.estimators_
        ],
        "failures": [
            {"subject": encode_label(subject), "reason": reason}
            for subject, reason in model.failures_.items()
        ],
    }


def rebuild(cls: type["SubjectwiseHMM"], data: dict[str, Any]) -> Any:
    """Undo `describe`, trusting nothing."""
    model = container.construct(cls, data["params"])
    if model.binner is not None:
        model.binner = container.construct(EventBinner, binners.rebuild_params(model.binner))
        Options.of(model.binner)
    if model.estimator is not None:
        model.estimator = container.construct(ActivityDrivenHMM, model.estimator)
    model.places = rebuild_places(model.places)
    binner, population = binner_from_dict(data["binner"]), data["population"]
    population = None if population is None else single.rebuild(ActivityDrivenHMM, population)
    failures = {decode_label(f["subject"]): str(f["reason"]) for f in data["failures"]}
    known, away = set(binner.places_), rebuild_away(data.get("away"), binner)
    table = place_table(model.places, binner, clock_of(binner))
    shared, n_sightings = rebuild_shared(data, binner, population, away), {}
    for entry in data["subjects"]:
        subject = decode_label(entry["subject"])
        if subject is EVERYONE or subject in n_sightings or subject in failures:
            raise ValueError(f"the subject {quote(subject)} comes twice, or has no label")
        n_sightings[subject] = check_count("sightings", entry.get("sightings", 0), 0)
    entries = dict(zip(n_sightings, data["subjects"], strict=True))
    estimators, spaces, counts = {}, {}, {}
    for key, entry in ({EVERYONE: data["pooled"]} if "pooled" in data else entries).items():
        places = label_array(decode_label(entry["places"]))
        estimators[key] = single.rebuild(ActivityDrivenHMM, entry["model"])
        spaces[key] = StateSpace(places, away, table)
        suits = spaces[key].suits(estimators[key]) and known.issuperset(places)
        if not (suits and places[-1] == binner.places_[-1]):
            raise ValueError(f"the places of {quote(key)} do not match its model or the binner")
        if shared.prior:
            counts[key] = rebuild_counts(entry, len(places))
    if not entries:
        raise ValueError("it has no subjects")
    added = frozenset(subject for subject, entry in entries.items() if entry.get("added") is True)
    models = shared._replace(estimators=estimators, spaces=spaces, counts=counts, newcomers=added)
    model.__dict__.update(models._replace(n_sightings=n_sightings, failures=failures).attributes())
    return model


def describe_shared(models: Models) -> dict[str, Any]:
    """Write what all subjects' models have in common, but for the binner and the population."""
    data: dict[str, Any] = {"effects": models.effects.describe()} if models.effects else {}
    if models.centres:
        data["centres"] = [list(each) for each in models.centres.items()]
    if models.prior:
        data["prior"] = models.prior.describe()
        data["prior"]["places"] = encode_label(data["prior"]["places"])
    if models.away_in_gaps:
        data["gaps"] = "away"
    return data | {"choice": models.selection.describe()}


def rebuild_shared(
    data: dict[str, Any], binner: EventBinner, population: ActivityDrivenHMM | None, away: Any
) -> Models:
    """Undo `describe_shared`, trusting nothing. The models have no subjects."""
    selection = Selection.rebuild(completed_choice(data.get("choice"), away))
    centres = {str(name): float(value) for name, value in data.get("centres", ())}
    if not np.isfinite(list(centres.values())).all():
        raise ValueError("the centres of its covariates are not finite")
    if (prior := data.get("prior")) is not None:
        prior = PopulationPrior.rebuild(
            prior | {"places": decode_label(prior["places"])}, population
        )
        if (prior.presence is None) != (not away):
            raise ValueError("its prior does not match its states")
    if data.get("gaps") not in (None, "away" if away else None):
        raise ValueError("its meaning of a gap is unknown")
    effects, is_away = Effects.rebuild(data.get("effects")), data.get("gaps") == "away"
    return Models(binner, selection, population, effects, centres, prior, away_in_gaps=is_away)


def describe_counts(models: Models, key: Any) -> dict[str, Any]:
    """Write the counts behind one model's prior, if it has them."""
    return {"counts": list(models.counts[key])} if key in models.counts else {}


def rebuild_counts(data: dict[str, Any], n_places: int) -> PlaceCounts:
    """Undo `describe_counts`, trusting nothing."""
    by_place, routes = (np.array(each, float) for each in data["counts"])
    by_place, routes = by_place.reshape(3, n_places), routes.reshape(-1, 3)
    numbers = np.append(by_place, routes)
    if not (np.isfinite(numbers).all() and numbers.min() >= 0 and (routes[:, :2] < n_places).all()):
        raise ValueError("its counts are out of range")
    return PlaceCounts(by_place, routes)


def describe_places(places: Any) -> dict[str, Any] | None:
    """Write the columns that a table of places needs, with null for an empty cell."""
    return None if places is None else binners.stored_table(places, PLACES)


def rebuild_places(data: Any) -> pd.DataFrame | None:
    """Undo `describe_places`."""
    return binners.rebuild_table(data)


def rebuild_away(label: Any, binner: EventBinner) -> str | None:
    """Check the stored label of being out of range."""
    if label is not None and (not isinstance(label, str) or label in binner.places_.tolist()):
        raise ValueError("its label for away is not text, or is a place's")
    return label


def _newer_arguments(model: "SubjectwiseHMM") -> dict[str, Any]:
    """Give the newer arguments that are not at their defaults."""
    values = {name: getattr(model, name) for name in NEWER_ARGUMENTS}
    return {
        name: value
        for name, value in values.items()
        if value is not None and (name == "places" or value != NEWER_ARGUMENTS[name])
    }


class StoredPrior(NamedTuple):
    """What a population carries to a later fit, which then needs no cross-validation of its own."""

    shared: Models
    prior: PopulationPrior
    members: frozenset[int]  # the seeds of the subjects in the prior's counts


def store_prior(fitter: TrackFitter, shared: Models, seeds: list[int]) -> None:
    """Put the rest of a prior into its population's `cohort_`, to be saved and pickled with it."""
    if shared.population is None:
        return
    with suppress(ValueError):  # labels that cannot be saved; later batches then estimate anew
        data = describe_shared(shared._replace(prior=fitter.prior))
        members = np.array(sorted(set(seeds)) if data["prior"]["places"] else [], dtype=np.int64)
        settings = _fingerprint(fitter.settings)
        shared.population.cohort_ = {"settings": settings, **data, "members": members}


def read_prior(population: ActivityDrivenHMM | None, settings: Settings) -> StoredPrior | None:
    """Undo `store_prior`, unless there is none or the settings ask for something else."""
    data = getattr(population, "cohort_", None)
    try:
        if data is None or data["settings"] != _fingerprint(settings):
            return None
    except ValueError:
        return None
    shared = rebuild_shared(data, settings.binner, population, settings.away)
    if shared.prior is None or settings.pooling not in (None, shared.selection.pooling):
        return None
    if verdict := shared.selection.verdict:
        verdict = f"This is the outcome for the log that supplied the population. {verdict}"
    selection, members = shared.selection._replace(verdict=verdict), map(int, data["members"])
    return StoredPrior(shared._replace(selection=selection), shared.prior, frozenset(members))


def _fingerprint(settings: Settings) -> str:
    """Hash every setting that a selection depends on. Pooling is compared by its outcome."""
    # Each batch may bring its own table of subjects.
    binner = clone(settings.binner).set_params(compact=False, subjects=None, places=None)
    template = clone(settings.template).set_params(n_jobs=None, verbose=False)
    described = [
        binners.stored_params(binner),
        type(template).__qualname__,
        single.stored_params(template),
        describe_places(settings.places),
        [bool(settings.share_curves), settings.is_given, settings.away, settings.check],
    ]
    return container.digest(described)
