"""What version 0.3.0 pickled still opens, and gives the results that it gave."""

import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import read_events
from tests.archive.make_version3 import SETTINGS, results
from tests.released.make_0_3_0 import FOLDER, INPUTS
from tests.stored import assert_same_as_file, unpickled_with_dates


@pytest.mark.parametrize("name", SETTINGS)
def test_a_pickled_cohort_gives_the_results_that_it_did(name):
    model = unpickled_with_dates(FOLDER / f"{name}.pickle")
    for table, rows in results(model, read_events(INPUTS / "log.csv")).items():
        assert_same_as_file(rows, FOLDER / f"{name}_{table}.csv")


def test_a_pickled_estimator_with_covariates_gives_the_posteriors_that_it_did():
    model, X = pickle.loads((FOLDER / "hmm.pickle").read_bytes()), pd.read_csv(FOLDER / "hmm.csv")
    assert_allclose(model.predict_proba(X.drop(columns="first"))[:, 0], X["first"], rtol=1e-10)
