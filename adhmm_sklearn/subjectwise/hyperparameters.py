"""The few numbers that set a cohort's prior, in real time, and how sure the log is of them."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from adhmm_sklearn.subjectwise import constants

RECIPES = ("routine", "timetable", "steady", "restless")
UNITS = {
    "rate": "moves a day",
    "weight": "departures",
    "freedom": "times the usual size of a curve",
    "pooling": "moves",
    "stay": "hours in range",
    "absence": "hours away",
    "detection": "chance in a step in range",
}


class Hyperparameters(NamedTuple):
    """One member of the family of priors. docs/method.md has its equations."""

    rate: float  # the moves that a subject is expected to make in a day
    weight: float = min(constants.WEIGHTS)  # the departures from a place that the prior counts for
    freedom: float = 1.0  # how far the curves may stray from flat, in units of the usual
    pooling: float = 0.0  # how many moves from a place the other subjects count for


class Presence(NamedTuple):
    """How a cohort comes into range and leaves it."""

    stay: float  # the mean hours in range
    absence: float  # the mean hours away
    detection: float  # the chance to be heard in a step in range


class Estimate(NamedTuple):
    """The best hyperparameters, and those that might be the best, each with that chance."""

    best: Hyperparameters
    chances: tuple[tuple[Hyperparameters, float], ...]

    @property
    def may_pool(self) -> bool:
        """Whether the fit or any refit learns from the other subjects' moves."""
        return bool(self.best.pooling) or any(each.pooling for each, _ in self.chances)

    def with_pooling(self, pooling: float) -> "Estimate":
        """Fix the pooling."""
        chances = tuple((each._replace(pooling=pooling), chance) for each, chance in self.chances)
        return self._replace(best=self.best._replace(pooling=pooling), chances=chances)

    def draws(self, n_draws: int, rng: np.random.Generator) -> list[Hyperparameters]:
        """Draw by Latin hypercube sampling, since refits are few."""
        candidates, chances = zip(*sorted(self.chances), strict=True)
        picks = np.searchsorted(np.cumsum(chances) / sum(chances), _strata(n_draws, rng))
        drawn = zip((candidates[i] for i in picks), levels(n_draws, rng), strict=True)
        return [each._replace(rate=each.rate * level) for each, level in drawn]

    def describe(self) -> dict[str, Any]:
        """Write it as plain data."""
        return {
            "best": list(self.best),
            "chances": [[*each, chance] for each, chance in self.chances],
        }

    @classmethod
    def rebuild(cls, data: dict[str, Any]) -> "Estimate":
        """Undo `describe`, trusting nothing."""
        chances = tuple((_checked(each), float(chance)) for *each, chance in data["chances"])
        if not (chances and all(0 < chance <= 1 for _, chance in chances)):
            raise ValueError("the chances of its hyperparameters are out of range")
        return cls(_checked(data["best"]), chances)


def levels(n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draw factors on the rate of moving, of shape (n_draws,)."""
    return np.exp(constants.LEVEL_SD * ndtri(_strata(n_draws, rng)))


def _strata(n_draws: int, rng: np.random.Generator) -> np.ndarray:
    return (rng.permutation(n_draws) + 0.5) / n_draws


def _checked(values: Any) -> Hyperparameters:
    rate, weight, freedom, pooling = map(float, values)
    if not (
        0 < rate < math.inf and 0 < weight <= 1e6 and 0 <= freedom <= 10 and 0 <= pooling <= 1e6
    ):
        raise ValueError("its hyperparameters are out of range")
    return Hyperparameters(rate, weight, freedom, pooling)
