"""The recursions of `forward_backward` in logarithms: slow, but proof against underflow.

The arguments are the same, with logarithms in the trellis, `past` and `future`. An impossible
step has an infinite scale.
"""

import numpy as np

from adhmm_sklearn.inference.kernels.forward_backward import Tally
from adhmm_sklearn.inference.kernels.simd import LANES
from adhmm_sklearn.inference.kernels.stream import ANY, CONTINUED, FRESH
from adhmm_sklearn.inference.kernels.tables import MOVE, STAY, Strips, Trellis, emission_part
from adhmm_sklearn.model.compiler import inlined, kernel


@inlined
def _product(vector: np.ndarray, matrix: Strips, column: int) -> float:
    total = -np.inf
    for strip in range(matrix.bounds[column // LANES], matrix.bounds[column // LANES + 1]):
        term = vector[matrix.rows[strip]] + matrix.values[0, strip * LANES + column % LANES]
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
    trellis: Trellis, past: np.ndarray, log_scale: float, _leak: float
) -> tuple[np.ndarray, float, float]:
    """Run the forward recursion over a block; see `forward_backward.forward`."""
    tables, columns, block, lattice, gains = trellis
    phases, ends, width = tables.phases, block.ends, past.shape[1]
    filtered = np.empty(width)
    found = np.ones((2, len(ends.steps)))
    end = 0
    for t in range(len(block.steps)):
        code, phase, origin, known = block.steps[t]
        level = emission_part(code) * width
        if origin != CONTINUED:
            log_scale = 0.0
        for i in range(width):
            if known >= 0 and i != known:
                lattice[t, i] = -np.inf
            elif origin == CONTINUED:
                lattice[t, i] = np.logaddexp(
                    past[STAY, i], _product(past[MOVE], tables.incoming, i)
                )
            elif origin == FRESH:
                lattice[t, i] = tables.startprob[0, i]
            else:
                lattice[t, i] = 0.0 if i == origin else -np.inf
            filtered[i] = lattice[t, i] + phases[phase, level + i] + columns[code, i]
        total = _sum(filtered)

        while end < len(ends.steps) and ends.steps[end] == t:
            state = ends.states[end]
            found[0, end] = log_scale + (total if state == ANY else lattice[t, state])
            end += 1
        gains[t] = -total
        log_scale += total
        for i in range(width):
            rescaled = filtered[i] - total if total > -np.inf else -np.inf
            past[STAY, i] = rescaled + phases[phase, STAY * width + i]
            past[MOVE, i] = rescaled + phases[phase, MOVE * width + i]
    return found, log_scale, 1.0


@kernel
def backward(trellis: Trellis, future: np.ndarray, tally: Tally, sightings: np.ndarray) -> None:
    """Give counts or gamma as plain probabilities; see `forward_backward.backward`."""
    tables, columns, block, lattice, gains = trellis
    phases, ends, width = tables.phases, block.ends, len(future)
    bounds, rows, rates = tables.incoming
    counting = len(tally.moves) > 0
    leaving, ahead = np.empty(width), np.empty(width)
    end = len(ends.steps)
    for t in range(len(block.steps) - 1, -1, -1):
        code, phase, origin, known = block.steps[t]
        level = emission_part(code) * width
        closing, after = -np.inf, end
        while end > 0 and ends.steps[end - 1] == t:
            end -= 1
        if end < after and ends.states[end] == ANY:
            closing = np.log(ends.weights[end]) + gains[t]

        for i in range(width):
            ahead[i] = future[i]
        for i in range(width):
            emission = phases[phase, level + i] + columns[code, i]
            filtered = lattice[t, i] + emission
            active = phases[phase, MOVE * width + i] + gains[t]
            by_staying = phases[phase, STAY * width + i] + gains[t] + ahead[i]
            by_moving = active + _product(ahead, tables.outgoing, i)
            beta = np.logaddexp(np.logaddexp(by_staying, by_moving), closing)
            future[i] = emission + beta if known < 0 or i == known else -np.inf
            if counting:
                leaving[i] = filtered + active
                tally.phases[phase, STAY * width + i] += np.exp(filtered + by_staying)
                tally.phases[phase, MOVE * width + i] += np.exp(filtered + by_moving)
                tally.phases[phase, level + i] += np.exp(filtered + beta)
                sightings[code, i] += np.exp(filtered + beta)
            else:
                lattice[t, i] = np.exp(filtered + beta)
        for j in range(width if counting else 0):
            for strip in range(bounds[j // LANES], bounds[j // LANES + 1]):
                cell = strip * LANES + j % LANES
                if rates[0, cell] > -np.inf:
                    count = np.exp(leaving[rows[strip]] + ahead[j])
                    tally.moves[phase % len(tally.moves), cell] += count

        for e in range(end, after):
            state = ends.states[e]
            if state != ANY:
                share = np.log(ends.weights[e]) - lattice[t, state]
                future[state] = np.logaddexp(future[state], share)
        if origin != CONTINUED:
            for i in range(width):
                if counting and origin == FRESH:
                    tally.starts[0, i] += np.exp(lattice[t, i] + future[i])
                future[i] = -np.inf
