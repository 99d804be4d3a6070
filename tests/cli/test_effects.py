"""Covariates through the command, on simulated sightings."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.cohort_effects import simulate

pytestmark = pytest.mark.usefixtures("no_pictures")
FIT = "fit log.csv --step 30min --no-check --out out"
INPUTS = Path(__file__).parent / "inputs/effects"


@pytest.fixture(autouse=True)
def tables(tmp_path):
    log, tables = simulate(np.random.default_rng(0), n_subjects=6, n_days=24)
    log.to_csv(tmp_path / "log.csv", index=False)
    tables["covariates"].to_csv(tmp_path / "days.csv", index=False)
    return tables


@pytest.mark.slow
def test_a_spreadsheets_file_gives_the_same_effects(adhmm, tables):
    assert "With 'lockdown' one unit higher" in adhmm(f"{FIT} --covariates days.csv").out
    plain = Path("out/effects.csv").read_text()
    days = tables["covariates"].rename(columns={"time": "Datum"})
    days.to_csv("de.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    assert adhmm(f"{FIT} --covariates de.csv --covariates-columns time=Datum").status == 0
    assert Path("out/effects.csv").read_text() == plain

    assert adhmm(FIT).status == 0
    assert not Path("out/effects.csv").exists()


@pytest.mark.slow
def test_a_group_of_days_is_not_told_as_a_group_of_subjects(adhmm, tables):
    days = tables["covariates"].assign(lockdown=lambda table: table["lockdown"] == 1)
    days.to_csv("days.csv", index=False)
    said = adhmm(f"{FIT} --covariates days.csv --effects lockdown").out
    assert "When 'lockdown' is 'True', compared with 'False', subjects moved" in said


@pytest.mark.slow
def test_predict_remembers_the_covariates_or_takes_new_ones(adhmm, tables):
    adhmm(f"{FIT} --covariates days.csv --effects lockdown")
    adhmm("predict out log.csv --out same")
    assert Path("same/timeline.csv").read_text() == Path("out/timeline.csv").read_text()
    tables["covariates"].assign(lockdown=0).to_csv("free.csv", index=False)
    assert adhmm("predict out log.csv --out free --covariates free.csv").status == 0
    moves = [pd.read_csv(f"{name}/flows.csv")["moves"].sum() for name in ("out", "free")]
    assert moves[0] < moves[1]


@pytest.mark.slow
def test_a_group_stays_text(adhmm, tables):
    tables["subjects"].assign(arm=["<b>", "=1+1"] * 3).to_csv("who.csv", index=False)
    assert adhmm(f"{FIT} --subjects who.csv --effects arm").status == 0
    assert pd.read_csv("out/effects.csv")["level"].tolist() == ["'=1+1"] * 2
    assert "<b>&#39;" not in (report := Path("out/report.html").read_text())
    assert "&lt;b&gt;" in report


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--effects rain", "no column 'rain' in --covariates or --subjects"),
        ("--covariates gap.csv", "line 2"),
    ],
)
def test_errors_speak_of_flags_and_lines(adhmm, tables, flags, message):
    days = tables["covariates"]
    days.assign(warmth=days["warmth"].drop(0)).to_csv("gap.csv", index=False)
    run = adhmm(f"{FIT} {flags}")
    assert run.status != 0
    assert message in run.err


@pytest.fixture
def fit(adhmm):
    """Fit some of the invented files, and give the run with its effects."""
    shutil.copytree(INPUTS, ".", dirs_exist_ok=True)

    def run(line):
        result = adhmm(f"fit {line} --step 1h --no-check --out out")
        result.effects = None if result.status else pd.read_csv("out/effects.csv")
        return result

    return run


@pytest.mark.slow
def test_a_flood_that_doubles_the_moves_of_passing_fish_is_found(fit):
    moving = fit("flood.csv --covariates flood_days.csv --pooled").effects.iloc[0]
    assert 1 < moving["low"] < 2 < moving["high"]
    assert moving["ratio"] == pytest.approx(2, rel=0.12)


@pytest.mark.slow
def test_a_reference_of_one_gives_no_interval_and_the_advice_helps(fit):
    run = fit("six.csv --subjects six_groups.csv --effects g")
    assert run.effects[["low", "high"]].isna().all(axis=None)
    rows = run.effects.iloc[::2, 6:].to_numpy().tolist()
    reason = "there are too few subjects to compare"
    assert rows == [["A", 3, 1, reason], ["A", 2, 1, reason]]
    assert "'B' (3 subjects), compared with 'A' (1 subject)" in run.out
    assert "write 'g=B' in --effects" in run.out
    better = fit("six.csv --subjects six_groups.csv --effects g=B").effects
    assert better["low"].notna().tolist() == [False, False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--pooled"])
def test_subjects_of_unknown_sex_are_located(fit, adhmm, flags):
    run = fit(f"voles.csv --subjects voles_sex_na.csv --effects Sex {flags}")
    rows = run.effects[["level", "reference", "subjects", "reference_subjects"]]
    assert rows.to_numpy().tolist() == [["M", "F", 5, 4]] * 2
    assert "'NA' was taken for a missing value" in run.out
    assert pd.read_csv("out/timeline.csv")["subject"].nunique() == 12
    assert adhmm("predict out voles.csv --out again").status == 0
    assert Path("again/timeline.csv").read_text() == Path("out/timeline.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "clean"),
    [("temp_na.csv", "temp.csv"), ("weather.csv", "weather.csv --effects weather=dry")],
)
def test_rows_outside_the_log_play_no_part(fit, table, clean):
    run = fit(f"voles.csv --pooled --covariates {table}")
    pd.testing.assert_frame_equal(
        run.effects, fit(f"voles.csv --pooled --covariates {clean}").effects
    )
    assert "--covariates" not in run.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("voles.csv --covariates temp_sentinel.csv", ["-9999 in line 11", "--na -9999"]),
        ("voles.csv --covariates temp_sentinel.csv --na -9999", ["line 11", "1 day more"]),
        ("voles.csv --covariates temp_ends_early.csv", ["the last is of 2023-05-08"]),
        ("voles.csv --covariates weather.csv --effects weather=wind", ["compared with 'wind'"]),
        ("six.csv --covariates six_with_end.csv --effects lock", ["'end' of --covariates"]),
        ("six.csv --covariates six_by_animal.csv --effects treated", ["holds the log's subjects"]),
        ("six.csv --subjects six_mass.csv --effects mass", ["error", "1.2 or 1200"]),
        ("six.csv --subjects six_mass_mixed.csv --effects mass", ["error", "1.2 or 1200"]),
        (
            "six.csv --covariates six_phases.csv --effects phase=reopening",
            ["error", "not in the log"],
        ),
    ],
)
def test_what_is_odd_in_a_table_is_told(fit, line, words):
    run = fit(f"{line} --pooled")
    assert all(each in run.out + run.err for each in words)


@pytest.mark.slow
def test_predict_refuses_a_group_that_the_fit_never_saw(fit, adhmm):
    assert fit("six.csv --covariates six_phases.csv").effects["level"].tolist() == ["lockdown"] * 2
    assert "knew no 'phase' 'reopening'" in adhmm("predict out six_later.csv --out later").err


@pytest.mark.slow
def test_predict_says_that_covariates_play_no_part_in_a_fit_without_effects(adhmm):
    adhmm(f"{FIT} --pooled")
    assert (
        "--covariates plays no part"
        in adhmm("predict out log.csv --out new --covariates days.csv").out
    )
