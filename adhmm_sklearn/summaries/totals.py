"""Sums over subjects, kept sparse: what flows and occupancy have in common."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from adhmm_sklearn.io.labels import Labels, label_array, label_index
from adhmm_sklearn.summaries.left_out import LeftOut
from adhmm_sklearn.summaries.posterior import BLOCK_CELLS, bounds
from adhmm_sklearn.summaries.request import Request

# Every place is possible at every silent step. One subject's amounts below this are not kept.
NEGLIGIBLE = 1e-6
# Sums of probabilities that are whole numbers reach them only up to this.
_ROUNDING = 1e-9


class Totals(NamedTuple):
    """Expected amounts in cells, each of which is a time and one or two places.

    A cell's *key* is those as the digits of a number, in the base ``len(labels)``.
    """

    labels: np.ndarray
    n_places: int  # in a key
    keys: np.ndarray  # (n_cells,) sorted
    amounts: np.ndarray  # (n_cells,)
    support: np.ndarray  # (n_cells,) the subjects behind each: the sum of min(own amount, 1)
    drawn: sparse.csr_array  # (n_cells, n_paths or 0) the amounts on drawn paths
    total: float  # with the negligible amounts

    @classmethod
    def of_subject(
        cls,
        labels: np.ndarray,
        n_places: int,
        keys: np.ndarray,
        amounts: np.ndarray,
        total: float,
        paths: Iterable[np.ndarray],
    ) -> "Totals":
        """Take one subject's amounts, and for each drawn path a key for all that it counts."""
        keys, cells = np.unique(keys, return_inverse=True)
        amounts = np.bincount(cells, amounts, len(keys)).astype(float)
        hits = [np.searchsorted(keys, path[np.isin(path, keys)]).astype(np.int32) for path in paths]
        rows = np.concatenate([np.empty(0, np.int32), *hits])
        starts = np.cumsum([0, *map(len, hits)])
        ones, shape = np.ones(len(rows), np.int32), (len(keys), len(hits))
        drawn = sparse.csc_array((ones, rows, starts), shape=shape).tocsr()
        drawn.sum_duplicates()
        return cls(labels, n_places, keys, amounts, np.minimum(amounts, 1), drawn, total)

    def cells(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Undo `pack`."""
        times, places = self.keys, list[np.ndarray]()
        for _ in range(self.n_places):
            times, place = np.divmod(times, len(self.labels))
            places.insert(0, place)
        return times, places

    def named(self, places: np.ndarray) -> pd.Index:
        """Give the labels of some positions in `labels`."""
        used, codes = np.unique(places, return_inverse=True)
        return label_index(list(self.labels[used])).take(codes)

    def published(self, least: float, min_subjects: int) -> tuple["Totals", LeftOut]:
        """Keep the cells that hold at least some amount, and that rest on enough subjects."""
        large = self.amounts >= least
        # Whatever its support, a cell rests on somebody.
        few = large & (self.support < min_subjects - _ROUNDING) & (min_subjects > 1)
        small = max(self.total - float(self.amounts[large].sum()), 0.0)
        left_out = LeftOut(self.total, small, float(self.amounts[few].sum()), int(few.sum()))
        kept = np.flatnonzero(large & ~few)
        names = "keys", "amounts", "support", "drawn"
        return self._replace(**{name: getattr(self, name)[kept] for name in names}), left_out

    def intervals(self, request: Request) -> dict[str, np.ndarray]:
        """Give the columns `low` and `high`, if they are asked for."""
        if not request.interval:
            return {}
        ends, size = np.empty((2, len(self.keys)), np.int64), BLOCK_CELLS // request.n_paths
        for start in range(0, len(self.keys), size):
            block = slice(start, start + size)
            ends[:, block] = bounds(self.drawn[block].toarray(), request.interval)
        return {"low": ends[0], "high": ends[1]}


def pack(times: ArrayLike, places: Iterable[np.ndarray], n_labels: int) -> np.ndarray:
    """Make the keys of some cells."""
    keys = np.asarray(times, np.int64)
    for place in places:
        keys = keys * n_labels + place
    return keys


def add_up(parts: Sequence[Totals]) -> Totals:
    """Sum the totals of different subjects. The result's labels are in order."""
    every = pd.Series(np.concatenate([part.labels for part in parts]), dtype=object)
    codes, names = Labels.of(every)
    recodings = np.split(codes, np.cumsum([len(part.labels) for part in parts[:-1]], dtype=int))
    pieces = []
    for part, recoded in zip(parts, recodings, strict=True):
        times, places = part.cells()
        pieces.append(pack(times, [recoded[place] for place in places], len(names)))
    keys, cells = np.unique(np.concatenate(pieces), return_inverse=True)
    ones, shape = np.ones(len(cells), np.int32), (len(keys), len(cells))
    merge = sparse.csc_array((ones, cells, np.arange(len(cells) + 1)), shape=shape).tocsr()
    return Totals(
        label_array(names),
        parts[0].n_places,
        keys,
        merge @ np.concatenate([part.amounts for part in parts]),
        merge @ np.concatenate([part.support for part in parts]),
        merge @ sparse.vstack([part.drawn for part in parts], format="csr"),
        sum(part.total for part in parts),
    )


class RunningTotals:
    """Adds up subjects as they come, in memory that follows the size of the sum."""

    def __init__(self) -> None:
        self.parts: list[Totals] = []
        self._n_waiting = 0

    def add(self, part: Totals) -> None:
        """Take in more subjects."""
        self.parts.append(part)
        self._n_waiting += _size(part)
        if self._n_waiting > max(BLOCK_CELLS // 4, _size(self.parts[0])):
            self.parts, self._n_waiting = [self.sum()], 0

    def sum(self) -> Totals:
        """Give the sum so far."""
        return add_up(self.parts)


def _size(totals: Totals) -> int:
    return len(totals.labels) + len(totals.keys) + totals.drawn.nnz
