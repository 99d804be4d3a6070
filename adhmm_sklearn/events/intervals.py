"""Sets of half-open intervals of integers."""

from typing import NamedTuple

import numpy as np

_FAR = 2**62


class Intervals(NamedTuple):
    """Intervals [start, stop). All but `union` need them sorted and disjoint."""

    starts: np.ndarray
    stops: np.ndarray

    def union(self, bridge: int = 0) -> "Intervals":
        """Sort them, and join those that overlap or lie at most `bridge` apart."""
        if not len(self.starts):
            return self
        starts, stops = np.sort(self.starts, kind="stable"), np.sort(self.stops, kind="stable")
        apart = starts[1:] - stops[:-1] > bridge
        return Intervals(starts[np.append(True, apart)], stops[np.append(apart, True)])

    def intersection(self, other: "Intervals") -> "Intervals":
        """Keep what lies in both."""
        mine, theirs = self.overlaps(other)
        return Intervals(
            np.maximum(self.starts[mine], other.starts[theirs]),
            np.minimum(self.stops[mine], other.stops[theirs]),
        )

    def overlaps(self, other: "Intervals") -> tuple[np.ndarray, np.ndarray]:
        """Index the pairs that overlap. Only `other` need be sorted and disjoint."""
        first = np.searchsorted(other.stops, self.starts, side="right")
        counts = np.searchsorted(other.starts, self.stops) - first
        return np.repeat(np.arange(len(first)), counts), count_from(first, counts)

    def complement(self) -> "Intervals":
        """Give everything else."""
        return Intervals(np.append(-_FAR, self.stops), np.append(self.starts, _FAR))

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Tell for each point whether it lies in one of them."""
        if len(self.starts) < 2:  # the usual case, and far quicker than a search
            start, stop = self.starts.min(initial=_FAR), self.stops.max(initial=-_FAR)
            return (points >= start) & (points < stop)
        index = np.searchsorted(self.starts, points, side="right") - 1
        return (index >= 0) & (points < self.stops[index])

    def tally(self, points: np.ndarray) -> np.ndarray:
        """Count the sorted points that lie in each."""
        return np.searchsorted(points, self.stops) - np.searchsorted(points, self.starts)

    def whole(self, unit: int) -> "Intervals":
        """Convert to a coarser unit, such as seconds to steps, keeping units covered entirely."""
        starts, stops = -(-self.starts // unit), self.stops // unit
        return Intervals(starts[starts < stops], stops[starts < stops])

    def touched(self, unit: int) -> "Intervals":
        """Convert to a coarser unit, keeping every unit that is covered at least in part."""
        return Intervals(self.starts // unit, -(-self.stops // unit)).union()


NOTHING = Intervals(np.empty(0, np.int64), np.empty(0, np.int64))


def count_from(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate ``arange(start, start + count)`` for each pair."""
    starts, counts = starts[counts > 0], counts[counts > 0]
    values = np.ones(counts.sum(), np.int64)
    values[np.cumsum(counts) - counts] = starts - np.append(0, starts + counts - 1)[:-1]
    return np.cumsum(values, out=values)
