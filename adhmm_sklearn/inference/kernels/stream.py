"""The work of one pass over the data as a stream of steps: whole sequences, or a gap table.

A stream joins independent *subsequences* of the data. Each starts from `startprob` or from a known
state, and has *ends*: steps at which the probability of all that came before counts towards the
likelihood. In a plain stream, a subsequence is a whole sequence with one end, at its last step. The
gap table makes shorter streams with the same likelihood. Kernels see a stream one *block* of steps
at a time, so rows with a duration are expanded only as far as memory allows.

A symbol that only one state can emit reveals that state, and the likelihood factors there. Silent
gaps that start in the same state and phase differ only in where they stop, so the longest stands
for them all, with an end for each distinct (length, next state) weighted by how often it occurs.
A gap with anything but silence in it stays a subsequence of its own, as does one in which a
closure starts or stops. If a covariate changes in a gap, only gaps that start at the same time, and
see the same changes, can stand for it.

With covariates, what the kernels take for a step's phase is the number of its cell.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.inference.kernels.simd import scratch
from adhmm_sklearn.model.compiler import count_up_to, inlined, kernel
from adhmm_sklearn.model.covariates import Cells, Runs, distinct_rows
from adhmm_sklearn.model.parameters import Closures, Parameters, revealed_states
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN, Sequences
from adhmm_sklearn.model.statistics import Counts

# Where a step's state comes from: a given state (from 0), `startprob`, or the step before.
FRESH = -1
CONTINUED = -2
# In place of an end's state: sum alpha, with the step's own emission, over all states.
ANY = -1
# The columns of `Block.steps`.
N_COLUMNS = 4
CODE, PHASE, ORIGIN, KNOWN = range(N_COLUMNS)
# What was observed at a step. The i-th symbol of a block's alphabet has `SYMBOL_CODE` + i. With
# closures, a further pair of codes for each row of `Block.closed` comes before the symbols.
MISSING_CODE, SILENT_CODE, SYMBOL_CODE = range(3)
_NONE_CLOSED = np.zeros((0, 0), dtype=bool)
# In place of the kind of a silent gap in which a covariate changes.
_CHANGING = -1
_NO_INDEX = np.zeros(0, dtype=np.int64), np.zeros((0, 3), dtype=np.int64)


class Subsequences(NamedTuple):
    """Runs of rows, each from the first step of row `first` to, at most, the end of row `last`."""

    first: np.ndarray
    last: np.ndarray
    origins: np.ndarray  # `FRESH`, or the state of a first sighting, counted elsewhere
    offsets: np.ndarray  # where each begins in the stream, and then the stream's length


class Ends(NamedTuple):
    """Terms of the log-likelihood, in order of step and state.

    Each is ``weight * log P(the subsequence before this step, and this state at it)`` or, for
    `ANY`, ``weight * log P(the subsequence up to and including this step)``.
    """

    steps: np.ndarray
    states: np.ndarray
    weights: np.ndarray


class Block(NamedTuple):
    """Consecutive steps of a stream."""

    start: int  # the place of its first step in the stream
    steps: np.ndarray  # int32 (n_steps, N_COLUMNS) the `CODE`, `PHASE`, `ORIGIN` and `KNOWN` state
    alphabet: np.ndarray  # the symbols that occur in it
    ends: Ends  # with steps counted from `start`
    closed: np.ndarray  # bool (n_epochs, at most n_states) the closed states, by epoch that occurs
    first_symbol: int  # the code of ``alphabet[0]``

    def locate(self, wanted: np.ndarray) -> tuple[slice, np.ndarray]:
        """Find which of some sorted steps of the stream lie in the block, and where in it."""
        return locate(wanted, range(self.start, self.start + len(self.steps)))


@dataclass(eq=False)
class Stream:
    """Subsequences and their ends. If `kept` is a dict, it caches blocks for the next pass."""

    sequences: Sequences
    period: int
    n_symbols: int
    subsequences: Subsequences
    ends: Ends
    closures: Closures | None
    runs: Runs | None  # None without covariates
    kept: dict[range, Block] | None = field(default=None, repr=False)

    @classmethod
    def plain(cls, sequences: Sequences, like: Parameters, extra: int = 0) -> "Stream":
        """Lay whole sequences end to end, unweighted, each followed by `extra` missing steps.

        With covariates, such steps need rows: see `Sequences.extended`.
        """
        rows, offsets = sequences.offsets, np.append(0, np.cumsum(sequences.spans + extra))
        n = len(sequences.weights)
        subsequences = Subsequences(rows[:-1], rows[1:] - 1, np.full(n, FRESH), offsets)
        ends = Ends(offsets[1:] - 1, np.full(n, ANY), np.ones(n))
        runs = Runs(sequences, like.period) if like.covariates else None
        return cls(sequences, like.period, like.n_symbols, subsequences, ends, like.closures, runs)

    @property
    def cells(self) -> Cells | None:
        """What the rows of the tables stand for, unless they are the phases."""
        return self.runs.cells if self.runs else None

    @property
    def n_cells(self) -> int:
        """The number of rows in the tables."""
        return self.runs.n_cells if self.runs else self.period

    @property
    def index(self) -> tuple[np.ndarray, np.ndarray]:
        """`Runs.index`, or empty arrays without covariates."""
        return self.runs.index if self.runs else _NO_INDEX

    @property
    def n_steps(self) -> int:
        """The length of the stream."""
        return int(self.subsequences.offsets[-1])

    def segments(self, size: int) -> list[range]:
        """Group whole subsequences into ranges of at most `size` steps; a longer one is alone."""
        offsets, segments, start = self.subsequences.offsets, [], 0
        while start < len(offsets) - 1:
            stop = max(int(offsets.searchsorted(offsets[start] + size, "right")) - 1, start + 1)
            segments.append(range(offsets[start], offsets[stop]))
            start = stop
        return segments

    def block(self, steps: range, use: str) -> Block:
        """Expand a range of steps. Unless it is cached, the next call for `use` overwrites it."""
        if self.kept is not None and steps in self.kept:
            return self.kept[steps]
        size = len(steps) * N_COLUMNS // 2  # a float holds two int32
        memory = scratch(f"{use} steps", size) if self.kept is None else np.empty(size)
        table = memory.view(np.int32).reshape(-1, N_COLUMNS)
        index, sizes = self.index, (self.period, self.n_symbols)
        alphabet = _expand(self.sequences, self.subsequences, index, steps.start, *sizes, table)
        inside, at = locate(self.ends.steps, steps)
        ends = Ends(at, self.ends.states[inside], self.ends.weights[inside])
        closed = self._close(steps, table, self.closures) if self.closures else _NONE_CLOSED
        block = Block(steps.start, table, alphabet, ends, closed, SYMBOL_CODE * (1 + len(closed)))
        if self.kept is not None:
            self.kept[steps] = block
        return block

    def _close(self, steps: range, table: np.ndarray, closures: Closures) -> np.ndarray:
        """Give steps that tell no state the codes of their epoch, and give `Block.closed`."""
        first, _, _, offsets = self.subsequences
        codes = table[:, CODE]
        is_seen = codes >= SYMBOL_CODE
        unseen = np.flatnonzero(~is_seen & (table[:, KNOWN] < 0) & (table[:, ORIGIN] < 0))
        owners = offsets.searchsorted(steps.start + unseen, "right") - 1
        times = self.sequences.times[first[owners]] + (steps.start + unseen - offsets[owners])
        epochs = closures.epochs(times)
        occurs = np.bincount(epochs) > 0
        codes[unseen] += SYMBOL_CODE * np.cumsum(occurs)[epochs]
        codes[is_seen] += SYMBOL_CODE * np.count_nonzero(occurs)
        return closures.closed(np.flatnonzero(occurs))

    def row_steps(self) -> np.ndarray:
        """Find the step of a plain stream at which each row starts."""
        sequences = self.sequences
        if self.n_steps == len(sequences.symbols):
            return np.arange(self.n_steps)
        within = sequences.times - sequences.per_row(sequences.first_times)
        return within + sequences.per_row(self.subsequences.offsets[:-1])


def locate(wanted: np.ndarray, steps: range) -> tuple[slice, np.ndarray]:
    """Find which of some sorted steps lie in a range, and count them from its start."""
    inside = slice(*wanted.searchsorted((steps.start, steps.stop)))
    return inside, wanted[inside] - steps.start if steps.start else wanted[inside]


@inlined
def _cell(run: int, shifts: np.ndarray, phase: int) -> int:
    """Find the cell of a step in a run, by the table of `Runs.index`."""
    return phase + shifts[run, 1 if phase >= shifts[run, 0] else 2]


@kernel
def _expand(
    sequences: Sequences,
    subsequences: Subsequences,
    index: tuple[np.ndarray, np.ndarray],
    start: int,
    period: int,
    n_symbols: int,
    steps: np.ndarray,
) -> np.ndarray:
    """Fill in `Block.steps` from step `start` of the stream on, and give the alphabet."""
    symbols, times, durations, known, _, _, _ = sequences
    offsets, (runs, shifts) = subsequences.offsets, index
    # Indexed by symbol + 1; a sighting gets its code when it is first met.
    codes = np.full(n_symbols + 2, -1, dtype=np.int32)
    codes[MISSING + 1], codes[SILENCE + 1] = MISSING_CODE, SILENT_CODE
    alphabet = np.empty(min(n_symbols, len(steps)), dtype=np.int64)
    n_met = 0

    current = count_up_to(offsets, start) - 1
    done = 0
    while done < len(steps):
        first, last = subsequences.first[current], subsequences.last[current]
        skipped = start + done - offsets[current]
        stop = min(len(steps), offsets[current + 1] - start)
        time = times[first] + skipped
        phase = time % period
        row = first + count_up_to(times[first : last + 1], time) - 1
        # Most subsequences have a row for every step, and need no search for it.
        stepwise = durations.size == 0 and times[last] - times[first] == last - first
        stepwise &= stop - done <= last + 1 - row and times[row] == time
        for t in range(np.uint64(done), np.uint64(stop)):
            if stepwise:
                at, elapsed, symbol = np.uint64(row), 0, symbols[np.uint64(row)]
                row += 1
            else:
                row += row < last and times[row + 1] == time
                at, elapsed = np.uint64(row), time - times[row]
                covered = elapsed < (durations[at] if durations.size else 1)
                symbol = symbols[at] if covered else MISSING
            code = codes[np.uint32(symbol + 1)]
            if code < 0:
                code = codes[symbol + 1] = SYMBOL_CODE + n_met
                alphabet[n_met] = symbol
                n_met += 1
            steps[t, CODE], steps[t, PHASE], steps[t, ORIGIN] = code, phase, CONTINUED
            if runs.size:
                steps[t, PHASE] = _cell(runs[at], shifts, phase)
            steps[t, KNOWN] = known[at] if known.size and elapsed == 0 else UNKNOWN
            time += 1
            phase = phase + 1 if phase + 1 < period else 0
        if skipped == 0:
            steps[done, ORIGIN] = subsequences.origins[current]
            if subsequences.origins[current] != FRESH:
                steps[done, CODE] = MISSING_CODE
        done = stop
        current += 1
    return alphabet[:n_met]


class GapTable(NamedTuple):
    """The gaps as a stream, and the revealing sightings, which no iteration needs to recount."""

    stream: Stream
    sightings: Counts


def gap_table(plain: Stream, like: Parameters) -> GapTable | None:
    """Cut a plain stream's sequences at their revealing sightings, if any symbol reveals."""
    sequences, emission = plain.sequences, like.emission.pattern
    n_states, n_symbols = emission.shape
    revealed = revealed_states(emission)
    if (revealed < 0).all():
        return None
    by_symbol, event_counts = np.zeros(n_symbols), np.zeros((plain.n_cells, n_states))
    size = np.count_nonzero(sequences.symbols > SILENCE) + len(sequences.weights)
    gaps, weights = np.empty((6, size), dtype=np.int64), np.empty(size)
    size = _find_gaps(
        sequences, plain.index, like.period, revealed, by_symbol, event_counts, gaps, weights
    )
    first, last, origins, lengths, states, kinds = gaps[:, :size]
    if plain.runs and (changing := np.flatnonzero(kinds == _CHANGING)).size:
        rows, own = first[changing], np.arange(len(changing))
        if (groups := plain.runs.groups()) is not None:
            keys = groups[plain.index[0][rows]] * (n_states + 1) + origins[changing]
            own = distinct_rows(np.column_stack([keys, sequences.times[rows]]))[1]
        kinds[changing] = kinds.max() + 1 + own
    if like.closures:
        starts = sequences.times[first]
        epochs = like.closures.epochs(starts)
        epochs = np.where(
            epochs == like.closures.epochs(starts + lengths), epochs, ~np.arange(size)
        )
        kinds = np.unique(epochs * (kinds.max() + 1) + kinds, return_inverse=True)[1]

    # Keep the longest gap of a kind. At a tie, one that ends its sequence: its last step is silent.
    ranks = 2 * lengths + (states == ANY)
    used = np.bincount(kinds) > 0
    kinds = (np.cumsum(used) - 1)[kinds]
    longest = np.zeros(used.sum(), dtype=np.int64)
    np.maximum.at(longest, kinds, ranks)
    winners = np.flatnonzero(ranks == longest[kinds])
    chosen = np.empty_like(longest)
    chosen[kinds[winners]] = winners
    offsets = np.append(0, np.cumsum(lengths[chosen] + 1))
    subsequences = Subsequences(first[chosen], last[chosen], origins[chosen], offsets)

    # Gaps of one kind, length and next state merge into one end, with the sum of their weights.
    keys = (offsets[kinds] + lengths) * (n_states + 1) + (states - ANY)
    keys, inverse = np.unique(keys, return_inverse=True)
    steps, states = np.divmod(keys, n_states + 1)
    ends = Ends(steps, states + ANY, np.bincount(inverse, weights[:size], len(keys)))
    nulls = np.zeros_like(event_counts)
    sightings = Counts(by_symbol[emission.columns], event_counts, nulls, cells=plain.cells)
    return GapTable(replace(plain, subsequences=subsequences, ends=ends), sightings)


@kernel
def _find_gaps(
    sequences: Sequences,
    index: tuple[np.ndarray, np.ndarray],
    period: int,
    revealed: np.ndarray,
    by_symbol: np.ndarray,
    event_counts: np.ndarray,
    gaps: np.ndarray,
    weights: np.ndarray,
) -> int:
    """List the gaps. Silent ones with the same first state and cell get the same `kind`."""
    symbols, times, durations, known, offsets, sequence_weights, _ = sequences
    (n_cells, n_states), (runs, shifts) = event_counts.shape, index
    n = 0
    for sequence, weight in enumerate(sequence_weights):
        first, last = offsets[sequence], offsets[sequence + 1] - 1
        origin, silent, covered = FRESH, True, times[first]
        # One iteration more than there are rows, for the gap that ends the sequence.
        for row in range(first, last + 2):
            if row > last:
                state, time = ANY, covered - 1
                if origin != FRESH and first == last:
                    break
            else:
                symbol, time = symbols[row], times[row]
                labelled = known.size > 0 and known[row] >= 0
                silent &= time == covered
                covered = time + (durations[row] if durations.size else 1)
                state = revealed[symbol - 1] if symbol > SILENCE and not labelled else -1
                if state < 0:
                    silent &= symbol == SILENCE and not labelled
                    continue
                by_symbol[symbol - 1] += weight
                cell = _cell(runs[row], shifts, time % period) if runs.size else time % period
                event_counts[cell, state] += weight
            cell = times[first] % period
            if runs.size:
                cell = _cell(runs[first], shifts, cell)
            kind = (origin - FRESH) * n_cells + cell if silent else (n_states + 1) * n_cells + n
            if silent and runs.size and runs[first] != runs[max(row - 1, first)]:
                kind = _CHANGING
            for column, value in enumerate(
                (first, min(row, last), origin, time - times[first], state, kind)
            ):
                gaps[column, n] = value
            weights[n] = weight
            n += 1
            first, origin, silent = row, state, True
    return n
