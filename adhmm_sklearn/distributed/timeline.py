"""The per-subject job, from a Parquet event log to a Parquet timeline."""

import os
import tempfile
import threading
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from adhmm_sklearn.distributed.backend import Parcel
from adhmm_sklearn.distributed.cohorts import bin_partitions, learn_population
from adhmm_sklearn.distributed.notices import Notices
from adhmm_sklearn.distributed.read_log import read_log
from adhmm_sklearn.distributed.tasks import shared, task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.parallel import attempt, nobody, warn_of_failures
from adhmm_sklearn.subjectwise.pipeline import new_track, warn_of_folding
from adhmm_sklearn.subjectwise.plan import Plan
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
    plan = Plan.of(model)
    target = Path(path).absolute()
    if os.path.lexists(target):
        raise ValueError(f"{target} exists already. Remove it, or name a new folder.")
    target.parent.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as scratch:
        events = read_log(log, Options.of(plan.binner))
        parts, counts = bin_partitions(events, plan)
        (events.notices + counts.notices).warn()
        if population is not None:
            check_population(population, plan.template)
        elif plan.needs_population(sum(counts.n_subjects)):
            population = learn_population(parts, plan)

        folder = Path(scratch, "timeline")
        folder.mkdir()
        job = shared(_Job(plan, population, events.subject_type))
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
    return TimelineReport(done.n_subjects, done.n_rows, dict(done.failures), population)


@dataclass
class _Done(Additive):
    n_subjects: int
    n_rows: int
    failures: list[tuple[Any, str]]
    notices: Notices


@dataclass(frozen=True)
class _Job:
    plan: Plan
    population: ActivityDrivenHMM | None
    subject_type: pa.DataType

    def locate(self, cohort: Cohort, subject: Any) -> pa.Table:
        """Fit one subject, and give its timeline in the types that all files share."""
        track = new_track(cohort, subject, self.plan, self.population)
        track.model.fit(track.X)
        warn_of_folding([track])
        timeline = track.timeline(cohort.clock, stepwise=not self.plan.binner.compact)
        codes, places = pd.factorize(timeline["place"])
        columns = {name: pa.array(timeline[name]) for name in timeline.columns.drop("place")}
        columns["subject"] = pa.repeat(pa.scalar(subject, self.subject_type), len(timeline))
        return pa.table(columns).add_column(2, "place", pa.array(map(str, places)).take(codes))


def _write(part: Parcel, job: _Job, path: Path) -> _Done:
    """Write a partition's file. A worker that dies leaves its draft outside the folder."""
    draft = path.parent.parent / uuid.uuid4().hex
    done, writer, waiting = _Done(0, 0, [], Notices()), None, []
    cohort = replace(part.contents[0])  # a copy, so that the kept one does not cache its subjects
    with ExitStack() as stack:
        for number, subject in enumerate(cohort.subjects, 1):
            with _one_subject_at_a_time:
                table, failure, caught = attempt(job.locate, cohort, subject)
            if failure is None:
                done += _Done(1, len(table), [], Notices.of_subject(subject, caught))
                waiting.append(table)
            else:
                done.failures.append((subject, failure))
            if waiting and (number == len(cohort.subjects) or sum(map(len, waiting)) >= _ROW_GROUP):
                writer = writer or stack.enter_context(pq.ParquetWriter(draft, waiting[0].schema))
                writer.write_table(pa.concat_tables(waiting))
                waiting.clear()
    if writer:
        draft.replace(path)
    return done
