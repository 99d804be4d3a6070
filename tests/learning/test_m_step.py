"""The objective is the one that docs/model.md states, and a fit ends at its maximum."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.special import xlogy

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.activity import raised_cosine
from adhmm_sklearn.estimator.fitting import SinkWarning
from adhmm_sklearn.learning.m_step import ChannelMStep
from adhmm_sklearn.model.parameters import Channel, Pattern
from adhmm_sklearn.model.statistics import Counts
from examples.paper import paper_model, true_model
from tests.expected import NOT_CONVERGED, expecting
from tests.oracle import Truth, frame

PERIOD = 6
ANGLES = 2 * np.pi * np.arange(PERIOD)[:, None] / PERIOD
WAVES = np.hstack([np.cos(ANGLES * [1, 2, 3]) / [1, 4, 9], np.sin(ANGLES * [1, 2]) / [1, 4]])


def log_prior(truth, symbols, strength):
    """The prior of a model in which each of its states emits its own symbol."""
    n = len(truth.tau)
    appeal = (1 + np.bincount(symbols, minlength=n + 1)[1:]) / (n + np.count_nonzero(symbols))
    value = np.log(truth.startprob).mean()
    for t in range(len(truth.f)):
        moves, emissions = truth.moves(t), truth.emissions(t)
        value += np.sum((0.8 * appeal + 0.2 * np.eye(n)) * np.log(moves)) / len(truth.f)
        value += 0.5 * np.log(emissions[:, 0] * np.diag(emissions[:, 1:])).sum() / len(truth.f)
    return strength * value


def as_truth(model):
    names = "startprob transition_rates emission_rates transition_activity emission_activity"
    return Truth(*(getattr(model, f"{name}_") for name in names.split()))


def simulated(n_steps):
    f, g = (np.column_stack([raised_cosine(PERIOD, n=2, shift=s)] * 2) for s in (0, 2))
    truth = Truth(np.ones(2) / 2, np.array([[0, 0.3], [0.2, 0]]), np.diag([0.6, 0.5]), f, g)
    return truth, truth.model().sample(n_steps, 0)[0][:, 0]


@expecting(NOT_CONVERGED)
def test_the_monitor_holds_the_likelihood_plus_the_stated_prior():
    truth = Truth.random(np.random.default_rng(0), revealing=True)
    symbols = np.array([1, 0, 2, 2, 0, 3, 2])
    starts = {"transition_rates_init": truth.tau, "emission_rates_init": truth.eps}
    model = truth.unfitted(**starts, startprob_init=truth.startprob, n_components=None, n_iter=1)
    model.set_params(prior_strength=2.5).fit(frame(symbols))
    # Given curves add a constant, which the monitor leaves out.
    moving = 0.8 * (1 - np.array([2, 4, 2]) / 8)
    constant = 2.5 * (moving * np.log(truth.f) + 0.5 * np.log(truth.g)).mean(axis=0).sum()
    expected = np.log(truth.paths(symbols)[1].sum()) + log_prior(truth, symbols, 2.5) - constant
    assert_allclose(model.monitor_.history[0], expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("per_state", "tied"), [("", False), ("t", True), ("te", False)])
def test_learned_curves_maximise_the_stated_objective(per_state, tied):
    _, symbols = simulated(400)
    X, smoothness, shrinkage = frame(symbols), 0.7, 3.0

    def objective(x):
        rates, coefficients = 1 / (1 + np.exp(-x[:5])), x[5:].reshape(2, 3, -1)
        curves, penalty = [], 0
        for letter, (shared, *own) in zip("te", coefficients, strict=True):
            logs = WAVES @ (shared + np.array(own) * (letter in per_state)).T
            curves.append(np.exp(logs - logs.max(axis=0)))
            penalty += smoothness / 2 * (shared @ shared + shrinkage * np.sum(np.square(own)))
        tau, eps = np.fliplr(np.diag(rates[1:3])), np.diag(rates[[3, 3 if tied else 4]])
        truth = Truth(np.array([rates[0], 1 - rates[0]]), tau, eps, *curves)
        return truth.model().score(X) + log_prior(truth, symbols, 1) - penalty, truth

    start = np.append(np.zeros(5), np.full(6 * WAVES.shape[1], 0.1))
    best, expected = objective(minimize(lambda x: -objective(x)[0], start, tol=1e-3).x)
    model = ActivityDrivenHMM(transition_activity="learn", emission_activity="learn", period=PERIOD)
    model.set_params(curves_per_state=per_state, tie_emission_rates=tied, tol=1e-10)
    model.set_params(smoothness=smoothness, shrinkage=shrinkage).fit(X)
    assert_allclose(model.monitor_.history[-1], best, rtol=0, atol=1e-5)
    for name in ("startprob", "tau", "eps", "f", "g"):
        assert_allclose(getattr(as_truth(model), name), getattr(expected, name), rtol=0, atol=2e-3)


@pytest.mark.parametrize(("per_state", "most"), [("", 5), ("e", 10)])
def test_criteria_count_curves_by_how_free_they_are(per_state, most):
    X = frame(simulated(5000)[1])
    model = ActivityDrivenHMM(emission_activity="learn", period=PERIOD, curves_per_state=per_state)
    for smoothness, expected in [(1e-5, most), (1e9, 0)]:
        model.set_params(smoothness=smoothness).fit(X)
        assert_allclose(model.aic(X) / 2 + model.score(X), 5 + expected, rtol=0, atol=0.01)
    assert_allclose(model.emission_activity_, 1, rtol=1e-5)


def test_the_papers_curves_are_recovered():
    truth = true_model("d")
    X, _ = truth.sample(201_600, 0, with_time=True)
    model = paper_model("d", transition_activity="learn", emission_activity="learn").fit(X)
    for curve in (model.transition_activity_, model.emission_activity_):
        assert (curve.max(axis=0) == 1).all()
        assert abs(curve[:, 0] - raised_cosine()).mean() < 0.03


def test_a_weekly_curve_lets_the_weekend_differ_at_little_cost():
    week = np.concatenate([raised_cosine(24, n=2)] * 5 + [raised_cosine(24, n=2, shift=6) / 2] * 2)
    X = frame(1 * (np.random.default_rng(0).random(168 * 12) < 0.7 * np.tile(week, 12)))
    errors = {}
    for period, weekly in [(168, True), (168, False), (24, False)]:
        model = ActivityDrivenHMM(emission_activity="learn", period=period, weekly=weekly).fit(X)
        learned = np.resize(model.emission_activity_ * model.emission_rates_, 168)
        errors[period, weekly] = abs(learned - 0.7 * week).mean()
    assert errors[168, True] < 0.5 * min(errors[168, False], errors[24, False])


def test_a_sink_is_named_and_the_tie_removes_it():
    day = [1] * 8 + [0] * 40
    X = frame(day * 10 + [2] + day * 10)
    with pytest.warns(SinkWarning, match="State 1 .* tie_emission_rates=True") as caught:
        assert ActivityDrivenHMM().fit(X).predict(X).mean() > 0.8
    assert caught.pop(SinkWarning).message.args[0].kind == "sink"
    assert ActivityDrivenHMM(tie_emission_rates=True).fit(X).predict(X).mean() < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", "abde")
def test_squarem_ends_no_lower_than_plain_em_in_far_fewer_steps(case):
    X, _ = true_model(case).sample(201_600, 0, with_time=True)
    plain, quick = (paper_model(case, acceleration=a).fit(X) for a in (None, "squarem"))
    assert quick.monitor_.history[-1] >= plain.monitor_.history[-1]
    assert (np.diff(quick.monitor_.history) >= 0).all()
    assert quick.n_iter_ < plain.n_iter_ / 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("prior_strength", [0, 1])
def test_a_few_rows_are_no_evidence_of_a_sink(prior_strength):
    assert ActivityDrivenHMM(prior_strength=prior_strength).fit([0, 1, 0, 3]).converged_


def m_step(events, nulls, activity, tied=False):
    events, nulls, activity = (np.array(each, dtype=float) for each in (events, nulls, activity))
    channel = Channel(Pattern.of(np.ones(events.shape)), np.full(events.size, 0.1), activity)
    step = ChannelMStep(
        Counts.zeros(channel), np.zeros(events.size), True, tied, np.full(len(events), np.nan), None
    )
    counts = Counts(events.ravel(), np.zeros_like(nulls), nulls)
    return step.maximise(channel, counts).rates.reshape(events.shape)


def expected_log_likelihood(rates, events, nulls, activity):
    rest = np.maximum(1 - activity * rates.sum(axis=1), 1e-300)
    return xlogy(events, np.maximum(rates, 1e-300)).sum() + xlogy(nulls, rest).sum()


@pytest.mark.slow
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
