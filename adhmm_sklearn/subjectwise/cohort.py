"""A log that is binned once, and each subject's share of it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.events import BinningReport, subjects_of
from adhmm_sklearn.events.binning import BinnedLog
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import rank_places
from adhmm_sklearn.events.report import describe
from adhmm_sklearn.events.steps import build_rows
from adhmm_sklearn.model.sequences import MISSING, SILENCE


@dataclass(frozen=True, eq=False)
class Cohort:
    """The X of all the subjects of a log, in which symbol s is ``places[s - 1]``."""

    X: pd.DataFrame
    places: np.ndarray
    clock: Clock
    report: BinningReport

    @classmethod
    def of(cls, binned: BinnedLog, places: np.ndarray, compact: bool) -> Self:
        """Build the rows of a binned log."""
        return cls(
            build_rows(binned, places, compact), places, binned.clock, describe(binned, places)
        )

    @cached_property
    def subjects(self) -> dict[Any, pd.DataFrame]:
        """Each subject's rows, in the order of X, with plain integers for symbols."""
        X = self.X.assign(symbol=np.asarray(self.X["symbol"], dtype=np.int32))
        firsts = np.flatnonzero(np.diff(X["sequence"].cat.codes, prepend=-1))
        owners, subjects = pd.factorize(subjects_of(X.iloc[firsts]))
        bounds = np.append(firsts[np.diff(owners, prepend=-1) > 0], len(X))
        parts = (X.iloc[start:stop] for start, stop in pairwise(bounds))
        return {
            subject: part.assign(sequence=part["sequence"].cat.remove_unused_categories())
            for subject, part in zip(subjects.tolist(), parts, strict=True)
        }

    def symbols_of(self, places: np.ndarray) -> np.ndarray:
        """Give the symbols of some of the places."""
        return np.array([self._symbols[place] for place in places], dtype=np.int64)

    @cached_property
    def _symbols(self) -> dict[Any, int]:
        return {place: symbol for symbol, place in enumerate(self.places, 1)}


def own_symbols(X: pd.DataFrame, max_places: int, min_count: int) -> np.ndarray:
    """List the symbols that keep a state in a subject's model, the most often seen first."""
    symbols = X["symbol"].to_numpy()
    seen, steps_won = np.unique(symbols[symbols > SILENCE], return_counts=True)
    return seen[rank_places(steps_won, max_places, min_count)]


def recode(X: pd.DataFrame, kept: np.ndarray, n_symbols: int | None = None) -> pd.DataFrame:
    """Number the kept symbols from 1, and give all others the last: by default, the next."""
    other = n_symbols or len(kept) + 1
    symbols = X["symbol"].to_numpy()
    ranks = pd.Index(kept).get_indexer(symbols) + 1
    own = np.where(symbols > SILENCE, np.where(ranks > 0, ranks, other), symbols)
    alphabet = pd.CategoricalDtype(np.arange(MISSING, other + 1), ordered=True)
    return X.assign(symbol=pd.Categorical.from_codes(own - MISSING, dtype=alphabet))
