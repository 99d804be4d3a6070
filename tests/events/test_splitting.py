import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn.events import EventBinner, EventTimeSplit


@pytest.fixture
def log():
    rng = np.random.default_rng(0)
    minutes = rng.integers(3 * 1440, size=400).astype("timedelta64[m]")
    return pd.DataFrame(
        {
            "subject": [*rng.choice(["a", "b", "c"], 399), "once"],
            "time": np.datetime64("2024-01-01T00:00:00") + minutes,
            "place": rng.choice(["A", "B"], 400),
        }
    )


def steps(X):
    return set(X.itertuples(index=False, name=None))


def test_splits_look_forward_and_invent_no_silence(log):
    binner = EventBinner("1h").fit(log)
    whole = steps(binner.transform(log))
    splitter = EventTimeSplit(binner, n_splits=3)
    splits = list(splitter.split(log))
    assert len(splits) == splitter.get_n_splits() == 3
    for train, test in splits:
        before, after = binner.transform(log.iloc[train]), binner.transform(log.iloc[test])
        assert steps(before) | steps(after) <= whole
        assert set(before["sequence"]) == {"a", "b", "c", "once"}
        for subject in "abc":
            last = before["time"][before["sequence"] == subject].max()
            assert last < after["time"][after["sequence"] == subject].min()
        assert len(test) == pytest.approx(100, rel=0.2)
    assert sorted(np.concatenate(splits[-1])) == list(range(400))


def test_incomplete_rows_are_on_neither_side(log):
    log.loc[5, "place"] = None
    ((train, test),) = EventTimeSplit(EventBinner(), n_splits=1).split(log)
    assert set(range(400)) - {*train, *test} == {5}


@pytest.mark.parametrize(
    ("binner", "n_splits", "message"),
    [
        (EventBinner(), 0, "n_splits must be"),
        (EventBinner("1D"), 3, "No subject has the 4 sightings"),
        (EventBinner(windows=[("2024-01-01", "2024-01-04")]), 3, "outages= instead"),
    ],
)
def test_unsafe_or_impossible_splits_are_refused(log, binner, n_splits, message):
    with pytest.raises(ValueError, match=message):
        next(EventTimeSplit(binner, n_splits).split(log))
