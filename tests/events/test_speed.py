from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adhmm_sklearn import EventBinner
from adhmm_sklearn.events import speed as speed_check
from tests.expected import SPEED_UNCHECKED, TOO_FAST, UNREACHABLE, expecting

pytestmark = expecting(UNREACHABLE)

KM_A_DEGREE = 2 * np.pi * 6371 / 360


def along_the_equator(hours, km, subject="a"):
    times = pd.Timestamp("2025-06-01") + pd.to_timedelta(hours, unit="h")
    degrees = {"latitude": 0.0, "longitude": 1 + np.asarray(km) / KM_A_DEGREE}
    return pd.DataFrame({"subject": subject, "time": times, "place": km, **degrees})


def told(log, max_speed, **options):
    notices = EventBinner("1h", max_speed=max_speed, **options).fit(log).report_.notices
    return {each.kind: list(each.rows) for each in notices}


@expecting(TOO_FAST)
@pytest.mark.parametrize("hour", [-0.5, 0.5, 2.5, 4.5, 5.5])
@pytest.mark.parametrize("n_false", [1, 2, 50])
def test_a_burst_of_false_rows_is_skipped_wherever_it_lies(hour, n_false):
    hours = [*range(6), *(hour + np.arange(n_false) / 3600)]
    log = along_the_equator(hours, [0, 0, 3, 3, 0, 0] + [5000] * n_false)
    false = list(range(6, 6 + n_false))
    assert told(log, "100km/h") == {"too_fast": false}
    assert told(log, None) == {"implausible": false}
    shuffled = log.sample(frac=1, random_state=0)
    assert sorted(shuffled.index[told(shuffled, "100km/h")["too_fast"]]) == false


def test_of_two_rows_that_exclude_each_other_the_detour_goes():
    assert told(along_the_equator([0, 50, 50.1, 99], [0, 300, 1, 2]), "10km/h") == {"too_fast": [1]}
    assert told(along_the_equator([0, 0.1, 99], [300, 1, 2]), "10km/h") == {"too_fast": [0]}


def test_a_true_journey_and_other_subjects_are_kept():
    log = pd.concat(
        [along_the_equator([0, 1, 60], [0, 90, 5000]), along_the_equator([0], [9000], "b")]
    )
    assert told(log, "100km/h") == told(log, None) == {}


@pytest.mark.slow
@given(st.lists(st.integers(0, 6), min_size=2, max_size=8))
def test_no_larger_set_of_rows_is_feasible(sites):
    km = [10 * site for site in sites]

    def is_feasible(rows):
        return all(abs(km[a] - km[b]) <= 15.5 * (b - a + 1 / 60) for a, b in pairwise(rows))

    rows = range(len(km))
    skipped = told(along_the_equator(rows, km), "15.5km/h").get("too_fast", [])
    kept = [row for row in rows if row not in skipped]
    assert is_feasible(kept)
    assert not any(map(is_feasible, combinations(rows, len(kept) + 1)))


@pytest.mark.parametrize(
    ("speed", "is_enough"),
    [
        *[("36km/h", True), ("35 km/h", False), ("10m/s", True), ("9.7m/s", False)],
        *[("23mph", True), ("21mph", False), ("864km/day", True), ("1km/h+35km", True)],
        ("1km/h+34000m", False),
    ],
)
def test_units_and_the_leeway(speed, is_enough):
    assert (told(along_the_equator([0, 1], [0, 36]), speed) == {}) == is_enough


@pytest.mark.parametrize("speed", [5, "5", "0km/h", "-1m/s", "fast", "1km/h+5"])
def test_a_speed_without_a_unit_is_refused(speed):
    with pytest.raises(ValueError, match="max_speed must be"):
        told(along_the_equator([0], [0]), speed)


def test_the_journey_starts_when_a_stay_ends():
    log = along_the_equator([0, 10], [0, 100])
    log["until"] = log["time"] + pd.to_timedelta([9.5, 0], unit="h")
    assert told(log, "50km/h") == {}
    assert told(log, "50km/h", end="until") == {"too_fast": [1]}


@expecting(SPEED_UNCHECKED)
def test_positions_come_from_the_table_and_rows_without_one_are_kept():
    log = along_the_equator([0, 1, 2, 3], [0, 5000, 0, 7])
    places = log[["place", "latitude", "longitude"]][:2]
    bare = log[["subject", "time", "place"]]
    assert told(bare, "1km/h", places=places) == {"too_fast": [1], "no_position": [3]}


def test_columns_that_hold_no_degrees_matter_only_if_a_speed_is_given():
    log = along_the_equator([0, 1], [0, 1]).assign(latitude="north")
    assert told(log, None) == {}
    with pytest.raises(ValueError, match="latitude 'north'"):
        told(log, "1km/h")


def test_a_stay_binds_through_a_sighting_right_beside_it():
    log = along_the_equator([8, 9, 14, 21], [0, 0.1, 50, 0])
    log["until"] = log["time"] + pd.to_timedelta([12, 0, 0, 0], unit="h")
    assert told(log, "25km/h", end="until") == {"too_fast": [2]}


def test_the_hour_that_the_clock_skips_is_no_time_to_travel():
    times = pd.to_datetime(["2024-03-31 00:30", "2024-03-31 01:50", "2024-03-31 03:10"])
    log = along_the_equator([0, 1, 2], [0, 0, 25]).assign(time=times)
    assert told(log, "25km/h") == {}
    assert len(told(log, "25km/h", tz="Europe/Berlin")["too_fast"]) == 1


def test_the_work_for_one_code_at_two_far_sites_grows_with_the_rows(monkeypatch):
    sizes, surface_km = [], speed_check.surface_km

    def counted(a, b):
        sizes.append(len(a))
        return surface_km(a, b)

    def work(n):
        sizes.clear()
        log = along_the_equator(np.arange(n), [0, 0, 5000] * (n // 3))
        assert told(log, "1km/h")["too_fast"] == list(range(2, n, 3))
        return sum(sizes)

    monkeypatch.setattr(speed_check, "surface_km", counted)
    assert work(1500) < 11 * work(150)
