"""What `fit` promises."""

import copy
import pickle
import subprocess
import sys
import warnings
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import CategoricalHMM
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.inference.e_step import PreparedSequences
from tests.estimator.support import (
    GENERAL,
    REVEALING,
    answers,
    assert_distributions,
    assert_every_method_works,
    assert_same_answers,
    assert_same_fit,
    assert_valid,
    by_hand,
    dense,
    records,
    unfinished,
)
from tests.expected import ALL_MISSING, expecting
from tests.oracle import Truth, frame

pytestmark = unfinished
X, SEEN = records(GENERAL), records(REVEALING)
PLAIN = {"acceleration": None, "prior_strength": 0, "tol": -np.inf}
ACCELERATIONS = pytest.mark.parametrize("acceleration", ["squarem", "anderson", None])
PRIORS = pytest.mark.parametrize("prior_strength", [0, 1])
KINDS = {
    "revealing": lambda **settings: REVEALING.unfitted(n_components=None, **settings),
    "general": lambda **settings: GENERAL.unfitted(random_state=0, **settings),
    "more states": lambda **settings: ActivityDrivenHMM(4, random_state=0, **settings),
    "learned": lambda **settings: ActivityDrivenHMM(
        transition_activity="learn", emission_activity="learn", period=4, **settings
    ),
}
EVERY_KIND = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def starting_at(truth):
    names = ("startprob_init", "transition_rates_init", "emission_rates_init")
    return dict(zip(names, (truth.startprob, truth.tau, truth.eps), strict=True))


@pytest.mark.parametrize("revealing", [False, True])
@pytest.mark.parametrize(("n_states", "params"), [(2, "ste"), (3, "te"), (6, "st"), (11, "ste")])
def test_constant_curves_follow_hmmlearn_iteration_by_iteration(n_states, params, revealing):
    rng = np.random.default_rng(n_states)
    truth, start = (Truth.random(rng, n_states, 4, 1, revealing=revealing) for _ in range(2))
    truth.f = truth.g = start.f = start.g = np.ones((1, n_states))
    lengths = [300, 1, 200, 100]
    symbols = records(truth, lengths, missing=0)[["symbol"]].to_numpy()
    peer = CategoricalHMM(n_states, n_iter=1, params=params, init_params="")
    peer.startprob_, peer.transmat_ = start.startprob, start.moves(0)
    peer.emissionprob_ = start.emissions(0)
    model = ActivityDrivenHMM(
        None if revealing else n_states, params=params, **starting_at(start), **PLAIN
    )
    history = []
    for n_iter in range(1, 9):
        history.append(peer.fit(symbols, lengths).monitor_.history[-1])
        model.set_params(n_iter=n_iter).fit(symbols, lengths)
        for name in ("startprob_", "transmat_", "emissionprob_"):
            assert_allclose(getattr(model, name), getattr(peer, name), rtol=1e-8, atol=1e-14)
        assert_allclose(model.monitor_.history, history, rtol=1e-10)
    assert_allclose(model.score(symbols, lengths), peer.score(symbols, lengths), rtol=1e-10)
    assert_allclose(model.decode(symbols, lengths)[0], peer.decode(symbols, lengths)[0], rtol=1e-10)
    posteriors = peer.predict_proba(symbols, lengths)
    assert_allclose(model.predict_proba(symbols, lengths), posteriors, rtol=1e-8, atol=1e-14)
    if params == "ste" and not revealing:  # hmmlearn counts frozen and forbidden ones too
        assert_allclose(model.aic(symbols, lengths), peer.aic(symbols, lengths), rtol=1e-10)
        assert_allclose(model.bic(symbols, lengths), peer.bic(symbols, lengths), rtol=1e-10)


@ACCELERATIONS
@pytest.mark.parametrize("n_init", [1, 3])
def test_a_spent_budget_is_not_convergence(acceleration, n_init):
    model = GENERAL.unfitted(acceleration=acceleration, n_init=n_init, random_state=0)
    with pytest.warns(ConvergenceWarning, match="n_iter=3") as caught:
        model.set_params(n_iter=3).fit(X)
    assert [warning.filename for warning in caught] == [__file__]
    (message,) = caught[0].message.args
    assert (message.kind, message.fields) == ("not_converged", {"tol": model.tol, "n_iter": 3})
    assert model.n_iter_ == model.monitor_.iter == model.monitor_.n_iter == 3
    assert model.converged_ is False
    assert not model.monitor_.converged


@ACCELERATIONS
@EVERY_KIND
def test_convergence_means_a_gain_below_tol(make, acceleration):
    model = make(acceleration=acceleration, tol=1e-2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        model.fit(SEEN)
    gains = np.diff(model.monitor_.history)
    assert model.converged_ is True
    assert model.monitor_.converged
    assert -1e-9 < gains[-1] < 1e-2
    assert acceleration or (gains[:-1] >= 1e-2).all()


@ACCELERATIONS
@EVERY_KIND
def test_rtol_stops_at_a_gain_that_is_a_small_share_of_the_objective(make, acceleration):
    model = make(acceleration=acceleration, tol=-np.inf, rtol=1e-4).fit(SEEN)
    history = np.array(model.monitor_.history)
    shares = np.diff(history) / np.abs(history[1:])
    assert model.converged_ is True
    assert -1e-11 < shares[-1] < 1e-4
    assert acceleration or (shares[:-1] >= 1e-4).all()


def test_with_rtol_the_size_of_the_data_does_not_change_where_a_fit_ends():
    model = GENERAL.unfitted(acceleration=None, prior_strength=0, init="random", random_state=0)
    model.set_params(tol=1e-4, rtol=1e-4, n_iter=200)
    small, large = (clone(model).fit(X.assign(weight=weight)) for weight in (1, 2**30))
    assert large.converged_
    assert large.n_iter_ == small.n_iter_
    assert_allclose(large.transition_rates_, small.transition_rates_, rtol=1e-9)
    with pytest.warns(ConvergenceWarning, match="raise rtol"):
        model.set_params(rtol=0, n_iter=2 * small.n_iter_).fit(X.assign(weight=2**30))


def test_the_looser_of_tol_and_rtol_ends_a_fit():
    one, both = (KINDS["revealing"](tol=0.1, rtol=rtol).fit(SEEN) for rtol in (0, 1e-12))
    assert list(both.monitor_.history) == list(one.monitor_.history)


@pytest.mark.parametrize("rtol", [-1e-9, 2, np.nan, None, "1e-8"])
def test_rtol_must_be_a_share(rtol):
    with pytest.raises(ValueError, match="rtol must be a number from 0 to 1"):
        ActivityDrivenHMM(rtol=rtol).fit([1, 0, 2])


@pytest.mark.parametrize(("rtol", "version"), [(0, 1), (1e-6, 2)])
def test_only_a_model_with_rtol_needs_the_newer_format(rtol, version, tmp_path):
    ActivityDrivenHMM(rtol=rtol).fit([1, 1, 0, 2, 2]).save(path := tmp_path / "model")
    with zipfile.ZipFile(path) as file:
        assert file.read("format").decode() == f"adhmm_sklearn {version}\n"
    assert ActivityDrivenHMM.load(path).rtol == rtol


@ACCELERATIONS
@pytest.mark.parametrize("n_iter", [0, 1, 2, 7, 40, np.int8(127)])
def test_n_iter_counts_e_steps_and_minus_infinity_never_stops(acceleration, n_iter):
    model = KINDS["revealing"](acceleration=acceleration, n_iter=n_iter, tol=-np.inf)
    with mock.patch.object(
        PreparedSequences, "expect", autospec=True, side_effect=PreparedSequences.expect
    ) as spy:
        model.fit(SEEN)
    assert spy.call_count == model.n_iter_ == n_iter
    assert not model.converged_


@pytest.mark.parametrize("verbose", [False, True])
def test_verbose_shows_a_bar_that_ends_full(verbose, capsys):
    model = KINDS["revealing"](verbose=verbose).fit(SEEN)
    out, err = capsys.readouterr()
    assert not out
    assert f"{model.n_iter_}/{model.n_iter_}" in err.split("\r")[-1] if verbose else not err


@pytest.mark.parametrize("init", ["auto", "interpolate", "random"])
@EVERY_KIND
def test_one_seed_gives_one_fit_and_touches_nothing_else(make, init):
    model = make(init=init, n_init=2, n_iter=5).set_params(random_state=3)
    arguments, state = pickle.dumps(model.get_params()), pickle.dumps(np.random.get_state())  # noqa: NPY002
    first = copy.deepcopy(model.fit(SEEN))
    assert_same_fit(model.fit(SEEN), first)
    assert_same_fit(clone(model).fit(SEEN), first)
    assert_same_fit(clone(model).set_params(n_jobs=2).fit(SEEN), first)
    assert_array_equal(model.sample(9)[1], first.sample(9)[1])
    assert_array_equal(model.sample_paths(SEEN, 2), first.sample_paths(SEEN, 2))
    assert pickle.dumps(model.get_params()) == arguments
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_seeds_and_generators_steer_the_random_start():
    def start(seed):
        return GENERAL.unfitted(init="random", n_iter=0, random_state=seed).fit(X).startprob_[0]

    for make in (int, np.random.RandomState, np.random.default_rng):
        assert start(make(1)) == start(make(1)) != start(make(2))


@pytest.mark.parametrize("truth", [GENERAL, REVEALING])
def test_threads_change_no_bit_on_records_large_enough_to_share(truth):
    symbols, _ = truth.model().sample(200_000, random_state=0, with_time=True)
    rows = np.column_stack([symbols, np.arange(len(symbols)) // 5000])
    model = truth.unfitted(emission_mask=truth.eps > 0, n_iter=5, random_state=0).fit(rows)
    threaded = clone(model).set_params(n_jobs=3).fit(rows)
    assert_same_fit(threaded, model)
    assert threaded.monitor_.history == model.monitor_.history
    for method in ("score", "predict", "predict_proba", "filter_proba", "expected_flows"):
        assert np.array_equal(getattr(threaded, method)(rows), getattr(model, method)(rows))


def test_more_starts_keep_the_best():
    model = GENERAL.unfitted(init="random", n_iter=2, random_state=1, **PLAIN)
    scores = [model.set_params(n_init=n_init).fit(X).score(X) for n_init in range(1, 9)]
    assert (np.diff(scores) >= 0).all()
    assert scores[-1] > scores[0]


@pytest.mark.parametrize("starts", [{"init": "random"}, {"n_init": 3}, {}], ids=str)
def test_tied_rates_start_inside_their_bound_when_peaks_differ(starts):
    # On the bound, the state with the higher peak could never be silent.
    model = ActivityDrivenHMM(emission_activity=[[1, 0.1]], period=1, tie_emission_rates=True)
    model.set_params(transition_mask=[[1, 1], [0, 1]], random_state=0, **starts)
    assert_valid(model.fit(frame([1, 0, 1, 2, 2, 0])))


@pytest.mark.parametrize("n_components", [None, 2])
def test_a_refit_forgets_the_first_fit(n_components):
    model = ActivityDrivenHMM(n_components, emission_activity="learn", period=4, random_state=0)
    five = frame([1, 0, 5, 5, 0, 4, 2, 0, 3])
    model.fit(X).set_params(emission_activity=None, period=None).fit(five)
    fresh = clone(model).fit(five)
    assert model.n_symbols_ == 5
    assert_same_fit(model, fresh)
    assert_same_answers(answers(model, five), answers(fresh, five), rtol=0)


@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.parametrize("fault", ["rows", "argument", "impossible", "warning", "interrupt"])
def test_a_fit_that_fails_leaves_the_model_as_it_was(fault, warm_start):
    model = KINDS["revealing"](warm_start=warm_start).fit(SEEN)
    before, expected = dict(vars(model)), answers(model, SEEN)
    rows = {"rows": [1, -2], "impossible": frame([1, 2], state=0)}.get(fault, X)
    changes = {"argument": {"n_jobs": 0}, "warning": {"n_iter": 2}}.get(fault, {})
    expect, calls = PreparedSequences.expect, []

    def interrupted(*args):
        calls.append(args)
        if fault == "interrupt" and len(calls) == 3:
            raise KeyboardInterrupt
        return expect(*args)

    with warnings.catch_warnings(), mock.patch.object(PreparedSequences, "expect", interrupted):
        warnings.simplefilter("error", ConvergenceWarning)
        with pytest.raises((ValueError, ConvergenceWarning, KeyboardInterrupt)):
            model.set_params(**changes).fit(rows)
    model.set_params(**{name: before[name] for name in changes})
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())
    assert_same_answers(answers(model, SEEN), expected, rtol=0)


def test_a_first_fit_that_fails_leaves_the_model_unfitted():
    model = ActivityDrivenHMM(transition_mask=np.eye(2))
    with pytest.raises(ValueError, match="impossible"):
        model.fit([1, 2])
    assert not [name for name in vars(model) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        model.predict([1])


@pytest.mark.slow
def test_a_pickle_predicts_the_same_in_a_new_process():
    models = [make(n_iter=5).fit(SEEN) for make in KINDS.values()]
    script = (
        "import pickle, sys; models, X = pickle.load(sys.stdin.buffer); "
        "pickle.dump([(m.predict(X), m.predict_proba(X)) for m in models], sys.stdout.buffer)"
    )
    given = pickle.dumps((models, SEEN))
    done = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    for model, (path, posteriors) in zip(models, pickle.loads(done.stdout), strict=True):
        assert_array_equal(path, model.predict(SEEN))
        assert_array_equal(posteriors, model.predict_proba(SEEN))


@pytest.mark.parametrize("n_components", [None, 1, 2, 5])
def test_the_prior_alone_keeps_an_unseen_symbol_possible(n_components):
    model = ActivityDrivenHMM(n_components, random_state=0)
    assert np.isfinite(model.fit([0, 1, 0, 3]).score([0, 2]))
    assert model.set_params(prior_strength=0).fit([0, 1, 0, 3]).score([0, 2]) == -np.inf


def test_the_prior_keeps_unseen_stays_and_silences_possible():
    model = ActivityDrivenHMM().fit([1, 2] * 50)
    assert np.isfinite(model.score([2, 2, 0, 1, 1, 0]))


def test_rates_are_bounded_by_the_peak_of_the_whole_curve():
    model = ActivityDrivenHMM(emission_activity=[0.1, 1], period=2, prior_strength=0)
    model.fit(frame([1] * 9, sequence=range(9)).assign(time=0))
    assert_allclose(model.emissionprob_at(1), [[0, 1]], rtol=0, atol=1e-12)


DEGENERATE = {
    "a state never visited": ({"n_symbols": 3}, frame([1, 0, 1, 2, 0, 2])),
    "more states than rows": ({"n_components": 5}, frame([1, 2])),
    "one state": ({"n_components": 1}, frame([1, 0, 2, 2])),
    "one symbol": ({}, frame([0, 1, 1, 0])),
    "one row": ({}, frame([2])),
    "sequences of one row": ({}, frame([1, 0, 2, 2], sequence=range(4))),
    "only silence": ({"n_symbols": 2}, frame([0] * 9)),
    "only silence, general": ({"n_components": 2, "n_symbols": 3}, frame([0] * 9)),
    "only missing": ({"n_symbols": 2}, frame([-1] * 9)),
    "no silence": ({}, frame([1, 1, 2, 1, 2, 2])),
    "no silence, general": ({"n_components": 2}, frame([1, 1, 2, 3, 2, 2])),
}


@PRIORS
@pytest.mark.parametrize("curve", [None, [1, 0.5], "learn"], ids=str)
@pytest.mark.parametrize("case", DEGENERATE)
@expecting(ALL_MISSING)
def test_degenerate_records_give_a_model_that_works(case, curve, prior_strength):
    settings, rows = DEGENERATE[case]
    curves = {"transition_activity": curve, "emission_activity": curve, "period": 2}
    model = ActivityDrivenHMM(
        **settings, **curves, prior_strength=prior_strength, n_iter=15, random_state=0
    )
    assert_valid(model.fit(rows))
    assert_every_method_works(model, rows)
    if prior_strength:
        assert_distributions(model.get_stationary_distribution())


def test_only_silence_needs_n_symbols():
    with pytest.raises(ValueError, match="n_symbols"):
        ActivityDrivenHMM().fit([0, 0, -1])


@PRIORS
@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_curve_of_zeros_is_a_state_that_never_leaves_or_emits(init, prior_strength):
    curve = [[1, 0], [0.5, 0]]
    model = ActivityDrivenHMM(transition_activity=curve, emission_activity=curve, period=2)
    rows = frame([1, 0, 1, 1, 0, 0, 0, 0])
    model.set_params(init=init, prior_strength=prior_strength, random_state=0).fit(rows)
    assert not model.transition_rates_[1].any()
    assert not model.emission_rates_[1].any()
    assert_every_method_works(model, rows)
    symbols, states = model.sample(30, currstate=1)
    assert (states == 1).all()
    assert not symbols.any()


def test_a_curve_of_zeros_gives_zero_rates_even_if_they_are_frozen():
    start = [[0, 0.5], [0.5, 0]]
    model = ActivityDrivenHMM(transition_activity=[[1, 0]], period=1, transition_rates_init=start)
    assert_array_equal(
        model.set_params(params="se").fit([1, 2]).transition_rates_, [[0, 0.5], [0, 0]]
    )


@pytest.mark.parametrize("curve", [None, "learn"])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_state_that_training_never_saw_is_no_sink_for_silence(init, tied, curve):
    rng = np.random.default_rng(0)
    # Bursts of sightings between long silences are what tempts a silent state most.
    days = [[*rng.choice([0, 1 + day % 2], 8), *[0] * 40] for day in range(30)]
    rows = frame(np.ravel(days))
    model = ActivityDrivenHMM(n_symbols=3, init=init, tie_emission_rates=tied, random_state=0)
    model.set_params(emission_activity=curve, period=24).fit(rows)
    assert model.predict_proba(rows)[:, 2].mean() < 0.02
    assert not (model.predict(rows) == 2).any()


@ACCELERATIONS
@PRIORS
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix])
def test_a_forbidden_move_and_a_frozen_start_survive(form, prior_strength, acceleration):
    allowed, start = np.array([[1, 1, 0], [1, 0, 1], [1, 1, 1]], dtype=bool), [0.2, 0.3, 0.5]
    model = ActivityDrivenHMM(3, transition_mask=form(allowed), startprob_init=start, params="te")
    model.set_params(prior_strength=prior_strength, acceleration=acceleration, random_state=0)
    model = clone(model).set_params(n_init=2, n_iter=20).fit(X)
    assert_array_equal(model.startprob_, start)
    assert_array_equal(dense(model.transition_rates_) > 0, allowed & ~np.eye(3, dtype=bool))
    assert model.transmat_[1, 1] > 0


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.dok_array])
@pytest.mark.parametrize("channel", ["transition", "emission"])
def test_a_sparse_mask_gives_the_same_fit_with_sparse_rates(channel, form):
    masks = {
        "transition_mask": np.array([[0, 1, 0], [1, 0, 1], [1, 1, 0]], dtype=bool),
        "emission_mask": np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]], dtype=bool),
    }
    model = ActivityDrivenHMM(**masks, n_iter=9, random_state=0).fit(X)
    other = clone(model).set_params(**{f"{channel}_mask": form(masks[f"{channel}_mask"])}).fit(X)
    assert_same_fit(other, model)
    for name in ("transition", "emission"):
        assert sparse.issparse(getattr(other, f"{name}_rates_")) == (name == channel)
        assert isinstance(getattr(model, f"{name}_rates_"), np.ndarray)
    assert_same_answers(answers(other, X), answers(model, X))
    assert_every_method_works(other, X)


def test_a_sparse_mask_means_what_its_dense_form_does():
    # An edge that is listed twice, and one that is stored as False.
    edges = ([True, True, True, True, False], ([0, 0, 1, 2, 0], [1, 1, 2, 0, 2]))
    mask = sparse.coo_array(edges, shape=(3, 3))
    model = ActivityDrivenHMM(3, transition_mask=mask, n_iter=3, random_state=0).fit(X)
    assert_array_equal(dense(model.transition_rates_) > 0, mask.toarray())
    assert mask.nnz == 5


@ACCELERATIONS
@pytest.mark.parametrize("curve", [GENERAL.g, "learn"], ids=["given", "learn"])
@pytest.mark.parametrize("params", ["", "s", "t", "e", "st", "se", "te"])
def test_only_the_letters_in_params_are_fitted(params, curve, acceleration):
    model = GENERAL.unfitted(params=params, acceleration=acceleration, **starting_at(GENERAL))
    model.set_params(emission_activity=curve, n_init=2, n_iter=8, random_state=0).fit(X)
    for name, start in starting_at(GENERAL).items():
        fitted = getattr(model, name.removesuffix("init"))
        assert np.array_equal(fitted, start) == (name[0] not in params)
        assert not np.shares_memory(fitted, start)
    assert not np.shares_memory(model.transition_activity_, GENERAL.f)


def test_the_objective_rises_when_a_curve_is_learned_beside_a_frozen_rate_of_zero():
    truth = Truth.random(np.random.default_rng(12), 2, 2, 7, zeros=0.3, revealing=True)
    assert (truth.tau.sum(axis=1) == 0).any()
    model = ActivityDrivenHMM(transition_activity="learn", period=7, curves_per_state="t")
    model.set_params(params="", prior_strength=1e-3, acceleration=None, **starting_at(truth))
    history = model.fit(records(truth, (40, 25, 1), seed=12)).monitor_.history
    assert np.diff(history).min() > -1e-9


@EVERY_KIND
def test_a_warm_start_goes_on_where_the_fit_stopped(make):
    model = make(acceleration=None, tol=-np.inf, n_iter=3, warm_start=True).fit(SEEN).fit(SEEN)
    assert model.n_iter_ == 3
    assert_same_fit(model, clone(model).set_params(n_iter=6).fit(SEEN), rtol=1e-8)


def test_a_warm_start_takes_parameters_set_by_hand():
    warm = GENERAL.model(warm_start=True, n_iter=4).fit(X)
    assert_same_fit(warm, GENERAL.unfitted(n_iter=4, **starting_at(GENERAL)).fit(X), rtol=1e-12)


def test_a_warm_start_keeps_its_alphabet_and_refuses_a_larger_one():
    model = ActivityDrivenHMM(warm_start=True).fit([1, 0, 3]).fit([1, 0, 1])
    assert model.n_symbols_ == 3
    with pytest.raises(ValueError, match=r"warm_start.*n_symbols"):
        model.fit([1, 4])


def test_a_warm_start_obeys_a_new_mask_and_a_new_curve():
    model = ActivityDrivenHMM(emission_activity=[0.2, 0.2], period=2, warm_start=True).fit(SEEN)
    allowed = ~np.eye(3, k=2, dtype=bool)
    rows = frame([1, 0, 2, 2, 0, 3, 0, 1])
    model.set_params(emission_activity=[1, 0.5], transition_mask=allowed).fit(rows)
    assert_valid(model)
    assert model.transition_rates_[0, 2] == 0


def test_a_warm_start_opens_the_moves_that_a_wider_mask_allows():
    model = ActivityDrivenHMM(transition_mask=[[1, 1], [0, 1]], warm_start=True).fit([1, 1, 2])
    assert model.set_params(transition_mask=None).fit([1, 2, 2, 1]).transition_rates_[1, 0] > 0.1


@pytest.mark.parametrize("init", ["interpolate", "random"])
def test_no_move_is_counted_from_one_sequence_to_the_next(init):
    rows = frame([1, 1, 1, 2, 2, 2], sequence=list("PPPQQQ"))
    model = ActivityDrivenHMM(init=init, prior_strength=0, random_state=0).fit(rows)
    assert not model.transition_rates_.any()
    assert_array_equal(model.startprob_, [0.5, 0.5])
    assert not ActivityDrivenHMM().fit(rows).expected_flows(rows).any()


@pytest.mark.parametrize("init", ["auto", "random"])
@EVERY_KIND
def test_weights_are_repeats(make, init):
    first = SEEN[SEEN.sequence == 0]
    repeated = pd.concat([first, first.assign(sequence=9), SEEN[SEEN.sequence == 1]])
    weighted = SEEN.assign(weight=2 - SEEN.sequence)
    model = make(init=init, n_iter=10).set_params(random_state=0).fit(weighted)
    assert_same_fit(model, clone(model).fit(repeated), rtol=1e-7)
    found, expected = answers(model, weighted), answers(model, repeated)
    totals = ("score", "score_samples", "viterbi", "map", "aic", "bic", "expected_flows")
    assert_same_answers(found, {name: expected[name] for name in totals})


def test_a_sequence_of_weight_zero_leaves_no_trace_even_if_it_is_impossible():
    model = ActivityDrivenHMM(transition_mask=~np.eye(3, k=2, dtype=bool))
    kept = frame([1, 0, 1, 2, 0, 0, 2], sequence="kept", weight=1)
    rows = pd.concat([frame([1, 3, 3], sequence="dropped", weight=0), kept])
    assert_same_fit(clone(model).fit(rows), model.fit(kept))
    assert model.score(rows) == model.score(kept)
    with pytest.raises(ValueError, match="weight in X is 0"):
        model.fit(rows.assign(weight=0))


@pytest.mark.parametrize("init", ["auto", "random"])
def test_with_every_state_known_the_fit_is_the_counts(init):
    truth = Truth.random(np.random.default_rng(2), 3, 2, period=1)
    symbols, states = truth.draw(np.random.default_rng(0), 500)
    moves, heard = np.zeros((2, 3, 3))
    np.add.at(moves, (states[:-1], states[1:]), 1)
    np.add.at(heard, (states, symbols), 1)
    model = ActivityDrivenHMM(3, init=init, prior_strength=0, random_state=0)
    model.fit(frame(symbols, state=states))
    assert_allclose(model.transmat_, moves / moves.sum(axis=1, keepdims=True), rtol=1e-9)
    assert_allclose(model.emissionprob_, heard / heard.sum(axis=1, keepdims=True), rtol=1e-9)


@PRIORS
def test_a_state_known_only_from_labels_is_fitted(prior_strength):
    rows = frame([1, 0, 0, 0, 1, 2], state=[-1, -1, 2, -1, -1, -1])
    model = ActivityDrivenHMM(n_symbols=3, prior_strength=prior_strength).fit(rows)
    assert model.predict(rows)[2] == 2


def test_curves_without_a_period_are_one_long_period_that_ends():
    truth = Truth.random(np.random.default_rng(3), 2, 3, period=90)
    rows = records(truth)
    model = truth.unfitted(period=None, n_iter=9, random_state=0).fit(rows)
    assert_same_fit(model, clone(model).set_params(period=90).fit(rows))
    late = frame([0], 88, duration=3)
    for call in (
        lambda: model.fit(frame([1, 0], 89)),
        lambda: model.score(frame([1], -1)),
        lambda: model.predict(late),
        lambda: model.forecast(frame([1], 88), 2),
        lambda: model.sample(2, start_time=89),
        lambda: model.transmat_at(90),
        lambda: model.emissionprob_at(-1),
    ):
        with pytest.raises(ValueError, match=r"times 0 to 89 only\..*set period=90.*origin="):
            call()
    assert np.isfinite(model.score(late.assign(duration=2)))
    assert_distributions(model.forecast(frame([1], 88), 1).symbols)
    assert len(model.expected_flows(rows)) == 90
    with pytest.raises(ValueError, match="no long run"):
        model.periodic_distribution()


def test_constant_curves_need_no_period_for_results_by_time_of_day():
    for curve in (None, [0.5] * 9):
        model = ActivityDrivenHMM(transition_activity=curve).fit([1, 0, 2, 2, 1])
        assert model.expected_flows([1, 0, 2]).shape == (1, 2, 2)
        assert model.periodic_distribution().shape == (1, 2)


@pytest.mark.parametrize(
    ("settings", "shape"),
    [
        ({}, (2, 2)),
        ({"n_components": 3}, (3, 2)),
        ({"n_symbols": 4}, (4, 4)),
        ({"transition_mask": np.ones((3, 3))}, (3, 3)),
        ({"emission_mask": np.ones((2, 5))}, (2, 5)),
        ({"emission_activity": np.ones((1, 4)), "period": 1}, (4, 4)),
        ({"n_components": 4, "emission_activity": np.ones((1, 4)), "period": 1}, (4, 2)),
        ({"startprob_init": [0.5, 0.25, 0.25]}, (3, 3)),
        ({"transition_rates_init": sparse.csr_array((1 - np.eye(3)) / 4)}, (3, 3)),
        ({"n_components": 1, "emission_rates_init": [[0.2] * 4]}, (1, 4)),
    ],
)
def test_sizes_come_from_the_arguments_then_the_arrays_then_the_data(settings, shape):
    model = ActivityDrivenHMM(**settings, n_iter=2, random_state=0).fit([1, 0, 2])
    assert (model.n_components_, model.n_symbols_) == model.emission_rates_.shape == shape
    assert_valid(model)


def test_a_fit_without_warm_start_ignores_what_was_set_by_hand():
    model = by_hand(GENERAL.unfitted(n_iter=3, random_state=0), "not", "even", "arrays")
    assert_same_fit(model.fit(X), clone(model).fit(X))
