"""The per-subject job, from a Parquet event log to a Parquet timeline and its tables."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from adhmm_sklearn.distributed.cohorts import bin_partitions, learn_population, take_survey
from adhmm_sklearn.distributed.output_path import new_folder, scratch_beside
from adhmm_sklearn.distributed.partition_job import Job, write_partition
from adhmm_sklearn.distributed.read_log import read_log
from adhmm_sklearn.distributed.tasks import shared, task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.threads import one_blas_thread
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.errors import invalid_option
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise.parallel import nobody, warn_of_failures
from adhmm_sklearn.subjectwise.pipeline import prepare
from adhmm_sklearn.subjectwise.plan import Plan, place_table
from adhmm_sklearn.subjectwise.trainer import Trainer
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import TABLES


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
        The result of the check on hidden sightings, as in `check_` of `SubjectwiseHMM`.
    verdict : str or None
        The outcome of that check in words.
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
        What was written, and the outcome of the check.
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
    tables : sequence of {"timeline", "visits", "residency", "flows", "occupancy"}
        The tables to write. By default they are all but "occupancy".
    population : ActivityDrivenHMM, optional
        As in `write_timeline`.
    **options
        Any of `by`, `min_moves`, `min_subjects`, `interval`, `n_paths` and `random_state`, as in
        `SubjectwiseHMM.flows`. Each applies to the tables that take it.

    Returns
    -------
    TimelineReport
        What was written and what was left out, and the outcome of the check.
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
    plan = Plan.of(model)
    target = new_folder(path)

    with scratch_beside(target) as scratch:
        events = read_log(log, Options.of(plan.binner))
        parts, counts = bin_partitions(events, plan)
        (events.notices + counts.notices).warn()
        clock, away = counts.clocks[0], events.away if plan.away else None
        table = place_table(plan.places, plan.binner, clock)
        trainer = Trainer(plan, label_array([events.other]), away, table, population)
        survey, learn = partial(take_survey, parts), partial(learn_population, parts)
        with one_blas_thread():
            trainer, choice = prepare(trainer, survey, learn, clock)

        folder = scratch / "tables"
        for name in names:
            (folder / name).make_folder()
        job = Job(trainer, choice.calibration, clock, events.subject_type, names, request)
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
        if not done.n_subjects:
            raise nobody("fitted", dict(done.failures))
        for name, blocks in done.sums.tables():
            with (folder / name / "part.0.parquet").create() as file:
                pq.write_table(pa.concat_tables(map(job.to_arrow, blocks)), file)
        # Before the folder appears, in case warnings are errors.
        done.notices.warn()
        warn_of_failures(dict(done.failures))
        (folder / only).publish_as(target)
    report = TimelineReport(done.n_subjects, done.n_rows, dict(done.failures), trainer.population)
    report.check, report.verdict = choice.check, choice.verdict
    if not only:
        report.left_out = {name: each._asdict() for name, each in done.sums.left_out.items()}
    return report
