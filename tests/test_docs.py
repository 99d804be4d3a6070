"""The code in the README, the docs and the docstrings runs, and the links lead somewhere."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import adhmm_sklearn
from adhmm_sklearn.subjectwise import constants
from tests.expected import (
    EXPORT,
    FEW_SIGHTINGS,
    LOST_SIGHTINGS,
    NEVER_SEEN,
    RECEIVERS,
    TOO_SMALL,
    expecting,
)
from tests.released.interface import look_up, signatures

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
REFERENCE = (ROOT / "docs/reference.md").read_text()
# A block of code and, if the next block shows it, what it prints.
CODE = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
DECIMAL = re.compile(r"\d+\.\d+")


def assert_reads_alike(printed, shown):
    """Decimals may differ a little, since another processor stops a fit at another point."""
    assert DECIMAL.sub("#", printed).split() == DECIMAL.sub("#", shown).split(), printed
    ours, theirs = (list(map(float, DECIMAL.findall(each))) for each in (printed, shown))
    assert ours == pytest.approx(theirs, rel=0.005, abs=0.011), printed


@pytest.mark.slow
@expecting(EXPORT, FEW_SIGHTINGS, LOST_SIGHTINGS, NEVER_SEEN, RECEIVERS, TOO_SMALL)
@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    if page.name == "README.md":  # which starts from the log of `make demo`
        command = [sys.executable, ROOT / "examples/commuters.py", "build/commuters.csv"]
        subprocess.run(command, check=True)
    namespace = {"__name__": "__main__"}
    for code, shown in CODE.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert_reads_alike(printed, shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("path", [path for path in signatures() if "." not in path.split(":")[1]])
def test_docstring_examples_run_and_every_class_and_function_has_one(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", lambda: pyplot.close("all"))
    value = look_up(path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(value, globs={}):  # so each has its own imports
        runner.run(example)
    assert runner.failures == 0
    assert "\nExamples\n--------\n" in inspect.cleandoc(value.__doc__)
    assert runner.tries > 0


def test_the_method_has_the_ladders_of_the_code():
    page = (ROOT / "docs/method.md").read_text()
    for name in ("weight", "freedom", "pooling"):
        (row,) = re.findall(rf"^\| `{name}` \|.*", page, re.MULTILINE)
        stated = row.split("|")[-2].replace("*", "").split(",")
        assert tuple(map(float, stated)) == getattr(constants, f"{name.upper()}S")


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {adhmm_sklearn.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_command_gives_the_packages_version(adhmm):
    assert adhmm("--version").out == f"{adhmm_sklearn.__version__}\n"


def test_the_reference_lists_every_public_name():
    listed = set()
    for module, names in re.findall(r"^\| `(adhmm_\S+)` \|(.*?)\|", REFERENCE, re.MULTILINE):
        listed |= set(re.findall(r"`(\w+)`", names))
        assert set(importlib.import_module(module).__all__) <= listed
        assert all(hasattr(sys.modules[module], name) for name in re.findall(r"`(\w+)`", names))
    assert "write_timeline" in listed


def test_the_reference_lists_every_public_method():
    listed, owner = set(), None
    table = REFERENCE[REFERENCE.index("| Class |") :]
    for name, methods in re.findall(r"^\| (?:`(\w+)` )?\|.*\|(.*)\|$", table, re.MULTILINE):
        owner = name or owner
        listed |= {f"{owner}.{method}" for method in re.findall(r"`(\w+)`", methods)}
    public = {
        path.split(":")[1]
        for path in signatures()
        if callable(value := look_up(path)) or isinstance(value, property)
    }
    assert listed == {name for name in public if "." in name and "Display." not in name}
