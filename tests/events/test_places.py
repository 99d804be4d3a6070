import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import PlaceTable
from adhmm_sklearn.io.times import TimeParser, time_zone


def table(frame=pd.DataFrame, tz=None, parser=None, **columns):
    return PlaceTable.of(frame(columns), parser or TimeParser(), Clock(3600, time_zone(tz, "tz")))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_distances_and_the_mean_across_the_date_line(frame):
    found = table(
        frame,
        place=list("aabc"),
        latitude=[0.0, 0.0, 1.0, None],
        longitude=[179.9, -179.9, 180.0, None],
    )
    assert_allclose(np.abs(found.coordinates("a")), (0, 180), atol=1e-9)
    distances = found.distances(np.array(list("abcz")))
    assert distances[0, 1] == pytest.approx(2 * np.pi * 6371 / 360, rel=1e-4)
    assert np.isnan(distances[0, 2:]).all()


def test_an_end_is_excluded_and_an_empty_one_is_open(step_of):
    found = table(
        place=list("aab"),
        start=["2024-01-01 10:30", "2024-01-02 00:00", None],
        end=["2024-01-01 12:00", None, "2024-01-01 11:10"],
    )
    steps = step_of("2024-01-01 09:00", "1h") + np.array([0, 1, 2, 3, 15, 10**6])
    assert found.closed("a").contains(steps).tolist() == [True, False, False, True, False, False]
    assert found.closed("b").contains(steps).tolist() == [False, False, False, True, True, True]
    assert found.closed("unlisted") is None


def test_times_are_read_as_the_logs_are(step_of):
    parser = TimeParser(source_tz=time_zone("UTC", "tz"), dayfirst=True)
    found = table(
        tz="Asia/Tokyo", parser=parser, place=["a"], start=["03/04/2024 00:00"], end=[None]
    )
    assert found.deployments["a"].starts.tolist() == [step_of("2024-04-03 09:00", "1h")]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"place": ["a"]}, "needs the column 'place', with"),
        ({"place": ["a"], "latitude": [1]}, "but has 'place', 'latitude'"),
        ({"place": [None], "latitude": [1], "longitude": [1]}, "no row with a place"),
        (
            {"place": ["a"], "latitude": [91], "longitude": [1]},
            r"'91' \(row 0 of places\) is not in",
        ),
        (
            {"place": ["a"], "start": ["2024-02-01"], "end": ["2024-01-01"]},
            "row 0 of places is before its start",
        ),
        ({"place": ["a"], "start": ["soon"], "end": [None]}, "Cannot read the time 'soon'"),
        ({"place": ["a"], "start": ["2024-02-01T00:00Z"], "end": [None]}, "Pass tz="),
    ],
)
def test_refusals(columns, cause):
    with pytest.raises(ValueError, match=cause):
        table(**columns)
