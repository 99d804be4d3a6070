"""Places: which keep a state, where each is and when it exists, and the states for them."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events.clock import Clock, Intervals, local_intervals
from adhmm_sklearn.io.coordinates import as_degrees, mean_points
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.io.side_table import PLACES
from adhmm_sklearn.io.times import TimeParser

MAX_PLACES = 100_000

_OPEN = 2**61  # in seconds: before or after any time


def rank_places(steps_won: np.ndarray, max_places: int, min_count: int) -> np.ndarray:
    """Index the places that are kept, from the one that won most steps down."""
    ranked = np.argsort(-steps_won, kind="stable")[:max_places]
    return ranked[steps_won[ranked] >= min_count]


def choose_places(
    names: list[Any], steps_won: np.ndarray, max_places: int, min_count: int
) -> np.ndarray:
    """List the places that are kept in their labels' order, and then "other"."""
    kept = [names[i] for i in np.sort(rank_places(steps_won, max_places, min_count))]
    return label_array([*kept, unused_label("other", names)])


def unused_label(label: str, names: Container[Any]) -> str:
    """Put a label in brackets until no real place has that name."""
    while label in names:
        label = f"({label})"
    return label


def symbols_of(names: list[Any], places: np.ndarray) -> np.ndarray:
    """Give each name its symbol, which is the last if the name is not among the places."""
    symbols = {place: symbol for symbol, place in enumerate(places[:-1], 1)}
    return np.array([symbols.get(name, len(places)) for name in names], dtype=np.int64)


@dataclass(frozen=True, eq=False)
class PlaceTable:
    """What is known of places. One that is not listed has no position, and always exists."""

    positions: dict[Any, np.ndarray] = field(default_factory=dict)  # from the Earth's centre, in km
    deployments: Mapping[Any, Intervals] = field(default_factory=dict)  # in steps

    @classmethod
    def of(cls, frame: Any, parser: TimeParser, clock: Clock) -> Self:
        """Check a frame with a row for each deployment, whose times `parser` reads."""
        if frame is None:
            return cls()
        rows, _ = PLACES.of_frame(frame, replace(parser, tz=clock.tz))
        positions = dict(zip(*mean_points(rows), strict=True)) if "latitude" in rows else {}
        if "start" not in rows:
            return cls(positions)
        seconds = local_intervals(rows["start"], rows["end"], _OPEN)
        seconds = Intervals(*(each - clock.origin * clock.step for each in seconds))
        return cls(positions, _Deployments(rows["place"], seconds, clock.step))

    def coordinates(self, place: Any) -> tuple[float, float]:
        """Give a place's latitude and longitude, or NaN."""
        north, east = as_degrees(np.asarray(self.positions.get(place, [np.nan] * 3)))
        return float(north), float(east)

    def distances(self, places: np.ndarray) -> np.ndarray:
        """Give straight-line distances in km, or NaN, of shape (n_places, n_places)."""
        points = np.array([self.positions.get(place, [np.nan] * 3) for place in places])
        return np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points.T))

    def closed(self, place: Any) -> Intervals | None:
        """Give the steps at which a place does not exist, or None if it always does."""
        if place not in self.deployments:
            return None
        return self.deployments[place].complement()


class _Deployments(Mapping[Any, Intervals]):
    """The steps in which each place exists, worked out only for the places that are asked for."""

    def __init__(self, places: pd.Series, seconds: Intervals, step: int) -> None:
        codes, names = pd.factorize(places)
        self._codes = {name: code for code, name in enumerate(names.tolist())}
        self._order, self._seconds, self._step = np.argsort(codes, kind="stable"), seconds, step
        self._bounds = np.append(0, np.cumsum(np.bincount(codes)))
        self._known: dict[Any, Intervals] = {}

    def __getitem__(self, place: Any) -> Intervals:
        if place not in self._known:
            code = self._codes[place]
            own = self._order[self._bounds[code] : self._bounds[code + 1]]
            starts, stops = (each[own] for each in self._seconds)
            lasting = Intervals(starts[starts < stops], stops[starts < stops])
            self._known[place] = lasting.touched(self._step)
        return self._known[place]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._codes)

    def __len__(self) -> int:
        return len(self._codes)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The states of a model: one for each place and then, with `away`, a second for each.

    State s - 1 alone emits symbol s, which is ``places[s - 1]``; the last place is "other". A
    place's second state means "out of range, last heard here", and emits nothing.
    """

    places: np.ndarray
    away: str | None = None  # the label of the away states, if there are any
    table: PlaceTable = field(default_factory=PlaceTable)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.places) * (1 if self.away is None else 2)

    @property
    def labels(self) -> np.ndarray:
        """What a timeline can name: the places, and then "away" if there is one."""
        return self.places if self.away is None else label_array([*self.places, self.away])

    @property
    def label_of_state(self) -> np.ndarray:
        """For each state, its position in `labels`."""
        return np.minimum(np.arange(self.n_states), len(self.places))

    @property
    def place_of_state(self) -> np.ndarray:
        """For each state, the position in `places` of where it is or was last heard."""
        return np.arange(self.n_states) % len(self.places)

    @property
    def is_away(self) -> np.ndarray:
        """Whether each state is out of range."""
        return np.arange(self.n_states) >= len(self.places)

    def by_label(self, by_state: np.ndarray) -> np.ndarray:
        """Sum an array of shape (..., n_states) to one of shape (..., n_labels)."""
        if self.away is None:
            return by_state
        present, absent = np.split(by_state, 2, axis=-1)
        return np.concatenate([present, absent.sum(axis=-1, keepdims=True)], axis=-1)

    def closures(self) -> np.ndarray | None:
        """List (state, start, stop) for the steps at which a place does not exist, if any."""
        rows = [
            (state, start, stop)
            for state, place in enumerate(self.places[:-1])
            if (closed := self.table.closed(place)) is not None
            for start, stop in zip(*closed, strict=True)
        ]
        return np.array(rows, dtype=np.int64) if rows else None

    def suits(self, model: ActivityDrivenHMM) -> bool:
        """Tell whether a fitted model has these states and symbols, and the places are distinct."""
        shape = self.n_states, len(self.places)
        return np.shape(model.emission_rates_) == shape and len(set(self.places)) == shape[1]
