"""Destination curves: the objective, its maximum, and what is recovered from simulations."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.estimator import storage
from tests.estimator.support import assert_every_method_works, records, unfinished
from tests.oracle import Truth

pytestmark = unfinished


@given(
    seed=st.integers(0, 2**32),
    destinations=st.sampled_from([None, "given", "learn"]),
    priors=st.booleans(),
    acceleration=st.sampled_from([None, "squarem"]),
    period=st.sampled_from([1, 3, 7, 14, 336]),
)
def test_the_objective_never_falls(seed, destinations, priors, acceleration, period):
    rng = np.random.default_rng(seed)
    n, revealing = rng.choice([1, 2, 3, 6]), rng.random() < 0.7
    truth = Truth.random(rng, n, 3, period, revealing=revealing).with_destinations(rng)
    settings = {
        "n_components": None if revealing else n,
        "destination_activity": truth.h if destinations == "given" else destinations,
        "destination_smoothness": rng.choice([1e-3, 1, 100]),
        "weekly": period % 7 == 0,
        "prior_strength": rng.choice([0, 2.5]),
        "transition_mask": sparse.csr_array(rng.random((n, n)) < 0.9),
        "params": str(rng.choice(["ste", "ste", "se"])),
    }
    truth.tau *= settings["transition_mask"].toarray()
    if settings["params"] == "se":
        settings["transition_rates_init"] = truth.tau
    elif rng.random() < 0.5:
        settings |= {"transition_activity": "learn", "curves_per_state": "t"}
    if priors:
        settings |= {
            "move_prior": rng.random((n, n)) * (rng.random((n, n)) < 0.8),
            "move_prior_strength": rng.choice([0, 1, 100], n),
            "leave_prior": rng.choice([0, 0.05, 0.9], n),
            "leave_prior_strength": rng.choice([0, 1, 100], n),
        }
    model = truth.unfitted(acceleration=acceleration, n_iter=15, random_state=0, **settings)
    history = np.array(model.fit(records(truth, seed=seed)).monitor_.history)
    assert (np.diff(history) >= -1e-10 * abs(history[1:])).all()


def test_every_method_works_and_the_file_keeps_the_curves(tmp_path):
    rng = np.random.default_rng(0)
    truth = Truth.random(rng, period=14, revealing=True).with_destinations(rng)
    X = records(truth)
    model = truth.unfitted(n_components=None, destination_activity="learn", weekly=True).fit(X)
    assert_every_method_works(model, X)
    model.save(tmp_path / "model")
    loaded = ActivityDrivenHMM.load(tmp_path / "model")
    assert storage.format_of(loaded) == 2
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    logs = np.log(model.destination_activity_)
    assert abs(logs).max() > 0.1
    assert_allclose([*logs.mean(axis=0), *logs.mean(axis=1)], 0, atol=1e-12)
