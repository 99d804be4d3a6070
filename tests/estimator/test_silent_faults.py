"""What could go wrong in a fit without a word."""

import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.estimator.fitting import one_blas_thread
from tests.expected import NO_SILENCE, NOT_CONVERGED, expecting

SYMBOLS = [1, 1, 0, 1, 2, 0, 2, 2, 1, 0]
BY_HAND = {
    "startprob": [0.3, 0.7],
    "transition_rates": [[0, 0.05], [0.1, 0]],
    "emission_rates": [[0.6, 0], [0, 0.4]],
}


def hand_set(model, **values):
    for name, value in (BY_HAND | values).items():
        setattr(model, f"{name}_", value)
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "params"), list(zip(BY_HAND, ["te", "se", "st"], strict=True)))
def test_values_set_by_hand_and_left_out_of_params_get_a_warning(name, params):
    with pytest.warns(UserWarning, match=f"{name}_init"):
        model = hand_set(ActivityDrivenHMM(params=params)).fit(SYMBOLS)
    model.fit(SYMBOLS)  # which replaces nothing
    for remedy in ({"warm_start": True}, {f"{name}_init": BY_HAND[name]}):
        model = hand_set(ActivityDrivenHMM(params=params, **remedy)).fit(SYMBOLS)
        assert_allclose(getattr(model, f"{name}_"), BY_HAND[name], rtol=1e-12)


@pytest.mark.parametrize(
    "X",
    [
        [-1] * 5,
        [np.nan] * 5,
        pd.DataFrame({"symbol": [-1, -1, 1], "sequence": [0, 0, 1], "weight": [1, 1, 0]}),
    ],
)
def test_a_fit_to_nothing_but_missing_rows_warns(X):
    with pytest.warns(UserWarning, match="learns nothing"):
        ActivityDrivenHMM(n_symbols=2).fit(X)


@pytest.mark.filterwarnings("error")
def test_known_states_are_something_to_learn_from():
    X = pd.DataFrame({"symbol": -1, "state": [0, 0, 0, 0, 1]})
    model = ActivityDrivenHMM(n_symbols=2, prior_strength=0).fit(X)
    assert_allclose(model.transition_rates_[0, 1], 1 / 4, rtol=1e-12)


@expecting(NO_SILENCE)
@pytest.mark.parametrize(
    ("curve", "times", "when"),
    [
        ([0, 1], [0, 1], r"time 0 \(phase 0\)"),
        ([1, 0, 0], [4, 6], r"time 5 \(phase 2\)"),
        ([0, 0], [2, 4], r"time 3 \(phase 1\)"),
    ],
)
def test_a_move_that_the_curve_forbids_is_blamed_on_the_curve(curve, times, when):
    model = ActivityDrivenHMM(transition_activity=curve, period=len(curve))
    with pytest.raises(ValueError, match=when) as error:
        model.fit(np.column_stack([[1, 2], times]))
    assert "transition_activity" in str(error.value)
    assert "prior" not in str(error.value)


def test_a_move_that_the_mask_forbids_is_not():
    model = ActivityDrivenHMM(transition_activity=[0, 1], period=2, transition_mask=np.eye(2))
    with pytest.raises(ValueError, match="Check the masks"):
        model.fit([[1, 0], [2, 1]])


@expecting(NOT_CONVERGED)
@pytest.mark.parametrize(("weight", "strength"), [(1e12, 1), (1, 1e-14), (1e12, 1e-6)])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"tie_emission_rates": True},
        {"emission_activity": [1, 0.5]},
        {"emission_activity": "learn", "transition_activity": "learn", "curves_per_state": "t"},
        {"destination_activity": "learn", "leave_prior": [0.1, 0.1]},
    ],
)
def test_a_prior_keeps_held_out_scores_finite_under_any_weight(weight, strength, arguments):
    X = pd.DataFrame({"symbol": [1, 2] * 200, "time": range(400), "weight": weight})
    model = ActivityDrivenHMM(period=2, prior_strength=strength, n_iter=20, **arguments)
    model.fit(X)
    # Neither silence nor a stay came in training.
    assert np.isfinite(model.score(np.column_stack([[1, 1, 1, 0, 0, 2, 2, 2], range(8)])))


@pytest.mark.slow
@expecting(NOT_CONVERGED)
@pytest.mark.parametrize(
    ("shrinkage", "strength", "weight"), [(1e6, 0, 1), (1e10, 0, 1), (1, 1, 1e12)]
)
def test_the_objective_never_falls_when_rates_reach_their_bound(shrinkage, strength, weight):
    model = ActivityDrivenHMM(period=5, transition_activity="learn", curves_per_state="t")
    model.set_params(shrinkage=shrinkage, prior_strength=strength, n_iter=20, acceleration=None)
    rng = np.random.default_rng(0)
    for _ in range(20):
        symbols = (np.cumsum(rng.random(20) < 0.9) % 3 + 1) * (rng.random(20) < 0.7)
        X = pd.DataFrame({"symbol": symbols, "time": range(20), "weight": weight})
        history = np.array(model.fit(X).monitor_.history)
        assert np.diff(history).min() >= -1e-10 * abs(history[-1])


def test_fits_that_reach_one_optimum_sort_to_one_model():
    truth = hand_set(ActivityDrivenHMM(2), emission_rates=[[0.6, 0.1, 0.1], [0.05, 0.1, 0.5]])
    X, _ = truth.sample(1000, random_state=0)
    fits = [
        ActivityDrivenHMM(2, init="random", tol=1e-8, random_state=seed).fit(X)
        for seed in range(10)
    ]
    assert {fit.emission_rates_[0].argmax() for fit in fits} == {0, 2}
    first, *others = (fit.sort_states() for fit in fits)
    assert first.emission_rates_.argmax(axis=1).tolist() == [0, 2]
    for other in others:
        assert_allclose(other.predict_proba(X), first.predict_proba(X), atol=1e-3)


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_sorting_carries_along_all_that_is_by_state(container):
    rng = np.random.default_rng(0)
    model = ActivityDrivenHMM(
        period=3,
        emission_mask=container(np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]], dtype=bool)),
        transition_mask=container(np.array([[0, 1, 1], [1, 0, 1], [1, 0, 0]], dtype=bool)),
        transition_activity=rng.uniform(0.3, 1, (3, 3)),
        emission_activity=[1, 0.5, 0.7],
        destination_activity=rng.uniform(0.3, 1, (3, 3)),
        move_prior=container(rng.random((3, 3))),
        leave_prior=[0.1, 0.2, 0.3],
        move_prior_strength=2,
        closures=[[0, 0, 3]],
        tol=1e-12,
    )
    X = np.column_stack([[1, 0, 0, 2, 0, 3, 0, 0, 1, 1, 0, 3, 2], range(13)])
    expected = model.fit(X).predict_proba(X)
    ordered = model.sort_states()
    assert_allclose(ordered.predict_proba(X), expected[:, [1, 2, 0]], atol=1e-12)
    assert_allclose(clone(ordered).fit(X).predict_proba(X), expected[:, [1, 2, 0]], atol=1e-5)
    assert_array_equal(model.predict_proba(X), expected)


def test_a_notebook_shows_a_sparse_model_without_making_it_dense():
    n = 4000
    model = hand_set(
        ActivityDrivenHMM(),
        startprob=np.full(n, 1 / n),
        transition_rates=sparse.eye_array(n, k=1, format="csr") / 10,
        emission_rates=sparse.eye_array(n, format="csr") / 2,
    )
    tracemalloc.start()
    page = model._repr_mimebundle_()["text/html"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "ActivityDrivenHMM" in page
    assert peak < n * n  # an eighth of one dense matrix


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_fit_takes_one_blas_thread_and_gives_the_others_back(monkeypatch):
    m_step, during = ActivityDrivenHMM._do_mstep, []
    monkeypatch.setattr(
        ActivityDrivenHMM, "_do_mstep", lambda *args: during.append(blas_threads()) or m_step(*args)
    )
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        ActivityDrivenHMM().fit(SYMBOLS)
        assert blas_threads() == before
    assert during[0] <= {1}


def test_limits_that_overlap_in_two_threads_leave_none_behind():
    entered, released = threading.Event(), threading.Event()

    def hold():
        with one_blas_thread():
            entered.set()
            released.wait(30)

    with threadpool_limits(2, "blas"):
        before, other = blas_threads(), threading.Thread(target=hold)
        with one_blas_thread():
            other.start()
            entered.wait(30)
        released.set()
        other.join()
        assert blas_threads() == before
