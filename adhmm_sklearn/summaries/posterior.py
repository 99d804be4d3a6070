"""What a model believes about one subject's steps, computed once for all the tables."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.data import SortedRows
from adhmm_sklearn.estimator.results import Inference
from adhmm_sklearn.events.clock import Clock, Intervals
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.events.timeline import PlainTable
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.summaries.request import Request

# Work on steps goes in blocks of about this many numbers.
BLOCK_CELLS = 2**22

# For each drawn path, the label and the length of each of its runs.
Paths = Sequence[tuple[np.ndarray, np.ndarray]]


class TrackLike(Protocol):
    """What the tables need of `subjectwise.models.Track`, which lies in the layer above."""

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
    def rows(self) -> SortedRows:
        """The rows that the model takes."""

    @property
    def gaps(self) -> Intervals:
        """The steps between the subject's sequences that count as time away."""

    @property
    def traits(self) -> Mapping[Any, Any]:
        """The subject's values in the further columns of the table of subjects."""

    @property
    def paths(self) -> Paths:
        """Those that were drawn for an equal request before, if any were."""

    def drawn_models(self, n_models: int) -> Iterable[ActivityDrivenHMM]:
        """Give the models from which the paths of an interval are drawn."""

    def stepwise(self) -> "TrackLike":
        """Give the same track with a row for each step."""

    def timeline(self, clock: Clock, posteriors: np.ndarray | None = None) -> PlainTable:
        """Give the most probable place at each row that the clock does not skip."""


class Posterior:
    """A track with a row for each step, those that the clock skips included."""

    def __init__(self, track: TrackLike, clock: Clock) -> None:
        self.track, self.clock = track.stepwise(), clock
        self.inference = Inference(track.model, self.track.rows)
        self.space, self.rows = track.space, self.inference.rows
        self.times = self.rows.sequences.times
        self._compact, self.drawn = track, track.paths

    @cached_property
    def state_probs(self) -> np.ndarray:
        """The chain's own posteriors, of shape (n_steps, n_states)."""
        return self.inference.smooth()[1]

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

    @cached_property
    def seen_at(self) -> np.ndarray:
        """The label at which the subject is known to be, or less than 0, of shape (n_steps,)."""
        symbols, known = self.rows.sequences.symbols, self.rows.sequences.known
        return np.maximum(symbols - 1, known) if known.size else symbols - 1

    def changes(self, path: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the steps before and after each change of place among a path's `counted` steps."""
        steps = np.flatnonzero(counted)
        at = np.flatnonzero(np.diff(path[steps]))
        before, after = steps[at], steps[at + 1]
        sequences = np.searchsorted(self.rows.sequences.offsets, [before, after], "right")
        return before[sequences[0] == sequences[1]], after[sequences[0] == sequences[1]]

    def paths(self, request: Request) -> Iterator[np.ndarray]:
        """Give the paths that an interval needs, as positions in the labels, of shape (n_steps,).

        They are drawn once, from the seed and this subject alone, so every table sees the same.
        """
        if not request.interval:
            return
        if not self.drawn:
            self.drawn = [_runs_of(path) for path in self._draw(request)]
        yield from (np.repeat(labels, lengths) for labels, lengths in self.drawn)

    def _draw(self, request: Request) -> Iterator[np.ndarray]:
        """Draw an even share of the paths from each of the track's drawn models."""
        rng = np.random.default_rng([request.seed, seed_of(self.track.subject)])
        size, n_models = 1 + BLOCK_CELLS // len(self.times), request.n_refits
        for number, model in enumerate(self._compact.drawn_models(n_models)):
            inference = Inference(model, self.rows)
            n_paths = len(range(number, request.n_paths, n_models))
            for done in range(0, n_paths, size):
                states = inference.sample_paths(min(size, n_paths - done), rng)
                yield from self.space.label_of_state[states]


def _runs_of(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pack a path into the value and the length of each run."""
    starts = np.flatnonzero(np.diff(path, prepend=-1))
    return path[starts].astype(np.int32), np.diff(starts, append=len(path)).astype(np.int32)
