"""Simulated records, and comparisons of models, for the tests of the estimator."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import sparse

from tests.expected import NOT_CONVERGED, SINK, expecting
from tests.oracle import Truth, frame

FITTED = (
    "startprob_",
    "transition_rates_",
    "emission_rates_",
    "transition_activity_",
    "emission_activity_",
)
GENERAL = Truth.random(np.random.default_rng(0), n_states=2, n_symbols=3, period=4)
REVEALING = Truth.random(np.random.default_rng(1), n_states=3, period=4, revealing=True)

# Fits that are compared step by step, or on tiny records, need not converge or avoid sinks.
unfinished = expecting(NOT_CONVERGED, SINK)


def records(truth, sizes=(60, 70, 80), seed=0, missing=0.1):
    """Simulate sequences 0, 1, 2, ..., which start at the times 0, 1, 2, ..."""
    rng = np.random.default_rng(seed)
    parts = [
        frame(truth.draw(rng, size, start, missing)[0], start, sequence=start)
        for start, size in enumerate(sizes)
    ]
    return pd.concat(parts, ignore_index=True)


def by_hand(model, startprob, tau, eps):
    model.startprob_, model.transition_rates_, model.emission_rates_ = startprob, tau, eps
    return model


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def as_truth(model):
    """Copy a fitted model's parameters into the oracle."""
    return Truth(
        *(dense(getattr(model, name)) for name in FITTED),
        model.destination_activity_,
        model.closures,
    )


def assert_same_fit(one, other, rtol=0.0):
    """By default, to the last bit."""
    for name in FITTED:
        first, second = dense(getattr(one, name)), dense(getattr(other, name))
        assert first.shape == second.shape, name
        assert_allclose(first, second, rtol=rtol, atol=rtol / 100, equal_nan=False, err_msg=name)


def assert_valid(model):
    """Hold the fitted parameters to the definition of the model."""
    truth = as_truth(model)
    assert (truth.startprob >= 0).all()
    assert_allclose(truth.startprob.sum(), 1, rtol=1e-12)
    assert not truth.tau.diagonal().any()
    assert truth.tau.shape == (model.n_components_, model.n_components_)
    assert truth.eps.shape == (model.n_components_, model.n_symbols_)
    assert truth.f.shape == truth.g.shape == (len(truth.f), model.n_components_)
    for rates, curve in [(truth.tau, truth.f), (truth.eps, truth.g)]:
        assert (rates >= 0).all()
        assert ((curve >= 0) & (curve <= 1)).all()
        assert (rates.sum(axis=1) * curve.max(axis=0) <= 1 + 1e-12).all()


def assert_distributions(rows):
    assert (rows >= 0).all()
    assert_allclose(rows.sum(axis=-1), 1, rtol=1e-9)


def answers(model, X, **lengths):
    """Put to the model every question that takes X."""
    forecast, check = model.forecast(X, 2, **lengths), {"n_replicates": 3, "random_state": 0}
    return {
        "score": model.score(X, **lengths),
        "score_samples": model.score_samples(X, **lengths)[0],
        "viterbi": model.decode(X, **lengths)[0],
        "map": model.decode(X, algorithm="map", **lengths)[0],
        "aic": model.aic(X, **lengths),
        "bic": model.bic(X, **lengths),
        "predict": model.predict(X, **lengths),
        "predict_proba": model.predict_proba(X, **lengths),
        "filter_proba": model.filter_proba(X, **lengths),
        "sample_paths": model.sample_paths(X, 2, random_state=0, **lengths).T,
        "forecast states": forecast.states,
        "forecast symbols": forecast.symbols,
        "expected_flows": model.expected_flows(X, **lengths),
        "check_fit": model.check_fit(X, **check, **lengths).sightings.observed,
    }


BY_ROW = ("predict", "predict_proba", "filter_proba", "sample_paths")


def assert_same_answers(found, expected, rtol=1e-10):
    for name, value in expected.items():
        assert_allclose(found[name], value, rtol=rtol, atol=1e-13, equal_nan=False, err_msg=name)


def assert_every_method_works(model, X):
    found = answers(model, X)
    assert all(np.isfinite(value).all() for value in found.values())
    for name in ("predict_proba", "filter_proba", "forecast states", "forecast symbols"):
        assert_distributions(found[name])
    for matrix in (model.transmat_, model.emissionprob_, model.transmat_at(1)):
        assert_distributions(matrix)
    assert np.isfinite(model.score(model.sample(20, random_state=0, with_time=True)[0]))
    errors = model.standard_errors(X)
    for values, status in zip(errors[:2], errors[2:], strict=True):
        values = values.data if sparse.issparse(values) else values
        assert (np.isfinite(values) == (status == "ok")).all()
