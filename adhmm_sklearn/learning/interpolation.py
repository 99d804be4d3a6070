"""The paper's first guess at the path: between sightings, move once, when activity is highest."""

from dataclasses import dataclass

import numpy as np

from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.model.compiler import count_up_to, inlined, kernel
from adhmm_sklearn.model.parameters import Parameters, Pattern
from adhmm_sklearn.model.sequences import SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive, Statistics


@dataclass(frozen=True, eq=False)
class Guess(Additive):
    """The counts along the guessed paths, with time in each state in place of the starts.

    `n_skipped` is the number of things left out: moves and symbols that the masks or curves forbid,
    and sequences with nothing to interpolate from.
    """

    statistics: Statistics
    n_skipped: int


def interpolate(records: PreparedSequences, like: Parameters, emitting_state: np.ndarray) -> Guess:
    """Guess the paths of one part. Symbol s is in state ``emitting_state[s - 1]``, unless -1."""
    statistics = Statistics.zeros(like)
    moves, sightings = statistics.transition, statistics.emission
    n_skipped = _interpolate(
        records.sequences,
        emitting_state,
        np.array(like.transition.activity.T, order="C"),
        _keys(like.transition.pattern),
        _keys(like.emission.pattern),
        statistics.starts,
        (moves.entry_counts, moves.event_counts, moves.null_counts),
        (sightings.entry_counts, sightings.event_counts, sightings.null_counts),
    )
    return Guess(statistics, n_skipped)


def _keys(pattern: Pattern) -> np.ndarray:
    return pattern.rows * pattern.shape[1] + pattern.columns


_Counts = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def _add_nulls(null_counts: np.ndarray, state: int, start: int, length: int, weight: float) -> None:
    """Count `length` stays or silences from time `start` on, by phase."""
    period = len(null_counts)
    phase = start % period
    cycles, rest = divmod(length, period)
    for step in range(min(length, period)):
        null_counts[phase, state] += weight * (cycles + (step < rest))
        phase = phase + 1 if phase + 1 < period else 0


@inlined
def _find(keys: np.ndarray, key: int) -> int:
    entry = count_up_to(keys, key - 1)
    return entry if entry < len(keys) and keys[entry] == key else -1


@inlined
def _departure(activity: np.ndarray, state: int, before: int, after: int) -> int:
    """Find the first step strictly between two times at which a state is most active."""
    period = activity.shape[1]
    best, highest = before, 0.0
    for time in range(before + 1, before + min(after - before, period + 1)):
        if activity[state, time % period] > highest:
            best, highest = time, activity[state, time % period]
    return best


@kernel
def _interpolate(
    sequences: Sequences,
    emitting_state: np.ndarray,
    activity: np.ndarray,
    move_keys: np.ndarray,
    symbol_keys: np.ndarray,
    occupancy: np.ndarray,
    moves: _Counts,
    sightings: _Counts,
) -> int:
    symbols, times, durations, known, offsets, weights = sequences
    (moved, departures, stays), (heard, sighted, silences) = moves, sightings
    n_states, period = activity.shape
    n_skipped = 0
    for sequence, weight in enumerate(weights):
        anchor, stop, old = offsets[sequence], offsets[sequence + 1], -1
        for row in range(anchor, stop + 1):
            if row == stop:
                new, time = old, times[row - 1] + (durations[row - 1] - 1 if durations.size else 0)
                n_skipped += old < 0
            else:
                new, time = (
                    emitting_state[symbols[row] - 1] if symbols[row] > SILENCE else -1,
                    times[row],
                )
                if known.size and known[row] >= 0:
                    new = known[row]
            if new < 0:
                continue
            # The path is in the old state from `start` to `switch`, then in the new up to `time`.
            old, start = old if old >= 0 else new, times[anchor]
            switch = time if new == old else _departure(activity, old, start, time)
            _add_nulls(stays, old, start, switch - start, weight)
            occupancy[old] += weight * (switch - start + (new != old or row == stop))
            if new != old:
                _add_nulls(stays, new, switch + 1, time - switch - 1, weight)
                occupancy[new] += weight * (time - switch - 1)
                entry = _find(move_keys, old * n_states + new)
                if entry < 0 or activity[old, switch % period] == 0:
                    n_skipped += 1
                else:
                    moved[entry] += weight
                    departures[switch % period, old] += weight
            for inner in range(anchor, row):
                if symbols[inner] == SILENCE:
                    length = durations[inner] if durations.size else 1
                    early = min(max(switch - times[inner] + 1, 0), length)
                    _add_nulls(silences, old, times[inner], early, weight)
                    if early < length:
                        _add_nulls(silences, new, times[inner] + early, length - early, weight)
            if row < stop and symbols[row] > SILENCE:
                entry = _find(symbol_keys, new * len(emitting_state) + symbols[row] - 1)
                if entry < 0:
                    n_skipped += 1
                else:
                    heard[entry] += weight
                    sighted[time % period, new] += weight
            anchor, old = row, new
    return n_skipped
