"""The observations, checked and sorted."""

from typing import NamedTuple

import numpy as np

MISSING = -1
SILENCE = 0
UNKNOWN = -1


class Sequences(NamedTuple):
    """Rows in order of sequence and time. Steps that no row covers are missing."""

    symbols: np.ndarray  # int32 (n_rows,)
    times: np.ndarray  # int64 (n_rows,)
    durations: np.ndarray  # int64 (n_rows,) the steps that each row covers; empty if all cover one
    known: np.ndarray  # int32 (n_rows,) the state at a row's first step or UNKNOWN; empty if none
    offsets: np.ndarray  # int64 (n_sequences + 1,) sequence s has rows offsets[s]:offsets[s + 1]
    weights: np.ndarray  # float64 (n_sequences,)
    # float64 (n_rows, n_covariates) in C order, which hold until the next row; empty if none
    covariates: np.ndarray = np.zeros((0, 0))

    @property
    def first_times(self) -> np.ndarray:
        """The time of each sequence's first step."""
        return self.times[self.offsets[:-1]]

    @property
    def last_times(self) -> np.ndarray:
        """The time of each sequence's last step."""
        last = self.offsets[1:] - 1
        return self.times[last] + (self.durations[last] - 1 if self.durations.size else 0)

    @property
    def spans(self) -> np.ndarray:
        """The number of steps in each sequence, the missing ones included."""
        return self.last_times - self.first_times + 1

    def per_row(self, values: np.ndarray) -> np.ndarray:
        """Repeat each sequence's value for each of its rows."""
        return np.repeat(values, np.diff(self.offsets))

    def n_observed(self) -> float:
        """Count the steps that are not missing, each by the weight of its sequence."""
        steps = (self.symbols != MISSING) * (self.durations if self.durations.size else 1)
        return float(np.add.reduceat(steps, self.offsets[:-1]) @ self.weights)

    def select(self, chosen: np.ndarray) -> "Sequences":
        """Keep the sequences for which `chosen`, of shape (n_sequences,), is true."""
        if chosen.all():
            return self
        rows = self.per_row(chosen)
        return Sequences(
            self.symbols[rows],
            self.times[rows],
            self.durations[rows] if self.durations.size else self.durations,
            self.known[rows] if self.known.size else self.known,
            np.append(0, np.cumsum(np.diff(self.offsets)[chosen])),
            self.weights[chosen],
            self.covariates[rows] if self.covariates.size else self.covariates,
        )

    def extended(self, covariates: np.ndarray) -> "Sequences":
        """Append missing steps with covariates of shape (n_sequences, n_steps, n_covariates)."""
        n_sequences, n_steps, _ = covariates.shape
        at = np.repeat(self.offsets[1:], n_steps)
        return Sequences(
            np.insert(self.symbols, at, MISSING),
            np.insert(self.times, at, (self.last_times[:, None] + 1 + np.arange(n_steps)).ravel()),
            np.insert(self.durations, at, 1) if self.durations.size else self.durations,
            np.insert(self.known, at, UNKNOWN) if self.known.size else self.known,
            self.offsets + n_steps * np.arange(n_sequences + 1),
            self.weights,
            np.insert(self.covariates, at, covariates.reshape(len(at), -1), axis=0),
        )


class ImpossibleError(ValueError):
    """The data have probability zero under the parameters."""
