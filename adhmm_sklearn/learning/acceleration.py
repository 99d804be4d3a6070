"""How EM goes from one set of parameters to the next: plainly, by SQUAREM or by Anderson mixing.

SQUAREM (Varadhan and Roland, 2008) extrapolates along the path of two EM steps.

For records that hide most of their moves, over-relaxation lengthens the M-step by about the right
factor. Anderson's method (1965) corrects the rest: it takes the blend of the last few steps that,
if they were linear, would leave the shortest step still to go.

Both extrapolate in coordinates that are the square roots of probabilities. Squaring and normalising
then always gives valid parameters, a zero stays zero, and totals that are tied or held stay so.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from adhmm_sklearn.learning.m_step import ChannelMStep, Objective
from adhmm_sklearn.model.parameters import Channel, Destinations, Parameters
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


class PlainEM:
    """Leaves each M-step as it is, so that the objective cannot fall.

    An acceleration may offer a *guess* in its place. The next E-step tests that, and if the
    objective has fallen, the loop calls `retreat`. `n_left` counts the E-steps still allowed.
    """

    def __init__(self, objective: Objective) -> None:
        self.is_guess = False  # of the parameters that were offered last

    @property
    def tests_convergence(self) -> bool:
        """Whether a small gain by the last step means that the fit has converged."""
        return True

    def has_failed(self, history: Sequence[float], value: float) -> bool:
        """Tell whether the objective has fallen at a guess."""
        if not self.is_guess:
            return False
        return not value - history[-1] >= -rounding_of(history[-1]) * self.tests_convergence

    def moves_kept(self, statistics: Statistics, n_left: int) -> float:
        """Give the share of the expected moves that the M-step keeps: below 1 to over-relax."""
        return 1.0

    def extrapolate(
        self, before: Parameters, after: Parameters, statistics: Statistics, n_left: int
    ) -> Parameters:
        """Offer the next parameters, given those before and after an M-step on `statistics`."""
        return after

    def retreat(self, n_left: int) -> Parameters:
        """Offer more cautious parameters, after a guess has failed."""
        raise NotImplementedError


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


class Squarem(PlainEM):
    """Takes two EM steps, an extrapolation from them, and an EM step to settle, over and over."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._coordinates = Coordinates(objective)
        self._longest = self._length = 2 * _GROWTH
        self._iterates: list[Parameters] = []

    @property
    def tests_convergence(self) -> bool:
        """What an extrapolation gains says nothing of what EM has left to gain."""
        return not self.is_guess

    def extrapolate(
        self, before: Parameters, after: Parameters, statistics: Statistics, n_left: int
    ) -> Parameters:
        """Extrapolate if the EM step is the second in a row."""
        if self.is_guess and self._length > 0.99 * self._longest:
            self._longest *= _GROWTH
        self._iterates = [] if self.is_guess else [*self._iterates[-1:], before]
        self._fallback = after
        # Iterations must remain to test the result, and to take a plain step from it.
        due = len(self._iterates) == 2 and n_left >= 2
        guess = self._guess([*self._iterates, after], statistics) if due else None
        self.is_guess = guess is not None
        return guess or after

    def retreat(self, n_left: int) -> Parameters:
        """Go on from the last EM step, and extrapolate less far."""
        self._longest = max(self._length / _GROWTH, 2.0)
        self._iterates, self.is_guess = [], False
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


class Anderson(PlainEM):
    """Guesses at every step, and falls back on ever plainer steps where a guess fails."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._objective, self._coordinates = objective, Coordinates(objective)
        self._moves_a_sighting = 1.0
        self._last: _Step | None = None
        # How the end of a step, and the step itself, changed from one step to the next.
        self._changes, self._n_changes = np.zeros((2, _MEMORY, 0)), 0

    def moves_kept(self, statistics: Statistics, n_left: int) -> float:
        """Keep the share of the moves that the sightings are taken to show."""
        seen = self._moves_a_sighting * (statistics.emission.entry_counts.sum() + 1)
        share_seen = float(seen / (seen + statistics.transition.entry_counts.sum()))
        self.is_guess = bool(n_left) and share_seen < _ALL_SEEN
        return share_seen if self.is_guess else 1.0

    def extrapolate(
        self, before: Parameters, after: Parameters, statistics: Statistics, n_left: int
    ) -> Parameters:
        """Blend an over-relaxed M-step with those before it."""
        self._tested = before, statistics
        previous, self._last = self._last, _Step(self._coordinates, before, after)
        if previous is None or not n_left:
            return after
        target, step = self._last.vectors
        if not self._n_changes:
            self._changes = np.empty((2, _MEMORY, len(step)))
        for rows, new, old in zip(self._changes, (target, step), previous.vectors, strict=True):
            np.subtract(new, old, out=rows[self._n_changes % _MEMORY])
        self._n_changes, self.is_guess = self._n_changes + 1, True

        of_targets, of_steps = self._changes[:, : self._n_changes]
        weighted = of_steps * self._coordinates.weights(before, statistics)
        products = weighted @ of_steps.T
        products += np.diag(_RIDGE * products.diagonal() + 1e-200)
        blend = np.linalg.solve(products, weighted @ step)
        return self._coordinates.parameters(target - blend @ of_targets, after)

    def retreat(self, n_left: int) -> Parameters:
        """Step again from the last good parameters: with no blend or, if it had none, less far."""
        if not self._n_changes:
            self._moves_a_sighting *= _CAUTION
        self._last, self._n_changes = None, 0
        parameters, statistics = self._tested
        return self._objective.maximise(parameters, statistics, self.moves_kept(statistics, n_left))


ACCELERATIONS = {"squarem": Squarem, "anderson": Anderson, None: PlainEM}
