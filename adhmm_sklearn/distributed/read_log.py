"""From a partitioned event log to binned cohorts, with each subject in one partition."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple
from urllib.parse import unquote

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
from pyarrow import parquet
from sklearn.base import clone

from adhmm_sklearn.distributed.shuffle import (
    Owners,
    labels_as_given,
    naming_rows_of,
    numbered,
    uncoded,
)
from adhmm_sklearn.distributed.tasks import Parcel, keep, shared, task, total
from adhmm_sklearn.events import subjects_of
from adhmm_sklearn.events.binning import ALL_OUTSIDE, Options, at_midnight, unused_ends
from adhmm_sklearn.events.clock import Clock, local_seconds
from adhmm_sklearn.events.covariate_notices import covariate_notices
from adhmm_sklearn.events.places import unused_label
from adhmm_sklearn.events.report import outside_notice, split_notice
from adhmm_sklearn.events.speed import check_speed
from adhmm_sklearn.events.study import Study, degrees_in, helpful
from adhmm_sklearn.events.windows import absent_subjects, named_subjects
from adhmm_sklearn.io.columns import COORDINATES, normalized
from adhmm_sklearn.io.event_log import Log, parse_log, refuse_if_incomplete
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.io.parquet import spark_times
from adhmm_sklearn.io.rows import summed
from adhmm_sklearn.io.table import frame_table
from adhmm_sklearn.io.zones import spark_notice
from adhmm_sklearn.messages.notices import EventLogWarning, Notice, warn, warn_user
from adhmm_sklearn.messages.text import InputError, Message, Rows
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise.records import Cohort
from adhmm_sklearn.subjectwise.settings import Settings

# The most rows that one partition gives to the sample, and that the sample keeps.
_SAMPLE_SIZE = 200, 2000
_RESERVED = re.compile("other|away")


@dataclass(frozen=True)
class Notices:
    """The partitions' notices, added up so that the user hears each kind once.

    Those that count `n` of a `total` of `rows` are summed. Others say the same in every partition.
    """

    by_kind: dict[str, Message] = field(default_factory=dict)

    @classmethod
    def of(cls, notices: Iterable[Notice], own_rows: range | None = None) -> "Notices":
        """Take notices, and of the rows that they count only `own_rows`, if those are given."""
        by_kind = {}
        for message in (each.message for each in notices):
            if _counts_rows(message):
                rows = sorted({r for r in message.rows if own_rows is None or r in own_rows})
                if not rows:
                    continue
                message = summed([message.with_fields(n=len(rows), rows=Rows(tuple(rows)))])
            by_kind[message.kind] = message
        return cls(by_kind)

    def __add__(self, other: "Notices") -> "Notices":
        both = self.by_kind | other.by_kind | self.by_kind
        for kind in self.by_kind.keys() & other.by_kind.keys():
            if _counts_rows(first := self.by_kind[kind]):
                both[kind] = summed([first, other.by_kind[kind]])
        return Notices(both)

    def messages(self, n_rows: int) -> list[Message]:
        """Give what is to be said of a log with so many rows."""
        told = self.by_kind.values()
        return [each.with_fields(total=n_rows) if _counts_rows(each) else each for each in told]


def _counts_rows(message: Message) -> bool:
    return message.fields.keys() >= {"n", "total", "rows"}


class Events(NamedTuple):
    """A log, read."""

    frames: list[Delayed]  # kept frames with no empty cell, indexed by row of the log
    columns: dict[str, str]  # their names, by the binner's option
    subject_type: pa.DataType  # suits every partition's labels
    other: str  # a name for lumped places that no real place has
    away: str  # likewise, for being out of range
    notices: Notices
    n_rows: int
    study: Study  # whose tags and receivers the frames no longer have
    dayfirst: bool | None


def read_log(log: dd.DataFrame | str | os.PathLike[str], options: Options) -> Events:
    """Read a log as `EventBinner` would read it whole.

    The unit of numeric times, the order of day and month and the zone are inferred from the data,
    and one partition could mislead. So each is read along with a sample drawn from them all.
    """
    frames, options, ignored = _open(log, options)
    survey = total(task(_survey, frame) for frame in frames)
    lengths = [length for length, _ in survey]
    frames, n_rows = numbered(frames, lengths), sum(lengths)
    drawn, log_of_sample = _pool(survey, options)
    study = Study.of(
        options.subjects, options.places, options.covariates, options.side_parser(log_of_sample)
    )
    # The side tables travel once, in the study.
    sample = shared(Parcel(drawn, study))
    bare = options._replace(subjects=None, places=None, covariates=None)
    parsed = keep(task(_parse, frame, sample, options=bare) for frame in frames)
    found = total(task(Parcel.item, part, index=1) for part in parsed)
    if options.incomplete == "raise":
        for message in found.notices.messages(n_rows):
            refuse_if_incomplete(message)
    if not found.subjects:
        raise study.no_events(found.notices.messages(n_rows))
    try:
        subject_type = pa.array(found.subjects).type
    except (pa.ArrowException, OverflowError):
        raise ValueError("Parquet needs subjects of one type. Convert them to text.") from None
    frames = [task(Parcel.item, part, index=0) for part in parsed]
    other, away = (unused_label(label, found.like_other) for label in ("other", "away"))
    names = ["subject", "time", "place"] + ["end"] * ("end" in options.columns.wanted)
    frames = keep(found.owners.gather(frames, names, "subject"))
    absent = absent_subjects(
        found.listed_subjects, found.listed_places, windows=options.windows, outages=options.outages
    )
    seen = set(found.listed_subjects)
    absent += study.never_seen(seen) + study.overhang(seen, min(found.seconds), max(found.seconds))
    tables = options.covariate_tables(study)
    absent += covariate_notices(
        tables, options.effects, list(seen), (min(found.seconds), max(found.seconds))
    )
    warn(
        helpful(study.notices, study.subjects, found.like_listed)
        + absent
        + ignored
        + at_midnight(log_of_sample, options.clock)
    )
    columns, dayfirst = {name: name for name in names}, log_of_sample.dayfirst
    return Events(
        frames, columns, subject_type, other, away, found.notices, n_rows, study, dayfirst
    )


@dataclass
class _Findings(Additive):
    owners: Owners
    subjects: list[Any]
    like_other: list[str]
    seconds: list[int]  # each partition's first and last, on the local clock
    # The log's labels among those that `windows`, `outages` and `subjects` give as subjects.
    listed_subjects: list[Any]
    listed_places: list[Any]
    notices: Notices
    like_listed: list[Any]  # the log's codes that are subjects of the table, before it applies


def _open(log: Any, options: Options) -> tuple[list[Delayed], Options, list[Notice]]:
    maybe_utc: list[str] = []
    if isinstance(log, str | os.PathLike):
        log, maybe_utc = _read_parquet(log)
    if not isinstance(log, dd.DataFrame):
        raise ValueError(
            "The log must be the path of Parquet data or a Dask DataFrame. For a frame in memory, "
            "use SubjectwiseHMM's own fit and timeline."
        )
    header, ignored = list(log.columns), []
    if "end" in header:  # only a partition tells whether `read_events` made that column
        options = options.for_frame(empty := log.head(0))
        ignored = unused_ends(empty, options.columns)
    at = options.columns.positions(header)
    wanted = [header[position] for position in at.under()]
    if options.parser.source_tz is None:
        ignored += [spark_notice(name) for name in maybe_utc if name in wanted][:1]
    wanted += [name for name in header if normalized(name) in COORDINATES and name not in wanted]
    # With no subject column, a notice lists the others.
    return (log[wanted] if "subject" in at.of else log).to_delayed(), options, ignored


def _read_parquet(path: str | os.PathLike[str]) -> tuple[dd.DataFrame, list[str]]:
    """Open Parquet data with its labels as written, and name the columns that may be in UTC."""
    system, _, roots = fsspec.get_fs_token_paths(os.fspath(path))
    files = [
        name for root in roots for name in system.find(root) if not re.search(r"/[._][^/]*$", name)
    ]
    # pyarrow would take a folder such as subject=007 for the number 7.
    values: dict[str, set[str]] = {}
    for name in files:
        for key, value in re.findall(r"([^/=]+)=([^/]*)(?=/)", name.removeprefix(roots[0])):
            values.setdefault(unquote(key), set()).add(unquote(value))
    options = {}
    if any(
        re.fullmatch(r"[+-]?0\d+|\+\d+|0[xX]\w+|-0", each)
        for own in values.values()
        for each in own
    ):
        schema = pa.schema([(key, pa.string()) for key in values])
        options["dataset"] = {"partitioning": {"flavor": "hive", "schema": schema}}
    # Plain floats, for a column of integers with an empty cell, would merge large labels.
    with labels_as_given():
        log = dd.read_parquet(path, dtype_backend="numpy_nullable", index=False, **options)
    names: list[str] = []
    for name in files[:1]:
        with suppress(pa.ArrowException), system.open(name) as file:
            names = spark_times(parquet.ParquetFile(file).schema)
    return log, [name for name in names if not getattr(log.dtypes.get(name), "tz", None)]


def _survey(frame: pd.DataFrame) -> list[tuple[int, pd.DataFrame]]:
    """Count the rows and draw some, indexed by position."""
    rows = frame.reset_index(drop=True)
    # Those with fewest empty cells, of which some must be complete if any row of the log is.
    n_empty = rows.isna().sum(axis=1)
    return [(len(frame), uncoded(_thin(rows[n_empty == n_empty.min()], _SAMPLE_SIZE[0])))]


def _pool(survey: list[tuple[int, pd.DataFrame]], options: Options) -> tuple[pd.DataFrame, Log]:
    """Join the partitions' samples. If their times are unclear, no partition's can be trusted."""
    starts = accumulate((length for length, _ in survey), initial=0)
    drawn = [rows.set_axis(rows.index + next(starts)) for _, rows in survey]
    sample = pd.concat([rows for rows in drawn if len(rows)] or drawn)
    log = _read(sample, options)
    return _thin(sample.iloc[log.rows], _SAMPLE_SIZE[1]), log


def _thin(rows: pd.DataFrame, size: int) -> pd.DataFrame:
    return rows.iloc[:: len(rows) // size + 1]


def _read(rows: pd.DataFrame, options: Options) -> Log:
    table = frame_table(rows, options.columns)._replace(row_numbers=rows.index.to_numpy())
    return parse_log(table, options.columns, options.parser, "skip")


def _parse(frame: pd.DataFrame, sample: Parcel, options: Options) -> Parcel:
    drawn, study = sample.contents
    log = _read(pd.concat([uncoded(frame), drawn]), options)
    # The sample's rows are reported by their own partitions.
    first, last = frame.index[[0, -1]]
    log = log.take(np.flatnonzero(log.rows < len(frame)))
    with naming_rows_of(frame):
        degrees = degrees_in(frame, log.rows, strict=options.speed_limit is not None)
    codes = log.subjects.names
    log = study.assign(log._replace(rows=log.rows + first, degrees=degrees))
    notices = Notices.of(log.notices, range(first, last + 1))

    columns = {"subject": log.subjects.values(), "time": log.times, "place": log.places.values()}
    columns |= {} if log.ends is None else {"end": log.ends}
    columns |= {} if log.degrees is None else dict(zip(COORDINATES, log.degrees.T, strict=True))
    events = pd.DataFrame(columns).set_axis(log.rows)
    like_other = [
        name for name in log.places.names if isinstance(name, str) and _RESERVED.search(name)
    ]
    extremes, local = log.subjects.names[:1] + log.subjects.names[-1:], local_seconds(log.times)
    seconds = [local.min(), local.max()] if len(local) else []
    named = named_subjects(options.windows) | named_subjects(options.outages)
    named.update(() if study.subjects is None else study.subjects["subject"].tolist())
    if study.covariates is not None:  # any of its columns may turn out to hold subjects
        labels = study.covariates.select_dtypes(exclude=["floating", "datetime", "datetimetz"])
        cells = {cell for _, own in labels.items() for cell in own.unique()}
        named.update(name for name in log.subjects.names if name in cells or str(name) in cells)
    listed = (list(named.intersection(labels.names)) for labels in (log.subjects, log.places))
    owners = Owners.of(events, "subject")
    found = _Findings(
        owners,
        extremes,
        like_other,
        seconds,
        next(listed),
        next(listed),
        notices,
        list(named.intersection(codes)),
    )
    return Parcel(events, found)


@dataclass
class PartitionCounts(Additive):
    """Each partition's number of subjects, and what binning it skipped or split."""

    n_subjects: list[int]
    clocks: list[Clock]  # of those that have subjects; all are the same
    notices: Notices
    n_splits: int = 0
    first_splits: tuple[Any, ...] = ()


def bin_partitions(events: Events, settings: Settings) -> tuple[list[Delayed], PartitionCounts]:
    """Keep a `Cohort` on the workers for each partition that has subjects, and count them."""
    options = Options.of(clone(settings.binner).set_params(**events.columns))
    options = options._replace(
        subjects=None, places=None, covariates=None, fitted_dayfirst=events.dayfirst
    )
    study = shared(Parcel(Study(events.study.subjects, None, [], events.study.covariates)))
    parts = keep(
        task(_bin, each, study, options=options, other=events.other) for each in events.frames
    )
    counts = total(task(Parcel.item, part, index=1) for part in parts)
    if not any(counts.n_subjects):
        raise InputError.of(ALL_OUTSIDE)
    for message in (events.notices + counts.notices).messages(events.n_rows):
        warn_user(message, EventLogWarning)
    if counts.n_splits:
        warn([split_notice(counts.n_splits, *counts.first_splits[0])])
    return [part for part, n in zip(parts, counts.n_subjects, strict=True) if n], counts


def _bin(events: pd.DataFrame, study: Parcel, options: Options, other: str) -> Parcel:
    if events.empty:
        return Parcel(None, PartitionCounts([0], [], Notices()))
    log = _read(events, options)
    degrees = events[list(COORDINATES)].to_numpy(float) if "latitude" in events else None
    log = log._replace(rows=events.index.to_numpy(), notices=[], degrees=degrees)
    log = check_speed(log, options.speed_limit, options.clock.tz)
    try:
        binned = options.bin_events(log, *study.contents)
    except InputError as error:
        if error.message.kind != ALL_OUTSIDE.kind:  # no fault if another partition has events
            raise
        outside = outside_notice(tuple(log.rows.tolist()), len(events))
        return Parcel(None, PartitionCounts([0], [], Notices.of([*log.notices, outside])))
    cohort = Cohort.of(binned, label_array([*binned.log.places.names, other]), compact=True)
    n_subjects, splits = subjects_of(cohort.X).nunique(), cohort.report.splits
    notices = Notices.of(each for each in cohort.report.notices if each.kind != "split")
    return Parcel(
        cohort, PartitionCounts([n_subjects], [cohort.clock], notices, len(splits), splits[:1])
    )
