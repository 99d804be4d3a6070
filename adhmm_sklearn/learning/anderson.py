"""Anderson mixing of over-relaxed M-steps, for records that hide most of their moves.

`overrelaxation` lengthens the M-step by about the right factor. Anderson's method (1965) corrects
the rest: it takes the blend of the last few steps that, if they were linear, would leave the
shortest step still to go.
"""

from collections import deque

import numpy as np

from adhmm_sklearn.learning.coordinates import Coordinates
from adhmm_sklearn.learning.m_step import Objective
from adhmm_sklearn.learning.steps import PlainSteps
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.statistics import Statistics

_MEMORY = 5
_RIDGE = 1e-3
# A sighting is taken to tell as much as this many moves that are seen, and after an over-relaxed
# step has failed, as much again times the growth.
_WORTH, _GROWTH = 0.7, 4.0
# From this share of seen moves on, over-relaxation is not worth its risk.
_ALL_SEEN = 0.9


class Anderson(PlainSteps):
    """Guesses at every step, and falls back on ever plainer steps where a guess fails."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._coordinates, self._worth = Coordinates(objective), _WORTH
        # Where each of the last steps led, and the steps themselves.
        self._targets, self._steps = (deque[np.ndarray](maxlen=_MEMORY) for _ in range(2))

    def advance(self, parameters: Parameters, statistics: Statistics, n_left: int) -> Parameters:
        """Take an over-relaxed M-step, and blend it with those before."""
        self._tested = parameters, statistics
        stepped = self._step(n_left)
        self._targets.append(self._coordinates.of(stepped))
        self._steps.append(self._targets[-1] - self._coordinates.of(parameters))
        if len(self._steps) < 2 or not n_left:
            return stepped
        changes = np.diff(self._steps, axis=0)
        weighted = changes * self._coordinates.weights(parameters, statistics)
        products = weighted @ changes.T
        products += np.diag(_RIDGE * products.diagonal() + 1e-200)
        blend = np.linalg.solve(products, weighted @ self._steps[-1])
        self.is_guess = True
        point = self._targets[-1] - blend @ np.diff(self._targets, axis=0)
        return self._coordinates.parameters(point, stepped)

    def retreat(self, n_left: int) -> Parameters:
        """Step again from the last good parameters: with no blend or, if it had none, less far."""
        if len(self._steps) < 2:
            self._worth *= _GROWTH
        self._targets.clear()
        self._steps.clear()
        return self._step(n_left)

    def _step(self, n_left: int) -> Parameters:
        parameters, statistics = self._tested
        seen = self._worth * (statistics.emission.entry_counts.sum() + 1)
        share_seen = float(seen / (seen + statistics.transition.entry_counts.sum()))
        self.is_guess = bool(n_left) and share_seen < _ALL_SEEN
        return self.objective.maximise(parameters, statistics, share_seen if self.is_guess else 1)
