"""The priors on where moves go and on how often a state is left."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage
from tests.estimator.support import REVEALING, assert_same_fit, dense, records, unfinished
from tests.oracle import frame

pytestmark = unfinished

# Every step is seen. State 0 stays 3 times, and moves twice to state 1 and once to state 2.
SEEN = frame([1, 1, 2, 1, 1, 1, 3, 3, 1, 2, 2])
WEIGHTS = np.array([[9, 1, 3], [1, 0, 1], [5, 0, 0]])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_each_part_adds_its_pseudo_counts_and_leaves_the_other_alone(form):
    model = ActivityDrivenHMM(
        move_prior=form(WEIGHTS),
        move_prior_strength=[8, 1, 1],
        leave_prior=[0.1, 0.2, 0.3],
        leave_prior_strength=20,
        transition_mask=form(np.ones((3, 3))),
    ).fit(SEEN)
    leave, shares = (3 + 20 * 0.1) / (6 + 20), np.array([0, 2 + 2, 1 + 6]) / (3 + 8)
    assert_allclose(dense(model.transition_rates_)[0], leave * shares, rtol=1e-12)


@pytest.mark.parametrize("settings", [{"leave_prior_strength": 2}, {"move_prior": np.eye(3)}])
def test_what_is_not_given_is_what_prior_strength_implies(settings):
    plain = REVEALING.unfitted(n_components=None, prior_strength=2, tol=1e-12)
    split = REVEALING.unfitted(n_components=None, prior_strength=2, tol=1e-12, **settings)
    X = records(REVEALING, sizes=[400])
    assert_same_fit(plain.fit(X), split.fit(X), rtol=1e-4)
    assert_allclose(plain.monitor_.history[-1], split.monitor_.history[-1], rtol=1e-11)


@pytest.mark.parametrize("learned", [False, True])
def test_a_strong_prior_on_leaving_keeps_the_shape_of_the_curve(learned):
    curve, leave = np.array([1, 0.5, 0.1, 0.4]), np.array([0.1, 0.2, 0.3])
    settings = {"transition_activity": "learn" if learned else curve, "period": 4}
    model = ActivityDrivenHMM(
        transition_activity_prior=curve, leave_prior=leave, leave_prior_strength=1e9, **settings
    ).fit(SEEN)
    chances = model.transition_activity_ * model.transition_rates_.sum(axis=1)
    assert_allclose(chances, np.outer(curve / curve.mean(), leave), rtol=1e-5)


def with_silent_states(**settings):
    """Give each of three places a second state, which emits nothing and leads to any place."""
    eye, none = np.eye(3), np.zeros((3, 3))
    weights = np.block([[1 - eye, eye], [1 + eye, none]])
    defaults = {
        "emission_mask": np.vstack([eye, none]),
        "transition_mask": weights > 0,
        "move_prior": weights,
        "leave_prior": [0.1] * 3 + [0.02] * 3,
        "tie_emission_rates": True,
    }
    return ActivityDrivenHMM(**defaults | settings)


def test_a_state_that_is_never_revealed_starts_at_the_centre():
    model = with_silent_states(n_iter=0).fit(SEEN)
    assert_allclose(model.transition_rates_[3:, :3], 0.02 * (1 + np.eye(3)) / 4, rtol=1e-12)


@pytest.mark.parametrize("acceleration", [None, "squarem", "anderson"])
def test_silent_states_take_a_long_silence(acceleration):
    X = frame([1, 1, 2, 2, 0, 3, 3, 1] * 10 + [0] * 80 + [1, 2, 2, 3] * 5)
    curves = {"transition_activity": "learn", "emission_activity": "learn", "period": 8}
    model = with_silent_states(acceleration=acceleration, curves_per_state="t", **curves).fit(X)
    assert np.diff(model.monitor_.history).min() > -1e-9
    assert model.predict_proba(X)[90:150, 3:].sum(axis=1).min() > 0.99


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("move_prior", np.ones((2, 2)), "has shape"),
        ("move_prior", -np.ones((3, 3)), "not negative"),
        ("move_prior_strength", [1, 2], "has shape"),
        ("move_prior_strength", "strong", "array of numbers"),
        ("leave_prior", [0.1, 0.2, 1.5], "from 0 to 1"),
        ("leave_prior", [0.1, 0.2, np.nan], "finite"),
        ("leave_prior_strength", 1e20, "from 0 to"),
    ],
)
def test_bad_priors_are_refused(name, value, reason):
    with pytest.raises(ValueError, match=f"^{name} .*{reason}"):
        ActivityDrivenHMM(**{name: value}).fit(SEEN)


def test_only_a_model_with_such_a_prior_needs_format_2(tmp_path):
    plain, split = ActivityDrivenHMM().fit(SEEN), ActivityDrivenHMM(move_prior=WEIGHTS).fit(SEEN)
    assert (storage.format_of(plain), storage.format_of(split)) == (1, 2)
    assert "move_prior" not in storage.describe(plain)["params"]
    split.save(tmp_path / "model")
    assert b"adhmm_sklearn 2\n" in (tmp_path / "model").read_bytes()
    assert (ActivityDrivenHMM.load(tmp_path / "model").move_prior == WEIGHTS).all()
    del plain.move_prior
    assert pickle.loads(pickle.dumps(plain)).move_prior is None
