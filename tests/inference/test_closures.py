"""Closures in fits and forecasts. `test_enumeration` has them in the other questions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.inference.e_step import PreparedSequences
from tests.estimator.support import (
    REVEALING,
    as_truth,
    assert_every_method_works,
    assert_same_fit,
    records,
    unfinished,
)
from tests.inference.routes import ROUTES, taking
from tests.oracle import compact, frame

CLOSED = replace(REVEALING, closures=[[0, -(2**62), 3], [1, 2, 5], [2, 6, 2**62]])


@pytest.mark.parametrize("route", ROUTES)
def test_a_forecast_is_conditional_on_the_closures_up_to_each_step(route):
    truth = CLOSED.with_destinations(np.random.default_rng(0))
    with taking(route):
        forecast = truth.model().forecast(frame([1, 0]), 5)
    expected = np.array([truth.posteriors([1, 0] + [-1] * n)[-1] for n in range(1, 6)])
    assert_allclose(forecast.states[0], expected, rtol=1e-10, atol=0)
    symbols = [states @ truth.emissions(t) for t, states in enumerate(expected, 2)]
    assert_allclose(forecast.symbols[0], symbols, rtol=1e-10, atol=0)


@unfinished
def test_a_step_of_the_fit_counts_only_open_paths():
    symbols, flat = [1, 0, 0, 2, 0, 0, 0, 3], replace(CLOSED, f=np.ones((4, 3)))
    starts = {"transition_rates_init": flat.tau, "emission_rates_init": flat.eps}
    model = flat.unfitted(startprob_init=flat.startprob, prior_strength=0, n_iter=1, **starts)
    flows = flat.flows(symbols).sum(axis=0)
    expected = flows / flows.sum(axis=1, keepdims=True)
    assert_allclose(model.fit(frame(symbols)).transmat_, expected, rtol=1e-10, atol=1e-13)


@unfinished
@pytest.mark.parametrize("prior_strength", [0, 1])
def test_a_fit_rises_and_is_the_same_on_compact_rows(prior_strength, tmp_path):
    X, settings = records(REVEALING, missing=0), {"n_components": None, "n_iter": 12}
    closed = replace(REVEALING, closures=[[0, 10, 30], [1, 25, 50]])
    model, other = (closed.unfitted(prior_strength=prior_strength, **settings) for _ in range(2))
    assert np.diff(model.fit(X).monitor_.history).min() > 0
    assert_same_fit(model, other.fit(compact(X)), rtol=1e-7)
    assert_every_method_works(model, X)
    assert_allclose(model.score(X[:6]), np.log(as_truth(model).paths(X["symbol"][:6])[1].sum()))
    model.save(tmp_path / "model")
    loaded = ActivityDrivenHMM.load(tmp_path / "model")
    assert storage.format_of(loaded) == 2
    assert not loaded.predict_proba(X)[X["time"].between(10, 29) & (X["symbol"] == 0), 0].any()


def test_they_are_read_at_each_call_and_simulation_ignores_them():
    model, X = REVEALING.model(random_state=0), frame([1, 0, 0, 2, 0, 0, 0, 3])

    def simulated():
        check = model.check_fit(X, n_replicates=5).sightings
        return model.sample(50)[1], check.observed, check.expected, model.periodic_distribution()

    before = simulated()
    model.set_params(closures=np.array(CLOSED.closures))
    assert_allclose(model.predict_proba(X), CLOSED.posteriors(X["symbol"]), rtol=1e-10)
    for ours, theirs in zip(simulated(), before, strict=True):
        assert_array_equal(ours, theirs)


def test_gaps_share_work_while_the_same_states_are_closed():
    symbols = np.tile([1, 0, 0, 0], 500)
    parameters = parameters_of(replace(REVEALING, closures=[[1, 1002, 2**62]]).model())
    records = PreparedSequences(read_rows(frame(symbols)).sequences, parameters)
    # The first sighting, and a gap of five steps before, across and after the change.
    assert records.stream.n_steps == 1 + 3 * 5


def test_a_long_row_is_closed_in_the_middle():
    X = pd.DataFrame({"symbol": [1, -1, 2], "time": [0, 1, 10**6], "duration": [1, 10**6 - 1, 1]})
    model = replace(REVEALING, closures=[[0, 500_000, 500_001], [1, 500_000, 500_001]]).model()
    # By then the chain has forgotten its start, so the closure costs its long-run occupancy.
    cost = np.log(model.periodic_distribution()[500_000 % 4, 2])
    assert_allclose(model.score(X) - REVEALING.model().score(X), cost, rtol=1e-9)


def test_closing_every_state_is_explained():
    model = replace(REVEALING, closures=[[state, 2, 3] for state in range(3)]).model()
    assert model.score(frame([1, 0, 0])) == -np.inf
    assert np.isfinite(model.score(frame([1, 0, 1])))
    with pytest.raises(ValueError, match=r"as far as time 2\. Check the closures"):
        model.predict(frame([1, 0, 0]))
    with pytest.raises(ValueError, match="closures leave no state"):
        model.forecast(frame([1]), 3)


@pytest.mark.parametrize(
    ("closures", "reason"),
    [
        ([0, 1, 2], "shape"),
        ([[0, 1]], "shape"),
        ([[0, 1, 2], [0, 1]], "shape"),
        ([[0, 1.5, 2]], "integers"),
        ([[0, 1, np.inf]], "open end"),
        ([[0, 1, 2**70]], "open end"),
        ("all", "integers"),
        ([[0, 1, 2], [3, 1, 2]], "row 1. The model has the states 0 to 2"),
        ([[-1, 1, 2]], "states 0 to 2"),
        ([[0, 5, 2]], "stops before it starts"),
    ],
)
def test_bad_closures_are_refused(closures, reason):
    truth, X = replace(REVEALING, closures=closures), frame([1, 2, 3])
    for call in (truth.unfitted().fit, truth.model().score):
        with pytest.raises(ValueError, match=f"^closures .*{reason}"):
            call(X)
