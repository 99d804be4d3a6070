"""model.adhmm: what the estimator's own `load` reads, and beside it what `predict` needs."""

from pathlib import Path
from typing import Any, BinaryIO

from adhmm_sklearn.archive import container
from adhmm_sklearn.cli.reading import Reading
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage as single
from adhmm_sklearn.events import binner_from_dict, binner_to_dict
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise import storage as subjectwise
from adhmm_sklearn.subjectwise.pipeline import EVERYONE, Models


def write_models(
    file: BinaryIO, settings: SubjectwiseHMM, models: Models, reading: Reading
) -> None:
    """Write the models that were fitted with some settings, and the options that read their log."""
    command = reading.describe()
    if models.pooled:
        kind, data = single.KIND, single.describe(models.estimators[EVERYONE])
        command["binner"] = binner_to_dict(models.binner)
    else:
        models.assign_to(settings)
        kind, data = subjectwise.KIND, subjectwise.describe(settings)
    container.write(file, {"kind": kind, "model": data, "command": command})


def read_models(path: Path) -> tuple[Models, Reading]:
    """Undo `write_models`."""
    with container.reading(path, subjectwise.KIND, single.KIND) as manifest:
        if "command" in manifest:
            return _rebuild(manifest["kind"], manifest["model"], manifest["command"])
    raise ValueError(
        f"{path} was saved from Python, and lacks the options for reading a log. Load it in "
        "Python, or make one with adhmm fit."
    )


def _rebuild(kind: str, data: Any, command: Any) -> tuple[Models, Reading]:
    reading = Reading.rebuild(command)
    if kind == subjectwise.KIND:
        return Models.of(subjectwise.rebuild(SubjectwiseHMM, data)), reading
    model, binner = single.rebuild(ActivityDrivenHMM, data), binner_from_dict(command["binner"])
    if not (space := StateSpace(binner.places_)).suits(model):
        raise ValueError("its places do not match its model")
    return Models(binner, {EVERYONE: model}, {EVERYONE: space}, {}), reading
