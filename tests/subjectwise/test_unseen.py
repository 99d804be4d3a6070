"""Time at places that were never seen goes to "other", and nothing gives false comfort."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.estimator.fitting import InMemory
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.unseen import reserve_time
from benchmarks import records
from tests.expected import LUMPED, TOO_SMALL, expecting

INPUTS = Path(__file__).parent / "inputs"
HOURLY = EventBinner("1h")


def explorers(new_share, n_subjects=6, n_days=42):
    """Simulate subjects who pick a place every two hours: home, work, or a new one."""
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2024-01-01", periods=24 * n_days, freq="h"),
    )
    subjects = []
    for subject in range(n_subjects):
        places = rng.choice(["home", "work"], len(times) // 2, p=[0.7, 0.3]).astype(object)
        is_new = rng.random(len(places)) < new_share
        places[is_new] = [f"{subject} {n}" for n in range(is_new.sum())]
        subjects.append(
            pd.DataFrame({"subject": subject, "time": times, "place": places.repeat(2)})
        )
    truth = pd.concat(subjects, ignore_index=True)
    return truth[rng.random(len(truth)) < 0.06], truth


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("new_share", [0, 0.1, 0.5])
def test_other_gets_the_true_share_in_every_table(new_share, pooled):
    log, truth = explorers(new_share, n_subjects=4 if pooled else 6, n_days=28 if pooled else 42)
    model = SubjectwiseHMM(HOURLY, check=False, pooled=pooled).fit(log)
    true = (records.as_labelled(truth, model)["place"] == "other").mean()
    hours, present = model.residency(log), model.occupancy(log)
    found = hours.query("place == 'other'")["hours"].sum()
    # Three standard errors of a share of the sightings.
    assert found / hours["hours"].sum() == pytest.approx(
        true, abs=0.005 + 3 * (true * (1 - true) / len(log)) ** 0.5
    )
    assert present.query("place == 'other'")["subjects"].sum() == pytest.approx(found, abs=0.01)
    assert "other" not in set(model.timeline(log)["place"])


@expecting(LUMPED)
def test_places_that_were_folded_are_still_named_as_other():
    log = explorers(0)[0]
    model = SubjectwiseHMM(EventBinner("1h", max_places=1), check=False).fit(log)
    assert "other" in set(model.timeline(log).query("not observed")["place"])


def test_a_saved_model_names_the_same_places(tmp_path):
    log = explorers(0.5, n_subjects=2)[0]
    model = SubjectwiseHMM(HOURLY, check=False).fit(log)
    model.save(tmp_path / "model.adhmm")
    pd.testing.assert_frame_equal(
        SubjectwiseHMM.load(tmp_path / "model.adhmm").timeline(log), model.timeline(log)
    )


@expecting(TOO_SMALL)
@pytest.mark.parametrize("settings", [{"check": False}, {}, {"check": False, "pooling": 10}])
def test_migrants_are_not_sent_back_and_forth(settings):
    log = pd.read_csv(INPUTS / "one_way_sparse.csv")
    flows = SubjectwiseHMM(HOURLY, **settings).fit(log).flows(log, min_moves=0)
    assert flows["seen"].sum() == 11
    assert 11 <= flows["moves"].sum() < 33


def share_of_other(log, **settings):
    hours = SubjectwiseHMM(HOURLY, **settings).fit(log).residency(log)
    return hours.query("place == 'other'")["hours"].sum() / hours["hours"].sum()


@pytest.mark.parametrize("pooling", [0, 10, 1000])
def test_places_that_nobody_else_visits_count_as_new_under_any_pooling(pooling):
    log = pd.read_csv(INPUTS / "one_offs.csv")
    seen_once = ~log.duplicated(["subject", "place"], keep=False)
    found = share_of_other(log, pooling=pooling, check=False)
    assert found == pytest.approx(seen_once.mean(), rel=0.3)


def test_the_share_of_other_rises_with_that_of_places_seen_once():
    log = pd.read_csv(INPUTS / "all_distinct.csv")
    is_new = (np.random.default_rng(0).random(len(log)) < share for share in (0.1, 0.4, 0.7, 1))
    logs = (log.assign(place=log["place"].where(each, "home")) for each in is_new)
    shares = [share_of_other(each, check=False) for each in logs]
    assert shares == sorted(shares)
    # Against the share of the steps that have no sighting, which is all that "other" can get.
    n_steps = np.ptp(pd.to_datetime(log["time"])) / pd.Timedelta("1h")
    assert shares[-1] > 0.75 * (1 - len(log) / n_steps)


def test_the_moves_to_other_keep_within_the_bounds_where_a_covariate_peaks():
    X = pd.DataFrame({"symbol": [1, 0, 0, 0, 2, 0, 0, 0] * 10, "x": [0, 1] * 40})
    model = ActivityDrivenHMM(n_symbols=3, transition_covariates=["x"], transition_coef=[1.0])
    model.fit(source := InMemory(X, None, None, ["x"]))
    reserve_time(model, source.prepared, share=0.999)
    at_peak = np.e * model.transition_rates_.sum(axis=1)
    assert at_peak[:2] == pytest.approx(constants.HIGHEST_CHANCE)
