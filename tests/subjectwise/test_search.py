"""The search, on losses whose lowest point is known, and the closed form beside matrix products."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from adhmm_sklearn import EventBinner, SubjectwiseHMM
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.hyperparameters import Hyperparameters
from adhmm_sklearn.subjectwise.records import bin_log
from adhmm_sklearn.subjectwise.search import Losses, Search, by_counts
from adhmm_sklearn.subjectwise.settings import Settings

LADDERS = {
    "pooling": constants.POOLINGS,
    "freedom": constants.FREEDOMS,
    "weight": constants.WEIGHTS,
}
RATES, N_BLOCKS = (0.25, 64.0), 90


def searched(loss, evidence=1e6, noise=0.0):
    """Give the estimate from a rate of 2, and the blocks in which each candidate was scored."""
    n_scored = {}

    def losses_of(candidate, whole):
        n_scored[candidate] = n = N_BLOCKS if whole else N_BLOCKS // 3
        # The noise has the mean 0 and differs between any two values of the freedom.
        means = loss(candidate) + noise * candidate.freedom * (-1) ** np.arange(n)
        return Losses(means, np.full(n, evidence / N_BLOCKS))

    return Search(losses_of, Hyperparameters(2.0)).run(RATES, LADDERS), n_scored


@pytest.mark.parametrize("rate", [0.7, 2.5, 11.0])
@pytest.mark.parametrize("rest", [(2, 0, 0), (8, 0.5, 10), (128, 2, 1000)])
def test_the_lowest_point_is_found_between_the_doublings(rate, rest):
    def loss(each):
        return np.log(each.rate / rate) ** 2 + abs(np.log1p(each[1:]) - np.log1p(rest)).sum()

    best = searched(loss)[0].best
    assert best == pytest.approx((rate, *rest), rel=1e-4)


def test_the_rate_is_estimated_again_under_the_pooling():
    best = searched(lambda h: np.log(h.rate / (12 if h.pooling else 1)) ** 2 - 9 * bool(h.pooling))
    assert best[0].best.rate == pytest.approx(12, rel=1e-4)


def test_the_rate_stays_within_its_bounds():
    assert searched(lambda each: each.rate)[0].best.rate == RATES[0]
    assert searched(lambda each: -each.rate)[0].best.rate == RATES[1]


def test_with_little_evidence_the_rate_is_the_mean_of_two_normal_laws():
    precision = constants.LEVEL_SD**-2
    best = searched(lambda each: np.log(each.rate / 32) ** 2 / 2, evidence=precision)[0].best
    assert best.rate == pytest.approx(np.sqrt(2 * 32))


@pytest.mark.parametrize(("gain", "freedom"), [(0.09, 1), (0.12, 2)])
def test_a_value_must_gain_a_standard_error(gain, freedom):
    """The standard error of 90 blocks that differ by 1 either way is 0.105."""
    estimate, _ = searched(lambda each: -gain * each.freedom, noise=1)
    assert estimate.best.freedom == freedom
    # The chance that a normal law with that error lies below the gain is about 0.8 to 0.87.
    assert sum(p for each, p in estimate.chances if each.freedom == 2) == pytest.approx(
        0.84, abs=0.1
    )
    assert sum(p for _, p in estimate.chances) == pytest.approx(1, abs=0.05)


def test_a_clear_loser_is_scored_in_the_first_blocks_alone_and_is_never_drawn():
    estimate, n_scored = searched(lambda each: each.pooling)
    assert {n for each, n in n_scored.items() if each.pooling} == {N_BLOCKS // 3}
    assert not estimate.may_pool


@pytest.mark.parametrize("block", [1, 8])
def test_the_rate_from_counts_maximises_the_likelihood_by_matrix_products(block):
    rng = np.random.default_rng(0)
    hours = np.cumsum(rng.integers(1, 6, 200))
    places = rng.integers(3, size=hours[-1] // 9 + 1)[hours // 9]
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    log = pd.DataFrame({"subject": 0, "time": times, "place": places})
    records = bin_log(log, Settings.of(SubjectwiseHMM(EventBinner("1h"))), True)[1].records
    rates = 0.5, 0.5 * 2**7

    def log_posterior(doublings):
        picks, total = constants.MOST_PICKS * 2 ** (doublings - 7), 0
        for number in np.unique(hours // block)[1:-1]:
            out = np.flatnonzero(hours // block == number)
            trio = [out[0] - 1, (out[0] + out[-1]) // 2, out[-1] + 1]
            shares = np.bincount(np.delete(places, out)) / (len(places) - len(out))
            first, second = (
                expm(picks * (shares - np.eye(3)) * gap) for gap in np.diff(hours[trio])
            )
            last, here, after = places[trio]
            chances = first[last] * second[:, after]
            total += np.log(chances[here] / chances.sum() + constants.SURPRISE)
        return total / 2 - (doublings / constants.DOUBLINGS_SCALE) ** 2 / 2

    doublings = max(np.arange(29) / 4, key=log_posterior)
    assert 0 < doublings < 7
    assert by_counts(records.values(), rates, block).best.rate == pytest.approx(0.5 * 2**doublings)
