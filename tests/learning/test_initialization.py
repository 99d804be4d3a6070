from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.activity import raised_cosine
from tests.expected import NOT_CONVERGED, expecting
from tests.oracle import Truth, compact, frame

pytestmark = expecting(NOT_CONVERGED)


def interpolate_as_the_paper_says(symbols, f, start):
    seen = np.flatnonzero(symbols > 0)
    path = np.full(len(symbols), symbols[seen[0]] - 1)
    for before, after in pairwise(seen):
        levels = [f[(start + t) % len(f), symbols[before] - 1] for t in range(before + 1, after)]
        path[before + 2 + np.argmax(levels) if levels else after :] = symbols[after] - 1
    return path


@pytest.mark.slow
@given(st.integers(0, 2**32))
def test_the_start_is_the_fit_to_the_interpolated_path(seed):
    rng = np.random.default_rng(seed)
    truth = Truth.random(rng, period=rng.integers(1, 7), revealing=True)
    symbols, _ = truth.draw(rng, 80, start=3, missing=0.1)
    symbols[[20, 40, 60]] = 1, 2, 3
    path = interpolate_as_the_paper_says(symbols, truth.f, 3)
    settings = {"n_components": None, "prior_strength": 0}
    # With every state known, one EM step from anywhere is that fit.
    expected = truth.unfitted(**settings, init="random", random_state=0, n_iter=1)
    expected.fit(frame(symbols, 3, state=path))
    for X in (frame(symbols, 3), compact(frame(symbols, 3))):
        start = truth.unfitted(**settings, init="interpolate", n_iter=0).fit(X)
        assert_allclose(start.startprob_, np.bincount(path) / 80, rtol=1e-12)
        assert_allclose(start.transition_rates_, expected.transition_rates_, rtol=1e-9, atol=1e-14)
        assert_allclose(start.emission_rates_, expected.emission_rates_, rtol=1e-9)


def test_a_forbidden_jump_is_routed_through_a_state_that_was_never_seen():
    chain = np.eye(3, k=1) + np.eye(3, k=-1)
    X = [1, 1, 0, 3, 3, 0, 1]
    model = ActivityDrivenHMM(transition_mask=chain, prior_strength=0).fit(X)
    assert model.predict(X).tolist() == [0, 0, 1, 2, 2, 1, 0]


def test_symbols_that_keep_company_start_in_one_state():
    eps = np.array([[2, 0, 2, 0, 2, 0], [0, 2, 0, 2, 0, 2]]) / 10
    truth = Truth(np.ones(2) / 2, 0.05 * (1 - np.eye(2)), eps, *np.ones((2, 1, 2)))
    X, _ = truth.model().sample(2000, 0)
    homes = ActivityDrivenHMM(2, n_iter=0, random_state=0).fit(X).emission_rates_.argmax(axis=0)
    assert homes.tolist() in ([0, 1] * 3, [1, 0] * 3)


def test_among_many_states_each_group_of_symbols_starts_where_its_curve_fits():
    g = np.column_stack([raised_cosine(12, n=1.2, shift=2 * state) for state in range(6)])
    eps = np.kron(np.eye(6), [0.3, 0.3])
    truth = Truth(np.ones(6) / 6, 0.004 * (1 - np.eye(6)), eps, np.ones((12, 6)), g)
    X, _ = truth.model().sample(20_000, 0, with_time=True)
    start = truth.unfitted(n_iter=0, random_state=0).fit(X)
    assert start.emission_rates_.argmax(axis=0).tolist() == eps.argmax(axis=0).tolist()


@pytest.mark.parametrize(
    ("X", "settings"),
    [
        # Death is never seen, so the guessed path never moves.
        (
            [1, 0, 1, 1] + [0] * 12,
            {"transition_mask": [[0, 1], [0, 0]], "emission_mask": [[1], [0]]},
        ),
        # The prior on moves is switched off, and no move is guessed.
        (
            [1, 0, 1, 1] + [0] * 12,
            {"emission_mask": [[1], [0]], "move_prior_strength": 0, "leave_prior_strength": 0},
        ),
        # The subject starts in a state that is never seen.
        (
            [0] * 12 + [1, 1, 0, 1],
            {"emission_mask": [[1], [0]], "transition_mask": np.eye(2, k=-1)},
        ),
    ],
)
def test_what_the_guessed_path_never_does_can_still_be_learned(X, settings):
    settings = {"prior_strength": 0, "tol": 1e-9, "n_iter": 5000} | settings
    guess = ActivityDrivenHMM(**settings | {"n_iter": 0}).fit(X)
    best = ActivityDrivenHMM(init="random", n_init=10, random_state=0, **settings).fit(X)
    guessed, found = (np.append(each.startprob_, each.transition_rates_) for each in (guess, best))
    assert found[guessed == 0].max() > 0.05
    assert_allclose(ActivityDrivenHMM(**settings).fit(X).score(X), best.score(X), atol=1e-3)


@pytest.mark.parametrize("n_silent", [1, 12])
def test_a_given_rate_of_zero_gets_a_warning_only_if_the_likelihood_rises_with_it(
    n_silent, recwarn
):
    model = ActivityDrivenHMM(
        emission_mask=[[1], [0]], transition_rates_init=np.zeros((2, 2)), prior_strength=0
    )
    # At a rate of 0, the slope is the sum over the last silences of 1 / (1 - p) ** k, less the
    # number of steps that a move can follow. That is 2.25 - 8 or, for twelve, 122 - 19.
    assert not model.fit([1, 0, 1, 0, 1, 0, 1, 1] + [0] * n_silent).transition_rates_.any()
    warned = any("transition_rates_[0, 1] began at 0" in str(each.message) for each in recwarn)
    assert warned == (n_silent == 12)
