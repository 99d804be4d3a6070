from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from adhmm_sklearn import ActivityDrivenHMM
from examples.paper import TAU, paper_model, true_model
from tests.oracle import WORKED_EXAMPLE, Truth, frame


def covariance_by_differences(log_likelihood, x, step=1e-4):
    shifts = step * np.eye(len(x))
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(u * v * log_likelihood(x + u * a + v * b) for u, v in signs) for a in shifts]
        for b in shifts
    ]
    return np.linalg.inv(-np.array(hessian) / (2 * step) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("tied", [False, True])
def test_errors_match_the_curvature_of_the_enumerated_likelihood(tied):
    f, g, rng = WORKED_EXAMPLE.f, WORKED_EXAMPLE.g, np.random.default_rng(0)
    mask = np.array([[1, 1, 0], [0, 1, 1]])

    def unpack(x):
        eps = [[x[3], x[4], 0], [0, x[5], x[3] + x[4] - x[5] if tied else x[6]]]
        tau = [[0, x[1]], [x[2], 0]]
        return Truth(np.array([x[0], 1 - x[0]]), np.array(tau), np.array(eps), f, g)

    truth = unpack([0.6, 0.5, 0.3, 0.5, 0.2, 0.3, 0.4])
    drawn = [truth.draw(rng, 4, missing=0.05)[0] for _ in range(1500)]
    kinds, counts = np.unique(drawn, axis=0, return_counts=True)
    X = pd.concat(frame(k, sequence=i, weight=counts[i]) for i, k in enumerate(kinds))
    model = truth.unfitted(emission_mask=mask, tie_emission_rates=tied, random_state=0)
    model.set_params(prior_strength=0, tol=1e-10).fit(X)

    x = [
        model.startprob_[0],
        *model.transition_rates_[[0, 1], [1, 0]],
        *model.emission_rates_[mask > 0],
    ]
    covariance = covariance_by_differences(
        lambda x: counts @ np.log([unpack(x).paths(kind)[1].sum() for kind in kinds]),
        np.array(x[: 7 - tied]),
    )
    last = np.array([0, 0, 0, 1, 1, -1]) if tied else np.eye(7)[6]
    expected = np.sqrt([*np.diag(covariance)[1:6], last @ covariance @ last])
    errors = model.standard_errors(X)
    found = [*errors.transition_rates[[0, 1], [1, 0]], *errors.emission_rates[mask > 0]]
    assert_allclose(found, expected, rtol=1e-4)
    assert_array_equal(errors.emission_status, np.where(mask, "ok", "forbidden"))


@pytest.mark.slow
def test_errors_with_destinations_and_closures_match_the_enumerated_likelihood():
    rng, moves = np.random.default_rng(0), ~np.eye(3, dtype=bool)
    truth = Truth.random(rng, period=2, revealing=True).with_destinations(rng)
    truth = replace(truth, tau=0.3 * moves, eps=0.8 * np.eye(3), h=truth.h**0.5)
    drawn = [truth.draw(rng, 3)[0] for _ in range(3000)]
    kinds, counts = np.unique(drawn, axis=0, return_counts=True)
    X = pd.concat(frame(k, sequence=i, weight=counts[i]) for i, k in enumerate(kinds))
    truth.closures = [[0, 1, 2]]
    frozen = {"startprob_init": truth.startprob, "emission_rates_init": truth.eps, "params": "t"}
    model = truth.unfitted(prior_strength=0, tol=1e-10, **frozen).fit(X)

    def log_likelihood(x):
        truth.tau[moves] = x
        return counts @ np.log([truth.paths(kind)[1].sum() for kind in kinds])

    covariance = covariance_by_differences(log_likelihood, model.transition_rates_[moves])
    found = model.standard_errors(X).transition_rates[moves]
    assert_allclose(found, np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.slow
def test_95_percent_intervals_cover():
    truth, covered = true_model("g"), []
    for seed in range(150):
        X, _ = truth.sample(20_160, seed, with_time=True)
        model = paper_model("g").fit(X)
        errors = model.standard_errors(X).transition_rates
        covered.extend((abs(model.transition_rates_ - TAU) < 1.96 * errors)[TAU > 0])
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("prior_strength", [0, 1])
def test_rates_without_an_error_say_why(prior_strength):
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.random(3000) < 0.2) % 3
    X = frame(path + 1)
    mask = np.ones((4, 4))
    mask[0, 2] = 0
    model = ActivityDrivenHMM(transition_mask=mask, prior_strength=prior_strength).fit(X)
    errors = model.standard_errors(X)
    assert errors.transition_status[0].tolist() == ["forbidden", "ok", "forbidden", "at bound"]
    assert errors.transition_status[3, 0] == errors.emission_status[3, 3] == "not identified"
    assert errors.emission_status[0, 0] == "at bound"
    assert_array_equal(np.isnan(errors.transition_rates), errors.transition_status != "ok")
    assert np.isnan(errors.emission_rates).all()
    binomial = np.sqrt(np.prod(model.transmat_[0, :2]) / np.sum(path[:-1] == 0))
    assert_allclose(errors.transition_rates[0, 1], binomial, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("prior_strength", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_states_that_the_data_cannot_tell_apart_are_not_identified(prior_strength, seed):
    # With sequences of two steps and one symbol, four outcomes cannot fix five parameters.
    rng = np.random.default_rng(seed)
    truth = Truth(np.ones(2) / 2, 0.2 * (1 - np.eye(2)), np.c_[[0.8, 0.2]], *np.ones((2, 1, 2)))
    X = np.concatenate([truth.draw(rng, 2)[0] for _ in range(1000)])
    starts = {"transition_rates_init": truth.tau, "emission_rates_init": truth.eps}
    model = truth.unfitted(**starts, prior_strength=prior_strength, random_state=0)
    errors = model.fit(X, [2] * 1000).standard_errors(X, lengths=[2] * 1000)
    assert set(errors.transition_status[truth.tau > 0]) == {"not identified"}
    assert np.isnan(errors.emission_rates).all()


def test_frozen_rates_are_fixed_and_sparse_rates_get_sparse_errors():
    X, _ = true_model("g").sample(5000, 0, with_time=True)
    errors = [
        paper_model("g", params="st", transition_mask=mask).fit(X).standard_errors(X)
        for mask in (None, sparse.csr_array(TAU > 0))
    ]
    assert set(np.diag(errors[0].emission_status)) == {"fixed"}
    assert_allclose(errors[1].transition_rates.data, errors[0].transition_rates[TAU > 0], rtol=1e-6)
    assert errors[1].transition_status.tolist() == ["ok"] * 6
