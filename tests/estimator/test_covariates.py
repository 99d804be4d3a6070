"""Covariates in the estimator: its options, scikit-learn's tools, Dask, files and bad input."""

import pickle
import zipfile

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from adhmm_sklearn import ActivityDrivenHMM, distributed
from adhmm_sklearn.io import limits
from adhmm_sklearn.metrics import RecoveryScorer, averaged_relative_entropy
from tests.estimator.support import assert_distributions, assert_same_fit, by_hand
from tests.oracle import compact

pytestmark = pytest.mark.filterwarnings("error")
CURVES = {"transition_activity": [0.2, 1, 0.6, 0.4], "period": 4}
NAMES = {"transition_covariates": ["closed", "warmth"], "emission_covariates": ["closed"]}
TIGHT = {"tol": 1e-9, "n_iter": 2000}
TAU, EPS = [[0, 0.2, 0.1], [0.05, 0, 0.1], [0.2, 0.1, 0]], np.diag([0.4, 0.3, 0.35])


def true_model():
    model = ActivityDrivenHMM(transition_coef=[-1, 0.4], emission_coef=[0.6], **CURVES, **NAMES)
    return by_hand(model, [0.5, 0.3, 0.2], TAU, EPS)


def simulated(n_sequences=6, n_steps=500):
    rng, parts = np.random.default_rng(0), []
    for sequence in range(n_sequences):
        by_day = rng.random((3, n_steps // 25)).repeat(25, axis=1)
        values = {"closed": by_day[0] < 0.4, "warmth": 2 * by_day[1] - 1}
        rows, _ = true_model().sample(n_steps, rng, with_time=True, covariates=values)
        parts.append(rows.assign(sequence=sequence, noise=by_day[2]))
    return pd.concat(parts, ignore_index=True)


X = simulated()


def model_of(**settings):
    return ActivityDrivenHMM(**CURVES | NAMES | settings)


@pytest.fixture(scope="module")
def fitted():
    return model_of(**TIGHT).fit(X)


def assert_same_effects(one, other, atol=0.0):
    for name in ("transition_coef_", "emission_coef_", "covariate_summary_"):
        assert_allclose(getattr(one, name), getattr(other, name), rtol=0, atol=atol, err_msg=name)
    assert_same_fit(one, other, rtol=atol)


def test_a_fit_finds_the_true_effects(fitted):
    errors = fitted.standard_errors(X)
    assert (abs(fitted.transition_coef_ - [-1, 0.4]) < 2.5 * errors.transition_coef).all()
    assert abs(fitted.emission_coef_ - 0.6) < 2.5 * errors.emission_coef
    assert (errors.transition_coef < 0.2).all()
    assert fitted.transition_covariates_ == ["closed", "warmth"]
    assert_allclose(
        fitted.covariate_summary_, X[["closed", "warmth"]].agg(["min", "mean", "max"]).T
    )
    means = X[["closed", "warmth"]].mean()
    at_means = [fitted.transmat_at(t, covariates=means) for t in range(4)]
    assert_allclose(fitted.transmat_, np.mean(at_means, axis=0), rtol=1e-12)


@pytest.mark.parametrize(
    "rows",
    [
        lambda: compact(X),
        lambda: X.sample(frac=1, random_state=0).sort_values("sequence"),
        lambda: pl.DataFrame({name: column.to_numpy() for name, column in X.items()}),
        lambda: X.astype({"closed": "boolean", "warmth": "Float64"})[X.columns[::-1]],
        lambda: pd.concat([X, X[:9].assign(sequence=-1, warmth=50.0)]).pipe(
            lambda both: both.assign(weight=both["sequence"] >= 0)
        ),
    ],
    ids=["compact", "shuffled", "polars", "nullable", "weightless"],
)
def test_every_form_of_x_gives_the_same_fit(fitted, rows):
    assert_same_effects(clone(fitted).fit(rows()), fitted, atol=1e-5)


@pytest.mark.slow
def test_a_coefficient_has_an_error_even_if_the_prior_settles_some_rates():
    rng = np.random.default_rng(0)
    truth = ActivityDrivenHMM(transition_covariates=["x"], transition_coef=[-0.5])
    by_hand(truth, np.full(6, 1 / 6), 0.015 * (1 - np.eye(6)), 0.1 * np.eye(6))
    values, scores = {"x": np.arange(3000) // 500 % 2}, []
    for _ in range(30):
        rows, _ = truth.sample(3000, rng, covariates=values)
        model = ActivityDrivenHMM(transition_covariates=["x"], tie_emission_rates=True).fit(rows)
        errors = model.standard_errors(rows)
        scores.append((model.transition_coef_[0] + 0.5) / errors.transition_coef[0])
    assert "not identified" in errors.transition_status
    # The middle 99% for the root mean square of 30 standard normal numbers.
    assert 0.68 < np.sqrt(np.mean(np.square(scores))) < 1.34


def test_a_weight_counts_as_copies():
    twice = pd.concat([X, X[X["sequence"] == 0].assign(sequence=-1)])
    weighted = X.assign(weight=1 + (X["sequence"] == 0))
    assert_same_effects(model_of(**TIGHT).fit(weighted), model_of(**TIGHT).fit(twice), atol=1e-5)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (3, 2000), (-1, 5)])
def test_the_units_of_a_covariate_change_its_coefficient_alone(fitted, scale, shift):
    other = X.assign(warmth=X["warmth"] * scale + shift)
    model = clone(fitted).fit(other)
    assert_allclose(model.transition_coef_ * [1, scale], fitted.transition_coef_, atol=1e-4)
    assert_allclose(model.predict_proba(other), fitted.predict_proba(X), atol=1e-4)
    errors = model.standard_errors(other).transition_coef * [1, abs(scale)]
    assert_allclose(errors, fitted.standard_errors(X).transition_coef, rtol=1e-3)


@pytest.mark.parametrize("acceleration", ["squarem", "anderson", None])
def test_coefficients_of_zero_give_the_model_without_covariates(acceleration):
    learned = {"emission_activity": "learn", "destination_activity": "learn"}
    model = model_of(
        transition_coef=[0, 0], emission_coef=[0], acceleration=acceleration, **learned
    )
    plain = ActivityDrivenHMM(acceleration=acceleration, **CURVES, **learned)
    rows = X[["symbol", "time", "sequence"]]
    assert_same_fit(model.fit(X), plain.fit(rows), rtol=1e-6)
    assert_allclose(model.aic(X), plain.aic(rows), rtol=1e-9)
    assert plain.transition_coef_ is None


def test_fixed_coefficients_need_no_variation_and_warn_of_no_range():
    model = model_of(transition_coef=[-1, 0.4], emission_coef=[0.6]).fit(X.assign(closed=0))
    assert model.transition_coef_.tolist() == [-1, 0.4]
    seen = [model.emissionprob_at(0, covariates={"closed": x})[0, 1] for x in (0, 0.5)]
    assert_allclose(seen[1] / seen[0], np.exp(0.3), rtol=1e-12)


def test_given_rates_are_those_at_zero_and_a_start_gives_way_to_the_bound():
    model = model_of(emission_rates_init=EPS, params="st").fit(X)
    assert_allclose(model.emission_rates_, EPS, rtol=1e-12)
    assert_allclose(model.emission_coef_, 0.6, atol=0.1)
    assert model_of(emission_rates_init=2 * EPS, emission_coef=[0.6]).fit(X).converged_
    with pytest.raises(ValueError, match=r"total probability of 1\.45.* with its effects"):
        model_of(emission_rates_init=2 * EPS, emission_coef=[0.6], params="st").fit(X)


def test_restarts_in_threads_and_sparse_masks_reach_the_same_fit(fitted):
    mask = sparse.csr_array(np.ones((3, 3)))
    model = model_of(
        n_init=3, n_jobs=2, init="random", random_state=0, transition_mask=mask, **TIGHT
    )
    assert_same_effects(model.fit(X), fitted, atol=1e-4)


def test_a_warm_start_goes_on_where_the_fit_ended(fitted):
    model = pickle.loads(pickle.dumps(fitted)).set_params(warm_start=True).fit(X)
    assert model.n_iter_ == 2
    assert_allclose(model.monitor_.history[0], fitted.monitor_.history[-1], atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "change",
    [
        {"transition_covariates": ["noise", "warmth", "closed"]},
        {"transition_covariates": None},
        {"effects_per_state": "t"},
        {"emission_coef": [0.2]},
    ],
)
def test_a_warm_start_takes_other_covariates_and_goes_back(fitted, change):
    model = pickle.loads(pickle.dumps(fitted)).set_params(warm_start=True, **change)
    assert model.score(X) == fitted.score(X)  # until the next fit
    assert_allclose(model.fit(X).score(X), clone(model).fit(X).score(X), atol=1e-3, rtol=0)
    model.set_params(**fitted.get_params() | {"warm_start": True})
    assert_same_effects(model.fit(X), fitted, atol=1e-4)


def test_sorted_states_take_their_effects_along():
    model = model_of(effects_per_state="te", emission_mask=np.eye(3)[[2, 0, 1]]).fit(X)
    ordered = model.sort_states()
    assert_array_equal(ordered.transition_coef_, model.transition_coef_[:, [1, 2, 0]])
    assert_allclose(ordered.predict_proba(X), model.predict_proba(X)[:, [1, 2, 0]], atol=1e-12)


@pytest.mark.parametrize("per_state", ["", "e"])
def test_a_state_that_is_never_seen_does_not_limit_the_effect_or_fall_silent(fitted, per_state):
    model = model_of(n_symbols=4, effects_per_state=per_state).fit(X)
    assert_allclose(model.emission_coef_.ravel()[:3].mean(), fitted.emission_coef_, atol=0.05)
    assert not per_state or model.emission_coef_[0, 3] == 0
    assert model.predict_proba(X)[:, 3].mean() < 0.01


def test_the_criteria_count_the_learned_coefficients(fitted):
    n_rates = 2 + 6 + 3
    for model, n_coef in [
        (fitted, 3),
        (model_of(effects_per_state="t").fit(X), 7),
        (model_of(transition_coef=[0, 1]).fit(X), 1),
    ]:
        assert_allclose(model.aic(X) + 2 * model.score(X), 2 * (n_rates + n_coef))
        assert_allclose(model.bic(X) + 2 * model.score(X), np.log(len(X)) * (n_rates + n_coef))


class Watching(ActivityDrivenHMM):
    def _check(self):
        super()._check()


class NeverRaising(ActivityDrivenHMM):
    def _do_mstep(self, stats):
        super()._do_mstep(stats)
        self.transition_coef_[1] = min(self.transition_coef_[1], 0)


def test_the_hooks_see_and_set_the_coefficients(fitted):
    assert_same_effects(Watching(**fitted.get_params()).fit(X), fitted, atol=1e-5)
    model = NeverRaising(**CURVES, **NAMES).fit(X)
    assert model.transition_coef_[1] == 0
    assert model.transition_coef_[0] < -0.5


@pytest.mark.slow
def test_a_search_in_a_pipeline_finds_the_covariates():
    derive = FunctionTransformer(lambda rows: rows.assign(open=1 - rows["closed"]))
    grid = {
        "activitydrivenhmm__transition_covariates": [[], ["open"], ["open", "warmth"]],
        "activitydrivenhmm__emission_covariates": [None, ["closed"]],
    }
    search = GridSearchCV(make_pipeline(derive, model_of()), grid, cv=GroupKFold(3))
    with pytest.warns(UserWarning, match="'warmth' .* is extrapolated"):
        search.set_params(error_score="raise").fit(X, groups=X["sequence"])
    best = search.best_estimator_[-1]
    assert (best.transition_covariates_, best.emission_covariates_) == (
        ["open", "warmth"],
        ["closed"],
    )


def test_the_recovery_scorer_hands_on_the_covariates(fitted):
    found = RecoveryScorer(n_folds=2, refit=False).recover(fitted, X)
    assert list(found) == ["symbol", "time", "sequence", "fold", "guess", "probability"]
    hidden = found.index[found["fold"] == 0]
    visible = X.assign(symbol=X["symbol"].mask(X.index.isin(hidden), -1))
    assert_allclose(found["probability"][hidden], fitted.predict_proba(visible)[hidden].max(axis=1))
    assert RecoveryScorer(n_folds=2)(model_of(), X) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    "learned", [{}, {"emission_activity": "learn", "acceleration": "anderson"}]
)
def test_dask_gives_the_same_effects_as_memory(learned):
    # The first partition has one value of `closed`, and a sequence lies in two.
    rows = X.assign(closed=X["closed"] * (X["sequence"] > 1))
    model = model_of(tol=0.1, destination_activity="learn", **learned)
    with dask.config.set(scheduler="synchronous"):
        found = distributed.fit(clone(model), dd.from_pandas(rows, npartitions=4))
        with pytest.raises(ValueError, match="warmth nan in row 2000"):
            distributed.fit(model, dd.from_pandas(rows.assign(warmth=X["warmth"][:2000]), 4))
    assert_same_effects(found, model.fit(rows), atol=1e-8)


def version_of(path):
    with zipfile.ZipFile(path) as archive:
        return int(archive.read("format").split()[-1])


@pytest.mark.parametrize(
    "make",
    [
        lambda: model_of(effects_per_state="e").fit(X),
        lambda: model_of(transition_covariates=X.columns[2:4], emission_covariates=None).fit(X),
        true_model,
    ],
)
def test_a_saved_model_holds_the_effects(make, tmp_path):
    model = make()
    model.save(tmp_path / "model")
    loaded = ActivityDrivenHMM.load(tmp_path / "model")
    assert version_of(tmp_path / "model") == 3
    assert loaded.score(X) == model.score(X)
    assert vars(loaded).keys() == vars(model).keys()


def test_a_model_without_covariates_is_stored_as_before(tmp_path):
    model = ActivityDrivenHMM().fit(X["symbol"])
    model.save(tmp_path / "model")
    assert version_of(tmp_path / "model") == 1
    older = {k: v for k, v in vars(model).items() if not ("covariate" in k or "coef" in k)}
    del older["effects_per_state"]
    unpickled = ActivityDrivenHMM.__new__(ActivityDrivenHMM)
    unpickled.__setstate__(model.__getstate__() | older)
    assert vars(ActivityDrivenHMM.load(tmp_path / "model")).keys() == vars(model).keys()
    assert unpickled.get_params() == model.get_params()


def test_new_values_are_extrapolated_with_a_warning_and_give_no_chance_above_one(fitted):
    at = [{"closed": 0, "warmth": warmth} for warmth in (0, 2, 1e9)]
    with pytest.warns(UserWarning, match=r"'warmth' is 2, but the fit saw only -0\.9"):
        ratio = fitted.transmat_at(0, covariates=at[1]) / fitted.transmat_at(0, covariates=at[0])
    assert_allclose(ratio[0, 1], np.exp(2 * fitted.transition_coef_[1]), rtol=1e-12)
    far = X.assign(warmth=1e9, closed=30)
    for answer in (
        lambda: fitted.transmat_at(1, covariates=at[2]),
        lambda: fitted.emissionprob_at(1, covariates={"closed": 30}),
        lambda: fitted.predict_proba(far),
        lambda: fitted.forecast(X, 2, covariates=far[:2]).symbols,
        lambda: fitted.periodic_distribution(covariates=at[2]),
    ):
        with pytest.warns(UserWarning, match="cut to just below 1"):
            assert_distributions(answer())
    with pytest.warns(UserWarning, match="cut to just below 1"):
        assert -np.inf < fitted.score(far) < fitted.score(X)
    with pytest.warns(UserWarning, match="cut to just below 1"):
        assert true_model().sample(50, covariates=far[:50])[0]["symbol"].all()


WEEK = {"transition_activity": "learn", "period": 28, "weekly": True}
DAY = X["time"] // 4 % 7


@pytest.mark.parametrize(
    ("settings", "columns", "words"),
    [
        ({"emission_covariates": ["rain"]}, {}, "X has no column 'rain'"),
        ({"emission_covariates": "closed"}, {}, "emission_covariates must be a list"),
        ({"emission_covariates": [2]}, {}, "emission_covariates must be a list"),
        ({"emission_covariates": ["time"]}, {}, "copy it to a column with another name"),
        ({"emission_covariates": ["closed"] * 2}, {}, "'closed' twice"),
        (dict.fromkeys(NAMES), {}, "unknown column 'closed'.* set transition_covariates"),
        ({}, {"Duration": 1}, "'Duration'.* looks like 'duration'"),
        ({}, {"subject": "Ann"}, "'subject'.* holds no numbers"),
        ({}, {"warmth": X["warmth"].mask(X.index == 7)}, "warmth nan in row 7. A covariate needs"),
        ({}, {"warmth": np.inf}, "warmth inf in row 0"),
        ({}, {"warmth": "mild"}, "warmth 'mild' in row 0.*get_dummies"),
        ({}, {"warmth": 0.1}, "'warmth' is constant.* out of transition_covariates"),
        ({}, {"warmth": 0.1 - 3 * X["closed"]}, "'closed', 'warmth' say the same"),
        ({}, {"warmth": X["warmth"] + 1e4}, "'warmth' lies so far from 0.* such as (10000|9999)"),
        (WEEK, {"warmth": DAY >= 5}, "tells the value of 'warmth', so the learned curve"),
        (WEEK, {"warmth": X["time"] % 4}, "tells the value of 'warmth'"),
        (WEEK, {"warmth": X["closed"] + (DAY >= 5)}, "a blend of 'closed', 'warmth'"),
        ({"transition_coef": [1]}, {}, r"transition_coef has shape \(1,\), but needs \(2,\)"),
        ({"transition_coef": [1, np.nan]}, {}, "transition_coef must hold finite numbers"),
        ({"emission_covariates": None, "emission_coef": [1]}, {}, "must name its columns"),
        ({"effects_per_state": "x"}, {}, "effects_per_state must be"),
        ({"effects_per_state": "e", "tie_emission_rates": True}, {}, "Untie the rates"),
    ],
)
def test_bad_input_is_named(settings, columns, words):
    with pytest.raises(ValueError, match=words):
        model_of(**settings).fit(X.assign(**columns))


def test_what_the_learned_curves_cannot_hold_is_allowed():
    assert model_of(**WEEK).fit(X.assign(warmth=DAY == 0)).converged_
    assert model_of(transition_activity="learn").fit(X.assign(warmth=DAY >= 5)).converged_
    assert model_of().fit(X.assign(warmth=X["time"] % 4)).converged_


def test_a_covariate_that_varies_only_where_it_cannot_act_gets_a_warning():
    rows = X.assign(warmth=X["time"] == X["time"].max())
    with pytest.warns(UserWarning, match="that a move can follow, the covariate 'warmth' is const"):
        model = model_of().fit(rows)
    assert model.standard_errors(rows).transition_coef_status.tolist() == ["ok", "not identified"]


def test_methods_name_the_values_that_they_lack(fitted):
    for call, words in [
        (lambda: fitted.predict(X["symbol"]), "X has no column 'closed'"),
        (lambda: fitted.sample(3), "needs a value of the covariate 'closed'"),
        (lambda: fitted.forecast(X, 2, covariates={"closed": 0}), "covariate 'warmth'"),
        (lambda: fitted.forecast(X, 2, covariates=X[:3]), r"broadcasts to \(6, 2\)"),
        (lambda: fitted.transmat_at(0, covariates=[0, 1]), "must be a dict"),
        (lambda: fitted.emissionprob_at(0, covariates={"closed": None}), "with none missing"),
        (fitted.get_stationary_distribution, "needs a value"),
        (lambda: averaged_relative_entropy(true_model(), fitted), "does not cover covariates"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(NotFittedError, match="set transition_coef_ by hand"):
        by_hand(model_of(), [1, 0, 0], TAU, EPS).score(X)


def test_rows_without_weight_give_empty_answers(fitted):
    assert fitted.score(X.assign(weight=0)) == 0
    assert not fitted.expected_flows(X.assign(weight=0)).any()


def test_too_many_distinct_values_are_refused_before_their_memory_is_taken(monkeypatch):
    monkeypatch.setattr(limits, "_room", lambda: 2**26)
    rows = pd.DataFrame({"symbol": [1, 0] * 30_000, "x": np.arange(60_000) / 60_000})
    model = ActivityDrivenHMM(emission_covariates=["x"])
    with pytest.raises(ValueError, match="Round the covariates"):
        model.fit(rows)
    assert model.fit(rows.round(1)).converged_


def test_no_slope_is_fitted_over_the_codes_of_a_category():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"symbol": rng.integers(3, size=200), "site": rng.integers(3, size=200)})
    model = ActivityDrivenHMM(emission_covariates=["site"])
    with pytest.raises(ValueError, match=r"'site' is a category.*get_dummies"):
        model.fit(X.astype({"site": "category"}))
    two = X.assign(site=X["site"] % 2)
    coef = model.fit(two).emission_coef_
    assert_allclose(model.fit(two.astype({"site": "category"})).emission_coef_, coef, rtol=1e-12)
