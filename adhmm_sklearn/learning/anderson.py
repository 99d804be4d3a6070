"""Anderson mixing of over-relaxed M-steps, for records that hide most of their moves.

`overrelaxation` lengthens the M-step by about the right factor. Anderson's method (1965) corrects
the rest: it takes the blend of the last few steps that, if they were linear, would leave the
shortest step still to go.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adhmm_sklearn.learning.coordinates import Coordinates
from adhmm_sklearn.learning.m_step import Objective
from adhmm_sklearn.learning.steps import PlainSteps
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.statistics import Statistics

_MEMORY = 4
_RIDGE = 1e-3
# A sighting is taken to tell as much as one move that is seen. Each time that an over-relaxed step
# fails, its worth grows by this factor.
_GROWTH = 4.0
# From this share of seen moves on, over-relaxation is not worth its risk.
_ALL_SEEN = 0.9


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


class Anderson(PlainSteps):
    """Guesses at every step, and falls back on ever plainer steps where a guess fails."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._coordinates, self._worth = Coordinates(objective), 1.0
        self._last: _Step | None = None
        # How the end of a step, and the step itself, changed from one step to the next.
        self._changes, self._n_changes = np.zeros((2, _MEMORY, 0)), 0

    def advance(self, parameters: Parameters, statistics: Statistics, n_left: int) -> Parameters:
        """Take an over-relaxed M-step, and blend it with those before."""
        self._tested = parameters, statistics
        stepped = self._step(n_left)
        before, self._last = self._last, _Step(self._coordinates, parameters, stepped)
        if before is None or not n_left:
            return stepped
        target, step = self._last.vectors
        if not self._n_changes:
            self._changes = np.empty((2, _MEMORY, len(step)))
        for rows, new, old in zip(self._changes, (target, step), before.vectors, strict=True):
            np.subtract(new, old, out=rows[self._n_changes % _MEMORY])
        self._n_changes, self.is_guess = self._n_changes + 1, True

        of_targets, of_steps = self._changes[:, : self._n_changes]
        weighted = of_steps * self._coordinates.weights(parameters, statistics)
        products = weighted @ of_steps.T
        products += np.diag(_RIDGE * products.diagonal() + 1e-200)
        blend = np.linalg.solve(products, weighted @ step)
        return self._coordinates.parameters(target - blend @ of_targets, stepped)

    def retreat(self, n_left: int) -> Parameters:
        """Step again from the last good parameters: with no blend or, if it had none, less far."""
        if not self._n_changes:
            self._worth *= _GROWTH
        self._last, self._n_changes = None, 0
        return self._step(n_left)

    def _step(self, n_left: int) -> Parameters:
        parameters, statistics = self._tested
        seen = self._worth * (statistics.emission.entry_counts.sum() + 1)
        share_seen = float(seen / (seen + statistics.transition.entry_counts.sum()))
        self.is_guess = bool(n_left) and share_seen < _ALL_SEEN
        return self.objective.maximise(parameters, statistics, share_seen if self.is_guess else 1)
