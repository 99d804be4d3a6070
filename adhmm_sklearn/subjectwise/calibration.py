"""Turn the chain's probability of its chosen place into one that hidden sightings bear out."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, xlogy

# Beyond this, the chain's certainty says nothing more.
_SUREST = 1 - 1e-3


class Calibration(NamedTuple):
    """Platt scaling, ``ceiling * expit(slope * logit(p) + intercept)``. It keeps the order of p."""

    slope: float = 1.0
    intercept: float = 0.0
    ceiling: float = 1.0

    def apply(self, probabilities: np.ndarray, n_sightings: np.ndarray | float) -> np.ndarray:
        """Calibrate, and leave room for the places that so many sightings may have missed.

        The room is 1 / (n + 2), by Laplace's rule of succession. Infinite n leaves none.
        """
        odds = logit(np.clip(probabilities, 1 - _SUREST, _SUREST))
        ceiling = np.minimum(self.ceiling, 1 - 1 / (n_sightings + 2))
        # A chain that is too modest about its sure guesses is not thereby too sure of the others.
        slope = np.where(odds < 0, min(self.slope, 1), self.slope)
        return ceiling * expit(slope * odds + self.intercept)

    @classmethod
    def fit(
        cls,
        probabilities: np.ndarray,
        n_sightings: np.ndarray,
        right: np.ndarray,
        weights: np.ndarray,
    ) -> "Calibration":
        """Maximise the weighted likelihood, under a prior that is centred on no change."""
        # Uneven weights carry less evidence than their number suggests.
        weights = weights * weights.sum() / (weights @ weights)

        def loss(free: np.ndarray) -> float:
            stated = (
                cls(np.exp(free[0]), free[1]).apply(probabilities, n_sightings).clip(1e-9, 1 - 1e-9)
            )
            return free @ free * 2 - weights @ (xlogy(right, stated) + xlogy(~right, 1 - stated))

        log_slope, intercept = minimize(loss, [0, 0], bounds=[(-3, 1), (-5, 5)]).x
        # Rounded, so that the last digits of a fit do not reach the stated probabilities.
        return cls(round(float(np.exp(log_slope)), 3), round(float(intercept), 3))


# For a log that gives too little to measure.
CAUTIOUS = Calibration(ceiling=0.8)
