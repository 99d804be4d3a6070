"""The binner's columns for effects. The expected values are read off the tables by hand."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from adhmm_sklearn import ActivityDrivenHMM, EventBinner


def at(*hours):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")


LOG = pd.DataFrame({"subject": list("aabb"), "time": at(0, 5, 1, 4), "place": list("xyxy")})
RAIN = pd.DataFrame({"time": at(0, 2, 3.5), "rain": [0.0, 1.5, 7.0]})
SEXES = pd.DataFrame({"subject": ["a", "b"], "sex": ["M", "F"]})


def binned(log=LOG, **options):
    return EventBinner("1h", **options).fit_transform(log)


def test_a_step_takes_the_value_at_its_start():
    assert binned(covariates=RAIN)["rain"].tolist() == [0, 0, 1.5, 1.5, 7, 7, 0, 1.5, 1.5, 7]


def test_each_subject_may_have_its_own_values_in_any_order():
    table = pd.DataFrame({"subject": list("bzaa"), "time": at(1.5, 0, 3, 0), "dose": [9, 5, 2, 1]})
    assert binned(covariates=table)["dose"].tolist() == [1, 1, 1, 2, 2, 2, 9, 9, 9, 9]


@pytest.mark.parametrize(("effect", "column", "of_a"), [("sex", "sex=M", 1), ("sex=M", "sex=F", 0)])
def test_groups_are_compared_with_the_first_or_the_named(effect, column, of_a):
    X = binned(subjects=SEXES, effects=[effect])
    assert X.columns[-1] == column
    assert X[column].tolist() == [of_a] * 6 + [1 - of_a] * 4


@pytest.mark.parametrize("seed", range(5))
def test_compact_rows_say_the_same_as_steps(seed):
    rng = np.random.default_rng(seed)
    log = LOG.sample(12, replace=True, random_state=seed).assign(time=at(*rng.uniform(1, 99, 12)))
    table = pd.DataFrame({"time": at(0, *rng.uniform(0, 120, 30)), "x": rng.integers(3, size=31)})
    steps, compact = (binned(log, covariates=table, compact=each) for each in (False, True))
    assert len(compact) < len(steps)
    for name in ("x", "symbol"):
        assert compact[name].repeat(compact["duration"]).tolist() == steps[name].tolist()


def test_decimal_commas_are_numbers():
    assert set(binned(covariates=RAIN.assign(rain=["0", "1,5", "7,25"]))["rain"]) == {0, 1.5, 7.25}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": RAIN, "effects": ["snow"]}, "no column 'snow'.*'rain'"),
        ({"covariates": RAIN[1:]}, "no value yet for subject 'a'"),
        ({"covariates": RAIN.assign(rain=[0, np.nan, 1])}, "'rain' is missing in"),
        ({"covariates": RAIN.assign(rain=["0", "trace", "1"])}, "numbers, but also 'trace'"),
        ({"covariates": RAIN.assign(rain=["1,5", "0", "1"], n=["1.200", "9", "9"])}, "'1.200'"),
        ({"covariates": RAIN.assign(rain=["1,200", "980", "2,500"])}, "also '1,200'"),
        ({"covariates": RAIN.assign(rain=["1\xa0200", "980", "2\xa0500"])}, "holds numbers"),
        ({"covariates": RAIN.assign(rain=["wet", "Wet", "dry"])}, "two spellings"),
        ({"covariates": RAIN.assign(time=at(0, 2, 2))}, "two values at once"),
        ({"covariates": RAIN, "effects": ["rain", "rain"]}, "each column once"),
        ({"subjects": SEXES, "effects": ["sex=X"]}, "no group 'X'"),
        ({"subjects": SEXES.assign(sex="F"), "effects": ["sex"]}, "from 2 to"),
        ({"subjects": SEXES.assign(mass=[1, None]), "effects": ["mass"]}, "'b' has no 'mass'"),
        ({"subjects": SEXES.assign(rain=1), "covariates": RAIN}, "Both"),
    ],
)
def test_bad_tables_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        binned(**options)


def test_a_fitted_binner_keeps_its_groups():
    binner = EventBinner("1h", subjects=SEXES, effects=["sex"]).fit(LOG)
    assert binner.set_params(subjects=SEXES.assign(sex="M")).transform(LOG)["sex=M"].all()
    with pytest.raises(ValueError, match="knew no 'sex' 'U'"):
        binner.set_params(subjects=SEXES.assign(sex="U")).transform(LOG)


def test_a_search_over_a_pipeline_finds_the_covariate_that_matters():
    rng, times = np.random.default_rng(0), at(*range(2400))
    table = pd.DataFrame({"time": times[::24], "rain": rng.integers(2, size=100)})
    is_seen = rng.random(2400) < np.where(table["rain"].repeat(24), 0.1, 0.4)
    places = (rng.random(2400) < 0.1).cumsum() % 2
    log = pd.DataFrame({"subject": "a", "time": times, "place": places})[is_seen]
    pipeline = make_pipeline(EventBinner("1h", covariates=table), ActivityDrivenHMM())
    grid = {"activitydrivenhmm__emission_covariates": [[], ["rain"]]}
    best = GridSearchCV(pipeline, grid, cv=[np.array_split(np.arange(len(log)), 2)]).fit(log)
    assert np.exp(best.best_estimator_[-1].emission_coef_) == pytest.approx([0.25], rel=0.2)


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_true_counts_as_one(dtype):
    table = RAIN.assign(rain=pd.Series([False, True, False], dtype=dtype))
    assert binned(covariates=table)["rain"].tolist()[:6] == [0, 0, 1, 1, 0, 0]


def test_a_covariate_may_be_named_like_a_column_of_the_subjects():
    X = binned(covariates=RAIN.rename(columns={"rain": "tag"}))
    assert X["tag"].tolist()[:6] == [0, 0, 1.5, 1.5, 7, 7]
