import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import (
    ActivityDrivenHMM,
    EventBinner,
    SubjectwiseHMM,
    read_events,
)
from adhmm_sklearn.cli import limits
from adhmm_sklearn.cli.outputs import TableWriter
from adhmm_sklearn.estimator import results
from tests.expected import NA_AS_NAME, expecting

pytestmark = pytest.mark.usefixtures("no_pictures")
FIT = "fit log.csv --step 1h --out out"


def timeline(folder="out"):
    return pd.read_csv(f"{folder}/timeline.csv", dtype=str, keep_default_na=False)


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def assert_same(written, expected):
    assert written["place"].tolist() == expected["place"].tolist()
    assert_allclose(written["probability"].astype(float), expected["probability"], atol=1e-5)


@pytest.mark.slow
def test_the_timeline_has_every_step_with_labels_as_given(adhmm, make_log):
    log = make_log()
    result = adhmm(FIT)
    assert (result.status, result.err) == (0, "")
    assert {"check.csv", "model.adhmm", "report.html", "timeline.csv"} < contents().keys()
    rows = timeline()
    assert list(rows) == ["subject", "time", "place", "probability", "observed"]
    for subject, events in log.groupby("subject"):
        own, hours = rows[rows["subject"] == subject], events["time"].dt.floor("h")
        steps = pd.date_range(hours.min(), hours.max(), freq="h")
        assert own["time"].tolist() == [step.isoformat() for step in steps]
        assert own["observed"].tolist() == np.where(steps.isin(hours), "true", "false").tolist()
        assert own["place"][steps.isin(hours)].tolist() == events["place"].tolist()
        truth = np.where((steps.hour >= 9) & (steps.hour < 17), "NA", "0042")
        assert (own["place"] == truth).mean() > 0.9


@pytest.mark.slow
@expecting(NA_AS_NAME)
def test_it_agrees_with_the_library_which_loads_its_models(adhmm, make_log):
    make_log()
    adhmm(FIT)
    log = read_events("log.csv")
    assert_same(timeline(), SubjectwiseHMM(EventBinner("1h")).fit(log).timeline(log))
    assert_same(timeline(), SubjectwiseHMM.load("out/model.adhmm").timeline(log))


@expecting(NA_AS_NAME)
def test_pooled_is_one_model_on_one_binner(adhmm, make_log):
    make_log()
    assert "one pooled model" in adhmm(FIT, "--pooled").out
    X = (binner := EventBinner("1h")).fit_transform(read_events("log.csv"))
    expected = binner.timeline(X, ActivityDrivenHMM.load("out/model.adhmm").predict_proba(X))
    assert timeline()["place"].tolist() == expected["place"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("period", "steps"), [("day", 24), ("week", 168)])
def test_the_period(adhmm, make_log, period, steps):
    make_log()
    adhmm(FIT, "--period", period)
    assert SubjectwiseHMM.load("out/model.adhmm").estimators_["7"].period_ == steps


@pytest.mark.slow
@pytest.mark.parametrize("mode", [[], ["--pooled"]])
def test_predict_reuses_the_options_unless_overridden(adhmm, make_log, mode):
    log = make_log()
    odd = log.rename(columns={"subject": "who"}).assign(time=log["time"].dt.strftime("%d%m%Y_%H%M"))
    odd.to_csv("odd.csv", index=False)
    adhmm("fit odd.csv --step 1h --out out --subject who --time-format %d%m%Y_%H%M", *mode)
    assert adhmm("predict out odd.csv --out same").status == 0
    # Only the report differs, since it says that its verdict is of the fitted log.
    assert {name for name, text in contents().items() if contents("same")[name] != text} == {
        "report.html"
    }

    assert "--subject" in adhmm("predict out log.csv --out no").err
    assert adhmm("predict out/model.adhmm log.csv --out plain --forget").status == 0
    log.assign(time=log["time"].astype("datetime64[s]").astype(int)).to_csv("epoch.csv")
    adhmm("predict out epoch.csv --out epoch --subject subject --epoch-unit s --tz UTC")
    for folder in ("plain", "epoch"):
        assert timeline(folder).equals(timeline())
        assert contents(folder)["model.adhmm"] == contents()["model.adhmm"]


@pytest.mark.slow
def test_predict_on_another_clock(adhmm, make_log):
    make_log()
    adhmm(FIT, "--source-tz", "UTC", "--tz", "Europe/Berlin")
    assert "Asia/Tokyo" in adhmm("predict out log.csv --out tokyo --tz Asia/Tokyo").out
    shift = pd.to_datetime(timeline("tokyo")["time"]) - pd.to_datetime(timeline()["time"])
    assert set(shift) == {pd.Timedelta("8h")}


@pytest.mark.slow
def test_new_places_are_folded_and_new_subjects_need_pooling(adhmm, make_log):
    make_log()
    make_log(places=("NA", "new"), name="places.csv")
    make_log(subjects=["stranger"], name="subjects.csv")
    adhmm(FIT)
    assert "'new'" in adhmm("predict out places.csv --out a").out
    assert "other" in set(timeline("a")["place"])
    assert "'stranger'" in adhmm("predict out subjects.csv --out b").err
    adhmm(FIT, "--pooled")
    assert adhmm("predict out subjects.csv --out b").status == 0


def test_what_was_done_to_the_log_is_told_without_warnings(adhmm, recwarn):
    rows = ["1970-01-02 10:00,a", "2024-03-31 01:10,a", "2024-03-31 01:10,a", "2024-03-31 01:20,b"]
    Path("log.csv").write_text("\n".join(["time,place", *rows, "2024-03-31 04:00,b", ",c"]))
    result = adhmm(FIT, "--tz", "Europe/Berlin")
    page = Path("out/report.html").read_text()
    for told in ["one subject", "1 duplicate", "Merged 1 event", "line 7", "--max-gap"]:
        assert (result.out.count(told), page.count(told) > 0) == (1, True)
    assert [time[8:13] for time in timeline()["time"]] == ["02T10", "31T01", "31T03", "31T04"]
    assert not (result.err or recwarn.list)


def test_one_subjects_trouble_spares_the_others(adhmm, make_log, monkeypatch):
    def smooth(self, original=results.Inference.smooth):
        if self.rows.labels[0] == "7":
            raise ValueError("It is impossible.")
        return original(self)

    make_log()
    monkeypatch.setattr(results.Inference, "smooth", smooth)
    assert "For '7': It is impossible." in adhmm(FIT).out
    assert set(timeline()["subject"]) == {"007"}


@pytest.mark.parametrize(
    ("line", "status", "told"),
    [
        ("fit absent.csv --step 1h --out out", 1, "absent.csv"),
        ("fit . --step 1h --out out", 1, "In 'python.adhmm'"),
        ("fit log.csv --step 7min --out out", 1, "--step must"),
        ("fit log.csv --step 1h --out log.csv", 1, "--out must be a folder"),
        ("fit log.csv --out out", 2, "--step"),
        (f"{FIT} --place tower", 1, "with --place."),
        (f"{FIT} --tz Mars/Base", 1, "--tz"),
        (f"{FIT} --max-places 0", 1, "--max-places must"),
        (f"{FIT} --jobs 0", 2, "--jobs"),
        ("fit vague.csv --step 1h --out out", 1, "--dayfirst, --monthfirst or --time-format"),
        ("predict log.csv log.csv --out out", 1, "not a model"),
        ("predict . log.csv --out out", 1, "model.adhmm"),
        ("predict python.adhmm log.csv --out out", 1, "saved from Python"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(adhmm, make_log, line, status, told):
    make_log()
    Path("vague.csv").write_text("time,place\n03/04/2024 10:00,a\n")
    ActivityDrivenHMM().fit([1, 2]).save("python.adhmm")
    result = adhmm(line)
    assert (result.status, result.out, result.err.count("\n")) == (status, "", 1)
    assert told in result.err
    assert not Path("out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_the_earlier_one(adhmm, make_log, monkeypatch, number):
    make_log()
    adhmm(FIT)
    earlier = contents()
    monkeypatch.setattr(TableWriter, "write", lambda *_: signal.raise_signal(number))
    result = adhmm(FIT, "--pooled")
    assert result.status == 130
    assert "still holds an earlier run" in result.err
    assert contents() == earlier


def test_the_log_is_never_replaced(adhmm, make_log):
    make_log(name="timeline.csv")
    assert "the log itself" in adhmm("fit timeline.csv --step 1h --out .").err


@pytest.mark.parametrize("mode", [[], ["--pooled"]])
def test_too_many_steps_are_refused_before_the_fit(adhmm, monkeypatch, mode):
    monkeypatch.delattr(ActivityDrivenHMM, "fit")
    Path("log.csv").write_text("time,place\n1971-01-01 10:00,a\n2024-01-01 10:00,b\n")
    error = adhmm("fit log.csv --step 1s --max-gap none --out out", *mode).err
    assert "limit is 1,000,000,000. Fit with a longer --step or a shorter --max-gap" in error


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["MAX_PLACES", "MAX_CELLS", "MAX_SUBJECT_STEPS"])
def test_the_limits_on_a_subject_hold_in_both_commands(adhmm, make_log, monkeypatch, limit):
    make_log()
    adhmm(FIT)
    monkeypatch.setattr(limits, limit, 1)
    for line in (FIT, "predict out log.csv --out new"):
        assert "the limit is 1. Fit with a" in adhmm(line).err
