"""Moves and time by place, counted from consecutive sightings. The counts of subjects add up."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.subjectwise.record import Record

# Places that a subject may have passed are sought among this many, at most two moves from its own.
_N_NEAR = 30
# Such a place gets a state if the subject is expected to have passed it this often.
_LEAST_PASSES = 0.05
# A model's expected moves are left out below this.
_LEAST_MOVES = 0.01
# Each further move discounts a route by this factor, so that the sum over routes converges.
_DISCOUNT = 0.9


@dataclass(frozen=True, eq=False)
class Network:
    """What the sightings of some subjects show."""

    moves: Counter[tuple[Any, Any]] = field(default_factory=Counter)  # by origin and destination
    steps: Counter[Any] = field(default_factory=Counter)  # each gap is halved between its two ends
    sightings: Counter[Any] = field(default_factory=Counter)
    leave: dict[Any, float] = field(default_factory=dict)  # chances in a step, if a model gave any

    @classmethod
    def of(cls, records: Iterable[Record]) -> "Network":
        """Count some records."""
        network = cls()
        for record in records:
            names, (origins, destinations, gaps) = record.places, record.successions
            n, moved = len(names), origins != destinations
            steps = np.bincount(origins, gaps / 2, n) + np.bincount(destinations, gaps / 2, n)
            sightings = np.bincount(record.seen.places, minlength=n)
            network.moves.update(
                zip(names[origins[moved]], names[destinations[moved]], strict=True)
            )
            network.steps.update(dict(zip(names, steps.tolist(), strict=True)))
            network.sightings.update(dict(zip(names, sightings.tolist(), strict=True)))
        return network

    def __add__(self, other: "Network") -> "Network":
        counts = (
            self.moves + other.moves,
            self.steps + other.steps,
            self.sightings + other.sightings,
        )
        return Network(*counts, other.leave | self.leave)

    def __sub__(self, other: "Network") -> "Network":
        counts = (
            self.moves - other.moves,
            self.steps - other.steps,
            self.sightings - other.sightings,
        )
        return Network(*counts, self.leave)

    def refined(self, places: np.ndarray, rates: np.ndarray) -> "Network":
        """Take the shares of moves and the chances to leave from a joint model's rates.

        Consecutive sightings skip the places at which a subject went unheard, and a model does not.
        Each place keeps its number of moves, which says how much is known of it.
        """
        leave = dict(zip(places, rates.sum(axis=1).tolist(), strict=True))
        moves: Any = Counter({move: n for move, n in self.moves.items() if move[0] not in leave})
        expected = self.departures(places)[:, None] * rates / rates.sum(axis=1, keepdims=True)
        for i, j in np.argwhere(expected >= _LEAST_MOVES):
            moves[places[i], places[j]] = float(expected[i, j])
        return replace(self, moves=moves, leave=leave)

    @cached_property
    def mean_rate(self) -> float:
        """The moves in a step, with half a move added so that it is never 0."""
        return (self.moves.total() + 0.5) / (self.steps.total() + 1)

    def moves_among(self, places: np.ndarray) -> np.ndarray:
        """Give the moves between some places, of shape (n_places, n_places)."""
        index, moves = {place: i for i, place in enumerate(places)}, np.zeros((len(places),) * 2)
        for origin, i in index.items():
            counts = self._onward.get(origin, {})
            for destination in counts.keys() & index.keys():
                moves[i, index[destination]] = counts[destination]
        return moves

    def departures(self, places: np.ndarray) -> np.ndarray:
        """Count the moves from each of some places, to anywhere."""
        return np.array([self._departures[place] for place in places], float)

    def passed_by(self, own: "Network", places: np.ndarray, most: int) -> np.ndarray:
        """List where else a subject probably went between its sightings, the likeliest first.

        `own` has the subject's counts, which are among this network's, and `places` its places.
        """
        near = self._near(dict.fromkeys(places, 1.0), own)
        near = self._near(dict.fromkeys(places, 1.0) | near, own)
        if not near or not own.moves:
            return label_array([])
        every, n = label_array([*places, *near]), len(places)
        made = own.moves_among(every)
        shares = np.maximum(self.moves_among(every) - made, 0) / (
            self.departures(every)[:, None] + 1
        )
        # routes[i, j] sums the chances of all routes from i to j, of one move or more.
        routes = np.linalg.inv(np.eye(len(every)) - _DISCOUNT * shares) - np.eye(len(every))
        weights = made[:n, :n] / (routes[:n, :n] + 0.01)
        passes = ((weights @ routes[n:, :n].T) * routes[:n, n:]).sum(axis=0)
        likeliest = np.argsort(-passes.round(9), kind="stable")[:most]
        return every[n + likeliest[passes[likeliest] >= _LEAST_PASSES]]

    def _near(self, origins: dict[Any, float], own: "Network") -> dict[Any, float]:
        """Weigh the places one move from some weighted origins, but for the subject's own."""
        weights: dict[Any, float] = defaultdict(float)
        for origin, weight in origins.items():
            for place, share in self._main_onward.get(origin, ()):
                if not own.sightings[place]:
                    weights[place] += weight * share
        return dict(_largest(weights))

    @cached_property
    def _onward(self) -> dict[Any, dict[Any, float]]:
        onward: dict[Any, dict[Any, float]] = {}
        for (origin, destination), count in self.moves.items():
            onward.setdefault(origin, {})[destination] = count
        return onward

    @cached_property
    def _departures(self) -> Counter[Any]:
        return Counter({origin: sum(counts.values()) for origin, counts in self._onward.items()})

    @cached_property
    def _main_onward(self) -> dict[Any, list[tuple[Any, float]]]:
        return {
            origin: [(place, n / self._departures[origin]) for place, n in _largest(counts)]
            for origin, counts in self._onward.items()
        }


def _largest(weights: dict[Any, float]) -> list[tuple[Any, float]]:
    """Keep the largest weights. Labels break ties, so the order of the subjects plays no part."""
    return sorted(weights.items(), key=lambda item: (-item[1], str(item[0])))[:_N_NEAR]
