"""The recursions of `forward_backward` in logarithms: slow, but proof against underflow.

The arguments are the same, with logarithms in the trellis, `carry` and `next_beta`. An impossible
step has an infinite scale.
"""

import numpy as np

from adhmm_sklearn.inference.kernels.forward_backward import Tally
from adhmm_sklearn.inference.kernels.simd import LANES
from adhmm_sklearn.inference.kernels.stream import ANY, CONTINUED, FRESH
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


@inlined
def _product(vector: np.ndarray, matrix: BlockSparse, column: int) -> float:
    total = -np.inf
    for tile in range(matrix.bounds[column // LANES], matrix.bounds[column // LANES + 1]):
        term = vector[matrix.rows[tile]] + matrix.values[0, tile * LANES + column % LANES]
        if term > -np.inf:
            total = np.logaddexp(total, term)
    return total


@inlined
def _sum(vector: np.ndarray) -> float:
    total = -np.inf
    for term in vector:
        if term > -np.inf:
            total = np.logaddexp(total, term)
    return total


@kernel
def forward(
    trellis: Trellis, carry: np.ndarray, log_scale: float, _floor: float
) -> tuple[np.ndarray, float, float]:
    """Run the forward recursion over a block; see `forward_backward.forward`."""
    tables, columns, block, predicted_probs, scales = trellis
    phases, ends, width = tables.phases, block.ends, carry.shape[1]
    alpha = np.empty(width)
    found = np.ones((2, len(ends.steps)))
    end = 0
    for t in range(len(block.steps)):
        code, phase, origin, known = block.steps[t]
        level = emission_part(code, block.first_symbol) * width
        if origin != CONTINUED:
            log_scale = 0.0
        for i in range(width):
            if known >= 0 and i != known:
                predicted_probs[t, i] = -np.inf
            elif origin == CONTINUED:
                arriving = _product(carry[MOVE], tables.incoming, i)
                arriving += tables.arrival[phase, i] if len(tables.arrival) else 0.0
                predicted_probs[t, i] = np.logaddexp(carry[STAY, i], arriving)
            elif origin == FRESH:
                predicted_probs[t, i] = tables.startprob[0, i]
            else:
                predicted_probs[t, i] = 0.0 if i == origin else -np.inf
            alpha[i] = predicted_probs[t, i] + phases[phase, level + i] + columns[code, i]
        total = _sum(alpha)

        while end < len(ends.steps) and ends.steps[end] == t:
            state = ends.states[end]
            found[0, end] = log_scale + (total if state == ANY else predicted_probs[t, state])
            end += 1
        scales[t] = -total
        log_scale += total
        for i in range(width):
            rescaled = alpha[i] - total if total > -np.inf else -np.inf
            carry[STAY, i] = rescaled + phases[phase, STAY * width + i]
            carry[MOVE, i] = rescaled + phases[phase, MOVE * width + i]
    return found, log_scale, 1.0


@kernel
def backward(trellis: Trellis, next_beta: np.ndarray, tally: Tally, sightings: np.ndarray) -> None:
    """Give counts or gamma as plain probabilities; see `forward_backward.backward`."""
    tables, columns, block, predicted_probs, scales = trellis
    phases, ends, width = tables.phases, block.ends, len(next_beta)
    bounds, rows, rates = tables.incoming
    counting = len(tally.moves) > 0
    leaving, beta_after, entering = np.empty(width), np.empty(width), np.empty(width)
    end = len(ends.steps)
    for t in range(len(block.steps) - 1, -1, -1):
        code, phase, origin, known = block.steps[t]
        level = emission_part(code, block.first_symbol) * width
        closing, after = -np.inf, end
        while end > 0 and ends.steps[end - 1] == t:
            end -= 1
        if end < after and ends.states[end] == ANY:
            closing = np.log(ends.weights[end]) + scales[t]

        for i in range(width):
            beta_after[i] = entering[i] = next_beta[i]
            if len(tables.arrival):
                entering[i] += tables.arrival[tables.clock[NEXT_ROW, phase], i]
        for i in range(width):
            emission = phases[phase, level + i] + columns[code, i]
            alpha = predicted_probs[t, i] + emission
            active = phases[phase, MOVE * width + i] + scales[t]
            by_staying = phases[phase, STAY * width + i] + scales[t] + beta_after[i]
            by_moving = active + _product(entering, tables.outgoing, i)
            beta = np.logaddexp(np.logaddexp(by_staying, by_moving), closing)
            next_beta[i] = emission + beta if known < 0 or i == known else -np.inf
            if counting:
                leaving[i] = alpha + active
                tally.phases[phase, STAY * width + i] += np.exp(alpha + by_staying)
                tally.phases[phase, MOVE * width + i] += np.exp(alpha + by_moving)
                tally.phases[phase, level + i] += np.exp(alpha + beta)
                sightings[code, i] += np.exp(alpha + beta)
            else:
                predicted_probs[t, i] = np.exp(alpha + beta)
        for j in range(width if counting else 0):
            for tile in range(bounds[j // LANES], bounds[j // LANES + 1]):
                cell = tile * LANES + j % LANES
                if rates[0, cell] > -np.inf:
                    count = np.exp(leaving[rows[tile]] + entering[j])
                    tally.moves[tables.clock[OWN_PHASE, phase] % len(tally.moves), cell] += count

        for e in range(end, after):
            state = ends.states[e]
            if state != ANY:
                share = np.log(ends.weights[e]) - predicted_probs[t, state]
                next_beta[state] = np.logaddexp(next_beta[state], share)
        if origin != CONTINUED:
            for i in range(width):
                if counting and origin == FRESH:
                    tally.starts[0, i] += np.exp(predicted_probs[t, i] + next_beta[i])
                next_beta[i] = -np.inf
        elif len(tally.reached):
            for i in range(width):
                tally.reached[phase, i] += np.exp(predicted_probs[t, i] + next_beta[i])
