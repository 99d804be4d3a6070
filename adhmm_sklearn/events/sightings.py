"""One sighting a step, from any number of events."""

from typing import NamedTuple

import numpy as np


class Sightings(NamedTuple):
    """The steps that hold events, in order, and the place that stands for each."""

    keys: np.ndarray
    places: np.ndarray
    n_duplicates: int
    n_outvoted: int

    def steps_won(self, n_places: int) -> np.ndarray:
        """Count the steps that each place stands for."""
        return np.bincount(self.places, minlength=n_places)


def merge_events(
    keys: np.ndarray, instants: np.ndarray, places: np.ndarray, n_places: int
) -> Sightings:
    """Choose each step's place: the most distinct events, then the latest, then the first label."""
    keys, order = _sorted(keys)
    places = places.take(order)
    opens = _opens_run(keys)
    winners = places[opens]
    crowded = np.flatnonzero(~_alone(opens))
    if not len(crowded):
        return Sightings(keys, winners, 0, 0)

    # A candidate is a place in a step that has several events.
    steps = crowded - np.cumsum(~opens[crowded])
    candidates, by_candidate = _sorted(steps * n_places + places[crowded])
    instants = instants.take(order[crowded[by_candidate]])
    repeated = np.flatnonzero(~_alone(_opens_run(candidates)))
    instants[repeated] = instants[repeated][np.lexsort((instants[repeated], candidates[repeated]))]
    distinct = _opens_run(candidates) | _opens_run(instants)
    candidates, instants = candidates[distinct], instants[distinct]

    firsts = np.flatnonzero(_opens_run(candidates))
    votes = np.diff(firsts, append=len(candidates))
    steps, named = np.divmod(candidates[firsts], n_places)
    best = _best_in_runs(steps, votes, instants[firsts + votes - 1], -named)
    winners[steps[best]] = named[best]
    n_duplicates, n_outvoted = len(crowded) - len(candidates), int(votes[~best].sum())
    return Sightings(keys[opens], winners, n_duplicates, n_outvoted)


def _sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort integers, and give their order too."""
    low, bits = values.min(), len(values).bit_length()
    if int(values.max() - low).bit_length() + bits > 63:
        order = np.argsort(values)
        return values.take(order), order
    # With its position in the low bits of each value, a plain sort does it several times faster.
    packed = values - low
    packed <<= bits
    order = np.arange(len(values))
    packed |= order
    packed.sort()
    np.bitwise_and(packed, 2**bits - 1, out=order)
    packed >>= bits
    packed += low
    return packed, order


def _alone(opens: np.ndarray) -> np.ndarray:
    return opens & np.append(opens[1:], True)


def _opens_run(values: np.ndarray) -> np.ndarray:
    return np.append(True, values[1:] != values[:-1])


def _best_in_runs(runs: np.ndarray, *criteria: np.ndarray) -> np.ndarray:
    """Mark the greatest item of each run; later criteria break the ties of earlier ones."""
    firsts = np.flatnonzero(_opens_run(runs))
    lengths = np.diff(firsts, append=len(runs))
    best = np.ones(len(runs), bool)
    for values in criteria:
        values = np.where(best, values, np.iinfo(np.int64).min)
        best = values == np.repeat(np.maximum.reduceat(values, firsts), lengths)
    return best
