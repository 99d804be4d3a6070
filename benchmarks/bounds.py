"""What the E-step would gain with eight stretches of one record in the lanes of a vector.

    python -m benchmarks.bounds

The stretches start at the same phase, so a step is a small matrix product. They overlap, and each
counts only the steps at which it has forgotten both of its ends. These loops are a best case: they
take one sequence and dense rates, with no known state, destination curve, covariate or guard
against underflow, and the time to lay out their input and to compare the stretches is left out.
"""

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.inference.kernels.simd import (
    LANES,
    UNROLL,
    aligned,
    broadcast,
    lane_min,
    lane_sum,
    load,
    store,
)
from adhmm_sklearn.inference.kernels.stream import CODE, PHASE, SILENT_CODE, SYMBOL_CODE
from adhmm_sklearn.inference.kernels.tables import IF_SEEN, IF_SILENT, MOVE, N_PARTS, STAY, Model
from adhmm_sklearn.model.compiler import inlined
from benchmarks.speed import SIZES, best_times, general_model

# Neighbours share at least this many steps, and the middle of those divides them.
OVERLAP = 400
# Moves are counted as a matrix product over this many turns. A turn is a step of every stretch.
BATCH = 16


@extending.intrinsic
def gather(_, matrix, rows, column, like):
    """Read ``matrix[rows, column]`` into a vector."""

    def generate(context, builder, _, args):
        array, vector = context.make_array(matrix)(context, builder, args[0]), args[3]
        for lane, row in enumerate(cgutils.unpack_tuple(builder, args[1])):
            index = [context.cast(builder, row, rows.dtype, types.intp), args[2]]
            item = cgutils.get_item_pointer(context, builder, matrix, array, index)
            vector = builder.insert_element(vector, builder.load(item), ir.IntType(32)(lane))
        return vector

    return like(matrix, rows, types.intp, like), generate


@inlined
def multiply(vectors, row, matrix, out):
    for j in range(0, matrix.shape[1], UNROLL):
        a = b = c = d = broadcast(0.0)
        for i in range(len(matrix)):
            vector = load(vectors, row, i * LANES)
            a = a + vector * matrix[i, np.uint32(j)]
            b = b + vector * matrix[i, np.uint32(j + 1)]
            c = c + vector * matrix[i, np.uint32(j + 2)]
            d = d + vector * matrix[i, np.uint32(j + 3)]
        store(out, j, 0, a)
        store(out, j + 1, 0, b)
        store(out, j + 2, 0, c)
        store(out, j + 3, 0, d)


@inlined
def count_moves(leaving, arriving, n_turns, moves):
    for j in range(0, moves.shape[1], UNROLL):
        for i in range(len(moves)):
            a = b = c = d = broadcast(0.0)
            for t in range(n_turns):
                vector = load(leaving, t, i * LANES)
                a = a + vector * load(arriving, t, j * LANES)
                b = b + vector * load(arriving, t, (j + 1) * LANES)
                c = c + vector * load(arriving, t, (j + 2) * LANES)
                d = d + vector * load(arriving, t, (j + 3) * LANES)
            moves[i, np.uint32(j)] += lane_sum(a)
            moves[i, np.uint32(j + 1)] += lane_sum(b)
            moves[i, np.uint32(j + 2)] += lane_sum(c)
            moves[i, np.uint32(j + 3)] += lane_sum(d)


@inlined
def look_up(codes, kinds, t):
    """Give the lanes' codes at a turn, and 1 in the lanes that are seen and that are silent."""
    rows = codes[t, 0], codes[t, 1], codes[t, 2], codes[t, 3]
    rows = (*rows, codes[t, 4], codes[t, 5], codes[t, 6], codes[t, 7])
    return rows, gather(kinds, rows, 0, broadcast(0.0)), gather(kinds, rows, 1, broadcast(0.0))


@numba.njit(error_model="numpy")
def forward(given, tau, startprob, alphas, scales):
    codes, kinds, turn_phases, phases, columns = given
    n_states, staying = len(tau), startprob.copy()
    leaving, moved = aligned(1, n_states * LANES), aligned(tau.shape[1], LANES)
    for t in range(len(codes)):
        p, (rows, seen, silent) = turn_phases[t], look_up(codes, kinds, t)
        multiply(leaving, 0, tau, moved)
        total, scale = broadcast(0.0), broadcast(1.0)
        for i in range(n_states):
            factor = seen * phases[p, IF_SEEN, i] + silent * phases[p, IF_SILENT, i]
            emission = factor * gather(columns, rows, i, factor)
            alpha = (load(moved, i, 0) + load(staying, i, 0)) * emission
            store(alphas, t, i * LANES, alpha)
            store(staying, i, 0, alpha * phases[p, STAY, i])
            store(leaving, 0, i * LANES, alpha * phases[p, MOVE, i])
            total = total + alpha
        if lane_min(total) < 1e-20:
            scale = 1.0 / total
            for i in range(n_states):
                store(staying, i, 0, load(staying, i, 0) * scale)
                store(leaving, 0, i * LANES, load(leaving, 0, i * LANES) * scale)
        store(scales, t, 0, scale)


@numba.njit(error_model="numpy")
def backward(given, transposed, last_beta, alphas, scales, counted):
    codes, kinds, turn_phases, phases, columns = given
    n_states, padded = transposed.shape
    by_phase, sightings = np.zeros(phases.shape), np.zeros(columns.shape)
    leaving, betas = aligned(BATCH, padded * LANES), aligned(BATCH + 1, padded * LANES)
    onward, gammas = aligned(padded, LANES), aligned(n_states, LANES)
    r, closing, moves = 0, load(last_beta, 0, 0), np.zeros(transposed.shape)
    for t in range(len(codes) - 1, -1, -1):
        p, (rows, seen, silent) = turn_phases[t], look_up(codes, kinds, np.uint64(t))
        multiply(betas, r, transposed, onward)
        scale, weight = load(scales, t, 0), load(counted, t, 0)
        for i in range(n_states - 1, -1, -1):
            state = np.uint32(i)
            factor = seen * phases[p, IF_SEEN, state] + silent * phases[p, IF_SILENT, state]
            alpha, active = load(alphas, t, i * LANES) * weight, scale * phases[p, MOVE, state]
            by_staying = scale * phases[p, STAY, state] * load(betas, r, i * LANES)
            by_moving = active * load(onward, i, 0)
            beta = by_moving + (by_staying + closing)
            store(betas, r + 1, i * LANES, factor * gather(columns, rows, i, factor) * beta)
            store(leaving, r, i * LANES, alpha * active)
            store(gammas, i, 0, alpha * beta)
            by_phase[p, STAY, state] += lane_sum(alpha * by_staying)
            by_phase[p, MOVE, state] += lane_sum(alpha * by_moving)
            by_phase[p, IF_SEEN, state] += lane_sum(alpha * beta * seen)
            by_phase[p, IF_SILENT, state] += lane_sum(alpha * beta * silent)
            for lane in range(LANES):
                sightings[rows[lane], state] += gammas[state, lane]
        r, closing = r + 1, broadcast(0.0)
        if r == BATCH or t == 0:
            count_moves(leaving, betas, r, moves)
            for i in range(n_states):
                store(betas, 0, i * LANES, load(betas, r, i * LANES))
            r = 0
    return moves, by_phase, sightings


def compare(n_states, n_steps):
    model = general_model(n_states)
    parameters, (X, _) = parameters_of(model), model.sample(n_steps, 0, with_time=True)
    records, laid_out = PreparedSequences(read_rows(X).sequences, parameters), Model(parameters)
    block, period = records.stream.block(range(n_steps), "answer"), parameters.period
    stride = (n_steps - OVERLAP) // (LANES * period) * period
    n_turns = n_steps - (LANES - 1) * stride
    counted, middle = aligned(n_turns, LANES), (n_turns - stride) // 2
    counted[middle : middle + stride] = counted[:middle, 0] = counted[middle:, -1] = 1

    steps = block.steps.view(np.uint32)
    codes = steps[np.arange(n_turns)[:, None] + stride * np.arange(LANES), CODE]
    columns = laid_out.columns(block)
    kinds = np.zeros((len(columns), 2))
    kinds[SYMBOL_CODE:, 0] = kinds[SILENT_CODE, 1] = 1
    phases = laid_out.tables.phases.reshape(period, N_PARTS, -1)
    given = codes, kinds, steps[:n_turns, PHASE].copy(), phases, columns
    rates, startprob = model.transition_rates_, np.repeat(model.startprob_[:, None], LANES, axis=1)
    tau, transposed = np.pad([rates, rates.T], [(0, 0), (0, 0), (0, -n_states % UNROLL)])
    alphas, scales = aligned(n_turns, n_states * LANES), aligned(n_turns, LANES)

    def side_by_side():
        forward(given, tau, startprob, alphas, scales)
        last_beta = 1 / alphas[-1].reshape(1, n_states, LANES).sum(axis=1)
        return backward(given, transposed, last_beta, alphas, scales, counted)

    expected, (moves, by_phase, _) = records.expect(parameters), side_by_side()
    moves = parameters.transition.pattern.gather(moves * tau)
    assert_allclose(moves, expected.transition.entry_counts, rtol=1e-10)
    assert_allclose(by_phase[:, IF_SILENT, :n_states], expected.emission.null_counts, rtol=1e-10)
    times = best_times(lambda: records.expect(parameters), side_by_side, rounds=50)
    ours, bare = times / n_steps * 1e9
    repeated = LANES * n_turns / n_steps - 1
    print(f"| {n_states} | {ours:,.0f} | {bare:,.0f} | {repeated:.0%} | {ours / bare:.2f} |")


if __name__ == "__main__":
    print("| States | The E-step, ns a step | Bare stretches | Steps repeated | Gain |")
    print("|---|---|---|---|---|")
    with threadpool_limits(1):
        for size in SIZES.items():
            compare(*size)
