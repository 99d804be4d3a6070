"""What holds of a fit in every configuration, and that fits find the truth."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from tests.estimator.support import (
    as_truth,
    assert_same_fit,
    assert_valid,
    dense,
    records,
    unfinished,
)
from tests.oracle import Truth

pytestmark = unfinished


@st.composite
def configurations(draw, priors=(0, 1e-3, 1, 30)):
    """A true model, an estimator whose masks and curves allow it, and records simulated from it."""

    def one_of(*options):
        return draw(st.sampled_from(options))

    seed, revealing = draw(st.integers(0, 2**32)), draw(st.booleans())
    shape = one_of(2, 3, 1, 5), one_of(3, 2, 1, 6), one_of(4, 1, 7)
    truth = Truth.random(np.random.default_rng(seed), *shape, one_of(0, 0.3, 0.6), revealing)
    model = truth.unfitted(
        init=one_of("auto", "interpolate", "random"),
        prior_strength=one_of(*priors),
        acceleration=one_of("squarem", "anderson", None),
        tie_emission_rates=draw(st.booleans()),
        params=one_of("ste", "ste", "te", "se", "st", "t", ""),
        curves_per_state=one_of("", "t", "e", "te"),
        weekly=shape[2] == 7 and draw(st.booleans()),
        n_init=one_of(1, 1, 2),
        n_iter=one_of(12, 1, 5),
        random_state=seed % 100,
    )
    settings = {"n_components": None} if revealing else {}
    for letter, channel, rates in [("t", "transition", truth.tau), ("e", "emission", truth.eps)]:
        if form := one_of(None, np.array, sparse.csr_array):
            settings[f"{channel}_mask"] = form(rates > 0)
        settings[f"{channel}_activity"] = one_of(
            getattr(model, f"{channel}_activity"), None, "learn"
        )
        if letter not in model.params or one_of(False, False, True):
            settings[f"{channel}_rates_init"] = rates
    if "s" not in model.params:
        settings["startprob_init"] = truth.startprob
    X = records(truth, one_of((40, 25, 1), (3, 2), (150,)), seed, missing=one_of(0, 0.3))
    if draw(st.booleans()):
        X["weight"] = 3.0 / (1 + X.sequence) ** 2
    return truth, model.set_params(**settings), X


@pytest.mark.slow
@given(configurations())
def test_the_objective_never_falls_and_constraints_hold(configuration):
    truth, model, X = configuration
    history = np.array(model.fit(X).monitor_.history)
    assert np.isfinite(history).all()
    assert (np.diff(history) >= -1e-9 * (1 + np.abs(history[1:]))).all()
    learned = any(isinstance(c, str) for c in (model.transition_activity, model.emission_activity))
    if not (model.prior_strength or learned):
        assert model.score(X) >= history[-1] - 1e-9 * (1 + abs(history[-1]))

    assert_valid(model)
    if "s" not in model.params:
        assert_array_equal(model.startprob_, truth.startprob)
    for channel in ("transition", "emission"):
        mask, start, curve = (
            getattr(model, f"{channel}_{part}") for part in ("mask", "rates_init", "activity")
        )
        rates, activity = (getattr(model, f"{channel}_{part}_") for part in ("rates", "activity"))
        assert sparse.issparse(rates) == sparse.issparse(mask)
        rates, live = dense(rates), activity.any(axis=0)
        assert not rates[~live].any()
        assert mask is None or not rates[~dense(mask)].any()
        if channel[0] not in model.params:
            assert_array_equal(rates[live], start[live])
        if not isinstance(curve, str):
            assert_array_equal(activity, 1 if curve is None else curve)
        elif channel[0] not in model.curves_per_state:
            assert_allclose(activity, np.broadcast_to(activity[:, :1], activity.shape), rtol=1e-9)
    totals = dense(model.emission_rates_).sum(axis=1)
    if model.tie_emission_rates and "e" in model.params:
        assert_allclose(totals[totals > 0], totals.max(), rtol=1e-9)


@pytest.mark.slow
@given(configurations())
def test_the_order_of_rows_is_irrelevant(configuration):
    _, model, X = configuration
    shuffled = X.sample(frac=1, random_state=0)
    model.set_params(n_iter=min(model.n_iter, 5), n_init=1).fit(X)
    assert_same_fit(clone(model).fit(shuffled), model, rtol=1e-6)
    assert_array_equal(model.predict(shuffled), model.predict(X)[shuffled.index])


@pytest.mark.slow
@given(configurations(priors=[1]))
def test_held_out_scores_are_finite_wherever_masks_and_curves_allow(configuration):
    truth, model, X = configuration
    model.set_params(params="ste").fit(X)
    n_states, n_symbols = truth.eps.shape
    moves = ~np.eye(n_states, dtype=bool)
    if model.transition_mask is not None:
        moves &= dense(model.transition_mask)
    sightings = np.eye(n_states) if model.n_components is None else np.ones(truth.eps.shape)
    if model.emission_mask is not None:
        sightings = dense(model.emission_mask)
    curves = [
        curve > 0 if isinstance(curve, np.ndarray) else np.ones(truth.f.shape)
        for curve in (model.transition_activity, model.emission_activity)
    ]
    # A model under which everything that is allowed happens often.
    rates = moves / (n_states + 1), sightings / (n_symbols + 1)
    held_out = records(Truth(np.full(n_states, 1 / n_states), *rates, *curves), [8] * 10)
    assert np.isfinite(model.score(held_out))


DAY = 0.55 - 0.45 * np.cos(np.arange(12) * np.pi / 6)
TAU = np.array([[0, 0.10, 0.03], [0.04, 0, 0.12], [0.15, 0.02, 0]])
EMISSIONS = {
    "revealing": (np.diag([0.25, 0.15, 0.35]), {"n_components": None}),
    "fewer states than symbols": (
        np.array([[0.4, 0.2, 0, 0, 0, 0], [0, 0, 0.1, 0.3, 0, 0], [0, 0, 0, 0, 0.35, 0.35]]),
        {},
    ),
    "a symbol heard from several states": (
        np.array([[0.5, 0.15, 0.02], [0.1, 0.4, 0.1], [0.02, 0.2, 0.6]]),
        {},
    ),
}


def error(model, truth):
    """The largest error in a rate, under the best naming of the states."""
    found = as_truth(model)
    return min(
        max(
            np.abs(found.tau[np.ix_(order, order)] - truth.tau).max(),
            np.abs(found.eps[list(order)] - truth.eps).max(),
        )
        for order in itertools.permutations(range(3))
    )


# Each state has curves of its own, so it matters which symbols go with which state.
RECOVERIES = [
    (kind, init, order)
    for kind in EMISSIONS
    for init in ("auto", "random")
    for order in itertools.permutations(range(3))
    if order == (0, 1, 2) or (init == "auto" and kind != "revealing")
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "init", "order"), RECOVERIES, ids=str)
def test_the_fit_finds_the_truth_and_its_start_does_not(kind, init, order):
    eps, settings = EMISSIONS[kind]
    f, g = (np.column_stack([np.roll(DAY, shift * i) for i in range(3)]) for shift in (4, 1))
    truth = Truth(np.full(3, 1 / 3), TAU, eps[list(order)], f, g)
    rows, _ = truth.model().sample(150_000, random_state=0, with_time=True)
    model = truth.unfitted(**settings, init=init, random_state=0)
    if init == "random" and kind != "revealing":
        model.set_params(n_init=3, tol=1e-2)
    assert error(model.fit(rows), truth) < 0.015
    assert model.converged_
    assert model.score(rows) > truth.model().score(rows)
    assert error(model.set_params(n_iter=0).fit(rows), truth) > 0.015
