"""The parameters of the model.

Moves and sightings obey one law: in state i at phase p, outcome j has probability
``activity[p, i] * rate[i, j]``, and otherwise nothing happens. A `Channel` is that law, once for
moves (nothing is a stay) and once for symbols (nothing is silence). Destination curves, h,
which the paper does not have, shift a state's moves among its outcomes and keep their sum.
The effects of covariates scale the activity.

Equation numbers are those of Meyer and Shakeel (arXiv:1507.07495). Their tau and epsilon are the
transposes of the rates here, and their f and g are the activity curves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from adhmm_sklearn.model.covariates import Cells, Covariates, Effects, sum_rows

# Rates that sit on their bound sum to it only up to rounding.
ROUNDING = 1e-14
# What is left of the chance of a stay or of silence where it must not be ruled out.
LEAST_NULL_PROB = 10 * ROUNDING
# Covariates that give a chance above this have passed the bound by more than rounding.
TOO_LIKELY = 1 + 1e-9
# Products are quicker with a dense matrix if it has at most this many cells, or cells an entry.
_FEW_CELLS = 2**14
_FEW_CELLS_AN_ENTRY = 16
# Patterns of up to this many cells are shared between models.
_SHARED_CELLS = 2**14
# The cached properties of a `Channel` that new rates do not alter.
_FREE_OF_RATES = {"log_activity", "peaks", "live", "bounds", "tied_bounds"}


class Closures(NamedTuple):
    """Closures by *epoch*: a stretch between two changes, in which the same states are closed."""

    changes: np.ndarray  # sorted times; epoch e ends just before changes[e]
    states: np.ndarray  # (n_closures,)
    bounds: np.ndarray  # (2, n_closures) each one's first epoch, and the first after it

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """Read rows of state, start and stop, in which the stop is excluded."""
        changes = np.unique(rows[:, 1:])
        return cls(changes, rows[:, 0], changes.searchsorted(rows[:, 1:].T, "right"))

    def epochs(self, times: np.ndarray) -> np.ndarray:
        """Find the epoch of each time."""
        return self.changes.searchsorted(times, "right")

    def closed(self, epochs: np.ndarray) -> np.ndarray:
        """Say which states are closed in some sorted epochs, up to the last state that ever is."""
        starts, stops = epochs.searchsorted(self.bounds)
        changes = np.zeros((len(epochs) + 1, self.states.max() + 1), dtype=np.int32)
        np.add.at(changes, (starts, self.states), 1)
        np.add.at(changes, (stops, self.states), -1)
        return changes[:-1].cumsum(axis=0) > 0


@dataclass(frozen=True, eq=False)
class Pattern:
    """The allowed entries of a matrix of rates, in row-major order."""

    rows: np.ndarray  # (n_entries,)
    columns: np.ndarray  # (n_entries,)
    shape: tuple[int, int]  # n_states, n_outcomes

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """Find the nonzero entries of a dense array or a canonical CSR array."""
        if isinstance(matrix, np.ndarray) and matrix.size <= _SHARED_CELLS:
            return _shared_pattern((matrix != 0).tobytes(), matrix.shape)
        rows, columns = matrix.nonzero()
        return cls(rows.astype(np.int64), columns.astype(np.int64), matrix.shape)

    @cached_property
    def degrees(self) -> np.ndarray:
        """The number of entries in each row, of shape (n_states,)."""
        return np.bincount(self.rows, minlength=self.shape[0])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum values of shape (n_entries,) within each row."""
        return np.bincount(self.rows, values, self.shape[0]).astype(float, copy=False)

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Scale values so that each row sums to 1; a row of zeros is shared out evenly."""
        totals = self.totals(values)[self.rows]
        if np.count_nonzero(positive := totals > 0) == len(totals):  # usual, and much quicker
            return values / totals
        return np.divide(values, totals, out=1 / self.degrees[self.rows], where=positive)

    def gather(self, matrix: Any) -> np.ndarray:
        """Read the allowed entries of a dense or CSR array."""
        if not self.rows.size:
            return np.zeros(0)
        return np.array(matrix[self.rows, self.columns], dtype=float).ravel()

    def matrix(self, values: np.ndarray, *, as_sparse: bool = False) -> Any:
        """Write values of shape (n_entries,) into a matrix of zeros."""
        if as_sparse:
            return sparse.csr_array((values, (self.rows, self.columns)), shape=self.shape)
        dense = np.zeros(self.shape)
        dense[self.rows, self.columns] = values
        return dense

    def operator(self, values: np.ndarray) -> Any:
        """Do as `matrix`, in the form that multiplies faster."""
        return self.matrix(values, as_sparse=not self._is_dense)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Give ``left.T @ right`` at the entries alone."""
        if self._is_dense:
            return (left.T @ right)[self.rows, self.columns]
        sums, size = np.zeros(len(self.rows)), 1 + 2**18 // (len(self.rows) + 1)
        for start in range(0, len(left), size):
            some = slice(start, start + size)
            sums += np.einsum("pe,pe->e", left[some, self.rows], right[some, self.columns])
        return sums

    @property
    def _is_dense(self) -> bool:
        n_cells = self.shape[0] * self.shape[1]
        return n_cells <= max(_FEW_CELLS, _FEW_CELLS_AN_ENTRY * len(self.rows))


@lru_cache(maxsize=128)
def _shared_pattern(mask: bytes, shape: tuple[int, int]) -> Pattern:
    """Let a cohort's many small models share a pattern, and with it the kernels' layout."""
    rows, columns = np.divmod(np.flatnonzero(np.frombuffer(mask, bool)), shape[1])
    return Pattern(rows, columns, shape)


class Destinations(NamedTuple):
    """The curves h, which weigh where a move goes by the phase of the step that it leaves."""

    activity: np.ndarray  # (period, n_states) positive
    coefficients: np.ndarray | None = None  # (n_terms, n_states) of log h, while it is learned


@dataclass(frozen=True, eq=False)
class Channel:
    """Rates, and the curves that scale them: tau and f, or epsilon and g."""

    pattern: Pattern
    rates: np.ndarray  # (n_entries,)
    activity: np.ndarray  # (period, n_states)
    destinations: Destinations | None = None  # for moves only
    effects: Effects | None = None

    @cached_property
    def totals(self) -> np.ndarray:
        """Each state's total rate, of shape (n_states,)."""
        return self.pattern.totals(self.rates)

    @cached_property
    def log_activity(self) -> np.ndarray:
        """The logarithm of the curves, in which a 0 is very low but finite."""
        return np.log(np.maximum(self.activity, 1e-100))

    @cached_property
    def peaks(self) -> np.ndarray:
        """Each state's highest activity, of shape (n_states,)."""
        return self.activity.max(axis=0)

    @cached_property
    def live(self) -> np.ndarray:
        """Whether anything can ever happen in each state."""
        return (self.pattern.degrees > 0) & (self.peaks > 0)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The largest total rate that each state may have: eqs. (2), (4), (12) and (13)."""
        return 1 / np.where(self.peaks > 0, self.peaks, 1)

    @cached_property
    def tied_bounds(self) -> np.ndarray:
        """`bounds`, if all states have one total rate."""
        return np.full(len(self.peaks), 1 / (self.peaks[self.live].max(initial=0) or 1))

    @cached_property
    def null_probs(self) -> np.ndarray:
        """`null_prob` at every phase, of shape (period, n_states)."""
        return self.null_prob(self.activity)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each entry's share of its state's total rate, of shape (n_entries,)."""
        return self.pattern.shares(self.rates)

    @property
    def appeal(self) -> np.ndarray:
        """h, or ones without destination curves, of shape (period, n_outcomes)."""
        if self.destinations:
            return self.destinations.activity
        return np.broadcast_to(1.0, (len(self.activity), self.pattern.shape[1]))

    @cached_property
    def normalisers(self) -> np.ndarray:
        """1 / Z, or 0 for a state without entries, where ``Z = h @ shares.T``."""
        sums = self.appeal @ self._share_matrix.T
        return np.divide(1, sums, out=np.zeros(sums.shape), where=sums > 0)

    @cached_property
    def departure(self) -> np.ndarray:
        """F / Z, so that a move has the probability ``departure[p, i] * rate[i, j] * h[p, j]``."""
        return self.activity * self.normalisers if self.destinations else self.activity

    def chances(self, phase: int) -> np.ndarray:
        """Give the probability of each entry at a phase, of shape (n_entries,)."""
        rows, columns = self.pattern.rows, self.pattern.columns
        return self.departure[phase, rows] * self.rates * self.appeal[phase, columns]

    def advance(self, probs: np.ndarray, phases: np.ndarray | int) -> np.ndarray:
        """Move distributions of shape (n, n_states) one step on, each from its phase."""
        moved = (probs * self.departure[phases]) @ self._rate_matrix * self.appeal[phases]
        return probs * self.null_probs[phases] + moved

    def moves_between(self, left: np.ndarray, right: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Sum ``left[t, i] * chances(phases[t])[i, j] * right[t, j]`` over t, by entry."""
        leaving, arriving = left * self.departure[phases], right * self.appeal[phases]
        return self.pattern.products(leaving, arriving) * self.rates

    @cached_property
    def _rate_matrix(self) -> Any:
        return self.pattern.operator(self.rates)

    def arrivals(self, departures: np.ndarray) -> np.ndarray:
        """Send departures by phase and state to their destinations, in the same shape."""
        return (departures * self.normalisers) @ self._share_matrix * self.appeal

    def exposure(self, departures: np.ndarray) -> np.ndarray:
        """Give the moves by entry that departures by phase and state make, over their shares."""
        return self.pattern.products(departures * self.normalisers, self.appeal)

    @cached_property
    def _share_matrix(self) -> Any:
        return self.pattern.operator(self.shares)

    def at_phases(self, phases: np.ndarray) -> Self:
        """Keep some rows of the curves."""
        destinations = Destinations(self.appeal[phases]) if self.destinations else None
        return replace(self, activity=self.activity[phases], destinations=destinations)

    def activity_in(self, cells: Cells | None) -> np.ndarray:
        """Give the curves times the effects, of shape (n_cells, n_states), or else by phase."""
        if cells is None:
            return self.activity
        activity = self.activity.take(cells.phases, axis=0)
        if self.effects:
            activity *= self.effects.factors(cells)
        return activity

    def in_cells(self, cells: Cells | None) -> "Channel":
        """Give the channel without effects that has a row for each cell, if there are cells.

        New values of the covariates may pass the bound. A chance is then kept just below 1.
        """
        if cells is None:
            return self
        activity = self.activity_in(cells)
        if self.effects and activity.max(initial=0) * self.totals.max() > TOO_LIKELY:
            chances = activity * self.totals
            np.divide(1 - LEAST_NULL_PROB, self.totals, out=activity, where=chances > TOO_LIKELY)
        if not self.destinations:
            return Channel(self.pattern, self.rates, activity)
        appeal = Destinations(self.appeal.take(cells.phases, axis=0))
        channel = Channel(self.pattern, self.rates, activity, appeal)
        vars(channel)["normalisers"] = self.normalisers.take(cells.phases, axis=0)
        return channel

    @property
    def mean_cells(self) -> Cells | None:
        """Every phase at the mean of the covariates, if there are effects."""
        if not self.effects:
            return None
        phases = np.arange(len(self.activity))
        return Cells(self.effects.mean[None], np.zeros_like(phases), phases)

    def scaled(self, logs: np.ndarray) -> Self:
        """Multiply each state's rates by ``exp(logs)``, of shape (1 or n_states,)."""
        factors = np.exp(np.broadcast_to(logs, self.pattern.shape[0]))
        return replace(self, rates=self.rates * factors[self.pattern.rows])

    @property
    def rates_at_zero(self) -> np.ndarray:
        """The rates where every covariate is 0, which are those that a user sees."""
        return self.scaled(-self.effects.offset).rates if self.effects else self.rates

    def null_prob(self, activity: np.ndarray) -> np.ndarray:
        """The probability of a stay, eq. (1), or silence, eq. (3), at activity (..., n_states)."""
        rest = 1 - activity * self.totals
        rest[rest < ROUNDING] = 0
        return rest

    def with_totals(self, totals: np.ndarray, proportions: np.ndarray) -> Self:
        """Share each state's total rate among its entries in proportion: eqs. (16) and (21)."""
        totals = np.where(self.live, totals, 0)
        rates = totals[self.pattern.rows] * self.pattern.shares(proportions)
        return self._with_same_curves(rates, self.destinations)

    def with_destinations(self, destinations: Destinations) -> Self:
        """Change the destination curves."""
        return self._with_same_curves(self.rates, destinations)

    def with_curves(self, logs: np.ndarray, activity: np.ndarray) -> Self:
        """Take curves that peak at 1, and their logarithms, of shape (1 or n_states, period)."""
        changed, shape = replace(self, activity=np.empty(self.activity.shape)), self.activity.shape
        changed.activity[:] = activity.T
        vars(changed).update(log_activity=np.broadcast_to(logs.T, shape), peaks=np.ones(shape[1]))
        return changed

    def _with_same_curves(self, rates: np.ndarray, destinations: Destinations | None) -> Self:
        changed = type(self)(self.pattern, rates, self.activity, destinations, self.effects)
        vars(changed).update({key: vars(self)[key] for key in _FREE_OF_RATES & vars(self).keys()})
        return changed

    def with_chances(self, chances: np.ndarray, proportions: np.ndarray) -> Self:
        """Do as `with_totals`, given each state's probability of an event at peak activity."""
        return self.with_totals(chances / np.where(self.live, self.peaks, 1), proportions)


class Parameters(NamedTuple):
    """A whole model, eq. (6). Time t reads row ``t % period`` of the channels' curves.

    If it is not `periodic`, only the times from 0 to ``period - 1`` exist. Some of the curves may
    then repeat all the same, every `cycle` steps, and are written out for all those times.
    """

    startprob: np.ndarray
    transition: Channel
    emission: Channel
    periodic: bool = True
    closures: Closures | None = None
    covariates: Covariates | None = None  # None unless a channel has effects
    cycle: int | None = None

    @property
    def channels(self) -> dict[str, Channel]:
        """The channels by name."""
        return {"transition": self.transition, "emission": self.emission}

    def map_channels(self, change: Callable[[str, Channel], Channel]) -> Self:
        """Replace each channel by ``change(name, channel)``."""
        changed: dict[str, Any] = {name: change(name, old) for name, old in self.channels.items()}
        return self._replace(**changed)

    def in_cells(self, cells: Cells | None) -> "Parameters":
        """Do as `Channel.in_cells` for both channels. Their rows are then no longer phases."""
        if cells is None:
            return self
        return self.map_channels(lambda _, each: each.in_cells(cells))._replace(covariates=None)

    def at_steps(self, phases: np.ndarray, values: np.ndarray) -> tuple["Parameters", np.ndarray]:
        """Give parameters without effects, and the row of their curves that each step reads.

        The steps have `phases` of shape (n,), and `values` of shape (n, n_covariates).
        """
        if not self.covariates:
            return self, phases
        cells, rows = Cells.of(values, phases)
        return self.in_cells(cells), rows

    @property
    def n_states(self) -> int:
        """N, the number of states."""
        return len(self.startprob)

    @property
    def n_symbols(self) -> int:
        """M, the number of symbols besides silence."""
        return self.emission.pattern.shape[1]

    @property
    def period(self) -> int:
        """P, the number of rows of the curves."""
        return len(self.transition.activity)

    @property
    def varies(self) -> bool:
        """Whether any curve changes with time."""
        curves = self.transition.activity, self.emission.activity, self.transition.appeal
        return any((each != each[0]).any() for each in curves)

    def matrix(self, name: str, phase: int | None) -> np.ndarray:
        """Give a channel's probabilities at a phase or, for None, their mean over the phases.

        For "transition" that is a of eqs. (1) and (10), of shape (N, N), a row for each origin.
        For "emission" it is b of eqs. (3) and (11), of shape (N, M + 1), with silence first.
        """
        channel = self.channels[name]
        channel = channel if phase is None else channel.at_phases(np.array([phase]))
        activity = channel.activity.mean(axis=0)
        levels = activity[channel.pattern.rows]
        if channel.destinations:
            levels = channel.exposure(channel.activity) / len(channel.activity)
        matrix = channel.pattern.matrix(channel.rates * levels)
        if name == "emission":
            return np.column_stack([channel.null_prob(activity), matrix])
        np.fill_diagonal(matrix, channel.null_prob(activity))
        return matrix


def unrolled(by_phase: np.ndarray, n_rows: int) -> np.ndarray:
    """Repeat the rows of one period until there are `n_rows`."""
    return by_phase if len(by_phase) == n_rows else by_phase[np.arange(n_rows) % len(by_phase)]


def folded(by_time: np.ndarray, period: int) -> np.ndarray:
    """Sum a table's rows by their phase: the transpose of `unrolled`."""
    if len(by_time) == period:
        return by_time
    return sum_rows(by_time, np.arange(len(by_time)) % period, period)


def revealed_states(emission: Pattern) -> np.ndarray:
    """For each symbol, the only state that can emit it, or -1. Of shape (n_symbols,)."""
    states = np.full(emission.shape[1], -1)
    states[emission.columns] = emission.rows
    states[np.bincount(emission.columns, minlength=len(states)) > 1] = -1
    return states
