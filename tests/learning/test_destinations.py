"""Destination curves: the objective, its maximum, and what is recovered from simulations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.special import softmax
from sklearn.exceptions import NotFittedError

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage
from tests.estimator.support import (
    REVEALING,
    assert_every_method_works,
    assert_same_fit,
    records,
    unfinished,
)
from tests.oracle import Truth, frame

pytestmark = unfinished


@pytest.mark.slow
@given(
    seed=st.integers(0, 2**32),
    destinations=st.sampled_from([None, "given", "learn"]),
    priors=st.booleans(),
    acceleration=st.sampled_from([None, "squarem", "anderson"]),
    period=st.sampled_from([1, 3, 7, 14, 336]),
)
def test_the_objective_never_falls(seed, destinations, priors, acceleration, period):
    rng = np.random.default_rng(seed)
    n, revealing = rng.choice([1, 2, 3, 6]), rng.random() < 0.7
    truth = Truth.random(rng, n, 3, period, revealing=revealing).with_destinations(rng)
    settings = {
        "n_components": None if revealing else n,
        "destination_activity": truth.h if destinations == "given" else destinations,
        "destination_smoothness": rng.choice([1e-3, 1, 100]),
        "weekly": period % 7 == 0,
        "prior_strength": rng.choice([0, 2.5]),
        "transition_mask": sparse.csr_array(rng.random((n, n)) < 0.9),
        "params": str(rng.choice(["ste", "ste", "se"])),
    }
    truth.tau *= settings["transition_mask"].toarray()
    if settings["params"] == "se":
        settings["transition_rates_init"] = truth.tau
    elif rng.random() < 0.5:
        settings |= {"transition_activity": "learn", "curves_per_state": "t"}
    if n > 2 and rng.random() < 0.3 and settings["params"] == "ste":
        settings |= {"closures": [[0, 10, 40]], "transition_mask": None}
    if priors:
        settings |= {
            "move_prior": rng.random((n, n)) * (rng.random((n, n)) < 0.8),
            "move_prior_strength": rng.choice([0, 1, 100], n),
            "leave_prior": rng.choice([0, 0.05, 0.9], n),
            "leave_prior_strength": rng.choice([0, 1, 100], n),
        }
    model = truth.unfitted(acceleration=acceleration, n_iter=15, random_state=0, **settings)
    history = np.array(model.fit(records(truth, seed=seed)).monitor_.history)
    assert (np.diff(history) >= -1e-10 * abs(history[1:])).all()


def test_every_method_works_and_the_file_keeps_the_curves(tmp_path):
    rng = np.random.default_rng(0)
    truth = Truth.random(rng, period=14, revealing=True).with_destinations(rng)
    X = records(truth)
    model = truth.unfitted(n_components=None, destination_activity="learn", weekly=True).fit(X)
    assert_every_method_works(model, X)
    model.save(tmp_path / "model")
    loaded = ActivityDrivenHMM.load(tmp_path / "model")
    assert storage.format_of(loaded) == 2
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    logs = np.log(model.destination_activity_)
    assert abs(logs).max() > 0.1
    assert_allclose([*logs.mean(axis=0), *logs.mean(axis=1)], 0, atol=1e-12)


def commuting(period, size=1.5):
    """Give four places, each of which draws the moves at its own time of day."""
    angles = 2 * np.pi * (np.arange(period)[:, None] / period - np.arange(4) / 4)
    tau = 0.3 * softmax(np.where(np.eye(4), -np.inf, np.arange(4) / 3), axis=1)
    flat = np.ones((period, 4))
    return Truth(np.ones(4) / 4, tau, 0.5 * np.eye(4), flat, flat, np.exp(size * np.cos(angles)))


def stated_terms(period, weekly):
    """The terms of log h, as docs/model.md gives them: waves, and hours of two steps."""
    day = period // 7 if weekly else period

    def waves(most):
        k = np.arange(1, min(most, day // 2) + 1)
        angles = 2 * np.pi * np.arange(period)[:, None] * k / day
        return np.hstack([np.cos(angles) / k**1.5, np.sin(angles) / k**1.5])

    terms = waves(8)
    if weekly:
        weekend = gaussian_filter1d(1.0 * (np.arange(period) >= 5 * day), day / 16, mode="wrap")
        extra = 0.5 * weekend[:, None] * np.column_stack([np.ones(period), waves(4)])
        terms = np.hstack([terms, extra, 0.3 * np.repeat(np.eye(168), 2, axis=0)])
    return terms - terms.mean(axis=0)


@pytest.mark.parametrize(("period", "weekly"), [(6, False), (336, True)])
def test_learned_curves_and_shares_maximise_the_stated_objective(period, weekly):
    # With every state seen, where the moves go is a multinomial regression.
    _, path = commuting(period).model().sample(3000, 0)
    moves, allowed = np.zeros((period, 4, 4)), ~np.eye(4, dtype=bool)
    np.add.at(moves, (np.arange(2999) % period, path[:-1], path[1:]), path[:-1] != path[1:])
    terms, smoothness, pseudo_moves = stated_terms(period, weekly), 0.7, 2.0 * allowed

    def unpack(x):
        logits = np.where(allowed, x[:16].reshape(4, 4), -np.inf)
        return softmax(logits, axis=1), np.exp(terms @ x[16:].reshape(-1, 4))

    def loss(x):
        shares, h = unpack(x)
        chances = shares * h[:, None] / (h @ shares.T)[:, :, None]
        value = np.sum(moves[:, allowed] * np.log(chances[:, allowed]))
        value += 2 * np.log(shares[allowed]).sum() - smoothness / 2 * x[16:] @ x[16:]
        excess = moves - moves.sum(axis=2, keepdims=True) * chances
        by_logits = excess.sum(axis=0) + pseudo_moves - 6 * shares
        by_terms = (terms.T @ excess.sum(axis=1)).ravel() - smoothness * x[16:]
        return -value, -np.append(by_logits, by_terms)

    start, exact = np.zeros(16 + 4 * terms.shape[1]), {"ftol": 1e-15, "gtol": 1e-8}
    shares, h = unpack(minimize(loss, start, jac=True, method="L-BFGS-B", options=exact).x)
    model = ActivityDrivenHMM(destination_activity="learn", period=period, weekly=weekly, tol=1e-10)
    model.set_params(move_prior=allowed, move_prior_strength=6, destination_smoothness=smoothness)
    rates = model.fit(frame(path + 1)).transition_rates_
    assert_allclose(model.destination_activity_, h, rtol=1e-4)
    assert_allclose(rates / rates.sum(axis=1, keepdims=True), shares, rtol=1e-4)


@pytest.mark.parametrize("acceleration", [None, "squarem", "anderson"])
def test_known_curves_are_recovered_from_sparse_sightings(acceleration):
    truth = commuting(24)
    X, _ = truth.model().sample(100_000, 0, with_time=True)
    model = ActivityDrivenHMM(destination_activity="learn", period=24, acceleration=acceleration)

    def errors(model):
        of_curves = abs(np.log(model.destination_activity_ / truth.h)).mean()
        return np.array([of_curves / 0.1, abs(model.transition_rates_ - truth.tau).max() / 0.008])

    assert (errors(model.set_params(n_iter=0).fit(X)) > 1).all()
    assert (errors(model.set_params(n_iter=500).fit(X)) < 1).all()


def test_rates_are_recovered_under_given_curves():
    truth = commuting(24)
    truth.h *= [1, 5, 1, 0.2]
    X, _ = truth.model().sample(100_000, 0, with_time=True)
    model = truth.unfitted(n_components=None)
    assert abs(model.set_params(n_iter=0).fit(X).transition_rates_ - truth.tau).max() > 0.1
    assert abs(model.set_params(n_iter=500).fit(X).transition_rates_ - truth.tau).max() < 0.015
    assert_array_equal(model.destination_activity_, truth.h)


def test_matrices_and_simulated_moves_follow_the_definition():
    truth = REVEALING.with_destinations(np.random.default_rng(0))
    model, expected = truth.model(), np.array([truth.moves(t) for t in range(4)])
    assert_allclose([model.transmat_at(t) for t in range(-4, 0)], expected, rtol=1e-12)
    assert_allclose(model.transmat_, expected.mean(axis=0), rtol=1e-12)
    _, path = model.sample(400_000, 0)
    counts = np.zeros((4, 3, 3))
    np.add.at(counts, (np.arange(len(path) - 1) % 4, path[:-1], path[1:]), 1)
    steps = counts.sum(axis=2, keepdims=True)
    assert (abs(counts - steps * expected) < 4 * np.sqrt(steps * expected)).all()


def test_a_large_sparse_model_is_fitted_as_a_dense_one_would_be(monkeypatch):
    ring = sparse.csr_array(np.roll(np.eye(150), 1, axis=1) + np.roll(np.eye(150), -1, axis=1))
    rng = np.random.default_rng(0)
    X = frame((np.cumsum(rng.integers(-1, 2, 2000)) % 150 + 1) * (rng.random(2000) < 0.7))
    settings = {"destination_activity": "learn", "period": 5, "transition_mask": ring, "n_iter": 6}
    by_entries = ActivityDrivenHMM(**settings).fit(X)
    monkeypatch.setattr("adhmm_sklearn.model.parameters._FEW_CELLS", np.inf)
    by_matrices = ActivityDrivenHMM(**settings).fit(X)
    assert_same_fit(by_entries, by_matrices, rtol=1e-9)
    assert_allclose(by_entries.destination_activity_, by_matrices.destination_activity_, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "weekly"), [(24, False), (168, True), (336, True)])
def test_a_warm_start_resumes_and_further_starts_lose_nothing(period, weekly):
    X, _ = commuting(24).model().sample(3000, 0, with_time=True)
    model = ActivityDrivenHMM(destination_activity="learn", period=period, weekly=weekly, tol=1e-7)
    reached = model.fit(X).monitor_.history[-1]
    resumed = model.set_params(warm_start=True).fit(X).monitor_.history
    assert_allclose(resumed[0], reached, rtol=0, atol=1e-6)
    model.set_params(warm_start=False, n_init=3, random_state=0).fit(X)
    assert model.monitor_.history[-1] >= reached - 1e-6


@pytest.mark.parametrize(("period", "weekly", "n_terms"), [(6, False, 5), (14, True, 13)])
def test_criteria_count_the_curves_by_how_free_they_are(period, weekly, n_terms):
    X, _ = commuting(period, 0.5).model().sample(20_000, 0, with_time=True)
    model = ActivityDrivenHMM(destination_activity="learn", period=period, weekly=weekly)
    for smoothness, expected in [(1e-5, 3 * n_terms), (1e9, 0)]:
        model.set_params(destination_smoothness=smoothness).fit(X)
        assert_allclose(model.aic(X) / 2 + model.score(X), 19 + expected, rtol=0, atol=0.01)


def test_with_one_way_out_there_is_nothing_to_learn():
    X = records(Truth.random(np.random.default_rng(0), 2, revealing=True))
    model = ActivityDrivenHMM(destination_activity="learn", period=14, weekly=True).fit(X)
    assert_allclose(model.destination_activity_, 1, rtol=1e-9)
    assert_allclose(model.n_curve_parameters_, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (np.ones(4), "all destinations share"),
        (np.ones((5, 3)), r"needs \(period, n_components\)"),
        (np.ones((4, 2)), r"needs \(period, n_components\)"),
        (np.eye(4, 3), r"0.0 at \[0, 1\].* positive.* transition_mask"),
        (np.full((4, 3), 1e60), "positive"),
        (np.full((4, 3), np.nan), "finite"),
        ("fit", 'None, an array or "learn"'),
    ],
)
def test_bad_curves_are_refused(value, reason):
    truth = replace(REVEALING, h=value)
    for call in (truth.unfitted().fit, truth.model().score):
        with pytest.raises(ValueError, match=f"^destination_activity .*{reason}"):
            call(frame([1, 2, 3]))


def test_learning_needs_a_period_a_penalty_and_a_fit():
    X = frame([1, 2, 3])
    with pytest.raises(ValueError, match="needs a period"):
        ActivityDrivenHMM(destination_activity="learn").fit(X)
    with pytest.raises(ValueError, match="destination_smoothness must be a number"):
        ActivityDrivenHMM(destination_smoothness=0).fit(X)
    with pytest.raises(NotFittedError, match="set destination_activity_ by hand"):
        replace(REVEALING, h="learn").model().score(X)
