"""Over-relaxed steps keep the gradient, and so end where plain EM ends, but sooner."""

import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.learning.acceleration import discount


def thin_record(seed):
    """Forty sightings in 4,000 steps, with no trace of the last place in the next."""
    rng, symbols = np.random.default_rng(seed), np.zeros(4000, int)
    symbols[rng.choice(4000, 40, replace=False)] = rng.choice([1, 2, 3], 40, p=[0.6, 0.3, 0.1])
    return np.column_stack([symbols, np.arange(4000)])


def restless(**settings):
    prior = {"leave_prior": 0.2, "leave_prior_strength": 3, "move_prior_strength": 10}
    return ActivityDrivenHMM(period=24, tie_emission_rates=True, **prior, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("destinations", [None, "learn"])
@pytest.mark.parametrize("seed", range(2))
def test_it_ends_no_lower_than_squarem_in_far_fewer_steps(seed, destinations):
    settings = {"transition_activity": "learn", "destination_activity": destinations, "tol": 1e-6}
    slow, quick = (
        restless(acceleration=name, n_iter=5000, **settings).fit(thin_record(seed))
        for name in ("squarem", "anderson")
    )
    assert slow.converged_
    assert quick.converged_
    assert quick.monitor_.history[-1] > slow.monitor_.history[-1] - 1e-5
    assert quick.n_iter_ < slow.n_iter_ / 2
    assert_allclose(quick.transmat_, slow.transmat_, atol=0.01)


@pytest.mark.parametrize("kept", [0.02, 0.5])
def test_discounting_keeps_the_gradient_and_scales_the_curvature(kept):
    X = thin_record(0)
    model = restless(transition_activity="learn", destination_activity="learn", tol=0.1).fit(X)
    parameters, rows = parameters_of(model), read_rows(X)
    moves = parameters.transition
    counts = PreparedSequences(rows.sequences, parameters).expect(parameters).transition
    how_often, where = discount(moves, counts, kept, np.full(len(moves.rates), 1e3))

    def by_log_chance(each):
        return each.event_counts - each.null_counts * (1 - moves.null_probs) / moves.null_probs

    def by_log_share(each):
        return each.entry_counts - moves.exposure(each.event_counts) * moves.shares

    def by_log_appeal(each):
        return each.arrival_counts - moves.arrivals(each.event_counts)

    assert_allclose(by_log_chance(how_often), by_log_chance(counts), atol=1e-9)
    assert_allclose(by_log_share(where), by_log_share(counts), atol=1e-9)
    assert_allclose(by_log_appeal(where), by_log_appeal(counts), atol=1e-9)
    assert_allclose(where.event_counts, kept * counts.event_counts, rtol=1e-12)
    assert how_often.null_counts.sum() < 2 * kept * counts.null_counts.sum()


def test_a_saved_model_has_the_format_that_knows_it(tmp_path):
    model = ActivityDrivenHMM(acceleration="anderson", tol=0.1).fit(thin_record(0))
    model.save(tmp_path / "model.adhmm")
    with zipfile.ZipFile(tmp_path / "model.adhmm") as archive:
        assert archive.read("format") == b"adhmm_sklearn 2\n"
    assert ActivityDrivenHMM.load(tmp_path / "model.adhmm").acceleration == "anderson"
