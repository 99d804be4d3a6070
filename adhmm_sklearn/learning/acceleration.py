"""How EM goes from one set of parameters to the next: plainly, by SQUAREM or by Anderson mixing.

SQUAREM (Varadhan and Roland, 2008) extrapolates along the path of two EM steps.

In a long silence the E-step expects many moves, but they only repeat the present parameters. The
M-step takes them for evidence, and so barely stirs. Over-relaxation takes out most of the counts
that the parameters predict. That leaves the gradient as it is, and so the maxima too, and lengthens
the M-step by about the right factor. Anderson's method (1965) corrects the rest: it takes the blend
of the last few steps that, if they were linear, would leave the shortest step still to go.

Both extrapolate in coordinates that are the square roots of probabilities. Squaring and normalising
then always gives valid parameters, a zero stays zero, and totals that are tied or held stay so.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.learning.m_step import ChannelMStep, Objective
from adhmm_sklearn.model.parameters import Channel, Destinations, Parameters
from adhmm_sklearn.model.sequences import ImpossibleError
from adhmm_sklearn.model.statistics import Counts, Statistics

# The limit on the step length grows by this factor if it was reached, and shrinks after a failure.
_GROWTH = 4.0
# A guess that scales the rates by more than this, in logarithms, might overflow.
_LARGEST_GROWTH = 100.0

_MEMORY = 4
_RIDGE = 1e-3
# A sighting is taken to tell as much as one move that is seen. Each time that an over-relaxed step
# fails, that number grows by this factor.
_CAUTION = 4.0
# From this share of seen moves on, over-relaxation is not worth its risk.
_ALL_SEEN = 0.9
# An entry keeps this part of its count at least, so that no step rules a move out.
_LEAST_PART = 0.3


class EMStep(NamedTuple):
    """A plain step of EM. Its M-step waits to be called, since an acceleration may not need it."""

    start: Parameters
    statistics: Statistics  # the E-step's counts
    value: float  # the objective at the start
    maximise: Callable[[], Parameters]  # valid until the next E-step


class Outcome(NamedTuple):
    """What an E-step has found."""

    value: float
    is_kept: bool = True  # False if it tested a guess, at which the objective fell
    tests_convergence: bool = True  # whether a small gain means that little is left to gain


class PlainEM:
    """Goes from one `em_step` to the next, so that the objective cannot fall.

    Each iteration calls `expect` and then `maximise` or, to stop early, `finish`.
    """

    def __init__(
        self, em_step: Callable[[Parameters], EMStep], start: Parameters, objective: Objective
    ) -> None:
        self._em_step, self._objective, self.parameters = em_step, objective, start
        self.step: EMStep  # the last that was kept

    def expect(self) -> Outcome:
        """Take the E-step at the present parameters."""
        self.step = self._em_step(self.parameters)
        return Outcome(self.step.value)

    def maximise(self, n_left: int) -> None:
        """Move on to the next parameters, given the number of E-steps that are still allowed."""
        self.parameters = self.step.maximise()

    def finish(self) -> None:
        """Move on to the last parameters."""
        self.maximise(0)


class Acceleration(PlainEM, ABC):
    """Offers a *guess* in place of some M-steps. The next E-step tests it."""

    _is_guess = _has_failed = False
    _guesses_test_convergence: bool

    def expect(self) -> Outcome:
        """Take the E-step, but keep the one before if the objective has fallen at a guess."""
        self._has_failed = False
        if not self._is_guess:
            return super().expect()
        last, is_telling = self.step.value, self._guesses_test_convergence
        try:
            step = self._em_step(self.parameters)
        except ImpossibleError:
            self._has_failed = True
            return Outcome(-np.inf, False, False)
        # Near the maximum, a guess that may end the fit must not fail by rounding alone.
        self._has_failed = not step.value - last >= -rounding_of(last) * is_telling
        self.step = self.step if self._has_failed else step
        return Outcome(step.value, not self._has_failed, is_telling and not self._has_failed)

    def maximise(self, n_left: int) -> None:
        """Move on boldly, or with more caution if a guess has just failed."""
        self.parameters = self._retreat(n_left) if self._has_failed else self._advance(n_left)

    @cached_property
    def _coordinates(self) -> "Coordinates":
        return Coordinates(self._objective)

    @abstractmethod
    def _advance(self, n_left: int) -> Parameters: ...

    @abstractmethod
    def _retreat(self, n_left: int) -> Parameters: ...


def rounding_of(objective: float) -> float:
    """Give the fall in an objective that rounding alone can cause."""
    return 1e-11 * max(abs(objective), 1)


class Coordinates:
    """The coordinates of one fit's parameters."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._sizes = objective, list[int]()

    def of(self, parameters: Parameters) -> np.ndarray:
        """Give the point of some parameters, of shape (n_coordinates,)."""
        parts = [np.sqrt(parameters.startprob)]
        for name, channel in parameters.channels.items():
            parts += _coordinates(self._objective.channels[name], channel)
        self._sizes = [len(part) for part in parts]
        return np.concatenate(parts)

    def weights(self, like: Parameters, statistics: Statistics) -> np.ndarray:
        """Weigh the coordinates by their counts, so that a length tells the effect of a step."""
        parts = [np.full(len(statistics.starts), statistics.starts.sum())]
        for name, channel in like.channels.items():
            parts += _weights(self._objective.channels[name], channel, statistics.channels[name])
        return np.concatenate(parts)

    def parameters(self, point: np.ndarray, like: Parameters) -> Parameters:
        """Undo `of`, for any point."""
        parts = (point[start:stop] for start, stop in pairwise(accumulate(self._sizes, initial=0)))
        squares, m_steps = next(parts) ** 2, self._objective.channels
        if self._objective.start_prior is not None:
            like = like._replace(startprob=squares / np.sum(squares))
        return like.map_channels(lambda name, channel: _channel(m_steps[name], channel, parts))


def _coordinates(m_step: ChannelMStep, channel: Channel) -> list[np.ndarray]:
    """Give roots of the used and unused parts of each bound and of the shares, and log curves."""
    if not m_step.changes:
        return []
    used = np.minimum(channel.totals / m_step.bounds(channel), 1)
    logs = channel.log_activity.ravel() if m_step.curves else np.zeros(0)
    parts = [np.sqrt(used), np.sqrt(1 - used), np.sqrt(channel.shares), logs]
    if m_step.destinations:
        parts.append(m_step.destinations.coefficients(channel).ravel())
    if m_step.effects and channel.effects:
        parts.append(channel.effects.coef.ravel())
    return parts


def _weights(m_step: ChannelMStep, channel: Channel, counts: Counts) -> list[np.ndarray]:
    """Give a weight for each of `_coordinates`, in parts of the same shapes."""
    if not m_step.changes:
        return []
    events = channel.pattern.totals(counts.entry_counts)
    steps = events + (counts.null_counts * channel.activity_in(counts.cells)).sum(axis=0)
    by_phase = np.zeros(0)
    if m_step.curves:
        by_phase = counts.by_phase(len(channel.activity)).event_counts.ravel() / 4
    parts = [steps, steps, events[channel.pattern.rows], by_phase]
    if prior := m_step.destinations:
        arrivals = np.broadcast_to(counts.arrival_counts, channel.activity.shape)
        parts.append((prior.basis.squares(arrivals) + prior.smoothness).ravel() / 4)
    if m_step.effects and channel.effects:
        informing = events if channel.effects.coef.shape[1] > 1 else events.sum()
        parts.append((m_step.effects.scales**2 * informing).ravel() / 4)
    return parts


def _channel(m_step: ChannelMStep, like: Channel, parts: Iterator[np.ndarray]) -> Channel:
    """Undo `_coordinates`, taking its parts from an iterator."""
    if not m_step.changes:
        return like
    used, unused, shares, logs = next(parts), next(parts), next(parts), next(parts)
    if m_step.destinations:
        terms = next(parts).reshape(-1, like.pattern.shape[1])
        # `conform` makes the curves from these.
        like = like.with_destinations(Destinations(like.appeal, terms))
    if m_step.effects and (old := like.effects):
        new = replace(old, coef=next(parts).reshape(old.coef.shape))
        new = old if new.is_too_steep else new
        if m_step.fitted:
            like = replace(like, effects=new)
        elif abs(growth := new.offset - old.offset).max() < _LARGEST_GROWTH:
            # Rates that are not fitted stay as they are at x = 0, and so cannot give way.
            moved = replace(like, effects=new).scaled(growth)
            like = moved if (moved.totals < moved.bounds).all() else like
    if m_step.fitted:
        like = like.with_totals(m_step.bounds(like) * used**2 / (used**2 + unused**2), shares**2)
    # A long step magnifies rounding, which must not loosen a constraint.
    return m_step.conform(like, logs.reshape(-1, like.pattern.shape[0]))


class Squarem(Acceleration):
    """Takes two EM steps, an extrapolation from them, and an EM step to settle, over and over."""

    # What an extrapolation gains says nothing of what EM has left to gain.
    _guesses_test_convergence = False
    _longest = _length = 2 * _GROWTH
    _iterates: tuple[Parameters, ...] = ()

    def _advance(self, n_left: int) -> Parameters:
        """Take the M-step, and extrapolate if it is the second in a row."""
        self._fallback = after = self.step.maximise()
        if self._is_guess and self._length > 0.99 * self._longest:
            self._longest *= _GROWTH
        self._iterates = () if self._is_guess else (*self._iterates[-1:], self.step.start)
        # Iterations must remain to test the result, and to take a plain step from it.
        due = len(self._iterates) == 2 and n_left >= 2
        guess = self._guess([*self._iterates, after], self.step.statistics) if due else None
        self._is_guess = guess is not None
        return guess or after

    def _retreat(self, n_left: int) -> Parameters:
        """Go on from the last EM step, and extrapolate less far."""
        self._longest = max(self._length / _GROWTH, 2.0)
        self._iterates, self._is_guess = (), False
        return self._fallback

    def _guess(self, iterates: list[Parameters], statistics: Statistics) -> Parameters | None:
        """Extrapolate from three successive iterates, unless that is no further than the last."""
        origin, one, two = map(self._coordinates.of, iterates)
        weights = self._coordinates.weights(iterates[0], statistics)
        step, bend = one - origin, two - 2 * one + origin
        # Of SQUAREM's three step lengths, the first is the shortest and the steadiest.
        speed, turning = -(weights * step * bend).sum(), (weights * bend**2).sum()
        if not speed > turning:
            return None
        self._length = speed / max(turning, speed / self._longest)
        target = origin + 2 * self._length * step + self._length**2 * bend
        return self._coordinates.parameters(target, iterates[-1])


@dataclass(eq=False)
class _Step:
    coordinates: Coordinates
    start: Parameters
    end: Parameters

    @cached_property
    def vectors(self) -> tuple[np.ndarray, np.ndarray]:
        """Its end, and the step itself. The smallest fits are over before they need these."""
        end = self.coordinates.of(self.end)
        return end, end - self.coordinates.of(self.start)


class Anderson(Acceleration):
    """Guesses at every step, and falls back on ever plainer steps where a guess fails."""

    _guesses_test_convergence = True
    _moves_a_sighting = 1.0
    _last: _Step | None = None
    # How the end of a step, and the step itself, changed from one step to the next.
    _changes: np.ndarray
    _n_changes = 0

    def finish(self) -> None:
        """Stay at a good guess: beside it, one more plain M-step would change next to nothing."""
        if self._has_failed or not self._is_guess:
            super().finish()

    def _over_relaxed(self, n_left: int) -> Parameters:
        """Take an M-step that keeps the share of the moves that the sightings are taken to show."""
        start, statistics, *_ = self.step
        seen = self._moves_a_sighting * (statistics.emission.entry_counts.sum() + 1)
        kept = float(seen / (seen + statistics.transition.entry_counts.sum()))
        self._is_guess = bool(n_left) and kept < _ALL_SEEN
        moves, where = self._objective.channels["transition"], None
        if self._is_guess and moves.changes:
            how_often, where = discount(
                start.transition, statistics.transition, kept, moves.pseudo_shares
            )
            statistics = Statistics(statistics.starts, how_often, statistics.emission)
        return self._objective.maximise(start, statistics, where)

    def _advance(self, n_left: int) -> Parameters:
        """Blend an over-relaxed M-step with those before it."""
        (before, statistics, *_), after = self.step, self._over_relaxed(n_left)
        previous, self._last = self._last, _Step(self._coordinates, before, after)
        if previous is None or not n_left:
            return after
        target, step = self._last.vectors
        if not self._n_changes:
            self._changes = np.empty((2, _MEMORY, len(step)))
        for rows, new, old in zip(self._changes, (target, step), previous.vectors, strict=True):
            np.subtract(new, old, out=rows[self._n_changes % _MEMORY])
        self._n_changes, self._is_guess = self._n_changes + 1, True

        of_targets, of_steps = self._changes[:, : self._n_changes]
        weighted = of_steps * self._coordinates.weights(before, statistics)
        products = weighted @ of_steps.T
        products += np.diag(_RIDGE * products.diagonal() + 1e-200)
        blend = np.linalg.solve(products, weighted @ step)
        return self._coordinates.parameters(target - blend @ of_targets, after)

    def _retreat(self, n_left: int) -> Parameters:
        """Step again from the last good parameters: with no blend or, if it had none, less far."""
        if not self._n_changes:
            self._moves_a_sighting *= _CAUTION
        self._last, self._n_changes = None, 0
        return self._over_relaxed(n_left)


def discount(
    channel: Channel, counts: Counts, kept: float, pseudo_moves: np.ndarray
) -> tuple[Counts, Counts]:
    """Over-relax the counts of moves, keeping the share `kept` of what the parameters predict.

    Gives the counts for how often states are left, and those for where their moves go.
    `pseudo_moves` has the shape (n_entries,).
    """
    cells = counts.cells
    null_probs = channel.null_prob(channel.activity_in(cells)) if cells else channel.null_probs
    odds = (1 - null_probs) / np.maximum(null_probs, 1e-12)
    predicted = counts.null_counts * odds
    # A state that is left far less than predicted keeps more, or its count would be negative.
    shortfall = 1 - counts.event_counts.sum(axis=0) / np.maximum(predicted.sum(axis=0), 1e-300)
    kept_by_state = np.clip(2 * shortfall, kept, 1)
    events = counts.event_counts - (1 - kept_by_state) * predicted
    totals = np.maximum(events.sum(axis=0), 0)[channel.pattern.rows]
    nulls = kept_by_state * counts.null_counts
    how_often = Counts(totals * channel.shares, events, nulls, cells=cells)

    counts = counts.by_phase(len(channel.activity))
    predicted, arrivals = (1 - kept) * counts.event_counts, counts.arrival_counts
    if channel.destinations:
        by_entry, arrivals = channel.exposure(predicted), arrivals - channel.arrivals(predicted)
    else:
        by_entry = predicted.sum(axis=0)[channel.pattern.rows]
    least = _LEAST_PART * (kept * counts.entry_counts + pseudo_moves) - pseudo_moves
    moves = np.maximum(counts.entry_counts - by_entry * channel.shares, least)
    return how_often, Counts(moves, kept * counts.event_counts, counts.null_counts, arrivals)


ACCELERATIONS: dict[str | None, type[PlainEM]] = {
    "squarem": Squarem,
    "anderson": Anderson,
    None: PlainEM,
}
