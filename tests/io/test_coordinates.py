import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics.pairwise import haversine_distances

from adhmm_sklearn import read_events
from adhmm_sklearn.io.coordinates import grid_cells, mean_coordinates

EARTH = 6_371_000
GRID = {"subject": None, "latitude": "lat", "longitude": "lon", "grid": "500m"}


def centre(label):
    return [float(part[:-1]) * (-1 if part[-1] in "SW" else 1) for part in label.split()]


@pytest.mark.parametrize("metres", [10, 500, 100_000])
@pytest.mark.parametrize("spot", [(0, 0), (52, 4), (-33, 151), (78, -180), (-85, 179.99)])
def test_cells_have_about_their_size_anywhere(spot, metres):
    rng, reach = np.random.default_rng(0), np.degrees(3 * metres / EARTH)
    north = spot[0] + reach * rng.uniform(-1, 1, 20_000)
    east = spot[1] + reach * rng.uniform(-1, 1, 20_000) / np.cos(np.radians(spot[0]))
    east = (east + 180) % 360 - 180
    cells = grid_cells(north, east, metres)
    centres = np.array([centre(label) for label in cells.cat.categories])
    distances = EARTH * haversine_distances(np.radians(np.c_[north, east]), np.radians(centres))
    # Half a square's diagonal is 0.71 of its side, and a label is rounded.
    assert distances[np.arange(len(cells)), cells.cat.codes].max() < 0.85 * metres
    assert 36 <= len(centres) <= 56  # a square of six sides meets up to seven cells each way


def test_the_poles_and_the_date_line_have_cells():
    cells = grid_cells(np.array([90, -90, 10, 10.0]), np.array([0, 0, 180, -180.0]), 500)
    assert cells.notna().all() and cells[2] == cells[3] and cells.nunique() == 3


@pytest.mark.parametrize(
    "point",
    ["-33.5;-70.25", "-33,5;-70,25", "33.5 S;70.25°W", "-3.35e1;289.75", " -33.5;\u221270.25"],
)
def test_spellings_of_one_point(read, point):
    (row,), _ = read(f"time;lat;lon\n2024-03-04 08:00;{point}\n", **GRID)
    assert row[3:] == ("-33.5", "-70.25")
    assert_allclose(centre(row[2]), [-33.5, -70.25], atol=0.003)


def test_nearby_fixes_are_one_place_and_a_row_with_no_fix_is_reported(read):
    fixes = [
        "10.00001,20.00002",
        "10.00003,20.00001",
        "10.00003,20.5",
        "NA,NA",
        "10,",
        "10,20.50003",
    ]
    rows, notices = read(
        "time,lat,lon\n" + "".join(f"2024-03-04 08:00,{f}\n" for f in fixes), **GRID
    )
    assert pd.factorize(np.array([row[2] for row in rows]))[0].tolist() == [0, 0, 1, 1]
    assert notices["incomplete"].rows == (5, 6)


def test_beside_a_place_coordinates_may_be_empty_and_are_averaged(write):
    rows = ["a,0,179", "b,,", "a,0,-177", "c,1,2"]
    path = write("time,place,y,x\n" + "".join(f"2024-03-04,{row}\n" for row in rows))
    with pytest.warns(UserWarning, match="'a' lie up to 445 km apart"):  # 4 degrees of the equator
        log = read_events(path, subject=None, latitude="y", longitude="x")
    assert log["place"].tolist() == list("abac")
    assert mean_coordinates(log).to_numpy().tolist() == [["a", 0, -179], ["c", 1, 2]]


@pytest.mark.parametrize(
    ("point", "options", "message"),
    [
        ("151,-33", {}, r"latitude '151(.0)?' \(line 2\) is not in decimal degrees"),
        ("10,20 N", {}, "longitude '20 N'"),
        ("10,20", {"grid": "500"}, "grid must be a length"),
        ("10,20", {"grid": None, "longitude": None}, "both latitude= and longitude="),
        ("10,20", {"grid": None}, "no column 'place'.*grid='500m'"),
        ("10,20", {"longitude": "lat"}, "different columns"),
    ],
)
def test_bad_coordinates_are_named(read, point, options, message):
    with pytest.raises(ValueError, match=message):
        read(f"time,lat,lon\n2024-03-04 08:00,{point}\n", **GRID | options)
