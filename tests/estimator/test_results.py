"""What a model answers once its parameters are fitted or set by hand."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from hmmlearn.base import BaseHMM
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import chisquare
from sklearn.exceptions import NotFittedError

from adhmm_sklearn import ActivityDrivenHMM
from tests.estimator.support import (
    GENERAL,
    REVEALING,
    answers,
    as_truth,
    assert_every_method_works,
    assert_same_answers,
    by_hand,
    records,
    unfinished,
)
from tests.expected import NO_TIMES, expecting
from tests.oracle import WORKED_EXAMPLE, Truth, frame

pytestmark = unfinished
X = records(GENERAL)
EXACT = {"rtol": 1e-10, "atol": 1e-14}
NEED_A_PATH = {
    "predict": lambda model, X: model.predict(X),
    "map": lambda model, X: model.decode(X, algorithm="map"),
    "predict_proba": lambda model, X: model.predict_proba(X),
    "filter_proba": lambda model, X: model.filter_proba(X),
    "forecast": lambda model, X: model.forecast(X, 1),
    "sample_paths": lambda model, X: model.sample_paths(X, 1),
    "expected_flows": lambda model, X: model.expected_flows(X),
    "standard_errors": lambda model, X: model.standard_errors(X),
    "fit": lambda model, X: model.fit(X),
}


def test_no_public_method_of_hmmlearn_is_left_time_constant():
    assert issubclass(ActivityDrivenHMM, BaseHMM)
    inherited = {
        name
        for name, method in inspect.getmembers(ActivityDrivenHMM, inspect.isfunction)
        if not name.startswith("_") and method.__module__.startswith("hmmlearn")
    }
    # These two only call decode and score_samples.
    assert inherited <= {"predict", "predict_proba"}


@pytest.mark.parametrize(
    "ask",
    [
        *(ask for name, ask in NEED_A_PATH.items() if name != "fit"),
        lambda model, X: model.score(X),
        lambda model, X: model.aic(X),
        lambda model, X: model.check_fit(X),
        lambda model, _: model.sample(),
        lambda model, _: model.transmat_at(0),
        lambda model, _: model.emissionprob_,
        lambda model, _: model.get_stationary_distribution(),
    ],
)
def test_an_unfitted_model_says_so(ask):
    model = ActivityDrivenHMM(2)
    model.startprob_ = [0.5, 0.5]
    with pytest.raises(NotFittedError, match=r"fit, or set.*emission_rates_"):
        ask(model, X)


def test_a_learned_curve_can_be_set_by_hand_and_must_be():
    model = GENERAL.model(emission_activity="learn")
    with pytest.raises(NotFittedError, match="emission_activity_"):
        model.score(X)
    model.emission_activity_ = GENERAL.g
    assert model.score(X) == GENERAL.model().score(X)


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, pd.DataFrame, sparse.csr_array, sparse.lil_matrix]
)
def test_rates_may_be_set_by_hand_in_any_form(form):
    model = by_hand(
        GENERAL.unfitted(), GENERAL.startprob.tolist(), form(GENERAL.tau), form(GENERAL.eps)
    )
    assert_same_answers(answers(model, X), answers(GENERAL.model(), X), rtol=0)
    assert_every_method_works(model, X)


@pytest.mark.parametrize("shape", [(3, 2), (2, 2), (2, 3)])
def test_rates_set_by_hand_need_no_sizes(shape):
    truth = Truth.random(np.random.default_rng(0), *shape)
    model, rows = truth.model(n_components=None, n_symbols=None), records(truth)
    assert_same_answers(answers(model, rows), answers(truth.model(), rows), rtol=0)


def test_a_change_to_a_fitted_model_takes_effect_even_in_place():
    model, symbols = GENERAL.unfitted(n_iter=3, random_state=0).fit(X), [1, 0, 3, 2]
    model.score(frame(symbols))
    model.startprob_ = np.array([0.1, 0.9])
    model.transition_rates_ *= 0.5
    model.emission_activity_[1] = 0.01
    expected = np.log(as_truth(model).paths(symbols)[1].sum())
    assert_allclose(model.score(frame(symbols)), expected, **EXACT)


def test_new_arguments_wait_for_the_next_fit():
    model = GENERAL.unfitted(n_iter=3, random_state=0).fit(X)
    expected = answers(model, X)
    model.set_params(n_components=5, n_symbols=1, period=7, emission_activity=None)
    assert_same_answers(answers(model, X), expected, rtol=0)


@expecting(NO_TIMES)
def test_asking_changes_nothing():
    for model in (GENERAL.model(), GENERAL.unfitted(n_iter=3, random_state=0).fit(X)):
        before = pickle.dumps(model)
        assert_every_method_works(model, X)
        model.predict([1, 0])
        assert pickle.dumps(model) == before


@pytest.mark.parametrize("t", [0, 1, 2, 3, -1, np.int8(127), np.uint64(2**63), 10**30])
def test_matrices_at_a_time(t):
    truth = Truth.random(np.random.default_rng(0), period=200)
    assert_allclose(truth.model().transmat_at(t), truth.moves(int(t)), **EXACT)
    assert_allclose(truth.model().emissionprob_at(t), truth.emissions(int(t)), **EXACT)


def test_mean_matrices_are_read_only():
    model = GENERAL.model()
    for name, at, remedy in [
        ("transmat_", GENERAL.moves, "transition_rates_"),
        ("emissionprob_", GENERAL.emissions, "emission_rates_"),
    ]:
        assert_allclose(getattr(model, name), np.mean([at(t) for t in range(4)], axis=0), **EXACT)
        with pytest.raises(AttributeError, match=remedy):
            setattr(model, name, at(0))
        with pytest.raises(ValueError, match="read-only"):
            getattr(model, name)[0, 0] = 1


def test_the_stationary_distribution_is_the_mean_of_the_periodic_one():
    truth, occupancy = WORKED_EXAMPLE, [WORKED_EXAMPLE.startprob]
    for t in range(599):
        occupancy.append(occupancy[-1] @ truth.moves(t))
    model, mean = truth.model(), np.mean(occupancy[-3:], axis=0)
    assert_allclose(model.periodic_distribution(), occupancy[-3:], **EXACT)
    assert_allclose(model.get_stationary_distribution(), mean, **EXACT)
    assert np.abs(mean @ model.transmat_ - mean).max() > 1e-3


def test_map_decoding_is_the_best_state_at_each_row():
    model = GENERAL.model(algorithm="map")
    posteriors = model.predict_proba(X)
    assert_array_equal(model.predict(X), posteriors.argmax(axis=1))
    assert_allclose(model.decode(X)[0], np.log(posteriors.max(axis=1)).sum(), **EXACT)
    assert model.decode(X, algorithm="viterbi")[0] == GENERAL.model().decode(X)[0]
    assert (model.predict(X) != GENERAL.model().predict(X)).any()


@pytest.mark.parametrize(
    ("settings", "n_free"),
    [
        ({"n_components": 2}, 1 + 2 + 6),
        ({}, 2 + 6 + 3),
        ({"prior_strength": 0, "n_symbols": 4}, 3 + 12 + 4),
        ({"params": "t"}, 6),
        ({"tie_emission_rates": True}, 2 + 6 + 1),
        ({"n_components": 2, "tie_emission_rates": True}, 1 + 2 + 5),
        ({"transition_mask": sparse.csr_array(1 - np.eye(3, k=1))}, 2 + 4 + 3),
        ({"emission_mask": [[1, 1, 0], [0, 1, 1]]}, 1 + 2 + 4),
        ({"n_components": 2, "emission_activity": [[1, 0]], "period": 1}, 1 + 2 + 3),
    ],
)
def test_aic_and_bic_count_free_parameters_and_steps_that_were_listened_to(settings, n_free):
    rows = frame([3, 0, 2, -1, 0, 2, 1, 0, 1, -1, 3]).drop(index=4)
    model = ActivityDrivenHMM(**settings, n_iter=2, init="random", random_state=0).fit(rows)
    deviance, n_listened = -2 * model.score(rows), (rows.symbol >= 0).sum()
    assert_allclose(model.aic(rows), deviance + 2 * n_free, **EXACT)
    assert_allclose(model.bic(rows), deviance + n_free * np.log(n_listened), **EXACT)


def test_learned_curves_count_in_aic_for_less_the_smoother_they_are():
    counts = []
    for smoothness in (1e-3, 1e6):
        model = ActivityDrivenHMM(emission_activity="learn", period=8, smoothness=smoothness).fit(X)
        counts.append(model.aic(X) / 2 + model.score(X) - (2 + 6 + 3))
    assert -1e-6 < counts[1] < 0.1 < 1 < counts[0] < 8


def test_sample_keeps_hmmlearns_shapes_and_can_add_the_clock():
    model = GENERAL.model(random_state=4)
    symbols, states = model.sample(7, start_time=-2)
    assert (symbols.shape, states.shape) == ((7, 1), (7,))
    assert symbols.dtype.kind == states.dtype.kind == "i"
    timed, same = model.sample(7, 4, start_time=-2, with_time=True)
    assert_array_equal(timed, np.column_stack([symbols, range(-2, 5)]))
    assert_array_equal(same, states)
    assert [model.sample(1, seed, 1)[1][0] for seed in range(20)] == [1] * 20
    assert (model.sample(50, 1)[0] != model.sample(50, 2)[0]).any()


def test_samples_follow_the_model_at_every_phase():
    rows, states = GENERAL.model().sample(100_000, random_state=0, start_time=3, with_time=True)
    for phase in range(4):
        at = np.flatnonzero(rows[:-1, 1] % 4 == phase)
        for state in range(2):
            here = at[states[at] == state]
            pairs = np.bincount(2 * rows[here, 0] + states[here + 1], minlength=8)
            chances = np.outer(GENERAL.emissions(phase)[state], GENERAL.moves(phase)[state])
            assert chisquare(pairs, len(here) * chances.ravel()).pvalue > 1e-3


def test_a_sample_starts_from_startprob():
    model, rng = GENERAL.model(), np.random.default_rng(0)
    model.startprob_ = np.array([0.1, 0.9])
    starts = np.bincount([model.sample(1, rng, start_time=1)[1][0] for _ in range(200)])
    assert chisquare(starts, [20, 180]).pvalue > 1e-3


@pytest.mark.parametrize("start", [0, 1])
def test_nothing_moves_out_of_an_idle_step(start):
    model = ActivityDrivenHMM(transition_activity=[0, 1], period=2)
    by_hand(model, [0.5, 0.5], [[0, 0.7], [0.6, 0]], np.eye(2) / 2)
    rows, states = model.sample(300, random_state=0, start_time=start, with_time=True)
    idle = rows[:-1, 1] % 2 == 0
    for path in (states, model.predict(rows), *model.sample_paths(rows, 5, random_state=0)):
        assert not np.diff(path)[idle].any()
        assert np.diff(path)[~idle].any()
    assert_allclose(np.diff(model.predict_proba(rows), axis=0)[idle], 0, rtol=0, atol=1e-12)
    assert not model.expected_flows(rows)[0].any()
    assert not model.fit(rows).expected_flows(rows)[0].any()


@pytest.mark.parametrize("method", NEED_A_PATH)
@pytest.mark.parametrize("cause", ["mask", "curve", "label"])
def test_an_impossible_sequence_is_named_with_its_time(cause, method):
    model = ActivityDrivenHMM(
        transition_mask=[[1, 1], [0, 1]], transition_activity=[1, 0], period=2
    ).fit(frame([1, 2, 0, 2]))
    symbols, known = {
        "mask": ([2, 0, 0, 1, 0], -1),
        "curve": ([1, 0, 1, 2, 0], -1),
        "label": ([1, 0, 0, 1, 0], [-1, -1, -1, 1, -1]),
    }[cause]
    fine, bad = frame([1, 2], sequence="al"), frame(symbols, 11, sequence="bo", state=known)
    rows = pd.concat([fine, bad[::-1]])
    assert model.score(rows) == -np.inf
    with pytest.raises(ValueError, match=r"sequence 'bo' is impossible.*time 14\b"):
        NEED_A_PATH[method](model, rows)


@pytest.mark.parametrize("method", NEED_A_PATH)
@pytest.mark.parametrize(
    "settings",
    [
        {"emission_activity": [1, 0]},
        {"emission_activity": [[1, 1], [1, 0]]},
        {"emission_activity": [[1, 0], [1, 0]]},
        {"emission_activity": [[1, 1, 1], [1, 0, 0]], "emission_mask": [[1, 0], [1, 1], [0, 1]]},
    ],
)
def test_a_sighting_while_nobody_is_active_names_the_time_and_the_curve(settings, method):
    model = ActivityDrivenHMM(**settings, n_symbols=2, period=2, random_state=0)
    model.fit(frame([1, 0, 1, 0]))
    rows, message = frame([1, 2, 0], 6), "symbol 2 at time 7, when emission_activity is 0"
    with pytest.warns(UserWarning, match=message):
        assert model.score(rows) == -np.inf
    with pytest.raises(ValueError, match=message):
        NEED_A_PATH[method](model, rows)


def test_rates_of_zero_count_as_a_mask_in_that_message():
    model = ActivityDrivenHMM(2, emission_activity=[[1, 1], [1, 0]], period=2)
    by_hand(model, [0.5, 0.5], 1 - np.eye(2), np.eye(2))
    with pytest.warns(UserWarning, match="symbol 2 at time 1, when emission_activity is 0"):
        assert model.score(frame([1, 2])) == -np.inf


def test_a_huge_sparse_model_without_its_masks_is_never_made_dense():
    n = 100_000
    tau, eps = sparse.eye_array(n, k=1) / 2, sparse.eye_array(n) / 2
    model = by_hand(ActivityDrivenHMM(), np.full(n, 1 / n), tau, eps)
    assert_allclose(model.score([1, 2]), np.log(1 / n / 8), **EXACT)
    assert model.score([2, 1]) == -np.inf
    for ask in (
        lambda: model.aic([1, 2]),
        lambda: model.transmat_,
        lambda: model.emissionprob_at(0),
    ):
        with pytest.raises(ValueError, match="limit"):
            ask()


@pytest.mark.parametrize(
    "rows", [frame([1, *[0] * 5000, 1]), [[1, 0, 0, 1], [0, 1, 0, 5000], [1, 5001, 0, 1]]]
)
def test_a_long_silence_beside_a_trap_does_not_underflow(rows):
    model = by_hand(ActivityDrivenHMM(2), [1, 0], [[0, 0.01], [0, 0]], [[0.9], [0]])
    expected = 2 * np.log(0.9) + 5000 * np.log(0.1) + 5001 * np.log(0.99)
    assert_allclose([model.score(rows), model.decode(rows)[0]], expected, **EXACT)
    assert_allclose(model.predict_proba(rows)[:, 0], 1, **EXACT)
    assert not model.predict(rows).any()
    assert not model.sample_paths(rows, 2, random_state=0).any()


def test_filtering_does_not_look_ahead():
    one, two = (REVEALING.model().filter_proba(frame([1, 0, 0, last])) for last in (1, 2))
    assert_array_equal(one[:3], two[:3])
    assert_array_equal([one[3], two[3]], np.eye(3)[:2])


def test_a_forecast_carries_each_sequences_clock_on():
    model, parts = GENERAL.model(), [frame([1, 0], 5, sequence="z"), frame([2], 0, sequence="a")]
    forecast = model.forecast(pd.concat(parts), 3)
    assert (forecast.states.shape, forecast.symbols.shape) == ((2, 3, 2), (2, 3, 4))
    for part, found in zip(parts, forecast.symbols[:, 0], strict=True):
        scores = [model.score(frame([*part.symbol, s], part.time[0])) for s in range(4)]
        assert_allclose(found, np.exp(np.array(scores) - model.score(part)), **EXACT)


def test_a_known_state_is_certain_and_draws_its_neighbours():
    model, rows = REVEALING.model(), frame([1, 0, 0, 0, 1])
    before = model.predict_proba(rows)
    labelled = rows.assign(state=[-1, -1, 2, -1, -1])
    after = model.predict_proba(labelled)
    assert_array_equal(after[2], [0, 0, 1])
    assert (after[[1, 3], 2] > before[[1, 3], 2]).all()
    assert_allclose(model.score(labelled) - model.score(rows), np.log(before[2, 2]), **EXACT)


def test_flows_come_sparse_on_request():
    model = GENERAL.model()
    flows = model.expected_flows(X, as_sparse=True)
    assert_array_equal([each.toarray() for each in flows], model.expected_flows(X))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.sample(0), "n_samples"),
        (lambda model: model.sample(2.5), "n_samples"),
        (lambda model: model.sample(10**12), "n_samples is limited"),
        (lambda model: model.sample(currstate=2), "currstate"),
        (lambda model: model.sample(currstate=-1), "currstate"),
        (lambda model: model.sample(2, start_time=2**63 - 1), "start_time"),
        (lambda model: model.sample(random_state="seed"), "random_state"),
        (lambda model: model.transmat_at(0.5), "t must be a whole number"),
        (lambda model: model.decode(X, algorithm="best"), "algorithm"),
        (lambda model: model.forecast(X, 0), "n_steps"),
        (lambda model: model.forecast(X, 10**12), "limit.*n_steps"),
        (lambda model: model.sample_paths(X, -1), "n_paths"),
        (lambda model: model.sample_paths(X, 10**12), "limit.*n_paths"),
        (lambda model: model.check_fit(X, n_replicates=10**12), "limit.*n_replicates"),
    ],
)
def test_bad_arguments_of_methods_are_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(GENERAL.model())
