"""What a worker does with one partition: fit its subjects, and write their rows of the tables."""

import threading
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from adhmm_sklearn.distributed.backend import Parcel
from adhmm_sklearn.distributed.cohorts import records_of
from adhmm_sklearn.distributed.notices import Notices
from adhmm_sklearn.distributed.output_path import Location, check_shared
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.plain_table import PlainTable, n_rows
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise.calibration import Calibration
from adhmm_sklearn.subjectwise.parallel import attempt
from adhmm_sklearn.subjectwise.record import Record
from adhmm_sklearn.subjectwise.track import warn_of_places
from adhmm_sklearn.subjectwise.trainer import Trainer, fit_track
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import Summary, Sums, summarise

_ROW_GROUP = 2**19
# Warnings are caught for a whole process at once, so its threads take turns at subjects.
_one_subject_at_a_time = threading.Lock()


@dataclass
class Done(Additive):
    """What some partitions came to. `n_rows` are the timeline's."""

    n_subjects: int
    n_rows: int
    failures: list[tuple[Any, str]]
    notices: Notices
    sums: Sums


@dataclass(frozen=True)
class Job:
    """All that the partitions share. `names` are those of the tables to write."""

    trainer: Trainer
    calibration: Calibration | None
    clock: Clock
    subject_type: pa.DataType
    names: tuple[str, ...]
    request: Request

    def locate(self, subject: Any, record: Record) -> tuple[dict[str, pa.Table], Summary]:
        """Fit one subject, and give its rows of each table, and its part of the sums."""
        track = self.trainer.new_track(subject, record)._replace(calibration=self.calibration)
        fit_track(track)
        warn_of_places([track])
        # A compact binner's timeline keeps its rows, while the other tables need every step.
        is_compact = "timeline" in self.names and self.trainer.plan.binner.compact
        names = set(self.names) - {"timeline"} if is_compact else self.names
        summary = summarise(track, self.clock, names, self.request) if names else Summary({})
        rows = summary.rows | ({"timeline": track.timeline(self.clock)} if is_compact else {})
        return {name: self.to_arrow(table, subject) for name, table in rows.items()}, summary

    def to_arrow(self, table: PlainTable, subject: Any = None) -> pa.Table:
        """Convert rows to the types that all files share."""
        columns = {}
        for name, column in table.items():
            if name == "subject":
                columns[name] = pa.repeat(pa.scalar(subject, self.subject_type), n_rows(table))
            elif isinstance(column, Labels):
                columns[name] = pa.array(map(str, column.names), pa.string()).take(column.codes)
            else:
                columns[name] = pa.array(column)
        return pa.table(columns)


def write_partition(part: Parcel, job: Job, folder: Location, file_name: str) -> Done:
    """Write a partition's file in the folder of each table that has rows by subject."""
    check_shared(folder.parent)
    done = Done(0, 0, [], Notices(), Sums(job.clock, job.request))
    files: dict[str, _File] = {}
    with ExitStack() as stack:
        for subject, record in records_of(part).items():
            with _one_subject_at_a_time:
                located, failure, caught = attempt(job.locate, subject, record)
            if failure is not None:
                done.failures.append((subject, failure))
                continue
            tables, summary = located
            for name, table in tables.items():
                if name not in files:
                    files[name] = _File(folder.parent / uuid.uuid4().hex, table.schema, stack)
                files[name].add(table)
            done.n_subjects += 1
            done.n_rows += len(tables.get("timeline", ()))
            done.notices += Notices.of_subject(subject, caught)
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
