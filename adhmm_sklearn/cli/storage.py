"""model.adhmm: what the estimator's own `load` reads, and beside it what `predict` needs."""

from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from adhmm_sklearn.archive import container
from adhmm_sklearn.cli.reading import Reading
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage as single
from adhmm_sklearn.events import binner_from_dict, binner_to_dict
from adhmm_sklearn.events.binner import clock_of
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise import storage as subjectwise
from adhmm_sklearn.subjectwise.choice import Choice
from adhmm_sklearn.subjectwise.models import EVERYONE, Models


def write_models(
    file: BinaryIO, settings: SubjectwiseHMM, models: Models, reading: Reading
) -> None:
    """Write the models that were fitted with some settings, and the options that read their log."""
    command = reading.describe()
    if models.pooled:
        kind, data = single.KIND, single.describe(models.estimators[EVERYONE])
        command["binner"], command["away"] = binner_to_dict(models.binner), models.away
        command["places"] = subjectwise.describe_places(settings.places)
        command["choice"] = models.choice.describe()
    else:
        models.assign_to(settings)
        kind, data = subjectwise.KIND, subjectwise.describe(settings)
    # Every fit of the command has a recipe, which version 1 lacks.
    container.write(file, {"kind": kind, "model": data, "command": command}, version=2)


class Stored(NamedTuple):
    """What a fit left for `predict`."""

    models: Models
    places: pd.DataFrame | None
    reading: Reading


def read_models(path: Path) -> Stored:
    """Undo `write_models`."""
    with container.reading(path, subjectwise.KIND, single.KIND) as manifest:
        if "command" in manifest:
            return _rebuild(manifest["kind"], manifest["model"], manifest["command"])
    raise ValueError(
        f"{path} was saved from Python, and lacks the options for reading a log. Load it in "
        "Python, or make one with adhmm fit."
    )


def _rebuild(kind: str, data: Any, command: Any) -> Stored:
    reading = Reading.rebuild(command)
    if kind == subjectwise.KIND:
        settings = subjectwise.rebuild(SubjectwiseHMM, data)
        return Stored(Models.of(settings), settings.places, reading)
    model, binner = single.rebuild(ActivityDrivenHMM, data), binner_from_dict(command["binner"])
    space = StateSpace(binner.places_, subjectwise.rebuild_away(command.get("away"), binner))
    if not space.suits(model):
        raise ValueError("its places do not match its model")
    choice = Choice.rebuild(command["choice"]) if "choice" in command else Choice()
    models = Models(binner, {EVERYONE: model}, {EVERYONE: space}, {}, {}, choice)
    places = subjectwise.rebuild_places(command.get("places"))
    return Stored(models.with_places(places, clock_of(binner)), places, reading)
