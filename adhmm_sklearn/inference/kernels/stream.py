"""The work of one pass over the data, as a single stream of steps.

A stream lays *stretches* of the records end to end. Each starts from `startprob` or from a known
state, and has *ends*: steps at which the probability of all that came before counts towards the
likelihood. Plainly, a stretch is a sequence and ends once, at its last step; the gap table makes
shorter streams with the same likelihood. Kernels see a stream one block at a time, so compact rows
are expanded only as far as memory allows.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.inference.kernels.scratch import scratch
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import MISSING, UNKNOWN, Sequences

# The origin of a step: a state, or one of these.
FRESH = -1
CONTINUED = -2
# The state of an end that takes every state, and the step's own emission with it.
ANY = -1
# The columns of `Block.steps`.
CODE, PHASE, ORIGIN, KNOWN = range(4)


class Stretches(NamedTuple):
    """Runs of rows, each from the first step of row `first` to, at most, the end of row `last`.

    `offsets`, one longer than the rest, places them in the stream. `origins` holds `FRESH` or a
    state; in a state, the first step is a sighting that is accounted for elsewhere.
    """

    first: np.ndarray
    last: np.ndarray
    origins: np.ndarray
    offsets: np.ndarray


class Ends(NamedTuple):
    """Terms of the log-likelihood, in order of step and state.

    Each is ``weight * log P(the stretch before this step, and this state at it)``, or for `ANY`,
    ``weight * log P(the stretch up to and including this step)``.
    """

    steps: np.ndarray
    states: np.ndarray
    weights: np.ndarray


class Block(NamedTuple):
    """Consecutive steps of a stream.

    Attributes
    ----------
    steps : int32 ndarray of shape (n_steps, 4)
        `CODE` (0 missing, 1 silent, 2 + the symbol's place in `alphabet`), `PHASE`, `ORIGIN` and
        the `KNOWN` state.
    alphabet : ndarray
        The symbols in the block.
    ends : Ends
        With steps counted from the block's first.
    """

    steps: np.ndarray
    alphabet: np.ndarray
    ends: Ends


@dataclass(eq=False)
class Stream:
    """Stretches of sequences, and their ends.

    Attributes
    ----------
    kept : dict or None
        If a dict, blocks are kept in it for the next pass.
    """

    sequences: Sequences
    period: int
    n_symbols: int
    stretches: Stretches
    ends: Ends
    kept: dict[range, Block] | None = field(default=None, repr=False)

    @classmethod
    def plain(cls, sequences: Sequences, like: Parameters, extra: int = 0) -> "Stream":
        """Lay whole sequences end to end, unweighted, each followed by `extra` missing steps."""
        rows, offsets = sequences.offsets, np.append(0, np.cumsum(sequences.spans + extra))
        n = len(sequences.weights)
        stretches = Stretches(rows[:-1], rows[1:] - 1, np.full(n, FRESH), offsets)
        ends = Ends(offsets[1:] - 1, np.full(n, ANY), np.ones(n))
        return cls(sequences, like.period, like.n_symbols, stretches, ends)

    @property
    def n_steps(self) -> int:
        """The length of the stream."""
        return int(self.stretches.offsets[-1])

    def segments(self, size: int) -> list[range]:
        """Cut the stream between stretches, into at most `size` steps or one longer stretch."""
        offsets, segments, start = self.stretches.offsets, [], 0
        while start < len(offsets) - 1:
            stop = max(int(offsets.searchsorted(offsets[start] + size, "right")) - 1, start + 1)
            segments.append(range(offsets[start], offsets[stop]))
            start = stop
        return segments

    def block(self, steps: range, use: str) -> Block:
        """Expand a range of steps. Unless it is kept, it lasts until the next for the same use."""
        if self.kept is not None and steps in self.kept:
            return self.kept[steps]
        size = 2 * len(steps)
        memory = scratch(f"{use} steps", size) if self.kept is None else np.empty(size)
        table = memory.view(np.int32).reshape(-1, 4)
        alphabet = _expand(
            self.sequences, self.stretches, steps.start, self.period, self.n_symbols, table
        )
        inside, at = locate(self.ends.steps, steps)
        ends = Ends(at, self.ends.states[inside], self.ends.weights[inside])
        block = Block(table, alphabet, ends)
        if self.kept is not None:
            self.kept[steps] = block
        return block

    def row_steps(self) -> np.ndarray:
        """Find the step of a plain stream at which each row starts."""
        sequences = self.sequences
        if self.n_steps == len(sequences.symbols):
            return np.arange(self.n_steps)
        within = sequences.times - sequences.per_row(sequences.first_times)
        return within + sequences.per_row(self.stretches.offsets[:-1])


def locate(wanted: np.ndarray, steps: range) -> tuple[slice, np.ndarray]:
    """Find which of some sorted steps lie in a range, and count them from its start."""
    inside = slice(*wanted.searchsorted((steps.start, steps.stop)))
    return inside, wanted[inside] - steps.start if steps.start else wanted[inside]


@kernel
def _expand(
    sequences: Sequences,
    stretches: Stretches,
    start: int,
    period: int,
    n_symbols: int,
    steps: np.ndarray,
) -> np.ndarray:
    symbols, times, durations, known = sequences[:4]
    offsets = stretches.offsets
    # Indexed by symbol + 1; a sighting gets its code when it is first met.
    codes = np.full(n_symbols + 2, -1, dtype=np.int32)
    codes[0], codes[1] = 0, 1
    alphabet = np.empty(min(n_symbols, len(steps)), dtype=np.int64)
    n_met = 0

    stretch = np.searchsorted(offsets, start, side="right") - 1
    done = 0
    while done < len(steps):
        first, last = stretches.first[stretch], stretches.last[stretch]
        skipped = start + done - offsets[stretch]
        stop = min(len(steps), offsets[stretch + 1] - start)
        time = times[first] + skipped
        phase = time % period
        row = first + np.searchsorted(times[first : last + 1], time, side="right") - 1
        # Most stretches have a row for every step, and need no search for it.
        stepwise = durations.size == 0 and times[last] - times[first] == last - first
        stepwise &= stop - done <= last + 1 - row and times[row] == time
        for t in range(np.uint64(done), np.uint64(stop)):
            if stepwise:
                at, elapsed, symbol = np.uint64(row), 0, symbols[np.uint64(row)]
                row += 1
            else:
                row += row < last and times[row + 1] == time
                at, elapsed = np.uint64(row), time - times[row]
                symbol = (
                    symbols[at] if elapsed < (durations[at] if durations.size else 1) else MISSING
                )
            code = codes[np.uint32(symbol + 1)]
            if code < 0:
                code = codes[symbol + 1] = 2 + n_met
                alphabet[n_met] = symbol
                n_met += 1
            steps[t, CODE], steps[t, PHASE], steps[t, ORIGIN] = code, phase, CONTINUED
            steps[t, KNOWN] = known[at] if known.size and elapsed == 0 else UNKNOWN
            time += 1
            phase = phase + 1 if phase + 1 < period else 0
        if skipped == 0:
            steps[done, ORIGIN] = stretches.origins[stretch]
            if stretches.origins[stretch] != FRESH:
                steps[done, CODE] = 0
        done = stop
        stretch += 1
    return alphabet[:n_met]
