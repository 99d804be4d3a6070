"""What a model believes about one subject's steps, computed once for all the tables."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from adhmm_sklearn.estimator import ActivityDrivenHMM, results
from adhmm_sklearn.estimator.check_X import Rows
from adhmm_sklearn.estimator.explain import prepare
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.plain_table import PlainTable
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.summaries.request import Request, rank_of_end

# Work on steps goes in blocks of about this many numbers.
BLOCK_CELLS = 2**22


class Track(Protocol):
    """What the tables need of `subjectwise.track.Track`, which lies in the layer above."""

    @property
    def subject(self) -> Any:
        """The subject's label."""

    @property
    def space(self) -> StateSpace:
        """The place that each state stands for."""

    @property
    def model(self) -> ActivityDrivenHMM:
        """The subject's model."""

    @property
    def rows(self) -> Rows:
        """The rows that the model takes."""

    def stepwise(self) -> "Track":
        """Give the same track with a row for each step."""

    def timeline(self, clock: Clock, posteriors: np.ndarray | None = None) -> PlainTable:
        """Give the most probable place at each row that the clock does not skip."""


class Posterior:
    """A track with a row for each step, those that the clock skips included."""

    def __init__(self, track: Track, clock: Clock) -> None:
        self.track, self.clock = track.stepwise(), clock
        self.model, self.space = track.model, track.space
        self.parameters, self.rows = prepare(self.model, self.track.rows, None)
        self.times = self.rows.sequences.times

    @cached_property
    def state_probs(self) -> np.ndarray:
        """The chain's own posteriors, of shape (n_steps, n_states)."""
        return results.smooth(self.model, self.parameters, self.rows)[1]

    @cached_property
    def label_probs(self) -> np.ndarray:
        """The same with the away states summed, of shape (n_steps, n_labels)."""
        return self.space.by_label(self.state_probs)

    @cached_property
    def timeline(self) -> PlainTable:
        """The track's timeline."""
        return self.track.timeline(self.clock, self.label_probs)

    @cached_property
    def seconds(self) -> np.ndarray:
        """How long each step really lasted, of shape (n_steps,)."""
        return self.clock.lengths(self.times)

    @cached_property
    def continues(self) -> np.ndarray:
        """Whether the next step is in the same sequence, of shape (n_steps - 1,)."""
        continues = np.ones(len(self.times) - 1, bool)
        continues[self.rows.sequences.offsets[1:-1] - 1] = False
        return continues

    def paths(self, request: Request) -> Iterator[np.ndarray]:
        """Draw the paths that an interval needs, as positions in the labels, of shape (n_steps,).

        They depend on the seed and this subject alone, so every table sees the same ones.
        """
        if not request.interval:
            return
        rng = np.random.default_rng([request.seed, seed_of(self.track.subject)])
        size = 1 + BLOCK_CELLS // len(self.times)
        for done in range(0, request.n_paths, size):
            states = self.model.sample_paths(self.rows, min(size, request.n_paths - done), rng)
            yield from self.space.label_of_state[states]


def bounds(drawn: np.ndarray, interval: float) -> np.ndarray:
    """Give the central interval of values of shape (n_rows, n_paths), of shape (2, n_rows).

    Its ends are values that were drawn, so those of counts are whole.
    """
    rank = rank_of_end(interval, drawn.shape[1])
    return np.sort(drawn, axis=1)[:, [rank - 1, -rank]].T
