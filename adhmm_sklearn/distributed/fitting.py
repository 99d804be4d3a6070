"""`ActivityDrivenHMM.fit` for a Dask data frame."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from dask.delayed import Delayed

from adhmm_sklearn.distributed.backend import DaskData, Parcel
from adhmm_sklearn.distributed.shuffle import Owners, naming_rows_of, numbered
from adhmm_sklearn.distributed.tasks import keep, shared, task, total
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.check_columns import columns_of, declared_symbols
from adhmm_sklearn.estimator.check_X import read_rows
from adhmm_sklearn.estimator.coverage import Coverage, check_training
from adhmm_sklearn.estimator.explain import IMPOSSIBLE_LATER, check_ranges, explain_impossible
from adhmm_sklearn.estimator.fitting import Fit, structure_and_warm_start
from adhmm_sklearn.estimator.settings import check_settings
from adhmm_sklearn.estimator.threads import one_blas_thread
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.model.sequences import ImpossibleError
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
    check_settings(model)
    names = list(columns_of(pd.DataFrame(columns=X.columns)))
    frames, survey = _read(X.rename(columns=dict(zip(X.columns, names, strict=True))))
    structure, previous = structure_and_warm_start(model, max(survey.n_symbols))

    # A large model's parameters have to be sent, so Dask's advice to send less is of no use.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        frames = survey.owners.gather(frames, names, "sequence")
        like = shared(Parcel(structure))
        parts = keep(task(_prepare, frame, like) for frame in frames)
        traits = total(task(_traits, part) for part in parts)
        check_training(model, traits.coverage, names, structure)

        parts = [part for part, weighs in zip(parts, traits.weighs, strict=True) if weighs]
        job = Fit(model, DaskData(parts, structure), structure, previous)
        try:
            with one_blas_thread():
                model.__dict__.update(job.run(), n_features_in_=len(names))
        except ImpossibleError:
            start = shared(Parcel(job.starts[0]))
            reasons = total(task(_explain, part, start) for part in parts)
            raise InputError.of(next(filter(None, reasons), IMPOSSIBLE_LATER)) from None
    return model


@dataclass
class _Survey(Additive):
    """What a first reading tells: each partition's rows, and its M unless a symbol is bad."""

    lengths: list[int]
    n_symbols: list[Any]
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
        read_rows(pd.DataFrame(columns=X.columns))  # raises
    frames = numbered(frames, survey.lengths)
    if None in survey.n_symbols:
        total(task(_largest_symbol, frame) for frame in frames)  # raises, and can now name the row
    return frames, survey


def _survey(frame: pd.DataFrame) -> _Survey:
    n_symbols = None if len(frame) else 0
    with suppress(ValueError):
        n_symbols = _largest_symbol(frame)
    return _Survey([len(frame)], [n_symbols], Owners.of(frame, "sequence"))


def _largest_symbol(frame: pd.DataFrame) -> int:
    if frame.empty:
        return declared_symbols(frame["symbol"]) or 0
    with naming_rows_of(frame):
        return read_rows(frame[["symbol"]]).n_symbols


def _prepare(frame: pd.DataFrame, like: Parcel) -> Parcel:
    """Check a partition, and give its prepared sequences, unless all weigh 0, and its rows."""
    (structure,) = like.contents
    if frame.empty:
        return Parcel(None, None)
    with naming_rows_of(frame):
        rows = read_rows(frame)
        check_ranges(rows, structure)
    records = PreparedSequences(rows.sequences, structure) if rows.sequences.weights.any() else None
    if records:
        records.stream.kept = None  # Dask measures a result once, and may copy it at any time
    return Parcel(records, rows._replace(order=None))


def _traits(part: Parcel) -> _Traits:
    records, rows = part.contents
    return _Traits([records is not None], Coverage.of(rows.sequences) if rows else Coverage())


def _explain(part: Parcel, start: Parcel) -> list[Message | None]:
    return [explain_impossible(part.contents[1], start.contents[0], weighted=True)]
