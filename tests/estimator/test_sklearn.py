"""The estimator among scikit-learn's own classes and checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    TimeSeriesSplit,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from adhmm_sklearn import ActivityDrivenHMM
from tests.estimator.support import GENERAL, as_truth, assert_same_fit, records, unfinished
from tests.oracle import Truth

pytestmark = unfinished
SPLITTERS = {
    "default": None,
    "KFold": KFold(3),
    "shuffled": KFold(3, shuffle=True, random_state=0),
    "GroupKFold": GroupKFold(3),
    "TimeSeriesSplit": TimeSeriesSplit(3),
}


def groups_for(cv, X):
    return {"groups": X.sequence} if isinstance(cv, GroupKFold) else {}


def enumerated_score(model, X):
    total = 0
    for _, rows in X.groupby("sequence"):
        times = range(rows.time.min(), rows.time.max() + 1)
        symbols = rows.set_index("time").symbol.reindex(times, fill_value=-1).to_numpy()
        total += np.log(as_truth(model).paths(symbols, times.start)[1].sum())
    return total


@pytest.mark.slow
@pytest.mark.parametrize("form", [pd.DataFrame.copy, pd.DataFrame.to_numpy])
@pytest.mark.parametrize("cv", SPLITTERS.values(), ids=SPLITTERS)
def test_every_fold_of_tiny_sequences_keeps_its_clock(cv, form):
    X = records(GENERAL, (4, 5, 6))
    model, groups = GENERAL.unfitted(n_iter=5, random_state=0), groups_for(cv, X)
    expected = [
        enumerated_score(clone(model).fit(X.iloc[train]), X.iloc[test])
        for train, test in (cv or KFold()).split(X, **groups)
    ]
    assert np.isfinite(expected).all()
    assert_allclose(cross_val_score(model, form(X), cv=cv, **groups), expected, rtol=1e-10)
    search = GridSearchCV(model, {"n_iter": [5]}, cv=cv).fit(form(X), **groups)
    assert_allclose(search.best_score_, np.mean(expected), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("cv", ["KFold", "GroupKFold", "TimeSeriesSplit"])
def test_a_grid_search_finds_the_true_curve_and_number_of_states(cv):
    curve = np.array([1, 0.7, 0.1, 0.1, 0.4])
    eps = np.array([[0.6, 0.2, 0.02], [0.02, 0.1, 0.5]])
    truth = Truth(np.ones(2) / 2, (1 - np.eye(2)) / 20, eps, np.ones((5, 2)), np.c_[curve, curve])
    X, cv = records(truth, (401, 402, 404)), SPLITTERS[cv]
    grid = {
        "init": ["interpolate", "random"],
        "random_state": [0, 1],
        "emission_activity": [None, curve, np.roll(curve, 1)],
        "n_components": [1, 2],
    }
    search = GridSearchCV(ActivityDrivenHMM(period=5, n_iter=8), grid, cv=cv, error_score="raise")
    search.fit(X, **groups_for(cv, X))
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_["emission_activity"] is curve
    assert search.best_params_["n_components"] == 2
    assert_same_fit(search.best_estimator_, clone(search.best_estimator_).fit(X))
    assert_array_equal(search.predict_proba(X), search.best_estimator_.predict_proba(X))


def test_a_fold_with_a_new_symbol_needs_n_symbols_or_categories():
    X = pd.DataFrame({"symbol": [1, 0, 1, 0, 2, 0, 1, 0, 3], "time": range(9)})
    with pytest.raises(ValueError, match="n_symbols"):
        cross_val_score(ActivityDrivenHMM(), X, cv=3, error_score="raise")
    declared = cross_val_score(ActivityDrivenHMM(n_symbols=3), X, cv=3)
    assert np.isfinite(declared).all()
    assert_array_equal(cross_val_score(ActivityDrivenHMM(), X.astype("category"), cv=3), declared)


def test_known_states_weights_and_durations_survive_a_split_of_polars_rows():
    pl = pytest.importorskip("polars")
    X = records(GENERAL).eval("time = 2 * time").eval("weight = 1 + sequence")
    X = X.assign(duration=1 + (X.symbol < 1), state=np.where(X.index % 9, -1, X.index % 2))
    model, cv = GENERAL.unfitted(n_iter=4, random_state=0), SPLITTERS["shuffled"]
    expected = [clone(model).fit(X.iloc[train]).score(X.iloc[test]) for train, test in cv.split(X)]
    assert_array_equal(cross_val_score(model, pl.DataFrame(X.to_dict("list")), cv=cv), expected)


@pytest.mark.slow
def test_a_pipeline_is_searched_pickled_and_asked():
    X, model = records(GENERAL), GENERAL.unfitted(n_iter=4, random_state=0)
    log = X.rename(columns={"time": "step"})
    rename = FunctionTransformer(pd.DataFrame.rename, kw_args={"columns": {"step": "time"}})
    grid = {"activitydrivenhmm__emission_activity": [GENERAL.g, "learn"]}
    search = GridSearchCV(make_pipeline(rename, model), grid, cv=2, error_score="raise").fit(log)
    pipeline = pickle.loads(pickle.dumps(search.best_estimator_))
    alone = clone(pipeline[-1]).fit(X)
    assert pipeline.score(log) == alone.score(X)
    assert_array_equal(pipeline.predict(log), alone.predict(X))
    assert "ActivityDrivenHMM" in pipeline._repr_html_()


def test_lengths_can_be_routed():
    rows, model = records(GENERAL)[["symbol", "time"]], GENERAL.unfitted(n_iter=2, random_state=0)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(clone(model).set_fit_request(lengths=True))
        pipeline.fit(rows, lengths=[60, 70, 80])
    assert_same_fit(pipeline[-1], model.fit(rows, [60, 70, 80]))


def test_a_clone_has_the_arguments_and_no_fit():
    model = GENERAL.unfitted(n_iter=2, random_state=0).fit(records(GENERAL))
    assert vars(clone(model)).keys() == model.get_params().keys()


def as_symbols(X):
    """Read the checks' tables of reals as symbols; leave what is no such table to be refused."""
    try:
        table = np.asarray(X)
        table = table.astype(float) if table.dtype.kind in "biufO" else None
    except (TypeError, ValueError):
        return X[:, 0] if isinstance(X, np.ndarray) else X
    if table is None or table.ndim not in (1, 2) or not table.size:
        return X
    return np.floor(table.reshape(len(table), -1)[:, 0] * 3) % 4


class Adapted(ActivityDrivenHMM):
    """The estimator, fed symbols that are made of the first column of any table."""

    def fit(self, X, y=None):
        return super().fit(as_symbols(X), y)

    def score(self, X, y=None):
        return super().score(as_symbols(X), y)

    def score_samples(self, X, lengths=None):
        return super().score_samples(as_symbols(X), lengths)

    def decode(self, X, lengths=None):
        return super().decode(as_symbols(X), lengths)


_FORM = "X's form may differ from call to call, and its columns are no features"
EXCUSED = {
    "check_methods_sample_order_invariance": "without a time column, the order is the data",
    "check_methods_subset_invariance": "a row's state depends on the rows around it",
    "check_fit1d": "a 1-D array of symbols is valid",
    "check_fit2d_predict1d": "a 1-D array of symbols is valid",
    "check_n_features_in": _FORM,
    "check_n_features_in_after_fitting": _FORM,
}


@parametrize_with_checks(
    [Adapted(n_symbols=3, n_iter=5), Adapted(2, n_symbols=3, n_iter=5)],
    expected_failed_checks=lambda _: EXCUSED,
)
def test_estimator_checks(estimator, check):
    check(estimator)
