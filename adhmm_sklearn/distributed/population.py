"""The curves that subjects share, learned from all the partitions of a log."""

from dataclasses import dataclass
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from sklearn.base import clone

from adhmm_sklearn.distributed.fitting import fit
from adhmm_sklearn.distributed.notices import Notices
from adhmm_sklearn.distributed.shuffle import naming_rows_of
from adhmm_sklearn.distributed.tasks import task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binning import BinnedLog
from adhmm_sklearn.events.options import Options
from adhmm_sklearn.events.report import describe
from adhmm_sklearn.events.steps import build_rows
from adhmm_sklearn.model.statistics import Additive
from adhmm_sklearn.subjectwise.cohort import by_subject, commonest
from adhmm_sklearn.subjectwise.population import population_may_fail, population_rows

# The binner's error, which is none as long as another partition has events.
_UNHEARD = "Every event is outside windows= or inside outages="


@dataclass
class PartitionCounts(Additive):
    """Each partition's number of subjects, and what binning it skips or splits."""

    n_subjects: list[int]
    remarks: Notices


def call_roll(frames: list[Delayed], binner: EventBinner) -> PartitionCounts:
    """Put every partition on the clock, so that a fault in the log shows before any fit."""
    roll = total(task(_roll, frame, binner=binner) for frame in frames)
    if not any(roll.n_subjects):
        raise ValueError(f"{_UNHEARD}. Check their times.")
    return roll


def learn_population(
    frames: list[Delayed], binner: EventBinner, template: ActivityDrivenHMM
) -> ActivityDrivenHMM | None:
    """Fit the population to partitions that have subjects, or warn that it fails."""
    pooled = dask.delayed(partial(_pooled, binner=binner), pure=False)
    parts = [pooled(frame, number) for number, frame in enumerate(frames)]
    population = None
    with population_may_fail():
        population = fit(clone(template), dd.from_delayed(parts, verify_meta=False))
    return population


def _records(events: pd.DataFrame, binner: EventBinner) -> BinnedLog:
    with naming_rows_of(events):
        return Options.of(binner).records(events)


def _roll(events: pd.DataFrame, binner: EventBinner) -> PartitionCounts:
    if events.empty:
        return PartitionCounts([0], Notices())
    try:
        records = _records(events, binner)
    except ValueError as error:
        if not str(error).startswith(_UNHEARD):
            raise
        return PartitionCounts([0], Notices.of("outside", events.index))
    splits = describe(records, np.zeros(len(records.log.places.names), bool)).splits
    remarks = Notices.of("outside", events.index[~records.heard])
    remarks += Notices.of("split", [subject for subject, _, _ in splits])
    return PartitionCounts([len(np.unique(records.clock.unpack(records.spans.starts)[0]))], remarks)


def _pooled(events: pd.DataFrame, number: int, binner: EventBinner) -> pd.DataFrame:
    records = _records(events, binner)
    n_places = len(records.log.places.names)
    # Compact rows have the same likelihood, and take memory by the event and not by the step.
    parts = by_subject(build_rows(records, np.arange(1, n_places + 1), n_places, True)).values()
    X = population_rows((X, commonest(X, binner.max_places, binner.min_count)) for X in parts)
    return X.assign(sequence=pd.factorize(X["sequence"])[0] + (number << 32))
