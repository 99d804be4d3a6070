"""The command's models, one a subject or one for all, and the file that holds them."""

import warnings
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from adhmm_sklearn.archive import container
from adhmm_sklearn.cli.arguments import READING
from adhmm_sklearn.cli.limits import check_size
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage as single
from adhmm_sklearn.events import EventBinner, binner_from_dict, binner_to_dict
from adhmm_sklearn.events.places import MAX_PLACES
from adhmm_sklearn.messages.text import some
from adhmm_sklearn.subjectwise import SubjectwiseHMM, locating_model
from adhmm_sklearn.subjectwise import storage as subjectwise
from adhmm_sklearn.subjectwise.cohort import by_subject


class Track(NamedTuple):
    """One subject's compact rows, and the model for them, whose state i is ``places[i]``."""

    subject: Any
    X: pd.DataFrame
    model: ActivityDrivenHMM
    places: np.ndarray

    @property
    def n_sightings(self) -> int:
        """The steps in which the subject was seen."""
        return int(np.count_nonzero(np.asarray(self.X["symbol"]) > 0))


class Models(NamedTuple):
    """A fitted estimator and its binner, with the options that read their log."""

    estimator: SubjectwiseHMM | ActivityDrivenHMM
    binner: EventBinner
    reading: dict[str, Any]

    def tracks(self, log: pd.DataFrame) -> list[Track]:
        """Bin a log, and give each subject that has a model."""
        model, X = self.estimator, self.binner.set_params(compact=True).transform(log)
        if isinstance(model, ActivityDrivenHMM):
            places = self.binner.places_
            check_size(X, _period(model), len(places) - 1, pooled=True)
            return [Track(subject, rows, model, places) for subject, rows in by_subject(X).items()]
        known = model.estimators_.keys() | model.failures_.keys()
        if unseen := [subject for subject in log["subject"].unique() if subject not in known]:
            raise ValueError(
                f"There is no model for the subjects {some(unseen)}, who were not in the fitted "
                "log. Fit them too, or fit with --pooled, whose one model serves anybody."
            )
        period = max(map(_period, model.estimators_.values()))
        check_size(X, period, max(map(len, model.places_.values())) - 1, pooled=False)
        return [
            Track(subject, rows, model.estimators_[subject], model.places_[subject])
            for subject, rows in model.bin(log).items()
        ]

    def write(self, file: BinaryIO) -> None:
        """Write what the estimator's own `load` reads, and beside it what `predict` needs."""
        # Whoever loads this in Python expects a row a step, and none of this run's bars or jobs.
        model = self.estimator.set_params(verbose=False, n_jobs=None)
        self.binner.set_params(compact=False)
        command = {"reading": self.reading}
        if isinstance(model, ActivityDrivenHMM):
            kind, data = single.KIND, single.describe(model)
            command["binner"] = binner_to_dict(self.binner)
        else:
            kind = subjectwise.KIND
            data = subjectwise.describe(model.set_params(binner__compact=False))
        container.write(file, {"kind": kind, "model": data, "command": command})


def fit_models(
    log: pd.DataFrame,
    reading: dict[str, Any],
    binner: EventBinner,
    *,
    pooled: bool,
    period: str | None,
    **running: Any,
) -> Models:
    """Fit the default model. `running` is the estimator's `n_jobs` and `verbose`."""
    binner.set_params(compact=True)
    if pooled:
        X = binner.fit_transform(log)
        model = _template(binner.period_, period).set_params(**running)
        check_size(X, _period(model), len(binner.places_) - 1, pooled)
        return Models(model.fit(X), binner, reading)
    trial = clone(binner).set_params(max_places=MAX_PLACES, min_count=1)
    with warnings.catch_warnings(action="ignore"):  # the fit repeats those that matter
        X = trial.fit_transform(log)
    template = _template(trial.period_, period)
    check_size(X, _period(template), binner.max_places, pooled)
    models = SubjectwiseHMM(binner, template if period else None, **running).fit(log)
    return Models(models, models.binner_, reading)


def _template(steps_per_day: int, period: str | None) -> ActivityDrivenHMM:
    model, weekly = locating_model(steps_per_day), period == "week"
    if period is not None:
        model.set_params(weekly=weekly, period=steps_per_day * (7 if weekly else 1))
    return model


def _period(model: ActivityDrivenHMM) -> int:
    return model.period or 1


def read_models(path: Path) -> Models:
    """Undo `Models.write`."""
    with container.reading(path, subjectwise.KIND, single.KIND) as manifest:
        if "command" in manifest:
            return _rebuild(manifest["kind"], manifest["model"], manifest["command"])
    raise ValueError(
        f"{path} was saved from Python, and lacks the options for reading a log. Load it in "
        "Python, or make one with adhmm fit."
    )


def _rebuild(kind: str, data: dict[str, Any], command: dict[str, Any]) -> Models:
    reading = command["reading"]
    if not all(name in READING and isinstance(v, str | bool | None) for name, v in reading.items()):
        raise ValueError("its options for reading a log are unknown")
    if kind == subjectwise.KIND:
        models = subjectwise.rebuild(SubjectwiseHMM, data)
        return Models(models, models.binner_, reading)
    model, binner = single.rebuild(ActivityDrivenHMM, data), binner_from_dict(command["binner"])
    if not subjectwise.covers(model, binner.places_):
        raise ValueError("its places do not match its model")
    return Models(model, binner, reading)
