"""The most probable path. Its lattice holds each state's best predecessor."""

import numpy as np

from adhmm_sklearn.inference.lanes import LANES, aligned, if_greater, load, maximum, spread, store
from adhmm_sklearn.inference.stream import CONTINUED, Block, Stream, locate
from adhmm_sklearn.inference.sweep import Recursion, Sweep, sweep_segments
from adhmm_sklearn.inference.tables import GO, LEVEL, STAY, Model, Tables
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import Sequences

# In place of a predecessor. At a tie, staying wins.
_STAYED = -1.0


def viterbi(
    parameters: Parameters, sequences: Sequences, n_threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Give the log probability of each sequence's best path, and its state at each row."""
    model, stream = Model(parameters), Stream.plain(sequences, parameters)
    recursion, wanted = Recursion(_forward, _backward, in_logs=True), stream.row_steps()
    states = np.empty(len(wanted), dtype=np.int64)

    def run(segment: range) -> np.ndarray:
        sweep = Sweep(model, stream, segment, recursion, returning=True).checked()
        state = 0
        for filled in sweep.in_reverse():
            rows, at = locate(wanted, filled.steps)
            state = _backward(filled.block, filled.lattice, filled.gains, state, at, states[rows])
        return sweep.log_ends

    return np.concatenate(sweep_segments(run, model, stream, n_threads)), states


@kernel
def _forward(
    tables: Tables,
    columns: np.ndarray,
    block: Block,
    lattice: np.ndarray,
    winners: np.ndarray,
    past: np.ndarray,
    _log_scale: float,
    _leak: float,
) -> tuple[np.ndarray, float, float]:
    """Follow `scaled.forward` with maxima for sums; `winners` gets the best state at each end."""
    startprob, _, phases, (bounds, rows, rates), _, _ = tables
    steps, end_steps, width = block.steps, block.ends.steps, past.shape[1]
    staying, leaving, scores = aligned(2, width), aligned(2, width), aligned(1, width)
    for i in range(width):
        staying[1, i], leaving[1, i] = past[0, i], past[1, i]
    penalty = aligned(1, width)
    ends = np.ones((2, len(end_steps)))
    end = 0
    for t in range(len(steps)):
        code, phase, origin, known = steps[t, 0], steps[t, 1], steps[t, 2], steps[t, 3]
        level, now, before = (LEVEL + min(code, 2)) * width, t & 1, ~t & 1
        for i in range(width if known >= 0 else 0):
            penalty[0, i] = 0.0 if i == known else -np.inf
        for k in range(0, width, LANES):
            best, source = load(staying, before, k), spread(_STAYED)
            if origin == CONTINUED:
                strip, stop = bounds[np.uint32(k // LANES)], bounds[np.uint32(k // LANES + 1)]
                while strip < stop:
                    candidate = leaving[before, rows[strip]] + load(rates, 0, strip * LANES)
                    source = if_greater(candidate, best, rows[strip], source)
                    best = maximum(candidate, best)
                    strip += 1
            else:
                best = load(startprob, 0, k)
            emission = load(phases, phase, level + k) + load(columns, code, k)
            if known >= 0:
                emission = emission + load(penalty, 0, k)
            store(lattice, t, k, source)
            store(scores, 0, k, best + emission)
            store(staying, now, k, best + (emission + load(phases, phase, STAY * width + k)))
            store(leaving, now, k, best + (emission + load(phases, phase, GO * width + k)))
        if end < len(end_steps) and end_steps[end] == t:
            winner = 0
            for i in range(width):
                if scores[0, i] > scores[0, winner]:
                    winner = i
            winners[t], ends[0, end] = winner, scores[0, winner]
            end += 1
    for i in range(width):
        past[0, i], past[1, i] = staying[now, i], leaving[now, i]
    return ends, 0.0, 1.0


@kernel
def _backward(
    block: Block,
    lattice: np.ndarray,
    winners: np.ndarray,
    state: int,
    at: np.ndarray,
    out: np.ndarray,
) -> int:
    """Walk back from the state at the block's last step, and return the one before its first."""
    end_steps = block.ends.steps
    end, row = len(end_steps) - 1, len(at) - 1
    for t in range(len(lattice) - 1, -1, -1):
        if end >= 0 and end_steps[end] == t:
            state = int(winners[t])
            end -= 1
        if row >= 0 and at[row] == t:
            out[row] = state
            row -= 1
        source = int(lattice[t, np.uint32(state)])
        state = source if source >= 0 else state
    return state
