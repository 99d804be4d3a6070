"""The parameters, laid out for the kernels: `Model` tabulates eqs. (1) and (3) for them all.

States are padded with zeros to a *width* that is a multiple of `LANES`.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from adhmm_sklearn.inference.kernels.simd import LANES, UNROLL, aligned
from adhmm_sklearn.inference.kernels.stream import SYMBOL_CODE, Block, Stream
from adhmm_sklearn.model.compiler import inlined, kernel
from adhmm_sklearn.model.covariates import Cells
from adhmm_sklearn.model.parameters import Parameters, Pattern
from adhmm_sklearn.model.sequences import Sequences

# The parts of a row of `Tables.phases`, each one width long. The last three follow the order of
# the codes of `stream`.
N_PARTS = 5
STAY, MOVE, IF_MISSING, IF_SILENT, IF_SEEN = range(N_PARTS)
# The rows of `Tables.clock`.
OWN_PHASE, NEXT_ROW = range(2)


class BlockSparse(NamedTuple):
    """A matrix cut into tiles of one row by `LANES` columns, without the tiles that are all zero.

    One form serves dense and sparse matrices: a product costs a vector instruction for each tile,
    and there are never more tiles than entries, padding aside.
    """

    bounds: np.ndarray  # (width / LANES + 1,) column k is in the tiles from bounds[k // LANES] on
    rows: np.ndarray  # (n_tiles,)
    values: np.ndarray  # (1, n_tiles * LANES)


class Tables(NamedTuple):
    """The model as the kernels read it.

    A row of `phases` has the probability to stay, `Channel.departure`, and the factor of the
    emission probability that depends on the phase: 1 if missing, that of silence, and g if seen.
    With covariates, `period` stands for the number of cells.
    """

    startprob: np.ndarray  # (1, width)
    padding: np.ndarray  # (1, width) 1 in the columns that are no state
    phases: np.ndarray  # (period, N_PARTS * width)
    arrival: np.ndarray  # (period or 0, width) h of a move that ends at each phase, if there is h
    incoming: BlockSparse  # the transition rates
    outgoing: BlockSparse  # their transpose
    tiny: bool  # at most `UNROLL` states; the tiles are then the first rows, in order
    clock: np.ndarray  # (2, period) each row's phase, and a row that has the next phase


class Trellis(NamedTuple):
    """All that the recursions read and write for one block of steps."""

    tables: Tables
    columns: np.ndarray  # `Model.columns` for the block's symbols
    block: Block
    predicted_probs: np.ndarray  # (n_steps, width) scaled alpha, before each step's own emission
    scales: np.ndarray  # (n_steps,) the factor by which alpha was rescaled after each step


@inlined
def emission_part(code: int, first_symbol: int) -> int:
    """Find the part of `Tables.phases` that holds the emission factor for a step's code."""
    return IF_SEEN if code >= first_symbol else IF_MISSING + (code & 1)


def width_of(n_states: int) -> int:
    """Round a number of states up to whole lanes."""
    return -(-n_states // LANES) * LANES


class BlockIndex:
    """Where the entries of a matrix go in its tiles."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, n: int) -> None:
        width = width_of(n)
        if n <= UNROLL:
            keys, tile = np.arange(UNROLL), rows
        else:
            keys, tile = np.unique(columns // LANES * width + rows, return_inverse=True)
        group = keys // width
        sizes = np.bincount(group, minlength=width // LANES)
        spare = -sizes % UNROLL  # empty tiles fill each group of columns to a multiple of UNROLL
        slots = np.arange(len(keys)) + (np.cumsum(spare) - spare)[group]
        self.bounds = np.append(0, np.cumsum(sizes + spare)).astype(np.uint32)
        self.rows = np.zeros(self.bounds[-1], dtype=np.uint32)
        self.rows[slots] = keys % width
        self.positions = slots[tile] * LANES + columns % LANES

    def fill(self, values: np.ndarray) -> BlockSparse:
        """Make the matrix with these values at its entries."""
        tiles = aligned(1, len(self.rows) * LANES)
        tiles[0, self.positions] = values
        return BlockSparse(self.bounds, self.rows, tiles)


class Layout:
    """The part of the tables that depends on the patterns alone, and so lasts a whole fit."""

    def __init__(self, transition: Pattern, emission: Pattern) -> None:
        n = transition.shape[0]
        self.emission, self.width = emission, width_of(n)
        self.padding = aligned(1, self.width)
        self.padding[0, n:] = 1
        self.incoming = BlockIndex(transition.rows, transition.columns, n)
        self.outgoing = BlockIndex(transition.columns, transition.rows, n)
        sizes = np.bincount(emission.columns, minlength=emission.shape[1])
        # The emission entries in order of symbol: where each symbol's begin, the entries, and rows.
        order = np.argsort(emission.columns, kind="stable")
        self.by_symbol = np.append(0, np.cumsum(sizes)), order, emission.rows


# A cache by transition pattern, for as long as that is in use.
_layouts: WeakKeyDictionary[Pattern, Layout] = WeakKeyDictionary()


def _layout(transition: Pattern, emission: Pattern) -> Layout:
    layout = _layouts.get(transition)
    if layout is None or layout.emission is not emission:
        layout = _layouts[transition] = Layout(transition, emission)
    return layout


class Model:
    """Parameters with their tables, as probabilities and, on demand, as logarithms.

    With covariates, its `parameters` have a row for each of the `cells`.
    """

    def __init__(self, parameters: Parameters, cells: Cells | None = None) -> None:
        self.period, destinations = parameters.period, parameters.transition.destinations
        self.parameters = parameters = parameters.in_cells(cells)
        transition, emission = parameters.transition, parameters.emission
        self.layout = _layout(transition.pattern, emission.pattern)
        self.n_states, self.width = parameters.n_states, self.layout.width
        n, period = self.n_states, parameters.period

        first, padding = np.zeros((1, self.width)), self.layout.padding
        first[0, :n] = parameters.startprob
        phases = aligned(period, N_PARTS * self.width)
        parts = phases.reshape(period, N_PARTS, self.width)[:, :, :n]
        parts[:, STAY] = transition.null_probs
        parts[:, MOVE] = transition.departure
        parts[:, IF_MISSING] = 1
        parts[:, IF_SILENT] = emission.null_probs
        parts[:, IF_SEEN] = emission.activity
        arrival = aligned(period if transition.destinations else 0, self.width)
        if destinations:
            appeal, arrival[:, n:] = destinations.activity, 1
            if cells is None:
                arrival[1:, :n], arrival[0, :n] = appeal[:-1], appeal[-1]
            else:
                arrival[:, :n] = appeal.take(cells.phases - 1, axis=0)
        incoming = self.layout.incoming.fill(transition.rates)
        outgoing = self.layout.outgoing.fill(transition.rates)
        clock = _plain_clock(period) if cells is None else _clock(cells.phases, self.period)
        tiny = n <= UNROLL
        self.tables = Tables(first, padding, phases, arrival, incoming, outgoing, tiny, clock)

    @cached_property
    def log_tables(self) -> Tables:
        """The logarithm of every table."""
        *matrices, incoming, outgoing, tiny, clock = self.tables
        tiles = [each._replace(values=_log(each.values)) for each in (incoming, outgoing)]
        return Tables._make([*map(_log, matrices), *tiles, tiny, clock])

    def columns(self, block: Block, *, in_logs: bool = False) -> np.ndarray:
        """The factor of the emission probability that depends on the symbol: epsilon.

        Returns
        -------
        ndarray of shape (n_codes, width)
            Rows for missing and for silent steps, of 1 but in closed states, and then the rates of
            the block's symbols. Only those are laid out, so no table has N x M cells.
        """
        alphabet, first_symbol = block.alphabet, block.first_symbol
        table = aligned(first_symbol + len(alphabet), self.width)
        table[:first_symbol] = 1
        if len(block.closed):
            is_open = np.repeat(~block.closed, SYMBOL_CODE, axis=0)
            table[SYMBOL_CODE:first_symbol, : is_open.shape[1]] = is_open
        _exchange(table, alphabet, self.parameters.emission.rates, self.layout.by_symbol, True)
        return _log(table) if in_logs else table

    def collect_sightings(self, table: np.ndarray, alphabet: np.ndarray, into: np.ndarray) -> None:
        """Add counts that are laid out like `columns` to counts by entry of the emission rates."""
        _exchange(table, alphabet, into, self.layout.by_symbol, False)


def laid_out(parameters: Parameters, sequences: Sequences, extra: int = 0) -> tuple[Model, Stream]:
    """Give the plain stream of some sequences, and the model that goes with it."""
    stream = Stream.plain(sequences, parameters, extra)
    return Model(parameters, stream.cells), stream


def _clock(phases: np.ndarray, period: int) -> np.ndarray:
    """Give `Tables.clock`. If no row has the next phase, no step follows, and any row will do."""
    rows = np.zeros(period + 1, dtype=np.int64)
    rows[phases] = np.arange(len(phases))
    rows[period] = rows[0]
    return np.array([phases, rows[phases + 1]])


@lru_cache(maxsize=4)
def _plain_clock(period: int) -> np.ndarray:
    return _clock(np.arange(period), period)


def _log(matrix: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(matrix, out=aligned(*matrix.shape))


@kernel
def _exchange(
    table: np.ndarray, alphabet: np.ndarray, entries: np.ndarray, index: tuple, to_table: bool
) -> None:
    """Copy values by emission entry to a table by code and state, or add the table to them."""
    bounds, by_symbol, states = index
    first_symbol = len(table) - len(alphabet)
    for row in range(len(alphabet)):
        for position in range(bounds[alphabet[row] - 1], bounds[alphabet[row]]):
            entry = by_symbol[position]
            if to_table:
                table[first_symbol + row, states[entry]] = entries[entry]
            else:
                entries[entry] += table[first_symbol + row, states[entry]]
