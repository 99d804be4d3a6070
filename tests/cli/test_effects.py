"""Covariates through the command, on simulated sightings."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.cohort_effects import simulate

pytestmark = pytest.mark.usefixtures("no_pictures")
FIT = "fit log.csv --step 30min --no-check --out out"


@pytest.fixture(autouse=True)
def tables(tmp_path):
    log, tables = simulate(np.random.default_rng(0), n_subjects=6, n_days=24)
    log.to_csv(tmp_path / "log.csv", index=False)
    tables["covariates"].to_csv(tmp_path / "days.csv", index=False)
    return tables


def test_a_spreadsheets_file_gives_the_same_effects(adhmm, tables):
    assert "With 'lockdown' one unit higher" in adhmm(f"{FIT} --covariates days.csv").out
    plain = Path("out/effects.csv").read_text()
    days = tables["covariates"].rename(columns={"time": "Datum"})
    days.to_csv("de.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    assert adhmm(f"{FIT} --covariates de.csv --covariates-columns time=Datum").status == 0
    assert Path("out/effects.csv").read_text() == plain

    assert adhmm(FIT).status == 0
    assert not Path("out/effects.csv").exists()


def test_a_group_of_days_is_not_told_as_a_group_of_subjects(adhmm, tables):
    days = tables["covariates"].assign(lockdown=lambda table: table["lockdown"] == 1)
    days.to_csv("days.csv", index=False)
    said = adhmm(f"{FIT} --covariates days.csv --effects lockdown").out
    assert "When 'lockdown' is 'True', compared with 'False', subjects moved" in said


def test_predict_remembers_the_covariates_or_takes_new_ones(adhmm, tables):
    adhmm(f"{FIT} --covariates days.csv --effects lockdown")
    adhmm("predict out log.csv --out same")
    assert Path("same/timeline.csv").read_text() == Path("out/timeline.csv").read_text()
    tables["covariates"].assign(lockdown=0).to_csv("free.csv", index=False)
    assert adhmm("predict out log.csv --out free --covariates free.csv").status == 0
    moves = [pd.read_csv(f"{name}/flows.csv")["moves"].sum() for name in ("out", "free")]
    assert moves[0] < moves[1]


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
        ("--covariates gap.csv", "line 4"),
    ],
)
def test_errors_speak_of_flags_and_lines(adhmm, tables, flags, message):
    days = tables["covariates"]
    days.assign(warmth=days["warmth"].drop(2)).to_csv("gap.csv", index=False)
    run = adhmm(f"{FIT} {flags}")
    assert run.status != 0
    assert message in run.err
