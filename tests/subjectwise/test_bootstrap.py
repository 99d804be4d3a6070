"""Intervals allow for the error of the fit, of the prior and of its hyperparameters."""

import pickle
from copy import copy
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, locating_model
from adhmm_sklearn.subjectwise import bootstrap
from adhmm_sklearn.subjectwise.hyperparameters import Estimate, Hyperparameters
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.summaries.request import Request
from benchmarks import intervals, records
from tests.expected import BELIEVED, expecting
from tests.released.make_0_2_0 import FOLDER, read_log
from tests.subjectwise.town import simulated_log

HOURLY = EventBinner("1h")
LOG = simulated_log(3, 14)[0]


def habits(n_subjects, n_days=28):
    """Simulate subjects who are seldom seen, and spend each whole day at one of three places."""
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2024-01-01", periods=24 * n_days, freq="h"),
    )
    chances = rng.dirichlet([4, 2, 1], n_subjects)
    days = [rng.choice(list("abc"), n_days, p=each).repeat(24) for each in chances]
    subjects = (pd.DataFrame({"subject": n, "time": times, "place": p}) for n, p in enumerate(days))
    truth = pd.concat(subjects, ignore_index=True)
    return truth[rng.random(len(truth)) < 0.03], truth


@pytest.mark.slow
def test_hours_are_held_where_the_paths_of_one_fit_miss_them(monkeypatch):
    log, truth = habits(40)
    model = SubjectwiseHMM(HOURLY, check=False).fit(log)
    within = truth.merge(model.timeline(log)[["subject", "time"]])
    true = records.as_labelled(within, model).groupby(["subject", "place"]).size()
    found = intervals.held(model.residency(log, interval=0.9), true, "hours")
    monkeypatch.setattr(bootstrap.Bootstrap, "of_subject", None)
    of_one_fit = intervals.held(copy(model).residency(log, interval=0.9), true, "hours")
    lowest = 0.9 - 3 * (0.9 * 0.1 / found["rows"]) ** 0.5
    assert max(of_one_fit["held"], lowest) < found["held"]


def test_cutting_a_record_into_days_keeps_the_likelihood_of_its_moves():
    log = LOG.assign(end=LOG["time"] + pd.to_timedelta(np.arange(len(LOG)) % 3 * 50, "min"))
    model = SubjectwiseHMM(EventBinner("1h", end="end", compact=True), check=False).fit(log)
    X, own = model.bin(log)["p0"].assign(sequence=0), model.estimators_["p0"]
    days = bootstrap._by_day(X, 24)
    assert days["sequence"].nunique() == (X["time"][X["symbol"].astype(int) > 0] // 24).nunique()
    assert_allclose(own.expected_flows(days), own.expected_flows(X), atol=1e-9)


def test_draws_follow_the_chances_and_centre_on_their_rates():
    slow, fast = Hyperparameters(1.0, freedom=0.0), Hyperparameters(8.0)
    drawn = Estimate(slow, ((slow, 0.75), (fast, 0.25))).draws(16, np.random.default_rng(0))
    assert [each.freedom for each in drawn].count(0) == 12
    levels = np.log2([each.rate / (8 if each.freedom else 1) for each in drawn])
    assert np.mean(levels) == pytest.approx(0, abs=1e-12)
    assert np.std(levels) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_doubtful_rate_widens_the_moves_towards_its_own():
    log = habits(4)[0]
    model = SubjectwiseHMM(HOURLY, check=False).fit(log)

    def bounds(*rates):
        chances = [[rate, 32, 0, 0, 1 / len(rates)] for rate in rates]
        model._prior["hyperparameters"]["chances"] = chances
        return model.flows(log, by=None, interval=0.9)[["low", "high"]].sum()

    slow, fast, either = bounds(0.5), bounds(8), bounds(0.5, 8)
    assert slow["high"] < fast["low"]
    assert either["low"] < slow["high"]
    assert either["high"] > fast["low"]


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"pooling": 10},
        {"away": True, "pooling": 10},
        {"pooled": True},
        {"estimator": locating_model(24), "pooling": 10},
        {
            "places": pd.DataFrame(
                {"place": ["shop", "home", "work"], "latitude": [0, 1, 9], "longitude": 4}
            )
        },
    ],
)
def test_a_refit_at_the_estimate_has_the_prior_of_the_fit(settings, stored, tmp_path):
    """Even on another log, since the prior is built from the counts of the fitted one."""
    log = simulated_log(3, 14, shared_places=True)[0]
    model = SubjectwiseHMM(HOURLY, check=False, **settings).fit(log)
    if stored:
        model.save(tmp_path / "model")
        model = SubjectwiseHMM.load(tmp_path / "model")
    models = Models.of(model)
    (track,) = models.tracks(models.bin(log[:30], compact=True).records)
    refits = bootstrap.Bootstrap(models.prior, Request(), 24)
    with mock.patch.object(Estimate, "draws", lambda self, n, rng: [self.best]):
        (arguments,) = refits.drawn_arguments(track)
    assert {"move_prior", "leave_prior", "leave_prior_strength"} <= arguments.keys()
    for name, value in arguments.items():
        if isinstance(value, np.ndarray):
            assert_allclose(getattr(track.model, name), value, rtol=1e-12)
        else:
            assert getattr(track.model, name) == value
    # With pooling too, the drawn rate reaches the chances to leave.
    drawn = [np.mean(each["leave_prior"]) for each in refits.drawn_arguments(track)]
    assert len(set(drawn)) == Request().n_refits


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"away": True}, {"pooled": True}, {"pooling": 10}, {"estimator": locating_model(24)}],
)
def test_intervals_change_no_model_and_no_estimate_and_do_not_depend_on_jobs(settings):
    model = SubjectwiseHMM(HOURLY, check=False, **settings).fit(LOG)
    before = pickle.dumps(model.estimators_)
    table = model.residency(LOG, interval=0.8, n_paths=32)
    assert pickle.dumps(model.estimators_) == before
    pd.testing.assert_frame_equal(table.iloc[:, :5], model.residency(LOG))
    assert table.query("hours > 20").eval("low < hours < high").all()
    if settings.keys() <= {"pooled"}:
        again = copy(model).set_params(n_jobs=2).residency(LOG, interval=0.8, n_paths=32)
        pd.testing.assert_frame_equal(again, table)


@pytest.mark.slow
def test_a_pooled_model_is_refitted_once_for_all_subjects(monkeypatch):
    model, fit, fits = (
        SubjectwiseHMM(HOURLY, check=False, pooled=True).fit(LOG),
        ActivityDrivenHMM.fit,
        [],
    )
    monkeypatch.setattr(ActivityDrivenHMM, "fit", lambda *args: fits.append(1) or fit(*args))
    model.flows(LOG, interval=0.9)
    assert len(fits) == Request().n_refits


@pytest.mark.slow
@expecting(BELIEVED)
@pytest.mark.parametrize("name", ["check", "pooling", "away"])
def test_a_model_of_an_earlier_release_gets_intervals(name):
    model = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert not Models.of(model).reserves
    table = model.residency(read_log(), interval=0.9).query("hours > 50")
    assert table.eval("low < hours < high").all()
