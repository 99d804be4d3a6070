"""One run of the command: read, fit or load, locate, write."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from adhmm_sklearn.archive.atomic import replacing
from adhmm_sklearn.cli.arguments import BINNING, MODELLING, given
from adhmm_sklearn.cli.limits import check_size
from adhmm_sklearn.cli.messages import noting
from adhmm_sklearn.cli.outputs import TimelineWriter, write_check
from adhmm_sklearn.cli.reading import input_name, input_paths, read_input
from adhmm_sklearn.cli.storage import read_models, write_models
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binner import clock_of
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.text import count, quote
from adhmm_sklearn.report import page
from adhmm_sklearn.report.facts import RunSummary
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.pipeline import answers, bin_log, fit_models
from adhmm_sklearn.subjectwise.plan import Plan
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import summarise

# Every run writes them all, so a folder never mixes the files of two runs.
OUTPUTS = TIMELINE, CHECK, MODEL, REPORT = "timeline.csv", "check.csv", "model.adhmm", "report.html"


def run(options: Namespace) -> str:
    """Do what the command line asks, and give the summary."""
    notes: list[str] = []
    with _outputs(options.out, input_paths(options)) as files:
        with noting(notes):
            models, cohort = (_fit if options.command == "fit" else _load)(options, files[MODEL])
            write_check(files[CHECK], models.choice.check)
            tracks, writer = models.tracks(cohort), TimelineWriter(files[TIMELINE])
            request, names = Request(), ("timeline", "residency", "flows", "hourly")
            facts = RunSummary(input_name(options), models, cohort, tracks, request.min_subjects)
            question = partial(summarise, clock=cohort.clock, names=names, request=request)
            for subject, (rows, *_) in answers(tracks, question, 1, sys.stderr.isatty()):
                writer.write(subject, rows["timeline"])
                facts.add(subject, rows["timeline"], rows["residency"], rows["hourly"])
            writer.warn_of_formulas()
            body = page.body(facts)
        notes = [note for note in notes if note != models.choice.verdict]  # the summary has it
        files[REPORT].write(page.page(facts, notes, body).encode(errors="backslashreplace"))
    wrote = f"Wrote {', '.join(OUTPUTS[:-1])} and {OUTPUTS[-1]} to {options.out}"
    return "\n".join([*facts.summary(), *(f"Note: {note}" for note in notes), wrote])


@contextmanager
def _outputs(folder: Path, inputs: list[Path]) -> Iterator[dict[str, BinaryIO]]:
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
            yield dict(zip(OUTPUTS, files, strict=True))
    except BaseException:
        with suppress(OSError):
            for each in created:
                each.rmdir()
        raise


def _fit(options: Namespace, model_file: BinaryIO) -> tuple[Models, Cohort]:
    settings = SubjectwiseHMM(EventBinner(**given(options, ("tz", *BINNING))))
    settings.set_params(**given(options, MODELLING))
    Plan.of(settings, options.pooled)  # a wrong option shows before the log is read
    log, places, reading = read_input(options)
    plan = Plan.of(settings.set_params(places=places), options.pooled)
    plan = plan._replace(n_jobs=options.jobs, verbose=sys.stderr.isatty())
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
    models, places, reading = read_models(path)
    model_file.write(path.read_bytes())
    clock = clock_of(models.binner.set_params(**given(options, BINNING)))
    if "tz" in options:
        clock = clock._replace(tz=time_zone(options.tz, "tz"))
    log, later, _ = read_input(options, reading, clock.tz)
    # Coordinates that the new log brings along must not displace the fit's deployments.
    models = models.with_places(later if "places" in options else places, clock)
    cohort = models.bin(log, compact=True, clock=clock)
    period = max(model.period or 1 for model in models.estimators.values())
    max_places = max(len(space.places) for space in models.spaces.values()) - 1
    check_size(cohort, period, max_places, models.pooled)
    return models, cohort
