"""The per-subject job, from a Parquet event log to a Parquet timeline."""

import os
import tempfile
import threading
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.base import clone

from adhmm_sklearn.distributed.notices import Notices
from adhmm_sklearn.distributed.population import call_roll, learn_population
from adhmm_sklearn.distributed.read_log import COLUMNS, read_log
from adhmm_sklearn.distributed.tasks import shared, task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.settings import learns
from adhmm_sklearn.events.options import Options
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise.parallel import NO_SUBJECT, attempt, warn_of_failures
from adhmm_sklearn.subjectwise.population import check_population

_ROW_GROUP = 2**19
# Warnings are caught for a whole process at once, so its threads take turns at subjects.
_one_subject_at_a_time = threading.Lock()


class TimelineReport(NamedTuple):
    """What `write_timeline` did.

    Attributes
    ----------
    n_subjects, n_rows : int
        What the timeline holds.
    failures : dict
        Why each subject that was left out has no timeline.
    population : ActivityDrivenHMM or None
        The model that the shared curves came from.
    """

    n_subjects: int
    n_rows: int
    failures: dict[Any, str]
    population: ActivityDrivenHMM | None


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
    options = Options.of(model._binner())
    template = model._template(options.clock.period)
    target = Path(path).absolute()
    if os.path.lexists(target):
        raise ValueError(f"{target} exists already. Remove it, or name a new folder.")
    target.parent.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as scratch:
        events = read_log(log, options)
        binner = clone(model._binner()).set_params(**COLUMNS)
        roll = call_roll(events.frames, binner)
        (events.remarks + roll.remarks).warn()
        frames = [frame for frame, n in zip(events.frames, roll.n_subjects, strict=True) if n]
        if population is not None:
            check_population(population, template)
        elif model.share_curves and learns(template) and sum(roll.n_subjects) > 1:
            population = learn_population(frames, binner, template)

        folder = Path(scratch, "timeline")
        folder.mkdir()
        each = clone(model).set_params(binner=binner, n_jobs=None, verbose=False)
        job = shared(_Job(each, population, events.subject_type, events.other))
        digits = len(str(len(frames)))
        done = total(
            task(_write, frame, job, path=folder / f"part.{number:0{digits}}.parquet")
            for number, frame in enumerate(frames)
        )
        if not done.n_subjects:
            raise ValueError(NO_SUBJECT + done.failures[0][1])
        # Before the folder appears, in case warnings are errors.
        done.remarks.warn()
        warn_of_failures(dict(done.failures))
        folder.rename(target)
    return TimelineReport(done.n_subjects, done.n_rows, dict(done.failures), population)


@dataclass
class _Done(Additive):
    n_subjects: int
    n_rows: int
    failures: list[tuple[Any, str]]
    remarks: Notices


@dataclass(frozen=True)
class _Job:
    model: SubjectwiseHMM
    population: ActivityDrivenHMM | None
    subject_type: pa.DataType
    other: str

    def locate(self, events: pd.DataFrame) -> pa.Table:
        """Fit one subject, and give its timeline in the types that all files share."""
        model = clone(self.model).fit(events, population=self.population)
        timeline = model.timeline(events)
        ((subject, places),) = model.places_.items()
        names = pa.array([*map(str, places[:-1]), self.other])
        states = pd.Index(places, dtype=object, tupleize_cols=False).get_indexer(timeline["place"])
        columns = {name: pa.array(timeline[name]) for name in timeline.columns.drop("place")}
        columns["subject"] = pa.repeat(pa.scalar(subject, self.subject_type), len(timeline))
        return pa.table(columns).add_column(2, "place", names.take(states))


def _write(events: pd.DataFrame, job: _Job, path: Path) -> _Done:
    """Write a partition's file. A worker that dies leaves its draft outside the folder."""
    draft = path.parent.parent / uuid.uuid4().hex
    done, writer, waiting = _Done(0, 0, [], Notices()), None, []
    subjects = events.groupby("subject")
    with ExitStack() as stack:
        for number, (subject, own) in enumerate(subjects, 1):
            with _one_subject_at_a_time:
                table, failure, caught = attempt(job.locate, own)
            if failure is None:
                done += _Done(1, len(table), [], Notices.of_subject(subject, caught))
                waiting.append(table)
            else:
                done.failures.append((subject, failure.removeprefix(NO_SUBJECT)))
            if waiting and (number == subjects.ngroups or sum(map(len, waiting)) >= _ROW_GROUP):
                writer = writer or stack.enter_context(pq.ParquetWriter(draft, waiting[0].schema))
                writer.write_table(pa.concat_tables(waiting))
                waiting.clear()
    if writer:
        draft.replace(path)
    return done
