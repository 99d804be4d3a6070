"""A subclass changes a fit through hmmlearn's hooks."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hmmlearn.base import ConvergenceMonitor
from hmmlearn.hmm import CategoricalHMM
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, distributed
from tests.subjectwise.town import simulated_log

CURVE = np.array([0.2, 1, 0.6, 0.4])
SETTINGS = {"transition_activity": CURVE, "emission_activity": CURVE[::-1], "period": 4}


def true_model():
    model = ActivityDrivenHMM(**SETTINGS)
    model.startprob_, model.emission_rates_ = [0.5, 0.3, 0.2], np.diag([0.6, 0.4, 0.5])
    model.transition_rates_ = [[0, 0.3, 0.1], [0.05, 0, 0.1], [0.4, 0.2, 0]]
    return model


X = true_model().sample(1200, 0, with_time=True)[0]


class Symmetric(ActivityDrivenHMM):
    def _do_mstep(self, stats):
        super()._do_mstep(stats)
        self.transition_rates_ = np.minimum(self.transition_rates_, self.transition_rates_.T)


class Capped(ActivityDrivenHMM):
    """It has an argument and an attribute of its own, and changes an array in place."""

    def __init__(self, cap=0.01):
        super().__init__()
        self.cap = cap

    def _do_mstep(self, stats):
        super()._do_mstep(stats)
        self.n_capped_ = int((self.transition_rates_ > self.cap).sum())
        self.transition_rates_[self.transition_rates_ > self.cap] = self.cap


def assert_symmetric(model):
    assert_array_equal(model.transition_rates_, model.transition_rates_.T)
    assert model.transition_rates_.any()
    assert model.converged_


@pytest.mark.slow
@pytest.mark.parametrize("starts", [{}, {"n_init": 3, "n_jobs": 2, "random_state": 0}])
@pytest.mark.parametrize("acceleration", ["squarem", "anderson", None])
def test_what_the_m_step_enforces_holds(acceleration, starts):
    assert_symmetric(Symmetric(acceleration=acceleration, **starts, **SETTINGS).fit(X))


def test_it_holds_on_dask_as_in_memory():
    frame = pd.DataFrame({"symbol": X[:, 0], "time": X[:, 1], "sequence": X[:, 1] // 300})
    model = distributed.fit(Symmetric(tol=0.01, **SETTINGS), dd.from_pandas(frame, npartitions=2))
    assert_symmetric(model)
    in_memory = Symmetric(tol=0.01, **SETTINGS).fit(frame)
    assert_allclose(model.transition_rates_, in_memory.transition_rates_, rtol=1e-9)


def test_it_holds_for_each_subject_and_survives_saving(tmp_path):
    log = simulated_log(2, 14)[0]
    model = SubjectwiseHMM(EventBinner("1h"), Capped()).fit(log)
    assert [own.transition_rates_.max() for own in model.estimators_.values()] == [0.01, 0.01]
    model.save(tmp_path / "model.adhmm")
    loaded = SubjectwiseHMM.load(tmp_path / "model.adhmm")
    assert {type(own) for own in loaded.estimators_.values()} == {ActivityDrivenHMM}
    pd.testing.assert_frame_equal(loaded.timeline(log), model.timeline(log))


def test_a_subclass_loads_its_own_arguments_and_attributes(tmp_path):
    model = Capped(0.02).fit(X)
    model.save(tmp_path / "model.adhmm")
    for copy in Capped.load(tmp_path / "model.adhmm"), pickle.loads(pickle.dumps(model)):
        assert (copy.cap, copy.n_capped_, copy.score(X)) == (0.02, model.n_capped_, model.score(X))
    assert not {"_training", "_start", "_parameters"} & vars(model).keys()


@pytest.mark.parametrize(
    "settings",
    [
        {"acceleration": "squarem"},
        {
            "acceleration": "anderson",
            "transition_activity": "learn",
            "destination_activity": "learn",
        },
        {"transition_mask": sparse.csr_array(1 - np.eye(3)), "n_init": 2, "random_state": 0},
    ],
)
def test_hooks_that_only_look_change_nothing(settings):
    class Watching(ActivityDrivenHMM):
        def _do_estep(self, X, lengths):
            self.n_esteps_ = getattr(self, "n_esteps_", 0) + 1
            return super()._do_estep(X, lengths)

    plain, watched = (cls(**SETTINGS | settings).fit(X) for cls in (ActivityDrivenHMM, Watching))
    assert_allclose(watched.monitor_.history, plain.monitor_.history, rtol=1e-9)
    assert watched.n_esteps_ == watched.n_iter_ == plain.n_iter_


def test_init_sets_the_start_and_sees_the_arguments_of_fit():
    class Started(ActivityDrivenHMM):
        def _init(self, X, lengths=None):
            super()._init(X, lengths)
            self.seen_ = X.shape, list(lengths)
            self.startprob_ = np.array([0.2, 0.3, 0.5])

    model = Started(params="te", **SETTINGS).fit(X, [700, 500])
    assert (list(model.startprob_), model.seen_) == ([0.2, 0.3, 0.5], (X.shape, [700, 500]))


@pytest.mark.slow
def test_the_e_step_can_be_given_other_rows():
    class FirstHalf(ActivityDrivenHMM):
        def _do_estep(self, X, lengths):
            return super()._do_estep(X[:600], None)

    settings = SETTINGS | {"prior_strength": 0, "tol": 1e-9}
    half = ActivityDrivenHMM(**settings).fit(X[:600])
    assert_allclose(FirstHalf(**settings).fit(X).transmat_, half.transmat_, atol=1e-3)


def test_the_lower_bound_goes_to_a_monitor_of_ones_own():
    class Three(ConvergenceMonitor):
        converged = property(lambda self: self.iter == 3)

    class Shifted(ActivityDrivenHMM):
        def _init(self, X, lengths=None):
            super()._init(X, lengths)
            self.monitor_ = Three(self.tol, self.n_iter, False)

        def _compute_lower_bound(self, curr_logprob):
            return super()._compute_lower_bound(curr_logprob) + 7

    plain, shifted = (c(acceleration=None, **SETTINGS).fit(X) for c in (ActivityDrivenHMM, Shifted))
    assert_allclose(shifted.monitor_.history, np.array(plain.monitor_.history)[:3] + 7, rtol=1e-12)


def test_a_subclasss_check_guards_the_fit_and_the_answers():
    class Strict(ActivityDrivenHMM):
        def _check(self):
            super()._check()
            if self.n_components_ > 2:
                raise ValueError("Too many states.")

    model = Strict().fit([1, 0, 2, 2])
    with pytest.raises(ValueError, match="Too many"):
        model.fit([1, 2, 3])
    model.__dict__.update(vars(ActivityDrivenHMM().fit([1, 2, 3])))
    for call in (model.score, model.decode, model.predict_proba, lambda _: model.sample(3)):
        with pytest.raises(ValueError, match="Too many"):
            call([1, 2])


@pytest.mark.parametrize(
    ("rates", "cause"),
    [(np.full((3, 3), 0.9) - np.eye(3) * 0.9, "at most 1"), (None, "On purpose")],
)
def test_a_fit_that_fails_in_a_hook_changes_nothing(rates, cause):
    class Failing(ActivityDrivenHMM):
        def _init(self, X, lengths=None):
            self.startprob_[:] = 0
            super()._init(X, lengths)

        def _do_mstep(self, stats):
            if rates is None:
                raise ValueError("On purpose.")
            self.transition_rates_ = rates

    model = Failing(**SETTINGS)
    model.__dict__.update(vars(ActivityDrivenHMM(**SETTINGS).fit(X)))
    before = pickle.dumps(vars(model))
    with pytest.raises(ValueError, match=cause):
        model.fit(X)
    assert pickle.dumps(vars(model)) == before


def test_a_hook_cannot_put_a_rate_where_the_mask_forbids_it():
    class Leaking(ActivityDrivenHMM):
        def _do_mstep(self, stats):
            super()._do_mstep(stats)
            self.transition_rates_[0, 2] = 0.01

    with pytest.raises(ValueError, match="mask forbids"):
        Leaking(transition_mask=[[1, 1, 0], [1, 1, 1], [1, 1, 1]]).fit([1, 2, 3, 1])


def test_called_by_hand_the_hooks_count_and_step_as_hmmlearns_do():
    symbols, ours, theirs = X[:, :1], ActivityDrivenHMM(3, prior_strength=0), CategoricalHMM(3)
    ours.set_params(init="random", random_state=0)._init(symbols)
    ours._check()
    theirs.startprob_, theirs.transmat_ = ours.startprob_, ours.transmat_
    theirs.emissionprob_, theirs.n_features = ours.emissionprob_, 4
    (stats, log_prob), (expected, their_log_prob) = (
        model._do_estep(symbols, [700, 500]) for model in (ours, theirs)
    )
    assert ours._compute_lower_bound(log_prob) == pytest.approx(their_log_prob, rel=1e-12)
    assert (list(stats), stats["nobs"]) == (list(expected), expected["nobs"])
    for key in ("start", "trans", "obs"):
        assert_allclose(stats[key], expected[key], rtol=1e-9)
        with pytest.raises(ValueError, match="read-only"):
            stats[key][0] = 0
    ours._do_mstep(stats)
    theirs._do_mstep(expected)
    assert_allclose(ours.transmat_, theirs.transmat_, rtol=1e-9)
    assert ours._get_n_fit_scalars_per_param() == theirs._get_n_fit_scalars_per_param()


def test_the_log_likelihood_of_each_row_follows_its_time():
    rows = np.array([[2, 5], [0, 2], [-1, 3], [1, 0]])
    silent = [1 - 0.6, 1 - 0.4, 1 - 0.5]  # g is 1 at phase 2
    expected = [[0, 0.6 * 0.4, 0], silent, [1, 1, 1], [0.4 * 0.6, 0, 0]]
    assert_allclose(np.exp(true_model()._compute_log_likelihood(rows)), expected, rtol=1e-12)


def test_a_hook_that_no_fit_calls_gets_a_warning():
    class Unheard(ActivityDrivenHMM):
        def _accumulate_sufficient_statistics(self, *args):
            raise AssertionError

    with pytest.warns(UserWarning, match="_accumulate_sufficient_statistics is overridden"):
        Unheard().fit(X)
