"""The gap table gives what the general kernel gives, and that gives what enumeration does."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.inference.e_step import PreparedSequences
from tests.inference.routes import ROUTES, taking
from tests.oracle import Truth, compact, frame


def prepared(model, X, use_gaps):
    parameters = parameters_of(model)
    return PreparedSequences(read_rows(X).sequences, parameters, use_gaps), parameters


def flat(statistics):
    counts = [[*vars(each).values()][:4] for each in (statistics.transition, statistics.emission)]
    arrays = [statistics.starts, *counts[0], *counts[1]]
    return np.concatenate([[statistics.log_likelihood], *map(np.ravel, arrays)])


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@given(
    seed=st.integers(0, 2**32),
    n_states=st.sampled_from([1, 2, 3, 10]),
    detection_prob=st.sampled_from([1, 0.3, 0.01]),
    missing=st.sampled_from([0, 0.05]),
    shared_symbol=st.booleans(),
    labels=st.booleans(),
)
def test_both_kernels_agree(route, seed, n_states, detection_prob, missing, shared_symbol, labels):
    rng = np.random.default_rng(seed)
    truth = Truth.random(rng, n_states, period=rng.integers(1, 6), zeros=0.2, revealing=True)
    truth = truth.with_destinations(rng) if seed % 2 else truth
    truth.eps = (
        np.column_stack([truth.eps * 0.9, np.full(n_states, 0.1 * shared_symbol)]) * detection_prob
    )
    model, parts, visited = truth.model(), [], np.zeros((n_states, 200), dtype=bool)
    for sequence in range(rng.integers(1, 6)):
        start, length = rng.integers(-9, 9), rng.choice([1, 2, 20, 150])
        X, states = model.sample(length, rng, start_time=start)
        symbols = np.where(rng.random(length) < missing, -1, X[:, 0])
        known = np.where(rng.random(length) < 0.05 * labels, states, -1)
        visited[states[symbols <= 0], 10 + start + np.flatnonzero(symbols <= 0)] = True
        weight = rng.choice([0.5, 1, 3])
        parts.append(frame(symbols, start, sequence=sequence, state=known, weight=weight))
    X = pd.concat(parts, ignore_index=True)
    if seed % 3:
        # Closures that the paths just drawn do not run into, so that X stays possible.
        stretches = [
            (i, *np.sort(rng.integers(200, size=2))) for i in rng.integers(n_states, size=30)
        ]
        model.closures = [(i, a - 10, b - 10) for i, a, b in stretches if not visited[i, a:b].any()]
    general, parameters = prepared(model, X, use_gaps=False)
    expected, flows = flat(general.expect(parameters)), general.flows(parameters)
    with taking(route):
        for rows in (X, compact(X)):
            table, _ = prepared(model, rows, use_gaps=True)
            assert table.sightings is not None
            assert_allclose(flat(table.expect(parameters)), expected, rtol=1e-9, atol=1e-12)
            assert_allclose(table.log_likelihood(parameters), expected[0], rtol=1e-9, atol=1e-12)
            assert_allclose(table.flows(parameters), flows, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@given(seed=st.integers(0, 2**32), revealing=st.booleans(), destinations=st.booleans())
def test_counts_match_enumeration(route, seed, revealing, destinations):
    rng = np.random.default_rng(seed)
    truth = Truth.random(rng, n_symbols=3, revealing=revealing)
    truth = truth.with_destinations(rng) if destinations else truth
    truth.closures = [[0, 3, 6], [2, 5, 8]] if seed % 2 else None
    symbols, _ = truth.draw(rng, 7, start=2, missing=0.2)
    with taking(route):
        records, parameters = prepared(truth.model(), frame(symbols, 2), revealing)
        found = records.expect(parameters)
    flows, posteriors = truth.flows(symbols, 2), truth.posteriors(symbols, 2)
    moves, phases = flows * (1 - np.eye(3)), np.eye(3)[np.arange(2, 9) % 3].T
    heard = posteriors.T @ (symbols[:, None] == [1, 2, 3])
    for ours, theirs in [
        (found.starts, posteriors[0]),
        (found.transition.entry_counts, moves.sum(axis=0)[truth.tau > 0]),
        (found.transition.event_counts, moves.sum(axis=2)),
        (found.transition.arrival_counts, moves.sum(axis=1) * destinations),
        (found.transition.null_counts, np.einsum("pii->pi", flows)),
        (found.emission.entry_counts, heard[truth.eps > 0]),
        (found.emission.event_counts, phases * (symbols > 0) @ posteriors),
        (found.emission.null_counts, phases * (symbols == 0) @ posteriors),
    ]:
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-13)


def test_table_is_chosen_where_it_pays_and_does_not_grow_with_the_record():
    model = Truth.random(np.random.default_rng(0), revealing=True).model()
    week, _ = model.sample(2000, 0, with_time=True)
    people = pd.concat(frame(week[:, 0], sequence=person) for person in range(50))
    one, many = (prepared(model, X, None)[0].stream for X in (week, people))
    assert many.n_steps == one.n_steps < 1000
    assert prepared(model, frame([1, 0, 2, 0, 3]), None)[0].sightings is None
