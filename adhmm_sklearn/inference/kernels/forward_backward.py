"""The forward (alpha) and backward (beta) recursions of Baum-Welch, in scaled probabilities.

No transition matrix is built. With ``stay`` and ``f`` taken at the phase of step t::

    predicted[t + 1] = alpha[t] * stay + (alpha[t] * f) @ tau
    alpha[t] = predicted[t] * emission[t]

With destination curves, ``f`` stands for ``f / Z``, and the product with tau is multiplied by h.

The backward recursion is the gradient of the log-likelihood by `predicted`, so it serves any
weighted `Ends`. It gives gamma and the sums of xi, eq. (8).

Every step adds a tiny floor to every state. It keeps denormals out, and it exceeds whatever
underflow takes away, so the result is an upper bound. `sweep` checks that the bound is tight.
"""

from typing import NamedTuple

import numpy as np

from adhmm_sklearn.inference.kernels import simd
from adhmm_sklearn.inference.kernels.simd import LANES, UNROLL, accumulate, aligned, load, store
from adhmm_sklearn.inference.kernels.stream import ANY, CODE, CONTINUED, FRESH, KNOWN, ORIGIN, PHASE
from adhmm_sklearn.inference.kernels.tables import (
    MOVE,
    NEXT_ROW,
    OWN_PHASE,
    STAY,
    BlockSparse,
    Trellis,
    emission_part,
)
from adhmm_sklearn.model.compiler import inlined, kernel

# Its square is still a normal number.
FLOOR = 1e-140
# Results below this are what the floor leaves in place of a zero.
NEGLIGIBLE = 1e-35
# Rescale only when alpha sums to less than this, so that most steps wait for no division.
_RESCALE_BELOW = 1e-20
# Below this, rescaling would magnify the losses to underflow beyond the floor.
_GIVE_UP_BELOW = 1e-120
# Moves are counted as a matrix product over this many steps.
_BATCH = 32


class Tally(NamedTuple):
    """Where the backward recursion adds its expected counts, in the shapes of the tables."""

    starts: np.ndarray  # (1, width) gamma at the first steps
    phases: np.ndarray  # (period, N_PARTS * width) stays, moves, missing, silent and seen steps
    moves: np.ndarray  # (1 or period, n_tiles * LANES) xi / tau, laid out like `Tables.incoming`
    reached: np.ndarray  # like `Tables.arrival`: the stays and moves that end at each phase


@inlined
def _product(vectors: np.ndarray, row: int, matrix: BlockSparse, k: int) -> float:
    """Multiply ``vectors[row]`` by the matrix's columns from k on."""
    bounds, rows, values = matrix
    tile, stop = bounds[np.uint32(k // LANES)], bounds[np.uint32(k // LANES + 1)]
    a = b = c = d = simd.broadcast(0.0)
    while tile < stop:
        a = a + vectors[row, rows[tile]] * load(values, 0, tile * LANES)
        b = b + vectors[row, rows[tile + 1]] * load(values, 0, (tile + 1) * LANES)
        c = c + vectors[row, rows[tile + 2]] * load(values, 0, (tile + 2) * LANES)
        d = d + vectors[row, rows[tile + 3]] * load(values, 0, (tile + 3) * LANES)
        tile += UNROLL
    return (a + b) + (c + d)


@inlined
def _tiny_product(vector: float, values: np.ndarray) -> float:
    """Do as `_product` for a tiny model, in registers: memory would take half of a step's time."""
    a = simd.broadcast_lane(vector, 0) * load(values, 0, 0)
    a = a + simd.broadcast_lane(vector, 1) * load(values, 0, LANES)
    b = simd.broadcast_lane(vector, 2) * load(values, 0, 2 * LANES)
    b = b + simd.broadcast_lane(vector, 3) * load(values, 0, 3 * LANES)
    return a + b


@inlined
def _count_moves(
    leaving: np.ndarray,
    arriving: np.ndarray,
    n: int,
    matrix: BlockSparse,
    moves: np.ndarray,
    row: int,
) -> None:
    """Add ``leaving[:n].T @ arriving[:n]`` to a row of `moves`, at the matrix's tiles only."""
    bounds, rows, _ = matrix
    for k in range(0, leaving.shape[1], LANES):
        for tile in range(bounds[k // LANES], bounds[k // LANES + 1], UNROLL):
            a = b = c = d = simd.broadcast(0.0)
            for t in range(n):
                arrival = load(arriving, t, k)
                a = a + leaving[t, rows[tile]] * arrival
                b = b + leaving[t, rows[tile + 1]] * arrival
                c = c + leaving[t, rows[tile + 2]] * arrival
                d = d + leaving[t, rows[tile + 3]] * arrival
            accumulate(moves, row, tile * LANES, a)
            accumulate(moves, row, (tile + 1) * LANES, b)
            accumulate(moves, row, (tile + 2) * LANES, c)
            accumulate(moves, row, (tile + 3) * LANES, d)


@kernel
def forward(
    trellis: Trellis, carry: np.ndarray, log_scale: float, floor: float
) -> tuple[np.ndarray, float, float]:
    """Run the forward recursion over a block, and fill in its trellis.

    Parameters
    ----------
    trellis : Trellis
    carry : ndarray of shape (2, width)
        ``alpha * stay`` (row `STAY`) and ``alpha * f`` (row `MOVE`) of the step before the block.
        Receives the same for the block's last step.
    log_scale : float
        What to add to the logarithm of `carry` to undo the rescaling.
    floor : float

    Returns
    -------
    ends : ndarray of shape (2, n_ends)
        Each end's probability is ``exp(ends[0]) * ends[1]``; numpy takes logarithms faster.
    log_scale : float
        That of the new `carry`.
    min_predicted : float
        The smallest predicted probability with the floor in it, or -1 if alpha underflowed.
    """
    tables, columns, block, predicted_probs, scales = trellis
    startprob, padding, phases, arrival, incoming, _, tiny, _ = tables
    steps, (end_steps, end_states, _) = block.steps, block.ends
    width = startprob.shape[1]
    # These are alpha * stay and alpha * f. Each step writes one row, and reads the other.
    staying, leaving = aligned(2, width), aligned(2, width)
    for i in range(width):
        staying[1, i], leaving[1, i] = carry[STAY, i], carry[MOVE, i]
    ends = np.zeros((2, len(end_steps)))
    min_predicted, latest = simd.broadcast(1.0), load(leaving, 1, 0)
    end = 0
    for t in range(len(steps)):
        code, phase, origin = steps[t, CODE], steps[t, PHASE], steps[t, ORIGIN]
        known, now, before = steps[t, KNOWN], t & 1, ~t & 1
        level = emission_part(code, block.first_symbol) * width
        sums = simd.broadcast(0.0)
        for k in range(0, width, LANES):
            if origin == CONTINUED:
                if tiny:
                    arriving = _tiny_product(latest, incoming.values)
                else:
                    arriving = _product(leaving, before, incoming, k)
                if len(arrival):
                    arriving = arriving * load(arrival, phase, k)
                predicted = arriving + (load(staying, before, k) + floor)
                min_predicted = simd.minimum(min_predicted, predicted + load(padding, 0, k))
            else:
                predicted = load(startprob, 0, k) if origin == FRESH else simd.one_hot(origin - k)
                log_scale = 0.0
            if known >= 0:
                predicted = predicted * simd.one_hot(known - k)
            emission = load(phases, phase, level + k) * load(columns, code, k)
            store(predicted_probs, t, k, predicted)
            store(staying, now, k, predicted * (emission * load(phases, phase, STAY * width + k)))
            latest = predicted * (emission * load(phases, phase, MOVE * width + k))
            store(leaving, now, k, latest)
            sums = sums + predicted * emission
        total = simd.lane_sum(sums)

        while end < len(end_steps) and end_steps[end] == t:
            state = end_states[end]
            predicted_there = predicted_probs[t, np.uint32(max(state, 0))]
            ends[0, end], ends[1, end] = log_scale, total if state == ANY else predicted_there
            end += 1
        scales[t] = 1.0
        if total < _RESCALE_BELOW:
            if total < _GIVE_UP_BELOW:
                return ends, log_scale, -1.0
            scales[t] = 1 / total
            log_scale += np.log(total)
            for k in range(0, width, LANES):
                store(staying, now, k, load(staying, now, k) * scales[t])
                latest = load(leaving, now, k) * scales[t]
                store(leaving, now, k, latest)
    for i in range(width):
        carry[STAY, i], carry[MOVE, i] = staying[now, i], leaving[now, i]
    return ends, log_scale, simd.lane_min(min_predicted)


def backward(trellis: Trellis, next_beta: np.ndarray, tally: Tally, sightings: np.ndarray) -> None:
    """Run the backward recursion over a block, and add its sums of gamma and xi to the tally.

    If the tally is empty, gamma overwrites `predicted_probs` instead.

    Parameters
    ----------
    trellis : Trellis
        As `forward` left it.
    next_beta : ndarray of shape (width,)
        The paper's beta, which includes its step's emission, at the step after the block.
        Receives that of the block's first step.
    tally : Tally
    sightings : ndarray of the shape of `columns`
        Receives the sums of gamma by code.
    """
    # Most models fit in one vector, and knowing so spares a step much of its index arithmetic.
    # numba compiles one version for None and another for a number, each when it is first needed.
    wider = len(next_beta) if len(next_beta) > LANES else None
    _backward(trellis, next_beta, tally, sightings, wider)


@kernel
def _backward(
    trellis: Trellis, next_beta: np.ndarray, tally: Tally, sightings: np.ndarray, wider: int | None
) -> None:
    width = LANES if wider is None else wider
    tables, columns, block, predicted_probs, scales = trellis
    _, _, phases, arrival, incoming, outgoing, tiny, clock = tables
    starts, by_phase, moves, reached = tally
    steps, (end_steps, end_states, end_weights) = block.steps, block.ends
    counting, stepwise = len(moves) > 0, len(moves) > 1
    # Row r of `leaving` is alpha * f at a step, and row r of `betas` is `next_beta` at the next.
    leaving, betas, of_ends = aligned(_BATCH, width), aligned(_BATCH + 1, width), aligned(1, width)
    # What a move finds there: `betas` times h.
    entering = aligned(_BATCH + 1, width) if len(arrival) else betas
    for i in range(width):
        betas[0, i] = next_beta[i]
        if len(arrival):
            entering[0, i] = next_beta[i] * arrival[clock[NEXT_ROW, steps[-1, PHASE]], i]
    r, end, latest = 0, len(end_steps), load(entering, 0, 0)
    for t in range(len(steps) - 1, -1, -1):
        code, phase, origin = steps[t, CODE], steps[t, PHASE], steps[t, ORIGIN]
        known, level = steps[t, KNOWN], emission_part(code, block.first_symbol) * width
        # An end at this step starts beta: by `closing` in all states, or by `of_ends` in one.
        scale, closing, ending = scales[t], 0.0, False
        while end > 0 and end_steps[end - 1] == t:
            end -= 1
            state, weight = end_states[end], end_weights[end]
            if state == ANY:
                total = 0.0
                for i in range(width):
                    total += predicted_probs[t, i] * (phases[phase, level + i] * columns[code, i])
                closing = weight / total
            else:
                share, ending = weight / predicted_probs[t, np.uint32(state)], True
                accumulate(of_ends, 0, state - state % LANES, simd.one_hot(state % LANES) * share)

        # The columns fall as the steps do, so that the processor can foresee what is read next.
        for k in range(width - LANES, -1, -LANES):
            emission = load(phases, phase, level + k) * load(columns, code, k)
            alpha = load(predicted_probs, t, k) * emission
            active = load(phases, phase, MOVE * width + k) * scale
            by_staying = load(phases, phase, STAY * width + k) * scale * load(betas, r, k)
            if tiny:
                onward = _tiny_product(latest, outgoing.values)
            else:
                onward = _product(entering, r, outgoing, k)
            # `latest` is emission * beta, ordered so that few operations wait for `onward`.
            resting = emission * (by_staying + closing) + FLOOR
            if ending:
                resting = resting + load(of_ends, 0, k)
                store(of_ends, 0, k, simd.broadcast(0.0))
            latest = emission * active * onward + resting
            if known >= 0:
                latest = latest * simd.one_hot(known - k)
            store(betas, r + 1, k, latest)
            if len(arrival):
                if counting and origin == CONTINUED:
                    accumulate(reached, phase, k, load(predicted_probs, t, k) * latest)
                latest = latest * load(arrival, phase, k)
                store(entering, r + 1, k, latest)
            by_moving = active * onward
            beta = by_moving + by_staying + closing  # so gamma is alpha * beta
            if counting:
                store(leaving, r, k, alpha * active)
                accumulate(by_phase, phase, STAY * width + k, alpha * by_staying)
                accumulate(by_phase, phase, MOVE * width + k, alpha * by_moving)
                accumulate(by_phase, phase, level + k, alpha * beta)
                accumulate(sightings, code, k, alpha * beta)
            else:
                store(predicted_probs, t, k, alpha * beta)
        r += 1

        if origin != CONTINUED:
            for i in range(width):
                if counting and origin == FRESH:
                    starts[0, i] += predicted_probs[t, i] * betas[r, i]
                betas[r, i] = entering[r, i] = 0.0
            latest = simd.broadcast(0.0)
        if r == _BATCH or stepwise or t == 0:
            if counting:
                row = clock[OWN_PHASE, phase] if stepwise else 0
                _count_moves(leaving, entering, r, incoming, moves, row)
            for k in range(0, width, LANES):
                store(betas, 0, k, load(betas, r, k))
                store(entering, 0, k, load(entering, r, k))
            r = 0
    for i in range(width):
        next_beta[i] = betas[0, i]
