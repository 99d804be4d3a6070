import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.oracle import Truth


@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(1, 4), st.booleans())
def test_occupancy_is_where_a_long_run_ends_up(seed, n_states, period, destinations):
    truth = Truth.random(rng := np.random.default_rng(seed), n_states, period=period)
    truth = truth.with_destinations(rng) if destinations else truth
    cycle = np.linalg.multi_dot([np.eye(n_states), *map(truth.moves, range(period))])
    expected = [truth.startprob @ np.linalg.matrix_power(cycle, 2**14)]
    for t in range(period - 1):
        expected.append(expected[-1] @ truth.moves(t))
    assert_allclose(truth.model().periodic_distribution(), expected, rtol=1e-9)
    assert_allclose(truth.model().get_stationary_distribution(), np.mean(expected, 0), rtol=1e-9)


def chain(tau, period=1):
    n = len(tau)
    return Truth(np.ones(n) / n, np.array(tau), np.eye(n) / 2, *np.ones((2, period, n))).model()


@pytest.mark.parametrize(
    ("tau", "expected"),
    [
        ([[0, 1e-17], [3e-17, 0]], [0.75, 0.25]),
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[0, 0.1, 0.1], [0, 0, 0.2], [0, 0.6, 0]], [0, 0.75, 0.25]),
    ],
)
def test_rare_moves_cycles_and_transient_states(tau, expected):
    assert_allclose(chain(tau).periodic_distribution(), [expected], rtol=1e-12)


@pytest.mark.parametrize("model", [chain([[0, 0], [0, 0]]), chain([[0, 1], [1, 0]], period=2)])
def test_a_chain_that_remembers_its_start_says_so(model):
    with pytest.raises(ValueError, match="no unique long-run distribution"):
        model.periodic_distribution()
