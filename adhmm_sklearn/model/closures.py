"""Stretches of time in which a state cannot be occupied."""

from typing import NamedTuple, Self

import numpy as np


class Closures(NamedTuple):
    """Closures by *epoch*: a stretch between two changes, in which the same states are closed."""

    changes: np.ndarray  # sorted times; epoch e ends just before changes[e]
    states: np.ndarray  # (n_closures,)
    bounds: np.ndarray  # (2, n_closures) each one's first epoch, and the first after it

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """Read rows of state, start and stop, in which the stop is excluded."""
        changes = np.unique(rows[:, 1:])
        return cls(changes, rows[:, 0], changes.searchsorted(rows[:, 1:].T, "right"))

    def epochs(self, times: np.ndarray) -> np.ndarray:
        """Find the epoch of each time."""
        return self.changes.searchsorted(times, "right")

    def closed(self, epochs: np.ndarray) -> np.ndarray:
        """Say which states are closed in some sorted epochs, up to the last state that ever is."""
        starts, stops = epochs.searchsorted(self.bounds)
        changes = np.zeros((len(epochs) + 1, self.states.max() + 1), dtype=np.int32)
        np.add.at(changes, (starts, self.states), 1)
        np.add.at(changes, (stops, self.states), -1)
        return changes[:-1].cumsum(axis=0) > 0
