"""Labels that count from 0 get a warning, and records with true silence do not."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import OrdinalEncoder

from adhmm_sklearn import ActivityDrivenHMM, distributed

NIGHTS = np.repeat([1e-3, 1], 12)


def simulated(n_places, leave, seen, seed, **curves):
    model = ActivityDrivenHMM(**curves)
    model.startprob_, model.emission_rates_ = np.ones(n_places) / n_places, seen * np.eye(n_places)
    model.transition_rates_ = leave / (n_places - 1) * (1 - np.eye(n_places))
    return model.sample(1000, seed, with_time=True)


def warns(X, fit=ActivityDrivenHMM.fit, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(ActivityDrivenHMM(n_iter=0, **settings), X)
    return any("add 1 to the symbols" in str(each.message) for each in caught)


@pytest.mark.parametrize("n_places", [3, 8])
@pytest.mark.parametrize("leave", [0.08, 0.2])
def test_encoded_places_get_the_warning_and_its_remedies_end_it(n_places, leave):
    names = np.array(list("abcdefgh"))[simulated(n_places, leave, 1, 0)[1]]
    labels = OrdinalEncoder().fit_transform(names[:, None])
    timed = pd.DataFrame({"symbol": pd.Categorical(labels.ravel()), "time": range(1000)})
    assert warns(labels)
    assert warns(timed, emission_activity=NIGHTS, period=24)
    assert not warns(labels + 1)
    assert not warns(labels, n_components=n_places)


def test_dask_adds_up_the_evidence():
    X = pd.DataFrame({"symbol": np.repeat([0, 1, 2, 0] * 6, 5), "sequence": np.arange(120) // 20})
    assert not warns(X[:40])
    assert warns(dd.from_pandas(X, npartitions=3), distributed.fit)


@pytest.mark.parametrize("seen", [0.02, 0.3, 0.6, 0.9, 0.99])
@pytest.mark.parametrize("leave", [0.01, 0.1, 0.5])
def test_true_silence_gets_none(seen, leave):
    by_day = {"emission_activity": NIGHTS, "period": 24}
    for seed in range(3):
        assert not warns(simulated(3, leave, seen, seed)[0])
        X = simulated(3, leave, seen, seed, **by_day)[0]
        assert not warns(X, **by_day)
        assert not warns(X, emission_activity="learn", period=24)


def test_a_column_that_declares_the_missing_symbol_gets_none():
    labels = simulated(3, 0.1, 1, 0)[1]
    assert not warns(pd.DataFrame({"symbol": pd.Categorical(labels, [-1, 0, 1, 2])}))
