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
    order = long[np.argsort(firsts[long])]
    runs = np.column_stack([firsts[order] + 1, lasts[order] + 1, places[order]])
    overlaps_earlier = np.zeros(len(runs) + 1, bool)
    overlaps_earlier[1:-1] = runs[1:, 0] < np.maximum.accumulate(runs[:-1, 1])
    if overlaps_earlier.any():
        crowded = overlaps_earlier[:-1] | overlaps_earlier[1:]
        rivals = order[crowded]
        layers = np.lexsort((-places[rivals], -ends[rivals], starts[rivals], firsts[rivals]))
        runs = np.concatenate([runs[~crowded], _uppermost(*runs[crowded][layers].T.tolist())])
        runs = runs[np.argsort(runs[:, 0], kind="stable")]
    return Stays(Intervals(runs[:, 0], runs[:, 1]), runs[:, 2])


def _uppermost(starts: list[int], stops: list[int], places: list[int]) -> np.ndarray:
    """Lay each run over the earlier ones. Give the start, stop and place of what still shows."""
    open_runs: list[int] = []
    shown, now = [], starts[0]
    for run, start in enumerate([*starts, max(stops)]):
        while open_runs and now < start:
            top = open_runs[-1]
            if stops[top] > now:
                shown += [now, min(stops[top], start), places[top]]
                now = shown[-2]
            if stops[top] <= start:
                open_runs.pop()
        open_runs.append(run)
        now = start
    return np.array(shown, np.int64).reshape(-1, 3)
