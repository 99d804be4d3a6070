"""Sums over subjects, kept sparse: what residency, flows and occupancy have in common."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from adhmm_sklearn.events.timeline import PlainTable, distinct
from adhmm_sklearn.io.labels import Labels, label_array
from adhmm_sklearn.summaries.posterior import BLOCK_CELLS
from adhmm_sklearn.summaries.request import LeftOut, Request, rank_of_end

# Every place is possible at every silent step. One subject's amounts below this are not kept.
NEGLIGIBLE = 1e-6
# Sums of probabilities that are whole numbers reach them only up to this.
_ROUNDING = 1e-9
_BLOCK_ROWS = 2**14


class Listed(NamedTuple):
    """The rows of a table of totals. `bounds` has the columns of the intervals, if any."""

    times: np.ndarray
    parts: np.ndarray
    places: list[Labels]
    amounts: np.ndarray
    bounds: PlainTable
    seen: np.ndarray | None


class Totals(NamedTuple):
    """Expected amounts in cells, each of which is a time and one or two places.

    A cell's *key* is those as the digits of a number, in the base ``len(labels)``. Every cell has
    the same *parts*, which are the hours of the day or else a single one.
    """

    labels: np.ndarray
    n_places: int  # in a key
    keys: np.ndarray  # (n_cells,) sorted
    amounts: np.ndarray  # (n_cells, n_parts)
    # (n_cells, n_parts) the subjects behind each, if that is asked: the sum of min(own amount, 1)
    support: np.ndarray | None
    drawn: sparse.csr_array | None  # (n_cells * n_parts, n_paths) the amounts on any drawn paths
    total: float  # with the negligible amounts
    seen: np.ndarray | None = None  # (n_cells, n_parts) for moves: how many the sightings show

    @classmethod
    def of_subject(
        cls,
        labels: np.ndarray,
        shape: tuple[int, int],
        amounts: tuple[np.ndarray, np.ndarray],
        total: float,
        paths: Iterable[np.ndarray],
        request: Request,
        seen: np.ndarray | None = None,
    ) -> "Totals":
        """Take one subject's amounts, given the `shape` (n_places, n_parts).

        An *index* is ``key * n_parts + part``. `amounts` are indices and their amounts, and each
        drawn path, like `seen`, is an index for everything that it counts.
        """
        (n_places, n_parts), (indices, values) = shape, amounts
        if seen is not None:
            indices = np.append(indices, seen)
        cells, keys = distinct(indices // n_parts)
        expected, shown = np.split(cells * n_parts + indices % n_parts, [len(values)])
        if seen is not None:
            seen = np.bincount(shown, minlength=len(keys) * n_parts).astype(np.int32)
            seen = seen.reshape(-1, n_parts)
        sums = np.bincount(expected, values, len(keys) * n_parts)
        sums = sums.astype(float, copy=False).reshape(-1, n_parts)
        support = np.minimum(sums, 1) if request.min_subjects > 1 else None
        drawn = None
        if request.interval:
            every = (keys[:, None] * n_parts + np.arange(n_parts)).ravel()
            # A path's counts are dropped where the expected amount was.
            kept = np.append(np.unique(indices), -1)
            found = (path[kept[kept[:-1].searchsorted(path)] == path] for path in paths)
            hits = [every.searchsorted(each).astype(np.int32) for each in found]
            rows, starts = np.concatenate(hits), np.cumsum([0, *map(len, hits)])
            ones = np.ones(len(rows), np.int32)
            drawn = sparse.csc_array((ones, rows, starts), shape=(sums.size, len(hits))).tocsr()
            drawn.sum_duplicates()
        return cls(labels, n_places, keys, sums, support, drawn, total, seen)

    def cells(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Undo `pack`."""
        times, places = self.keys, list[np.ndarray]()
        for _ in range(self.n_places):
            times, place = np.divmod(times, len(self.labels))
            places.insert(0, place)
        return times, places

    def published(
        self, least: float, request: Request, by_place: bool
    ) -> tuple[Iterator[Listed], LeftOut]:
        """List the amounts from `least` up that rest on enough subjects, by place or by time.

        A move that was seen is never too small. They come in one block or more, since a cohort's
        flows have millions of rows.
        """
        kept = (self.amounts >= least) & (self.amounts > 0)
        if self.seen is not None:
            kept |= self.seen > 0
        left_out = LeftOut(self.total, max(self.total - float(self.amounts.sum(where=kept)), 0.0))
        if self.support is not None:
            few = kept & (self.support < request.min_subjects - _ROUNDING)
            left_out = left_out._replace(few=float(self.amounts[few].sum()), n_few=int(few.sum()))
            kept &= ~few
        (times, places), names = self.cells(), list(self.labels)
        order = np.lexsort(places[::-1]) if by_place else np.arange(len(times))

        def listed(cells: np.ndarray) -> Listed:
            rows, parts = kept[cells].nonzero()
            cells = cells[rows]
            named = [Labels(each[cells], names) for each in places]
            ends = self.bounds(cells * kept.shape[1] + parts, request)
            seen = None if self.seen is None else self.seen[cells, parts].astype(np.int64)
            return Listed(times[cells], parts, named, self.amounts[cells, parts], ends, seen)

        return map(listed, np.array_split(order, 1 + kept.size * 4 // BLOCK_CELLS)), left_out

    def bounds(self, indices: np.ndarray, request: Request) -> PlainTable:
        """Give the ends of the intervals of some indices, each of shape (n_indices,)."""
        if self.drawn is None or not request.interval:
            return {}
        ends = np.empty((2, len(indices)), np.result_type(self.drawn.dtype, np.int64))
        size = BLOCK_CELLS // request.n_paths
        for start in range(0, len(indices), size):
            block = slice(start, start + size)
            ends[:, block] = _central(self.drawn[indices[block]].toarray(), request.interval)
        return {"low": ends[0], "high": ends[1]}


def _central(drawn: np.ndarray, interval: float) -> np.ndarray:
    """Give the central interval of values of shape (n_rows, n_paths), of shape (2, n_rows).

    Its ends are values that were drawn, so those of counts are whole.
    """
    rank = rank_of_end(interval, drawn.shape[1])
    return np.sort(drawn, axis=1)[:, [rank - 1, -rank]].T


def pack(times: ArrayLike, places: Iterable[np.ndarray], n_labels: int) -> np.ndarray:
    """Make the keys of some cells."""
    keys = np.asarray(times, np.int64)
    for place in places:
        keys = keys * n_labels + place
    return keys


def add_up(terms: Sequence[Totals]) -> Totals:
    """Sum the totals of different subjects. The result's labels are in order."""
    every = pd.Series(np.concatenate([term.labels for term in terms]), dtype=object)
    codes, names = Labels.of(every)
    recodings = np.split(codes, np.cumsum([len(term.labels) for term in terms[:-1]], dtype=int))
    pieces = []
    for term, recoded in zip(terms, recodings, strict=True):
        times, places = term.cells()
        pieces.append(pack(times, [recoded[place] for place in places], len(names)))
    keys, cells = np.unique(np.concatenate(pieces), return_inverse=True)
    first, targets = terms[0], np.split(cells, np.cumsum([len(each) for each in pieces[:-1]]))
    n_parts = first.amounts.shape[1]

    def summed(name: str) -> np.ndarray:
        sums = np.zeros((len(keys), n_parts), getattr(first, name).dtype)
        sums[targets[0]] = getattr(first, name)  # which is the running sum, and much the largest
        for term, target in zip(terms[1:], targets[1:], strict=True):
            for start in range(0, len(target), _BLOCK_ROWS):
                block = slice(start, start + _BLOCK_ROWS)
                sums[target[block]] += getattr(term, name)[block]
        return sums

    drawn = None
    if first.drawn is not None:
        rows = (cells[:, None] * n_parts + np.arange(n_parts)).ravel()
        ones, shape = np.ones(len(rows), np.int32), (len(keys) * n_parts, len(rows))
        merge = sparse.csc_array((ones, rows, np.arange(len(rows) + 1)), shape=shape).tocsr()
        drawn = merge @ sparse.vstack([term.drawn for term in terms], format="csr")
    support = None if first.support is None else summed("support")
    seen = None if first.seen is None else summed("seen")
    total = sum(term.total for term in terms)
    return Totals(
        label_array(names), first.n_places, keys, summed("amounts"), support, drawn, total, seen
    )


class RunningTotals:
    """Adds up subjects as they come, in memory that follows the size of the sum."""

    def __init__(self) -> None:
        self.terms: list[Totals] = []
        self._n_waiting = 0

    def add(self, term: Totals) -> None:
        """Take in more subjects."""
        self.terms.append(term)
        self._n_waiting += _size(term)
        if self._n_waiting > max(BLOCK_CELLS // 4, _size(self.terms[0]) // 2):
            self.sum()

    def sum(self) -> Totals:
        """Give the sum so far."""
        if self._n_waiting:
            self.terms, self._n_waiting = [add_up(self.terms)], 0
        return self.terms[0]


def _size(totals: Totals) -> int:
    n_drawn = 0 if totals.drawn is None else totals.drawn.nnz
    return len(totals.labels) + totals.amounts.size + n_drawn
