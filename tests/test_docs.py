"""The code in the README and the docs runs, and so do the examples."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn.estimator import hmm
from examples import fish, paper, town

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
REFERENCE = (ROOT / "docs/reference.md").read_text()
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    if page.name == "README.md":  # which starts from the log of `make demo`
        command = [sys.executable, ROOT / "examples/commuters.py", "build/commuters.csv"]
        subprocess.run(command, check=True)
    namespace = {"__name__": "__main__"}
    for code in CODE.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_docstring_example():
    failed, tried = doctest.testmod(hmm)
    assert tried > failed == 0


def test_town_flows_are_near_the_actual_ones():
    table = town.main(n_draws=20)
    assert len(table) == 8
    assert (abs(table["expected"] - table["actual"]) < 2 * table["give or take"]).all()
    assert (table["give or take"] < table["actual"] / 3).all()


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


def test_the_reference_lists_every_public_name():
    listed = set()
    for module, names in re.findall(r"^\| `(adhmm_\S+)` \|(.*?)\|", REFERENCE, re.MULTILINE):
        listed |= set(re.findall(r"`(\w+)`", names))
        assert set(importlib.import_module(module).__all__) <= listed
        assert all(hasattr(sys.modules[module], name) for name in re.findall(r"`(\w+)`", names))
    assert "write_timeline" in listed
