"""SQUAREM (Varadhan and Roland, 2008): extrapolate along the path of two EM steps."""

from adhmm_sklearn.learning.coordinates import Coordinates
from adhmm_sklearn.learning.m_step import Objective
from adhmm_sklearn.learning.steps import PlainSteps
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.statistics import Statistics

# The limit on the step length grows by this factor if it was reached, and shrinks after a failure.
_GROWTH = 4.0


class Squarem(PlainSteps):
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

    def advance(self, parameters: Parameters, statistics: Statistics, n_left: int) -> Parameters:
        """Take an EM step, and extrapolate if it is the second in a row."""
        if self.is_guess and self._length > 0.99 * self._longest:
            self._longest *= _GROWTH
        self._iterates = [] if self.is_guess else [*self._iterates[-1:], parameters]
        self._fallback = super().advance(parameters, statistics, n_left)
        # Iterations must remain to test the result, and to take a plain step from it.
        due = len(self._iterates) == 2 and n_left >= 2
        guess = self._extrapolate([*self._iterates, self._fallback], statistics) if due else None
        self.is_guess = guess is not None
        return guess or self._fallback

    def retreat(self, n_left: int) -> Parameters:
        """Go on from the last EM step, and extrapolate less far."""
        self._longest = max(self._length / _GROWTH, 2.0)
        self._iterates, self.is_guess = [], False
        return self._fallback

    def _extrapolate(self, iterates: list[Parameters], statistics: Statistics) -> Parameters | None:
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
