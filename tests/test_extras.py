"""Where an optional package is missing, the error names an extra that installs it."""

import configparser
import re
import runpy
import sys
import zipfile
from pathlib import Path

import pytest

from adhmm_sklearn import read_events
from adhmm_sklearn.messages.extras import NEEDS, needing

ROOT = Path(__file__).parents[1]


def import_afresh(package):
    runpy.run_path(str(ROOT / "adhmm_sklearn" / package / "__init__.py"))


@pytest.fixture
def logs(tmp_path, monkeypatch):
    """Write just enough of a workbook and of a Parquet file for each to be recognised."""
    monkeypatch.chdir(tmp_path)
    Path("log.parquet").write_bytes(b"PAR1")
    with zipfile.ZipFile("log.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "")


@pytest.mark.parametrize(
    ("module", "use", "target"),
    [
        ("matplotlib", import_afresh, "plotting"),
        ("dask.dataframe", import_afresh, "distributed"),
        ("openpyxl", read_events, "log.xlsx"),
        ("pyarrow", read_events, "log.parquet"),
    ],
)
def test_the_error_names_an_extra_that_has_the_package(logs, monkeypatch, module, use, target):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError) as caught:
        use(target)
    (extra,) = re.findall(r'Install the (\w+) extra\..* pip install "\.\[\1\]"$', str(caught.value))
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    package = module.split(".")[0]
    assert package in re.findall(r"^[\w-]+", setup["options.extras_require"][extra], re.MULTILINE)
    assert package in NEEDS[extra].lower()


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [("openpyxl", "log.xlsx", "excel"), ("pyarrow", "log.parquet", "parquet")],
)
def test_the_command_names_the_extra(logs, adhmm, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    done = adhmm(f"fit {name} --step 1h --out out")
    assert done.status == 1
    assert f'pip install ".[{extra}]"' in done.err


def test_a_broken_package_is_not_taken_for_an_absent_one():
    broken = ImportError("built for another NumPy")
    with pytest.raises(ImportError, match="parquet extra") as caught, needing("parquet"):
        raise broken
    assert (caught.type, caught.value.__cause__) == (ImportError, broken)
