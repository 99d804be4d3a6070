"""The per-subject job, from a Parquet event log to a Parquet timeline."""

import os
import tempfile
import threading
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from adhmm_sklearn.distributed.backend import Parcel
from adhmm_sklearn.distributed.cohorts import (
    bin_partitions,
    learn_population,
    records_of,
    take_survey,
)
from adhmm_sklearn.distributed.notices import Notices
from adhmm_sklearn.distributed.read_log import read_log
from adhmm_sklearn.distributed.tasks import shared, task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise.calibration import Calibration
from adhmm_sklearn.subjectwise.parallel import attempt, nobody, one_blas_thread, warn_of_failures
from adhmm_sklearn.subjectwise.pipeline import prepare
from adhmm_sklearn.subjectwise.plan import Plan, place_table
from adhmm_sklearn.subjectwise.record import Record
from adhmm_sklearn.subjectwise.track import warn_of_places
from adhmm_sklearn.subjectwise.trainer import Trainer, fit_track

_ROW_GROUP = 2**19
# Warnings are caught for a whole process at once, so its threads take turns at subjects.
_one_subject_at_a_time = threading.Lock()


class _Report(NamedTuple):
    n_subjects: int
    n_rows: int
    failures: dict[Any, str]
    population: ActivityDrivenHMM | None


class TimelineReport(_Report):
    """What `write_timeline` did. It unpacks as a tuple of the first four attributes.

    Attributes
    ----------
    n_subjects, n_rows : int
        What the timeline holds.
    failures : dict
        Why each subject that was left out has no timeline.
    population : ActivityDrivenHMM or None
        The model that the shared curves came from.
    check : DataFrame of shape (4, 4) or None
    verdict : str or None
        As `check_` and `verdict_` of `SubjectwiseHMM`.
    """

    check: pd.DataFrame | None = None
    verdict: str | None = None


def write_timeline(
    model: SubjectwiseHMM,
    log: dd.DataFrame | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    population: ActivityDrivenHMM | None = None,
) -> TimelineReport:
    """Write ``model.fit(log).timeline(log)`` as Parquet, on Dask, keeping no subject's model.

    Parameters
    ----------
    model : SubjectwiseHMM
        The settings, other than `n_jobs` and `verbose`. It is left as it is.
    log : path-like or dask.dataframe.DataFrame
        A Parquet file or folder of events, in any order.
    path : path-like
        A new folder, on a file system that the workers share. It appears only when it is complete.
        Each subject's rows are in one file, in order of time, and `place` is text.
    population : ActivityDrivenHMM, optional
        As in `SubjectwiseHMM.fit`. By default it is learned from all subjects, with `fit`.

    Returns
    -------
    TimelineReport
    """
    if not isinstance(model, SubjectwiseHMM):
        raise ValueError(f"model must be a SubjectwiseHMM, but is a {type(model).__name__}.")
    plan = Plan.of(model)
    target = Path(path).absolute()
    if os.path.lexists(target):
        raise ValueError(f"{target} exists already. Remove it, or name a new folder.")
    target.parent.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as scratch:
        events = read_log(log, Options.of(plan.binner))
        parts, counts = bin_partitions(events, plan)
        (events.notices + counts.notices).warn()
        clock, away = counts.clocks[0], events.away if plan.away else None
        table = place_table(plan.places, plan.binner, clock)
        trainer = Trainer(plan, label_array([events.other]), away, table, population)
        survey, learn = partial(take_survey, parts), partial(learn_population, parts)
        with one_blas_thread():
            trainer, choice = prepare(trainer, survey, learn, clock)

        folder = Path(scratch, "timeline")
        folder.mkdir()
        job = shared(_Job(trainer, choice.calibration, clock, events.subject_type))
        digits = len(str(len(parts)))
        done = total(
            task(_write, part, job, path=folder / f"part.{number:0{digits}}.parquet")
            for number, part in enumerate(parts)
        )
        if not done.n_subjects:
            raise nobody("fitted", dict(done.failures))
        # Before the folder appears, in case warnings are errors.
        done.notices.warn()
        warn_of_failures(dict(done.failures))
        folder.rename(target)
    report = TimelineReport(done.n_subjects, done.n_rows, dict(done.failures), trainer.population)
    report.check, report.verdict = choice.check, choice.verdict
    return report


@dataclass
class _Done(Additive):
    n_subjects: int
    n_rows: int
    failures: list[tuple[Any, str]]
    notices: Notices


@dataclass(frozen=True)
class _Job:
    trainer: Trainer
    calibration: Calibration | None
    clock: Clock
    subject_type: pa.DataType

    def locate(self, subject: Any, record: Record) -> pa.Table:
        """Fit one subject, and give its timeline in the types that all files share."""
        track = self.trainer.new_track(subject, record)._replace(calibration=self.calibration)
        fit_track(track)
        warn_of_places([track])
        timeline = (track if self.trainer.plan.binner.compact else track.stepwise()).timeline(
            self.clock
        )
        codes, places = pd.factorize(timeline["place"])
        columns = {name: pa.array(timeline[name]) for name in timeline.columns.drop("place")}
        columns["subject"] = pa.repeat(pa.scalar(subject, self.subject_type), len(timeline))
        return pa.table(columns).add_column(2, "place", pa.array(map(str, places)).take(codes))


def _write(part: Parcel, job: _Job, path: Path) -> _Done:
    """Write a partition's file. A worker that dies leaves its draft outside the folder."""
    draft = path.parent.parent / uuid.uuid4().hex
    done, writer, waiting = _Done(0, 0, [], Notices()), None, []
    records = records_of(part)
    with ExitStack() as stack:
        for number, (subject, record) in enumerate(records.items(), 1):
            with _one_subject_at_a_time:
                table, failure, caught = attempt(job.locate, subject, record)
            if failure is None:
                done += _Done(1, len(table), [], Notices.of_subject(subject, caught))
                waiting.append(table)
            else:
                done.failures.append((subject, failure))
            if waiting and (number == len(records) or sum(map(len, waiting)) >= _ROW_GROUP):
                writer = writer or stack.enter_context(pq.ParquetWriter(draft, waiting[0].schema))
                writer.write_table(pa.concat_tables(waiting))
                waiting.clear()
    if writer:
        draft.replace(path)
    return done
