"""One run of the command: read, fit or load, locate, write."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
from tqdm import tqdm

from adhmm_sklearn.archive.atomic import replacing
from adhmm_sklearn.cli.arguments import BINNING, READING, given
from adhmm_sklearn.cli.messages import noting, with_flags
from adhmm_sklearn.cli.outputs import TimelineWriter, locate
from adhmm_sklearn.cli.storage import Models, Track, fit_models, read_models
from adhmm_sklearn.events import EventBinner, read_events
from adhmm_sklearn.events.options import Options
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.text import count, quote, some
from adhmm_sklearn.report.facts import RunSummary
from adhmm_sklearn.report.page import page

# Every run writes all three, so a folder never mixes the files of two runs.
OUTPUTS = TIMELINE, MODEL, REPORT = "timeline.csv", "model.adhmm", "report.html"


def run(options: Namespace) -> str:
    """Do what the command line asks, and give the summary."""
    notes: list[str] = []
    with _outputs(options.out, options.file) as (timeline_file, model_file, report_file):
        with noting(notes):
            models, log = (_fit if options.command == "fit" else _load)(options, model_file)
            tracks = models.tracks(log)
            findings = RunSummary(options.file.name, models, log, tracks, notes)
            _locate(tracks, findings, TimelineWriter(timeline_file))
        report_file.write(page(findings).encode(errors="backslashreplace"))
    wrote = f"Wrote {TIMELINE}, {MODEL} and {REPORT} to {options.out}"
    return "\n".join([*findings.summary(), *(f"Note: {note}" for note in notes), wrote])


@contextmanager
def _outputs(folder: Path, log: Path) -> Iterator[list[BinaryIO]]:
    """Open the drafts first, so that a folder that cannot be written fails before the fit."""
    paths = [folder / name for name in OUTPUTS]
    if any(path.exists() and path.samefile(log.expanduser()) for path in paths):
        raise ValueError("The output would replace the log itself. Choose another --out.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {quote(str(folder))} is a file.")
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with replacing(*paths) as files:
            yield files
    except BaseException:
        with suppress(OSError):
            for each in created:
                each.rmdir()
        raise


def _fit(options: Namespace, model_file: BinaryIO) -> tuple[Models, pd.DataFrame]:
    reading, binner = given(options, READING), EventBinner(**given(options, ("tz", *BINNING)))
    Options.of(binner)
    log = _read(options.file, reading)
    if verbose := sys.stderr.isatty():
        print(f"Fitting {count(len(log), 'event')}; a first run also compiles.", file=sys.stderr)
    shape = {"pooled": options.pooled, "period": getattr(options, "period", None)}
    models = fit_models(log, reading, binner, **shape, n_jobs=options.jobs, verbose=verbose)
    models.write(model_file)
    return models, log


def _load(options: Namespace, model_file: BinaryIO) -> tuple[Models, pd.DataFrame]:
    path = options.model.expanduser()
    path = path / MODEL if path.is_dir() else path
    models, overrides = read_models(path), given(options, READING)
    model_file.write(path.read_bytes())
    stored = {} if options.forget else dict(models.reading)
    if overrides.keys() & {"time_format", "epoch_unit"}:
        stored |= {"time_format": None, "epoch_unit": None}
    binner = models.binner.set_params(**given(options, BINNING))
    if "tz" in overrides:
        binner.tz_ = time_zone(overrides["tz"], "tz")
    return models, _read(options.file, stored | overrides | {"tz": binner.tz_})


def _read(path: Path, reading: dict[str, Any]) -> pd.DataFrame:
    keywords = dict(reading)
    if (date := keywords.pop("date", None)) is not None:
        keywords["time"] = (date, keywords.get("time", "time"))
    return read_events(path, **keywords)


def _locate(tracks: list[Track], findings: RunSummary, writer: TimelineWriter) -> None:
    clock, failures = findings.models.binner._clock(), []
    for track in tqdm(tracks, "Locating", unit=" subjects", disable=not sys.stderr.isatty()):
        try:
            timeline = locate(track, clock)
        except ValueError as error:
            failures.append((track.subject, str(error)))
        else:
            writer.write(track.subject, timeline)
            findings.add(track, timeline)
    reason = f" For {quote(failures[0][0])}: {failures[0][1]}" if failures else ""
    if not findings.subjects:
        raise ValueError(f"No subject of this log could be located.{reason}")
    if failures:
        left_out = some([subject for subject, _ in failures])
        findings.notes.append(with_flags(f"Could not locate the subjects {left_out}.{reason}"))
    if writer.guarded:
        findings.notes.append(
            f"In {TIMELINE}, the labels {some(sorted(writer.guarded))} have an apostrophe in "
            "front, so that a spreadsheet does not run them as formulas."
        )
