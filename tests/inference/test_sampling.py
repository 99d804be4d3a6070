from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.inference import sampling
from tests.oracle import WORKED_EXAMPLE, compact, frame


@pytest.mark.parametrize("block", [3, 100])
def test_observed_counts(block):
    first = frame([0, 0, 1, 2, 0, -1, 0, 0, 0, 0, 1], sequence="a")
    X = pd.concat([first, frame([1, 0, 0, 0], 1, sequence="b")], ignore_index=True)
    with mock.patch.object(sampling, "_BLOCK_STEPS", block):
        sightings, silences = WORKED_EXAMPLE.model().check_fit(compact(X), random_state=0)
    assert_array_equal(sightings.observed, [1, 2, 1])
    # Silences of 2, 0, 1, 4 and 3 steps.
    assert_array_equal(silences.bins[:4], [0, 1, 2, 4])
    assert_array_equal(silences.observed[:4], [1, 1, 2, 1])


def test_expected_sightings_follow_the_chain_and_skip_missing_steps():
    truth, symbols = WORKED_EXAMPLE, [0, 1, -1, 0, 0, 2, 0]
    occupancy, expected = truth.posteriors([-1] * 7, start=1), np.zeros(3)
    for t, symbol in enumerate(symbols, 1):
        expected[t % 3] += (symbol >= 0) * (1 - occupancy[t - 1] @ truth.emissions(t)[:, 0])
    check = truth.model().check_fit(frame(symbols, 1), n_replicates=10_000, random_state=0)
    assert_allclose(check.sightings.expected, expected, rtol=0, atol=4 * np.sqrt(3 / 4 / 10_000))


@pytest.mark.slow
def test_the_models_own_samples_pass_as_often_as_they_should():
    model = WORKED_EXAMPLE.model()
    samples = (model.sample(600, seed, with_time=True)[0] for seed in range(200))
    checks = [
        model.check_fit(X, n_replicates=39, random_state=1000 + i) for i, X in enumerate(samples)
    ]
    p_values = np.array([[part.p_value for part in check] for check in checks])
    assert (np.mean(p_values <= 0.05, axis=0) < 0.1).all()
    assert (abs(p_values.mean(axis=0) - 0.5) < 0.08).all()


@pytest.mark.slow
def test_bursts_fail_on_silences_and_a_missed_rhythm_on_sightings():
    rng = np.random.default_rng(0)
    bursts = np.repeat(rng.random(1000) < 0.1, 5)
    rhythm = rng.random(5000) < np.tile([0.05, 0.25], 2500)
    checks = [
        ActivityDrivenHMM(period=2).fit(X).check_fit(X, random_state=0)
        for X in (frame(1 * bursts), frame(1 * rhythm))
    ]
    assert checks[0].silences.p_value == checks[1].sightings.p_value == 1 / 200
    assert checks[0].sightings.p_value > 0.05
