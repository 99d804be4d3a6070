"""Latitudes and longitudes: read from cells, and made into the cells of a grid."""

import re
from contextlib import suppress
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import EMPTY, as_text
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, invalid_option, quote

_METRES_A_DEGREE = 111_195.0  # of a great circle
_UNITS = {"m": 1.0, "km": 1000.0}
_RANGES = {"latitude": (-90, 90, "N", "S"), "longitude": (-180, 360, "E", "W")}


def parse_coordinates(table: Table) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
    """Give each row's degrees north and east, or NaN for both.

    Nobody asked for an export's own columns, so in them a bad value is only a notice. There, 0, 0
    stands for unknown.
    """
    lenient = "latitude" in table.at.from_export
    north, east = (_degrees(table, option, lenient) for option in _RANGES)
    unknown, notices = np.isnan(north) | np.isnan(east), []
    if lenient:
        wrong = np.isinf(north) | np.isinf(east)
        unknown |= wrong | ((north == 0) & (east == 0))
        if wrong.any():
            text = "The coordinates in {rows} are not decimal degrees, and were taken as unknown."
            notices.append(notice("coordinates", text, rows=table.where(np.flatnonzero(wrong))))
    if unknown.any():
        north, east = np.where(unknown, np.nan, north), np.where(unknown, np.nan, east)
    return north, (np.where(east > 180, east - 360, east) if (east > 180).any() else east), notices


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


def mean_coordinates(log: pd.DataFrame) -> pd.DataFrame:
    """Give the `place`, `latitude` and `longitude` of each place whose rows have any."""
    known = log[["place", "latitude", "longitude"]].dropna()
    # Longitudes are averaged round a place's first, since 179 E and 179 W are neighbours.
    first = known.groupby("place", observed=True)["longitude"].transform("first")
    turns = np.round((known["longitude"] - first) / 360)
    known = known.assign(longitude=known["longitude"] - 360 * turns)
    means = known.groupby("place", observed=True).mean().reset_index()
    longitudes = means["longitude"] - 360 * np.round(means["longitude"] / 360)
    return means.assign(place=means["place"].astype(str), longitude=longitudes)
