import datetime as dt
import pickle
import warnings
from collections import Counter
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, EventTimeSplit, read_events
from adhmm_sklearn.events import EventLogWarning, binner_from_dict, binner_to_dict, binning
from adhmm_sklearn.events.binner import format_version
from tests.expected import OUTSIDE_WINDOWS, expecting

NIGHT = (
    "subject,start,stop,place\n"
    "p,2024-03-04 20:10,2024-03-04 20:15,kitchen\n"
    "p,2024-03-04 22:30,2024-03-05 02:00,bedroom\n"
)


@pytest.fixture
def night(write):
    return read_events(write(NIGHT), time="start", end="stop")


def test_a_stay_is_one_sighting_and_then_known_states(night):
    binner = EventBinner("1h")
    X = binner.fit_transform(night)
    assert (
        list(X) == list(binner.get_feature_names_out()) == ["symbol", "time", "sequence", "state"]
    )
    assert X["symbol"].tolist() == [2, 0, 1, -1, -1, -1]
    assert X["state"].tolist() == [-1, -1, -1, 0, 0, 0]
    timeline = binner.timeline(X, ActivityDrivenHMM().fit(X).predict_proba(X))
    assert timeline["observed"].tolist() == [True, False, True, True, True, True]
    assert timeline["place"][2:].tolist() == ["bedroom"] * 4
    assert binner.inverse_transform(X)["place"].tolist() == ["kitchen", "bedroom"]


def test_any_other_column_named_end_is_read_only_on_request(night):
    plain = pd.DataFrame(dict(night.items()))
    with pytest.warns(EventLogWarning, match=r"'end' was ignored.*pass end='end'"):
        without = EventBinner("1h").fit_transform(plain)
    assert_frame_equal(without, EventBinner("1h").fit_transform(night.drop(columns="end")))
    assert list(without) == ["symbol", "time", "sequence"]
    expected = EventBinner("1h").fit_transform(night)
    assert_frame_equal(EventBinner("1h", end="end").fit_transform(plain.astype(str)), expected)
    assert_frame_equal(EventBinner("1h").fit_transform(night.iloc[::-1].copy()), expected)


def test_only_ends_that_nothing_reads_get_a_notice(night):
    def kinds(log, **options):
        with warnings.catch_warnings(action="ignore", category=EventLogWarning):
            return [notice.kind for notice in EventBinner("1h", **options).fit(log).report_.notices]

    merged = night.merge(pd.DataFrame({"subject": ["p"], "age": [70]}))
    assert kinds(merged) == ["unused_ends"]
    assert kinds(night) == kinds(merged, end="end") == kinds(merged, time="end") == []
    assert kinds(merged.assign(end="north")) == []


def test_the_steps_of_stays_count_towards_a_places_own_symbol(night):
    log = pd.concat([night, night.iloc[:1].assign(subject="q")])
    with pytest.warns(EventLogWarning, match="Lumped"):
        binner = EventBinner("1h", max_places=1).fit(log)
    assert (list(binner.places_), binner.report_.folded) == (["bedroom", "other"], {"kitchen": 2})


TICK, STEP = dt.timedelta(minutes=10), dt.timedelta(minutes=30)
STAYS = st.tuples(
    st.sampled_from("ab"), st.integers(0, 40), st.integers(0, 25), st.sampled_from("ABC")
)
ORIGIN = dt.datetime(1970, 1, 5)


@pytest.mark.slow
@expecting(OUTSIDE_WINDOWS)
@given(
    st.lists(STAYS, min_size=1, max_size=12),
    st.sampled_from([dt.datetime(2024, 1, 5), dt.datetime(2024, 3, 30, 22)]),  # before a change
    st.none() | st.integers(0, 20),
    st.booleans(),
)
def test_stays_agree_with_a_walk_through_every_tick(stays, first, outage, compact):
    zone, first = ZoneInfo("Europe/Berlin"), first.replace(tzinfo=dt.UTC)

    def step_at(tick):
        return ((first + tick * TICK).astimezone(zone).replace(tzinfo=None) - ORIGIN) // STEP

    down = None if outage is None else step_at(0) + outage
    heard = [stay for stay in stays if step_at(stay[1]) != down]
    sighted = {(who, step_at(start)) for who, start, _, _ in heard}
    known = {}
    # Whatever is written last wins.
    for who, start, length, place in sorted(heard, key=lambda s: (s[1], -s[2], -ord(s[3]))):
        for step in {step_at(tick) for tick in range(start, start + length)} - {down}:
            if (who, step) not in sighted:
                known[who, step] = place
    if not heard:
        return

    rows = [(who, first + a * TICK, first + (a + n) * TICK, place) for who, a, n, place in stays]
    log = pd.DataFrame(rows, columns=["subject", "time", "end", "place"])
    outages = None if down is None else [(ORIGIN + down * STEP, ORIGIN + (down + 1) * STEP)]
    binner = EventBinner(STEP, zone, end="end", outages=outages, compact=compact)
    X = binner.fit_transform(log)
    stayed, seen = X[X["state"] >= 0], X[X["symbol"] > 0]
    keys = zip(stayed["sequence"], stayed["time"], strict=True)
    assert dict(zip(keys, binner.places_[stayed["state"]], strict=True)) == known
    assert set(zip(seen["sequence"], seen["time"], strict=True)) == sighted
    assert (stayed["symbol"] == -1).all()
    durations = X["duration"] if compact else pd.Series(1, X.index)
    assert (durations[stayed.index] == 1).all()
    for who, n_steps in durations.groupby(X["sequence"], observed=True).sum().items():
        steps = [step for subject, step in [*sighted, *known] if subject == who]
        assert n_steps == max(steps) - min(steps) + 1


def test_an_end_that_is_empty_or_too_early_is_reported(write):
    path = write(NIGHT + "p,2024-03-05 09:00,,hall\np,2024-03-05 10:00,2024-03-05 08:00,hall\n")
    log, notices = read_events(path, time="start", end="stop", return_notices=True)
    assert [(n.kind, n.rows) for n in notices] == [("no_end", (4,)), ("early_end", (5,))]
    assert log["end"][2:].tolist() == log["time"][2:].tolist()
    with pytest.raises(ValueError, match=r"line 4\) have no end"):
        read_events(path, time="start", end="stop", incomplete="raise")


def test_ends_follow_the_order_of_day_and_month_that_the_starts_show(write):
    path = write("time,end,place\n31/03/2024 22:00,01/04/2024 07:00,x\n")
    log, _ = read_events(path, end="end", return_notices=True)
    assert log["end"][0] == pd.Timestamp("2024-04-01 07:00")


def test_an_end_may_share_its_date(write):
    path = write("day,from,to,place\n2024-03-04,08:00,09:30,x\n")
    log = read_events(path, subject=None, time=("day", "from"), end=("day", "to"))
    assert log["end"][0] == pd.Timestamp("2024-03-04 09:30")


@pytest.mark.parametrize(
    ("text", "unit", "seconds"),
    [
        *[("00:00:02.6", None, 2.6), ("26:01:30", None, 93_690), ("90s", None, 90)],
        *[("1h 30min", None, 5400), ("PT1M30S", None, 90), ("1 days 00:00:10", None, 86_410)],
        *[("90", "s", 90), ("1,5", "h", 5400), ("1:30", "h", 5400), ("1:30", "min", 90)],
        *[("2d", None, 172_800), ("0:00:02,5", None, 2.5), ("2.5 Hours", None, 9000)],
    ],
)
def test_spellings_of_a_duration(write, text, unit, seconds):
    path = write(f"subject;time;place;lasts\na;2024-03-04 08:00;x;{text}\n")
    log = read_events(path, duration="lasts", duration_unit=unit)
    assert (log["end"] - log["time"])[0].total_seconds() == seconds


@pytest.mark.parametrize(
    ("text", "unit"), [("90", None), ("1:30", None), ("1,500", "s"), ("2M", None), ("long", "s")]
)
def test_an_unclear_duration_is_refused(write, text, unit):
    path = write(f"subject;time;place;lasts\na;2024-03-04 08:00;x;{text}\n")
    with pytest.raises(ValueError, match=r"\(line 2\).*duration_unit="):
        read_events(path, duration="lasts", duration_unit=unit)


def test_a_mistyped_end_is_pointed_out_and_its_steps_are_limited(night):
    night.loc[1, "end"] = pd.Timestamp("2042-03-05 02:00")
    with pytest.warns(EventLogWarning, match="subject 'p' from 2024-03-04 22:30:00, lasts 6,574"):
        EventBinner("1D").fit(night)
    with pytest.raises(ValueError, match=f"limit of {binning.MAX_STAY_STEPS:,}.*subject 'p'"):
        EventBinner("1s", compact=True).fit_transform(night)


def test_a_split_by_time_shares_no_step_of_a_stay():
    starts = pd.date_range("2024-03-04", periods=8, freq="2h")
    log = pd.DataFrame({"subject": "a", "time": starts, "place": "x"})
    log["end"] = starts + pd.Timedelta("150min")
    binner = EventBinner("1h", end="end")
    for sides in EventTimeSplit(binner).split(log):
        steps = np.concatenate([binner.fit_transform(log.iloc[rows])["time"] for rows in sides])
        assert max(Counter(steps).values()) == 1


def test_only_a_binner_of_stays_needs_the_second_format(night):
    plain = EventBinner("1h").fit(night.drop(columns="end"))
    assert format_version(plain) == 1
    assert "end" not in str(binner_to_dict(plain))
    for binner in (EventBinner("1h").fit(night), EventBinner("1h", end="end").fit(night)):
        for copy in (binner_from_dict(binner_to_dict(binner)), pickle.loads(pickle.dumps(binner))):
            assert format_version(copy) == 2
            assert_frame_equal(copy.transform(night), binner.transform(night))
