"""The estimator takes the steps of the plain algorithm that docs/paper.md prints."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import ActivityDrivenHMM
from tests.expected import NOT_CONVERGED, expecting
from tests.oracle import Truth

PAGE = (Path(__file__).parents[2] / "docs/paper.md").read_text()
ALGORITHM = re.search(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]


@expecting(NOT_CONVERGED)
@pytest.mark.parametrize("revealing", [False, True])
@pytest.mark.parametrize("n_steps", [12, 300])  # few steps put rates on their bounds
@pytest.mark.parametrize("seed", range(3))
def test_every_iteration_agrees(seed, n_steps, revealing):
    exec(ALGORITHM, plain := {})
    truth = Truth.random(np.random.default_rng(seed), 3, 3, 4, revealing=revealing)
    X = truth.model().sample(n_steps, seed, with_time=True)[0]
    found, history, phases = (truth.startprob, truth.tau, truth.eps), [], X[:, 1] % 4
    for _ in range(6):
        *found, log_likelihood = plain["em_step"](X[:, 0], truth.f[phases], truth.g[phases], *found)
        history.append(log_likelihood)
    curves = {"transition_activity": truth.f, "emission_activity": truth.g, "period": 4}
    model = ActivityDrivenHMM(3, prior_strength=0, acceleration=None, n_iter=6, tol=-1, **curves)
    model.set_params(startprob_init=truth.startprob, transition_rates_init=truth.tau)
    model.set_params(emission_rates_init=truth.eps).fit(X)
    assert_allclose(model.monitor_.history, history, rtol=1e-10)
    for name, values in zip(
        ("startprob_", "transition_rates_", "emission_rates_"), found, strict=True
    ):
        assert_allclose(getattr(model, name), values, rtol=1e-8, atol=1e-12)
