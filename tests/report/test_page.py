import csv
import runpy
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

from adhmm_sklearn import SubjectwiseHMM, read_events
from adhmm_sklearn.report import facts
from adhmm_sklearn.report import page as report
from benchmarks import records
from benchmarks.locating import expected_moves

FIT = "fit log.csv --step 1h --out out"


class Page(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path("out/report.html").read_bytes().decode())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def count(self, name):
        return sum(tag == name for tag, _ in self.tags)


def test_users_text_stays_text(adhmm, make_log, tmp_path):
    pytest.importorskip("matplotlib")
    subjects = ["../x", '"><b>y', "@SUM(A1)"]
    make_log(subjects, places=("<b>x</b>", r"$\nonsense$"))
    assert adhmm(FIT).status == 0
    page = Page()
    assert {*subjects, "<b>x</b>", r"$\nonsense$"} <= set(page.texts)
    assert page.count("b") == page.count("script") == 0
    assert page.count("img") == 2 + len(subjects)
    links = [attrs[name] for _, attrs in page.tags for name in ("src", "href") if name in attrs]
    assert all(link.startswith(("data:image/png", "#")) for link in links)
    assert len(list(tmp_path.rglob("*"))) == 9


def test_letters_that_the_font_lacks_get_one_note(adhmm, make_log):
    pytest.importorskip("matplotlib")
    make_log(["a"], places=("東京", "é"))
    notes = [line for line in adhmm(FIT).out.splitlines() if line.startswith("Note")]
    assert len(notes) == 1
    assert "font lacks some letters" in notes[0]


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
    result = adhmm(FIT, *mode)
    assert (result.status, "little to go on" in result.out) == (0, True)
    assert Page().count("img") == 2
    assert Path("out/timeline.csv").read_text().endswith("a,2024-01-01T10:00:00,x,1.000000,true\n")


def test_many_subjects_are_capped_and_the_page_says_so(adhmm, make_log, monkeypatch, no_pictures):
    monkeypatch.setattr(facts, "MAX_DETAILED", 2)
    monkeypatch.setattr(report, "MAX_ROWS", 3)
    busiest = make_log(subjects="abcde")["subject"].value_counts().index[0]
    adhmm(FIT)
    page = Page()
    assert page.count("section") == 2
    assert busiest in page.texts
    assert "the 2 most often seen of 5 subjects" in "".join(page.texts)
    assert "The 3 most often seen of 5 subjects." in page.texts


def test_the_main_moves_are_the_commute(adhmm, make_log, no_pictures):
    make_log(["a"], places=("work", "home"))
    adhmm(FIT)
    texts = Page().texts
    at = next(i for i in range(len(texts)) if texts[i : i + 3] == ["home", " → ", "work"])
    models = SubjectwiseHMM.load("out/model.adhmm")
    flows = models.estimators_["a"].expected_flows(models.bin(read_events("log.csv"))["a"])
    home, work = map(list(models.places_["a"]).index, ("home", "work"))
    assert texts[at + 3] == f"{flows[:, home, work].sum():.1f}"
    assert texts[at + 4] in ("07:00", "08:00", "09:00")


def test_without_matplotlib_the_rest_is_written(adhmm, make_log):
    make_log()
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from adhmm_sklearn.cli import main; sys.exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", script, *FIT.split()], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"pip install matplotlib" in done.stdout
    assert Page().count("img") == 0
    assert Page().count("table") == 6


def test_the_demos_main_moves_really_happened(adhmm, monkeypatch, capsys, no_pictures):
    monkeypatch.setattr(sys, "argv", ["commuters.py", "build/commuters.csv"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/commuters.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    with_curves, constant = (float(line.split()[-1]) for line in lines[3:5])
    assert with_curves > constant
    result = adhmm("fit build/commuters.csv --step 30min --out build/demo")
    assert "Located 8 subjects" in result.out

    log, truth = records.load(None, "commuters").folds[0]
    by_pair = {"level": ["origin", "destination"]}
    found = (
        expected_moves(SubjectwiseHMM.load("build/demo/model.adhmm"), log).groupby(**by_pair).sum()
    )
    true = records.true_moves(truth, log, "30min").groupby(**by_pair).sum()
    assert set(found.nlargest(10).index) <= set(true.index)


def test_the_mice_as_their_cage_exports_them(adhmm, real_data, no_pictures):
    flags = "--subject Animal --date StartDate --time StartTime --place Corner --step 1h --out out"
    result = adhmm(f"fit {flags}", str(real_data / "mice/Visit.txt"))
    assert "Located 11 subjects from 2016-07-20 to 2016-07-28" in result.out
