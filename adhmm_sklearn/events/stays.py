"""The steps that stays cover after their first, which is a sighting."""

from typing import NamedTuple

import numpy as np

from adhmm_sklearn.events.intervals import Intervals, count_from


class Stays(NamedTuple):
    """Sorted and disjoint runs of keys at which the place is known without a sighting."""

    keys: Intervals
    places: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """The number of steps in each run."""
        return self.keys.stops - self.keys.starts

    def within(self, allowed: Intervals) -> "Stays":
        """Keep the steps that lie in some intervals."""
        runs, _ = self.keys.overlaps(allowed)
        return Stays(self.keys.intersection(allowed), self.places[runs])

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the key and the place of every step."""
        return count_from(self.keys.starts, self.lengths), np.repeat(self.places, self.lengths)


def later_steps(
    firsts: np.ndarray, lasts: np.ndarray, starts: np.ndarray, ends: np.ndarray, places: np.ndarray
) -> Stays:
    """Give each step to the stay that began last, then to the shorter, then to the first label.

    `firsts` and `lasts` are the keys of the stays' steps, and `starts` and `ends` their instants.
    """
    long = np.flatnonzero(lasts > firsts)
    order = long[np.lexsort((-places[long], -ends[long], starts[long], firsts[long]))]
    runs = np.column_stack([firsts[order] + 1, lasts[order] + 1, places[order]])
    overlaps_earlier = np.zeros(len(runs) + 1, bool)
    overlaps_earlier[1:-1] = runs[1:, 0] < np.maximum.accumulate(runs[:-1, 1])
    if overlaps_earlier.any():
        crowded = overlaps_earlier[:-1] | overlaps_earlier[1:]
        runs = np.concatenate([runs[~crowded], _uppermost(runs[crowded].tolist())])
        runs = runs[np.argsort(runs[:, 0])]
    return Stays(Intervals(runs[:, 0], runs[:, 1]), runs[:, 2])


def _uppermost(runs: list[list[int]]) -> np.ndarray:
    """Lay each (start, stop, place) over the earlier ones, and give the parts that still show."""
    open_runs: list[tuple[int, int]] = []
    shown, now = [], runs[0][0]
    for start, stop, place in [*runs, [max(stop for _, stop, _ in runs), 0, 0]]:
        while open_runs and now < start:
            until, top = open_runs[-1]
            if until > now:
                shown.append((now, min(until, start), top))
                now = min(until, start)
            if until <= start:
                open_runs.pop()
        open_runs.append((stop, place))
        now = start
    return np.array(shown, np.int64)
