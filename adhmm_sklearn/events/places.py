"""Places: which keep a state, where each is and when it exists, and the states for them."""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events.clock import Clock, Intervals, local_seconds
from adhmm_sklearn.io.columns import COORDINATES
from adhmm_sklearn.io.labels import Labels, label_array
from adhmm_sklearn.io.table import column, column_names
from adhmm_sklearn.io.times import TimeParser
from adhmm_sklearn.messages.text import InputError, Rows, quote, some

MAX_PLACES = 100_000

DATES = ("start", "end")
_EARTH_KM = 6371.0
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
    deployments: dict[Any, Intervals] = field(default_factory=dict)  # in steps

    @classmethod
    def of(cls, frame: Any, parser: TimeParser, clock: Clock) -> Self:
        """Check a frame with a row for each deployment, whose times `parser` reads."""
        if frame is None:
            return cls()
        columns = place_columns(frame)
        places = Labels.of(columns["place"])
        _refuse(places.codes < 0, "has no place. Fill it in, or drop the row.")
        rows = pd.RangeIndex(len(places.codes)).groupby(places.codes)
        rows_of = {places.names[code]: np.asarray(own) for code, own in rows.items()}
        positions, deployments = {}, {}
        if "latitude" in columns:
            points = _points(columns["latitude"], columns["longitude"])
            for place, own in rows_of.items():
                if len(known := points[own][~np.isnan(points[own, 0])]):
                    positions[place] = known.mean(axis=0)
        if "start" in columns:
            starts, stops = _seconds(columns["start"], columns["end"], replace(parser, tz=clock.tz))
            for place, own in rows_of.items():
                deployments[place] = Intervals(starts[own], stops[own]).touched(clock.step)
        return cls(positions, deployments)

    def coordinates(self, place: Any) -> tuple[float, float]:
        """Give a place's latitude and longitude, or NaN."""
        x, y, z = self.positions.get(place, [np.nan] * 3)
        return float(np.degrees(np.arctan2(z, np.hypot(x, y)))), float(np.degrees(np.arctan2(y, x)))

    def distances(self, places: np.ndarray) -> np.ndarray:
        """Give straight-line distances in km, or NaN, of shape (n_places, n_places)."""
        points = np.array([self.positions.get(place, [np.nan] * 3) for place in places])
        return np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points.T))

    def closed(self, place: Any) -> Intervals | None:
        """Give the steps at which a place does not exist, or None if it always does."""
        if place not in self.deployments:
            return None
        return self.deployments[place].complement()


def place_columns(frame: Any) -> dict[str, pd.Series]:
    """Take the columns that the table needs from a pandas or polars frame."""
    names = column_names(frame, "The table of places")
    pairs = [pair for pair in (COORDINATES, DATES) if set(pair) & set(names)]
    wanted = ["place", *(name for pair in pairs for name in pair)]
    if not pairs or any(names.count(name) != 1 for name in wanted):
        text = (
            "{places=} needs the column 'place', with 'latitude' and 'longitude', 'start' and "
            "'end', or all four, but has {names}. Rename its columns."
        )
        raise InputError("place_columns", text, names=some(names, 40))
    return {name: column(frame, name) for name in wanted}


def _points(latitudes: pd.Series, longitudes: pd.Series) -> np.ndarray:
    """Turn degrees into points in space, whose mean is right across the date line too."""
    degrees = []
    for cells, limit in [(latitudes, 90), (longitudes, 360)]:
        numbers = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float)
        empty = (cells.isna() | (cells.astype(str).str.strip() == "")).to_numpy()
        if (bad := ~empty & ~(np.abs(numbers) <= limit)).any():
            value = quote(cells.iloc[bad.argmax()])
            _refuse(bad, f"has {value}, which is not in decimal degrees up to {limit}. Correct it.")
        degrees.append(numbers)
    north, east = np.radians(degrees)
    _refuse(np.isnan(north) != np.isnan(east), "has only one coordinate. Give both, or neither.")
    flat = np.cos(north)
    return _EARTH_KM * np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])


def _seconds(starts: pd.Series, ends: pd.Series, parser: TimeParser) -> tuple[np.ndarray, ...]:
    """Read both columns as one, so that they agree on the order of day and month."""
    n = len(starts)
    cells = pd.concat([starts.astype(object), ends.astype(object)], ignore_index=True)
    if cells.isna().all():
        return np.full(n, -_OPEN), np.full(n, _OPEN)
    times, _ = parser.parse([cells], lambda i: Rows((i % n,), of="places"))
    if times.tz is not None and parser.tz is None:
        text = "{places=} has times with a zone and the log has none. Pass {tz=}."
        raise InputError("unknown_zone", text)
    first, last = np.where(
        times.isna(), np.repeat([-_OPEN, _OPEN], n), local_seconds(times)
    ).reshape(2, n)
    _refuse(last <= first, "does not end after its start. Correct it, or leave the end empty.")
    return first, last


def _refuse(bad: np.ndarray, fault: str) -> None:
    if bad.any():
        row = Rows((int(bad.argmax()),), "Row", of="places")
        raise InputError("bad_place", "{row} {fault}", row=row, fault=fault)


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
