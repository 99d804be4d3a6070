"""Files that were saved once must load for ever."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import ActivityDrivenHMM, SubjectwiseHMM, read_events
from tests.expected import NA_AS_NAME, expecting
from tests.stored import assert_predicts_its_tables, assert_same


def test_the_hand_set_model_gives_what_enumerating_its_paths_does(version1):
    model = ActivityDrivenHMM.load(version1 / "hand_set.adhmm")
    score, posteriors = model.score_samples(np.column_stack([[1, 0, -1, 2, 0], range(4, 9)]))
    assert score == pytest.approx(-3.921688591569937, rel=1e-12)
    expected = [0.9914508298, 0.9231255927, 0.9275989416, 0.5597679895, 0.6184292471]
    assert_allclose(posteriors[:, 0], expected, rtol=1e-9)
    assert model.tol == -np.inf
    assert model.random_state.random() == np.random.default_rng(1).random()


def test_the_fitted_model_predicts_as_it_did(version1):
    model = ActivityDrivenHMM.load(version1 / "fitted.adhmm")
    expected = pd.read_csv(version1 / "fitted.csv")
    posteriors = model.predict_proba(expected[["symbol", "time"]])
    assert_allclose(posteriors[:, 0], expected["p0"], rtol=1e-10)
    assert model.monitor_.converged
    assert model.monitor_.iter == model.n_iter_


@expecting(NA_AS_NAME)
def test_the_subjects_models_give_the_timeline_that_they_did(version1):
    model = SubjectwiseHMM.load(version1 / "subjectwise.adhmm")
    timeline = model.timeline(read_events(version1 / "log.csv"))
    assert_same(timeline, version1 / "subjectwise.csv", rtol=1e-10)


def test_the_commands_pooled_model_gives_the_timeline_that_it_did(version1, tmp_path):
    assert_predicts_its_tables(version1 / "command", version1 / "log.csv", tmp_path, ["timeline"])
