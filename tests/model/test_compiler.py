"""A cached kernel is reused, but never after a source that it reads has changed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from adhmm_sklearn.model import compiler

KERNEL = """
from adhmm_sklearn.model.constants import ANSWER
from adhmm_sklearn.model.compiler import kernel

@kernel
def answer():
    return ANSWER

print(answer(), sum(answer.stats.cache_hits.values()))
"""


def test_a_constant_in_another_file_refreshes_the_cache(tmp_path):
    package = tmp_path / "adhmm_sklearn"
    for folder in (package, package / "model", package / "inference"):
        folder.mkdir()
        (folder / "__init__.py").touch()
    shutil.copy(Path(compiler.__file__), package / "model")
    (package / "inference/probe.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def answer_and_hits(constant):
        (package / "model/constants.py").write_text(f"ANSWER = {constant}\n")
        command = [sys.executable, "-B", "-c", "import adhmm_sklearn.inference.probe"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert answer_and_hits(1) == ["1", "0"]
    assert answer_and_hits(1) == ["1", "1"]
    assert answer_and_hits(2) == ["2", "0"]
    assert len(list((tmp_path / "cache").rglob("*.nbi"))) == 1
