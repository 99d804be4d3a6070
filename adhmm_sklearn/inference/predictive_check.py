"""A predictive check: summaries of the data beside those of replicates drawn from the model."""

from typing import NamedTuple

import numpy as np

from adhmm_sklearn.inference.kernels.stream import (
    CODE,
    FRESH,
    MISSING_CODE,
    ORIGIN,
    PHASE,
    SYMBOL_CODE,
    Stream,
)
from adhmm_sklearn.inference.sampling import Simulator
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import Sequences

_BLOCK_STEPS = 2**18
# Silences are grouped by the bits in their length: 0, 1, 2 to 3, 4 to 7, and so on.
_N_LENGTHS = 64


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

    Replicates keep the times and the missing steps of the records. Row 0 of the counts is the
    records themselves. Closures play no part.
    """
    parameters = parameters._replace(closures=None)
    stream, simulator = Stream.plain(sequences, parameters), Simulator(parameters, rng)
    sightings, silences = (
        np.zeros((1 + n_replicates, size)) for size in (parameters.period, _N_LENGTHS)
    )
    states, running = np.zeros(1 + n_replicates, dtype=int), np.full(1 + n_replicates, -1)
    for start in range(0, stream.n_steps, _BLOCK_STEPS):
        steps = stream.block(range(stream.n_steps)[start : start + _BLOCK_STEPS], "answer").steps
        heard, fresh = steps[:, CODE] >= SYMBOL_CODE, steps[:, ORIGIN] == FRESH
        for row in range(1 + n_replicates):
            if row:
                drawn, states[row] = simulator.draw(steps[:, PHASE], fresh, states[row])
                heard = drawn[0] > 0
            running[row] = _summarise(steps, heard, running[row], sightings[row], silences[row])
    for row, length in enumerate(running.tolist()):
        silences[row, length.bit_length()] += length > 0
    n_bins = np.flatnonzero(silences.any(axis=0)).max(initial=0) + 1
    shortest = 2 ** np.arange(n_bins) // 2
    return _comparison(np.arange(parameters.period), sightings), _comparison(
        shortest, silences[:, :n_bins]
    )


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
