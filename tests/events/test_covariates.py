"""The binner's columns for effects. The expected values are read off the tables by hand."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from adhmm_sklearn import ActivityDrivenHMM, EventBinner
from adhmm_sklearn.events import EventLogWarning, binner_from_dict, binner_to_dict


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
        ({"covariates": RAIN.assign(rain=[np.nan, 0, 1])}, "'rain' is missing in row 0"),
        ({"covariates": RAIN.assign(rain=["0", "trace", "1"])}, "numbers, but also 'trace'"),
        ({"covariates": RAIN.assign(rain=["1,5", "0", "1"], n=["1.200", "9", "9"])}, "'1.200'"),
        ({"covariates": RAIN.assign(rain=["1,200", "980", "2,500"])}, "'1,200' may be"),
        ({"covariates": RAIN.assign(rain=["1.200", "980", "2.500"])}, "1.2 or 1200"),
        ({"covariates": RAIN.assign(rain=["1,5", "2.5", "3.5"])}, "also '1,5'"),
        ({"covariates": RAIN.assign(subject="z")}, "no value yet for subject 'a'"),
        ({"covariates": RAIN.assign(who=list("aba"))}, "'who' .* holds the log's subjects"),
        ({"subjects": SEXES.assign(sex=["F", "NA"]), "effects": ["sex"]}, "write 'sex=NA'"),
        ({"covariates": RAIN.assign(rain=["wet", "Wet", "dry"])}, "two spellings"),
        ({"covariates": RAIN.assign(time=at(0, 2, 2))}, "two values at once"),
        ({"covariates": RAIN, "effects": ["rain", "rain"]}, "each column once"),
        ({"subjects": SEXES, "effects": ["sex=X"]}, "no group 'X'"),
        ({"subjects": SEXES.assign(sex="F"), "effects": ["sex"]}, "from 2 to"),
        ({"subjects": SEXES.assign(mass=None), "effects": ["mass"]}, "'a' has no 'mass'"),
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


def told(log=LOG, step="1h", **options):
    """Give X, and the messages of its notices in one text."""
    binner = EventBinner(step, **options)
    with warnings.catch_warnings(action="ignore", category=EventLogWarning):
        X = binner.fit_transform(log)
    return X, " ".join(each.message for each in binner.report_.notices)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1\xa0200", "980", "2'500"], [1200, 980, 2500]),
        (["1.200", "980", "0.125"], [1.2, 980, 0.125]),
        (["1.200", "980", "2.5"], [1.2, 980, 2.5]),
        (["1.200", "980", "1.000.000"], [1200, 980, 1e6]),
        (["1.200", "980", "2.500,5"], [1200, 980, 2500.5]),
        (["1,200", "980", "2,500.5"], [1200, 980, 2500.5]),
        (["1,200", "\u22123,5", "1,5e2"], [1.2, -3.5, 150]),
        (["1.200", "3.125", "12.000"], [1.2, 3.125, 12]),
        ([1.125, "980", 3], [1.125, 980, 3]),
    ],
)
def test_a_column_of_numbers_is_read_by_its_own_cells(cells, numbers):
    table = RAIN.assign(rain=pd.Series(cells, dtype=object))
    assert binned(covariates=table)["rain"].tolist()[:6:2] == numbers
    log = pd.DataFrame({"subject": list("abc"), "time": at(1, 1, 1), "place": "x"})
    traits = pd.DataFrame({"subject": list("abc"), "mass": table["rain"]})
    assert binned(log, subjects=traits, effects="mass")["mass"].tolist() == numbers


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("gap", [None, "NA", " NULL", "-", "#N/A"])
def test_the_last_value_holds_over_a_gap(gap, compact):
    table = RAIN.assign(rain=["4", gap, "7"], wind=[1, 2, 3])
    X, said = told(covariates=table, compact=compact)
    steps = X.loc[X.index.repeat(X.get("duration", 1))]
    assert steps["rain"].tolist()[:6] == [4, 4, 4, 4, 7, 7]
    assert steps["wind"].tolist()[:6] == [1, 1, 2, 2, 3, 3]
    assert "'rain' is missing in row 1 of covariates" in said
    assert "at most 2 hours more" in said


def test_a_gap_is_not_filled_from_another_subject():
    table = pd.DataFrame({"subject": list("abb"), "time": at(0, 0, 3), "dose": [1, None, 2]})
    with pytest.raises(ValueError, match="'dose' is missing in row 1"):
        binned(covariates=table)


@pytest.mark.parametrize("cell", ["NA", None, "trace", "-9999"])
def test_a_cell_that_is_never_in_force_plays_no_part(cell):
    table = pd.DataFrame({"time": at(-9, 0, 2, 9), "rain": [cell, "1", "2", cell]})
    X, said = told(covariates=table)
    assert (X["rain"].tolist()[:6], said) == ([1, 1, 2, 2, 2, 2], "")


FOUR = pd.DataFrame({"subject": list("abcd"), "time": at(1, 1, 1, 1), "place": "x"})


@pytest.mark.parametrize("word", [None, "NA", "NULL", "unknown", "?"])
def test_a_subject_with_no_value_gets_the_mean_and_a_mark(word):
    table = pd.DataFrame({"subject": list("abcd"), "sex": ["M", "M", "F", word]})
    table["mass"] = [word, "10", "20", "60"]
    X, said = told(FOUR, subjects=table, effects=["sex", "mass"])
    assert X.iloc[:, 3:].to_dict("list") == {
        "sex=M": [1, 1, 0, 2 / 3],
        "sex is unknown": [0, 0, 0, 1],
        "mass": [30, 10, 20, 60],
        "mass is unknown": [1, 0, 0, 0],
    }
    assert "The 'sex' of 1 subject is not known ('d')" in said


def test_a_stored_binner_keeps_that_mean_for_a_new_subject():
    table = pd.DataFrame({"subject": list("abcd"), "mass": [10, 20, 30, 60]})
    stored = binner_to_dict(EventBinner("1h", subjects=table, effects="mass").fit(FOUR))
    binner = binner_from_dict(json.loads(json.dumps(stored)))
    binner.set_params(subjects=pd.DataFrame({"subject": ["e"], "Mass": ["NA"]}))
    with pytest.warns(UserWarning, match="missing value|is not known"):
        assert binner.transform(FOUR[:1].assign(subject="e"))["mass"].tolist() == [30]


@pytest.mark.parametrize(("word", "effect"), [("NA", "arm=NA"), ("None", "arm"), ("-", "arm")])
def test_such_a_word_can_be_a_group(word, effect):
    table = pd.DataFrame({"subject": list("abcd"), "arm": [word, "low", "top", word]})
    X, said = told(FOUR, subjects=table, effects=effect)
    assert (list(X.columns[3:]), said) == (["arm=low", "arm=top"], "")


@pytest.mark.parametrize(("code", "is_told"), [(-9999, True), (999.9, True), (99, False)])
def test_a_code_for_no_value_is_pointed_out_if_it_lies_far_off(code, is_told):
    said = told(covariates=RAIN.assign(rain=[20, code, 80]))[1]
    assert (f"is {code} in row 1 of covariates" in said) == is_told


@pytest.mark.parametrize(
    ("days", "words"),
    [
        (range(8), "the last is of 2024-01-08. Its values hold for 13 days"),
        ([*range(5), *range(9, 20)], "The values of 2024-01-05 hold for 5 days"),
        (range(19), ""),
        ([0, 1, 4, 5, 9, 10], ""),  # changes, and not a series
    ],
)
def test_rows_that_a_daily_table_lacks_are_pointed_out(days, words):
    table = pd.DataFrame({"time": at(*(24 * day for day in days)), "rain": list(days)})
    said = told(LOG.assign(time=at(0, 479, 1, 4)), covariates=table)[1]
    assert words in said
    assert bool(said) == bool(words)


def test_ends_and_remarks_are_no_effects_by_default():
    table = RAIN.assign(End=at(1, 3, 4), remark=[None, "gauge blocked", None])
    X, said = told(covariates=table)
    assert list(X.columns[3:]) == ["rain"]
    assert "'End' of covariates= ends nothing" in said
    assert "No effect is estimated for 'remark'" in said


def test_a_category_of_codes_is_a_set_of_groups():
    table = RAIN.assign(rain=pd.Categorical([3, 1, 2]))
    assert list(binned(covariates=table).columns[3:]) == ["rain=2", "rain=3"]
    two = binned(covariates=RAIN.assign(rain=pd.Categorical([0, 1, 0])))
    assert two["rain"].tolist()[:6] == [0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize("tz", ["Europe/Berlin", None])
def test_local_hours_over_the_autumn_change_are_read_as_the_logs_are(tz):
    hours = pd.date_range("2024-10-27", periods=6, freq="1h", tz="Europe/Berlin")
    table = pd.DataFrame({"time": hours, "temp": range(6)})
    log = pd.DataFrame({"subject": "a", "time": hours.tz_localize(None), "place": "x"})
    zoned = binned(log, covariates=table, tz="Europe/Berlin")
    local = binned(log, covariates=table.assign(time=log["time"]), tz=tz)
    assert local["temp"].tolist() == zoned["temp"].tolist() == [0, 1, 3, 4, 5]
    with pytest.raises(ValueError, match="two values at once"):
        binned(log, covariates=table.assign(time=log["time"]), tz="Asia/Tokyo")


@pytest.mark.parametrize(
    ("effects", "columns"),
    [
        (["SEX"], ["sex=M"]),
        (["body mass", "g", "Sex=m"], ["Body_mass, g", "sex=F"]),
        (["site=Hall", "north", "sex"], ["site=Yard", "sex=M"]),
    ],
)
def test_names_match_as_those_of_other_columns_do(effects, columns):
    table = SEXES.assign(**{"Body_mass, g": [1, 2], "site": ["Hall, north", "Yard"]})
    assert list(binned(subjects=table, effects=effects).columns[3:]) == columns
