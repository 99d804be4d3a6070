import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, EventTimeSplit, SubjectwiseHMM
from adhmm_sklearn.events import EventLogWarning, binner_from_dict, binner_to_dict
from tests.expected import (
    BEYOND_THE_LOG,
    DATE_ORDER,
    EMPTY_PLACE,
    FEW_SIGHTINGS,
    LONG_GAP,
    LONGITUDE,
    MIDNIGHT,
    NEVER_SEEN,
    NO_POSITION,
    NO_RECEIVER,
    NO_TIME_COVERED,
    ONE_PLACE,
    OPEN_END,
    OUTSIDE_DATES,
    OUTSIDE_DEPLOYMENTS,
    OUTSIDE_WINDOWS,
    RECEIVER_AS_PLACE,
    SPELLING,
    TRAITS_DIFFER,
    UNLISTED_TAG,
    expecting,
)

pytestmark = expecting(FEW_SIGHTINGS, NEVER_SEEN)

DAY = pd.Timestamp("2025-04-01")


def at(hours):
    return None if hours is None else DAY + pd.Timedelta(hours=hours)


def log_at(*rows):
    return pd.DataFrame([(s, at(h), p) for s, h, p in rows], columns=["subject", "time", "place"])


def subjects_at(*rows):
    rows = [(who, tag, at(start), at(end)) for who, tag, start, end in rows]
    return pd.DataFrame(rows, columns=["subject", "tag", "start", "end"])


def records(log, **options):
    """Give each record's first hour and its symbols."""
    X = EventBinner("1h", **options).fit_transform(log)
    hours = X["time"] - (DAY - pd.Timestamp("1970-01-05")) // pd.Timedelta("1h")
    return {
        name: (hours[rows.index[0]], rows["symbol"].tolist())
        for name, rows in X.groupby("sequence", observed=True)
    }


def told(log, **options):
    return {each.kind: each for each in EventBinner("1h", **options).fit(log).report_.notices}


LOG = log_at(("T", 3, "x"), ("T", 5, "x"))


@expecting(OUTSIDE_DATES)
@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        ([(None, None)], (3, [1, 0, 1])),
        ([(1, None)], (1, [0, 0, 1, 0, 1])),
        ([(None, 8)], (3, [1, 0, 1, 0, 0])),
        ([(3, 5)], (3, [1, 0])),
        ([(1.5, 6.5)], (1, [-1, 0, 1, 0, 1, -1])),
        ([(2, 4), (5, None)], (2, [0, 1, -1, 1])),
        ([(None, 4), (7, 9)], (3, [1, -1, -1, -1, 0, 0])),
        ([(2, 4), (9, None)], (2, [0, 1])),
        ([(2, 6), (4, 7)], (2, [0, 1, 0, 1, 0])),
    ],
)
def test_a_record_reaches_each_stated_end_of_its_windows(windows, expected):
    table = subjects_at(*[("a", "T", *window) for window in windows])
    assert records(LOG, subjects=table) == {"a": expected}


@expecting(LONG_GAP)
def test_only_a_window_with_an_open_side_is_split_by_a_long_silence():
    log = log_at(("T", 1, "x"), ("T", 6, "x"))
    assert list(records(log, subjects=subjects_at(("a", "T", 0, 7)), max_gap="2h")) == ["a"]
    opened = records(log, subjects=subjects_at(("a", "T", 0, None)), max_gap="2h")
    assert opened == {"a#1": (0, [0, 1]), "a#2": (6, [1])}


@expecting(OUTSIDE_WINDOWS)
def test_windows_outages_and_stays_keep_within_the_subjects_dates():
    table = subjects_at(("a", "T", 2, 7))
    assert records(LOG, subjects=table, outages=[(at(4), at(5))]) == {"a": (2, [0, 1, -1, 1, 0])}
    assert records(LOG, subjects=table, windows=[("a", at(0), at(5))]) == {"a": (2, [0, 1, 0])}
    stays = LOG.assign(until=[at(3), at(30)])
    assert records(stays, subjects=table, end="until") == {"a": (2, [0, 1, 0, 1, -1])}


@expecting(UNLISTED_TAG)
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_every_column_but_the_subject_is_optional(frame):
    log = log_at((7, 3, "x"), (8, 4, "x"), (9, 5, "x"))
    assert list(records(log, subjects=frame({"subject": [7, 9]}))) == [7, 9]
    both = frame({"Subject": ["a", "a"], "Tag": [7, 8]})
    assert records(log, subjects=both) == {"a": (3, [1, 1])}
    assert records(log, subjects=frame({"subject": [1, 9], "tag": [7, None]})).keys() == {1, 9}


SPANS = st.tuples(
    st.sampled_from("abc"), st.sampled_from("TU"), *[st.none() | st.integers(0, 9)] * 2
)


@pytest.mark.slow
@expecting(NO_TIME_COVERED, OUTSIDE_DATES, UNLISTED_TAG)
@given(st.lists(SPANS.filter(lambda r: None in r[2:] or r[2] <= r[3]), min_size=1, max_size=5))
def test_the_mapping_agrees_with_a_search_of_every_row(rows):
    def carriers(tag, hour):
        return {
            who
            for who, own, start, end in rows
            if own == tag and (start is None or start <= hour) and (end is None or hour < end)
        }

    events = [(tag, hour) for tag in "TUV" for hour in range(-1, 11)]
    expected = [carriers(*event) for event in events]
    log, binner = (
        log_at(*[(*e, "x") for e in events]),
        EventBinner("1h", subjects=subjects_at(*rows)),
    )
    if not any(expected) or max(map(len, expected)) > 1:
        with pytest.raises(ValueError, match="at once" if any(expected) else "No row"):
            binner.fit(log)
        return
    found = binner.fit(log).locate(log)["sequence"]
    assert [set() if pd.isna(who) else {who} for who in found] == expected
    assert binner.report_.n_skipped == expected.count(set())


def test_a_tag_changes_hands_within_the_repeated_hour():
    utc = pd.to_datetime(["2024-10-27 00:20Z", "2024-10-27 01:10Z"])  # 02:20, and then 02:10
    log = pd.DataFrame({"subject": "T", "time": utc, "place": "x"})
    change = "2024-10-27T00:50Z"
    table = pd.DataFrame(
        {"subject": ["a", "b"], "tag": "T", "start": [None, change], "end": [change, None]}
    )
    binner = EventBinner("10min", tz="Europe/Berlin", subjects=table).fit(log)
    assert binner.locate(log)["sequence"].tolist() == ["a", "b"]


@expecting(DATE_ORDER)
def test_dates_follow_the_log_and_the_fit_remembers_their_order():
    log = pd.DataFrame({"subject": "a", "time": ["13/03/2024 01:00"], "place": "x"})
    table = pd.DataFrame({"subject": ["a"], "start": ["12/03/2024 23:00"]})
    binner = EventBinner("1h", subjects=table).fit(log)
    again = binner_from_dict(json.loads(json.dumps(binner_to_dict(binner))))
    assert again.transform(log.assign(time="2024-03-13 01:00"))["symbol"].tolist() == [0, 0, 1]


@pytest.mark.slow
@expecting(ONE_PLACE, TRAITS_DIFFER)
def test_further_columns_are_kept_by_subject_and_survive_storing(tmp_path):
    table = subjects_at(("a", "T", 0, 9), ("a", "U", 0, 9), ("b", "V", 0, None))
    table = table.assign(
        sex=["f", None, "m"], model=["V9", "V13", "V9"], **{"$cm": [31.5, 31.5, 40]}
    )
    expected = pd.DataFrame(
        {"sex": ["f", "m"], "model": [None, "V9"], "$cm": [31.5, 40]},
        pd.Index(["a", "b"], name="subject"),
    )
    with pytest.warns(EventLogWarning, match="rows of 'a' differ in 'model'"):
        model = SubjectwiseHMM(EventBinner("1h", subjects=table), check=False).fit(LOG)
    model.save(tmp_path / "model.adhmm")
    for each in (
        model,
        SubjectwiseHMM.load(tmp_path / "model.adhmm"),
        pickle.loads(pickle.dumps(model)),
    ):
        assert_frame_equal(each.binner_.subjects_, expected)
        assert_frame_equal(each.timeline(LOG), model.timeline(LOG))
    assert EventBinner().fit(LOG).subjects_ is None


@expecting(ONE_PLACE, OUTSIDE_DATES)
def test_a_fitted_model_takes_a_new_table():
    model = SubjectwiseHMM(EventBinner("1h", subjects=subjects_at(("a", "T", 0, 9))), check=False)
    assert len(model.fit(LOG).timeline(LOG)) == 9
    assert len(model.set_params(binner__subjects=subjects_at(("a", "T", 4, 7))).timeline(LOG)) == 3


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_a_table_with_very_many_times_is_stored_whole(zone):
    starts = pd.date_range("2024-01-01 00:00:00.25", periods=10_001, freq="1h", tz=zone)
    table = pd.DataFrame({"subject": np.arange(len(starts)), "start": starts})
    log = pd.DataFrame({"subject": [0, 5_000], "time": starts[[2, 5_003]], "place": "x"})
    binner = EventBinner("1h", subjects=table).fit(log)
    assert_frame_equal(
        binner_from_dict(binner_to_dict(binner)).transform(log), binner.transform(log)
    )


@expecting(SPELLING, UNLISTED_TAG)
@pytest.mark.parametrize("tag", ["t", " T"])
def test_a_tag_that_nearly_matches_is_named(tag):
    log = log_at(("T", 3, "x"), ("U", 3, "x"))
    table = subjects_at(("a", tag, None, None), ("b", "U", None, None))
    assert f"has {tag!r}" in told(log, subjects=table)["near_labels"].message


@pytest.mark.parametrize(("ours", "theirs"), [("007", "7"), ("7", 7), ("7", "7.0")])
def test_a_number_in_another_spelling_is_named(ours, theirs):
    with pytest.raises(ValueError, match="spell them alike"):
        EventBinner(subjects=subjects_at(("a", theirs, None, None))).fit(log_at((ours, 3, "x")))


@expecting(BEYOND_THE_LOG)
def test_dates_far_beyond_the_log_are_pointed_out():
    assert "overhang" not in told(LOG, subjects=subjects_at(("a", "T", 0, 24)))
    assert (
        "reach 30 days"
        in told(LOG, subjects=subjects_at(("a", "T", 0, 5 + 30 * 24)))["overhang"].message
    )


def test_a_split_by_time_refuses_dates_that_would_invent_silence():
    split = EventTimeSplit(EventBinner("1h", subjects=subjects_at(("a", "T", None, None))), 1)
    assert [list(map(list, pair)) for pair in split.split(LOG)] == [[[0], [1]]]
    split.binner.set_params(subjects=subjects_at(("a", "T", 0, None)))
    with pytest.raises(ValueError, match="dates in subjects="):
        next(split.split(LOG))


@expecting(OUTSIDE_DEPLOYMENTS)
def test_receivers_are_mapped_by_date_and_other_labels_stay():
    log = log_at(("a", 1, "R"), ("a", 3, "R"), ("a", 5, "R"), ("a", 6, "weir"), ("a", 7, "S"))
    table = pd.DataFrame(
        {"place": ["weir", "lock"], "receiver": "R", "start": [None, at(4)], "end": [at(2), None]}
    )
    binner = EventBinner("1h", places=table).fit(log)
    assert binner.inverse_transform(binner.transform(log))["place"].tolist() == [
        "weir",
        "lock",
        "weir",
        "S",
    ]
    assert told(log, places=table)["no_deployment"].rows == (1,)


@expecting(RECEIVER_AS_PLACE)
def test_a_label_that_is_a_place_stays_one():
    table = pd.DataFrame({"place": ["1", "2"], "receiver": ["2", "1"]})
    log = log_at(("a", 1, "1"))
    assert EventBinner(places=table).fit(log).places_.tolist() == ["1", "other"]
    assert "receiver_or_place" in told(log, places=table)
    assert not told(log, places=table.assign(receiver=table["place"], end=at(0)))


@expecting(ONE_PLACE)
def test_a_model_takes_the_table_from_its_binner_too():
    table = pd.DataFrame({"place": ["weir"], "receiver": ["x"]})
    model = SubjectwiseHMM(EventBinner("1h", places=table), check=False).fit(LOG)
    assert set(model.timeline(LOG)["place"]) == {"weir"}


@expecting(EMPTY_PLACE, LONGITUDE, NO_POSITION, NO_RECEIVER, NO_TIME_COVERED, OPEN_END)
def test_files_and_frames_share_their_rules():
    table = pd.DataFrame(
        {
            "place": ["x", None, "y", "z", "w"],
            "latitude": ["50,5", 1, 1, 0, 1],
            "longitude": [-200, 1, None, 0, 1],
            "start": [None, None, None, None, at(1)],
            "end": [None, None, None, "9999-12-31", at(1)],
            "receiver_id": "R",
        }
    )
    rows = {kind: each.message for kind, each in told(LOG, places=table).items()}
    assert "'receiver_id' did not count" in rows.pop("near_columns")
    kinds = ["longitude", "incomplete", "one_coordinate", "zero_position", "open_end", "no_time"]
    assert rows.keys() == set(kinds)
    for kind, row in zip(kinds, [0, 1, 2, 3, 3, 4], strict=True):
        assert f"row {row} of places" in rows[kind]


def test_spans_that_end_in_the_repeated_hour_cover_both_passes():
    start, end = "2024-10-27T02:40+02:00", "2024-10-27T02:10+01:00"
    log = pd.DataFrame(
        {"subject": "a", "time": ["2024-10-27 01:50", "2024-10-27 03:00"], "place": "x"}
    )
    X = EventBinner("10min", tz="Europe/Berlin", outages=[(start, end)]).fit_transform(log)
    assert X["symbol"].tolist() == [1, *[-1] * 6, 1]


@expecting(MIDNIGHT)
def test_times_that_are_all_at_midnight_suggest_daily_steps():
    log = log_at(("a", 0, "x"), ("a", 24, "x"), ("a", 72, "x"))
    assert "step='1D'" in told(log)["dates_only"].message
    assert "dates_only" in told(log.assign(time=log["time"].dt.tz_localize("UTC")), tz="Asia/Tokyo")
    assert not EventBinner("1D").fit(log).report_.notices


PLACE = pd.DataFrame({"place": ["x"], "latitude": 1.0, "longitude": 1.0})


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({}, 1),
        ({"subjects": pd.DataFrame({"subject": ["T"]})}, 3),
        # With places, even a given estimator has a prior that is estimated from the log.
        ({"places": PLACE}, 4),
        ({"places": PLACE.assign(receiver="R")}, 4),
        ({"places": PLACE, "max_speed": "1m/s"}, 4),
    ],
)
def test_only_what_an_earlier_release_would_ignore_needs_the_new_format(tmp_path, options, version):
    model = SubjectwiseHMM(EventBinner("1h", **options), ActivityDrivenHMM())
    model.fit(LOG).save(tmp_path / "model.adhmm")
    with zipfile.ZipFile(tmp_path / "model.adhmm") as archive:
        assert int(archive.read("format").split()[1]) == version
