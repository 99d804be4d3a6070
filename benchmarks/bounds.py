"""What bounds a step at three states: the kernels beside bare loops, alone and side by side.

    python -m benchmarks.bounds

The bare loops do the same arithmetic, but cannot start or end a sequence, take a known state or a
destination curve, or hold more than four states. Two rows interleave recursions, and both are best
cases: one treats the halves of the record as independent, and in the other the backward recursion
is handed the forward probabilities that it would really have to wait for.
"""

import time

import numba
import numpy as np
from numpy.testing import assert_allclose

from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.inference.kernels.forward_backward import FLOOR, Tally, backward, forward
from adhmm_sklearn.inference.kernels.simd import (
    LANES,
    accumulate,
    aligned,
    broadcast,
    broadcast_lane,
    lane_sum,
    load,
    store,
)
from adhmm_sklearn.inference.kernels.stream import CODE, PHASE, Stream
from adhmm_sklearn.inference.kernels.sweep import Sweep
from adhmm_sklearn.inference.kernels.tables import MOVE, STAY, Model, emission_part
from adhmm_sklearn.model.compiler import inlined
from benchmarks.speed import general_model

N_STEPS = 201_600


@inlined
def product(vector, tiles):
    a = broadcast_lane(vector, 0) * load(tiles, 0, 0) + broadcast_lane(vector, 1) * load(
        tiles, 0, 8
    )
    b = broadcast_lane(vector, 2) * load(tiles, 0, 16)
    return a + (b + broadcast_lane(vector, 3) * load(tiles, 0, 24))


@inlined
def look_up(steps, phases, columns, t):
    code, phase = np.uint32(steps[t, CODE]), np.uint32(steps[t, PHASE])
    level = emission_part(code, 2) * LANES
    emission = load(phases, phase, level) * load(columns, code, 0)
    stay, move = load(phases, phase, STAY * LANES), load(phases, phase, MOVE * LANES)
    return code, phase, level, emission, stay, move


# Each loop rescales for itself. With that branch in here, a step takes twice as long.
@inlined
def step_forward(steps, phases, columns, tiles, predicted_probs, scales, t, predicted):
    _, _, _, emission, stay, move = look_up(steps, phases, columns, t)
    store(predicted_probs, t, 0, predicted)
    scales[t] = 1.0
    moved = product(predicted * (emission * move), tiles)
    return moved + (predicted * (emission * stay) + FLOOR), lane_sum(predicted * emission)


@inlined
def step_back(steps, phases, columns, tiles, predicted_probs, scales, t, beta, counts, moves):
    code, phase, level, emission, stay, move = look_up(steps, phases, columns, t)
    alpha, active = load(predicted_probs, t, 0) * emission, move * scales[t]
    by_staying, by_moving = stay * scales[t] * beta, active * product(beta, tiles)
    accumulate(counts[0], phase, STAY * LANES, alpha * by_staying)
    accumulate(counts[0], phase, MOVE * LANES, alpha * by_moving)
    accumulate(counts[0], phase, level, alpha * (by_staying + by_moving))
    accumulate(counts[1], code, 0, alpha * (by_staying + by_moving))
    leaving = alpha * active
    moves = (
        moves[0] + broadcast_lane(leaving, 0) * beta,
        moves[1] + broadcast_lane(leaving, 1) * beta,
        moves[2] + broadcast_lane(leaving, 2) * beta,
        moves[3] + broadcast_lane(leaving, 3) * beta,
    )
    return emission * by_moving + (emission * by_staying + FLOOR), moves


@numba.njit(error_model="numpy")
def bare_forward(steps, phases, columns, tiles, probs, scales, startprob, side_by_side):
    n = len(steps) // 2 if side_by_side else len(steps)
    a = b = load(startprob, 0, 0)
    for t in range(n):
        a, total = step_forward(steps, phases, columns, tiles, probs, scales, t, a)
        if total < 1e-20:
            scales[t], a = 1 / total, a / total
        if side_by_side:
            b, total = step_forward(steps, phases, columns, tiles, probs, scales, n + t, b)
            if total < 1e-20:
                scales[n + t], b = 1 / total, b / total


@numba.njit(error_model="numpy")
def bare_backward(steps, phases, columns, tiles, probs, scales, counts, side_by_side):
    n = len(steps) // 2 if side_by_side else len(steps)
    a, b, zero = broadcast(1.0), broadcast(1.0), broadcast(0.0)
    moves = zero, zero, zero, zero
    for t in range(n - 1, -1, -1):
        a, moves = step_back(steps, phases, columns, tiles, probs, scales, t, a, counts, moves)
        if side_by_side:
            u = n + t
            b, moves = step_back(steps, phases, columns, tiles, probs, scales, u, b, counts, moves)
    return lane_sum(moves[0] + moves[1] + moves[2] + moves[3])


@numba.njit(error_model="numpy")
def bare_both_ways(steps, phases, columns, incoming, outgoing, probs, scales, startprob, counts):
    a, b, zero = load(startprob, 0, 0), broadcast(1.0), broadcast(0.0)
    moves = zero, zero, zero, zero
    for t in range(len(steps)):
        a, total = step_forward(steps, phases, columns, incoming, probs, scales, t, a)
        if total < 1e-20:
            scales[t], a = 1 / total, a / total
        u = len(steps) - 1 - t
        b, moves = step_back(steps, phases, columns, outgoing, probs, scales, u, b, counts, moves)
    return lane_sum(moves[0] + moves[1] + moves[2] + moves[3])


def nanoseconds(function, *arguments):
    times = []
    for _ in range(50):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times) / N_STEPS * 1e9


if __name__ == "__main__":
    model = general_model(3)
    parameters, rows = parameters_of(model), read_rows(model.sample(N_STEPS, 0, with_time=True)[0])
    stream = Stream.plain(rows.sequences, parameters)
    sweep = Sweep.exact(Model(parameters), stream, range(N_STEPS), with_backward=True)
    tables, columns, block, probs, scales = trellis = next(sweep.in_reverse())
    counts = aligned(*tables.phases.shape), aligned(*columns.shape)
    tally = Tally(np.zeros((1, LANES)), counts[0], aligned(1, 4 * LANES), aligned(0, LANES))
    given, expected = (block.steps, tables.phases, columns), probs.copy()
    ahead = *given, tables.incoming.values, probs, scales, tables.startprob
    back = *given, tables.outgoing.values, probs, scales, counts
    bare_forward(*ahead, False)
    assert_allclose(probs, expected, rtol=1e-8, atol=1e-100)

    times = {
        "The package's kernels": (
            nanoseconds(forward, trellis, np.zeros((2, LANES)), 0.0, FLOOR),
            nanoseconds(lambda: backward(trellis, np.zeros(LANES), tally, counts[1])),
        )
    }
    for name, both in [("Bare loops", False), ("Bare loops, two halves side by side", True)]:
        times[name] = (
            nanoseconds(bare_forward, *ahead, both),
            nanoseconds(bare_backward, *back, both),
        )
    print("| Nanoseconds a step | Forward | Backward | Both |\n|---|---|---|---|")
    for name, (first, second) in times.items():
        print(f"| {name} | {first:.1f} | {second:.1f} | {first + second:.1f} |")
    tiles = tables.incoming.values, tables.outgoing.values
    bare_forward(*ahead, False)  # the two halves left other scales behind
    both = nanoseconds(bare_both_ways, *given, *tiles, probs, scales, tables.startprob, counts)
    print(f"| Bare loops, the two directions side by side | | | {both:.1f} |")
