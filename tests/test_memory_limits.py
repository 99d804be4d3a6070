"""A job that would not fit in memory is refused at once, on any system."""

import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.cli import commands
from adhmm_sklearn.cli import limits as command_limits
from adhmm_sklearn.io import limits

GIB = 2**30
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def room(monkeypatch):
    """Set the memory that is left. A cap of 4 GiB on the address space leaves about 2."""
    return lambda n_bytes: monkeypatch.setattr(limits, "_room", lambda: n_bytes)


@pytest.fixture
def refusal(adhmm, monkeypatch):
    """Give the error with which `adhmm fit` refuses a log, or None if it would begin to fit."""

    def begin(*_):
        raise ValueError("It began.")

    def run(options, n_events=336, n_places=2, n_subjects=1, every="1h"):
        times = pd.date_range("2024-01-01", periods=n_events, freq=every)
        one = pd.DataFrame({"time": times, "place": np.arange(n_events) % n_places})
        subjects = pd.DataFrame({"subject": range(n_subjects)})
        subjects.merge(one, "cross").to_csv("log.csv", index=False)
        error = adhmm(f"fit log.csv --out out {options}").err
        return None if "It began." in error else error

    monkeypatch.setattr(commands, "fit_models", begin)
    return run


def test_a_step_of_a_second_is_refused_until_the_period_is_a_day(refusal, room):
    room(2 * GIB)
    assert "leaves 2.0 GiB. Fit with a longer --step, --period day or" in refusal("--step 1s")
    assert refusal("--step 1s --period day") is None
    room(8 * GIB)
    assert refusal("--step 1s") is None


def test_thousands_of_subjects_by_the_minute_are_refused_unless_pooled(refusal, room):
    room(2 * GIB)
    log = {"n_events": 4, "n_subjects": 3000}
    assert "fewer subjects at a time" in refusal("--step 1min", **log)
    assert refusal("--step 1min --pooled", **log) is None


@pytest.mark.parametrize("costly", ["--away", "--occupancy"])
def test_options_that_cost_memory_are_counted(refusal, room, costly):
    room(2 * GIB)
    log = {"n_events": 1000, "n_places": 50, "every": "1000min"}
    assert refusal("--step 1min", **log) is None
    assert "limit on memory" in refusal(f"--step 1min {costly}", **log)


def test_so_are_the_places_that_pooling_adds(refusal, room, adhmm):
    room(2 * GIB)
    subjects = np.arange(800).repeat(2)
    log = pd.DataFrame({"subject": subjects, "time": ["2024-01-01", "2024-01-02"] * 800})
    log.assign(place=subjects % 20).to_csv("log.csv", index=False)
    assert "It began" in adhmm("fit log.csv --step 1min --out out --pooling 0").err
    assert "limit on memory" in adhmm("fit log.csv --step 1min --out out").err


@pytest.mark.parametrize(
    ("options", "log_at", "limit"),
    [
        ("--step 1h --max-places 9999", lambda n: (n, n), command_limits.MAX_PLACES),
        ("--step 1s", lambda n: (2, 2, 1, f"{n - 1}s"), command_limits.MAX_SUBJECT_STEPS),
        ("--step 1s", lambda n: (2, 2, n // 10**7 + n % 2, "9999999s"), command_limits.MAX_STEPS),
    ],
)
def test_a_limit_may_be_reached_and_not_passed(refusal, room, options, log_at, limit):
    room(np.inf)
    assert refusal(f"{options} --max-gap none", *log_at(limit)) is None
    assert f"the limit is {limit:,}" in refusal(f"{options} --max-gap none", *log_at(limit + 1))


def test_predict_counts_its_memory_too(adhmm, make_log, room, write):
    make_log(subjects=["a"])
    adhmm("fit log.csv --step 10s --period day --no-check --out out")
    write("subject,time,place\na,2024-01-01,NA\na,2029-01-01,NA\n")
    room(2 * GIB)
    assert "limit on memory" in adhmm("predict out log.csv --max-gap none --out new").err


@pytest.mark.slow
def test_many_places_take_no_table_of_moves_by_phase(adhmm):
    times = pd.date_range("2024-01-01", periods=600, freq="1h")
    pd.DataFrame({"time": times, "place": np.arange(600) // 2}).to_csv("log.csv", index=False)
    tracemalloc.start()
    result = adhmm("fit log.csv --step 1h --max-places 2000 --no-check --out out")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == 0
    assert "failed" not in result.out
    assert peak < 168 * 300**2 * 8


@pytest.mark.parametrize(
    "arguments",
    [{"n_symbols": 1000}, {"n_symbols": 100, "period": 10_000, "emission_activity": "learn"}],
)
def test_a_fit_that_has_no_room_is_refused(room, arguments):
    room(GIB / 8)
    with pytest.raises(ValueError, match=r"The fit would take about 0\.[23] GiB"):
        ActivityDrivenHMM(**arguments).fit([[1, 0], [0, 1]])


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.predict_proba(np.zeros(200_000)),
        lambda model: model.filter_proba(np.zeros(200_000)),
        lambda model: model.forecast([1], 100_000),
        lambda model: model.sample_paths(np.zeros(1000), 20_000),
    ],
)
def test_so_is_a_result(room, ask):
    model = ActivityDrivenHMM(n_symbols=100).fit([1, 0, 2])
    room(GIB / 8)
    with pytest.raises(ValueError, match="The result would take"):
        ask(model)


def test_on_windows_the_room_is_the_machine_s_memory(monkeypatch):
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=GIB))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="win32"))
    limits.check_memory(GIB)
    with pytest.raises(ValueError, match=r"leaves 1\.0 GiB"):
        limits.check_memory(GIB + 1)


@pytest.mark.skipif(sys.platform == "win32", reason="the system has no resource module")
def test_a_cap_counts_without_proc_as_on_macos(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "Path", lambda _: tmp_path / "absent")
    monkeypatch.setattr("resource.getrlimit", lambda _: (GIB, GIB))
    with pytest.raises(ValueError, match=r"leaves 1\.0 GiB"):
        limits.check_memory(GIB + 1)


@pytest.mark.skipif(sys.platform == "win32", reason="the system has no control groups")
def test_a_container_s_limit_counts(monkeypatch, write):
    files = write("max\n", "unlimited"), write(f"{GIB}\n", "limited")
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", files)
    with pytest.raises(ValueError, match=r"leaves 1\.0 GiB"):
        limits.check_memory(GIB + 1)
