"""Random draws: records from the model, paths from the posterior, and a predictive check."""

from typing import NamedTuple

import numpy as np

from adhmm_sklearn.inference.kernels.simd import LANES
from adhmm_sklearn.inference.kernels.stream import (
    CODE,
    FRESH,
    MISSING_CODE,
    ORIGIN,
    PHASE,
    SYMBOL_CODE,
    Stream,
)
from adhmm_sklearn.inference.kernels.sweep import Sweep, segments_of
from adhmm_sklearn.inference.kernels.tables import (
    MOVE,
    NEXT_ROW,
    STAY,
    Trellis,
    emission_part,
    laid_out,
)
from adhmm_sklearn.model.compiler import count_up_to, inlined, kernel
from adhmm_sklearn.model.parameters import Channel, Parameters, folded
from adhmm_sklearn.model.sequences import Sequences

_Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_BLOCK_STEPS = 2**18
# Silences are grouped by the bits in their length: 0, 1, 2 to 3, 4 to 7, and so on.
_N_LENGTHS = 64


class Simulator:
    """Draws states and symbols from a model."""

    def __init__(self, parameters: Parameters, rng: np.random.Generator) -> None:
        self._channels = _arrays(parameters.transition), _arrays(parameters.emission)
        self._starts, self._rng = np.cumsum(parameters.startprob), rng

    def draw(self, phases: np.ndarray, fresh: np.ndarray, state: int) -> tuple[np.ndarray, int]:
        """Draw steps at some phases, from `state`, and from `startprob` wherever `fresh` is true.

        Gives the symbols and states, of shape (2, n_steps), and the state at the next step.
        """
        drawn = np.empty((2, len(phases)), dtype=np.int64)
        phases = phases.astype(np.int64)
        state = _simulate(self._starts, *self._channels, phases, fresh, state, self._rng, drawn)
        return drawn, state


def sample_paths(
    parameters: Parameters, sequences: Sequences, n_paths: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw paths of shape (n_paths, n_rows) by forward filtering and backward sampling."""
    model, stream = laid_out(parameters, sequences)
    wanted = stream.row_steps()
    paths = np.empty((n_paths, len(wanted)), dtype=np.int64)
    states, masses = np.zeros(n_paths, dtype=np.int64), np.zeros(n_paths)
    for segment in segments_of(model, stream):
        sweep = Sweep.exact(model, stream, segment, with_backward=True).checked()
        for trellis in sweep.in_reverse():
            rows, at = trellis.block.locate(wanted)
            in_logs = sweep.recursion.in_logs
            _sample_backward(trellis, in_logs, rng, states, masses, at, rows.start, paths)
    return paths


def _arrays(channel: Channel) -> _Arrays:
    bounds = np.append(0, np.cumsum(channel.pattern.degrees))
    appeal = np.array(channel.appeal, order="C") if channel.destinations else np.zeros((0, 0))
    departure = np.array(channel.departure, order="C")
    return bounds, channel.pattern.columns, channel.rates, departure, appeal


@inlined
def _outcome(channel: _Arrays, phase: int, state: int, uniform: float) -> int:
    """Pick an outcome of a channel, or -1 for nothing."""
    bounds, outcomes, rates, departure, appeal = channel
    outcome = -1
    for entry in range(bounds[state], bounds[state + 1]):
        rate = rates[entry] * appeal[phase, outcomes[entry]] if len(appeal) else rates[entry]
        uniform -= departure[phase, state] * rate
        if uniform < 0:
            outcome = outcomes[entry]
            break
    return outcome


@kernel
def _simulate(
    starts: np.ndarray,
    moves: _Arrays,
    sightings: _Arrays,
    phases: np.ndarray,
    fresh: np.ndarray,
    state: int,
    rng: np.random.Generator,
    drawn: np.ndarray,
) -> int:
    for t, phase in enumerate(phases):
        if fresh[t]:
            state = count_up_to(starts, rng.random() * starts[-1])
        drawn[0, t], drawn[1, t] = 1 + _outcome(sightings, phase, state, rng.random()), state
        target = _outcome(moves, phase, state, rng.random())
        state = target if target >= 0 else state
    return state


@inlined
def _chance(a: float, b: float, c: float, d: float, e: float, f: float, in_logs: bool) -> float:
    return np.exp(a + b + c + d + e + f) if in_logs else a * b * c * d * e * f


@kernel
def _sample_backward(
    trellis: Trellis,
    in_logs: bool,
    rng: np.random.Generator,
    states: np.ndarray,
    masses: np.ndarray,
    at: np.ndarray,
    first_row: int,
    paths: np.ndarray,
) -> None:
    """Sample each path backwards through a block, from its state at the step after.

    `masses` has the predicted probability of that state, the sum over all its predecessors. So the
    search for a predecessor can stop at the chosen one, and it tries staying first, the usual one.
    """
    tables, columns, block, predicted_probs, scales = trellis
    phases, arrival, (bounds, rows, rates) = tables.phases, tables.arrival, tables.incoming
    steps, end_steps, width = block.steps, block.ends.steps, predicted_probs.shape[1]
    one = 0.0 if in_logs else 1.0
    for path in range(len(paths)):
        state, mass = states[path], masses[path]
        end, row = len(end_steps) - 1, len(at) - 1
        for t in range(len(steps) - 1, -1, -1):
            code, p = steps[t, CODE], steps[t, PHASE]
            level = emission_part(code, block.first_symbol) * width
            closing = end >= 0 and end_steps[end] == t
            if closing:
                end -= 1
                start, stop, mass, scale = 0, width, 0.0, scales[t] if in_logs else 1.0
                for i in range(width):
                    heard = phases[p, level + i], columns[code, i]
                    mass += _chance(
                        predicted_probs[t, i], heard[0], heard[1], one, one, scale, in_logs
                    )
            else:
                # The index before the first tile stands for staying.
                start, stop = int(bounds[state // LANES]) - 1, bounds[state // LANES + 1]
                scale, mass = (scales[t] - mass, 1.0) if in_logs else (scales[t], mass)
            rest, chosen, largest = rng.random() * mass, state, 0.0
            for turn in range(start, stop):
                if closing:
                    i, activity, rate = turn, one, one
                elif turn == start:
                    i, activity, rate = state, phases[p, STAY * width + state], one
                else:
                    i = int(rows[turn])
                    activity = phases[p, MOVE * width + i]
                    rate = rates[0, turn * LANES + state % LANES]
                    if len(arrival):
                        appeal = arrival[tables.clock[NEXT_ROW, p], state]
                        rate = rate + appeal if in_logs else rate * appeal
                heard = phases[p, level + i], columns[code, i]
                chance = _chance(
                    predicted_probs[t, i], heard[0], heard[1], activity, rate, scale, in_logs
                )
                rest -= chance
                # If rounding leaves something over at the end, it goes to the likeliest.
                if rest < 0 or chance > largest:
                    chosen, largest = i, chance
                if rest < 0:
                    break
            state, mass = chosen, predicted_probs[t, chosen]
            if row >= 0 and at[row] == t:
                paths[path, first_row + row] = state
                row -= 1
        states[path], masses[path] = state, mass


class Comparison(NamedTuple):
    """Counts in the records beside those that the model expects.

    Attributes
    ----------
    bins : ndarray of shape (n_bins,)
        The phase, or the shortest silence, of each bin.
    observed, expected : ndarray of shape (n_bins,)
    low, high : ndarray of shape (n_bins,)
        The middle 95% of the replicates.
    p_value : float
        The share of replicates, the records among them, that stray at least as far from the
        expected counts as the records do.
    """

    bins: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_value: float


def compare(
    parameters: Parameters, sequences: Sequences, n_replicates: int, rng: np.random.Generator
) -> tuple[Comparison, Comparison]:
    """Compare sightings by phase, and silences by length.

    Replicates keep the times, the covariates and the missing steps of the records. Row 0 of the
    counts is the records themselves. Closures play no part.
    """
    parameters = parameters._replace(closures=None)
    stream = Stream.plain(sequences, parameters)
    simulator = Simulator(parameters.in_cells(stream.cells), rng)
    sightings, silences = (
        np.zeros((1 + n_replicates, size)) for size in (parameters.period, _N_LENGTHS)
    )
    states, running = np.zeros(1 + n_replicates, dtype=int), np.full(1 + n_replicates, -1)
    for start in range(0, stream.n_steps, _BLOCK_STEPS):
        steps = stream.block(range(stream.n_steps)[start : start + _BLOCK_STEPS], "answer").steps
        heard, fresh = steps[:, CODE] >= SYMBOL_CODE, steps[:, ORIGIN] == FRESH
        by_phase = steps
        if stream.cells:
            by_phase = steps.copy()
            by_phase[:, PHASE] = stream.cells.phases[steps[:, PHASE]]
        for row in range(1 + n_replicates):
            if row:
                drawn, states[row] = simulator.draw(steps[:, PHASE], fresh, states[row])
                heard = drawn[0] > 0
            running[row] = _summarise(by_phase, heard, running[row], sightings[row], silences[row])
    for row, length in enumerate(running.tolist()):
        silences[row, length.bit_length()] += length > 0
    n_bins = np.flatnonzero(silences.any(axis=0)).max(initial=0) + 1
    shortest = 2 ** np.arange(n_bins) // 2
    sightings = folded(sightings.T, parameters.cycle or parameters.period).T
    phases = np.arange(sightings.shape[1])
    return _comparison(phases, sightings), _comparison(shortest, silences[:, :n_bins])


def _comparison(bins: np.ndarray, counts: np.ndarray) -> Comparison:
    # Square roots steady the variance of counts. Every row is treated alike, so the test is exact.
    roots = np.sqrt(counts)
    distances = ((roots - roots.mean(axis=0)) ** 2).sum(axis=1)
    low, high = np.quantile(counts[1:], [0.025, 0.975], axis=0)
    p_value = float(np.mean(distances >= distances[0]))
    return Comparison(bins, counts[0], counts[1:].mean(axis=0), low, high, p_value)


@kernel
def _summarise(
    steps: np.ndarray, heard: np.ndarray, running: int, sightings: np.ndarray, silences: np.ndarray
) -> int:
    """Count a block. `running` is the silence so far: 0 after a sighting, -1 if missing."""
    for t in range(len(steps)):
        missing = steps[t, CODE] == MISSING_CODE
        if missing or steps[t, ORIGIN] == FRESH:
            if running > 0:
                silences[int(np.log2(running)) + 1] += 1
            running = -1
        if missing:
            continue
        if heard[t]:
            sightings[steps[t, PHASE]] += 1
            if running >= 0:
                silences[int(np.log2(running)) + 1 if running else 0] += 1
            running = 0
        else:
            running = max(running, 0) + 1
    return running
