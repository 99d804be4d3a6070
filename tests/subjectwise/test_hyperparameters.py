"""The log sets the prior: the estimates follow the truth, and not the step or a coding."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import EventBinner, SubjectwiseHMM, locating_model
from adhmm_sklearn.archive import container
from adhmm_sklearn.subjectwise import storage
from tests.expected import FEW_SIGHTINGS, ON_THE_PRIOR, ONE_PLACE, expecting
from tests.subjectwise.town import simulated_log

INPUTS = Path(__file__).parent / "inputs"
HOURLY = EventBinner("1h")
START = pd.Timestamp("2024-01-01")


def pickers(picks_a_day, sightings_a_day, n_subjects=8, n_sightings=150):
    """Simulate subjects who pick one of six places at random times. Give the log and the moves."""
    rng, n_days = np.random.default_rng(0), n_sightings / sightings_a_day
    logs, n_moves = [], 0
    for subject in range(n_subjects):
        picks = np.sort(rng.uniform(0, n_days, rng.poisson(picks_a_day * n_days)))
        places = rng.choice(6, len(picks) + 1, p=[0.35, 0.25, 0.1, 0.1, 0.1, 0.1])
        days = np.sort(rng.uniform(0, n_days, n_sightings))
        visits = picks.searchsorted(days)
        n_moves += np.count_nonzero(np.diff(places[visits[0] : visits[-1] + 1]))
        times = START + pd.to_timedelta(days, "D").round("s")
        logs.append(pd.DataFrame({"subject": subject, "time": times, "place": places[visits]}))
    return pd.concat(logs), n_moves


def n_moves_of(model, log):
    return model.flows(log, by=None, min_moves=0)["moves"].sum()


@pytest.mark.parametrize("check", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("picks", "sightings"), [(0.5, 4), (4, 4), (6, 3)])
def test_the_moves_are_found_whether_or_not_the_sightings_show_them(picks, sightings, check):
    log, n_true = pickers(picks, sightings)
    model = SubjectwiseHMM(EventBinner("30min"), check=check, period="day").fit(log)
    assert 0.75 < n_moves_of(model, log) / n_true < 1.25
    rate = model.hyperparameters_.loc["rate"]
    assert rate["low"] < n_true / 8 / (150 / sightings) < rate["high"] < np.inf


@pytest.mark.parametrize("check", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_step_changes_neither_the_rate_nor_the_moves_much(check):
    log, n_true = pickers(4, 3, n_subjects=6)
    fine, coarse = (
        SubjectwiseHMM(EventBinner(step), check=check, period="day").fit(log)
        for step in ("10min", "1h")
    )
    rates = [each.hyperparameters_.loc["rate", "value"] for each in (fine, coarse)]
    assert rates[0] == pytest.approx(rates[1], rel=0.25)
    moves = [n_moves_of(each, log) for each in (fine, coarse)]
    assert moves[0] == pytest.approx(moves[1], rel=0.2)
    assert_allclose(moves, n_true, rtol=0.25)


@pytest.mark.slow
def test_labels_and_the_order_of_rows_play_no_part():
    log = pickers(4, 4, n_subjects=3, n_sightings=60)[0]
    other = log.assign(place="at " + (9 - log["place"]).astype(str)).sample(frac=1, random_state=0)
    tables = [SubjectwiseHMM(HOURLY, period="day").fit(x).hyperparameters_ for x in (log, other)]
    assert_allclose(*(each["value"] for each in tables), rtol=0.02)


@pytest.mark.slow
def test_pooling_does_not_blur_a_strict_timetable():
    """Pooling gains under flat curves, since all six simulated people keep the same hours."""
    times = pd.date_range("2024-04-01", periods=28 * 24, freq="1h")
    working = (times.hour >= 9) & (times.hour < 17) & (times.day_of_week < 5)
    truth = pd.DataFrame({"time": times, "place": np.where(working, "office", "town")})
    log = pd.concat(truth.sample(frac=0.25, random_state=i).assign(subject=i) for i in range(6))
    hours = SubjectwiseHMM(HOURLY).fit(log).residency(log).query("place == 'office'")["hours"]
    assert hours.mean() == pytest.approx(working.sum(), rel=0.05)


@pytest.mark.slow
@expecting(ON_THE_PRIOR)
@pytest.mark.parametrize(
    ("log", "recipe"),
    [
        (pickers(0.2, 6, n_subjects=3)[0], "steady"),
        (pickers(6, 3, n_subjects=4)[0], "routine"),
        (simulated_log(4, 28)[0], "timetable"),
        (pickers(500, 12, n_subjects=3)[0], "restless"),
    ],
)
def test_the_nearest_recipe_is_named(log, recipe):
    model = SubjectwiseHMM(HOURLY, period="day").fit(log)
    assert (model.recipe_, model.recipe_weights_) == (recipe, {recipe: 1})
    assert np.isinf(model.hyperparameters_.loc["rate", "high"]) == (recipe == "restless")


@pytest.mark.slow
@pytest.mark.parametrize(("picks", "is_told"), [(500, True), (2, False)])
def test_the_command_says_if_the_log_only_bounds_the_moves(adhmm, no_pictures, picks, is_told):
    pickers(picks, 12, n_subjects=2)[0].to_csv("log.csv", index=False)
    for line in ("fit log.csv --step 1h --period day --out out", "predict out log.csv --out next"):
        summary, report = adhmm(line).out, Path(line.split()[-1], "report.html").read_text()
        assert ["only bounds the moves from below" in x for x in (summary, report)] == [is_told] * 2


@pytest.mark.parametrize("check", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("step", ["1h", "10min"])
def test_a_fish_that_is_heard_once_at_a_gate_does_not_stay_there(step, check):
    log = pd.read_csv(INPUTS / "gates.csv")
    model = SubjectwiseHMM(EventBinner(step), away=True, check=check).fit(log)
    hours = model.residency(log).query("place != 'away'")["hours"].sum()
    assert 1 <= hours / (len(log) * pd.Timedelta(step) / pd.Timedelta("1h")) < 1.4


@pytest.mark.parametrize(("step", "steps_an_hour"), [("1h", 1), ("15min", 4)])
def test_coming_and_going_is_estimated_in_hours_at_any_step(step, steps_an_hour):
    """Simulated stays last 20 hours and absences 50, and a tag is heard 0.8 times an hour."""
    rng, logs = np.random.default_rng(0), []
    for fish in range(8):
        changes = np.cumsum(rng.exponential([20, 50], (30, 2)))
        pings = np.cumsum(rng.exponential(1 / 0.8, 3000))
        heard = pings[(changes.searchsorted(pings) % 2 == 0) & (pings < changes[-1])]
        times = START + pd.to_timedelta(heard, "h").round("s")
        logs.append(pd.DataFrame({"subject": fish, "time": times, "place": fish % 2}))
    model = SubjectwiseHMM(EventBinner(step), away=True, check=False, period="day")
    found = model.fit(pd.concat(logs)).hyperparameters_["value"]
    true = 20, 50, 1 - np.exp(-0.8 / steps_an_hour)
    # Three standard errors of a mean of 240 exponential times.
    assert_allclose(found[["stay", "absence", "detection"]], true, rtol=0.2)


@expecting(FEW_SIGHTINGS, ONE_PLACE)
@pytest.mark.parametrize("n_sightings", [1, 2, 50])
@pytest.mark.parametrize("step", ["10min", "1h"])
def test_a_log_with_one_place_expects_next_to_no_moves(n_sightings, step):
    times = pd.date_range("2024-01-01 06:00", "2024-01-01 18:00", periods=n_sightings)
    log = pd.DataFrame({"subject": "a", "time": times, "place": "pier"})
    model = SubjectwiseHMM(EventBinner(step, windows=[("2024-01-01", "2024-01-02")])).fit(log)
    assert n_moves_of(model, log) < 0.2
    assert model.recipe_ == "steady"


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"pooling": 10}, {"away": True}, {"pooled": True}, {"estimator": locating_model(24)}],
)
def test_the_zero_the_unit_and_the_reference_of_a_covariate_play_no_part(settings):
    log = simulated_log(4, 21, shared_places=True)[0]
    warm = np.array([0, 1, 0, 0, 1, 1, 0])
    codings = [(warm - 3 / 7, "x"), (10 + 5 * warm, "x"), (2024 - warm, "x")]
    codings += [(np.where(warm, "warm", "cold"), f"x={name}") for name in ("cold", "warm")]
    found = []
    for values, effect in codings:
        table = pd.DataFrame({"time": pd.date_range(START, periods=7, freq="3D"), "x": values})
        binner = EventBinner("1h", covariates=table, effects=[effect])
        model = SubjectwiseHMM(binner, check=False, period="day", **settings).fit(log)
        found.append([n_moves_of(model, log), model.score(log)])
    assert_allclose(found, [found[0]] * len(found), rtol=0.01)


@pytest.fixture(scope="module")
def fitted():
    log = simulated_log(3, 7, shared_places=True)[0]
    return SubjectwiseHMM(HOURLY, away=True, pooling=10, period="day").fit(log)


def test_the_estimates_are_saved(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    table = SubjectwiseHMM.load(tmp_path / "model").hyperparameters_
    pd.testing.assert_frame_equal(table, fitted.hyperparameters_, check_exact=True)
    assert list(table) == ["value", "low", "high", "unit"]
    assert table.loc["pooling"].tolist() == [10, 10, 10, "moves"]


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (["prior", "hyperparameters", "best"], [-1, 2, 1, 0]),
        (["prior", "hyperparameters", "chances"], []),
        (["prior", "diversity"], 0),
        (["prior", "presence"], None),
        (["prior", "presence"], [1, np.nan, 0.5]),
        (["prior", "moves"], np.array([[0, 99, 1.0]])),
        (["choice", "other"], "elsewhere"),
        (["subjects", 0, "counts"], [np.zeros((3, 1)), np.zeros((0, 3))]),
        (["centres"], [["x", np.inf]]),
    ],
)
def test_a_damaged_prior_is_refused(fitted, tmp_path, keys, value):
    part = data = storage.describe(fitted)
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    container.save(tmp_path / "model", storage.KIND, data, 4)
    with pytest.raises(ValueError, match="damaged"):
        SubjectwiseHMM.load(tmp_path / "model")
