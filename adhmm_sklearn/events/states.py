"""Which place each state of a model stands for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adhmm_sklearn.events.place_table import PlaceTable
from adhmm_sklearn.io.labels import label_array


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The states of a model: one for each place and then, with `away`, a second for each.

    State s - 1 alone emits symbol s, which is ``places[s - 1]``; the last place is "other". A
    place's second state means "out of range, last heard here", and emits nothing.
    """

    places: np.ndarray
    away: str | None = None  # the label of the away states, if there are any
    table: PlaceTable = field(default_factory=PlaceTable)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.places) * (1 if self.away is None else 2)

    @property
    def labels(self) -> np.ndarray:
        """What a timeline can name: the places, and then "away" if there is one."""
        return self.places if self.away is None else label_array([*self.places, self.away])

    @property
    def label_of_state(self) -> np.ndarray:
        """For each state, its position in `labels`."""
        return np.minimum(np.arange(self.n_states), len(self.places))

    @property
    def place_of_state(self) -> np.ndarray:
        """For each state, the position in `places` of where it is or was last heard."""
        return np.arange(self.n_states) % len(self.places)

    @property
    def is_away(self) -> np.ndarray:
        """Whether each state is out of range."""
        return np.arange(self.n_states) >= len(self.places)

    def by_label(self, by_state: np.ndarray) -> np.ndarray:
        """Sum an array of shape (..., n_states) to one of shape (..., n_labels)."""
        if self.away is None:
            return by_state
        present, absent = np.split(by_state, 2, axis=-1)
        return np.concatenate([present, absent.sum(axis=-1, keepdims=True)], axis=-1)

    def closures(self) -> np.ndarray | None:
        """List (state, start, stop) for the steps at which a place does not exist, if any."""
        rows = [
            (state, start, stop)
            for state, place in enumerate(self.places[:-1])
            if (closed := self.table.closed(place)) is not None
            for start, stop in zip(*closed, strict=True)
        ]
        return np.array(rows, dtype=np.int64) if rows else None

    def suits(self, model: Any) -> bool:
        """Tell whether a fitted model has these states and symbols, and the places are distinct."""
        shape = self.n_states, len(self.places)
        return np.shape(model.emission_rates_) == shape and len(set(self.places)) == shape[1]
