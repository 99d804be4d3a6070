"""Which place each state of a model stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The states of a model. State s - 1 alone emits symbol s, which is ``places[s - 1]``."""

    places: np.ndarray

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.places)

    @property
    def labels(self) -> np.ndarray:
        """The places that a timeline can name."""
        return self.places

    @property
    def label_of_state(self) -> np.ndarray:
        """For each state, the position of its place in `labels`."""
        return np.arange(self.n_states)

    def by_label(self, by_state: np.ndarray) -> np.ndarray:
        """Sum an array of shape (..., n_states) to one of shape (..., n_labels)."""
        return by_state

    def suits(self, model: Any) -> bool:
        """Tell whether a fitted model has these states and symbols, and the places are distinct."""
        shape = self.n_states, len(self.places)
        return np.shape(model.emission_rates_) == shape and len(set(self.places)) == shape[1]
