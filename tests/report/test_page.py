import base64
import csv
import io
import runpy
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import SubjectwiseHMM
from adhmm_sklearn.report import facts
from adhmm_sklearn.report import page as report
from tests.report.reading import number, read_page

FIT = "fit log.csv --step 1h --no-check --out out"
ROOT = Path(__file__).parents[2]


def main_moves(page):
    """Give the expected and the seen number of each main move."""
    rows = page.get("main-moves").all("table")[0].rows
    return {tuple(row[0].split(" → ")): (number(row[1]), number(row[2])) for row in rows}


def changes(log):
    """Count the changes of place from one row of a subject to its next."""
    pairs = log.assign(to=log.groupby("subject")["place"].shift(-1)).dropna()
    return pairs[pairs["place"] != pairs["to"]].groupby(["place", "to"]).size()


def write_places(*labels):
    table = {"place": labels, "latitude": range(len(labels)), "longitude": 5}
    pd.DataFrame(table).to_csv("places.csv", index=False)


@pytest.mark.slow
def test_users_text_stays_text(adhmm, make_log, tmp_path):
    pytest.importorskip("matplotlib")
    subjects = ["../x", '"><b>y', "@SUM(A1)"]
    make_log(subjects, places=("<b>x</b>", r"$\nonsense$"))
    write_places("<b>x</b>", r"$\nonsense$")
    assert adhmm(FIT, "--places", "places.csv").status == 0
    page = read_page()
    assert {*subjects, "<b>x</b>", r"$\nonsense$"} <= {each.raw for each in page.all("bdi")}
    assert page.all("b") == page.all("script") == []
    assert {f"The timeline of {subject}" for subject in subjects} < set(page.pictures)
    links = [each.attrs[name] for each in page for name in ("src", "href") if name in each.attrs]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert len(list(tmp_path.rglob("*"))) == 11


@pytest.mark.slow
def test_letters_that_the_font_lacks_get_one_note(adhmm, make_log):
    pytest.importorskip("matplotlib")
    make_log(["a"], places=("東京", "é"))
    write_places("東京", "é")
    lines = adhmm(FIT, "--places", "places.csv").out.splitlines()
    notes = [line for line in lines if line.startswith("Note")]
    assert len(notes) == 1
    assert "font lacks some letters" in notes[0]
    assert "font lacks" in read_page().get("information").text


def test_only_formulas_get_an_apostrophe(adhmm, no_pictures):
    formulas = ["=1+1", "+A1", "-1+2", "@x", " =1", "\tx", "'=1+1"]
    plain = ["-1", "+4917012", "-", "0042", "a,b", 'say "x"', "a\nb", "'t Zand", "é東"]
    times = pd.date_range("2024-01-01", periods=len(formulas + plain), freq="h")
    log = pd.DataFrame({"subject": "=cmd", "time": times, "place": formulas + plain})
    log.to_csv("log.csv", index=False, quoting=csv.QUOTE_ALL)
    assert "apostrophe" in adhmm(FIT).out
    with open("out/timeline.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["place"] for row in rows] == [f"'{text}" for text in formulas] + plain
    assert {row["subject"] for row in rows} == {"'=cmd"}


@pytest.mark.parametrize("mode", [[], ["--pooled"]])
def test_a_single_event_gets_a_report(adhmm, mode):
    pytest.importorskip("matplotlib")
    Path("log.csv").write_text("subject,time,place\na,2024-01-01 10:00,x\n")
    result = adhmm("fit log.csv --step 1h --out out", *mode)
    assert (result.status, "little to go on" in result.out) == (0, True)
    assert "The model was not checked" in read_page().get("verdict").text
    assert Path("out/timeline.csv").read_text().endswith("a,2024-01-01T10:00:00,x,1.000000,true\n")


@pytest.mark.slow
def test_many_subjects_are_capped_and_the_page_says_so(adhmm, make_log, monkeypatch, no_pictures):
    monkeypatch.setattr(facts, "MAX_DETAILED", 2)
    monkeypatch.setattr(report, "MAX_ROWS", 3)
    busiest = make_log(subjects="abcde")["subject"].value_counts().index[0]
    adhmm(FIT)
    page = read_page()
    assert len(page.all("section")) == 2
    assert busiest in [each.all("h3")[0].text for each in page.all("section")]
    assert "the 2 of 5 subjects that have most sightings" in page.text
    assert "the 3 of 5 subjects that have most sightings." in page.text


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--pooled", "--flows-by subject", "--flows-by date"])
def test_hours_and_moves_are_of_all_subjects(adhmm, make_log, monkeypatch, no_pictures, flags):
    monkeypatch.setattr(facts, "MAX_DETAILED", 1)
    log = make_log("abc", places=("work", "home"))
    assert adhmm(f"{FIT} {flags}").status == 0
    page, flows = read_page(), pd.read_csv("out/flows.csv")
    assert main_moves(page).keys() == {("home", "work"), ("work", "home")}
    for pair, (expected, seen) in main_moves(page).items():
        assert expected == round(flows.groupby(["origin", "destination"])["moves"].sum()[pair])
        assert seen == changes(log)[pair]
    hours = pd.read_csv("out/residency.csv").groupby("place")["hours"].sum().round()
    assert [(row[0], number(row[1]), number(row[4])) for row in page.get("places").rows] == [
        (place, hours[place], (log["place"] == place).sum()) for place in ("home", "work")
    ]
    times = {row[0]: row[3:4] for row in page.get("main-moves").rows}
    assert times["home → work"] == ([] if "by" in flags else ["08\N{EN DASH}09 h"])


@pytest.mark.slow
def test_a_place_that_only_the_fitted_log_has_keeps_its_hours(adhmm, make_log, no_pictures):
    log = make_log("a", ("work", "home"))
    adhmm(FIT)
    log[log["place"] == "home"].to_csv("nights.csv", index=False)
    adhmm("predict out nights.csv --out later")
    sightings = {row[0]: row[4] for row in read_page("later").get("places").rows}
    assert sightings["work"] == "0"


def test_what_is_called_seen_is_the_logs_own_whatever_the_step(adhmm, no_pictures):
    # Every fish passes the sea within the hour that it mostly spends in the fjord.
    stops = [(f"0{hour}:00", "river") for hour in range(6)]
    stops += [("12:05", "fjord"), ("12:06", "fjord"), ("12:40", "sea")]
    rows = [(fish, f"2024-05-01 {time}", place) for fish in "abc" for time, place in stops]
    pd.DataFrame(rows[:-1], columns=["subject", "time", "place"]).to_csv("log.csv", index=False)
    adhmm(FIT)
    page = read_page()
    places = {row[0]: row for row in page.get("places").rows}
    assert [places[place][4:] for place in ("river", "fjord", "sea")] == [
        *(["18", "3"], ["6", "3"], ["2", "2"])
    ]
    assert places["sea"][1] == "\N{EN DASH}"
    assert "only sightings at a place" in page.get("action").all("li")[0].text
    assert "leaves out 1 place where this subject was seen: sea." in page.get("subject-0").text
    assert "leaves out" not in page.get("subject-2").text
    assert [row[4:7] for row in page.rows if row[0] in ("a", "c")] == [
        *(["7", "9", "3"], ["7", "8", "2"])  # sightings, events and places
    ]


@pytest.mark.slow
def test_the_main_moves_and_the_map_have_trips_that_pass_out_of_range(adhmm, monkeypatch):
    plotting = pytest.importorskip("adhmm_sklearn.plotting", exc_type=ImportError)
    # Stays of ten hours, with days of silence between them.
    starts = pd.date_range("2024-01-01", periods=12, freq="4D")
    stays = zip(starts, "xxyxxyxxyxxy", strict=True)
    rows = [("a", t + pd.Timedelta(hours=h), place) for t, place in stays for h in range(10)]
    pd.DataFrame(rows, columns=["subject", "time", "place"]).to_csv("log.csv", index=False)
    write_places("x", "y")
    maps, plot = [], plotting.MapDisplay.plot
    monkeypatch.setattr(
        plotting.MapDisplay, "plot", lambda self, ax: maps.append(self) or plot(self, ax)
    )
    adhmm(FIT, "--away", "--places", "places.csv")
    trips = main_moves(read_page())
    assert {pair: seen for pair, (_, seen) in trips.items()} == {("x", "y"): 4, ("y", "x"): 3}
    # Each that was counted was made, and the model allows for a stay that was missed.
    assert all(seen <= expected < seen + 1 for expected, seen in trips.values())
    assert maps.pop().arrows_.keys() == trips.keys()


@pytest.mark.slow
def test_a_flow_of_too_few_subjects_is_named_nowhere(adhmm, make_log, monkeypatch):
    plotting = pytest.importorskip("adhmm_sklearn.plotting", exc_type=ImportError)
    logs = make_log("abc", ("work", "home")), make_log("d", ("clinic", "home"))
    pd.concat(logs).to_csv("log.csv", index=False)
    write_places("work", "home", "clinic")
    maps, plot = [], plotting.MapDisplay.plot
    monkeypatch.setattr(
        plotting.MapDisplay, "plot", lambda self, ax: maps.append(self) or plot(self, ax)
    )

    adhmm(FIT, "--places", "places.csv")
    assert ("home", "clinic") in main_moves(read_page()).keys() & maps.pop().arrows_.keys()
    adhmm("predict out log.csv --min-subjects 2 --out few")
    page, commute = read_page("few"), {("home", "work"), ("work", "home")}
    assert main_moves(page).keys() == maps.pop().arrows_.keys() == commute
    assert not [row for row in page.rows if "→" in row[0] and "clinic" in row[0]]
    assert "as private as the log" in page.get("privacy").text


@pytest.mark.slow
def test_away_is_marked_wherever_it_stands_and_thin_records_are_listed(adhmm, make_log):
    pytest.importorskip("matplotlib")
    log = make_log("a", ("work", "home"))
    log = log[~log["time"].between("2024-01-05", "2024-01-11")]
    pd.concat([log, log.iloc[[0, 5]].assign(subject="thin")]).to_csv("log.csv", index=False)
    out = adhmm(FIT, "--away").out
    page, timeline = read_page(), pd.read_csv("out/timeline.csv")
    assert f": {(timeline['place'] == 'away').sum()} as 'away' (out of range)" in out
    marked = [each for each in page.all("span") if each.attrs.get("class") == "away"]
    assert all("out of range" in each.text for each in marked)
    n_named = sum(len(each.all("bdi")) for each in marked)
    assert n_named == [each.raw for each in page.all("bdi")].count("away") >= 3
    assert page.get("places").rows[-1][0] == "away (out of range)"
    assert not any("away" in end for pair in main_moves(page) for end in pair)

    drawn, thin = page.all("section")
    assert (drawn.pictures, thin.pictures) == (["The timeline of a"], [])
    assert [row[0] for row in thin.rows] == log["place"].iloc[[0, 5]].tolist()


@pytest.mark.slow
def test_the_verdict_and_the_notes_come_first_and_predict_keeps_the_check(adhmm, make_log):
    pytest.importorskip("matplotlib")
    log = make_log(["=a"])
    pd.concat([log, log.iloc[:1].assign(place="")]).to_csv("log.csv", index=False)
    adhmm("fit log.csv --step 1h --out out")
    adhmm("predict out log.csv --out later")
    shares = [f"{share:.0%}" for share in pd.read_csv("out/check.csv")["right"]]
    for page in read_page(), read_page("later"):
        order = [
            "verdict",
            "action",
            "time",
            "moves",
            "timelines",
            "log",
            "check",
            "hyperparameters",
            "information",
        ]
        assert [each.attrs["id"] for each in page if each.attrs.get("id") in order] == order
        assert [row[1] for row in page.get("check").rows] == shares
        assert "The share right against the probability stated" in page.pictures[1:]
        assert "Skipped" in page.get("action").text
        assert "apostrophe" in page.get("information").text
        assert "apostrophe" not in page.get("action").text
    assert "another log" not in read_page().text
    assert "another log" in read_page("later").get("verdict").text


@pytest.mark.slow
def test_a_poor_verdict_is_one_box_and_gives_nobody_a_home(adhmm, no_pictures):
    rng = np.random.default_rng(0)
    # The hours shift from day to day, so that no simple rule is always right.
    times = pd.date_range("2024-01-01", periods=40 * 24, freq="1h")
    start = rng.integers(6, 13, 40).repeat(24)
    at_work = (times.hour >= start) & (times.hour < start + 8)
    log = pd.DataFrame(
        {"subject": "a", "time": times, "place": np.where(at_work, "office", "flat")}
    )
    log = log[rng.random(len(log)) < 0.4]
    log.to_csv("log.csv", index=False)
    adhmm("fit log.csv --step 1h --out good")
    good = read_page("good")
    assert good.get("verdict").attrs["class"] == "box"
    assert [row[0] for row in good.get("subject-0").rows[:2]] == ["flat (home)", "office"]

    log.assign(place=rng.choice(list("uvwxyz"), len(log))).to_csv("log.csv", index=False)
    out, page = adhmm("fit log.csv --step 1h --out out").out, read_page()
    assert "home" in set(pd.read_csv("out/residency.csv")["role"])
    assert "home" not in page.text
    assert page.text.count("rest on the prior") == 1
    assert "rest on the prior" in page.get("verdict").text
    assert "--step" not in out + page.text


@pytest.mark.slow
def test_a_place_has_one_colour_in_tables_and_pictures(adhmm, make_log):
    image = pytest.importorskip("matplotlib.image")
    logs = make_log("a", ("x", "y")), make_log("b", ("y", "z"))
    pd.concat(logs).to_csv("log.csv", index=False)
    write_places("x", "y", "z")
    adhmm(FIT, "--places", "places.csv")
    page, keys = read_page(), {}
    for key, name in pairwise(page):
        if key.attrs.get("class") == "key":
            keys.setdefault(name.raw, set()).add(key.attrs["style"][-6:])
    (x,), (y,), (z,) = (keys[place] for place in "xyz")
    assert len({x, y, z}) == 3

    def colours(alt):
        (source,) = (each.attrs["src"] for each in page.all("img") if alt in each.attrs["alt"])
        pixels = image.imread(io.BytesIO(base64.b64decode(source.split(",")[1])))
        found = np.unique(np.rint(255 * pixels[..., :3]).astype(int) @ [2**16, 2**8, 1])
        return {x, y, z} & {f"{each:06x}" for each in found}

    assert colours("timeline of a") == {x, y}
    assert colours("timeline of b") == {y, z}
    assert colours("A map") == {x, y, z}


@pytest.mark.slow
@pytest.mark.parametrize("version", ["version1", "version2", "version3"])
def test_a_folder_of_an_earlier_release_gets_a_whole_report(adhmm, version):
    pytest.importorskip("matplotlib")
    stored = ROOT / "tests/archive" / version
    out = adhmm("predict --out out", str(stored / "command"), str(stored / "log.csv")).out
    page = read_page()
    assert "The report failed" not in out
    assert "the log that the model was fitted to" in page.get("verdict").text
    assert page.get("hyperparameters") is None
    assert page.get("subject-0").pictures


@pytest.mark.slow
def test_the_page_says_that_small_bands_do_not_count_as_furthest_off(adhmm, make_log, no_pictures):
    make_log(["a", "b", "c"])
    adhmm("fit log.csv --step 1h --out out")
    bands = SubjectwiseHMM.load("out/model.adhmm").check_bands_
    _, stated, right = max((abs(s - r), s, r) for s, r, hidden in bands if hidden >= 30)
    sentence = (
        f"at least 30 sightings, it was furthest off where it stated about {stated:.0%}: "
        f"{right:.0%} of those were right."
    )
    assert any(sentence in each.text for each in read_page().all("p"))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--places", "places.csv"]])
def test_without_matplotlib_only_the_map_is_missing(adhmm, make_log, flags):
    write_places(*make_log()["place"].unique())
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from adhmm_sklearn.cli import main; sys.exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", script, *FIT.split(), *flags], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (b'pip install ".[plot]"' in b" ".join(done.stdout.split())) == bool(flags)
    page = read_page()
    assert (page.get("map"), len(page.get("places").rows), len(main_moves(page))) == (None, 2, 2)
    assert page.get("subject-0").pictures
    assert "Chance to leave in a step" in page.pictures


def test_the_charts_lines_are_the_models_chances(adhmm, make_log):
    make_log(["a", "b", "c"])
    adhmm("fit log.csv --step 1h --out out")
    model, page = SubjectwiseHMM.load("out/model.adhmm"), read_page()
    charts = {each.attrs["aria-label"]: each for each in page.all("svg")}

    def lines_of(chart):
        """Read each line off the labelled axis, as a reader would."""
        rules = [each.attrs["d"] for each in chart.all("path") if " h" in each.attrs["d"]]
        heights = [float(rule.split(",")[1].split()[0]) for rule in rules]
        labels = [each for each in chart.all("text") if each.attrs.get("x") == "-4"]
        scale = np.polyfit(heights, [float(each.text[:-1]) / 100 for each in labels], 1)
        lines = (each.attrs["points"].split() for each in chart.all("polyline"))
        return np.array([[np.polyval(scale, float(p.split(",")[1])) for p in ps] for ps in lines])

    leaving = [1 - model.population_.transmat_at(t).diagonal() for t in range(168)]
    drawn = lines_of(charts["Chance to leave in a step"])[:, 1:-1].T
    np.testing.assert_allclose(drawn, leaving, atol=np.max(leaving) / 500)
    (right,) = lines_of(charts["The share right against the probability stated"])
    np.testing.assert_allclose(right, np.array(model.check_bands_)[:, 1], atol=0.001)


@pytest.mark.slow
def test_the_demos_main_moves_really_happened(adhmm, monkeypatch, capsys, no_pictures):
    monkeypatch.setattr(sys, "argv", ["commuters.py", "build/commuters.csv"])
    example = runpy.run_path(str(ROOT / "examples/commuters.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    with_curves, constant = (float(line.split()[-1]) for line in lines[3:5])
    assert with_curves > constant
    result = adhmm("fit build/commuters.csv --step 30min --out build/demo")
    assert "Located 8 subjects" in result.out

    rng = np.random.default_rng(0)
    truth = pd.concat(example["simulate_commuter"](n, rng) for n in range(example["N_COMMUTERS"]))
    assert truth["called"].sum() == len(pd.read_csv("build/commuters.csv"))
    true, shown = changes(truth.reset_index()), main_moves(read_page("build/demo"))
    assert len(shown) == 10
    assert all(true.get(pair, 0) > expected / 2 for pair, (expected, _) in shown.items())


@pytest.mark.slow
def test_the_mice_as_their_cage_exports_them(adhmm, real_data, no_pictures):
    flags = "--subject Animal --date StartDate --time StartTime --place Corner --step 1h --out out"
    result = adhmm(f"fit {flags}", str(real_data / "mice/Visit.txt"))
    assert "Located 11 subjects from 2016-07-20 to 2016-07-28" in result.out


@pytest.mark.slow
def test_a_subjects_hours_have_the_intervals_of_its_table(adhmm, make_log, no_pictures):
    make_log(["a"])
    assert adhmm(FIT, "--interval", "0.8").status == 0
    table = read_page().get("subject-0").all("table")[0]
    assert "80% interval" in table.text
    shown = [list(map(number, row[2].split(" to "))) for row in table.rows]
    written = pd.read_csv("out/residency.csv")[["low", "high"]][: len(shown)]
    assert shown == written.to_numpy().tolist()
