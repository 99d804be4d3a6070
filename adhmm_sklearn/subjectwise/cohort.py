"""Each subject's own places, among those of the whole log."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.events import subjects_of
from adhmm_sklearn.model.sequences import MISSING, SILENCE


def by_subject(X: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    """Split the output of a binner, in its order, with plain integers for symbols."""
    X = X.assign(symbol=np.asarray(X["symbol"], dtype=np.int32))
    firsts = np.flatnonzero(np.diff(X["sequence"].cat.codes, prepend=-1))
    owners, subjects = pd.factorize(subjects_of(X.iloc[firsts]))
    bounds = np.append(firsts[np.diff(owners, prepend=-1) > 0], len(X))
    parts = (X.iloc[start:stop] for start, stop in pairwise(bounds))
    return {
        subject: part.assign(sequence=part["sequence"].cat.remove_unused_categories())
        for subject, part in zip(subjects.tolist(), parts, strict=True)
    }


def commonest(X: pd.DataFrame, max_places: int, min_count: int) -> np.ndarray:
    """List the symbols that keep a state of their own, the most often seen first."""
    symbols = X["symbol"].to_numpy()
    seen, counts = np.unique(symbols[symbols > SILENCE], return_counts=True)
    order = np.argsort(-counts, kind="stable")[:max_places]
    return seen[order[counts[order] >= min_count]]


def recode(X: pd.DataFrame, kept: np.ndarray, n_symbols: int | None = None) -> pd.DataFrame:
    """Number the kept symbols from 1, and give all others the last: by default, the next."""
    other = n_symbols or len(kept) + 1
    symbols = X["symbol"].to_numpy()
    ranks = pd.Index(kept).get_indexer(symbols) + 1
    own = np.where(symbols > SILENCE, np.where(ranks > 0, ranks, other), symbols)
    alphabet = pd.CategoricalDtype(np.arange(MISSING, other + 1), ordered=True)
    return X.assign(symbol=pd.Categorical.from_codes(own - MISSING, dtype=alphabet))
