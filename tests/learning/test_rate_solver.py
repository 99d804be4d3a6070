"""The M-step against a general-purpose optimiser, and in the paper's special cases."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.special import xlogy

from adhmm_sklearn.learning.m_step import ChannelMStep
from adhmm_sklearn.model.parameters import Channel, Pattern
from adhmm_sklearn.model.statistics import Counts


def m_step(events, nulls, activity, tied=False):
    events, nulls, activity = (np.array(each, dtype=float) for each in (events, nulls, activity))
    channel = Channel(Pattern.of(np.ones(events.shape)), np.full(events.size, 0.1), activity)
    step = ChannelMStep(Counts.zeros(channel), True, tied, np.full(len(events), np.nan), None)
    counts = Counts(events.ravel(), np.zeros_like(nulls), nulls)
    return step.maximise(channel, counts).rates.reshape(events.shape)


def expected_log_likelihood(rates, events, nulls, activity):
    rest = np.maximum(1 - activity * rates.sum(axis=1), 1e-300)
    return xlogy(events, np.maximum(rates, 1e-300)).sum() + xlogy(nulls, rest).sum()


@pytest.mark.parametrize("tied", [False, True])
@given(seed=st.integers(0, 2**32), on_bound=st.booleans())
def test_no_optimiser_does_better(tied, seed, on_bound):
    rng = np.random.default_rng(seed)
    events, nulls = rng.uniform(0.5, 5, (2, 3)), rng.uniform(0.5, 9, (4, 2))
    activity = rng.uniform(0.1, 1, (4, 2))
    if on_bound:
        nulls *= 0.1 * (activity < activity.max(axis=0))
    ours = m_step(events, nulls, activity, tied)

    def totals(x):
        return x.reshape(2, 3).sum(axis=1)

    constraints = [{"type": "ineq", "fun": lambda x: 1 - activity.max(axis=0) * totals(x)}]
    constraints += [{"type": "eq", "fun": lambda x: np.diff(totals(x))}] * tied
    best = minimize(
        lambda x: -expected_log_likelihood(x.reshape(2, 3), events, nulls, activity) / 100,
        np.full(6, 0.1),
        method="SLSQP",
        bounds=[(1e-6, 10)] * 6,
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert expected_log_likelihood(ours, events, nulls, activity) >= -100 * best.fun - 1e-8
    assert (ours.sum(axis=1) * activity.max(axis=0) <= 1 + 1e-14).all()
    assert_allclose(ours.ravel(), best.x, rtol=1e-3)


@given(st.integers(0, 2**32))
def test_counts_of_any_size(seed):
    rng = np.random.default_rng(seed)
    events, nulls = 10 ** rng.uniform(-12, 9, (1, 1)), 10 ** rng.uniform(-12, 9, (5, 1))
    activity = 10 ** rng.uniform(-6, 0, (5, 1))

    def loss(log_rate):
        chances = np.minimum(activity * np.exp(log_rate), 1 - 1e-16)
        return -(events.item() * log_rate + np.sum(nulls * np.log1p(-chances)))

    best = minimize_scalar(loss, bounds=(-70, -np.log(activity.max())), options={"xatol": 1e-12})
    ours = m_step(events, nulls, activity).item()
    assert loss(np.log(ours)) <= best.fun + 1e-9 * abs(best.fun)


@pytest.mark.parametrize(
    ("events", "nulls", "activity", "expected"),
    [
        pytest.param([1, 3], [2, 4], [1, 1], [0.1, 0.3], id="constant: Baum-Welch"),
        pytest.param([0, 0], [2, 4], [1, 0.5], [0, 0], id="no events"),
        pytest.param([0, 2], [0, 0], [0.25, 0.5], [0, 2], id="never nulls"),
        pytest.param([3, 1], [1, 0], [0.1, 0.8], [0.9375, 0.3125], id="root past the bound"),
        pytest.param([1, 1], [9, 0], [0, 0.5], [1, 1], id="nulls only when inactive"),
        pytest.param([0, 0], [0, 0], [1, 0.5], [0.1, 0.1], id="no evidence"),
        pytest.param([0, 0], [5, 5], [0, 0], [0, 0], id="never active"),
    ],
)
def test_special_cases(events, nulls, activity, expected):
    found = m_step([events], np.transpose([nulls]), np.transpose([activity]))
    assert_allclose(found, [expected], rtol=1e-14)
