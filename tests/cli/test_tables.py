"""The command's tables are the library's, which tests/summaries checks by enumeration."""

import csv
import io
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adhmm_sklearn import ActivityDrivenHMM, SubjectwiseHMM, read_events
from adhmm_sklearn.cli import limits
from adhmm_sklearn.cli.folder import users_files
from adhmm_sklearn.cli.outputs import TableWriter, Text
from adhmm_sklearn.estimator import results
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.summaries.tables import TABLES

pytestmark = pytest.mark.usefixtures("no_pictures")
FIT = "fit log.csv --step 1h --out out --no-check"
ALWAYS = {"timeline.csv", "visits.csv", "residency.csv", "flows.csv", "check.csv"}
ALWAYS |= {"observed.csv", "model.adhmm", "report.html"}
LABELS = ["subject", "place", "origin", "destination", "role"]


def read(name, folder="out"):
    table = pd.read_csv(
        f"{folder}/{name}.csv", dtype=dict.fromkeys(LABELS, str), keep_default_na=False
    )
    times = table.columns.intersection(["time", "start", "end", "date", "first", "last"])
    return table.astype(dict.fromkeys(times, "datetime64[us]"))


def files(folder="out"):
    return {path.name for path in Path(folder).iterdir()}


@pytest.mark.slow
def test_fit_and_predict_write_the_librarys_tables(adhmm, make_log):
    make_log(places=("0042", "7"))
    asked = "--occupancy --interval 0.8 --flows-by date,subject"
    assert adhmm(f"{FIT} {asked}").status == 0
    assert adhmm(f"predict out log.csv --out later {asked}").status == 0
    model, log = SubjectwiseHMM.load("out/model.adhmm"), read_events("log.csv")
    expected = {
        "visits": model.visits(log),
        "residency": model.residency(log, interval=0.8),
        "flows": model.flows(log, by=["subject", "date"], interval=0.8),
        "occupancy": model.occupancy(log, interval=0.8),
    }
    for name, table in expected.items():
        for folder in ("out", "later"):
            written = read(name, folder)
            pd.testing.assert_frame_equal(written, table, check_dtype=False, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_trips_probabilities_and_sums_by_a_column_are_the_librarys(adhmm, make_log):
    make_log(["007", "7", "8"], places=("0042", "7"))
    Path("who.csv").write_text('subject,=pen;x\n007,01\n7,1\n8,"=1,2"\n')
    asked = "--probabilities --trips --flows-by =pen;x --residency-by weekday,=pen;x"
    assert " trips" in adhmm(f"{FIT} --away --subjects who.csv {asked}").out
    assert adhmm(f"predict out log.csv --out later {asked}").status == 0
    model, log = SubjectwiseHMM.load("out/model.adhmm"), read_events("log.csv")
    expected = {
        "observed": model.observed(log),
        "probabilities": model.predict_proba(log),
        "residency": model.residency(log, by=["=pen;x", "weekday"]),
        "flows": model.flows(log, by="=pen;x", trips=True),
    }
    assert set(expected["flows"]["=pen;x"]) == {"01", "1", "=1,2"}
    for name, table in expected.items():
        table = table.replace("=1,2", "'=1,2").rename(columns={"=pen;x": "'=pen;x"})
        for folder in ("out", "later"):
            written = read(name, folder)
            pd.testing.assert_frame_equal(written, table, check_dtype=False, rtol=0, atol=1e-6)
    assert users_files(Path("out"), []) == []


def test_a_place_that_was_only_passed_is_observed_and_noted_first(adhmm, write):
    rows = ["08:00,river", "12:05,fjord", "12:06,fjord", "12:40,sea"]
    write("subject,time,place\n" + "".join(f"f,2024-05-01 {row}\n" for row in rows))
    for line in FIT, "predict out log.csv --out out":
        assert "--step 30min would keep 1 " in adhmm(line).out.splitlines()[0]
        last = Path("out/observed.csv").read_text().splitlines()[-1]
        assert last == "f,sea,1,1,2024-05-01T12:40:00,2024-05-01T12:40:00"


def test_a_users_files_that_look_like_the_tables_are_spared(adhmm, make_log):
    make_log()
    theirs = {
        "observed.csv": "subject,place,events,days,first,last\nf,sea,1,1,2024-05-01,2024-05-01\n",
        "probabilities.csv": "subject,time,place,probability\nf,2024-05-01 08:00:00,sea,0.5\n",
        "residency.csv": "tag,place,hours,share\nf,sea,1.5,0.25\n",
        "flows.csv": "year,origin,destination,moves,seen\n2024,a,b,2.5,1\n",
    }
    for name, text in theirs.items():
        Path(name).write_text(text)
    assert adhmm("fit log.csv --step 1h --no-check --out .").status == 0
    assert {name: Path(name).read_text() for name in theirs} == theirs


@pytest.mark.parametrize(
    ("flags", "name"), [("--probabilities", "probabilities"), ("--residency-by hour", "residency")]
)
def test_a_table_past_the_limit_is_refused_before_the_fit(
    adhmm, make_log, monkeypatch, flags, name
):
    make_log()
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    assert adhmm(FIT).status == 0
    monkeypatch.setattr(ActivityDrivenHMM, "fit", None)
    for line in FIT, "predict out log.csv --out out":
        told = adhmm(f"{line} {flags}").err
        assert f"The {name} could have" in told and "limit is 100" in told
        assert flags.split()[0] in told


def test_the_pooled_flows_are_the_models_own(adhmm, make_log):
    make_log(places=("work", "home"))
    said = adhmm(FIT, "--pooled").out
    model, rows = ActivityDrivenHMM.load("out/model.adhmm"), read("timeline")
    X = pd.DataFrame(
        {
            "symbol": rows["place"].map({"home": 1, "work": 2}) * rows["observed"],
            "time": (rows["time"] - pd.Timestamp("1970-01-05")) // pd.Timedelta("1h"),
            "sequence": rows["subject"],
        }
    )
    by_hour = model.expected_flows(X).reshape(-1, 24, 3, 3).sum(axis=0)
    flows = read("flows").query("origin == 'home' and destination == 'work'")
    large = flows[(flows["moves"] >= 0.01) | (flows["seen"] == 0)]
    assert large["hour"].tolist() == [h for h in range(24) if by_hour[h, 0, 1] >= 0.01]
    assert flows["moves"].to_numpy() == pytest.approx(by_hour[flows["hour"], 0, 1], abs=1e-5)
    assert f"Expected {by_hour.sum():.1f} moves" in said
    assert (
        f"leave out {by_hour.sum() - read('flows')['moves'].sum():.2f} in rows under 0.01" in said
    )
    assert read("residency").query("role != ''")["role"].tolist() == ["home", "work"] * 2


def test_each_subjects_posteriors_are_computed_once(adhmm, make_log, monkeypatch):
    def smooth(self, original=results.Inference.smooth):
        asked.append(self.rows.labels[0])
        return original(self)

    make_log()
    adhmm(FIT)
    asked = []
    monkeypatch.setattr(results.Inference, "smooth", smooth)
    assert adhmm("predict out log.csv --out later --occupancy --flows-by date").status == 0
    assert asked == ["007", "7"]


@pytest.mark.slow
def test_an_earlier_runs_occupancy_goes_but_no_file_of_the_users(adhmm, make_log):
    make_log()
    adhmm(FIT, "--occupancy")
    assert files() == ALWAYS | {"occupancy.csv"}
    assert adhmm("predict out absent.csv --out out").status == 1
    assert files() == ALWAYS | {"occupancy.csv"}
    assert "occupancy" not in adhmm("predict out log.csv --out out").out
    assert files() == ALWAYS

    Path("out/occupancy.csv").write_text("room,beds\n")
    assert adhmm("predict out log.csv --out out").status == 0
    assert Path("out/occupancy.csv").read_text() == "room,beds\n"


def test_a_users_file_with_a_tables_name_is_spared_with_a_note(adhmm, make_log):
    make_log(name="visits.csv")
    Path("flows.csv").write_text("river,discharge\n")
    before = [Path(name).read_bytes() for name in ("visits.csv", "flows.csv")]
    for _ in range(2):
        result = adhmm("fit visits.csv --step 1h --no-check --out .")
        assert "Did not write 'visits.csv', 'flows.csv':" in result.out
        assert (
            "Wrote timeline.csv, observed.csv, residency.csv, check.csv, model.adhmm" in result.out
        )
    assert [Path(name).read_bytes() for name in ("visits.csv", "flows.csv")] == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--flows-by subject,date,hour --interval 0.5",
        "--flows-by date",
        "--flows-by subject,weekday --residency-by date,weekday,hour --probabilities",
    ],
)
def test_a_run_knows_every_form_of_its_own_tables(adhmm, make_log, flags):
    make_log()
    adhmm(FIT, "--occupancy", *flags.split())
    assert users_files(Path("out"), []) == []


@pytest.mark.slow
def test_min_subjects_leaves_out_one_subjects_places_and_says_so(adhmm, make_log):
    logs = make_log(["a", "b", "c"], ("work", "home")), make_log(["d"], ("clinic", "villa"))
    pd.concat(logs).to_csv("log.csv", index=False)
    adhmm(FIT, "--occupancy", "--pooling", "0")
    said = adhmm("predict out log.csv --out few --occupancy --min-subjects 2").out
    assert set(read("flows", "few")["origin"]) == {"work", "home"}
    assert set(read("occupancy", "few")["place"]) == {"work", "home"}
    assert "clinic" in set(read("flows")["origin"]) & set(read("residency", "few")["place"])
    n_rows = len(read("flows")) - len(read("flows", "few"))
    assert f"--min-subjects 2 left out {n_rows} rows of the flows" in said
    assert "not anonymity" in said


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--min-subjects 0", "--min-subjects must be"),
        ("--interval 90", "--interval must be between 0 and 1"),
        ("--flows-by week", "--flows-by must be any of"),
        ("--residency-by sex", "--residency-by must be any of"),
        ("--flows-by subject --min-subjects 2", "so --min-subjects would leave them all out"),
    ],
)
def test_a_wrong_option_shows_before_the_log_is_read(adhmm, flags, told):
    assert told in adhmm(f"{FIT} {flags}").err
    assert not Path("out").exists()


def test_labels_stay_text_in_every_file(adhmm, make_log):
    make_log(["@me"], places=("a;=1+1;b", "\uff1d1+1"))
    assert "apostrophe" in adhmm(FIT, "--occupancy", "--probabilities", "--flows-by", "subject").out
    for name in ("timeline", *TABLES):
        labels = set(read(name).filter(LABELS[:-1]).to_numpy().ravel()) - {"other"}
        assert labels | {"'@me"} == {"'@me", "a;'=1+1;b", "'\uff1d1+1"}


@given(st.lists(st.text(";\t\n\r,'\" =@\uff1d\uff0bx", min_size=1, max_size=5), unique=True))
def test_no_delimiter_finds_a_formula_and_no_two_labels_become_one(labels):
    file, places = io.BytesIO(), [f"{label}x" for label in labels]
    ones = np.ones(len(labels), int)
    table = {"hour": ones, "place": Labels(np.arange(len(labels)), places), "moves": 1.0 * ones}
    TableWriter({"t": file}).write("t", Text.of(table))

    def cells(delimiter):
        return list(csv.reader(io.StringIO(file.getvalue().decode(), ""), delimiter=delimiter))[1:]

    assert len({row[1] for row in cells(",")}) == len(labels)
    for cell in (cell for delimiter in ",;\t" for row in cells(delimiter) for cell in row):
        assert not unicodedata.normalize("NFKC", cell).lstrip().startswith(("=", "+", "@"))


@pytest.mark.slow
def test_jobs_change_no_file_and_no_note(adhmm, make_log):
    make_log(["@me", *"bcdefghijklmnopqr"])

    def outcome(line, jobs):
        told = adhmm(line, "--occupancy", "--probabilities", "--jobs", jobs).out
        return told, {path.name: path.read_bytes() for path in Path(line.split()[-1]).iterdir()}

    for line in (
        "fit log.csv --step 1h --no-check --out out",
        "predict out log.csv --flows-by subject --out later",
    ):
        one = outcome(line, "1")
        assert "apostrophe" in one[0]
        assert outcome(line, "2") == one
