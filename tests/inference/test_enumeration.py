"""Every question about hidden states, against enumeration of all paths, by every route."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare

from tests.inference.routes import ROUTES, taking
from tests.oracle import WORKED_EXAMPLE, Truth, compact, frame

EXACT = {"rtol": 1e-10, "atol": 1e-13}


@st.composite
def problems(draw):
    """A small model, and symbols, a start time and known states that it can explain."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_states, most = draw(
        st.sampled_from([(1, 5), (2, 8), (3, 7), (4, 6), (5, 5), (9, 4), (18, 3)])
    )
    truth = Truth.random(
        rng,
        n_states,
        n_symbols=draw(st.integers(1, 4)),
        period=draw(st.integers(1, 4)),
        zeros=draw(st.sampled_from([0, 0.3, 0.7])),
        revealing=draw(st.booleans()),
    )
    truth = truth.with_destinations(rng) if draw(st.booleans()) else truth
    start = draw(st.sampled_from([0, 1, -7, 2**61]))
    symbols, states = truth.draw(rng, draw(st.integers(1, most)), start, missing=0.2)
    known = np.where(rng.random(len(states)) < draw(st.sampled_from([0, 0.3])), states, -1)
    if draw(st.booleans()):
        # The true path may be in a closed state where it is seen or known.
        hidden = np.where((symbols > 0) | (known >= 0), -1, states)
        truth = truth.with_closures(rng, hidden, start)
    return truth, symbols, start, known


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@given(problems())
def test_every_answer_matches_enumeration(route, problem):
    truth, symbols, start, known = problem
    model, X = truth.model(), frame(symbols, start, state=known)
    paths, joint = truth.paths(symbols, start, known)
    filtered = [truth.posteriors(symbols[:n], start, known)[-1] for n in range(1, len(X) + 1)]
    flows = truth.flows(symbols, start, known) * (1 - np.eye(len(truth.tau)))
    with taking(route):
        assert_allclose(model.score(X), np.log(joint.sum()), **EXACT)
        assert_allclose(model.predict_proba(X), truth.posteriors(symbols, start, known), **EXACT)
        assert_allclose(model.filter_proba(X), filtered, **EXACT)
        assert_allclose(model.expected_flows(X), flows, **EXACT)
        log_prob, path = model.decode(X)
        drawn = model.sample_paths(X, 20, random_state=0)
    assert_allclose(log_prob, np.log(joint.max()), **EXACT)
    assert_allclose(joint[(paths == path).all(axis=1)], joint.max(), rtol=1e-10)
    assert all(joint[(paths == each).all(axis=1)] > 0 for each in drawn)


@pytest.mark.slow
@given(problems())
def test_forecast_is_the_ratio_of_likelihoods(problem):
    truth, symbols, start, _ = problem
    truth, symbols = replace(truth, closures=None), symbols[:2]
    forecast = truth.model().forecast(frame(symbols, start), 2)
    assert_allclose(forecast.states[0], truth.posteriors([*symbols, -1, -1], start)[-2:], **EXACT)
    before = truth.paths(symbols, start)[1].sum()
    for symbol in range(min(truth.eps.shape[1], 3) + 1):
        for ahead, appended in enumerate([[symbol], [-1, symbol]]):
            after = truth.paths([*symbols, *appended], start)[1].sum()
            assert_allclose(forecast.symbols[0, ahead, symbol], after / before, **EXACT)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("n_states", "n_steps"), [(2, 6), (3, 4), (9, 2)])
@pytest.mark.parametrize("destinations", [False, True])
def test_whole_paths_are_drawn_in_proportion(route, n_states, n_steps, destinations):
    rng = np.random.default_rng(n_states)
    truth = Truth.random(rng, n_states)
    truth = truth.with_destinations(rng) if destinations else truth
    symbols, _ = truth.draw(rng, n_steps, start=1, missing=0.2)
    truth.closures = [[0, 2, 3]] if destinations else None
    _, joint = truth.paths(symbols, 1)
    with taking(route):
        drawn = truth.model().sample_paths(frame(symbols, 1), 200_000, random_state=1)
    counts = np.bincount(drawn @ n_states ** np.arange(n_steps)[::-1], minlength=len(joint))
    assert not counts[joint == 0].any()
    counts, expected = counts[joint > 0], joint[joint > 0] / joint.sum() * len(drawn)
    rare = expected < np.sort(expected)[3] + 5
    pooled = [np.append(each[~rare], each[rare].sum()) for each in (counts, expected)]
    assert chisquare(*pooled).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_many_shuffled_compact_sequences_are_each_answered_alone(
    route, seed, revealing, destinations
):
    rng = np.random.default_rng(seed)
    truth = Truth.random(rng, revealing=revealing)
    truth = truth.with_destinations(rng) if destinations else truth
    truth.eps *= 0.5
    truth.closures = [[0, -(2**62), -1], [1, -3, 2], [1, 1, 4], [0, 6, 2**62]] if seed % 2 else None
    model, parts, score, posteriors, flows = truth.model(), [], 0, [], 0
    for label, weight in zip("cab", [2, 0.5, 1], strict=True):
        start = int(rng.integers(-5, 5))
        symbols, _ = truth.draw(rng, rng.integers(1, 8), start, missing=0.3)
        parts.append(frame(symbols, start, sequence=label, weight=weight))
        score += weight * np.log(truth.paths(symbols, start)[1].sum())
        posteriors.append(truth.posteriors(symbols, start))
        flows += weight * truth.flows(symbols, start) * (1 - np.eye(3))
    full = pd.concat(parts, ignore_index=True)
    X = compact(full).sample(frac=1, random_state=seed % 1000)
    with taking(route):
        assert_allclose(model.score(X), score, **EXACT)
        assert_allclose(model.predict_proba(X), np.vstack(posteriors)[X.index], **EXACT)
        assert_allclose(model.expected_flows(X), flows, **EXACT)
        assert_allclose(model.filter_proba(X), model.filter_proba(full)[X.index], **EXACT)
        assert_array_equal(model.predict(X), model.predict(full)[X.index])
        order = ["cab".index(label) for label in X["sequence"].unique()]
        assert_allclose(model.forecast(X, 2).states, model.forecast(full, 2).states[order], **EXACT)
        assert_allclose(model.bic(X), model.bic(full), **EXACT)


def test_worked_example():
    model, X = WORKED_EXAMPLE.model(), frame([1, 0, -1, 2, 0], start=4)
    for rows in (X, X.drop(index=2)):
        assert_allclose(model.score(rows), -3.921688591569937, rtol=1e-12)
        assert_allclose(model.decode(rows)[0], -4.612848337696537, rtol=1e-12)
        assert not model.predict(rows).any()
    in_first = [0.9914508298, 0.9231255927, 0.9275989416, 0.5597679895, 0.6184292471]
    assert_allclose(model.predict_proba(X)[:, 0], in_first, rtol=0, atol=1e-10)
    assert_allclose(model.decode(X, algorithm="map")[0], np.log(in_first).sum(), rtol=1e-9)
    assert_allclose(model.score(frame([1, 0, 0, 2, 0], start=4)), -4.363672631038247, rtol=1e-12)
    assert_allclose(model.score(frame([1, 0, -1, 2, 0])), -3.5854134101549384, rtol=1e-12)
