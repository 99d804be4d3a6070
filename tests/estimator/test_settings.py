"""Faults in the constructor's arguments, and in parameters set by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from adhmm_sklearn import ActivityDrivenHMM
from tests.estimator.support import GENERAL, assert_distributions
from tests.oracle import frame

X = frame([1, 0, 2, 2, 0, 1])
BAD_VALUES = {
    "n_components": [0, 1.5, "2", True],
    "n_symbols": [0, -1],
    "period": [0, 2.0, "day", np.timedelta64(1, "D")],
    "init": ["kmeans", None, np.ones(2)],
    "n_init": [0, None, 10**9],
    "n_iter": [-1, np.inf],
    "prior_strength": [-1, np.nan, np.inf, "1", 10**400],
    "smoothness": [0],
    "shrinkage": [None],
    "tol": [np.nan, None],
    "params": ["stem", None, ["s"]],
    "curves_per_state": [True],
    "acceleration": [True, "none"],
    "algorithm": ["MAP"],
    "tie_emission_rates": ["no"],
    "warm_start": [None],
    "verbose": [np.ones(2), "no"],
    "n_jobs": [0, 1.5],
    "random_state": [-1, "seed"],
    "transition_activity": ["Learn", 0.5, [], [[1], [1, 1]], np.ones((1, 2, 1)), np.cos, [1j]],
    "emission_mask": [[1, 1], "all", [[0.5, 1]], sparse.csr_array([[1j, 1]])],
    "startprob_init": [1, [[1], [0, 0]], "uniform", [10**400, 0], np.ma.masked_equal([1, 0], 0)],
    "transition_rates_init": [[[0], [0, 0]], [0.1, 0.1], sparse.coo_array(np.ones(2))],
}


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name, values in BAD_VALUES.items() for value in values]
)
def test_a_bad_argument_is_stored_and_then_named_by_fit(name, value):
    model = ActivityDrivenHMM(**{name: value})
    assert getattr(model, name) is value
    with pytest.raises(ValueError, match=name):
        model.fit(X)


@pytest.mark.parametrize("name", ["transition_activity", "emission_activity"])
@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ([1, 1.5], r"has 1\.5 in row 1.*Divide"),
        ([1, -0.1], r"has -0\.1 at \[1\]"),
        ([[1, 1], [np.nan, 1]], r"has nan at \[1, 0\]"),
        ([1, 1, 1], r"has shape \(3,\).*period"),
        (np.ones((2, 3)), r"has shape \(2, 3\).*\(2, 2\)"),
        (np.ones((2, 1)), r"has shape \(2, 1\).*\(2, 2\)"),
    ],
)
def test_a_bad_curve_is_named(name, curve, message):
    with pytest.raises(ValueError, match=f"{name} {message}"):
        ActivityDrivenHMM(2, period=2, **{name: curve}).fit(X)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"emission_activity": "learn"}, "needs a period"),
        ({"emission_activity": "learn", "period": 8, "weekly": True}, "weekly.*7"),
        ({"emission_activity": "learn", "period": 2, "emission_activity_prior": [0, 1]}, "above 0"),
        ({"emission_activity": [1] * 6, "transition_activity": [1] * 7}, "7 and 6 rows"),
        ({"n_symbols": 1}, "symbol 2 in row 2.*n_symbols"),
        ({"n_symbols": 10**6}, "limit.*sparse transition_mask"),
        ({"n_components": 2, "n_symbols": 10**12}, "limit.*sparse emission_mask"),
        ({"period": 10**12}, "limit.*shorter period"),
        ({"n_components": 3, "transition_mask": np.ones((2, 2))}, r"transition_mask.*\(3, 3\)"),
        ({"n_symbols": 3, "emission_mask": np.ones((2, 2))}, r"emission_mask.*\(2, 3\)"),
        ({"emission_mask": [[1, 0], [1, 0]]}, "impossible.*time 2.*masks"),
        ({"startprob_init": [0.5, 0.6]}, r"startprob_init sums to 1\.1"),
        ({"startprob_init": [0, 1]}, "impossible.*time 0"),
        ({"transition_rates_init": [[0.9, 0.1], [0.1, 0.9]]}, "diagonal to 0"),
        ({"transition_rates_init": [[0, 0.5], [1.5, 0]]}, r"Row 1 of transition_rates_init.*1\.5"),
        ({"transition_rates_init": sparse.csr_array([[0, 1], [-1, 0]])}, r"-1 at \[1, 0\]"),
        ({"emission_rates_init": [[0.5, 0.1], [0, 0.5]]}, "row 0 that the mask forbids"),
    ],
)
def test_arguments_that_disagree_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ActivityDrivenHMM(**settings).fit(X)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("startprob_", [0.5, 0.4], r"sums to 0\.9"),
        ("startprob_", [0.5, 0.25, 0.25], r"has shape \(3,\).*n_components"),
        ("startprob_", None, "has nan"),
        ("transition_rates_", GENERAL.moves(0), "diagonal to 0"),
        ("transition_rates_", [[0, np.inf], [0, 0]], r"has inf at \[0, 1\]"),
        ("transition_rates_", np.zeros((3, 3)), r"has shape \(3, 3\)"),
        ("emission_rates_", np.full((2, 3), 1e308), r"at \[0, 0\]"),
        ("emission_rates_", np.ones((2, 3)), "total probability"),
        # With silence as its first column, it would shift every symbol by one.
        ("emission_rates_", GENERAL.emissions(0), r"has shape \(2, 4\).*n_symbols"),
        ("emission_activity_", np.ones((3, 2)), r"has shape \(3, 2\)"),
    ],
)
def test_a_bad_parameter_set_by_hand_is_named(name, value, message):
    model = GENERAL.model()
    setattr(model, name, value)
    for ask in (lambda: model.score(X), lambda: model.decode(X), model.sample):
        with pytest.raises(ValueError, match=f"{name} .*{message}"):
            ask()


def test_a_bad_argument_is_named_without_a_fit_too():
    with pytest.raises(ValueError, match="params"):
        GENERAL.model(params=None).aic(X)


def test_a_rate_too_small_to_divide_by_is_zero():
    model = GENERAL.model()
    model.transition_rates_ = [[0, 5e-324], [0.1, 0]]
    assert model.transmat_at(0)[0, 1] == 0
    with pytest.raises(ValueError, match="impossible"):
        model.expected_flows(frame([0, 0], state=[0, 1]))


def test_parameters_typed_with_a_few_digits_are_accepted():
    model = ActivityDrivenHMM(3)
    model.startprob_, model.transition_rates_ = [0.3333333] * 3, (1 - np.eye(3)) * 0.5000001
    model.emission_rates_ = np.full((3, 2), 0.25)
    assert_distributions(model.transmat_)
    assert_allclose(model.score([1, 0]), np.log(0.25 * 0.5), rtol=1e-12)
