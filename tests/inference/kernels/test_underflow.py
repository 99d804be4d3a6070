"""Records whose only good explanation is, for a long time, too improbable for a float."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import logsumexp

from adhmm_sklearn import ActivityDrivenHMM
from tests.oracle import Truth, compact, frame


def constant(startprob, tau, eps):
    return Truth(*map(np.array, (startprob, tau, eps)), *np.ones((2, 1, len(startprob))))


@pytest.mark.parametrize("n_silent", [50, 90, 110, 130, 300, 5000])
@pytest.mark.parametrize("form", [lambda X: X, compact])
@pytest.mark.filterwarnings("ignore:.* began at 0")
def test_the_loud_state_survives_a_long_silence(n_silent, form):
    truth = constant([1.0, 0], [[0, 0.01], [0, 0]], [[0.9], [0]])
    model, X = truth.model(), form(frame([1] + [0] * n_silent + [1]))
    expected = 2 * np.log(0.9) + n_silent * np.log(0.1) + (n_silent + 1) * np.log(0.99)
    assert_allclose([model.score(X), model.decode(X)[0]], expected, rtol=1e-12)
    assert_array_equal(model.predict_proba(X), [[1, 0]] * len(X))
    assert_array_equal(model.filter_proba(X)[-1], [1, 0])
    assert not model.predict(X).any()
    assert not model.sample_paths(X, 3, random_state=0).any()
    assert not model.expected_flows(X).any()
    starts = {"transition_rates_init": truth.tau, "emission_rates_init": truth.eps}
    fitted = truth.unfitted(**starts, startprob_init=truth.startprob, prior_strength=0).fit(X)
    assert_allclose(fitted.emission_rates_[0, 0], 2 / (n_silent + 2), rtol=1e-12)


@pytest.mark.parametrize("n_sightings", [10, 400, 505, 2000])
def test_a_state_that_underflowed_comes_back_without_any_impossible_step(n_sightings):
    model = constant([0.5, 0.5], np.zeros((2, 2)), [[0.9], [0.01]]).model()
    X = frame([0] * 1000 + [1] * n_sightings)
    each = np.log(0.5) + 1000 * np.log([0.1, 0.99]) + n_sightings * np.log([0.9, 0.01])
    assert_allclose(model.score(X), logsumexp(each), rtol=1e-12)
    posterior = np.exp(each - logsumexp(each))
    assert_allclose(model.predict_proba(X), [posterior] * len(X), rtol=1e-9, atol=1e-30)
    assert_allclose(model.filter_proba(X)[-1], posterior, rtol=1e-9, atol=1e-30)


@pytest.mark.parametrize("rate", [1e-30, 1e-115, 1e-150, 1e-240])
def test_tiny_rates_count_in_full(rate):
    model = constant([1.0, 0], [[0, rate], [0, 0]], [[0.5, 0], [0, rate]]).model()
    X = frame([1, 2])
    assert_allclose(model.score(X), np.log(0.5) + 2 * np.log(rate), rtol=1e-12)
    assert_allclose(model.expected_flows(X), [[[0, 1], [0, 0]]], rtol=1e-12)


@pytest.mark.parametrize("distance", [5, 299])
def test_a_dash_along_a_sparse_chain(distance):
    model = ActivityDrivenHMM()
    model.startprob_ = np.eye(1, 300)[0]
    model.transition_rates_ = 0.01 * sparse.eye_array(300, k=1)
    model.emission_rates_ = 0.5 * sparse.eye_array(300)
    X = [1] + [0] * (distance - 1) + [distance + 1]
    expected = distance * np.log(0.01) + (distance + 1) * np.log(0.5)
    assert_allclose(model.score(X), expected, rtol=1e-12)
    assert_array_equal(model.predict(X), np.arange(distance + 1))
    assert_allclose(model.predict_proba(X), np.eye(distance + 1, 300), rtol=1e-12)


@pytest.mark.parametrize(("start", "expected"), [(1e-240, 1e-240), (1e-320, 0)])
def test_a_tiny_start_counts_in_full_or_not_at_all(start, expected):
    model = constant([1.0, start], [[0, 0.1], [0.1, 0]], np.eye(2) / 2).model()
    X = compact(frame([2] + [0] * 99))
    rest = constant([0, 1.0], [[0, 0.1], [0.1, 0]], np.eye(2) / 2).model().score(X)
    assert_allclose(np.exp(model.score(X) - rest), expected, rtol=1e-10)
