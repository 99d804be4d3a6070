"""Bin each partition of a log once, and learn the curves that all subjects share."""

from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from dask.delayed import Delayed
from sklearn.base import clone

from adhmm_sklearn.distributed.backend import Parcel
from adhmm_sklearn.distributed.fitting import fit
from adhmm_sklearn.distributed.notices import Notices
from adhmm_sklearn.distributed.read_log import Events
from adhmm_sklearn.distributed.shuffle import naming_rows_of
from adhmm_sklearn.distributed.tasks import keep, task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events import subjects_of
from adhmm_sklearn.events.binning import ALL_OUTSIDE, Options
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.plan import Plan
from adhmm_sklearn.subjectwise.population import (
    new_population,
    population_may_fail,
    population_rows,
)
from adhmm_sklearn.subjectwise.record import Record
from adhmm_sklearn.subjectwise.survey import Survey
from adhmm_sklearn.subjectwise.trainer import Trainer


@dataclass
class PartitionCounts(Additive):
    """Each partition's number of subjects, and what binning it skipped or split."""

    n_subjects: list[int]
    clocks: list[Clock]  # of those that have subjects; all are the same
    notices: Notices


def bin_partitions(events: Events, plan: Plan) -> tuple[list[Delayed], PartitionCounts]:
    """Keep a `Cohort` on the workers for each partition that has subjects, and count them."""
    options = Options.of(clone(plan.binner).set_params(**events.columns))
    parts = keep(task(_bin, frame, options=options, other=events.other) for frame in events.frames)
    counts = total(task(Parcel.item, part, index=1) for part in parts)
    if not any(counts.n_subjects):
        raise InputError.of(ALL_OUTSIDE)
    return [part for part, n in zip(parts, counts.n_subjects, strict=True) if n], counts


def take_survey(parts: list[Delayed], counted: frozenset[int]) -> Survey:
    """Survey all the cohorts."""
    return total(task(_survey, part, counted=counted) for part in parts)


def learn_population(parts: list[Delayed], trainer: Trainer) -> ActivityDrivenHMM | None:
    """Fit the population to all the cohorts, or warn that it fails."""
    rows, plan = dask.delayed(_population_rows, pure=False), Parcel(trainer.plan)
    frames = [rows(part, plan, number) for number, part in enumerate(parts)]
    with population_may_fail():
        model = new_population(trainer.plan, trainer.network)
        return fit(model, dd.from_delayed(frames, verify_meta=False))
    return None


def records_of(part: Parcel) -> dict[Any, Record]:
    """Give a kept cohort's records, from a copy, so that what Dask has measured does not grow."""
    return replace(part.contents[0]).records


def _survey(part: Parcel, counted: frozenset[int]) -> Survey:
    return Survey.of(records_of(part), part.contents[0].clock.period, counted)


def _bin(events: pd.DataFrame, options: Options, other: str) -> Parcel:
    nobody = Parcel(None, PartitionCounts([0], [], Notices.of("outside", events.index)))
    if events.empty:
        return nobody
    try:
        with naming_rows_of(events):
            binned = options.bin(events)
    except InputError as error:
        if error.message.kind == ALL_OUTSIDE.kind:  # no fault if another partition has events
            return nobody
        raise
    cohort = Cohort.of(binned, label_array([*binned.log.places.names, other]), compact=True)
    notices = Notices.of("outside", events.index[~binned.heard])
    notices += Notices.of("split", [subject for subject, _, _ in cohort.report.splits])
    return Parcel(
        cohort, PartitionCounts([subjects_of(cohort.X).nunique()], [cohort.clock], notices)
    )


def _population_rows(part: Parcel, plan: Parcel, number: int) -> pd.DataFrame:
    X = population_rows(records_of(part).values(), *plan.contents)
    return X.assign(sequence=X["sequence"] + (number << 32))
