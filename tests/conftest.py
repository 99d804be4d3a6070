import os
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from adhmm_sklearn.cli import main

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.register_profile("long", settings.get_profile("quick"), max_examples=3000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run side by side already."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def real_data(pytestconfig):
    """The folder of real records, which are not part of the project."""
    if "ADHMM_DATA" not in os.environ:
        pytest.skip("set ADHMM_DATA to the folder of real records")
    return pytestconfig.invocation_params.dir / os.environ["ADHMM_DATA"]


@pytest.fixture(autouse=True)
def usual_signals():
    """A shell ignores SIGINT in its background jobs, and nohup ignores SIGHUP."""
    usual = {
        "SIGINT": signal.default_int_handler,
        "SIGTERM": signal.SIG_DFL,
        "SIGHUP": signal.SIG_DFL,
    }
    numbers = {getattr(signal, name): each for name, each in usual.items() if hasattr(signal, name)}
    before = {number: signal.signal(number, handler) for number, handler in numbers.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def log_of():
    """Build a log from (subject, time, place) rows."""
    return lambda *rows: pd.DataFrame(list(rows), columns=["subject", "time", "place"])


@pytest.fixture
def write(tmp_path):
    """Save text or bytes, and give the path."""

    def write(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def step_of():
    """Count steps from the origin with plain date arithmetic."""
    return lambda time, step="10min": (
        (pd.Timestamp(time) - pd.Timestamp("1970-01-05")) // pd.Timedelta(step)
    )


@pytest.fixture
def make_log(tmp_path):
    """Write a simulated log in which each subject is at one place by day and another by night."""

    def make(subjects=("007", "7"), places=("NA", "0042"), start="2024-01-01", name="log.csv"):
        rng, times = np.random.default_rng(0), pd.date_range(start, periods=14 * 24, freq="1h")
        where = np.where((times.hour >= 9) & (times.hour < 17), *places)
        whole = pd.DataFrame({"time": times + pd.Timedelta("7min"), "place": where})
        log = pd.concat(whole[rng.random(len(whole)) < 0.4].assign(subject=s) for s in subjects)
        log.to_csv(tmp_path / name, index=False, quoting=1)
        return log

    return make


@pytest.fixture
def adhmm(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    """Maps and plots of effects take most of a small run's time."""
    monkeypatch.setitem(sys.modules, "adhmm_sklearn.report.pictures", None)
