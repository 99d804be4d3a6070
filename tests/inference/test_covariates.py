"""With covariates, every answer is that of the enumerated paths under the written-out curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adhmm_sklearn.estimator.data import read_rows, rows_of_sequences
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.estimator.results import Inference
from adhmm_sklearn.inference.e_step import PreparedSequences
from tests.inference.routes import ROUTES, taking
from tests.oracle import Truth, compact, frame

EXACT = {"rtol": 1e-9, "atol": 1e-12}
NAMES = {"transition_covariates": ["a", "b"], "emission_covariates": ["c", "a"]}
N_STEPS = 7


class Case:
    """A random model with effects, and a record in which some steps have no row."""

    def __init__(self, seed, n_steps=N_STEPS, revealing=None):
        rng = np.random.default_rng(seed)
        revealing = seed % 2 if revealing is None else revealing
        base = Truth.random(rng, period=int(rng.integers(1, 5)), revealing=revealing)
        self.base = base = base.with_destinations(rng) if seed % 4 >= 2 else base
        self.start, shape = int(rng.integers(5)), (2, 3) if seed % 3 else (2,)
        # With these signs no chance passes 1.
        self.beta, self.gamma = (rng.uniform(0.2, 1, shape).T * [-1, 1] for _ in range(2))
        self.beta, self.gamma = self.beta.T, -self.gamma.T
        n_times = self.start + n_steps + 2
        choices = rng.random((3 if n_steps > N_STEPS else 9, 3)) * [1, -1, -1]
        runs = np.cumsum(rng.random(n_times) < (0.1 if n_steps > N_STEPS else 0.5))
        self.values = pd.DataFrame(choices[runs % len(choices)], columns=["a", "b", "c"])
        self.values["c"] *= -1
        self.gamma[0] *= -1
        self.truth = self._written_out()
        self.symbols, states = self.truth.draw(rng, n_steps, self.start, missing=0.2)
        if seed % 5 == 0:
            self.base = base.with_closures(rng, states, self.start)
            self.truth = self._written_out()
        self.steps = slice(self.start, self.start + n_steps)
        own = self.values[self.steps].reset_index(drop=True)
        self.full = pd.concat([frame(self.symbols, self.start), own], axis=1)
        self.kept = ((self.symbols >= 0) | own.ne(own.shift()).any(axis=1)).to_numpy().copy()
        self.kept[-1] = True
        self.X = self.full[self.kept]
        self.model = self.base.model(**NAMES)
        self.model.transition_coef_, self.model.emission_coef_ = self.beta, self.gamma

    def _written_out(self):
        on_f = self.values[["a", "b"]].to_numpy() @ self.beta
        return self.base.along(on_f, self.values[["c", "a"]].to_numpy() @ self.gamma)

    def by_phase(self, table):
        sums = np.zeros((len(self.base.f), *table.shape[1:]))
        np.add.at(sums, np.arange(len(table)) % len(sums), table)
        return sums


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("error")
def test_scores_posteriors_paths_and_flows(seed, route):
    case = Case(seed)
    model, X, record = case.model, case.X, (case.symbols, case.start)
    paths, joint = case.truth.paths(*record)
    flows = case.by_phase(case.truth.flows(*record)) * (1 - np.eye(3))
    with taking(route):
        assert_allclose(model.score(X), np.log(joint.sum()), **EXACT)
        assert_allclose(model.score(compact(case.full)), np.log(joint.sum()), **EXACT)
        assert_allclose(model.predict_proba(X), case.truth.posteriors(*record)[case.kept], **EXACT)
        assert_allclose(model.expected_flows(X), flows, **EXACT)
        log_prob, states = model.decode(X[::-1])
    assert_allclose(log_prob, np.log(joint.max()), **EXACT)
    assert_array_equal(states[::-1], paths[joint.argmax()][case.kept])


@pytest.mark.parametrize("seed", range(12))
def test_filters_forecasts_and_matrices(seed):
    case = Case(seed)
    model, truth, symbols, start = case.model, case.truth, case.symbols, case.start
    filtered = [truth.posteriors(symbols[: t + 1], start)[-1] for t in range(N_STEPS)]
    assert_allclose(model.filter_proba(case.X), np.array(filtered)[case.kept], **EXACT)

    end = start + N_STEPS
    states = [truth.posteriors([*symbols, *[-1] * n], start)[-1] for n in (1, 2)]
    twice = pd.concat([compact(case.full).assign(sequence=s) for s in "xy"])
    found = model.forecast(twice, 2, covariates=case.values[end:])
    assert_allclose(found.states, [states, states], **EXACT)
    assert_allclose(found.symbols[1, 1], states[1] @ truth.emissions(end + 1), **EXACT)

    at = case.values.iloc[end]
    assert_allclose(model.transmat_at(end, covariates=at[["a", "b"]]), truth.moves(end), **EXACT)
    assert_allclose(model.emissionprob_at(end, covariates=dict(at)), truth.emissions(end), **EXACT)
    chances = [
        truth.emissions(start + t)[:, s] if s >= 0 else np.ones(3) for t, s in enumerate(symbols)
    ]
    assert_allclose(np.exp(model._compute_log_likelihood(case.full)), chances, **EXACT)


@pytest.mark.parametrize("route", ["scaled", "logs in blocks"])
@pytest.mark.parametrize("seed", [2, 3])
def test_drawn_paths_follow_the_posterior(seed, route):
    case, n_paths = Case(seed), 20_000
    with taking(route):
        paths = case.model.sample_paths(case.full, n_paths, random_state=0)
    shares = (paths[:, :, None] == np.arange(3)).mean(axis=0)
    expected = case.truth.posteriors(case.symbols, case.start)
    assert_allclose(shares, expected, atol=4 * 0.5 / np.sqrt(n_paths))


@pytest.mark.parametrize("use_gaps", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_counts_of_a_long_record_are_those_under_the_full_curves(seed, use_gaps):
    case = Case(seed, 600, revealing=True)
    parameters, plain = parameters_of(case.model), parameters_of(case.truth.model())
    rows = read_rows(compact(case.full), covariates=parameters.covariates.names)
    found = PreparedSequences(rows.sequences, parameters, use_gaps).expect(parameters)
    sequences = read_rows(case.full[["symbol", "time"]]).sequences
    expected = PreparedSequences(sequences, plain, False).expect(plain)

    assert_allclose(found.log_likelihood, expected.log_likelihood, **EXACT)
    steps = [(t % parameters.period, *row) for t, row in enumerate(case.values.to_numpy())]
    for name, counts in found.channels.items():
        theirs, (values, levels, phases) = expected.channels[name], counts.cells
        cells = [(phase, *values[level]) for level, phase in zip(levels, phases, strict=True)]
        assert sorted(cells) == sorted(set(steps[case.steps]))
        belongs = np.array([[cell == step for step in steps] for cell in cells])
        assert_allclose(counts.entry_counts, theirs.entry_counts, **EXACT)
        assert_allclose(counts.event_counts, belongs @ theirs.event_counts, **EXACT)
        assert_allclose(counts.null_counts, belongs @ theirs.null_counts, **EXACT)
    if case.base.h is not None:
        arrivals = case.by_phase(expected.transition.arrival_counts)
        assert_allclose(found.transition.arrival_counts, arrivals, **EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("differ", ["in nothing", "by group", "at one step"])
@pytest.mark.parametrize("seed", range(6))
def test_gaps_in_which_a_covariate_changes_are_shared_only_if_they_are_alike(seed, differ):
    case, rng, parts = Case(seed, 40, revealing=True), np.random.default_rng(seed), []
    for sequence in range(60):
        rows = case.full.assign(sequence=sequence, c=0.5)
        rows["symbol"] = rng.integers(1, 4, len(rows)) * (rng.random(len(rows)) < 0.2)
        if differ != "in nothing":
            where = (differ == "by group") | (rows.index == 20)
            rows["c"] += 0.3 * (sequence % 2) * where
        parts.append(compact(rows[rng.integers(9) : rng.integers(30, 41)]))
    parameters = parameters_of(case.model)
    sequences = read_rows(pd.concat(parts), covariates=parameters.covariates.names).sequences
    table, plain = (PreparedSequences(sequences, parameters, gaps) for gaps in (True, False))
    assert (table.stream.runs.groups() is None) == (differ == "at one step")
    found, expected = table.expect(parameters), plain.expect(parameters)
    assert_allclose(found.log_likelihood, expected.log_likelihood, **EXACT)
    for name, counts in found.channels.items():
        for field in ("entry_counts", "event_counts", "null_counts", "arrival_counts"):
            assert_allclose(
                *(getattr(c, field) for c in (counts, expected.channels[name])), **EXACT
            )


@pytest.mark.parametrize("seed", range(4))
def test_unchecked_rows_give_each_steps_transitions(seed):
    case = Case(seed)
    sequences = read_rows(case.full.assign(d=1.0), covariates="dcba").sequences
    parameters, at = Inference(case.model, rows_of_sequences(sequences, [0], 2, "dcba")).by_row()
    for t, row in enumerate(at, case.start):
        assert_allclose(parameters.transition.advance(np.eye(3), row), case.truth.moves(t), **EXACT)


@pytest.mark.parametrize("seed", [1, 2])
def test_simulations_and_the_long_run_are_those_under_the_full_curves(seed):
    case = Case(seed, 600)
    plain, options = case.truth.model(), {"start_time": case.start, "with_time": True}
    X, states = case.model.sample(600, 0, covariates=case.values[case.steps], **options)
    expected = plain.sample(600, 0, **options)
    assert_array_equal(X[["symbol", "time"]], expected[0])
    assert_array_equal(states, expected[1])
    assert_array_equal(X[["a", "b", "c"]], case.values[case.steps])

    found, expected = (
        model.check_fit(rows, n_replicates=5, random_state=0)
        for model, rows in [(case.model, X), (plain, expected[0])]
    )
    assert_allclose(found.sightings.expected, case.by_phase(expected.sightings.expected), **EXACT)
    assert_array_equal(found.silences.expected, expected.silences.expected)

    period = len(case.base.f)
    steady = case.base.along(np.tile([0.5, -1] @ case.beta, (period, 1)), np.zeros(period))
    shares = case.model.get_stationary_distribution(covariates={"a": 0.5, "b": -1})
    assert_allclose(shares, steady.model().get_stationary_distribution(), **EXACT)
