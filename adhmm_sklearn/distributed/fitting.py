"""`ActivityDrivenHMM.fit` for a Dask data frame."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from dask.delayed import Delayed

from adhmm_sklearn.distributed.shuffle import Owners, naming_rows_of, numbered
from adhmm_sklearn.distributed.tasks import DaskData, Parcel, keep, shared, task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.arguments import Arguments
from adhmm_sklearn.estimator.covariates import names_to_fit
from adhmm_sklearn.estimator.data import check_not_groups, columns_of, declared_symbols, read_rows
from adhmm_sklearn.estimator.dates import Calendar
from adhmm_sklearn.estimator.explain import Coverage, check_ranges, explain_impossible
from adhmm_sklearn.estimator.fitting import Source
from adhmm_sklearn.estimator.settings import check_settings
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.statistics import Additive


def fit(model: ActivityDrivenHMM, X: dd.DataFrame) -> ActivityDrivenHMM:
    """Fit a model to a Dask data frame, with the result that ``model.fit(X.compute())`` would give.

    Each partition is prepared once and stays on the workers of the current client, or in this
    process if there is no client. If the fit fails or is interrupted, the model stays as it was.

    Parameters
    ----------
    model : ActivityDrivenHMM
        The model to fit.
    X : dask.dataframe.DataFrame
        It has the columns that `ActivityDrivenHMM.fit` takes. It is computed twice, and it is
        shuffled if a sequence lies in several partitions. Each sequence must fit in the memory of
        one worker.

    Returns
    -------
    ActivityDrivenHMM
        The same model, now fitted.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import pandas as pd
    >>> from adhmm_sklearn import ActivityDrivenHMM, distributed
    >>> symbols = [1, 1, 0, 1, 1, 2, 2, 0, 2, 2]
    >>> X = pd.DataFrame({"symbol": symbols * 2, "sequence": ["Ann"] * 10 + ["Bo"] * 10})
    >>> model = distributed.fit(ActivityDrivenHMM(tol=0.01), dd.from_pandas(X, npartitions=2))
    >>> model.predict([1, 0, 1, 2, 0, 2])
    array([0, 0, 0, 1, 1, 1])
    """
    if not (isinstance(model, ActivityDrivenHMM) and isinstance(X, dd.DataFrame)):
        raise ValueError(
            "distributed.fit takes an ActivityDrivenHMM and a Dask DataFrame. Use model.fit for "
            "data in memory, and distributed.write_timeline for a SubjectwiseHMM."
        )
    check_settings(model)  # before the first reading of X
    # A large model's parameters have to be sent, so Dask's advice to send less is of no use.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        # A subclass's own `fit` would expect an X in memory. Its hooks run all the same.
        return ActivityDrivenHMM.fit(model, OnDask(X, names_to_fit(model)))


class OnDask(Source):
    """A Dask data frame, whose partitions are prepared once and stay on the workers."""

    def __init__(self, X: dd.DataFrame, covariates: Sequence[str] | None = None) -> None:
        self.X, self._covariates = X, covariates
        self.columns = list(columns_of(pd.DataFrame(columns=X.columns), covariates))
        named = X.rename(columns=dict(zip(X.columns, self.columns, strict=True)))
        self._frames, survey = _read(named)
        self.n_symbols, self._owners = max(survey.n_symbols), survey.owners
        self.calendar, *others = set(survey.calendars) - {None} or {None}
        if others:
            raise ValueError(
                "The partitions of X come from binners that differ in origin, step or zone. Bin "
                "them all with one fitted EventBinner."
            )

    def check(self, structure: Parameters) -> Coverage:
        """Check and prepare each partition, and count what they cover."""
        frames = self._owners.gather(self._frames, self.columns, "sequence")
        like = shared(Parcel(structure))
        told = {"covariates": self._covariates, "calendar": self.calendar}
        parts = keep(task(_prepare, frame, like, **told) for frame in frames)
        traits = total(task(_traits, part) for part in parts)
        self._parts = list(compress(parts, traits.weighs))
        return traits.coverage

    def prepare(self, structure: Parameters) -> DaskData:
        """Give the partitions that have any weight."""
        return DaskData(self._parts, structure)

    def why_impossible(self, model: Arguments, start: Parameters) -> Message | None:
        """Ask each partition where it is impossible under a start."""
        sent = shared(Parcel(start))
        return next(filter(None, total(task(_explain, part, sent) for part in self._parts)), None)


@dataclass
class _Survey(Additive):
    """What a first reading tells: each partition's rows, dates, and M unless a symbol is bad."""

    lengths: list[int]
    n_symbols: list[Any]
    calendars: list[Calendar | None]
    owners: Owners


@dataclass
class _Traits(Additive):
    """Whether each partition has any weight, and what they cover."""

    weighs: list[bool]
    coverage: Coverage


def _read(X: dd.DataFrame) -> tuple[list[Delayed], _Survey]:
    """Survey X, and give its numbered partitions."""
    frames = X.to_delayed()
    survey = total(task(_survey, frame) for frame in frames)
    if not any(survey.lengths):
        read_rows(pd.DataFrame(columns=["symbol"]))  # raises
    frames = numbered(frames, survey.lengths)
    if None in survey.n_symbols:
        total(task(_largest_symbol, frame) for frame in frames)  # raises, and can now name the row
    return frames, survey


def _survey(frame: pd.DataFrame) -> _Survey:
    n_symbols = None if len(frame) else 0
    with suppress(ValueError):
        n_symbols = _largest_symbol(frame)
    return _Survey([len(frame)], [n_symbols], [Calendar.of(frame)], Owners.of(frame, "sequence"))


def _largest_symbol(frame: pd.DataFrame) -> int:
    if frame.empty:
        return declared_symbols(frame["symbol"]) or 0
    with naming_rows_of(frame):
        return read_rows(frame[["symbol"]]).n_symbols


def _prepare(
    frame: pd.DataFrame, like: Parcel, covariates: Sequence[str] | None, calendar: Calendar | None
) -> Parcel:
    """Check a partition. Give its prepared sequences, unless all weigh 0, its rows and coverage."""
    (structure,) = like.contents
    if frame.empty:
        return Parcel(None, None, Coverage())
    with naming_rows_of(frame):
        rows = read_rows(frame, covariates=covariates)._replace(calendar=calendar)
        check_ranges(rows, structure)
        check_not_groups(frame, covariates)
    records = PreparedSequences(rows.sequences, structure) if rows.sequences.weights.any() else None
    if records:
        records.stream.kept = None  # Dask measures a result once, and may copy it at any time
    return Parcel(records, rows._replace(order=None), Coverage.of(rows, structure))


def _traits(part: Parcel) -> _Traits:
    records, _, coverage = part.contents
    return _Traits([records is not None], coverage)


def _explain(part: Parcel, start: Parcel) -> list[Message | None]:
    return [explain_impossible(part.contents[1], start.contents[0], weighted=True)]
