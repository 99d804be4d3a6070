"""The gap table: a stream whose length does not grow with the record.

A symbol that only one state can emit reveals that state, and the likelihood factors there. Silent
gaps that start in the same state and phase differ only in where they stop, so the longest stands
for them all, with an end for each distinct (length, next state) weighted by how often it occurs.
A gap with anything but silence in it stays a subsequence of its own, as does one in which a
closure starts or stops.
"""

from typing import NamedTuple

import numpy as np

from adhmm_sklearn.inference.kernels.stream import ANY, FRESH, Ends, Stream, Subsequences
from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Parameters, revealed_states
from adhmm_sklearn.model.sequences import SILENCE, Sequences
from adhmm_sklearn.model.statistics import Counts


class GapTable(NamedTuple):
    """The gaps as a stream, and the revealing sightings, which no iteration needs to recount."""

    stream: Stream
    sightings: Counts


def gap_table(sequences: Sequences, like: Parameters) -> GapTable | None:
    """Cut sequences at their revealing sightings, if any symbol reveals."""
    period, emission = like.period, like.emission.pattern
    n_states, n_symbols = emission.shape
    revealed = revealed_states(emission)
    if (revealed < 0).all():
        return None
    by_symbol, event_counts = np.zeros(n_symbols), np.zeros((period, n_states))
    size = np.count_nonzero(sequences.symbols > SILENCE) + len(sequences.weights)
    gaps, weights = np.empty((6, size), dtype=np.int64), np.empty(size)
    size = _find_gaps(sequences, revealed, by_symbol, event_counts, gaps, weights)
    first, last, origins, lengths, states, kinds = gaps[:, :size]
    if like.closures:
        starts = sequences.times[first]
        epochs = like.closures.epochs(starts)
        epochs = np.where(
            epochs == like.closures.epochs(starts + lengths), epochs, ~np.arange(size)
        )
        kinds = np.unique(epochs * (kinds.max() + 1) + kinds, return_inverse=True)[1]

    # Keep the longest gap of a kind. At a tie, one that ends its sequence: its last step is silent.
    ranks = 2 * lengths + (states == ANY)
    used = np.bincount(kinds) > 0
    kinds = (np.cumsum(used) - 1)[kinds]
    longest = np.zeros(used.sum(), dtype=np.int64)
    np.maximum.at(longest, kinds, ranks)
    winners = np.flatnonzero(ranks == longest[kinds])
    chosen = np.empty_like(longest)
    chosen[kinds[winners]] = winners
    offsets = np.append(0, np.cumsum(lengths[chosen] + 1))
    subsequences = Subsequences(first[chosen], last[chosen], origins[chosen], offsets)

    # Gaps of one kind, length and next state merge into one end, with the sum of their weights.
    keys = (offsets[kinds] + lengths) * (n_states + 1) + (states - ANY)
    keys, inverse = np.unique(keys, return_inverse=True)
    steps, states = np.divmod(keys, n_states + 1)
    ends = Ends(steps, states + ANY, np.bincount(inverse, weights[:size], len(keys)))
    sightings = Counts(by_symbol[emission.columns], event_counts, np.zeros_like(event_counts))
    stream = Stream(sequences, period, n_symbols, subsequences, ends, like.closures)
    return GapTable(stream, sightings)


@kernel
def _find_gaps(
    sequences: Sequences,
    revealed: np.ndarray,
    by_symbol: np.ndarray,
    event_counts: np.ndarray,
    gaps: np.ndarray,
    weights: np.ndarray,
) -> int:
    """List the gaps. Silent ones with the same first state and phase get the same `kind`."""
    symbols, times, durations, known, offsets, sequence_weights = sequences
    period, n_states = event_counts.shape
    n = 0
    for sequence, weight in enumerate(sequence_weights):
        first, last = offsets[sequence], offsets[sequence + 1] - 1
        origin, silent, covered = FRESH, True, times[first]
        # One iteration more than there are rows, for the gap that ends the sequence.
        for row in range(first, last + 2):
            if row > last:
                state, time = ANY, covered - 1
                if origin != FRESH and first == last:
                    break
            else:
                symbol, time = symbols[row], times[row]
                labelled = known.size > 0 and known[row] >= 0
                silent &= time == covered
                covered = time + (durations[row] if durations.size else 1)
                state = revealed[symbol - 1] if symbol > SILENCE and not labelled else -1
                if state < 0:
                    silent &= symbol == SILENCE and not labelled
                    continue
                by_symbol[symbol - 1] += weight
                event_counts[time % period, state] += weight
            shared = (origin - FRESH) * period + times[first] % period
            kind = shared if silent else (n_states + 1) * period + n
            for field, value in enumerate(
                (first, min(row, last), origin, time - times[first], state, kind)
            ):
                gaps[field, n] = value
            weights[n] = weight
            n += 1
            first, origin, silent = row, state, True
    return n
