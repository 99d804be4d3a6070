"""One run of the command: read, fit or load, locate, write."""

import sys
from argparse import Namespace
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

from adhmm_sklearn.cli.arguments import BINNING, MODELLING, SUMMARISING, given
from adhmm_sklearn.cli.folder import (
    CHECK,
    EFFECTS,
    MODEL,
    OCCUPANCY,
    OUTPUTS,
    PROBABILITIES,
    REPORT,
    drafts,
    read_models,
    users_files,
    warn_of_users_files,
    write_models,
)
from adhmm_sklearn.cli.limits import Asked, blaming_dates, blaming_grid, check_fit, check_predict
from adhmm_sklearn.cli.messages import ReportGuard, bare_page, noting
from adhmm_sklearn.cli.outputs import TableWriter, Text, write_check, write_effects
from adhmm_sklearn.cli.reading import input_name, input_paths, naming_lines, read_input
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binner import clock_of
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.io.times import time_zone
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message, count, some
from adhmm_sklearn.report import page
from adhmm_sklearn.report.facts import RunSummary
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise.bootstrap import complete_tracks
from adhmm_sklearn.subjectwise.fitting import fit_models
from adhmm_sklearn.subjectwise.models import Models, Track, locate
from adhmm_sklearn.subjectwise.newcomers import add_subjects, bin_with_newcomers, check_can_add
from adhmm_sklearn.subjectwise.records import Cohort, bin_log
from adhmm_sklearn.subjectwise.settings import Settings
from adhmm_sklearn.summaries.request import LeftOut, Request, describe, warn_of_few
from adhmm_sklearn.summaries.tables import TABLES, Summary, Sums, summarise

_CSV = {name: f"{name}.csv" for name in ("timeline", *TABLES)}


def run(options: Namespace) -> str:
    """Do what the command line asks, and give the summary."""
    notes: list[str] = []
    guard = ReportGuard(options.traceback)
    request = Request.of(**given(options, SUMMARISING))
    # `predict` estimates no effect, and its report shows those of the fit.
    has_effects = options.command == "fit" and ("effects" in options or "covariates" in options)
    is_wanted = {
        OCCUPANCY: options.occupancy,
        PROBABILITIES: options.probabilities,
        EFFECTS: has_effects,
    }
    names = [name for name in OUTPUTS if is_wanted.get(name, True)]
    spared = users_files(options.out, inputs := input_paths(options))
    with drafts(options.out, names, spared, inputs) as files:
        with noting(notes):
            warn_of_users_files([name for name in spared if name in names])
            start = _fit if options.command == "fit" else _load
            models, cohort = start(options, request, files[MODEL])
            cohort.lost.warn()
            write_check(files[CHECK], models.selection.check)
            if has_effects:
                write_effects(files[EFFECTS], models.effects)
            work = cohort.clock.period, options.jobs, sys.stderr.isatty()
            tracks = complete_tracks(models, cohort.records, request, *work)
            facts = RunSummary(input_name(options), models, cohort, tracks, request, start is _fit)
            left_out = _write_tables(files, cohort, tracks, request, facts, guard, options.jobs)
            told = guard.attempt(facts.summary) or []
            body = guard.attempt(page.body, facts)
        notes = [note for note in notes if note != models.selection.verdict]  # the summary has it
        first = [note for note in notes if getattr(note, "kind", "") == "lost_places"]
        notes = first + [note for note in notes if note not in first]
        report = guard.attempt(page.page, facts, notes, body)
        if guard.failure:
            notes.insert(0, guard.failure)
            report = bare_page(notes)
        files[REPORT].write(report.encode(errors="backslashreplace"))
    names = [name for name in names if name not in spared]
    wrote = f"Wrote {', '.join(names[:-1])} and {names[-1]} to {options.out}"
    told.append(describe(left_out, request))
    before = [f"Note: {note}" for note in first]
    after = [f"Note: {note}" for note in notes if note not in first]
    return "\n".join([*before, *told, *after, wrote])


def _write_tables(
    files: dict[str, BinaryIO],
    cohort: Cohort,
    tracks: list[Track],
    request: Request,
    facts: RunSummary,
    guard: ReportGuard,
    n_jobs: int | None,
) -> LeftOut:
    """Write the timeline and its tables, a subject at a time, and give what the flows leave out."""
    tables = {name: files[file] for name, file in _CSV.items() if file in files}
    writer, sums = TableWriter(tables), Sums(cohort.clock, request)
    writer.write("observed", Text.of(cohort.observed))
    # The report needs these two as they are here, whatever was asked of their files.
    shown = {
        "residency": "residency" if request.residency_by == ("subject",) else "overall",
        "flows": "trips" if tracks and tracks[0].space.away and not request.trips else "flows",
    }
    is_sent = n_jobs not in (None, 1)
    tabulate = _Tabulate(cohort.clock, [*tables], shown, request, facts.detailed, is_sent)
    for subject, (summary, texts) in locate(tracks, tabulate, n_jobs, sys.stderr.isatty()):
        guard.attempt(facts.add, subject, summary.rows)
        for name, text in texts.items():
            writer.write(name, text)
        sums.add(summary)
    for name, blocks in sums.tables():
        for block in blocks:
            if name in tables:
                writer.write(name, Text.of(block))
            if name == shown["flows"]:
                guard.attempt(facts.moves.add_flows, block)
    writer.warn_of_formulas()
    warn_of_few(sums.left_out, request)
    return sums.left_out["flows"]


@dataclass(frozen=True)
class _Tabulate:
    """Gives a subject's summary, with the rows for the report, and its files' rows as CSV.

    It may be sent to another process.
    """

    clock: Clock
    names: list[str]
    shown: dict[str, str]  # the variant of a table that the report gets in its place
    request: Request
    detailed: set[Any]
    is_sent: bool

    def __call__(self, track: Track) -> tuple[Summary, dict[str, Text]]:
        shown = {"timeline": "timeline"} | self.shown
        shown |= {"hourly": "hourly"} if track.subject in self.detailed else {}
        summary = summarise(track, self.clock, {*self.names, *shown.values()}, self.request)
        rows = summary.rows
        texts = {name: Text.of(rows[name], self.is_sent) for name in self.names if name in rows}
        return summary._replace(rows={k: rows[v] for k, v in shown.items() if v in rows}), texts


def _fit(options: Namespace, request: Request, model_file: BinaryIO) -> tuple[Models, Cohort]:
    model = SubjectwiseHMM(binner := EventBinner(**given(options, ("tz", *BINNING))))
    model.set_params(**given(options, MODELLING))
    Settings.of(model)  # a wrong option shows before the log is read
    if "subjects" not in options:
        request.check_traits([])
    read = read_input(options)
    binner.set_params(**read.of_binner)
    settings = _settings(model.set_params(places=read.places), options)
    if settings.verbose:
        print(
            f"Fitting {count(len(read.log), 'event')}; a first run also compiles.", file=sys.stderr
        )
    with blaming_grid(getattr(options, "grid", None)):
        with naming_lines(read.origins):
            binner, cohort = bin_log(read.log, settings, compact=True)
        cohort = replace(cohort, unread=read.unread)
        request.check_traits([*cohort.traits])
        with blaming_dates(cohort):
            check_fit(cohort, settings, _asked(options, request))
    models = fit_models(binner, cohort, settings)
    write_models(model_file, model, models, read.reading)
    return models, cohort


def _load(options: Namespace, request: Request, model_file: BinaryIO) -> tuple[Models, Cohort]:
    path = options.model.expanduser()
    path = path / MODEL if path.is_dir() else path
    models, places, reading, model = read_models(path)
    as_fitted = copy(models.binner)
    # A pooled model, which comes without its `SubjectwiseHMM`, serves anybody as it is.
    if adding := model if options.add_subjects else None:
        check_can_add(models, _settings(adding, options))
    else:
        model_file.write(path.read_bytes())
    clock = clock_of(models.binner.set_params(**given(options, BINNING)))
    if "tz" in options:
        clock = clock._replace(tz=time_zone(options.tz, "tz"))
    read = read_input(options, reading, clock.tz)
    # Coordinates that the new log brings along must not displace the fit's deployments.
    models.binner.set_params(places=read.places if "places" in options else places)
    models.binner.set_params(**read.of_binner)
    with naming_lines(read.origins):
        models = models.with_places(models.binner.places, clock)
        if adding:
            models, cohort = bin_with_newcomers(models, read.log, clock)
        else:
            cohort = models.bin(read.log, compact=True, clock=clock, observe=True)
    cohort = replace(cohort, unread=read.unread)
    request.check_traits([*cohort.traits])
    if adding:
        models = _add(models, cohort, _settings(adding, options), _asked(options, request))
        # This run's options and side tables are not stored, as they are not without newcomers.
        as_fitted.places_ = models.binner.places_
        write_models(model_file, adding, models._replace(binner=as_fitted), reading)
    with blaming_dates(cohort):
        check_predict(cohort, models, _asked(options, request), options.jobs)
    return models, cohort


def _add(models: Models, cohort: Cohort, settings: Settings, asked: Asked) -> Models:
    with blaming_dates(cohort):
        check_fit(cohort, settings, asked)
    more = add_subjects(models, settings, cohort.records)
    if added := [subject for subject in more.estimators if subject not in models.estimators]:
        text = "Added {n} to the model, under the prior of its fit: {names}."
        warn_user(Message("added", text, n=count(len(added), "subject"), names=some(added)))
    return more


def _settings(model: SubjectwiseHMM, options: Namespace) -> Settings:
    return Settings.of(model)._replace(n_jobs=options.jobs, verbose=sys.stderr.isatty())


def _asked(options: Namespace, request: Request) -> Asked:
    return Asked(request, options.occupancy, options.probabilities)
