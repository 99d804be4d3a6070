"""Each row of the table of scikit-learn's tools in docs/selection.md, against a loop by hand."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn import config_context
from sklearn import model_selection as ms
from sklearn.base import clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, EventTimeSplit, SubjectwiseHMM
from adhmm_sklearn.events import subjects_of
from adhmm_sklearn.metrics import RecoveryScorer
from tests.expected import LONG_GAP, expecting

BINNER = EventBinner("1h")
HMM = ActivityDrivenHMM(tie_emission_rates=True, tol=0.01)
PIPELINE = Pipeline([("bin", BINNER), ("hmm", HMM)])
STRENGTHS = [1000.0, 1.0]  # the first is far too strong


def simulate():
    """Two commuters, each heard in 80% of hours. The rows are in no order."""
    rng, hours = np.random.default_rng(0), np.tile(np.arange(8 * 24), 2)
    columns = {
        "subject": np.repeat(["a", "b"], 8 * 24),
        "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h"),
        "place": np.where((hours % 24 >= 9) & (hours % 24 < 17), "work", "home"),
    }
    return pd.DataFrame(columns).sample(frac=0.8, random_state=rng).reset_index(drop=True)


LOG = simulate()
X = clone(BINNER).fit_transform(LOG)
BY_TIME = EventTimeSplit(BINNER, 2)
CASES = {
    "estimator": (HMM, X, ms.KFold(2), ""),
    "pipeline": (PIPELINE, LOG, BY_TIME, "hmm__"),
    "subjectwise": (SubjectwiseHMM(BINNER, HMM), LOG, BY_TIME, "estimator__"),
}
each_case = pytest.mark.parametrize(("model", "data", "cv", "prefix"), CASES.values(), ids=CASES)


@pytest.fixture(params=[False, True], ids=["plain", "routed"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param


def by_hand(model, data, splits, **params):
    model = clone(model).set_params(**params)
    return [model.fit(data.iloc[train]).score(data.iloc[test]) for train, test in splits]


@pytest.mark.slow
@each_case
def test_scores_curves_and_searches(model, data, cv, prefix, routing):
    name = prefix + "prior_strength"
    expected = np.array([by_hand(model, data, cv.split(data), **{name: k}) for k in STRENGTHS])
    assert_array_equal(ms.cross_val_score(model, data, cv=cv), expected[1])
    assert_array_equal(ms.cross_validate(model, data, cv=cv)["test_score"], expected[1])
    curve = ms.validation_curve(model, data, None, param_name=name, param_range=STRENGTHS, cv=cv)
    assert_array_equal(curve[1], expected)
    for search in (
        ms.GridSearchCV(model, {name: STRENGTHS}, cv=cv),
        ms.RandomizedSearchCV(model, {name: STRENGTHS}, n_iter=2, cv=cv, random_state=0),
    ):
        assert search.fit(data).best_params_ == {name: 1}
        assert_allclose(search.best_score_, expected[1].mean(), rtol=1e-12)
        assert search.score(data) == clone(model).fit(data).score(data)


@each_case
def test_halving_by_iterations_keeps_every_row(model, data, cv, prefix):
    grid, budget = {prefix + "prior_strength": STRENGTHS}, prefix + "n_iter"
    options = {"resource": budget, "min_resources": 20, "max_resources": 60, "cv": cv}
    expected = np.mean(by_hand(model, data, cv.split(data), **{budget: 20}))
    for search in (
        ms.HalvingGridSearchCV(model, grid, **options),
        ms.HalvingRandomSearchCV(model, grid, n_candidates=2, **options),
    ):
        assert_allclose(search.fit(data).best_score_, expected, rtol=1e-12)


def test_halving_by_rows_invents_no_silence_in_x():
    def chance_to_be_heard(model, *_):
        return model.emission_rates_[0, 0]

    options = {"min_resources": 128, "scoring": chance_to_be_heard, "cv": 2, "random_state": 0}
    search = ms.HalvingGridSearchCV(HMM, {"prior_strength": [1, 2]}, **options).fit(X)
    assert_allclose(search.cv_results_["mean_test_score"], 0.8, atol=0.1)


@pytest.mark.parametrize("case", ["pipeline", "subjectwise"])
def test_a_learning_curve_trains_on_the_earliest_events(case):
    model, (_, test) = CASES[case][0], next(BY_TIME.split(LOG))
    early = np.flatnonzero(LOG["time"] < "2024-01-02 12:00")
    scores = ms.learning_curve(model, LOG, None, train_sizes=[len(early)], cv=BY_TIME)[2]
    assert_allclose(scores[0, 0], by_hand(model, LOG, [(early, test)]), rtol=1e-12)


def test_a_learning_curve_of_x():
    scores = ms.learning_curve(HMM, X, None, train_sizes=[50], cv=ms.KFold(2))[2]
    splits = [(train[:50], test) for train, test in ms.KFold(2).split(X)]
    assert_array_equal(scores[0], by_hand(HMM, X, splits))


@pytest.mark.parametrize(
    "cv",
    [
        ms.RepeatedKFold(n_splits=2, n_repeats=1, random_state=0),
        ms.ShuffleSplit(2, random_state=0),
        ms.TimeSeriesSplit(2),
        ms.PredefinedSplit(X["time"] % 2),
        ms.StratifiedKFold(2),
        ms.StratifiedShuffleSplit(2, random_state=0),
        ms.StratifiedGroupKFold(2),
        ms.GroupShuffleSplit(2, random_state=0),
        ms.LeaveOneGroupOut(),
        ms.LeavePGroupsOut(1),
    ],
    ids=lambda cv: type(cv).__name__,
)
def test_any_splitter_of_x_leaves_the_other_rows_missing(cv):
    y, groups = X["symbol"].astype(int), subjects_of(X) if "Group" in repr(cv) else None
    train, test = next(cv.split(X, y, groups))
    # Rows that are left out inside a record equal rows that are marked missing.
    masked = X.assign(symbol=X["symbol"].where(X.index.isin(test), -1))
    kept = X.index.isin(test)
    started = pd.Series(kept).groupby(subjects_of(X), observed=True).cummax()
    expected = clone(HMM).fit(X.iloc[train]).score(masked[started])
    assert_allclose(ms.cross_val_score(HMM, X, y, groups=groups, cv=cv)[0], expected, rtol=1e-9)


def test_groups_serve_the_pipeline_and_are_refused_by_subjectwise(routing):
    groups = {"groups": LOG["subject"]}
    options = {"cv": ms.GroupKFold(2), "error_score": "raise"}
    expected = by_hand(PIPELINE, LOG, options["cv"].split(LOG, **groups))
    options |= {"params": groups} if routing else groups
    assert_array_equal(ms.cross_val_score(PIPELINE, LOG, **options), expected)
    with pytest.raises(ValueError, match="EventTimeSplit"):
        ms.cross_val_score(CASES["subjectwise"][0], LOG, **options)


def test_the_splitter_of_logs_refuses_x():
    with pytest.raises(ValueError, match="place"):
        ms.cross_val_score(HMM, X, cv=BY_TIME)


def test_cross_val_predict_of_x_gives_each_event_its_place():
    binner = clone(BINNER).fit(LOG)
    states = ms.cross_val_predict(HMM, X, groups=subjects_of(X), cv=ms.GroupKFold(2))
    events = binner.locate(LOG).merge(X[["sequence", "time"]].assign(state=states), how="left")
    assert binner.places_[events["state"]].tolist() == LOG["place"].tolist()
    with pytest.raises(ValueError, match="partitions"):
        ms.cross_val_predict(PIPELINE, LOG, cv=BY_TIME)


@each_case
@pytest.mark.parametrize("labels", [np.ones, np.arange, lambda n: ["text"] * n])
def test_y_is_ignored(model, data, cv, prefix, labels):
    y = labels(len(data))
    assert clone(model).fit(data, y).score(data, y) == clone(model).fit(data).score(data)


def test_lengths_in_the_place_of_y_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="ignored y, not lengths"):
        clone(HMM).fit(X, [100, len(X) - 100])


def test_a_sample_weight_counts_or_is_refused(routing):
    pipeline, is_a = clone(PIPELINE).fit(LOG), subjects_of(X) == "a"
    model = pipeline["hmm"]
    expected = 3 * model.score(X[is_a]) + model.score(X[~is_a])
    assert_allclose(model.score(X, sample_weight=1 + 2 * is_a), expected, rtol=1e-12)
    with pytest.raises(ValueError, match="same in every row"):
        model.score(X, sample_weight=np.arange(len(X)))
    with pytest.raises(ValueError, match="only one"):
        model.score(X.assign(weight=2), sample_weight=np.ones(len(X)))
    if routing:
        model.set_score_request(sample_weight=True)
    with pytest.raises(ValueError, match="bin the log first"):
        pipeline.score(LOG, sample_weight=np.ones(len(LOG)))
    with pytest.raises(TypeError, match="sample_weight"):
        clone(model).fit(X, sample_weight=np.ones(len(X)))


def test_subjectwise_ends_a_pipeline_and_takes_no_weights(routing):
    model = CASES["subjectwise"][0]
    pipeline = clone(make_pipeline(FunctionTransformer(), model)).fit(LOG)
    assert pipeline.score(LOG) == clone(model).fit(LOG).score(LOG)
    assert RecoveryScorer(n_folds=2)(pipeline, LOG) == RecoveryScorer(n_folds=2)(model, LOG)
    with pytest.raises(ValueError, match="cannot be weighted"):
        pipeline[-1].score(LOG, sample_weight=np.ones(len(LOG)))


@pytest.mark.parametrize("globally", [False, True])
@pytest.mark.parametrize("container", ["pandas", "polars"])
@each_case
def test_the_container_changes_no_result(model, data, cv, prefix, container, globally):
    def results(model):
        scores = ms.cross_val_score(model, data, cv=cv, error_score="raise")
        return [*scores, RecoveryScorer(n_folds=2)(model, data)]

    expected, model = results(model), clone(model)
    for part in [*model.get_params().values()] * (not globally):
        if isinstance(part, EventBinner):
            part.set_output(transform=container)
    with config_context(transform_output=container) if globally else nullcontext():
        assert results(model) == expected


@expecting(LONG_GAP)
@pytest.mark.parametrize("labels", [["a", "b"], [7, 2**60], [7, "b"], [0.5, 1.5]])
@pytest.mark.parametrize("max_gap", [None, "2h"])
def test_polars_rows_are_the_same_rows(labels, max_gap):
    log = LOG.assign(subject=LOG["subject"].map(dict(zip("ab", labels, strict=True))))
    binner = EventBinner("1h", max_gap=max_gap, compact=True)
    rows = binner.fit_transform(log)
    pipeline = clone(make_pipeline(binner, HMM).set_output(transform="polars")).fit(log)
    polar = pickle.loads(pickle.dumps(pipeline[0])).transform(log)
    assert isinstance(polar, pl.DataFrame)
    expected = clone(HMM).fit(rows).predict_proba(rows)
    assert_array_equal(pipeline.predict_proba(log), expected)
    assert_frame_equal(binner.timeline(polar, expected), binner.timeline(rows, expected))
    assert_frame_equal(binner.inverse_transform(polar), binner.inverse_transform(rows))


def test_x_keeps_other_through_parquet(tmp_path):
    expected = clone(HMM).fit(X).emission_rates_
    X.to_parquet(tmp_path / "pandas")
    clone(BINNER).set_output(transform="polars").fit_transform(LOG).write_parquet(tmp_path / "pl")
    for rows in (pd.read_parquet(tmp_path / "pandas"), pl.read_parquet(tmp_path / "pl")):
        assert_array_equal(clone(HMM).fit(rows).emission_rates_, expected)
        assert clone(HMM).fit(rows[:50]).n_symbols_ == 3


def test_other_is_known_when_a_step_drops_the_categories():
    to_numbers = FunctionTransformer(lambda X: X.astype({"symbol": int}).to_numpy())
    scorer = RecoveryScorer(n_folds=2)
    assert scorer(make_pipeline(BINNER, to_numbers, HMM), LOG) > 0.8  # home is 2 / 3 of the time


@each_case
def test_a_frozen_model_is_never_fitted_again(model, data, cv, prefix, routing):
    fitted = clone(model).fit(data)
    frozen = FrozenEstimator(fitted)
    expected = [fitted.score(data.iloc[test]) for _, test in cv.split(data)]
    y = np.zeros(len(data))  # which FrozenEstimator.fit insists on
    assert_array_equal(ms.cross_val_score(frozen, data, y, cv=cv), expected)
    assert RecoveryScorer()(frozen, data) == RecoveryScorer(refit=False)(fitted, data)


def test_frozen_steps_in_a_pipeline():
    fitted = clone(PIPELINE).fit(LOG)
    binner, hmm = (FrozenEstimator(step) for step in fitted)
    scorer = RecoveryScorer(n_folds=2)
    assert scorer(make_pipeline(binner, HMM), LOG) == scorer(PIPELINE, LOG)
    as_it_is = RecoveryScorer(n_folds=2, refit=False)
    assert scorer(make_pipeline(binner, hmm), LOG) == as_it_is(fitted, LOG)


@each_case
def test_the_notebook_display_before_and_after_a_fit(model, data, cv, prefix):
    for each in (model, clone(model).fit(data)):
        assert "tie_emission_rates" in each._repr_mimebundle_()["text/html"]


@pytest.mark.slow
def test_states_that_are_not_the_places_get_no_labels():
    binner = clone(BINNER).fit(LOG)
    proba = clone(HMM).fit(X).predict_proba(X)
    for states in (proba[:, [1, 0, 2]], proba[:, [0, 2, 1]].argmax(axis=1)):
        with pytest.raises(ValueError, match="without n_components"):
            binner.timeline(X, states)
    states = proba.argmax(axis=1)
    states[0] = 2
    with pytest.warns(UserWarning, match="put 1 of the .* sightings at 'home' somewhere else"):
        binner.timeline(X, states)
