"""The per-subject job, from a Parquet event log to a Parquet timeline and its tables."""

import os
import threading
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask.delayed import Delayed

from adhmm_sklearn.distributed.fitting import fit
from adhmm_sklearn.distributed.output_path import Location, check_shared, new_folder, scratch_beside
from adhmm_sklearn.distributed.read_log import bin_partitions, read_log
from adhmm_sklearn.distributed.tasks import Parcel, shared, task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.fitting import one_blas_thread
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.events.study import traits_of
from adhmm_sklearn.events.timeline import PlainTable
from adhmm_sklearn.io.labels import Labels, label_array
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import invalid_option
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise import SubjectWarning, SubjectwiseHMM
from adhmm_sklearn.subjectwise.bootstrap import complete_tracks
from adhmm_sklearn.subjectwise.counts import LogSummary
from adhmm_sklearn.subjectwise.fitting import fit_prior
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.parallel import (
    Troubles,
    all_failed,
    attempt,
    warn_of_failures,
)
from adhmm_sklearn.subjectwise.population import population_rows
from adhmm_sklearn.subjectwise.records import Record
from adhmm_sklearn.subjectwise.settings import Settings, place_table
from adhmm_sklearn.subjectwise.tracks import TrackFitter
from adhmm_sklearn.summaries.observed import LostPlaces
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import TABLES, Summary, Sums, summarise

_ROW_GROUP = 2**19
# Warnings are caught for a whole process at once, so its threads take turns at subjects.
_one_subject_at_a_time = threading.Lock()


class _Report(NamedTuple):
    n_subjects: int
    n_rows: int
    failures: dict[Any, str]
    population: ActivityDrivenHMM | None


class TimelineReport(_Report):
    """What `write_timeline` or `write_tables` did. It unpacks as its first four attributes.

    Attributes
    ----------
    n_subjects, n_rows : int
        The numbers of subjects and of rows in the timeline.
    failures : dict
        The subjects that were left out, each with the reason.
    population : ActivityDrivenHMM or None
        The model of all subjects from which the shared curves came.
    check : DataFrame of shape (4, 4), or None
        The result of cross-validation, as in `check_` of `SubjectwiseHMM`.
    verdict : str or None
        The outcome of that check in words.
    effects : DataFrame or None
        The effects of any covariates, as in `effects_` of `SubjectwiseHMM`.
    hyperparameters : DataFrame or None
        What was estimated of the prior, as in `hyperparameters_` of `SubjectwiseHMM`.
    left_out : dict or None
        After `write_tables`, what was left out of the "flows" and the "occupancy". Each entry is
        as ``attrs["left_out"]`` in `SubjectwiseHMM.flows`.

    Examples
    --------
    Ten simulated sightings, five hours apart, span 46 hourly steps.

    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM, distributed
    >>> times = pd.date_range("2024-04-01", periods=10, freq="5h")
    >>> places = ["work" if 9 <= time.hour < 17 else "home" for time in times]
    >>> pd.DataFrame({"subject": "Ann", "time": times, "place": places}).to_parquet("log.parquet")
    >>> model = SubjectwiseHMM(EventBinner(step="1h"), check=False)
    >>> report = distributed.write_timeline(model, "log.parquet", "timeline")
    >>> report.n_subjects, report.n_rows, report.failures
    (1, 46, {})
    >>> pd.read_parquet("timeline").shape
    (46, 5)
    """

    check: pd.DataFrame | None = None
    verdict: str | None = None
    effects: pd.DataFrame | None = None
    hyperparameters: pd.DataFrame | None = None
    left_out: dict[str, dict[str, float]] | None = None


def write_timeline(
    model: SubjectwiseHMM,
    log: dd.DataFrame | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    population: ActivityDrivenHMM | None = None,
) -> TimelineReport:
    """Locate the subjects of a large log on Dask, and write their timeline as Parquet.

    The result is that of ``model.fit(log).timeline(log)``, but no subject's model is kept.

    Parameters
    ----------
    model : SubjectwiseHMM
        It gives the settings, other than `n_jobs` and `verbose`, and is itself left as it is.
    log : path-like or dask.dataframe.DataFrame
        The events, in any order, as a Parquet file, a folder of them, or a Dask data frame.
    path : path-like
        A new folder that all workers can reach, as a path or an fsspec URL. It appears only at the
        end. Each subject's rows are in one file, in order of time, and `place` is text.
    population : ActivityDrivenHMM, optional
        As in `SubjectwiseHMM.fit`. By default it is learned from all subjects.

    Returns
    -------
    TimelineReport
        What was written, and the verdict.

    Examples
    --------
    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM, distributed
    >>> times = pd.date_range("2024-04-01", periods=10, freq="5h")
    >>> places = ["work" if 9 <= time.hour < 17 else "home" for time in times]
    >>> pd.DataFrame({"subject": "Ann", "time": times, "place": places}).to_parquet("log.parquet")
    >>> model = SubjectwiseHMM(EventBinner(step="1h"), check=False)
    >>> report = distributed.write_timeline(model, "log.parquet", "timeline")
    >>> list(pd.read_parquet("timeline"))
    ['subject', 'time', 'place', 'probability', 'observed']
    """
    return _run(model, log, path, population, ("timeline",), Request(), only="timeline")


def write_tables(
    model: SubjectwiseHMM,
    log: dd.DataFrame | str | os.PathLike[str],
    path: str | os.PathLike[str],
    tables: Sequence[str] = ("timeline", "visits", "residency", "flows"),
    *,
    population: ActivityDrivenHMM | None = None,
    **options: Any,
) -> TimelineReport:
    """Locate the subjects of a large log on Dask, and write several tables from one fit of each.

    Parameters
    ----------
    model, log
        As in `write_timeline`.
    path : path-like
        A new folder, which gets a folder of Parquet files for each table. Places are text.
    tables : sequence of str, default=("timeline", "visits", "residency", "flows")
        The tables to write. There are also "observed", "occupancy", and the "probabilities" of
        `SubjectwiseHMM.predict_proba`.
    population : ActivityDrivenHMM, optional
        As in `write_timeline`.
    **options
        Any of `by`, `trips`, `min_moves`, `min_subjects`, `interval`, `n_paths` and `random_state`,
        as in `SubjectwiseHMM.flows`, and `min_probability`. Each applies to the tables that take
        it, but `by` is for the flows alone, and `residency_by` is that of the residency.

    Returns
    -------
    TimelineReport
        What was written and what was left out, and the verdict.

    Examples
    --------
    Ten simulated sightings, five hours apart, span 46 hours, which the residency shares out.

    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM, distributed
    >>> times = pd.date_range("2024-04-01", periods=10, freq="5h")
    >>> places = ["work" if 9 <= time.hour < 17 else "home" for time in times]
    >>> pd.DataFrame({"subject": "Ann", "time": times, "place": places}).to_parquet("log.parquet")
    >>> model = SubjectwiseHMM(EventBinner(step="1h"), check=False)
    >>> report = distributed.write_tables(model, "log.parquet", "tables", ["visits", "residency"])
    >>> round(pd.read_parquet("tables/residency")["hours"].sum())
    46
    """
    names, known = (tables,) if isinstance(tables, str) else tuple(tables), ("timeline", *TABLES)
    if not names or not all(name in known for name in names):
        raise invalid_option("tables", f"some of {known}", tables)
    return _run(model, log, path, population, tuple(dict.fromkeys(names)), Request.of(**options))


def _run(
    model: SubjectwiseHMM,
    log: dd.DataFrame | str | os.PathLike[str],
    path: str | os.PathLike[str],
    population: ActivityDrivenHMM | None,
    names: tuple[str, ...],
    request: Request,
    only: str = "",
) -> TimelineReport:
    """Write a folder for each table. `path` becomes their parent, or the folder of `only` one."""
    if not isinstance(model, SubjectwiseHMM):
        raise ValueError(f"model must be a SubjectwiseHMM, but is a {type(model).__name__}.")
    settings = Settings.of(model)
    if settings.pooled:
        raise ValueError(
            "On Dask each subject gets a model of its own, so pooled=True does not apply. Use "
            "pooling=, or fit one ActivityDrivenHMM with distributed.fit."
        )
    target = new_folder(path)

    with scratch_beside(target) as scratch:
        events = read_log(log, Options.of(settings.binner))
        listed = events.study.subjects
        request.check_traits([] if listed is None else [*traits_of(listed)[0]])
        parts, counts = bin_partitions(events, settings)
        total(task(_lost_places, part) for part in parts).warn()
        clock, away = counts.clocks[0], events.away if settings.away else None
        table = place_table(events.study.places, settings.binner, clock)
        space = StateSpace(label_array([events.other]), away, table)
        with one_blas_thread():
            subjects = SubjectsOnDask(parts)
            fitter, models = fit_prior(subjects, settings, space, clock.period, population)
        selection = models.selection
        if selection.caution:
            warn_user(selection.caution, SubjectWarning)

        folder = scratch / "tables"
        for name in names:
            (folder / name).make_folder()
        job = Job(fitter, models, clock, events.subject_type, names, request)
        sent, digits = shared(job), len(str(len(parts)))
        done = total(
            task(
                write_partition,
                part,
                sent,
                folder=folder,
                file_name=f"part.{number:0{digits}}.parquet",
            )
            for number, part in enumerate(parts)
        )
        failures = dict(done.troubles.failures)
        if not done.n_subjects:
            raise all_failed("fitted", failures)
        for name, blocks in done.sums.tables():
            with (folder / name / "part.0.parquet").create() as file:
                pq.write_table(pa.concat_tables(map(job.to_arrow, blocks)), file)
        # Before the folder appears, in case warnings are errors.
        done.troubles.repeat_warnings()
        warn_of_failures(failures)
        (folder / only).publish_as(target)
    report = TimelineReport(done.n_subjects, done.n_rows, failures, models.population)
    report.check, report.verdict = selection.check, selection.verdict
    report.effects = models.effects and models.effects.table()
    report.hyperparameters = models.prior and models.prior.table()
    if not only:
        report.left_out = {name: each._asdict() for name, each in done.sums.left_out.items()}
    return report


class SubjectsOnDask(NamedTuple):
    """Kept cohorts, as the `Subjects` of a population prior."""

    parts: list[Delayed]

    def summary(self, steps_per_day: int, counted: frozenset[int]) -> LogSummary:
        """Sum up all the cohorts."""
        return total(
            task(_summary, part, day=steps_per_day, counted=counted) for part in self.parts
        )

    def fit_population(self, model: ActivityDrivenHMM, settings: Settings) -> None:
        """Fit a model to the `population_rows` of all the cohorts."""
        rows, sent = dask.delayed(_population_rows, pure=False), Parcel(settings)
        frames = [rows(part, sent, number) for number, part in enumerate(self.parts)]
        fit(model, dd.from_delayed(frames, verify_meta=False))


def _summary(part: Parcel, day: int, counted: frozenset[int]) -> LogSummary:
    return LogSummary.of(records_of(part), day, counted)


def _lost_places(part: Parcel) -> LostPlaces:
    return part.contents[0].lost


def records_of(part: Parcel) -> dict[Any, Record]:
    """Give a kept cohort's records, from a copy, so that what Dask has measured does not grow."""
    return replace(part.contents[0]).records


def _population_rows(part: Parcel, settings: Parcel, number: int) -> pd.DataFrame:
    X = population_rows(records_of(part).values(), *settings.contents)
    return X.assign(sequence=X["sequence"] + (number << 32))


@dataclass
class Done(Additive):
    """What some partitions came to. `n_rows` are the timeline's."""

    n_subjects: int
    n_rows: int
    troubles: Troubles
    sums: Sums


@dataclass(frozen=True)
class Job:
    """All that the partitions share. `names` are those of the tables to write."""

    fitter: TrackFitter
    models: Models  # of no subject
    clock: Clock
    subject_type: pa.DataType
    names: tuple[str, ...]
    request: Request

    def locate(self, subject: Any, record: Record) -> tuple[dict[str, pa.Table], Summary]:
        """Fit one subject, and give its rows of each table, and its part of the sums."""
        (track := self.fitter.track(subject, record)).fit()
        models = self.models.with_fitted([track], {}, pooled=False)
        (track,) = complete_tracks(models, {subject: record}, self.request, self.clock.period)
        # A compact binner's timeline keeps its rows, while the other tables need every step.
        is_compact = "timeline" in self.names and self.models.binner.compact
        names = set(self.names) - {"observed", "timeline" if is_compact else None}
        summary = summarise(track, self.clock, names, self.request) if names else Summary({})
        rows = summary.rows | ({"timeline": track.timeline(self.clock)} if is_compact else {})
        return {name: self.to_arrow(table) for name, table in rows.items()}, summary

    def to_arrow(self, table: PlainTable) -> pa.Table:
        """Convert rows to the types that all files share."""
        columns = {}
        for name, column in table.items():
            if name == "subject":
                columns[name] = pa.array(column.names, self.subject_type).take(column.codes)
            elif isinstance(column, Labels):
                columns[name] = pa.array(map(str, column.names), pa.string()).take(column.codes)
            else:
                columns[name] = pa.array(column)
        return pa.table(columns)


def write_partition(part: Parcel, job: Job, folder: Location, file_name: str) -> Done:
    """Write a partition's file in the folder of each table that has rows by subject."""
    check_shared(folder.parent)
    done = Done(0, 0, Troubles([], []), Sums(job.clock, job.request))
    files: dict[str, _File] = {}
    with ExitStack() as stack:

        def write(name: str, table: pa.Table) -> None:
            if name not in files:
                files[name] = _File(folder.parent / uuid.uuid4().hex, table.schema, stack)
            files[name].add(table)

        if "observed" in job.names:
            write("observed", job.to_arrow(part.contents[0].observed))
        for subject, record in records_of(part).items():
            with _one_subject_at_a_time:
                located, failure, caught = attempt(job.locate, subject, record)
            done.troubles.add(subject, failure, caught)
            if failure is not None:
                continue
            tables, summary = located
            for name, table in tables.items():
                write(name, table)
            done.n_subjects += 1
            done.n_rows += len(tables.get("timeline", ()))
            done.sums.add(summary)
        for file in files.values():
            file.flush()
    for name, file in files.items():
        file.draft.move_to(folder / name / file_name)
    return done


class _File:
    """A Parquet file in large row groups. If its worker dies, it stays outside the tables."""

    def __init__(self, draft: Location, schema: pa.Schema, stack: ExitStack) -> None:
        self.draft, file = draft, stack.enter_context(draft.create())
        self._writer = stack.enter_context(pq.ParquetWriter(file, schema))
        self._waiting: list[pa.Table] = []
        self._n_waiting = 0

    def add(self, table: pa.Table) -> None:
        self._waiting.append(table)
        self._n_waiting += len(table)
        if self._n_waiting >= _ROW_GROUP:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            self._writer.write_table(pa.concat_tables(self._waiting))
        self._waiting, self._n_waiting = [], 0
