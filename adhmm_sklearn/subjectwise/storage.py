"""A `SubjectwiseHMM` and its population prior as plain data, and back."""

from collections import Counter
from dataclasses import replace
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
from adhmm_sklearn.subjectwise.counts import MoveCounts
from adhmm_sklearn.subjectwise.models import EVERYONE, Models, Selection
from adhmm_sklearn.subjectwise.prior import PopulationPrior
from adhmm_sklearn.subjectwise.ratios import Effects
from adhmm_sklearn.subjectwise.settings import Settings, place_table

if TYPE_CHECKING:
    from adhmm_sklearn.subjectwise.hmm import SubjectwiseHMM

KIND = "SubjectwiseHMM"

# What earlier formats, and the pickles of their time, lack, with the values that they imply.
NEWER_ARGUMENTS = {
    "away": False,
    "pooling": None,
    "places": None,
    "check": None,
    "period": "week",
    "pooled": False,
}
NEWER_ATTRIBUTES: dict[str, Any] = {
    **dict.fromkeys(["effects_", "_effects"]),
    **dict.fromkeys(["away_", "recipe_", "calibration_", "check_", "verdict_"]),
    "check_bands_": (),
    "pooling_": 0.0,
    "pooled_": False,
    "recipe_weights_": {},
    "n_sightings_": {},
}


def format_of(model: "SubjectwiseHMM") -> int:
    """Give the oldest version of the format that can hold a fitted model."""
    check_is_fitted(model)
    parts = [model.estimator, model.population_, *model.estimators_.values()]
    versions = [single.format_of(part) for part in parts if part is not None]
    versions += map(binners.format_version, (model.binner, model.binner_))
    has_receivers = model.places is not None and "receiver" in PLACES.columns_of(model.places)
    if model.pooled or model.pooled_ or model.recipe_weights_ or has_receivers:
        return 3
    return max(2 if _newer_arguments(model) or model.recipe_ else 1, *versions)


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
        return {"places": places, "model": single.describe(models.estimators[key], as_base=True)}

    return {
        "params": params,
        "binner": binner_to_dict(model.binner_),
        "population": model.population_ and single.describe(model.population_, as_base=True),
        "away": model.away_,
        **({"effects": models.effects.describe()} if models.effects else {}),
        "choice": models.selection.describe(),
        **({"pooled": own(EVERYONE)} if models.pooled else {}),
        "subjects": [
            {"subject": encode_label(subject), "sightings": model.n_sightings_.get(subject, 0)}
            | ({} if models.pooled else own(subject))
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
    selection = Selection.rebuild(data["choice"]) if "choice" in data else Selection()
    effects = Effects.rebuild(data.get("effects"))
    models = Models(binner, {}, {}, failures, {}, selection, population, effects)
    known, away = set(binner.places_), rebuild_away(data.get("away"), binner)
    table = place_table(model.places, binner, clock_of(binner))
    for entry in data["subjects"]:
        subject = decode_label(entry["subject"])
        if subject is EVERYONE or subject in models.n_sightings or subject in failures:
            raise ValueError(f"the subject {quote(subject)} comes twice, or has no label")
        models.n_sightings[subject] = check_count("sightings", entry.get("sightings", 0), 0)
    entries = dict(zip(models.n_sightings, data["subjects"], strict=True))
    for key, entry in ({EVERYONE: data["pooled"]} if "pooled" in data else entries).items():
        places = label_array(decode_label(entry["places"]))
        estimator = single.rebuild(ActivityDrivenHMM, entry["model"])
        space = StateSpace(places, away, table)
        suits = space.suits(estimator) and known.issuperset(places)
        if not (suits and places[-1] == binner.places_[-1]):
            raise ValueError(f"the places of {quote(key)} do not match its model or the binner")
        models.estimators[key], models.spaces[key] = estimator, space
    if not entries:
        raise ValueError("it has no subjects")
    model.__dict__.update(models.attributes())
    return model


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

    prior: PopulationPrior
    selection: Selection
    effects: Effects | None
    members: frozenset[int]  # the seeds of the subjects in the prior's counts

    def with_counts(self, more: MoveCounts) -> PopulationPrior:
        """Give the prior, with the counts of further subjects."""
        return replace(self.prior, counts=self.prior.counts + more)


def store_prior(
    prior: PopulationPrior, selection: Selection, effects: Effects | None, seeds: list[int]
) -> None:
    """Put the rest of a prior into its population's `cohort_`, to be saved and pickled with it."""
    if prior.population is None:
        return
    counts = prior.counts if prior.candidate.pooling else MoveCounts()
    places = list(dict.fromkeys([*counts.steps, *(p for move in counts.moves for p in move)]))
    try:
        labels, fingerprint = encode_label(places), _fingerprint(prior.settings)
    except ValueError:  # labels that cannot be saved; later batches then cross-validate anew
        return
    index = {place: i for i, place in enumerate(places)}
    moves = [(index[a], index[b], n) for (a, b), n in counts.moves.items()]
    prior.population.cohort_ = {
        "settings": _main_settings(prior.settings),
        "fingerprint": fingerprint,
        "choice": selection.describe(),
        **({"effects": effects.describe()} if effects else {}),
        "power": prior.distance_decay,
        "places": labels,
        "steps": [counts.steps[place] for place in places],
        "moves": np.array(moves, dtype=float) if moves else [],
        "leave": [counts.leave.get(place) for place in places],
        "members": np.array(sorted(set(seeds)), dtype=np.int64) if places else [],
    }


def read_prior(
    population: ActivityDrivenHMM | None, settings: Settings, space: StateSpace
) -> StoredPrior | None:
    """Undo `store_prior`, unless there is none or the settings ask for something else."""
    data = getattr(population, "cohort_", None)
    if data is None or data["settings"] != _main_settings(settings):
        return None
    try:  # formats 1 and 2 have only the main settings
        if "fingerprint" in data and data["fingerprint"] != _fingerprint(settings):
            return None
    except ValueError:
        return None
    selection, places = Selection.rebuild(data["choice"]), decode_label(data["places"])
    candidate = selection.candidate
    if candidate is None or settings.pooling not in (None, candidate.pooling):
        return None
    if effects := Effects.rebuild(data.get("effects")):
        settings = settings._replace(effects=effects.arguments(settings.pooled))
    elif settings.binner.covariates is not None or settings.binner.effects:
        return None
    moves: Any = {(places[int(a)], places[int(b)]): float(n) for a, b, n in data["moves"]}
    steps = dict(zip(places, data["steps"], strict=True))
    leave = {place: p for place, p in zip(places, data["leave"], strict=True) if p is not None}
    counts = MoveCounts(Counter(moves), Counter(steps), leave=leave)
    decay = float(data["power"])
    prior = PopulationPrior(settings, space, counts, decay, population, {}, candidate)
    if selection.verdict:
        source = "This is the outcome for the log that supplied the population."
        selection = selection._replace(verdict=f"{source} {selection.verdict}")
    if not (selection.weights or settings.is_given):
        selection = selection._replace(weights=((candidate.name, 1.0),))
    return StoredPrior(prior, selection, effects, frozenset(map(int, data["members"])))


def _main_settings(settings: Settings) -> list[bool]:
    return [settings.is_given, settings.away, settings.check, settings.places is not None]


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
        bool(settings.share_curves),
    ]
    return container.digest(described)
