"""The parameters, laid out for the kernels.

States are padded with zeros to a *width* that is a multiple of `LANES`.
"""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from adhmm_sklearn.inference.kernels.simd import LANES, aligned
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Parameters, Pattern

# A product keeps this many independent sums, so that no addition waits for the one before.
UNROLL = 4
# The parts of a row of `Tables.phases`. Three follow from LEVEL on.
STAY, GO, LEVEL = range(3)


class Strips(NamedTuple):
    """A matrix cut into strips of one row by `LANES` columns, without the strips that are all zero.

    One form serves dense and sparse matrices: a product costs a vector instruction for each strip,
    and there are never more strips than entries, padding aside.

    Attributes
    ----------
    bounds : ndarray of shape (width / LANES + 1,)
        Columns ``k`` to ``k + LANES`` have the strips from ``bounds[k // LANES]`` to the next.
    rows : ndarray of shape (n_strips,)
    values : ndarray of shape (1, n_strips * LANES)
    """

    bounds: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Tables(NamedTuple):
    """What a step reads.

    Attributes
    ----------
    startprob : ndarray of shape (1, width)
    padding : ndarray of shape (1, width)
        1 in the columns that are no state.
    phases : ndarray of shape (period, 5 * width)
        The probability to stay, the transition activity, and the part of the emission probability
        that depends on the phase: at a missing step, in silence, and at a sighting.
    incoming, outgoing : Strips
        The transition rates, and their transpose.
    tiny : bool
        Whether there are at most `UNROLL` states. The strips are then the first rows, in order.
    """

    startprob: np.ndarray
    padding: np.ndarray
    phases: np.ndarray
    incoming: Strips
    outgoing: Strips
    tiny: bool


def width_of(n_states: int) -> int:
    """Round a number of states up to whole lanes."""
    return -(-n_states // LANES) * LANES


class _Cut:
    """Where the entries of a matrix go in its strips."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, n: int) -> None:
        width = width_of(n)
        if n <= UNROLL:
            keys, strip = np.arange(UNROLL), rows
        else:
            keys, strip = np.unique(columns // LANES * width + rows, return_inverse=True)
        group = keys // width
        sizes = np.bincount(group, minlength=width // LANES)
        spare = -sizes % UNROLL
        slots = np.arange(len(keys)) + (np.cumsum(spare) - spare)[group]
        self.bounds = np.append(0, np.cumsum(sizes + spare)).astype(np.uint32)
        self.rows = np.zeros(self.bounds[-1], dtype=np.uint32)
        self.rows[slots] = keys % width
        self.positions = slots[strip] * LANES + columns % LANES

    def fill(self, values: np.ndarray) -> Strips:
        strips = aligned(1, len(self.rows) * LANES)
        strips[0, self.positions] = values
        return Strips(self.bounds, self.rows, strips)


class Layout:
    """The part of the tables that depends on the patterns alone, and so lasts a whole fit."""

    def __init__(self, transition: Pattern, emission: Pattern) -> None:
        n = transition.shape[0]
        self.emission, self.width = emission, width_of(n)
        self.incoming = _Cut(transition.rows, transition.columns, n)
        self.outgoing = _Cut(transition.columns, transition.rows, n)
        self.by_symbol = np.argsort(emission.columns, kind="stable")
        sizes = np.bincount(emission.columns, minlength=emission.shape[1])
        self.symbol_bounds = np.append(0, np.cumsum(sizes))


# By transition pattern, for as long as that is in use.
_layouts: WeakKeyDictionary[Pattern, Layout] = WeakKeyDictionary()


def _layout(transition: Pattern, emission: Pattern) -> Layout:
    layout = _layouts.get(transition)
    if layout is None or layout.emission is not emission:
        layout = _layouts[transition] = Layout(transition, emission)
    return layout


class Model:
    """Parameters with their tables, as probabilities and, on demand, as logarithms."""

    def __init__(self, parameters: Parameters) -> None:
        startprob, transition, emission = self.parameters = parameters
        self.layout = _layout(transition.pattern, emission.pattern)
        self.n_states, self.width = parameters.n_states, self.layout.width
        n, period = self.n_states, parameters.period

        first, padding = aligned(1, self.width), aligned(1, self.width)
        first[0, :n] = startprob
        padding[0, n:] = 1
        phases = aligned(period, 5 * self.width)
        parts = phases.reshape(period, 5, self.width)[:, :, :n]
        parts[:, STAY] = transition.idling
        parts[:, GO] = transition.activity
        parts[:, LEVEL] = 1
        parts[:, LEVEL + 1] = emission.idling
        parts[:, LEVEL + 2] = emission.activity
        self.tables = Tables(
            first,
            padding,
            phases,
            self.layout.incoming.fill(transition.rates),
            self.layout.outgoing.fill(transition.rates),
            n <= UNROLL,
        )

    @cached_property
    def log_tables(self) -> Tables:
        """The logarithm of every table."""
        *matrices, incoming, outgoing, tiny = self.tables
        strips = [each._replace(values=_log(each.values)) for each in (incoming, outgoing)]
        return Tables._make([*map(_log, matrices), *strips, tiny])

    def columns(self, alphabet: np.ndarray, *, in_logs: bool = False) -> np.ndarray:
        """The part of the emission probability that depends on the symbol.

        Returns
        -------
        ndarray of shape (2 + len(alphabet), width)
            A row for missing steps, one for silence, and the rates of each symbol in `alphabet`.
            Only the symbols of one block are laid out, so no table has N x M cells.
        """
        table = aligned(2 + len(alphabet), self.width)
        table[:2] = 1
        self._exchange(table, alphabet, self.parameters.emission.rates, True)
        return _log(table) if in_logs else table

    def collect_sightings(self, table: np.ndarray, alphabet: np.ndarray, into: np.ndarray) -> None:
        """Add counts that are laid out like `columns` to counts by entry of the emission rates."""
        self._exchange(table, alphabet, into, False)

    def _exchange(
        self, table: np.ndarray, alphabet: np.ndarray, entries: np.ndarray, to_table: bool
    ) -> None:
        layout, states = self.layout, self.parameters.emission.pattern.rows
        _exchange(
            table, alphabet, entries, to_table, layout.symbol_bounds, layout.by_symbol, states
        )


def _log(matrix: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(matrix, out=aligned(*matrix.shape))


@kernel
def _exchange(
    table: np.ndarray,
    alphabet: np.ndarray,
    entries: np.ndarray,
    to_table: bool,
    bounds: np.ndarray,
    by_symbol: np.ndarray,
    states: np.ndarray,
) -> None:
    for row in range(len(alphabet)):
        for position in range(bounds[alphabet[row] - 1], bounds[alphabet[row]]):
            entry = by_symbol[position]
            if to_table:
                table[2 + row, states[entry]] = entries[entry]
            else:
                entries[entry] += table[2 + row, states[entry]]
