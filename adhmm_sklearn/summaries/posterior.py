"""What a model believes about one subject's steps, computed once for all the tables.

They follow from the filtered and the smoothed probabilities. Out of step t::

    xi[t, i, j] = filtered[t, i] * a[t, i, j] * smoothed[t + 1, j] / predicted[t + 1, j]

A move's probability a is a rate times a factor of i and one of j. So the sum over a group is one
matrix product, whatever the model's period, and only one group's matrix is held at a time.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.data import SortedRows
from adhmm_sklearn.estimator.results import Inference
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.events.timeline import PlainTable
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.summaries.request import Request, rank_of_end

# Work on steps goes in blocks of about this many numbers.
BLOCK_CELLS = 2**22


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
        self._compact, self._runs = track, list[tuple[np.ndarray, np.ndarray]]()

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

    def changes_seen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the first step, and both labels, of consecutive sightings at different places."""
        symbols, known = self.rows.sequences.symbols, self.rows.sequences.known
        places = np.maximum(symbols - 1, known) if known.size else symbols - 1
        steps = np.flatnonzero(places >= 0)
        sequences = np.searchsorted(self.rows.sequences.offsets, steps, "right")
        is_change = (np.diff(places[steps]) != 0) & (np.diff(sequences) == 0)
        return steps[:-1][is_change], places[steps[:-1][is_change]], places[steps[1:][is_change]]

    def paths(self, request: Request) -> Iterator[np.ndarray]:
        """Give the paths that an interval needs, as positions in the labels, of shape (n_steps,).

        They are drawn once, from the seed and this subject alone, so every table sees the same.
        """
        if not request.interval:
            return
        if not self._runs:
            self._runs = [_runs_of(path) for path in self._draw(request)]
        yield from (np.repeat(labels, lengths) for labels, lengths in self._runs)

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


def bounds(drawn: np.ndarray, interval: float) -> np.ndarray:
    """Give the central interval of values of shape (n_rows, n_paths), of shape (2, n_rows).

    Its ends are values that were drawn, so those of counts are whole.
    """
    rank = rank_of_end(interval, drawn.shape[1])
    return np.sort(drawn, axis=1)[:, [rank - 1, -rank]].T


class Moves:
    """Gives moves by entry of the transition rates, whose states are in `pattern`."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, (self._parameters, self._phases) = posterior, posterior.inference.by_row()
        self.pattern = self._parameters.transition.pattern
        self._filtered = posterior.inference.filter()
        # A state that the past all but rules out underflows there, yet the future may require it.
        lost = (self._filtered == 0) & (posterior.state_probs > 1e-12)
        self._underflows = lost.any(axis=1)[:-1] & posterior.continues

    def by_group(self, groups: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield groups with moves out of their steps. A group may come more than once."""
        yield from self._by_products(groups)
        yield from self._in_logs(groups)

    def _by_products(self, groups: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield moves of shape (n_entries,), for `groups` of shape (n_steps,)."""
        channel, smoothed = self._parameters.transition, self.posterior.state_probs
        size = 1 + BLOCK_CELLS // smoothed.shape[1] // 8
        steps = np.flatnonzero(self.posterior.continues & ~self._underflows)
        steps = steps[np.argsort(groups[steps], kind="stable")]
        for start in range(0, len(steps), size):
            block = steps[start : start + size]
            filtered, phases = self._filtered[block], self._phases[block]
            predicted = channel.advance(filtered, phases)
            ratios = smoothed[block + 1] / np.where(predicted > 0, predicted, np.inf)
            names, firsts = np.unique(groups[block], return_index=True)
            for name, first, stop in zip(names, firsts, [*firsts[1:], len(block)], strict=True):
                own = slice(first, stop)
                yield name, channel.moves_between(filtered[own], ratios[own], phases[own])

    def _in_logs(self, groups: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Filter again, a step at a time, where the probabilities underflow. Most logs never do."""
        posterior, parameters, targets = self.posterior, self._parameters, self.pattern.columns
        is_silent = posterior.rows.sequences.symbols == SILENCE
        for t in np.flatnonzero(self._underflows).tolist():
            if t == 0 or not posterior.continues[t - 1]:
                predicted = _log(parameters.startprob)
            elif not self._underflows[t - 1]:
                _, predicted = self._log_step(_log(self._filtered[t - 1]), t - 1)
            # A sighting, a stay and a closure only rule states out, which the smoothed ones show.
            silence = parameters.emission.null_probs[self._phases[t]] if is_silent[t] else 1.0
            filtered = predicted + _log(silence * (posterior.state_probs[t] > 0))
            moves, predicted = self._log_step(filtered - filtered.max(), t)
            shares = np.exp(moves - np.where(np.isfinite(predicted), predicted, 0)[targets])
            yield groups[t], shares * posterior.state_probs[t + 1, targets]

    def _log_step(self, filtered: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the chances of the moves out of a step, and of the states at the next.

        All are logarithms, of the shapes (n_states,), (n_entries,) and (n_states,).
        """
        channel, phase = self._parameters.transition, self._phases[t]
        moves = filtered[self.pattern.rows] + _log(channel.chances(phase))
        predicted = filtered + _log(channel.null_probs[phase])
        np.logaddexp.at(predicted, self.pattern.columns, moves)
        return moves, predicted


def _log(probs: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probs)
