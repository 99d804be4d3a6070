"""Curves on the calendar, from the binner's origin to the model.

The reference is an X made by hand from the simulated steps, and the binner without an origin.
"""

import datetime as dt
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, EventTimeSplit, SubjectwiseHMM
from adhmm_sklearn.events import binner_from_dict, binner_to_dict
from adhmm_sklearn.metrics import RecoveryScorer
from tests.expected import LONG_GAP, expecting

MONDAY, WEDNESDAY_NOON = "2024-03-18", "2024-03-20 12:00"
N_HOURS = 21 * 24
# Effort that changes from one half day to the next, and never repeats.
G = np.repeat(np.random.default_rng(0).choice([0.05, 1], N_HOURS // 12), 12)


def simulated(origin):
    """Give a log, and the X that has its steps from the first sighting to the last."""
    truth = ActivityDrivenHMM(emission_activity=G)
    truth.startprob_, truth.emission_rates_ = [0.5, 0.5], 0.7 * np.eye(2)
    truth.transition_rates_ = [[0, 0.1], [0.1, 0]]
    X = truth.sample(N_HOURS, 0, with_time=True)[0]
    symbols, hours = X[X[:, 0] > 0].T
    times = pd.Timestamp(origin) + pd.to_timedelta(hours, "h") + pd.Timedelta("7min")
    log = pd.DataFrame({"subject": "a", "time": times, "place": np.array(["x", "y"])[symbols - 1]})
    return log, X[hours[0] : hours[-1] + 1]


def pipeline(origin, curve=G, **settings):
    model = ActivityDrivenHMM(emission_activity=curve, **settings)
    return make_pipeline(EventBinner("1h", origin=origin), model)


def dated(start, values=G, freq="1h", tz=None):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq, tz=tz))


@pytest.mark.parametrize("origin", [MONDAY, WEDNESDAY_NOON, "1961-05-04 03:00"])
@pytest.mark.parametrize("with_dates", [False, True])
def test_a_pipeline_reads_the_curve_from_the_origin(origin, with_dates):
    log, X = simulated(origin)
    expected = ActivityDrivenHMM(n_symbols=3, emission_activity=G).fit(X).score(X)
    model = pipeline(origin, dated(origin) if with_dates else G).fit(log)
    assert model.score(log) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "origin",
    [
        "2024-03-20T00:00",
        dt.date(2024, 3, 20),
        dt.datetime(2024, 3, 20),
        np.datetime64("2024-03-20"),
        pd.Timestamp("2024-03-19 23:00", tz="UTC"),
        "2024-03-20 00:00+01:00",
    ],
)
def test_the_form_of_the_origin_does_not_matter(origin, log_of):
    log = log_of(("a", "2024-03-20 05:10", "x"))
    binner = EventBinner("1h", "Europe/Berlin", origin=origin).fit(log)
    for each in binner, binner_from_dict(json.loads(json.dumps(binner_to_dict(binner)))):
        assert each.origin_ == pd.Timestamp("2024-03-20")
        assert each.transform(log)["time"].tolist() == [5]
        assert clone(each).fit_transform(log)["time"].tolist() == [5]


@pytest.mark.parametrize(
    ("origin", "cause"),
    [
        ("03/04/2024", "such as '2024-01-01'"),
        (2024, "a date"),
        (pd.NaT, "a date"),
        ("2024-03-20 12:30", "start of a step"),
        ("2024-03-20 12:00Z", "unless tz is set"),
    ],
)
def test_an_unclear_origin_is_refused(origin, cause, log_of):
    with pytest.raises(ValueError, match=f"origin must be .*{cause}"):
        EventBinner("1h", origin=origin).fit(log_of(("a", "2024-05-20 05:10", "x")))


@expecting(LONG_GAP)
@pytest.mark.parametrize("compact", [False, True])
def test_an_origin_shifts_the_times_and_changes_nothing_else(compact, step_of):
    """The log crosses a change of the clock, and has stays and every kind of side table."""
    log = simulated(WEDNESDAY_NOON)[0].query("time.dt.hour not in (0, 1, 2)")
    log = pd.concat([log, log[40:].assign(subject="b")], ignore_index=True)
    options = {
        "tz": "Europe/Berlin",
        "end": "until",
        "compact": compact,
        "max_gap": "30h",
        "outages": [("2024-03-23 10:00", "2024-03-24 10:30")],
        "subjects": pd.DataFrame({"subject": ["a", "b"], "end": [None, "2024-04-11"]}),
        "covariates": pd.DataFrame({"time": ["2024-03-01", "2024-03-27 08:30"], "rain": [0, 1]}),
    }
    log["until"] = log["time"] + pd.Timedelta("55min")
    plain, moved = (EventBinner("1h", origin=o, **options).fit(log) for o in (None, WEDNESDAY_NOON))
    shift = step_of(WEDNESDAY_NOON, "1h")
    for method in "locate", "transform":
        before, after = (getattr(each, method)(log) for each in (plain, moved))
        shifted = before["time"].where(before["sequence"].isna(), before["time"] - shift)
        pd.testing.assert_frame_equal(after, before.assign(time=shifted))
    states = np.maximum(np.asarray(before["symbol"]) - 1, before["state"].clip(0))
    pd.testing.assert_frame_equal(moved.timeline(after, states), plain.timeline(before, states))
    assert moved.report_.splits == plain.report_.splits


def test_a_search_scores_later_dates_and_finds_the_true_offset():
    log, X = simulated(WEDNESDAY_NOON)
    model = pipeline(WEDNESDAY_NOON)
    grid = {"activitydrivenhmm__emission_activity": [np.roll(G, 12), G]}
    search = GridSearchCV(model, grid, cv=EventTimeSplit(model[0], 1), error_score="raise").fit(log)
    assert search.best_index_ == 1
    seen = np.flatnonzero(X[:, 0])
    half = (len(seen) + 1) // 2
    early = ActivityDrivenHMM(n_symbols=3, emission_activity=G).fit(X[: seen[half - 1] + 1])
    assert search.best_score_ == pytest.approx(early.score(X[seen[half] :]), rel=1e-12)


def test_times_outside_the_curve_are_refused_in_dates(log_of):
    log = simulated(MONDAY)[0]
    model = pipeline(MONDAY).fit(log)
    with pytest.raises(
        ValueError, match=r"'b' starts at 2024-03-17 23:00:00, before .* 2024-03-18"
    ):
        model.score(log_of(("b", "2024-03-17 23:59", "x")))
    late = log_of(("b", "2024-04-07 20:30", "x"), ("b", "2024-04-09 10:00", "x"))
    for compact in False, True:
        with pytest.raises(ValueError, match="to 2024-04-07 23:00:00, and do not reach 2024-04-08"):
            model.set_params(eventbinner__compact=compact).score(late)
    with pytest.raises(ValueError, match="do not reach 2024-04-08 00:00:00"):
        model[1].forecast(model[0].transform(late[:1]), 4)


def test_without_an_origin_a_curve_on_the_calendar_is_never_rotated_in_silence():
    log = simulated(MONDAY)[0]
    with pytest.raises(ValueError, match=r"do not reach 2024-03-18.*EventBinner\(origin="):
        pipeline(None).fit(log)
    with pytest.warns(UserWarning, match=r"repeated since 1970.*EventBinner\(origin="):
        pipeline(None, period=N_HOURS).fit(log)
    for period in None, N_HOURS:
        with pytest.raises(ValueError, match="origin='2024-03-18 00:00:00'"):
            pipeline(None, dated(MONDAY), period=period).fit(log)


@pytest.mark.parametrize(
    ("curve", "period", "cause"),
    [
        (dated("2024-03-17"), None, "starts at '2024-03-17 00:00:00'"),
        (dated("2024-03-17").to_period("h"), None, "starts at '2024-03-17"),
        (pd.concat([dated("2024-03-17")] * 3, axis=1), None, "starts at '2024-03-17"),
        (dated("2024-01-01 06:00", G[:24]), 24, "starts at '2024-01-01 06:00:00'"),
        (dated(MONDAY, freq="2h"), None, "a row for each step"),
        (dated(MONDAY)[::-1], None, "a row for each step"),
        (dated(MONDAY, tz="UTC"), None, "are in UTC, and those of X in Europe/Berlin"),
        (dated(MONDAY, tz="Europe/Berlin"), None, "from 2024-03-31 01:00:00 to 2024-03-31 03"),
    ],
)
def test_a_curve_with_other_dates_is_refused(curve, period, cause):
    model = pipeline(MONDAY, curve, period=period).set_params(eventbinner__tz="Europe/Berlin")
    with pytest.raises(ValueError, match=cause):
        model.fit(simulated(MONDAY)[0][:30])


def test_the_dates_of_a_repeating_curve_need_only_the_right_phase():
    log, day = simulated(WEDNESDAY_NOON)[0], np.linspace(0.2, 1, 24)
    from_noon = pipeline(WEDNESDAY_NOON, dated("2020-01-01 12:00", np.roll(day, 12)), period=24)
    from_midnight = pipeline(None, dated("2020-01-01", day), period=24)
    assert from_noon.fit(log).score(log) == pytest.approx(from_midnight.fit(log).score(log))


def test_the_dates_of_a_model_that_is_set_by_hand_are_checked():
    model = ActivityDrivenHMM(emission_activity=dated(WEDNESDAY_NOON))
    model.startprob_, model.emission_rates_ = [1, 0, 0], 0.5 * np.eye(3)
    model.transition_rates_ = 0.1 * (1 - np.eye(3))
    with pytest.raises(ValueError, match="origin='2024-03-20 12:00:00'"):
        model.score(EventBinner("1h", origin=MONDAY).fit_transform(simulated(MONDAY)[0]))


def test_dates_that_cannot_be_checked_get_a_warning(step_of):
    log, by_hand = simulated(MONDAY)
    shifted = EventBinner("1h").fit_transform(log)
    shifted["time"] -= step_of(MONDAY, "1h")
    expected = pipeline(MONDAY).fit(log).score(log)
    for X in by_hand, shifted:
        with pytest.warns(UserWarning, match="row of 2024-03-18 00:00:00 is read at time 0"):
            model = ActivityDrivenHMM(n_symbols=3, emission_activity=dated(MONDAY)).fit(X)
        assert model.score(X) == pytest.approx(expected, rel=1e-12)


def test_weeks_need_a_mondays_midnight():
    log, weekly = simulated(WEDNESDAY_NOON)[0], {"period": 168, "weekly": True}
    cause = r"Wednesday, 2024-03-20 12:00:00\. Set origin='2024-03-18'"
    with pytest.raises(ValueError, match=cause):
        pipeline(WEDNESDAY_NOON, "learn", **weekly).fit(log)
    with pytest.raises(ValueError, match=cause):
        RecoveryScorer()(pipeline(WEDNESDAY_NOON, "learn", **weekly), log)
    with pytest.raises(ValueError, match=cause):
        SubjectwiseHMM(EventBinner("1h", origin=WEDNESDAY_NOON)).fit(log)
    with pytest.warns(UserWarning, match="polars frame cannot tell"):
        EventBinner("1h", origin=WEDNESDAY_NOON).set_output(transform="polars").fit_transform(log)
    plain, moved = (pipeline(origin, "learn", **weekly).fit(log)[1] for origin in (None, MONDAY))
    assert_allclose(moved.emission_activity_, plain.emission_activity_, rtol=1e-9)


@pytest.mark.parametrize(
    ("fitted", "period", "other", "is_shifted"),
    [
        (WEDNESDAY_NOON, None, "2024-03-19 12:00", True),
        (WEDNESDAY_NOON, 24, None, True),
        (None, 24, WEDNESDAY_NOON, True),
        (WEDNESDAY_NOON, 24, "2024-03-19 12:00", False),
        (None, 24, MONDAY, False),
    ],
)
def test_a_model_refuses_another_origin_also_once_stored(
    fitted, period, other, is_shifted, tmp_path
):
    log = simulated(WEDNESDAY_NOON)[0][:60]
    model = pipeline(fitted, np.linspace(0.2, 1, period or N_HOURS), period=period).fit(log)
    model[1].save(tmp_path / "model.adhmm")
    with zipfile.ZipFile(tmp_path / "model.adhmm") as archive:
        assert archive.read("format") == f"adhmm_sklearn {4 if fitted else 1}\n".encode()
    X = EventBinner("1h", origin=other).fit_transform(log)
    for each in (
        ActivityDrivenHMM.load(tmp_path / "model.adhmm"),
        pickle.loads(pickle.dumps(model[1])),
    ):
        if is_shifted:
            with pytest.raises(ValueError, match="fitted on times that count from"):
                each.score(X)
        else:
            assert each.score(X) == pytest.approx(model.score(log), rel=1e-12)


@pytest.mark.slow
def test_a_cohorts_tables_do_not_depend_on_which_monday_is_the_origin(make_log, tmp_path):
    log = make_log(start="2024-03-20").query("time.dt.hour != 2")
    places = pd.DataFrame({"place": ["NA"], "start": ["2024-03-20"], "end": ["2024-03-30"]})
    log = log[(log["place"] != "NA") | (log["time"] < "2024-03-30")]
    plain, moved = (
        SubjectwiseHMM(
            EventBinner("1h", "Europe/Berlin", origin=origin), places=places, check=False
        )
        for origin in (None, MONDAY)
    )
    moved.fit(log).save(tmp_path / "model.adhmm")
    with zipfile.ZipFile(tmp_path / "model.adhmm") as archive:
        assert archive.read("format") == b"adhmm_sklearn 4\n"
    plain, moved = plain.fit(log), SubjectwiseHMM.load(tmp_path / "model.adhmm")
    by_table = {"flows": {"by": ["date", "hour"], "min_moves": 0}}
    for table in "timeline", "visits", "residency", "flows", "occupancy":
        ours, theirs = (getattr(m, table)(log, **by_table.get(table, {})) for m in (moved, plain))
        assert len(ours)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)


def test_each_subject_can_have_a_curve_on_the_calendar():
    log = simulated(MONDAY)[0]
    binner, estimator = (alone := pipeline(MONDAY, dated(MONDAY)))[0], alone[1]
    model = SubjectwiseHMM(binner, estimator).fit(log)
    expected = alone.fit(log).predict_proba(log).max(axis=1)
    assert_allclose(model.timeline(log)["probability"], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="do not reach 2024-04-08"):
        model.timeline(log.assign(time=log["time"] + pd.Timedelta("7D")))
    with pytest.raises(ValueError, match="origin='2024-03-18 00:00:00'"):
        SubjectwiseHMM(EventBinner("1h", origin="2024-03-11"), estimator).fit(log)


@pytest.mark.parametrize("curve", ["learn", np.linspace(0.1, 1, 24)])
@pytest.mark.parametrize(("step", "hours", "rows"), [("30min", 12, 48), ("2h", 48, 12)])
def test_hourly_curves_under_another_step_get_a_warning(curve, step, hours, rows):
    times = pd.date_range("2024-04-01", periods=40, freq="5h")
    log = pd.DataFrame({"subject": "a", "time": times, "place": "x"})
    model = ActivityDrivenHMM(emission_activity=curve, period=24)
    with pytest.warns(UserWarning, match=f"every {hours} hours.*period={rows},"):
        model.fit(EventBinner(step).fit_transform(log))
    model.fit(EventBinner("1h").fit_transform(log))


def test_daily_curves_without_a_period_are_told_theirs_first():
    times = pd.date_range("2024-04-01", periods=40, freq="5h")
    X = EventBinner("1h").fit_transform(pd.DataFrame({"subject": "a", "time": times, "place": "x"}))
    with pytest.raises(ValueError, match=r"0 to 23 only\. If they repeat, set period=24\."):
        ActivityDrivenHMM(emission_activity=np.linspace(0.1, 1, 24)).fit(X)
