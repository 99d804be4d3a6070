import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV

from adhmm_sklearn import (
    ActivityDrivenHMM,
    EventBinner,
    EventTimeSplit,
    SubjectwiseHMM,
    locating_model,
)
from adhmm_sklearn.subjectwise import SubjectWarning
from tests.expected import (
    FEW_SIGHTINGS,
    LOST_SIGHTINGS,
    LUMPED,
    ONE_PLACE,
    RULE_DID_BETTER,
    TOO_SMALL,
    expecting,
)
from tests.subjectwise.town import accuracy, simulated_log

LOG, TRUTH = simulated_log(3, 14)
HOURLY = EventBinner("1h")


def test_without_sharing_each_subject_is_fitted_alone():
    template = ActivityDrivenHMM(tie_emission_rates=True, tol=1e-12)
    model = SubjectwiseHMM(HOURLY, template).fit(LOG)
    score, parts = 0, []
    for subject, events in LOG.groupby("subject"):
        binner = clone(HOURLY)
        X = binner.fit_transform(events)
        alone = clone(template).fit(X)
        parts.append(binner.timeline(X, alone.predict_proba(X)))
        score += alone.score(X)
        assert list(model.places_[subject]) == [*events["place"].value_counts().index, "other"]
    assert_frame_equal(model.predict(LOG), pd.concat(parts, ignore_index=True), rtol=1e-5)
    assert_allclose(model.score(LOG), score, rtol=1e-7)


@pytest.mark.slow
def test_jobs_row_order_compactness_and_pickling_change_nothing():
    expected = SubjectwiseHMM(HOURLY).fit(LOG).timeline(LOG)
    shuffled = LOG.sample(frac=1, random_state=0)
    model = pickle.loads(pickle.dumps(SubjectwiseHMM(HOURLY, n_jobs=2).fit(shuffled)))
    assert_frame_equal(model.set_params(n_jobs=None).timeline(shuffled), expected, rtol=1e-9)
    runs = SubjectwiseHMM(EventBinner("1h", compact=True)).fit(LOG).timeline(LOG)
    assert_frame_equal(runs.iloc[:, :5], expected.merge(runs[["subject", "time"]]), rtol=1e-6)


@pytest.mark.slow
def test_the_population_helps_thin_records():
    log, truth = simulated_log(40, 6, rate=0.1)
    shared, alone = (
        accuracy(SubjectwiseHMM(HOURLY, locating_model(24), share_curves=s), log, truth)
        for s in (1, 0)
    )
    assert shared > alone + 0.02


@pytest.mark.slow
def test_a_population_can_be_reused():
    everybody, one = SubjectwiseHMM(HOURLY).fit(LOG), LOG.query("subject == 'p1'")
    again = SubjectwiseHMM(HOURLY).fit(one, population=everybody.population_)
    assert_frame_equal(again.timeline(one), everybody.timeline(one), check_exact=True)
    with pytest.raises(ValueError, match="period 336"):
        SubjectwiseHMM(EventBinner("30min")).fit(one, population=everybody.population_)


@expecting(FEW_SIGHTINGS, ONE_PLACE)
def test_one_event_and_one_place():
    times = pd.to_datetime(["2024-01-02 10:00", "2024-01-02 10:00", "2024-01-05 18:00"])
    few = pd.DataFrame({"subject": ["once", "still", "still"], "time": times, "place": "pier"})
    for log in (pd.concat([LOG, few]), few, few[:1]):
        timeline = (
            SubjectwiseHMM(HOURLY, check=False)
            .fit(log)
            .timeline(log)
            .query("subject in ['once', 'still']")
        )
        assert len(timeline) == (1 if len(log) == 1 else 82)
        assert (timeline["place"] == "pier").all()
        assert timeline["probability"].min() > 0.5


def test_one_subjects_trouble_spares_the_others():
    log = LOG[(LOG["time"].dt.hour > 0) | (LOG["subject"] == "p1")]
    asleep = ActivityDrivenHMM(emission_activity=1.0 * (np.arange(24) > 0), period=24)
    model = SubjectwiseHMM(HOURLY, asleep.set_params(tie_emission_rates=True))
    with pytest.warns(SubjectWarning, match="Left out the subjects 'p1'.*emission_activity is 0"):
        model.fit(log)
    assert (list(model.estimators_), list(model.failures_)) == (["p0", "p2"], ["p1"])
    with pytest.warns(SubjectWarning, match="Left out"):
        assert set(model.timeline(log)["subject"]) == {"p0", "p2"}
        assert model.score(log) == -np.inf
    with pytest.raises(ValueError, match=r"No subject could be fitted.*emission_activity"):
        model.fit(log.query("subject == 'p1'"))
    assert list(model.estimators_) == ["p0", "p2"]


@pytest.mark.slow
def test_a_failed_population_leaves_subjects_to_themselves():
    with (
        mock.patch(
            "adhmm_sklearn.subjectwise.population.population_rows", side_effect=ValueError("why")
        ),
        pytest.warns(SubjectWarning, match="alone.*why"),
    ):
        model = SubjectwiseHMM(HOURLY).fit(LOG)
    assert (model.population_, len(model.estimators_)) == (None, 3)


@pytest.mark.slow
def test_places_are_folded_for_each_subject():
    with pytest.warns(SubjectWarning, match=f"Lumped {sum(LOG['place'] == 'shop')} sightings"):
        model = SubjectwiseHMM(EventBinner("1h", max_places=2)).fit(LOG)
    assert list(model.places_["p2"]) == ["home 2", "work 2", "other"]
    visit = LOG.query("subject == 'p2' and place != 'shop'").replace("work 2", "work 0")
    with pytest.warns(SubjectWarning, match="Lumped"):
        assert set(model.timeline(visit).query("observed")["place"]) == {"home 2", "other"}


def test_warnings_come_once_and_name_the_subjects():
    with pytest.warns(ConvergenceWarning, match="subjects 'p0', 'p1', 'p2'") as caught:
        SubjectwiseHMM(HOURLY, ActivityDrivenHMM(n_iter=1)).fit(LOG)
    assert len(caught) == 1


def test_grid_search_by_time_and_the_period_from_the_binner():
    model = SubjectwiseHMM(HOURLY, locating_model(24).set_params(period=None))
    grid = {"estimator__weekly": [True], "estimator__smoothness": [1, 1e6]}
    search = GridSearchCV(model, grid, cv=EventTimeSplit(HOURLY, 1), error_score="raise").fit(LOG)
    assert search.best_params_["estimator__smoothness"] == 1
    assert search.best_estimator_.estimators_["p0"].period_ == 168


@expecting(LUMPED)
def test_refusals():
    with pytest.raises(NotFittedError):
        SubjectwiseHMM().timeline(LOG)
    with pytest.raises(ValueError, match=r"'p2'.*EventTimeSplit"):
        SubjectwiseHMM(HOURLY).fit(LOG.query("subject != 'p2'")).score(LOG)
    for template, message in [
        (ActivityDrivenHMM(2), "n_components"),
        (ActivityDrivenHMM(tol="x"), "tol"),
        (locating_model(48), "a week has 168"),
        (HOURLY, "estimator must be an ActivityDrivenHMM"),
    ]:
        with pytest.raises(ValueError, match=message):
            SubjectwiseHMM(HOURLY, template).fit(LOG)


@pytest.mark.slow
@expecting(LOST_SIGHTINGS, RULE_DID_BETTER, TOO_SMALL)
@pytest.mark.parametrize("step", ["1D", "12h", "8h", "5min"])
def test_the_default_serves_any_step(step):
    log = LOG[LOG["time"] < "2024-01-09"]
    model = SubjectwiseHMM(EventBinner(step)).fit(log)
    assert not model.failures_
    assert model.timeline(log)["probability"].between(0, 1, inclusive="right").all()
