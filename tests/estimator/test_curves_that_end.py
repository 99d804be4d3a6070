"""Curves with a row for each time, alone and beside curves that repeat."""

import itertools
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from adhmm_sklearn import ActivityDrivenHMM, EventBinner

RNG = np.random.default_rng(0)
DAY = np.array([0.1, 0.5, 1, 0.3])
LEARNED = ("transition_activity_", "destination_activity_", "transition_rates_", "emission_rates_")


def true_model(g, **settings):
    model = ActivityDrivenHMM(emission_activity=g, **settings)
    model.startprob_, model.emission_rates_ = [0.5, 0.3, 0.2], np.diag([0.9, 0.7, 0.8])
    model.transition_rates_ = [[0, 0.3, 0.1], [0.2, 0, 0.1], [0.4, 0.2, 0]]
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"period": 4, "acceleration": None, "destination_activity": "learn"},
        {"period": 28, "weekly": True, "destination_activity": "learn", "curves_per_state": "t"},
        {"period": 4, "acceleration": "anderson", "transition_covariates": ["rain"]},
        {"period": 28, "weekly": True, "emission_covariates": ["rain"]},
        {"period": 4, "transition_covariates": ["rain"], "destination_activity": "learn"},
    ],
)
def test_a_curve_that_is_written_out_gives_the_fit_of_one_that_repeats(settings):
    g, n_rows = np.resize(DAY[::-1], settings["period"]), 840
    X = true_model(DAY[::-1], transition_activity=DAY, period=4).sample(n_rows, 0, with_time=True)[
        0
    ]
    X = pd.DataFrame(X, columns=["symbol", "time"])
    if has_effects := any("covariates" in name for name in settings):
        X["rain"] = X["time"] // 50 % 2
    short, long = (
        ActivityDrivenHMM(
            transition_activity="learn", emission_activity=curve, tol=1e-9, **settings
        )
        for curve in (g, np.resize(g, n_rows))
    )
    assert long.fit(X).score(X) == pytest.approx(short.fit(X).score(X), abs=1e-3)
    assert (long.period_, long.emission_activity_.shape) == (settings["period"], (n_rows, 3))
    for name in (name for name in LEARNED if getattr(short, name) is not None):
        assert_allclose(getattr(long, name), getattr(short, name), atol=1e-3)
    assert long.aic(X) == pytest.approx(short.aic(X), abs=0.01)
    assert_allclose(long.expected_flows(X), short.expected_flows(X), atol=0.01)
    checks = [model.check_fit(X, n_replicates=3, random_state=0) for model in (long, short)]
    assert_allclose(*(check.sightings.observed for check in checks), rtol=0)
    if has_effects:
        errors = [model.standard_errors(X).transition_rates for model in (long, short)]
        assert_allclose(*errors, rtol=0.01)
    else:
        assert_allclose(long.periodic_distribution(), short.periodic_distribution(), atol=1e-3)


@pytest.mark.parametrize("given", ["emission", "transition"])
def test_the_learned_curve_is_the_optimisers(given, tmp_path):
    """The record ends within a period. Two phases and no penalty leave the curve one number."""
    learned, effort = {"emission": "transition", "transition": "emission"}[given], RNG.random(601)

    def model_at(point):
        rates, low = 1 / (1 + np.exp(-point[:4])), np.exp(-abs(point[4]))
        curves = {f"{given}_activity": effort, f"{learned}_activity": np.resize([1, low], 601)}
        model = ActivityDrivenHMM(**curves)
        model.startprob_, model.emission_rates_ = [0.5, 0.5], np.diag(rates[:2])
        model.transition_rates_ = [[0, rates[2]], [rates[3], 0]]
        return model

    X = model_at(start := np.array([1.0, 1, -1, -1, 1])).sample(601, 0, with_time=True)[0]
    best = minimize(lambda point: -model_at(point).score(X), start)
    curves = {f"{given}_activity": effort, f"{learned}_activity": "learn", "period": 2}
    free = {"prior_strength": 0, "smoothness": 1e-6, "params": "te", "startprob_init": [0.5, 0.5]}
    ActivityDrivenHMM(**curves, **free, tol=1e-9).fit(X).save(tmp_path / "model.adhmm")
    with zipfile.ZipFile(tmp_path / "model.adhmm") as archive:
        assert archive.read("format") == b"adhmm_sklearn 4\n"
    model = ActivityDrivenHMM.load(tmp_path / "model.adhmm")
    assert model.score(X) == pytest.approx(-best.fun, abs=1e-4)
    expected = [1, np.exp(-abs(best.x[4]))]
    assert_allclose(getattr(model, f"{learned}_activity_")[:, 0], expected, atol=1e-3)
    with pytest.raises(ValueError, match=r"0 to 600 only.*need period=2 rows, not 601"):
        model.score([[1, 601]])


def test_a_covariate_that_follows_the_phase_is_still_refused():
    X = pd.DataFrame({"symbol": [1, 2, 0, 1, 1] * 8, "time": range(40), "odd": [0, 1] * 20})
    curves = {"transition_activity": "learn", "emission_activity": RNG.random(40), "period": 4}
    with pytest.raises(ValueError, match="already holds that effect"):
        ActivityDrivenHMM(**curves, transition_covariates=["odd"]).fit(X)


@pytest.mark.parametrize("period", [None, 2])
def test_flows_are_those_of_all_paths(period):
    f, g, symbols = RNG.random(7), RNG.random(7), [1, 0, 0, 3, 0]
    model, times = true_model(g, transition_activity=f, period=period), range(1, 6)
    tau, eps = np.array(model.transition_rates_), np.diag(model.emission_rates_)
    expected, total = np.zeros((period or 7, 3, 3)), 0
    for path in itertools.product(range(3), repeat=5):
        steps, chance = list(zip(times, path, path[1:], strict=False)), model.startprob_[path[0]]
        for t, i, symbol in zip(times, path, symbols, strict=True):
            chance *= g[t] * eps[i] * (symbol == i + 1) if symbol else 1 - g[t] * eps[i]
        for t, i, j in steps:
            chance *= f[t] * tau[i, j] if i != j else 1 - f[t] * tau[i].sum()
        for t, i, j in steps:
            expected[t % len(expected), i, j] += chance * (i != j)
        total += chance
    X = np.column_stack([symbols, times])
    assert_allclose(model.expected_flows(X), expected / total, rtol=1e-10)
    as_sparse = [each.toarray() for each in model.expected_flows(X, as_sparse=True)]
    assert_allclose(as_sparse, expected / total, rtol=1e-10)
    with pytest.raises(ValueError, match="no long run"):
        model.periodic_distribution()


@pytest.mark.parametrize(
    "name", ["transition_activity", "emission_activity", "destination_activity"]
)
@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((3, 24), {"period": 24}),
        ((3, 24), {"period": 24, "n_components": 3}),
        ((5, 24), {"period": 24}),
        ((3, 1), {"period": 1}),
        ((3, 60), {}),
        ((2, 9000), {}),
        ((4, 60), {"n_components": 4}),
    ],
)
def test_a_curve_with_a_row_for_each_state_is_to_be_transposed(name, shape, settings):
    curve, X = RNG.uniform(0.5, 1, shape), np.column_stack([[1, 0, 2, 0, 2, 0] * 10, range(60)])
    X = pd.DataFrame({"symbol": pd.Categorical(X[:, 0], range(4)), "time": X[:, 1]})
    with pytest.raises(ValueError, match=rf"{name} has shape \({shape[0]}, .*Transpose it"):
        ActivityDrivenHMM(**{name: curve}, **settings).fit(X)
    assert ActivityDrivenHMM(**{name: curve.T}, **settings, tol=1).fit(X).converged_


def test_the_remedy_for_a_new_place_works(log_of):
    log = log_of(*(("a", f"2024-01-01 0{hour}:00", place) for hour, place in enumerate("xxyx")))
    binner, curves = EventBinner("1h").fit(log), RNG.uniform(0.5, 1, (24, 3))
    X, later = binner.transform(log), log.replace("y", "new")
    with pytest.warns(UserWarning, match="other"):
        new = binner.transform(later)
    model = ActivityDrivenHMM(emission_activity=curves[:, :2], period=24).fit(X)
    with pytest.raises(ValueError, match=r"n_symbols=3, and widen any curves.*'other'"):
        model.score(new)
    assert np.isfinite(model.set_params(n_symbols=3, emission_activity=curves).fit(X).score(new))
