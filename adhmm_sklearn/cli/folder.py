"""The folder that a run writes: which files are the run's, replacing them, and its model."""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from adhmm_sklearn.archive import container
from adhmm_sklearn.archive.atomic import replacing
from adhmm_sklearn.cli.reading import Reading
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage as single
from adhmm_sklearn.events import binner_from_dict, binner_to_dict
from adhmm_sklearn.events.binner import clock_of
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, quote, some
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise import storage as subjectwise
from adhmm_sklearn.subjectwise.models import EVERYONE, Models

TIMELINE, CHECK, MODEL, REPORT = "timeline.csv", "check.csv", "model.adhmm", "report.html"
OCCUPANCY, PROBABILITIES, EFFECTS = "occupancy.csv", "probabilities.csv", "effects.csv"
_WHEN = rb"(date,)?(weekday,)?(hour,)?"
# The way in which a run writes times and amounts tells its rows from those of other programs.
_TIME, _AMOUNT = rb"\d\d-\d\dT\d\d:\d\d:\d\d", rb"\d\.\d{6}[,\r\n]"
# Users may have files of these names, so only one with the header that a run writes is replaced.
_HEADERS = {
    "observed.csv": rb"(?s)subject,place,events,days,first,last\r?\n.*" + _TIME,
    PROBABILITIES: rb"(?s)subject,time,place,probability\r?\n.*" + _TIME + rb",.*?" + _AMOUNT,
    "visits.csv": rb"subject,place,start,end,sightings,probability\b",
    "residency.csv": rb"subject,place,hours,share\b|"
    + rb".*,place,%bhours,share(,role)?(,low,high)?\r?\n(?s:.*)%b" % (_WHEN, _AMOUNT),
    "flows.csv": rb"(subject,)?origin,destination,(date,)?(hour,)?moves\b|"
    + rb"(.*,)?origin,destination,%bmoves,(low,high,)?seen\r?\n(\Z|(?s:.*)%b)" % (_WHEN, _AMOUNT),
    OCCUPANCY: rb"time,place,subjects,tracked\b",
    EFFECTS: rb"covariate,level,on,ratio,low,high\b",
    CHECK: rb"method,right,stated,hidden\b",
}
# A run writes or removes each of them, so a folder never mixes the files of two runs.
OUTPUTS = (TIMELINE, *_HEADERS, MODEL, REPORT)
# A run is pointless without these, so it stops if the user has a file of such a name.
_ESSENTIAL = {
    TIMELINE: rb"subject,time,place,probability,observed\b",
    REPORT: rb"(?is)\s*<!doctype html>.*<title>(Timelines from |No report</title>)",
    MODEL: None,
}


def users_files(folder: Path, inputs: list[Path]) -> list[str]:
    """Name the tables that cannot be written, because a file of the user's has that name."""
    return [name for name in _HEADERS if _is_users(folder / name, inputs)]


def warn_of_users_files(names: list[str]) -> None:
    """Say which tables were not written."""
    if names:
        text = (
            "Did not write {names}: the folder has a file of that name which no run wrote. "
            "Choose another --out to get it."
        )
        warn_user(Message("not_written", text, names=some(names)))


@contextmanager
def drafts(
    folder: Path, names: list[str], spared: list[str], inputs: list[Path]
) -> Iterator[dict[str, BinaryIO]]:
    """Open the files to write, so that a folder that cannot be written fails before the fit.

    What is written to the `spared` ones is thrown away. An earlier run's other files are removed.
    """
    paths = [folder / name for name in names if name not in spared]
    if any(path.exists() and path.samefile(each) for path in paths for each in inputs):
        raise ValueError("The output would replace the log itself. Choose another --out.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {quote(str(folder))} is a file.")
    if theirs := [name for name in _ESSENTIAL if _is_users(folder / name, inputs)]:
        raise ValueError(
            f"The output would replace {some(theirs)}, which no run wrote. Choose another --out, "
            "or move that away."
        )
    outdated = [folder / name for name in OUTPUTS if name not in names and name not in spared]
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with ExitStack() as stack:
            files = stack.enter_context(replacing(*paths, removing=outdated))
            nowhere: BinaryIO = stack.enter_context(open(os.devnull, "wb"))
            by_name = {path.name: file for path, file in zip(paths, files, strict=True)}
            yield {name: by_name.get(name, nowhere) for name in names}
    except BaseException:
        with suppress(OSError):
            for each in created:
                each.rmdir()
        raise


def _is_users(path: Path, inputs: list[Path]) -> bool:
    if not path.exists():
        return False
    if not path.is_file() or any(each.exists() and path.samefile(each) for each in inputs):
        return True
    if path.name in _ESSENTIAL and not path.stat().st_size:
        return False
    if (start := (_HEADERS | _ESSENTIAL)[path.name]) is None:
        return not _is_commands_model(path)
    with path.open("rb") as file:
        return not re.match(start, file.read(2**14))


def _is_commands_model(path: Path) -> bool:
    """Tell a run's model from one that was saved in Python, without loading it."""
    tail = b""
    # A damaged archive can raise nearly anything.
    with (
        suppress(Exception),
        zipfile.ZipFile(path) as archive,
        archive.open("manifest.json") as text,
    ):
        while block := text.read(2**20):
            if re.search(rb'"command": ?\{', tail + block):
                return True
            tail = block[-16:]
    return False


def holds_a_run(folder: Path) -> bool:
    """Tell whether a folder has files that a run wrote."""
    with suppress(OSError):
        return any(
            (folder / name).exists() and not _is_users(folder / name, []) for name in OUTPUTS
        )
    return False


def write_models(
    file: BinaryIO, settings: SubjectwiseHMM, models: Models, reading: Reading
) -> None:
    """Write the models that were fitted with some settings, and the options that read their log."""
    command = reading.describe()
    if models.pooled:
        kind, data = single.KIND, single.describe(models.estimators[EVERYONE])
        command["binner"], command["away"] = binner_to_dict(models.binner), models.away
        command["places"] = subjectwise.describe_places(settings.places)
        command |= subjectwise.describe_shared(models)
        command |= subjectwise.describe_counts(models, EVERYONE)
    else:
        settings.__dict__.update(models.attributes())
        kind, data = subjectwise.KIND, subjectwise.describe(settings)
    # Every fit of the command has a prior, which only the newest version can hold.
    container.write(file, {"kind": kind, "model": data, "command": command}, container.VERSION)


class Stored(NamedTuple):
    """What a fit left for `predict`."""

    models: Models
    places: pd.DataFrame | None
    reading: Reading
    settings: SubjectwiseHMM | None = None  # None for a pooled model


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
        return Stored(Models.of(settings), settings.places, reading, settings)
    model, binner = single.rebuild(ActivityDrivenHMM, data), binner_from_dict(command["binner"])
    space = StateSpace(binner.places_, subjectwise.rebuild_away(command.get("away"), binner))
    if not space.suits(model):
        raise ValueError("its places do not match its model")
    models = subjectwise.rebuild_shared(command, binner, None, space.away)
    models = models._replace(estimators={EVERYONE: model}, spaces={EVERYONE: space})
    if models.prior:
        counts = subjectwise.rebuild_counts(command, len(space.places))
        models = models._replace(counts={EVERYONE: counts})
    places = subjectwise.rebuild_places(command.get("places"))
    return Stored(models.with_places(places, clock_of(binner)), places, reading)
