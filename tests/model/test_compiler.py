"""A cached kernel is reused, but never a stale one, and a bad cache only costs time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from adhmm_sklearn.model import compiler

KERNEL = """
from adhmm_sklearn.model.constants import ANSWER
from adhmm_sklearn.model.compiler import kernel

@kernel
def answer():
    return ANSWER

print(answer(), sum(answer.stats.cache_hits.values()))
"""


FULL_DISK = """
import errno, os
def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")
os.replace = full
"""


@pytest.fixture
def answer_and_hits(tmp_path):
    """Run a kernel that reads a constant, in a new process and a package of its own."""
    package = tmp_path / "adhmm_sklearn"
    for folder in (package, package / "model", package / "inference"):
        folder.mkdir()
        (folder / "__init__.py").touch()
    shutil.copy(Path(compiler.__file__), package / "model")
    (package / "inference/probe.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(constant, prelude=""):
        (package / "model/constants.py").write_text(f"ANSWER = {constant}\n")
        command = [sys.executable, "-B", "-c", prelude + "import adhmm_sklearn.inference.probe"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return run


@pytest.mark.slow
def test_a_constant_in_another_file_refreshes_the_cache(answer_and_hits, tmp_path):
    assert answer_and_hits(1) == ["1", "0"]
    assert answer_and_hits(1) == ["1", "1"]
    assert answer_and_hits(2) == ["2", "0"]
    assert len(list((tmp_path / "cache").rglob("*.nbi"))) == 1


@pytest.mark.slow
def test_a_damaged_cache_is_made_anew(answer_and_hits, tmp_path):
    answer_and_hits(1)
    for pattern, content in [("*.nbi", b""), ("*.nbc", b"\0" * 100)]:
        next((tmp_path / "cache").rglob(pattern)).write_bytes(content)
        assert answer_and_hits(1) == ["1", "0"]
    assert answer_and_hits(1) == ["1", "1"]


@pytest.mark.slow
def test_a_full_disk_under_the_cache_stops_nothing(answer_and_hits, tmp_path):
    assert answer_and_hits(1, FULL_DISK) == ["1", "0"]
    assert not list((tmp_path / "cache").rglob("*.nbi"))


@pytest.mark.slow
def test_without_the_compiler_the_error_names_the_variable(adhmm, make_log):
    make_log()
    script = "import sys; from adhmm_sklearn.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", script, *["fit", "log.csv", "--step", "1h", "--out", "out"]]
    root = str(Path(compiler.__file__).parents[2])
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": root}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    assert "NUMBA_DISABLE_JIT is set" in result.stderr
    assert "bug" not in result.stderr


@pytest.mark.parametrize("ordered", [[], [3], [0, 2, 2, 2, 5], [-4, -1, 0, 1, 6, 6]])
def test_count_up_to_counts_the_entries_that_are_no_larger(ordered):
    for value in range(-5, 8):
        assert compiler.count_up_to(ordered, value) == sum(entry <= value for entry in ordered)
