"""A cohort's effects, against the truth of simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.subjectwise import SubjectWarning
from benchmarks.cohort_effects import TRUE, effects_of, simulate
from tests.expected import IDLE_COVARIATES, NEVER_SEEN, expecting

LOG, TABLES = simulate(np.random.default_rng(0), n_subjects=8, n_days=24)


def unfitted(tables=TABLES, **options):
    return SubjectwiseHMM(EventBinner("30min", **tables), **{"check": False} | options)


@pytest.fixture(scope="module")
def model():
    return unfitted(check=True).fit(LOG)


@pytest.mark.slow
@pytest.mark.parametrize("away", [False, True])
def test_the_true_effects_are_found(away):
    log, tables = simulate(np.random.default_rng(1), away, n_subjects=40)
    effects = effects_of(log, away=away, **tables)
    assert (abs(effects.coef - TRUE) < 1.5 * effects.margins).all()  # about three errors
    assert effects.coef[0, 0] + effects.margins[0, 0] < 0
    assert abs(effects.coef[0, 0] - TRUE[0, 0]) < abs(effects.counted[0] - TRUE[0, 0]) / 2


@pytest.mark.slow
def test_being_seen_less_is_not_taken_for_moving_less():
    log, tables = simulate(np.random.default_rng(2), true=np.log([[1, 1, 1], [0.4, 1, 0.5]]))
    effects = effects_of(log, **tables)
    assert (abs(effects.coef[0]) < effects.margins[0]).all()
    assert effects.counted[0] < -effects.margins[0, 0]


def test_a_ratio_is_for_one_unit():
    fahrenheit = TABLES["covariates"].assign(warmth=lambda table: 1.8 * table["warmth"] + 32)
    first, second = (
        effects_of(LOG, **TABLES),
        effects_of(LOG, **TABLES | {"covariates": fahrenheit}),
    )
    assert_allclose(second.coef * [1, 1.8, 1], first.coef, atol=1e-6)
    assert_allclose(second.margins * [1, 1.8, 1], first.margins, atol=1e-6)


@pytest.mark.slow
def test_effects_in_time_enter_each_subjects_model(model):
    ratios = model.effects_.pivot(index="covariate", columns="on", values="ratio")
    for own in model.estimators_.values():
        assert own.transition_covariates_ == ["lockdown", "warmth"]
        assert_allclose(np.exp(own.transition_coef_), ratios["moving"][["lockdown", "warmth"]])
        assert_allclose(np.exp(own.emission_coef_), ratios["seen"][["lockdown", "warmth"]])
    moves = model.flows(LOG, by=["date"]).groupby("date")["moves"].sum()
    is_locked = TABLES["covariates"]["lockdown"].to_numpy()[: len(moves)] == 1
    assert moves[is_locked].mean() < 0.75 * moves[~is_locked].mean()


def test_intervals_of_the_tables_surround_the_expected_hours(model):
    one = LOG[LOG["subject"] == 0]
    hours = model.residency(one, interval=0.9, n_paths=64).query("hours > 20")
    assert len(hours) > 2
    assert hours["hours"].between(hours["low"], hours["high"]).all()


def test_saved_and_pickled_models_hold_the_effects(model, tmp_path):
    model.save(tmp_path / "model.adhmm")
    for back in (SubjectwiseHMM.load(tmp_path / "model.adhmm"), pickle.loads(pickle.dumps(model))):
        assert_frame_equal(back.effects_, model.effects_)
        assert_frame_equal(back.timeline(LOG), model.timeline(LOG))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"pooled": True}, {"away": True}, {"estimator": ActivityDrivenHMM(n_iter=2, tol=np.inf)}],
)
def test_every_kind_of_fit_has_effects(options):
    fitted = unfitted(TABLES | {"compact": True}, **options).fit(LOG)
    assert len(fitted.effects_) == 6
    assert not fitted.failures_
    assert fitted.timeline(LOG)["probability"].between(0, 1).all()


def test_without_covariates_there_are_none():
    assert unfitted({}).fit(LOG[LOG["subject"] == 0]).effects_ is None


def test_a_value_beyond_the_fit_gets_a_warning(model):
    later = pickle.loads(pickle.dumps(model))
    later.set_params(binner__covariates=TABLES["covariates"].assign(lockdown=40))
    with pytest.warns(UserWarning, match="cut to just below 1|extrapolated") as caught:
        assert later.timeline(LOG)["probability"].between(0, 1).all()
    assert "'lockdown' has values beyond" in str(caught[0].message)


@expecting(IDLE_COVARIATES, NEVER_SEEN)
def test_two_subjects_give_no_interval_for_their_groups():
    with pytest.warns(SubjectWarning, match="'treated' has no interval"):
        effects = unfitted(TABLES | {"effects": ["treated"]}).fit(LOG[LOG["subject"] < 2]).effects_
    assert effects[["low", "high"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"x": 3}, "'x' has one value"),
        ({"x": lambda t: t["time"].dt.day % 3, "y": lambda t: 5 - 2 * t["x"]}, "say the same"),
        ({"x": lambda t: t["time"].dt.hour}, "curves already hold"),
        ({"x": lambda t: 1 * (t["time"].dt.day_of_week > 4)}, "period='day'"),
    ],
)
def test_effects_that_no_data_could_show_are_refused(values, message):
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=24 * 24, freq="1h")})
    with pytest.raises(ValueError, match=message):
        unfitted({"covariates": table.assign(**values)}).fit(LOG)


@pytest.mark.slow
def test_a_trait_may_be_named_like_a_column_of_X():
    def fitted(name):
        tables = {"subjects": TABLES["subjects"].rename(columns={"treated": name}), "effects": name}
        return unfitted(tables, pooling=10).fit(LOG)

    plain, awkward = fitted("mass"), fitted("weight")
    assert awkward.population_ is not None
    assert_frame_equal(awkward.timeline(LOG), plain.timeline(LOG))
    assert awkward.estimators_[0].score(awkward.bin(LOG)[0]) == plain.score(
        LOG.query("subject == 0")
    )
    assert len(awkward.residency(LOG.query("subject == 0"), interval=0.3, n_paths=2))
