import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import digamma, rel_entr
from scipy.stats import entropy

from adhmm_sklearn.activity import constant, raised_cosine, shifted_cosine
from adhmm_sklearn.metrics import averaged_relative_entropy, random_baseline
from examples.paper import EPS, TAU, true_model
from tests.oracle import Truth


@pytest.mark.slow
@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 0.2]),
    st.sampled_from([1, 3]),
    st.booleans(),
    st.booleans(),
)
def test_error_follows_its_definition(seed, zeros, period, p_has_h, q_has_h):
    rng = np.random.default_rng(seed)
    p, q = Truth.random(rng, zeros=0.3), Truth.random(rng, zeros=zeros, period=period)
    p, q = p.with_destinations(rng) if p_has_h else p, q.with_destinations(rng) if q_has_h else q
    expected = [
        np.mean([rel_entr(ours(t), theirs(t)).sum() for t in range(3)])
        for ours, theirs in [(p.moves, q.moves), (p.emissions, q.emissions)]
    ]
    assert_allclose(averaged_relative_entropy(p.model(), q.model()), expected, rtol=1e-10)
    assert_allclose(averaged_relative_entropy(p.model(), p.model()), 0, rtol=0, atol=1e-15)


@pytest.mark.slow
def test_baseline_with_constant_curves_has_a_closed_form():
    # For q uniform on a simplex of k outcomes, E[-log q] is digamma(k) - digamma(1).
    rows = TAU + np.diag(1 - TAU.sum(axis=1)), np.c_[np.diag(EPS), 1 - np.diag(EPS)]
    expected = [np.sum(digamma(p.shape[1]) - digamma(1) - entropy(p, axis=1)) for p in rows]
    assert_allclose(random_baseline(true_model("c"), 5000, 0), expected, rtol=0.04)


def test_models_of_different_shapes_are_refused():
    with pytest.raises(ValueError, match=r"\(144, 3, 3\) and \(3, 3, 2\)"):
        averaged_relative_entropy(true_model("a"), Truth.random(np.random.default_rng(0)).model())


def test_the_papers_curves():
    assert constant().tolist() == [1] * 144
    assert_allclose(raised_cosine()[[0, 36, 72]], [0, 0.5, 1], rtol=1e-15)
    assert_allclose(raised_cosine(n=2)[[0, 36, 72]], [1 / 3, 2 / 3, 1], rtol=1e-15)
    assert shifted_cosine().argmin(axis=0).tolist() == [6, 12, 18]
    assert_allclose(shifted_cosine()[:, 1], np.roll(raised_cosine(n=2), 12), rtol=1e-14)
    with pytest.raises(ValueError, match="n must be"):
        raised_cosine(n=0.5)
