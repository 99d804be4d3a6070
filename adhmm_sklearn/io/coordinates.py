"""Latitudes and longitudes: read from cells, averaged, and made into the cells of a grid."""

import re
from contextlib import suppress
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from adhmm_sklearn.io.rows import about_rows
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import EMPTY, as_text
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, invalid_option, quote, some

EARTH_KM = 6371.0
# A receiver that is put back, or a fix of its position, is off by less.
_SAME_SITE_KM = 1.0
_METRES_A_DEGREE = 111_195.0  # of a great circle
_UNITS = {"m": 1.0, "km": 1000.0}
_RANGES = {"latitude": (-90, 90, "N", "S"), "longitude": (-360, 360, "E", "W")}


def parse_coordinates(
    table: Table, believes_zero: bool = False
) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
    """Give each row's degrees north and east, or NaN for both.

    Nobody asked for an export's own columns, so in them a bad value is only a notice.
    """
    lenient = "latitude" in table.at.from_export
    north, east = (_degrees(table, option, lenient) for option in _RANGES)
    wrong, zero = np.isinf(north) | np.isinf(east), (north == 0) & (east == 0)
    zero &= lenient or not believes_zero
    unknown = np.isnan(north) | np.isnan(east) | wrong | zero
    no_position = "Took the position as unknown in {share}, where "
    faults = [
        ("coordinates", wrong, no_position + "it is not in decimal degrees."),
        (
            "one_coordinate",
            np.isnan(north) != np.isnan(east),
            no_position + "one coordinate is empty.",
        ),
        # An export that has nothing else was never given a position.
        ("zero_position", zero & ~(lenient & unknown.all()), no_position + "it is 0, 0."),
        ("longitude", ~unknown & (east < -180), "Added 360 to the longitude in {share}."),
    ]
    notices = [
        about_rows(kind, text, table.where(np.flatnonzero(rows)), len(rows))
        for kind, rows, text in faults
        if rows.any()
    ]
    if unknown.any():
        north, east = np.where(unknown, np.nan, north), np.where(unknown, np.nan, east)
    if (beyond := np.abs(east) > 180).any():
        east = np.where(beyond, east - np.copysign(360, east), east)
    return north, east, notices


def _degrees(table: Table, option: str, lenient: bool) -> np.ndarray:
    low, high, positive, negative = _RANGES[option]
    (cells,) = table.cells[option]
    degrees = None
    with suppress(ValueError, TypeError):
        degrees = cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind in "fiuO" else None
    if degrees is None:
        codes, texts = pd.factorize(as_text(cells.astype(object)))
        numbers = [_number(text, positive, negative) for text in texts]
        degrees = np.array(numbers, float)[codes]
    wrong = (degrees < low) | (degrees > high)
    if lenient:
        return np.where(wrong, np.inf, degrees)
    if wrong.any():
        text = (
            "The {what} {cell} ({row}) is not in decimal degrees from {low} to {high}. Correct it, "
            "or check {option} and {na=}."
        )
        cell, row = quote(str(cells.iloc[wrong.argmax()])), table.where(wrong.argmax())
        fields = {"what": option, "low": low, "high": high, "option": Option(option)}
        raise InputError("coordinates", text, cell=cell, row=row, **fields)
    return degrees


def _number(text: str, positive: str, negative: str) -> float:
    """Read the likes of -10.5, 10,5 and 10.5°S. What is unreadable is out of every range."""
    if text in EMPTY:
        return np.nan
    text = normalize("NFKC", text).replace(",", ".").replace("\N{MINUS SIGN}", "-").upper()
    if side := re.fullmatch(rf"([\d.]+) ?°? ?([{positive}{negative}])", text):
        text = "-" * (side[2] == negative) + side[1]
    try:
        return float(text.removesuffix("°"))
    except ValueError:
        return np.inf


def grid_metres(grid: Any) -> float:
    """Check the `grid` option."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(m|km)", str(grid).strip().lower())
    metres = float(match[1]) * _UNITS[match[2]] if match else 0
    if not 1 <= metres <= 5_000_000:
        raise invalid_option("grid", "a length from 1m to 5000km, such as '500m'", grid)
    return metres


def grid_cells(north: np.ndarray, east: np.ndarray, metres: float) -> pd.Series:
    """Name the cell of each point by its centre.

    The Earth is cut into bands of latitude, and each band into as many cells as fit round it. So
    cells are about square everywhere, and do not depend on the log.
    """
    n_bands = round(180 * _METRES_A_DEGREE / metres)
    stride = 2 * n_bands + 1

    def centre_and_cells(band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = (band + 0.5) * (180 / n_bands) - 90
        return centre, np.round(2 * n_bands * np.cos(np.radians(centre)))

    bands = np.minimum(np.floor((north + 90) * (n_bands / 180)), n_bands - 1)
    n_cells = centre_and_cells(bands)[1]
    cells = np.floor((east + 180) / 360 * n_cells)
    cells[cells == n_cells] = 0  # 180 E is 180 W
    codes, keys = pd.factorize(bands * stride + cells)
    bands, cells = np.divmod(keys, stride)
    latitudes, n_cells = centre_and_cells(bands)
    longitudes = (cells + 0.5) * 360 / n_cells - 180
    digits = max(int(np.ceil(np.log10(n_bands / 180))) + 1, 0)
    names = [
        f"{abs(y):.{digits}f}{'NS'[y < 0]} {abs(x):.{digits}f}{'EW'[x < 0]}"
        for y, x in zip(latitudes.tolist(), longitudes.tolist(), strict=True)
    ]
    return pd.Series(pd.Categorical.from_codes(codes, names))


def as_points(north: Any, east: Any) -> np.ndarray:
    """Turn degrees into km from the Earth's centre, whose mean is right across the date line too.

    Each of the degrees has the shape (n,), and the points (n, 3).
    """
    north, east = np.radians(np.asarray(north, float)), np.radians(np.asarray(east, float))
    flat = np.cos(north)
    return EARTH_KM * np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])


def as_degrees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Undo `as_points`."""
    x, y, z = points.T
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def surface_km(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Give the distances along the surface between points, of shapes (..., 3) that broadcast."""
    chords = np.sqrt(((a - b) ** 2).sum(axis=-1))
    return 2 * EARTH_KM * np.arcsin(np.minimum(chords / (2 * EARTH_KM), 1))


def _located(rows: pd.DataFrame) -> tuple[np.ndarray, Any, np.ndarray]:
    """Give the codes, their places, and the points of the rows that have a position."""
    known = rows[["place", "latitude", "longitude"]].dropna()
    codes, places = pd.factorize(known["place"])
    return codes, places, as_points(known["latitude"], known["longitude"])


def mean_points(rows: pd.DataFrame) -> tuple[list[Any], np.ndarray]:
    """List the places whose rows have a position, and their mean points, of shape (n_places, 3)."""
    codes, places, points = _located(rows)
    sums = np.column_stack([np.bincount(codes, axis) for axis in points.T])
    return places.tolist(), sums / np.bincount(codes)[:, None]


def mean_coordinates(log: pd.DataFrame) -> pd.DataFrame:
    """Give the `place`, `latitude` and `longitude` of each place whose rows have any."""
    places, points = mean_points(log)
    # Rounded, so that a place with one position gets that back.
    north, east = np.round(as_degrees(points), 10)
    means = pd.DataFrame({"place": places, "latitude": north, "longitude": east})
    return means.sort_values("place", ignore_index=True)


def moved_places(log: pd.DataFrame) -> list[Notice]:
    """Point out places whose rows lie far apart, as those of a receiver that was moved."""
    codes, places, points = _located(log)
    if not len(codes):
        return []
    # The row that is furthest from any one is an end of the place's extent, or nearly so.
    end = np.unique(codes, return_index=True)[1]
    for _ in range(2):
        apart = pd.Series(surface_km(points, points[end[codes]])).groupby(codes)
        end, extents = apart.idxmax().to_numpy(), apart.max().to_numpy()
    moved = np.argsort(-extents, kind="stable")[: (extents > _SAME_SITE_KM).sum()]
    text = (
        "The rows of {names} lie up to {km:,.0f} km apart, and yet each label is one place, at "
        "their mean. If the label is not an array but one receiver that was moved, say where "
        "it stood when: give {places=} a table with the columns receiver, place, start and end."
    )
    names = some(places.take(moved).tolist())
    return [notice("moved", text, names=names, km=extents.max())] if len(moved) else []
