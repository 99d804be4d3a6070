"""One run of the command: read, fit or load, locate, write."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from adhmm_sklearn.archive.atomic import replacing
from adhmm_sklearn.cli.arguments import BINNING, given
from adhmm_sklearn.cli.limits import check_size
from adhmm_sklearn.cli.messages import noting
from adhmm_sklearn.cli.outputs import TimelineWriter
from adhmm_sklearn.cli.reading import input_name, input_paths, read_input
from adhmm_sklearn.cli.storage import read_models, write_models
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binner import clock_of
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.text import count, quote
from adhmm_sklearn.report import page
from adhmm_sklearn.report.facts import RunSummary
from adhmm_sklearn.subjectwise import SubjectwiseHMM, locating_model
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.pipeline import Models, bin_log, fit_models, timelines
from adhmm_sklearn.subjectwise.plan import Plan

# Every run writes all three, so a folder never mixes the files of two runs.
OUTPUTS = TIMELINE, MODEL, REPORT = "timeline.csv", "model.adhmm", "report.html"


def run(options: Namespace) -> str:
    """Do what the command line asks, and give the summary."""
    notes: list[str] = []
    with _outputs(options.out, input_paths(options)) as (timeline_file, model_file, report_file):
        with noting(notes):
            models, cohort = (_fit if options.command == "fit" else _load)(options, model_file)
            tracks, writer = models.tracks(cohort), TimelineWriter(timeline_file)
            facts = RunSummary(input_name(options), models, cohort, tracks)
            for subject, timeline in timelines(tracks, cohort.clock, True, 1, sys.stderr.isatty()):
                writer.write(subject, timeline)
                facts.add(subject, timeline)
            writer.warn_of_formulas()
            body = page.body(facts)
        report_file.write(page.page(facts, notes, body).encode(errors="backslashreplace"))
    wrote = f"Wrote {TIMELINE}, {MODEL} and {REPORT} to {options.out}"
    return "\n".join([*facts.summary(), *(f"Note: {note}" for note in notes), wrote])


@contextmanager
def _outputs(folder: Path, inputs: list[Path]) -> Iterator[list[BinaryIO]]:
    """Open the drafts first, so that a folder that cannot be written fails before the fit."""
    paths = [folder / name for name in OUTPUTS]
    if any(path.exists() and path.samefile(each) for path in paths for each in inputs):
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


def _fit(options: Namespace, model_file: BinaryIO) -> tuple[Models, Cohort]:
    settings = SubjectwiseHMM(EventBinner(**given(options, ("tz", *BINNING))))
    if "period" in options:
        day, weekly = Options.of(settings.binner).clock.period, options.period == "week"
        template = locating_model(day).set_params(weekly=weekly, period=day * (7 if weekly else 1))
        settings.set_params(estimator=template)
    plan = Plan.of(settings, options.pooled)
    plan = plan._replace(n_jobs=options.jobs, verbose=sys.stderr.isatty())
    log, _, reading = read_input(options)
    if plan.verbose:
        print(f"Fitting {count(len(log), 'event')}; a first run also compiles.", file=sys.stderr)
    binner, cohort = bin_log(log, plan, compact=True)
    check_size(cohort, plan.template.period or 1, plan.binner.max_places, plan.pooled)
    models = fit_models(binner, cohort, plan)
    write_models(model_file, settings, models, reading)
    return models, cohort


def _load(options: Namespace, model_file: BinaryIO) -> tuple[Models, Cohort]:
    path = options.model.expanduser()
    path = path / MODEL if path.is_dir() else path
    models, reading = read_models(path)
    model_file.write(path.read_bytes())
    clock = clock_of(models.binner.set_params(**given(options, BINNING)))
    if "tz" in options:
        clock = clock._replace(tz=time_zone(options.tz, "tz"))
    log = read_input(options, reading, clock.tz).log
    cohort = models.bin(log, compact=True, clock=clock)
    period = max(model.period or 1 for model in models.estimators.values())
    max_places = max(len(space.places) for space in models.spaces.values()) - 1
    check_size(cohort, period, max_places, models.pooled)
    return models, cohort
