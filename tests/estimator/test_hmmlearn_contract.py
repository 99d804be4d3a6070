"""What hmmlearn's documentation and source promise to those who use or subclass its models."""

import inspect

import numpy as np
import pandas as pd
import pytest
from hmmlearn.base import ConvergenceMonitor
from hmmlearn.hmm import CategoricalHMM
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.estimator.arguments import Arguments
from tests.estimator.test_hooks import SETTINGS, X

# Under either acceleration, some guesses of this fit to a short record fail.
HARD = SETTINGS | {"n_components": 4, "init": "random", "random_state": 1, "prior_strength": 0}
N_ITER, SHORT = 40, X[:60]


class Counting(ConvergenceMonitor):
    """Stops after `n_iter` iterations, and notes how many were kept each time that it is asked."""

    def __init__(self, n_iter):
        super().__init__(0, n_iter, False)
        self.asked = []

    @property
    def converged(self):
        self.asked.append((self.iter, len(self.history)))
        return self.iter == self.n_iter


def monitored(monitor, **settings):
    model = ActivityDrivenHMM(**HARD | settings)
    model.monitor_ = monitor
    return model.fit(SHORT)


@pytest.mark.parametrize("acceleration", ["squarem", "anderson", None])
def test_a_monitor_is_asked_after_every_iteration_and_obeyed(acceleration):
    model = monitored(monitor := Counting(N_ITER), acceleration=acceleration)
    assert (model.monitor_, model.n_iter_, model.converged_) == (monitor, N_ITER, True)
    iterations, n_kept = np.transpose(monitor.asked)
    assert_array_equal(iterations, range(1, N_ITER + 1))
    failures = iterations[1:][np.diff(n_kept) == 0]
    assert bool(failures.size) == (acceleration is not None)
    # Whether it stops at a plain step, a good guess or a failed one, it keeps what it has gained.
    for stop in [1, 2, 3, 4, *failures[:2]]:
        early = monitored(Counting(stop), acceleration=acceleration)
        assert early.n_iter_ == stop
        assert list(early.monitor_.history) == list(monitor.history)[: n_kept[stop - 1]]
        assert early.score(SHORT) >= early.monitor_.history[-1] - 1e-9


def test_hmmlearns_own_monitor_stops_where_it_stops_hmmlearn():
    symbols, theirs = X[:, :1], CategoricalHMM(2, init_params="", n_iter=200, tol=0.05)
    ours = ActivityDrivenHMM(2, n_iter=1, acceleration=None, prior_strength=0, random_state=0)
    with pytest.warns(ConvergenceWarning):
        ours.fit(symbols).set_params(warm_start=True, n_iter=500)
    theirs.startprob_, theirs.transmat_ = ours.startprob_.copy(), ours.transmat_.copy()
    theirs.emissionprob_, ours.monitor_ = (
        ours.emissionprob_.copy(),
        ConvergenceMonitor(0.05, 200, 0),
    )
    assert_allclose(ours.fit(symbols).monitor_.history, theirs.fit(symbols).monitor_.history)
    assert_allclose(ours.transmat_, theirs.transmat_, rtol=1e-8)


def test_a_monitor_can_be_made_from_the_one_that_a_new_model_has():
    model = ActivityDrivenHMM(n_iter=7, tol=5)
    assert (model.monitor_.n_iter, model.monitor_.tol, model.monitor_.iter) == (7, 5, 0)
    assert vars(model) == vars(clone(model))


def test_each_fit_and_each_start_begins_its_record_afresh(tmp_path):
    model = monitored(Counting(5), acceleration=None)
    first = list(model.monitor_.history)
    assert list(model.fit(SHORT).monitor_.history) == first
    model.set_params(n_init=3, n_jobs=2).fit(X).save(tmp_path / "model.adhmm")
    loaded = ActivityDrivenHMM.load(tmp_path / "model.adhmm")
    assert (loaded.n_iter_, len(loaded.monitor_.history), loaded.monitor_.converged) == (5, 5, True)


def test_the_monitor_of_an_earlier_fit_is_not_reused():
    model = ActivityDrivenHMM(tol=1e9, **SETTINGS).fit(X)
    earlier, fresh = model.monitor_, ActivityDrivenHMM(**SETTINGS).fit(X)
    assert model.set_params(tol=1e-4).fit(X).monitor_.history == fresh.monitor_.history
    assert earlier.iter == 2 < fresh.n_iter_


def test_n_iter_limits_a_monitor_that_is_never_satisfied():
    with pytest.warns(ConvergenceWarning):
        model = monitored(Counting(100), n_iter=6)
    assert (model.n_iter_, model.converged_) == (6, False)


@pytest.mark.parametrize("params", ["ste", "t"])
def test_the_criteria_count_what_a_subclass_adds(params):
    class Richer(ActivityDrivenHMM):
        def _get_n_fit_scalars_per_param(self):
            return super()._get_n_fit_scalars_per_param() | {"x": 2, "scale": 3}

    plain, richer = (cls(params=params, **SETTINGS).fit(X) for cls in (ActivityDrivenHMM, Richer))
    assert richer.aic(X) - plain.aic(X) == pytest.approx(2 * 5)
    assert richer.bic(X) - plain.bic(X) == pytest.approx(np.log(len(X)) * 5)


def test_each_e_step_is_announced_and_counts_its_sequences():
    class Prepared(ActivityDrivenHMM):
        def _estep_begin(self):
            self.calls_ = [*getattr(self, "calls_", []), "begin"]
            self.startprob_ = np.array([1.0, 0, 0])

        def _do_mstep(self, stats):
            self.calls_.append((stats["nobs"], *stats["start"].round(9)))
            super()._do_mstep(stats)

    frame = pd.DataFrame({"symbol": [0, 1, 2, 0, 3, 1], "sequence": list("aaabbb")})
    model = Prepared(tol=1e9).fit(frame.assign(weight=[1, 1, 1, 2.5, 2.5, 2.5]))
    assert model.calls_ == ["begin", (3.5, 3.5, 0, 0)] * 2


@pytest.mark.parametrize(
    ("name", "equivalent"),
    [
        ("init_params", "transition_rates_init"),
        ("n_features", "n_symbols"),
        ("implementation", "Leave it out"),
        ("transmat_prior", "prior_strength.*move_prior"),
        ("startprob_prior", "prior_strength"),
        ("emissionprob_prior", "prior_strength"),
    ],
)
def test_hmmlearns_arguments_lead_to_their_equivalents(name, equivalent):
    value, advice, model = (
        CategoricalHMM().get_params()[name],
        f"{name} .*{equivalent}",
        ActivityDrivenHMM(),
    )
    with pytest.raises(TypeError, match=advice):
        ActivityDrivenHMM(**{name: value})
    with pytest.raises(ValueError, match=advice):
        model.set_params(**{name: value})
    setattr(model, name, value)
    with pytest.warns(UserWarning, match=advice):
        model.fit([1, 0, 2])


def test_the_advice_harms_neither_the_signature_nor_a_subclass():
    class Own(ActivityDrivenHMM):
        def __init__(self, n_features=3):
            super().__init__(n_symbols=2)
            self.n_features = n_features

    assert clone(Own().set_params(n_features=4)).fit([1, 0, 2]).n_features == 4
    names = list(inspect.signature(ActivityDrivenHMM).parameters)
    assert names == list(inspect.get_annotations(Arguments))
    assert sorted(names) == list(ActivityDrivenHMM().get_params())
