"""Covariates, which scale a channel's activity by ``exp(coef @ x)``.

A *level* is a distinct vector x, and a *cell* is a level at a phase. Without covariates, tables of
probabilities and of counts have a row for each phase. With them, they have a row for each cell that
occurs, so continuous covariates are exact and the recursions need not know of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.sequences import Sequences

# A larger factor gives a chance far above 1 in any case, and might overflow.
_LARGEST_LOG = 200.0
# A fitted model is read at the covariates' mean, so its rates there must not underflow.
_LARGEST_FALL = 300.0


class Cells(NamedTuple):
    """What the rows of a table stand for."""

    values: np.ndarray  # (n_levels, n_covariates)
    levels: np.ndarray  # (n_cells,)
    phases: np.ndarray  # (n_cells,)

    @classmethod
    def of(cls, values: np.ndarray, phases: np.ndarray) -> tuple["Cells", np.ndarray]:
        """Find the cells of steps with values of shape (n, n_covariates), and each step's cell."""
        return cls(values, np.arange(len(values)), phases).merged()

    def joined(self, other: "Cells") -> "Cells":
        """Append other cells, whether or not they repeat these."""
        return Cells(
            np.concatenate([self.values, other.values]),
            np.concatenate([self.levels, other.levels + len(self.values)]),
            np.concatenate([self.phases, other.phases]),
        )

    def merged(self) -> tuple["Cells", np.ndarray]:
        """Sort the cells and drop repeats. Also give the new place of each old cell."""
        values, levels = distinct_rows(self.values)
        span = self.phases.max(initial=0) + 1
        keys, places = np.unique(levels[self.levels] * span + self.phases, return_inverse=True)
        return Cells(values, *np.divmod(keys, span)), places


@dataclass(frozen=True, eq=False)
class Effects:
    """The coefficients of one channel.

    Like a learned curve, the factor peaks at 1 over the `levels` within which the paper's bounds
    hold. So the channel's rates are those at that peak, and their bounds are the usual ones.
    """

    columns: np.ndarray  # (n_effects,) which of the covariates it reads
    coef: np.ndarray  # (n_effects, 1 or n_states)
    levels: np.ndarray  # (n_levels, n_covariates) those of the data in a fit, and otherwise `mean`
    mean: np.ndarray  # (n_covariates,) over the steps of the fit

    @cached_property
    def peak(self) -> np.ndarray:
        """The values at which the factor is 1, of shape (1 or n_states, n_effects)."""
        own = self.levels[:, self.columns]
        return own[((own - own[0]) @ self.coef).argmax(axis=0)]

    @property
    def offset(self) -> np.ndarray:
        """``coef @ x`` at the peak, of shape (1 or n_states,)."""
        return (self.peak * self.coef.T).sum(axis=1)

    @property
    def is_too_steep(self) -> bool:
        """Whether the effects have run away, as they do without a prior if the data separate."""
        return bool(self.logs(self.mean[None]).min() < -_LARGEST_FALL)

    def with_same_peak(self, coef: np.ndarray) -> "Effects":
        """Change the coefficients slightly, and keep the factor at 1 where it was."""
        changed = replace(self, coef=coef)
        vars(changed)["peak"] = self.peak
        return changed

    def logs(self, values: np.ndarray) -> np.ndarray:
        """Turn values of shape (n, n_covariates) into log factors, (n, 1 or n_states)."""
        # Differences come first, so that large values, such as years, lose no digits.
        first = self.peak[0]
        offsets = ((self.peak - first) * self.coef.T).sum(axis=1)
        return np.minimum((values[:, self.columns] - first) @ self.coef - offsets, _LARGEST_LOG)

    def factors(self, cells: Cells) -> np.ndarray:
        """Give the factor in each cell, of shape (n_cells, 1 or n_states)."""
        return np.exp(self.logs(cells.values)).take(cells.levels, axis=0)


class Covariates(NamedTuple):
    """What a model knows of the columns of `Sequences.covariates`."""

    names: tuple[str, ...]
    summary: np.ndarray | None = None  # (n_covariates, 3) the least, mean and greatest in the fit


class Runs:
    """The stretches of some sequences in which no covariate changes, and the cells they pass.

    A row's values hold until the next row of its sequence.

    Attributes
    ----------
    first_rows, owners, lengths, levels : ndarray of shape (n_runs,)
        Each run's first row, its sequence, its number of steps and its level.
    values : ndarray of shape (n_levels, n_covariates)
    n_cells : int
    """

    def __init__(self, sequences: Sequences, period: int) -> None:
        changes = np.zeros(len(sequences.times), dtype=bool)
        changes[sequences.offsets[:-1]] = True
        for column in sequences.covariates.T:
            changes[1:] |= column[1:] != column[:-1]
        self.first_rows, self._n_rows, self._period = np.flatnonzero(changes), len(changes), period
        self._starts = starts = sequences.times[self.first_rows]
        self.owners = sequences.offsets.searchsorted(self.first_rows, "right") - 1
        last_runs = self.first_rows.searchsorted(sequences.offsets[1:]) - 1
        self.lengths = np.roll(starts, -1) - starts
        self.lengths[last_runs] = sequences.last_times - starts[last_runs] + 1
        self.values, self.levels = distinct_rows(sequences.covariates[self.first_rows])

        # In the keys ``level * period + phase``, a run covers one range, or two if it wraps around.
        self._phases, zero = starts % period, self.levels * period
        ends = self._phases + np.minimum(self.lengths, period)
        lows = np.concatenate([zero + self._phases, zero])
        highs = np.concatenate([zero + np.minimum(ends, period), zero + (ends - period).clip(0)])
        order = lows.argsort()
        self._lows, highs = lows[order], np.maximum.accumulate(highs[order])
        self._lows[1:] = np.maximum(self._lows[1:], highs[:-1])
        self._sizes = highs - self._lows
        self.n_cells = int(self._sizes.sum())

    @cached_property
    def cells(self) -> Cells:
        """The cells that occur, in order of level and phase."""
        before = np.cumsum(self._sizes) - self._sizes
        keys = np.repeat(self._lows - before, self._sizes) + np.arange(self.n_cells)
        return Cells(self.values, *np.divmod(keys, self._period))

    @cached_property
    def index(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's run, of shape (n_rows,), and a table of shape (n_runs, 3) to find cells by.

        The table has a run's first phase, what to add to that phase or a later one to get its cell,
        and what to add to an earlier one.
        """
        keys, zero = (
            self.cells.levels * self._period + self.cells.phases,
            self.levels * self._period,
        )
        later = keys.searchsorted(zero + self._phases) - self._phases
        sizes = np.diff(self.first_rows, append=self._n_rows)
        of_rows = np.repeat(np.arange(len(sizes)), sizes)
        return of_rows, np.column_stack([self._phases, later, keys.searchsorted(zero)])

    def groups(self) -> np.ndarray | None:
        """Group the runs, so that within a group the time alone tells the level, if that can be.

        A group has the same values of the covariates that change within no sequence, such as sex.
        """
        values, continues = self.values[self.levels], self.owners[1:] == self.owners[:-1]
        varies = (values[1:] != values[:-1])[continues].any(axis=0)
        groups = distinct_rows(values * ~varies)[1]
        # Times become ranks, with the groups one after the other.
        ends = np.concatenate([self._starts, self._starts + (self.lengths - 1)])
        ranks = np.unique(ends, return_inverse=True)[1].reshape(2, -1) + groups * len(ends)
        order = ranks[0].argsort()
        (firsts, lasts), levels = ranks[:, order], self.levels[order]
        overlaps = firsts[1:] <= np.maximum.accumulate(lasts)[:-1]
        return None if (overlaps & (levels[1:] != levels[:-1])).any() else groups


def distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as ``np.unique(axis=0, return_inverse=True)``, several times faster."""
    order = np.lexsort(values.T)
    values, is_new = values[order], np.ones(len(order), dtype=bool)
    is_new[1:] = (values[1:] != values[:-1]).any(axis=1)
    places = np.empty(len(order), dtype=np.int64)
    places[order] = np.cumsum(is_new) - 1
    return values[is_new], places


def sum_rows(table: np.ndarray, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Sum the rows of a table of shape (n, m) within groups, into the shape (n_groups, m)."""
    sums = np.zeros((n_groups, table.shape[1]))
    _add_rows(np.ascontiguousarray(table), groups, sums)
    return sums


@kernel
def _add_rows(table: np.ndarray, groups: np.ndarray, sums: np.ndarray) -> None:
    for row, group in enumerate(groups):
        for column in range(table.shape[1]):
            sums[group, column] += table[row, column]
