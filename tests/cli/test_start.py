"""The command answers at once where it has nothing to compute."""

import subprocess
import sys

import pytest

import adhmm_sklearn
from adhmm_sklearn import EventBinner

SCRIPT = """
import sys
from adhmm_sklearn.cli import main
try:
    main()
finally:
    print("imported", sorted({"numpy", "pandas", "sklearn", "numba"} & set(sys.modules)))
"""


@pytest.mark.parametrize("line", ["--help", "--version", "fit --help", "fit log.csv --wrong"])
def test_no_large_library_is_imported(line):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *line.split()], capture_output=True, text=True
    )
    assert done.stdout.endswith("imported []\n")


def test_the_help_gives_the_binners_defaults(adhmm):
    text = " ".join(adhmm("fit --help").out.split())
    assert f"(default {EventBinner().max_gap}; or none)" in text
    assert f"'other' (default {EventBinner().max_places})" in text


@pytest.mark.slow
def test_names_and_packages_are_attributes_of_the_package():
    code = "import adhmm_sklearn as a; print(a.events.Notice.__name__, a.locating_model.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "Notice",
        "locating_model",
    ]
    assert set(adhmm_sklearn.__all__) <= set(dir(adhmm_sklearn))
    assert not hasattr(adhmm_sklearn, "nothing")
