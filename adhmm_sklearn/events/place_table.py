"""The table of places: where each place is, and when it exists."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import Clock, local_seconds
from adhmm_sklearn.events.intervals import Intervals
from adhmm_sklearn.io.columns import COORDINATES
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import column, column_names
from adhmm_sklearn.io.times import TimeParser
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Rows, quote, some

DATES = ("start", "end")
_EARTH_KM = 6371.0
_OPEN = 2**61  # in seconds: before or after any time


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
