"""The folder that a run writes: which of its files are the run's, and replacing those together."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from adhmm_sklearn.archive.atomic import replacing
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message, quote, some

TIMELINE, CHECK, MODEL, REPORT = "timeline.csv", "check.csv", "model.adhmm", "report.html"
OCCUPANCY = "occupancy.csv"
# Users may have files of these names, so only one with the header that a run writes is replaced.
_HEADERS = {
    "visits.csv": rb"subject,place,start,end,sightings,probability\b",
    "residency.csv": rb"subject,place,hours,share\b",
    "flows.csv": rb"(subject,)?origin,destination,(date,)?(hour,)?moves\b",
    OCCUPANCY: rb"time,place,subjects,tracked\b",
    CHECK: rb"method,right,stated,hidden\b",
}
# A run writes or removes each of them, so a folder never mixes the files of two runs.
OUTPUTS = (TIMELINE, *_HEADERS, MODEL, REPORT)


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
    with path.open("rb") as file:
        return not re.match(_HEADERS[path.name], file.read(100))
