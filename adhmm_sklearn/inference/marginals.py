"""State probabilities at single steps: smoothed, filtered, forecast and in the long run."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from adhmm_sklearn.inference.kernels.forward_backward import NEGLIGIBLE, Tally
from adhmm_sklearn.inference.kernels.simd import LANES, broadcast, if_greater, lane_sum, load, store
from adhmm_sklearn.inference.kernels.stream import CODE, PHASE, Stream
from adhmm_sklearn.inference.kernels.sweep import IN_LOGS, Sweep, segments_of, sweep_segments
from adhmm_sklearn.inference.kernels.tables import Model, Trellis, emission_part, laid_out
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Channel, Parameters
from adhmm_sklearn.model.sequences import Sequences

_NO_TALLY = Tally(*np.zeros((4, 0, 0)))


def smooth(
    parameters: Parameters, sequences: Sequences, n_threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Give each sequence's log-likelihood, and gamma, eq. (8), of shape (n_rows, n_states)."""
    model, stream = laid_out(parameters, sequences)
    wanted = stream.row_steps()
    posteriors = np.empty((len(wanted), model.n_states))

    def run(segment: range) -> np.ndarray:
        sweep = Sweep.exact(model, stream, segment, with_backward=True).checked()
        next_beta = sweep.final_beta()
        for trellis in sweep.in_reverse():
            sweep.recursion.backward(trellis, next_beta, _NO_TALLY, trellis.columns)
            rows, at = trellis.block.locate(wanted)
            _normalise(trellis.predicted_probs, at, posteriors[rows])
        return sweep.log_ends

    return np.concatenate(sweep_segments(run, model, stream, n_threads)), posteriors


def filter_rows(parameters: Parameters, sequences: Sequences, n_threads: int = 1) -> np.ndarray:
    """Give state probabilities from the rows up to each row, of shape (n_rows, n_states)."""
    model, stream = laid_out(parameters, sequences)
    return _filter(model, stream, stream.row_steps(), n_threads)


def forecast(
    parameters: Parameters, sequences: Sequences, future: np.ndarray, n_threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Give the probabilities of states and of symbols at the steps after each sequence.

    `future` has their covariates, of shape (n_sequences, n_steps, n_covariates). The results have
    the shapes (n_sequences, n_steps, n_states) and (n_sequences, n_steps, n_symbols + 1).
    """
    # To forecast is to filter through missing steps.
    n_steps, ahead = future.shape[1], np.arange(future.shape[1])
    if parameters.covariates:
        model, stream = laid_out(parameters, sequences.extended(future))
    else:
        model, stream = laid_out(parameters, sequences, extra=n_steps)
    wanted = (stream.subsequences.offsets[1:, None] - n_steps + ahead).ravel()
    states = _filter(model, stream, wanted, n_threads)

    period = parameters.period
    phases = (sequences.last_times[:, None] % period + 1 + ahead).ravel() % period
    plain, rows = parameters.at_steps(phases, future.reshape(len(phases), future.shape[2]))
    emission, activity = plain.emission, plain.emission.activity[rows]
    sightings = (states * activity) @ emission.pattern.matrix(emission.rates, as_sparse=True)
    symbols = np.column_stack([(states * emission.null_prob(activity)).sum(axis=1), sightings])
    shape = (len(sequences.weights), n_steps, -1)
    return states.reshape(shape), symbols.reshape(shape)


def first_impossible(parameters: Parameters, sequences: Sequences) -> tuple[int, int] | None:
    """Find the first sequence and time with probability zero, if there is one."""
    model, stream = laid_out(parameters, sequences)

    def dead_steps(trellis: Trellis, _: Sweep) -> np.ndarray:
        return trellis.block.start + np.flatnonzero(np.isinf(trellis.scales))[:1]

    for segment in segments_of(model, stream):
        if not Sweep.exact(model, stream, segment).possible:
            dead = Sweep(model, stream, segment, IN_LOGS, read=dead_steps).readings
            step, offsets = np.concatenate(dead)[0], stream.subsequences.offsets
            sequence = int(offsets.searchsorted(step, "right")) - 1
            return sequence, int(sequences.first_times[sequence] + (step - offsets[sequence]))
    return None


def _filter(model: Model, stream: Stream, wanted: np.ndarray, n_threads: int) -> np.ndarray:
    filtered = np.empty((len(wanted), model.n_states))

    def read(trellis: Trellis, sweep: Sweep) -> np.ndarray:
        rows, at = trellis.block.locate(wanted)
        _apply_emissions(trellis, at, sweep.recursion.in_logs)
        out = filtered[rows] if sweep.recursion.use == "answer" else np.empty_like(filtered[rows])
        return _normalise(trellis.predicted_probs, at, out)

    def run(segment: range) -> None:
        Sweep.exact(model, stream, segment, read=read).checked()

    sweep_segments(run, model, stream, n_threads)
    return filtered


@kernel
def _apply_emissions(trellis: Trellis, at: np.ndarray, in_logs: bool) -> None:
    """Turn the predicted probabilities of some steps into alpha, in place."""
    tables, columns, block, predicted_probs, scales = trellis
    phases, steps, width = tables.phases, block.steps, predicted_probs.shape[1]
    for t in at:
        code, phase = steps[t, CODE], steps[t, PHASE]
        level = emission_part(code, block.first_symbol) * width
        if in_logs:
            for i in range(width):
                emission = phases[phase, level + i] + columns[code, i]
                predicted_probs[t, i] = np.exp(predicted_probs[t, i] + emission + scales[t])
        else:
            for k in range(0, width, LANES):
                emission = load(phases, phase, level + k) * load(columns, code, k)
                store(predicted_probs, t, k, load(predicted_probs, t, k) * emission)


@kernel
def _normalise(probs: np.ndarray, at: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write the rows `at` to `out`, without their padding and scaled to sum to 1."""
    width, n_states = probs.shape[1], out.shape[1]
    flat, spare = out.reshape(1, -1), np.empty((1, width))
    for row, t in enumerate(at):
        sums = broadcast(0.0)
        for k in range(0, width, LANES):
            sums = sums + load(probs, t, k)
        total = lane_sum(sums)
        # The padding spills into the next rows, which overwrite it; the last have no room for it.
        fits = row * n_states + width <= flat.size
        for k in range(0, width, LANES):
            shares = load(probs, t, k) / total
            shares = if_greater(broadcast(NEGLIGIBLE), shares, 0.0, shares)
            if fits:
                store(flat, 0, row * n_states + k, shares)
            else:
                store(spare, 0, k, shares)
        for i in range(0 if fits else n_states):
            out[row, i] = spare[0, i]
    return out


def periodic_distribution(transition: Channel) -> np.ndarray:
    """Give the occupancy that one period maps to itself, of shape (period, n_states)."""
    period, n_states = transition.activity.shape
    cycle = np.eye(n_states)
    for phase in range(period):
        cycle = transition.advance(cycle, phase)
    occupancy = np.zeros((period, n_states))
    occupancy[0] = _stationary(cycle)
    for phase in range(1, period):
        occupancy[phase] = transition.advance(occupancy[phase - 1 : phase], phase - 1)
    return occupancy


def _stationary(matrix: np.ndarray) -> np.ndarray:
    """Solve for the stationary distribution, within the one closed class of states."""
    linked = matrix > 0
    n_classes, classes = connected_components(csr_array(linked), connection="strong")
    transient = classes[(linked & (classes[:, None] != classes)).any(axis=1)]
    closed = np.setdiff1d(np.arange(n_classes), transient)
    if len(closed) > 1:
        one, other = (int(np.argmax(classes == each)) for each in closed[:2])
        raise ValueError(
            f"The chain has no unique long-run distribution: from one period to the next, states "
            f"{one} and {other} never reach each other, so it depends on the start. Use forecast, "
            "or allow moves between them (transition_mask, prior_strength > 0)."
        )
    inside = classes == closed[0]
    # The diagonal of (matrix - identity) is rebuilt from the rest: rare moves would cancel in it.
    balance = matrix[np.ix_(inside, inside)]
    np.fill_diagonal(balance, 0)
    np.fill_diagonal(balance, -balance.sum(axis=1))
    balance[:, -1] = 1
    distribution = np.zeros(len(matrix))
    distribution[inside] = np.linalg.solve(balance.T, np.eye(1, len(balance), len(balance) - 1)[0])
    return np.maximum(distribution, 0)
