"""A log that is binned once, and each subject's share of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.events import BinningReport, subjects_of
from adhmm_sklearn.events.binning import BinnedLog
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.report import describe
from adhmm_sklearn.events.steps import build_rows
from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.subjectwise.record import Record


@dataclass(frozen=True, eq=False)
class Cohort:
    """The X of all the subjects of a log, in which symbol s is ``places[s - 1]``."""

    X: pd.DataFrame
    places: np.ndarray
    clock: Clock
    report: BinningReport
    n_places: int  # in the log, whether or not they won a step

    @classmethod
    def of(cls, binned: BinnedLog, places: np.ndarray, compact: bool) -> Self:
        """Build the rows of a binned log."""
        X, n_places = build_rows(binned, places, compact), len(binned.log.places.names)
        return cls(X, places, binned.clock, describe(binned, places), n_places)

    @cached_property
    def rows(self) -> dict[Any, slice]:
        """Where each subject's rows are in X."""
        firsts = np.flatnonzero(np.diff(self.X["sequence"].cat.codes, prepend=-1))
        owners, subjects = pd.factorize(subjects_of(self.X.iloc[firsts]))
        bounds = np.append(firsts[np.diff(owners, prepend=-1) > 0], len(self.X)).tolist()
        return dict(zip(subjects.tolist(), starmap(slice, pairwise(bounds)), strict=True))

    @cached_property
    def records(self) -> dict[Any, Record]:
        """Each subject's record."""
        X, in_stay = self.X, None
        symbols, times = np.asarray(X["symbol"], dtype=np.int32), X["time"].to_numpy()
        durations = X["duration"].to_numpy() if "duration" in X else None
        if "state" in X:
            in_stay = (X["state"].to_numpy() >= 0) & (symbols <= SILENCE)
            symbols = np.where(in_stay, X["state"].to_numpy() + 1, symbols).astype(np.int32)
        sequences, labels = X["sequence"].cat.codes.to_numpy(), X["sequence"].cat.categories
        whole = Record(self.places, labels, symbols, times, sequences, durations, in_stay)
        return {subject: _own(whole.take(rows)) for subject, rows in self.rows.items()}


def _own(record: Record) -> Record:
    """Number a subject's places and sequences without those of the other subjects."""
    symbols, (first, last) = record.symbols.copy(), record.sequences[[0, -1]].tolist()
    used, own = np.unique(symbols[symbols > SILENCE], return_inverse=True)
    symbols[symbols > SILENCE] = own + 1
    return replace(
        record,
        places=record.places[used - 1],
        sequence_labels=record.sequence_labels.take(np.arange(first, last + 1)),
        symbols=symbols,
        sequences=record.sequences.astype(np.int64) - first,
    )
