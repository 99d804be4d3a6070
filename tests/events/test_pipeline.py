import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import Pipeline

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.events import EventBinner, EventTimeSplit, subjects_of
from tests.expected import LUMPED, expecting

BY_DAY = np.where(np.arange(24) >= 8, 1.0, 0.05)


@pytest.fixture
def log():
    """Simulated commuters who are mostly heard by day. One has a place that no other has."""
    rng = np.random.default_rng(0)
    hours = np.tile(np.arange(14 * 24), 4)
    log = pd.DataFrame(
        {
            "subject": np.repeat(list("abcd"), 14 * 24),
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h"),
            "place": np.where((hours % 24 >= 9) & (hours % 24 < 17), "work", "home"),
        }
    )[rng.random(len(hours)) < 0.5 * BY_DAY[hours % 24]]
    log.loc[log.index[5], "place"] = "gym"
    return log


@pytest.fixture
def pipeline():
    return Pipeline([("bin", EventBinner("1h")), ("hmm", ActivityDrivenHMM(period=24))])


@expecting(LUMPED)
@pytest.mark.parametrize("by", ["subject", "time"])
def test_a_grid_search_on_the_log_finds_the_true_curve(log, pipeline, by):
    cv = GroupKFold(2) if by == "subject" else EventTimeSplit(pipeline["bin"], 2)
    grid = {"hmm__emission_activity": [np.ones(24), BY_DAY]}
    search = GridSearchCV(pipeline, grid, cv=cv, error_score="raise")
    search.fit(log, groups=log["subject"] if by == "subject" else None)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_index_ == 1


def test_decoded_states_agree_with_the_sightings(log, pipeline):
    binner = pipeline.fit(log)["bin"]
    timeline = binner.timeline(binner.transform(log), pipeline.predict_proba(log))
    seen = timeline[timeline["observed"]]
    assert seen[list(log)].to_numpy().tolist() == log.to_numpy().tolist()
    np.testing.assert_allclose(seen["probability"], 1, rtol=1e-12)


def test_subjects_of_x_serve_as_groups(log, pipeline):
    X = pipeline["bin"].fit_transform(log)
    scores = cross_val_score(pipeline["hmm"], X, groups=subjects_of(X), cv=GroupKFold(4))
    assert np.isfinite(scores).all()
