"""The examples run, and what the tutorials say about their results is true."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from adhmm_sklearn.subjectwise import SubjectWarning
from examples import commuters, fish, paper, town

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run_tutorial(tmp_path, monkeypatch):
    """Run a tutorial in an empty folder, and give its variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    return lambda name: SimpleNamespace(**runpy.run_path(str(EXAMPLES / name)))


def command_in(name):
    """Give the arguments of the command that a tutorial shows. The check would only take time."""
    lines = re.findall(r"^# {5,}(.*?)\\?$", (EXAMPLES / name).read_text(), re.MULTILINE)
    return " ".join(lines).removeprefix("adhmm") + " --no-check"


def n_rows(path):
    return len(pd.read_csv(path))


@pytest.mark.slow
def test_the_estimator_tutorial(run_tutorial):
    t = run_tutorial("plot_1_estimator.py")
    assert_allclose(t.known.transition_rates_, t.true_model.transition_rates_, atol=0.04)
    moving_error = abs(t.learned.transition_activity_[:, 0] - t.moving).mean()
    calling_error = abs(t.learned.emission_activity_[:, 0] - t.calling).mean()
    assert calling_error < 0.03
    assert moving_error < 0.1

    assert_allclose(t.scores["random"], t.scores["interpolate"], atol=0.2)
    scores = t.scores["interpolate"]
    gain_of_calling = scores["learn", "flat"] - scores["flat", "flat"]
    gain_of_moving = scores["learn", "learn"] - scores["learn", "flat"]
    assert gain_of_calling > 5 * gain_of_moving > 0

    assert t.best.score(t.test) > t.flat.score(t.test)
    assert all(panel.p_value < 0.01 for panel in t.flat_check.check)
    assert all(panel.p_value > 0.05 for panel in t.best_check.check)
    assert_allclose([t.recovered, t.stated], t.placed_right, rtol=0, atol=0.06)
    assert t.placed_right == pytest.approx(t.best_possible, abs=0.015)


@pytest.mark.slow
def test_the_tutorial_on_call_records(run_tutorial, adhmm, no_pictures):
    t = run_tutorial("plot_2_call_records.py")
    commutes = [(commuters.HOMES[n % 4], commuters.WORKPLACES[n % 3]) for n in range(8)]
    assert list(zip(t.homes["home"], t.homes["work"], strict=True)) == commutes
    assert any(row["most calls from"] == row["work"] for _, row in t.homes.iterrows())
    arrows = t.rush.nlargest(8, "moves")
    assert set(zip(arrows["origin"], arrows["destination"], strict=True)) == set(commutes)
    assert t.morning["place"].unique().tolist() == ["Northside", "Harbour"]
    # The model is least sure in one of the two steps between which the place changes.
    places, least_sure = t.morning["place"].to_numpy(), t.morning["probability"].argmin()
    assert len(set(places[least_sure - 1 : least_sure + 2])) == 2

    check = t.model.check_.set_index("method")["right"]
    assert check["model"] > check.drop("model").max() + 0.05
    assert t.placed_right == pytest.approx(check["model"], abs=0.03)
    assert t.placed_right == pytest.approx(t.unseen["probability"].mean(), abs=0.03)
    assert all(abs(stated - right) < 0.1 for stated, right, n in t.model.check_bands_ if n > 50)

    for rush_hours in ([7, 8], [17, 18]):
        moves = t.by_hour.loc[rush_hours].sum()
        assert moves["model"] == pytest.approx(moves["truth"], rel=0.25)
    assert t.by_hour.loc[:12, "shortcut"].idxmax() < 5
    excess = t.by_hour.sum() / t.by_hour["truth"].sum() - 1
    assert abs(excess["model"]) < 0.25
    assert excess["shortcut"] < 0

    assert adhmm(command_in("plot_2_call_records.py")).status == 0
    assert n_rows("build/calls/timeline.csv") == len(t.timeline)


@pytest.mark.slow
def test_the_tutorial_on_tag_detections(run_tutorial, adhmm, no_pictures):
    with pytest.warns(SubjectWarning, match="away=True"):
        t = run_tutorial("plot_3_tag_detections.py")
    assert t.per_hour[[22, 2]].min() > 2 * t.per_hour[[10, 14]].max()
    for model in (t.always_near, t.model):
        check = model.check_.set_index("method")["right"]
        assert check["model"] >= check.drop("model").max() - 0.015  # the target on real records
    assert len(t.first_timeline.query(t.impossible)) > len(t.timeline.query(t.impossible)) == 0

    # The tutorial sets the two timelines side by side, row for row.
    assert t.first_timeline[["subject", "time"]].equals(t.timeline[["subject", "time"]])
    assert len(t.both) == len(t.timeline)
    assert t.placed_right["model without away"] < 0.5
    assert round(10 * t.placed_right["model with away"]) >= 9  # "about nine in ten"
    best_time_out = t.placed_right.filter(like="time-out").max()
    assert t.placed_right["model with away"] > best_time_out

    assert_allclose(t.totals["hours estimated"], t.totals["true hours"], rtol=0.07)
    assert (t.totals["hours heard"] < t.totals["true hours"] / 2).all()
    assert t.totals["visits found"].sum() == pytest.approx(t.totals["true visits"].sum(), rel=0.15)

    assert adhmm(command_in("plot_3_tag_detections.py")).status == 0
    assert n_rows("build/river/timeline.csv") == len(t.timeline)


@pytest.mark.slow
def test_the_tutorial_on_a_lockdown(run_tutorial, adhmm):
    t = run_tutorial("plot_4_lockdown.py")
    effects, true = t.model.effects_, np.array([0.5, 2, 1.5, 1])
    # One log in five has a miss among four 95% intervals, so they are widened to hold jointly.
    errors = np.log(effects["high"] / effects["ratio"]) / norm.ppf(1 - 0.05 / 2)
    assert (abs(np.log(effects["ratio"] / true)) < errors * norm.ppf(1 - 0.05 / 2 / 4)).all()
    assert_allclose(effects["ratio"], true, rtol=0.2)
    assert effects["high"][0] < 1 < effects["low"][2]
    locked, free = t.weekly[3:6].mean(), t.weekly.drop(t.weekly.index[3:6]).mean()
    assert 0.8 < locked["moves"] / free["moves"] < 1 < 1.8 < locked["calls"] / free["calls"]

    assert adhmm(command_in("plot_4_lockdown.py")).status == 0
    written = pd.read_csv(
        "build/lockdown/effects.csv", keep_default_na=False, na_values={"reference_subjects": ""}
    )
    pd.testing.assert_frame_equal(written, effects, check_dtype=False, rtol=1e-6)
    report = Path("build/lockdown/report.html").read_text()
    assert f"moved {effects['ratio'][0]:.2f} times as often" in report
    assert 'alt="The effects on moving and on being seen"' in report


@pytest.mark.slow
def test_town_flows_are_near_the_actual_ones():
    table = town.main(n_draws=20)
    assert len(table) == 8
    assert (abs(table["expected"] - table["actual"]) < 2 * table["give or take"]).all()
    assert (table["give or take"] < table["actual"] / 3).all()


@pytest.mark.slow
def test_paper_command_draws_both_figures(tmp_path, capsys):
    paper.main(tmp_path, n_steps=2016, n_seeds=1, n_draws=20)
    assert {path.name for path in tmp_path.iterdir()} == {
        "paper-transition.png",
        "paper-emission.png",
    }
    assert "baseline as printed" in capsys.readouterr().out


def fish_scores(path, capsys):
    fish.main(path)
    scores = re.findall(r"(?:curves|in time) +(-[\d,.]+)", capsys.readouterr().out)
    return [float(score.replace(",", "")) for score in scores]


def test_fish_example_on_a_simulated_night_swimmer(tmp_path, capsys):
    rng, times = np.random.default_rng(0), pd.date_range("2014-05-01", periods=8000, freq="10min")
    night = times.hour < 6
    stations = np.cumsum(rng.random(8000) < 0.05 * night) % 3
    log = pd.DataFrame({"animal_id": 386, "date_time": times, "station_name": stations})
    log[rng.random(8000) < 0.1 + 0.3 * night].to_csv(tmp_path / "fish.csv", index=False)
    daily, constant = fish_scores(tmp_path / "fish.csv", capsys)
    assert daily > constant


def test_fish_example_on_the_demer(real_data, capsys):
    daily, constant = fish_scores(real_data / "demer/detections.csv.gz", capsys)
    assert daily > constant
