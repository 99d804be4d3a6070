"""Viterbi's most probable path. Its trellis holds backpointers, and each end's best state."""

import numpy as np

from adhmm_sklearn.inference.kernels import simd
from adhmm_sklearn.inference.kernels.simd import LANES, aligned, broadcast_lane, load, store
from adhmm_sklearn.inference.kernels.stream import CODE, CONTINUED, KNOWN, ORIGIN, PHASE
from adhmm_sklearn.inference.kernels.sweep import Recursion, Sweep, sweep_segments
from adhmm_sklearn.inference.kernels.tables import MOVE, STAY, Trellis, emission_part, laid_out
from adhmm_sklearn.model.compiler import inlined, kernel
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import Sequences

# In place of a predecessor. At a tie, staying wins.
_STAYED = -1


def viterbi(
    parameters: Parameters, sequences: Sequences, n_threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Give the log probability of each sequence's best path, and its state at each row."""
    model, stream = laid_out(parameters, sequences)
    recursion, wanted = Recursion(_forward, _backward, in_logs=True), stream.row_steps()
    states = np.empty(len(wanted), dtype=np.int64)

    def run(segment: range) -> np.ndarray:
        sweep = Sweep(model, stream, segment, recursion, with_backward=True).checked()
        state = 0
        for trellis in sweep.in_reverse():
            rows, at = trellis.block.locate(wanted)
            state = _backward(trellis, state, at, states[rows])
        return sweep.log_ends

    return np.concatenate(sweep_segments(run, model, stream, n_threads)), states


@inlined
def _better(candidate: float, state: int, best: float, source: float) -> tuple[float, float]:
    source = simd.if_greater(candidate, best, simd.int_as_float(state), source)
    return simd.maximum(candidate, best), source


@kernel
def _forward(
    trellis: Trellis, carry: np.ndarray, _log_scale: float, _floor: float
) -> tuple[np.ndarray, float, float]:
    """Run the forward recursion in logarithms, with maxima in place of sums."""
    tables, columns, block, backpointers, winners = trellis
    startprob, _, phases, arrival, (bounds, rows, tau), _, tiny, _ = tables
    steps, end_steps, width = block.steps, block.ends.steps, carry.shape[1]
    staying, leaving, scores = aligned(2, width), aligned(2, width), aligned(1, width)
    for i in range(width):
        staying[1, i], leaving[1, i] = carry[STAY, i], carry[MOVE, i]
    penalty = aligned(1, width)
    ends = np.ones((2, len(end_steps)))
    end, latest = 0, load(leaving, 1, 0)
    for t in range(len(steps)):
        code, phase, origin = steps[t, CODE], steps[t, PHASE], steps[t, ORIGIN]
        known, now, before = steps[t, KNOWN], t & 1, ~t & 1
        level = emission_part(code, block.first_symbol) * width
        for i in range(width if known >= 0 else 0):
            penalty[0, i] = 0.0 if i == known else -np.inf
        for k in range(0, width, LANES):
            best, source = load(staying, before, k), simd.broadcast(simd.int_as_float(_STAYED))
            # Every move into a state has the same h, so staying is compared without it.
            weighed = len(arrival) > 0 and origin == CONTINUED
            if weighed:
                best = best + load(arrival, phase, k) * -1.0
            if origin != CONTINUED:
                best = load(startprob, 0, k)
            elif tiny:
                best, source = _better(broadcast_lane(latest, 0) + load(tau, 0, 0), 0, best, source)
                best, source = _better(
                    broadcast_lane(latest, 1) + load(tau, 0, LANES), 1, best, source
                )
                best, source = _better(
                    broadcast_lane(latest, 2) + load(tau, 0, 2 * LANES), 2, best, source
                )
                best, source = _better(
                    broadcast_lane(latest, 3) + load(tau, 0, 3 * LANES), 3, best, source
                )
            else:
                tile, stop = bounds[np.uint32(k // LANES)], bounds[np.uint32(k // LANES + 1)]
                while tile < stop:
                    candidate = leaving[before, rows[tile]] + load(tau, 0, tile * LANES)
                    best, source = _better(candidate, rows[tile], best, source)
                    tile += 1
            if weighed:
                best = best + load(arrival, phase, k)
            emission = load(phases, phase, level + k) + load(columns, code, k)
            if known >= 0:
                emission = emission + load(penalty, 0, k)
            store(backpointers, t, k, source)
            store(scores, 0, k, best + emission)
            store(staying, now, k, best + (emission + load(phases, phase, STAY * width + k)))
            latest = best + (emission + load(phases, phase, MOVE * width + k))
            store(leaving, now, k, latest)
        if end < len(end_steps) and end_steps[end] == t:
            winner = 0
            for i in range(width):
                if scores[0, i] > scores[0, winner]:
                    winner = i
            winners[t], ends[0, end] = winner, scores[0, winner]
            end += 1
    for i in range(width):
        carry[STAY, i], carry[MOVE, i] = staying[now, i], leaving[now, i]
    return ends, 0.0, 1.0


@kernel
def _backward(trellis: Trellis, state: int, at: np.ndarray, out: np.ndarray) -> int:
    """Walk back from the state at the block's last step, and return the one before its first."""
    _, _, block, backpointers, winners = trellis
    end_steps, sources = block.ends.steps, backpointers.view(np.int64)
    end, row = len(end_steps) - 1, len(at) - 1
    for t in range(len(backpointers) - 1, -1, -1):
        if end >= 0 and end_steps[end] == t:
            state = int(winners[t])
            end -= 1
        if row >= 0 and at[row] == t:
            out[row] = state
            row -= 1
        source = sources[t, np.uint32(state)]
        state = state if source == _STAYED else source
    return state
