"""From a partitioned event log to binned cohorts, with each subject in one partition."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple, cast

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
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
from adhmm_sklearn.events.binning import ALL_OUTSIDE, Options, unused_ends
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import unused_label
from adhmm_sklearn.events.report import outside_notice, split_notice
from adhmm_sklearn.events.windows import absent_subjects, named_subjects
from adhmm_sklearn.io.event_log import Log, parse_log, refuse_if_incomplete
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.io.table import frame_table
from adhmm_sklearn.messages.notices import EventLogWarning, Notice, warn, warn_user
from adhmm_sklearn.messages.text import InputError, Message, Rows
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise.records import Cohort
from adhmm_sklearn.subjectwise.settings import Settings

# The most rows that one partition gives to the sample, and that the sample keeps.
_SAMPLE_SIZE = 200, 2000
_RESERVED = re.compile("other|away")
_ROWS_LISTED = 5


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
        for message in (cast(Message, each.message) for each in notices):
            if _counts_rows(message):
                rows = sorted({r for r in message.rows if own_rows is None or r in own_rows})
                if not rows:
                    continue
                message = _about(message, rows, len(rows))
            by_kind[message.kind] = message
        return cls(by_kind)

    def __add__(self, other: "Notices") -> "Notices":
        both = self.by_kind | other.by_kind | self.by_kind
        for kind in self.by_kind.keys() & other.by_kind.keys():
            if _counts_rows(first := self.by_kind[kind]):
                later = other.by_kind[kind]
                n_rows = first.fields["n"] + later.fields["n"]
                both[kind] = _about(first, sorted(first.rows + later.rows), n_rows)
        return Notices(both)

    def messages(self, n_rows: int) -> list[Message]:
        """Give what is to be said of a log with so many rows."""
        return [
            Message(kind, each.template, **each.fields | {"total": n_rows})
            if _counts_rows(each)
            else each
            for kind, each in self.by_kind.items()
        ]


def _counts_rows(message: Message) -> bool:
    return message.fields.keys() >= {"n", "total", "rows"}


def _about(message: Message, first_rows: list[int], n_rows: int) -> Message:
    listed = tuple(first_rows[:_ROWS_LISTED])
    rows = Rows(listed, n_unlisted=n_rows - len(listed))
    return Message(message.kind, message.template, **message.fields | {"n": n_rows, "rows": rows})


class Events(NamedTuple):
    """A log, read."""

    frames: list[Delayed]  # kept frames with no empty cell, indexed by row of the log
    columns: dict[str, str]  # their names, by the binner's option
    subject_type: pa.DataType  # suits every partition's labels
    other: str  # a name for folded places that no real place has
    away: str  # likewise, for being out of range
    notices: Notices
    n_rows: int


def read_log(log: dd.DataFrame | str | os.PathLike[str], options: Options) -> Events:
    """Read a log as `EventBinner` would read it whole.

    The unit of numeric times, the order of day and month and the zone are inferred from the data,
    and one partition could mislead. So each is read along with a sample drawn from them all.
    """
    frames, options, ignored = _open(log, options)
    survey = total(task(_survey, frame) for frame in frames)
    lengths = [length for length, _ in survey]
    frames, n_rows = numbered(frames, lengths), sum(lengths)
    sample = shared(Parcel(_pool(survey, options)))
    parsed = keep(task(_parse, frame, sample, options=options) for frame in frames)
    found = total(task(Parcel.item, part, index=1) for part in parsed)
    if options.incomplete == "raise":
        for message in found.notices.messages(n_rows):
            refuse_if_incomplete(message)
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
    notices = found.notices + Notices.of(absent + ignored)
    columns = {name: name for name in names}
    return Events(frames, columns, subject_type, other, away, notices, n_rows)


@dataclass
class _Findings(Additive):
    owners: Owners
    subjects: list[Any]
    like_other: list[str]
    # The log's labels among those that `windows` and `outages` give as subjects.
    listed_subjects: list[Any]
    listed_places: list[Any]
    notices: Notices


def _open(log: Any, options: Options) -> tuple[list[Delayed], Options, list[Notice]]:
    if isinstance(log, str | os.PathLike):
        # Plain floats, for a column of integers with an empty cell, would merge large labels.
        with labels_as_given():
            log = dd.read_parquet(log, dtype_backend="numpy_nullable", index=False)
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
    # With no subject column, a notice lists the others.
    return (log[wanted] if "subject" in at.of else log).to_delayed(), options, ignored


def _survey(frame: pd.DataFrame) -> list[tuple[int, pd.DataFrame]]:
    """Count the rows and draw some, indexed by position."""
    rows = frame.reset_index(drop=True)
    # Those with fewest empty cells, of which some must be complete if any row of the log is.
    n_empty = rows.isna().sum(axis=1)
    return [(len(frame), uncoded(_thin(rows[n_empty == n_empty.min()], _SAMPLE_SIZE[0])))]


def _pool(survey: list[tuple[int, pd.DataFrame]], options: Options) -> pd.DataFrame:
    """Join the partitions' samples. If their times are unclear, no partition's can be trusted."""
    starts = accumulate((length for length, _ in survey), initial=0)
    drawn = [rows.set_axis(rows.index + next(starts)) for _, rows in survey]
    sample = pd.concat([rows for rows in drawn if len(rows)] or drawn)
    return _thin(sample.iloc[_read(sample, options).rows], _SAMPLE_SIZE[1])


def _thin(rows: pd.DataFrame, size: int) -> pd.DataFrame:
    return rows.iloc[:: len(rows) // size + 1]


def _read(rows: pd.DataFrame, options: Options) -> Log:
    table = frame_table(rows, options.columns)._replace(row_numbers=rows.index.to_numpy())
    return parse_log(table, options.columns, options.parser, "skip")


def _parse(frame: pd.DataFrame, sample: Parcel, options: Options) -> Parcel:
    log = _read(pd.concat([uncoded(frame), *sample.contents]), options)
    own = log.rows < len(frame)
    columns = {"subject": log.subjects.values(), "time": log.times, "place": log.places.values()}
    events = pd.DataFrame(columns if log.ends is None else columns | {"end": log.ends})[own]
    events.index = frame.index[log.rows[own]]

    # The sample's rows are reported by their own partitions.
    first, last = frame.index[[0, -1]]
    notices = Notices.of(log.notices, range(first, last + 1))
    like_other = [
        name for name in log.places.names if isinstance(name, str) and _RESERVED.search(name)
    ]
    extremes = [log.subjects.names[0], log.subjects.names[-1]]
    named = named_subjects(options.windows) | named_subjects(options.outages)
    listed = (list(named.intersection(labels.names)) for labels in (log.subjects, log.places))
    owners = Owners.of(events, "subject")
    return Parcel(
        events, _Findings(owners, extremes, like_other, next(listed), next(listed), notices)
    )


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
    parts = keep(task(_bin, frame, options=options, other=events.other) for frame in events.frames)
    counts = total(task(Parcel.item, part, index=1) for part in parts)
    if not any(counts.n_subjects):
        raise InputError.of(ALL_OUTSIDE)
    for message in (events.notices + counts.notices).messages(events.n_rows):
        warn_user(message, EventLogWarning)
    if counts.n_splits:
        warn([split_notice(counts.n_splits, *counts.first_splits[0])])
    return [part for part, n in zip(parts, counts.n_subjects, strict=True) if n], counts


def _bin(events: pd.DataFrame, options: Options, other: str) -> Parcel:
    def outside(rows: pd.Index) -> Notices:
        return Notices.of([outside_notice(tuple(rows.tolist()), len(events))])

    if not events.empty:
        try:
            with naming_rows_of(events):
                binned = options.bin(events)
        except InputError as error:
            if error.message.kind != ALL_OUTSIDE.kind:  # no fault if another partition has events
                raise
        else:
            cohort = Cohort.of(binned, label_array([*binned.log.places.names, other]), compact=True)
            n_subjects, splits = subjects_of(cohort.X).nunique(), cohort.report.splits
            notices = outside(events.index[~binned.heard])
            counts = [n_subjects], [cohort.clock], notices, len(splits), splits[:1]
            return Parcel(cohort, PartitionCounts(*counts))
    return Parcel(None, PartitionCounts([0], [], outside(events.index)))
