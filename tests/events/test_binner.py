import datetime as dt
import json
import pickle
import tracemalloc
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from adhmm_sklearn.events import (
    EventBinner,
    EventLogWarning,
    binner_from_dict,
    binner_to_dict,
    subjects_of,
)
from tests.expected import EMPTY_CELLS, LONG_GAP, LUMPED, MIDNIGHT, expecting
from tests.fuzzing import answering, tally


@pytest.fixture
def log(log_of):
    return log_of(
        ("bob", "2024-01-05 09:05", "work"),
        ("ann", "2024-01-05 09:40", "work"),
        ("ann", "2024-01-05 09:19", "home"),
    )


def test_the_form_of_x(log, step_of):
    binner = EventBinner()
    X = binner.fit_transform(log)
    nine = step_of("2024-01-05 09:00")
    assert X.to_dict("list") == {
        "symbol": [1, 0, 0, 2, 2],
        "time": [nine + 1, nine + 2, nine + 3, nine + 4, nine],
        "sequence": ["ann"] * 4 + ["bob"],
    }
    assert X["symbol"].dtype == pd.CategoricalDtype([-1, 0, 1, 2, 3], ordered=True)
    assert (X["time"].dtype, X["sequence"].dtype) == (np.int64, "category")
    assert (binner.places_.tolist(), binner.period_) == (["home", "work", "other"], 144)
    assert binner.get_feature_names_out().tolist() == list(X.columns)
    assert nine % (7 * 144) == 4 * 144 + 9 * 6  # a Friday


def test_the_compact_form(log):
    binner = EventBinner(compact=True)
    X = binner.fit_transform(log)
    assert (X["symbol"].tolist(), X["duration"].tolist()) == ([1, 0, 2, 2], [1, 2, 1, 1])
    assert binner.get_feature_names_out().tolist() == list(X.columns)


def test_memory_follows_events_or_the_log_is_refused_at_once(log_of):
    log = log_of(("a", "1900-01-01", "A"), ("a", "2200-01-01", "B"))
    tracemalloc.start()
    X = EventBinner("1s", max_gap=None, compact=True).fit_transform(log)
    with pytest.raises(ValueError, match=r"9,467,107,201 steps.*compact=True"):
        EventBinner("1s", max_gap=None).fit_transform(log)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert X["duration"].tolist() == [1, 9_467_107_199, 1]
    assert peak < 2**22


def test_order_and_duplicates_change_nothing(log):
    binner = EventBinner()
    assert_frame_equal(
        binner.fit_transform(pd.concat([log[::-1], log])), EventBinner().fit_transform(log)
    )
    assert binner.report_[:6] == (6, 0, 3, 0, 0, 3)


@pytest.mark.parametrize(
    ("events", "winner", "counts"),
    [
        ([(1, "A"), (2, "A"), (3, "B")], "A", (0, 2, 1)),
        ([(1, "A"), (1, "A"), (1, "B")], "A", (1, 1, 1)),
        ([(1, "A"), (1, "B"), (1, "B")], "A", (1, 1, 1)),
        ([(1, "A"), (2, "B")], "B", (0, 1, 1)),
    ],
)
def test_most_events_win_a_step_then_the_latest_then_the_first_label(
    log_of, events, winner, counts
):
    log = log_of(*(("a", f"2024-01-05 09:0{minute}", place) for minute, place in events))
    for rows in (log, log[::-1]):
        binner = EventBinner()
        assert binner.inverse_transform(binner.fit_transform(rows))["place"].tolist() == [winner]
        report = binner.report_
        assert (report.n_duplicates, report.n_merged, report.n_outvoted) == counts


def test_steps_are_on_the_local_clock(log_of, step_of):
    X = EventBinner(tz="Asia/Tokyo").fit_transform(log_of(("a", "2024-01-05T23:30Z", "A")))
    assert X["time"].tolist() == [step_of("2024-01-06 08:30")]


def test_a_month_later_is_the_same_phase(log_of):
    log = log_of(("a", "2024-01-05 09:10", "A"), ("a", "2024-02-05 09:10", "A"))
    first, last = EventBinner().fit_transform(log)["time"].iloc[[0, -1]]
    assert (first % 144, last - first) == (55, 31 * 144)


@pytest.mark.parametrize(("day", "missing"), [("2024-03-30", [14]), ("2024-10-26", [])])
@pytest.mark.parametrize("tz", ["Europe/Berlin", ZoneInfo("Europe/Berlin"), None])
def test_clock_changes_keep_noon_at_noon(log_of, day, missing, tz):
    noons = pd.date_range(f"{day} 12:00", periods=3, freq="D").tz_localize("Europe/Berlin")
    binner = EventBinner("1h", tz)
    X = binner.fit_transform(log_of(*(("a", noon, "A") for noon in noons)))
    assert (X["time"][X["symbol"] == 1] % 24).tolist() == [12, 12, 12]
    assert X["time"].diff().dropna().tolist() == [1] * 48
    assert X.index[X["symbol"] == -1].tolist() == missing
    assert (
        X.index.difference(binner.timeline(X, X["symbol"].astype(int).clip(1) - 1).index).tolist()
        == missing
    )


def test_the_repeated_hour_shares_its_steps(log_of, step_of):
    log = log_of(("a", "2024-10-27T02:35+02:00", "A"), ("a", "2024-10-27T02:31+01:00", "B"))
    X = (binner := EventBinner(tz="Europe/Berlin")).fit_transform(log)
    assert X[["symbol", "time"]].to_numpy().tolist() == [[1, step_of("2024-10-27 02:30")]]
    assert list(binner.places_) == ["B", "other"]


def test_a_step_that_partly_exists_is_not_missing(log_of):
    log = log_of(("a", "2024-03-30", "A"), ("a", "2024-04-01", "A"))
    assert EventBinner("1D", "Europe/Berlin").fit_transform(log)["symbol"].tolist() == [1, 0, 1]


def test_new_logs_go_on_the_fitted_clock(log, log_of, step_of):
    utc = log_of(("a", "2024-01-05T23:30Z", "work"))
    tokyo = log.assign(time=pd.to_datetime(log["time"]).dt.tz_localize("Asia/Tokyo"))
    assert EventBinner().fit(tokyo).transform(utc)["time"][0] == step_of("2024-01-06 08:30")
    with pytest.raises(ValueError, match="Fit with tz="):
        EventBinner().fit(log).transform(utc)


def test_a_stray_date_splits_the_record(log, log_of):
    log = pd.concat([log, log_of(("ann", "1970-01-01 00:00", "home"))])
    binner = EventBinner()
    with pytest.warns(EventLogWarning, match="'ann' from 1970-01-01.*max_gap="):
        X = binner.fit_transform(log)
    assert X["sequence"].tolist() == ["ann#1"] + ["ann#2"] * 4 + ["bob"]
    assert binner.report_.splits == (
        ("ann", pd.Timestamp("1970-01-01"), pd.Timestamp("2024-01-05 09:10")),
    )


@expecting(LONG_GAP)
@pytest.mark.parametrize(("end", "n_sequences"), [("2024-03-31", 1), ("2024-03-31 00:10", 2)])
def test_only_more_than_90_days_split(log_of, end, n_sequences):
    X = EventBinner().fit_transform(log_of(("a", "2024-01-01", "A"), ("a", end, "A")))
    assert X["sequence"].nunique() == n_sequences


@expecting(LONG_GAP, MIDNIGHT)
@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        ["a", "a#1", "a#2", "a#1#1"],
        [2**53, 2**53 + 1],
        [7, "7", "7#1", 7.5],
        [("a", 1), ("a", 2), "a"],
        [dt.date(2024, 1, 1), dt.date(2024, 1, 2)],
    ],
)
def test_labels_of_any_type_come_back_from_any_rows(log_of, labels, split):
    rows = [(label, f"2024-01-0{i + 1}", label) for i, label in enumerate(labels)]
    rows += [(labels[0], "2025-01-01", labels[0])] * split
    binner = EventBinner()
    X = binner.fit_transform(log_of(*rows)).sort_values("time")
    assert X["sequence"].nunique() == len(rows)
    for i, (label, _, _) in enumerate(rows):
        ((subject, _, place),) = binner.inverse_transform(X.iloc[[i]]).to_numpy(object).tolist()
        assert [subject, place, *subjects_of(X.iloc[[i]])] == [label] * 3
        assert type(subject) is type(place) is type(label)


def test_an_unseen_place_is_other_and_the_binner_is_unchanged(log, log_of):
    binner = EventBinner().fit(log)
    before = pickle.dumps(binner)
    new = log_of(("cy", "2024-01-05 09:05", "gym"))
    with pytest.warns(EventLogWarning, match="Lumped 1 of 1 places.*'gym'"):
        assert binner.transform(new)["symbol"].tolist() == [3]
    assert binner.report(new).folded == {"gym": 1}
    assert pickle.dumps(binner) == before


@expecting(LUMPED)
@pytest.mark.parametrize("options", [{"max_places": 2}, {"min_count": 2}])
def test_rare_places_fold_apart_from_a_real_other(log_of, options):
    places = ["other", "rare", "other", "work", "work"]
    log = log_of(*(("a", f"2024-01-05 09:{i}0", place) for i, place in enumerate(places)))
    binner = EventBinner(**options)
    assert binner.fit_transform(log)["symbol"].tolist() == [1, 3, 1, 2, 2]
    assert binner.places_.tolist() == ["other", "work", "(other)"]
    assert binner.report_.folded == {"rare": 1}


@expecting(LUMPED)
@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("n_places", [100, 101, 125, 126, 127, 300])
def test_many_places(log_of, n_places, compact):
    log = log_of(*((i, "2024-01-05", i) for i in range(n_places)))
    assert len(EventBinner().fit(log).places_) == 101
    X = EventBinner(max_places=1_000, compact=compact).fit_transform(log)
    assert X["symbol"].tolist() == list(range(1, n_places + 1))


def test_outages_are_missing_and_windows_extend_the_record(log):
    day = "2024-01-05 "
    windows = pd.DataFrame({"start": [day + "08:55"], "end": [day + "10:00"]})
    outages = [("ann", day + "09:25", day + "09:30"), ("nobody", day + "09:00", day + "10:00")]
    with pytest.warns(EventLogWarning, match="outages for 'nobody' do nothing"):
        X = EventBinner(windows=windows, outages=outages).fit_transform(log)
    assert X["symbol"].tolist() == [-1, 0, 1, -1, 0, 2, 0, *[-1, 2, 0, 0, 0, 0, 0]]


def test_events_in_an_outage_are_skipped_with_a_notice(log):
    binner = EventBinner(outages=[("2024-01-05 09:00", "2024-01-05 09:10")])
    with pytest.warns(EventLogWarning, match="Skipped 1 of 3 rows"):
        assert set(binner.fit_transform(log)["sequence"]) == {"ann"}
    assert (binner.report_.n_skipped, binner.report_.notices[0].rows) == (1, (0,))


def test_windows_need_not_be_written_like_the_log(log_of):
    binner = EventBinner(
        "1D", windows=[("2024-12-30", "2025-01-02")], epoch_unit="s", tz="Europe/Berlin"
    )
    assert binner.fit_transform(log_of(("a", 1735640000, "A")))["symbol"].tolist() == [0, 1, 0]


def test_empty_cells_are_reported_by_position(log, log_of):
    holes = log_of((None, "2024-01-05", "x"), ("x", None, "x"), ("x", "2024-01-05", " "))
    binner = EventBinner()
    with pytest.warns(EventLogWarning, match=r"3 of 6 rows \(rows 0, 1, 2\)"):
        X = binner.fit_transform(pd.concat([holes, log]))
    assert_frame_equal(X, EventBinner().fit_transform(log))


def test_locate_finds_each_row(log, log_of, step_of):
    log = pd.concat([log, log_of(("ann", "2024-01-05 09:11", "work"), ("ann", None, "work"))])
    found = EventBinner().fit(log[:3]).locate(log)
    assert found.index.equals(log.index)
    assert found["symbol"].tolist() == [2, 2, 1, 2, -1]
    assert found["time"].tolist() == [*map(step_of, log["time"][:4]), 0]
    assert found["sequence"].dropna().tolist() == ["bob", "ann", "ann", "ann"]


def test_the_timeline(log):
    binner = EventBinner()
    X = binner.fit_transform(log).iloc[[4, 1]]
    expected = {
        "subject": ["bob", "ann"],
        "time": [pd.Timestamp("2024-01-05 09:00"), pd.Timestamp("2024-01-05 09:20")],
        "place": ["work", "other"],
        "probability": [1.0, 0.5],
        "observed": [True, False],
    }
    timeline = binner.timeline(X, [[0, 1, 0], [0.3, 0.2, 0.5]])
    assert (timeline.to_dict("list"), list(timeline)) == (expected, list(expected))
    assert_frame_equal(binner.timeline(X, [1, 2]), timeline.drop(columns="probability"))
    assert binner.timeline(X[:0], np.empty((0, 3))).shape == (0, 5)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([0], r"shape \(5,\)"),
        (np.full((5, 2), 0.5), r"\(5, 3\)"),
        ([0, 0, 3, 0, 0], r"State 3 \(row 2\)"),
        ([0, 0, -1, 0, 0], "State -1"),
        (np.full((5, 3), np.nan), "Row 0 of states"),
    ],
)
def test_states_that_are_not_places_are_refused(log, states, message):
    binner = EventBinner()
    with pytest.raises(ValueError, match=message):
        binner.timeline(binner.fit_transform(log), states)


@expecting(EMPTY_CELLS)
def test_polars_frames(log, log_of):
    pl = pytest.importorskip("polars")
    assert_frame_equal(
        EventBinner().fit_transform(pl.DataFrame(log.to_dict("list"))),
        EventBinner().fit_transform(log),
    )
    frame = pl.DataFrame({"subject": [2**53, None, 2**53 + 1]}).with_columns(
        time=pl.datetime(2024, 1, 5, 9, time_zone="Asia/Tokyo"), place=pl.lit("A", pl.Categorical)
    )
    binner = EventBinner()
    back = binner.inverse_transform(binner.fit_transform(frame))
    nine = pd.Timestamp("2024-01-05 09:00")
    assert back.to_numpy(object).tolist() == [[2**53, nine, "A"], [2**53 + 1, nine, "A"]]
    assert binner.locate(frame)["symbol"].tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "7min"}, "divide a day"),
        ({"step": "500ms"}, "whole seconds"),
        *(({"step": step}, "with a unit") for step in (10, "10", "0min", "-1h", "soon", None)),
        ({"max_gap": 90}, "max_gap must be"),
        ({"max_places": 10**6}, "from 1 to 100,000"),
        ({"min_count": 0}, "min_count must be"),
        ({"compact": "no"}, "compact must be"),
        ({"time": ["a", "b", "c"]}, "time must be one column"),
        ({"place": "site"}, "no column 'site'"),
        ({"windows": ("2024-01-01", "2024-02-01")}, "list of"),
        ({"outages": [("2024-02-01", "2024-01-01")]}, "Row 0 of outages"),
        ({"outages": [("2024-01-01T00:00Z", "2024-02-01T00:00Z")]}, "Pass tz="),
        ({"windows": [("2023-01-01", "2023-02-01")]}, "Every event is outside"),
        ({"windows": [("ann", "2024-01-01", "2024-02-01")]}, "no row for the subjects 'bob'"),
    ],
)
def test_bad_options_are_named_and_leave_the_fit_as_it_was(log, options, message):
    binner = EventBinner().fit(log)
    with pytest.raises(ValueError, match=message):
        binner.set_params(**options).fit(log[:2].assign(place="gym"))
    assert binner.places_.tolist() == ["home", "work", "other"]


def test_outages_for_a_subject_of_another_type_are_refused(log_of):
    with pytest.raises(ValueError, match="subject 386 as different types"):
        EventBinner(outages=[(386, "2024-01-01", "2024-01-02")]).fit(
            log_of(("386", "2024-01-05", "A"))
        )


def test_it_behaves_as_a_transformer(log):
    binner = EventBinner(dt.timedelta(minutes=30), compact=True)
    with pytest.raises(NotFittedError):
        binner.transform(log)
    with pytest.raises(ValueError, match="DataFrame, not ndarray"):
        binner.fit(log.to_numpy())
    X = binner.fit_transform(log)
    assert_frame_equal(pickle.loads(pickle.dumps(binner)).transform(log), X)
    assert_frame_equal(clone(binner).set_output(transform="pandas").fit(log).transform(log), X)


def test_warnings_point_at_the_caller(log):
    with pytest.warns(EventLogWarning) as caught:
        EventBinner(max_places=1).fit(log).transform(log)
    assert [warning.filename for warning in caught] == [__file__] * 2


@pytest.mark.parametrize("option", ["windows", "outages"])
def test_a_subject_that_is_no_label_is_refused_in_windows_and_outages(option):
    log = pd.DataFrame({"subject": ["a"], "time": ["2024-01-01 10:00"], "place": ["x"]})
    with pytest.raises(ValueError, match=f"{option} must be a list"):
        EventBinner(**{option: [(["a"], "2024-01-01", "2024-01-02")]}).fit(log)


@pytest.mark.parametrize("option", ["windows", "outages"])
def test_a_place_given_as_a_subject_points_to_the_table_of_places(log_of, option):
    log = log_of(("ann", "2024-01-05 09:00", "weir"))
    rows = [("weir", "2024-01-05", "2024-01-06")] + [("2024-01-05", "2024-01-06")] * (
        option == "windows"
    )
    with pytest.warns(EventLogWarning, match=f"{option} for 'weir'.*table of places"):
        binner = EventBinner(**{option: rows}).fit(log)
    assert binner.report_.notices[0].message.options == (option, "places")


LOG = pd.DataFrame(
    {"subject": 7, "time": ["2024-03-30T12:00Z", "2024-04-01T12:00Z"], "place": ["A", "B"]}
)


def through_json(binner):
    return binner_from_dict(json.loads(json.dumps(binner_to_dict(binner), allow_nan=False)))


def test_labels_keep_their_types(log_of):
    places = ["7", 7, 2**53 + 1, 0.5, np.inf, True, b"\xff", ("a", (1,)), Decimal("1.10")]
    places += [UUID(int=1), dt.date(2024, 1, 5), pd.Timestamp("2024-01-06"), pd.Timedelta("1h")]
    binner = EventBinner().fit(
        log_of(*((i, "2024-01-05", place) for i, place in enumerate(places)))
    )
    assert len(binner.places_) == len(places) + 1
    assert list(map(repr, through_json(binner).places_)) == list(map(repr, binner.places_))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"step": dt.timedelta(hours=1), "tz": "Europe/Berlin", "compact": True, "max_gap": None},
        {"tz": dt.timezone(-dt.timedelta(hours=3, minutes=30)), "max_places": np.int64(5)},
        {"windows": [(dt.date(2024, 3, 29), pd.Timestamp("2024-04-03"))]},
        {"outages": pd.DataFrame({"end": ["2024-04-01"], "start": "2024-03-31", "subject": 7})},
    ],
)
def test_a_stored_binner_transforms_alike(options):
    binner = EventBinner(**options).fit(LOG)
    stored = through_json(binner)
    assert_frame_equal(stored.transform(LOG), binner.transform(LOG))
    assert binner_to_dict(stored) == binner_to_dict(binner)


def test_a_label_that_cannot_be_stored_is_named():
    with pytest.raises(ValueError, match="frozenset, cannot be stored"):
        binner_to_dict(EventBinner().fit(LOG.assign(place=[frozenset("a")] * 2)))


@pytest.mark.parametrize(
    "damage",
    [
        {"places": []},
        {"places": ["A", "A", "other"]},
        {"places": [None, "other"]},
        {"places": [{"pickle": "x"}]},
        {"period": 7},
        {"tz": "UTC"},
        {"params": {"step": 3}},
        {"params": {"colour": "red"}},
    ],
)
def test_damaged_data_is_refused(damage):
    with pytest.raises(ValueError, match="not a stored EventBinner"):
        binner_from_dict(binner_to_dict(EventBinner().fit(LOG)) | damage)


TAGS = st.sampled_from(["tuple", "zone", "datetime", "duration", "decimal", "uuid", "float"])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TAGS, inner, max_size=2),
    max_leaves=6,
)


@pytest.mark.slow
@answering(transform=0.05)
@given(
    st.sampled_from(["places", "period", "tz", "params", *EventBinner().get_params()]),
    st.none() | JSON,
)
def test_any_stored_value_works_or_is_refused(key, value):
    data = binner_to_dict(EventBinner().fit(LOG))
    (data if key in data else data["params"])[key] = value
    try:
        X = binner_from_dict(data).transform(LOG)
    except ValueError as error:
        assert str(error)
        tally("transform", answered=False)
    else:
        assert (X["symbol"] > 0).sum() == 2
        tally("transform", answered=True)
