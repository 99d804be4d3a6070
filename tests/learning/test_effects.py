"""Fitted effects and their errors, beside a direct likelihood and the results of MARK."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.base import clone

from adhmm_sklearn import ActivityDrivenHMM
from tests.expected import ARBITRARY_EFFECT, NOT_CONVERGED, SINK
from tests.oracle import Truth, compact, frame

ACCELERATIONS = ["squarem", "anderson", None]
TIGHT = {"prior_strength": 0, "tol": 1e-10, "n_iter": 5000}
F, G = np.array([0.3, 1, 0.6]), np.array([1, 0.5, 0.8])
H = np.array([[1, 2, 0.5], [0.4, 1, 1], [3, 1, 0.7]])
WAVES = np.column_stack([f(2 * np.pi * np.arange(3) / 3) for f in (np.cos, np.sin)])
N_SEQUENCES, N_STEPS = 80, 18
MOVES = ~np.eye(3, dtype=bool)
pytestmark = pytest.mark.filterwarnings("error")


@cache
def simulated(always_seen=False):
    """Give records of three places, in which `a` is continuous and `b` partly follows the phase."""
    rng = np.random.default_rng(0)
    model = ActivityDrivenHMM(
        transition_activity=F,
        emission_activity=None if always_seen else G,
        period=3,
        transition_covariates=["a", "b"],
        emission_covariates=["b"],
        transition_coef=[0.5, -0.6],
        emission_coef=[-0.5],
    )
    model.startprob_ = [0.4, 0.3, 0.3]
    model.transition_rates_ = [[0, 0.15, 0.1], [0.1, 0, 0.2], [0.2, 0.1, 0]]
    model.emission_rates_ = np.eye(3) if always_seen else np.diag([0.7, 0.5, 0.6])
    parts = []
    for sequence in range(N_SEQUENCES):
        b = rng.random(N_STEPS) < np.resize([0.2, 0.8, 0.5], N_STEPS)
        values = {"a": rng.uniform(0.2, 1.5, N_STEPS), "b": b}
        X, _ = model.sample(N_STEPS, rng, with_time=True, covariates=values)
        parts.append(X.assign(sequence=sequence))
    return pd.concat(parts, ignore_index=True)


class Direct:
    """The penalised likelihood of a model's settings, by the forward recursion on dense matrices.

    Its unknowns are the log rates at x = 0, the coefficients, and the terms of learned curves.
    """

    def __init__(self, model, X):
        self.model = model
        self.symbols = X["symbol"].to_numpy().reshape(-1, N_STEPS)
        self.x = X[["a", "b"]].to_numpy().reshape(-1, N_STEPS, 2)
        self.shapes = {"start": (2,)}
        if "t" in model.params:
            self.shapes["tau"] = (6,)
        self.shapes["eps"] = (1 if model.tie_emission_rates else 3,)
        if model.transition_coef is None:
            self.shapes["beta"] = (2, 3 if "t" in model.effects_per_state else 1)
        self.shapes["gamma"] = (1, 3 if "e" in model.effects_per_state else 1)
        if isinstance(model.transition_activity, str):
            self.shapes["f"] = (2, 4 if model.curves_per_state else 1)
        if isinstance(model.emission_activity, str):
            self.shapes["g"] = (2, 1)
        if isinstance(model.destination_activity, str):
            self.shapes["h"] = (2, 3)

    def named(self, vector):
        parts = np.split(vector, np.cumsum([np.prod(shape) for shape in self.shapes.values()]))
        return {
            n: part.reshape(self.shapes[n]) for n, part in zip(self.shapes, parts, strict=False)
        }

    def chances(self, vector):
        """Give tau, and the chances to leave and to be seen, by sequence, step, phase and state."""
        model, named = self.model, self.named(vector)
        tau = np.zeros((3, 3))
        tau[MOVES] = np.exp(named["tau"]) if "tau" in named else model.transition_rates_init[MOVES]
        f, g = (
            np.ones((3, 1)) if curve is None else np.reshape(curve, (-1, 1))
            for curve in (model.transition_activity, model.emission_activity)
        )
        if "f" in named:
            terms = named["f"]
            f = np.exp(WAVES @ (terms[:, :1] + terms[:, 1:] if model.curves_per_state else terms))
        if "g" in named:
            g = np.exp(WAVES @ named["g"])
        beta = named["beta"] if "beta" in named else np.reshape(model.transition_coef, (2, 1))
        leave = np.exp(self.x @ beta)[:, :, None] * f * tau.sum(axis=1)
        seen = np.exp(self.x[:, :, 1:] @ named["gamma"])[:, :, None] * g * np.exp(named["eps"])
        return tau, leave, np.broadcast_to(seen, leave.shape)

    def value(self, vector):
        named, (tau, leave, seen) = self.named(vector), self.chances(vector)
        h = np.exp(WAVES @ named["h"]) if "h" in named else self.model.destination_activity
        probs = np.exp(np.append(named["start"], 0))
        probs, total = probs / probs.sum(), 0.0
        for t in range(N_STEPS):
            symbols, heard, left = self.symbols[:, t, None], seen[:, t, t % 3], leave[:, t, t % 3]
            probs = probs * np.where(symbols == 0, 1 - heard, heard * (symbols == [1, 2, 3]))
            probs = probs.clip(0)  # the optimiser tries points beyond the bounds
            sums = np.maximum(probs.sum(axis=1, keepdims=True), 1e-300)
            total, probs = total + np.log(sums).sum(), probs / sums
            weights = tau if h is None else tau * h[t % 3]
            probs = probs * (1 - left) + probs * left @ (weights / weights.sum(axis=1)[:, None])
        return total - sum(np.sum(named[name] ** 2) for name in "fgh" if name in named) / 2

    def optimum(self):
        def room(vector):
            _, leave, seen = self.chances(vector)
            by_level = [seen[self.x[:, :, 1] == b].max(axis=(0, 1)) for b in (0, 1)]
            return -np.log(np.concatenate([leave.max(axis=(0, 1, 2)), *by_level]))

        first = {"tau": -2.0, "eps": -1.0}
        start = np.concatenate(
            [np.full(s, first.get(n, 0.0)).ravel() for n, s in self.shapes.items()]
        )
        found = minimize(
            lambda vector: -self.value(vector) / self.symbols.size,
            start,
            method="SLSQP",
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-13, "maxiter": 500},
        )
        assert found.success
        return found.x

    def errors(self, vector, step=1e-3):
        shifts = step * np.eye(len(vector))
        hessian = np.zeros(shifts.shape)
        for i, j in zip(*np.triu_indices(len(vector)), strict=True):
            corners = (
                a * b * self.value(vector + a * shifts[i] + b * shifts[j])
                for a in (1, -1)
                for b in (1, -1)
            )
            hessian[i, j] = hessian[j, i] = sum(corners) / (4 * step**2)
        return self.named(np.sqrt(np.linalg.inv(-hessian).diagonal()))


LEARNED = {"transition_activity": "learn", "emission_activity": "learn"}
SETTINGS = {
    "given curves": {},
    "tied": {"tie_emission_rates": True},
    "per state": {"effects_per_state": "te"},
    "destinations": {"destination_activity": H},
    "learned curves": LEARNED | {"tie_emission_rates": True},
    "all learned": LEARNED | {"curves_per_state": "t", "destination_activity": "learn"},
    "fixed coefficients": {"transition_coef": [0.4, -0.5]},
    "fixed rates": {"params": "se", "transition_rates_init": 0.12 * MOVES},
    "at the bound": {"emission_activity": None},
    "tied at the bound": {"emission_activity": None, "tie_emission_rates": True},
    "per state at the bound": {"emission_activity": None, "effects_per_state": "e"},
}


@cache
def solved(name):
    usual = {"transition_activity": F, "emission_activity": G, "period": 3}
    names = {"transition_covariates": ["a", "b"], "emission_covariates": ["b"]}
    model, X = (
        ActivityDrivenHMM(**usual | names | TIGHT | SETTINGS[name]),
        simulated("bound" in name),
    )
    direct = Direct(model, X)
    return model, X, direct, direct.optimum()


@pytest.mark.slow
@pytest.mark.parametrize("acceleration", ACCELERATIONS)
@pytest.mark.parametrize("name", SETTINGS)
def test_the_fit_reaches_the_numerical_optimum(name, acceleration):
    model, X, direct, optimum = solved(name)
    model, expected = (
        clone(model).set_params(acceleration=acceleration).fit(X),
        direct.named(optimum),
    )
    history = np.array(model.monitor_.history)
    assert (np.diff(history) > -1e-7).all()
    assert_allclose(history[-1], direct.value(optimum), atol=1e-5, rtol=0)
    assert history[0] < history[-1] - 1
    assert_allclose(model.emission_coef_.ravel(), expected["gamma"].ravel(), atol=1e-3)
    beta = expected.get("beta", model.transition_coef)
    assert_allclose(model.transition_coef_.ravel(), np.ravel(beta), atol=1e-3)
    if "f" not in expected:  # whose level trades with the rates
        assert_allclose(model.transition_rates_, direct.chances(optimum)[0], rtol=2e-3)
        assert_allclose(model.score(X), history[-1], atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SETTINGS if "bound" not in name])
def test_errors_are_those_of_the_numerical_hessian(name):
    model, X, direct, optimum = solved(name)
    model, expected = clone(model).fit(X), direct.errors(optimum)
    errors = model.standard_errors(X)
    assert_allclose(errors.emission_coef.ravel(), expected["gamma"].ravel(), rtol=2e-3)
    if "beta" in expected:
        assert_allclose(errors.transition_coef.ravel(), expected["beta"].ravel(), rtol=2e-3)
    else:
        assert errors.transition_coef_status.tolist() == ["fixed", "fixed"]
    if "tau" in expected and "f" not in expected:
        relative = errors.transition_rates[MOVES] / model.transition_rates_[MOVES]
        assert_allclose(relative, expected["tau"], rtol=2e-3)


@pytest.mark.slow
def test_an_error_that_held_the_curves_fixed_would_be_too_small():
    model, X, _, _ = solved("learned curves")
    learned = clone(model).fit(X)
    curves = {name: getattr(learned, f"{name}_") for name in LEARNED}
    fixed = clone(model).set_params(**curves).fit(X)
    assert fixed.standard_errors(X).emission_coef < 0.95 * learned.standard_errors(X).emission_coef


@pytest.mark.slow
@example(62)  # in these two, many bounds hold at once
@example(140)
@example(4109)  # a full step would end on a bound
@example(2677905)  # in these two, an effect would grow until the model could not be read
@example(3783110145)
@given(st.integers(0, 2**32))
def test_on_any_small_record_the_objective_never_falls_and_the_bounds_hold(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    truth = Truth.random(rng, zeros=pick(0, 0.2), revealing=pick(False, True, True))
    n_steps, tied = pick(12, 40, 300), pick(False, True)
    symbols, states = truth.draw(rng, n_steps, missing=pick(0, 0.2))
    a = pick(rng.normal(size=n_steps), rng.exponential(size=n_steps) ** 2, np.arange(n_steps))
    b = pick(
        np.arange(n_steps) < 5, np.arange(n_steps) == 4, (symbols > 0) | (np.arange(n_steps) == 4)
    )
    X = frame(symbols, a=a, b=b & (np.arange(n_steps) != 1))
    settings = {
        "n_components": 3 if truth.eps.shape[1] == 2 else None,
        "closures": pick(None, truth.with_closures(rng, states).closures),
        "transition_activity": pick(truth.f, "learn"),
        "emission_activity": pick(truth.g, "learn"),
        "destination_activity": pick(None, "learn"),
        "curves_per_state": pick("", "te"),
        "transition_covariates": pick(["a"], ["b", "a"], []),
        "emission_covariates": pick(["b"], ["a", "b"]),
        "effects_per_state": pick("", "t", "t" if tied else "te"),
        "tie_emission_rates": tied,
        "prior_strength": pick(0, 1e-3, 1),
        "params": pick("ste", "ste", "se", "st"),
        "acceleration": pick(*ACCELERATIONS),
        "init": pick("auto", "random"),
    }
    model = truth.unfitted(n_iter=25, random_state=0, **settings)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "|".join([ARBITRARY_EFFECT, NOT_CONVERGED, SINK]))
        model.fit(compact(X))
    history = np.array(model.monitor_.history)
    assert (np.diff(history) > -1e-7 * (1 + abs(history[1:]))).all()
    assert np.isfinite(model.score(X))
    for name in ("transition", "emission"):
        if names := settings[f"{name}_covariates"]:
            highest = np.exp(
                (X[names].to_numpy(float) @ getattr(model, f"{name}_coef_")).max(axis=0)
            )
            totals = getattr(model, f"{name}_rates_").sum(axis=1)
            assert (
                highest * totals * getattr(model, f"{name}_activity_").max(axis=0) < 1 + 1e-9
            ).all()


def one_place(counts):
    """Give steps at a single place, from rows of x, the number seen and the number silent."""
    rows = [(symbol, x) for x, *sizes in counts for symbol in np.repeat([1, 0], sizes)]
    return pd.DataFrame(rows, columns=["symbol", "x"])


def test_two_groups_give_the_risk_ratio_and_its_textbook_error():
    X = one_place([(0, 30, 70), (1, 12, 68)])
    model = ActivityDrivenHMM(emission_covariates=["x"], **TIGHT).fit(X)
    errors = model.standard_errors(X)
    assert_allclose(np.exp(model.emission_coef_), [0.15 / 0.3], rtol=1e-6)
    assert_allclose(errors.emission_coef, [np.sqrt(1 / 30 - 1 / 100 + 1 / 12 - 1 / 80)], rtol=1e-5)
    assert_allclose(errors.emission_rates, [[np.sqrt(0.3 * 0.7 / 100)]], rtol=1e-5)
    assert len(errors) == 4
    assert errors.transition_coef is None


@pytest.mark.parametrize("strength", [0, 1])
def test_the_bound_holds_at_a_phase_and_level_that_never_met(strength):
    # x is 1 only where the curve is 0.25. Free of the bound, the ratio would be 0.5 / 0.25 / 0.5.
    X = one_place([(0, 50, 50), (1, 50, 50)])
    X["time"] = 2 * np.arange(200) + X["x"]
    settings = TIGHT | {"prior_strength": strength, "emission_activity": [1, 0.25], "period": 2}
    model = ActivityDrivenHMM(emission_covariates=["x"], **settings).fit(X)
    assert_allclose(model.emissionprob_at(0, covariates={"x": 1}), [[0, 1]], atol=1e-9)
    assert_allclose(model.emission_rates_, [[0.5]], rtol=0.02 if strength else 1e-6)


def test_the_prior_keeps_the_effect_of_a_group_that_is_never_seen_finite():
    X = one_place([(0, 30, 70), (1, 0, 50)])
    model = ActivityDrivenHMM(emission_covariates=["x"], tol=1e-10).fit(X)

    def loss(vector):
        chances = np.exp(vector[0] + vector[1] * np.array([0, 1, X["x"].mean()]))
        value = np.log(chances) @ [30, 0, 0.5] + np.log1p(-chances) @ [70, 50, 0.5]
        return (vector[1] * X["x"].std(ddof=0)) ** 2 / 2 - value

    best = minimize(loss, [-1, -1], bounds=[(None, -0.1), (None, 0)], tol=1e-14).x
    assert_allclose([np.log(model.emission_rates_[0, 0]), *model.emission_coef_], best, atol=1e-4)


# The covariates of dying and of being seen, and -2 log-likelihood as MARK gives it.
YEARS = [f"in_{year}" for year in range(1982, 1988)]
DIPPERS = {
    "none": ([], [], 666.8377),
    "sex": (["male"], [], 666.6762),
    "year": (YEARS[:-1], [], 659.7301),
    "year on being seen": ([], YEARS[1:], 664.4802),
    "flood": (["flood"], [], 660.1028),
}


@pytest.fixture(scope="module")
def dippers(real_data):
    rows = []
    for bird, (*caught, sex) in enumerate(pd.read_csv(real_data / "ringed/dipper.csv").to_numpy()):
        first = caught.index(1)
        rows.append((-1, first, bird, 0, sex == "M"))
        rows += [(caught[time], time, bird, -1, sex == "M") for time in range(first + 1, 7)]
    X = pd.DataFrame(rows, columns=["symbol", "time", "sequence", "state", "male"])
    years = {name: X["time"] == time for time, name in enumerate(YEARS, 1)}
    return X.assign(flood=X["time"].isin([1, 2]), **years)


@pytest.mark.parametrize("acceleration", ACCELERATIONS)
@pytest.mark.parametrize("name", DIPPERS)
def test_the_dippers(dippers, name, acceleration):
    dying, seen, deviance = DIPPERS[name]
    model = ActivityDrivenHMM(
        transition_mask=[[0, 1], [0, 0]],
        emission_mask=[[1], [0]],
        transition_covariates=dying,
        emission_covariates=seen,
        acceleration=acceleration,
        **TIGHT,
    ).fit(dippers)
    assert_allclose(-2 * model.score(dippers), deviance, atol=1e-4, rtol=0)
    if name == "none":
        assert_allclose(1 - model.transition_rates_[0, 1], 0.560243, atol=2e-6)
        assert_allclose(model.standard_errors(dippers).transition_rates[0, 1], 0.025133, atol=2e-6)
    if name == "flood":
        assert_allclose(np.exp(model.transition_coef_), [1.3519], atol=1e-4)
