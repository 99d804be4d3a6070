"""What a run leaves behind when something around it fails."""

import errno
import io
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import zoneinfo
from pathlib import Path

import pytest

from adhmm_sklearn import ActivityDrivenHMM, SubjectwiseHMM, cli
from adhmm_sklearn.cli import limits
from adhmm_sklearn.report import page
from adhmm_sklearn.report.facts import MainMoves, RunSummary

pytestmark = pytest.mark.usefixtures("no_pictures")
FIT = "fit log.csv --step 1h --no-check --out out"
# Each worker names itself in a file, and then stays busy.
STALLED = """
import os, sys, time
from adhmm_sklearn.cli import main
from adhmm_sklearn.subjectwise import models

def stall(*_, **__):
    open(f"{os.getpid()}.worker", "w").close()
    time.sleep(120)

models.Track.fit = stall
sys.exit(main())
"""
# Ctrl-C comes just as pandas is being imported.
IMPATIENT = """
import signal, sys
from adhmm_sklearn.cli import main

def interrupt(event, arguments):
    if event == "import" and arguments[0] == "pandas":
        signal.raise_signal(signal.SIGINT)

sys.addaudithook(interrupt)
sys.exit(main())
"""


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "step"),
    [(RunSummary, "add"), (MainMoves, "add_flows"), (page, "body"), (page, "page")],
)
@pytest.mark.parametrize("error", [MemoryError(), KeyError("<b>")])
def test_a_failing_report_costs_no_other_file(adhmm, make_log, monkeypatch, owner, step, error):
    make_log(subjects=["a"])
    adhmm(FIT)
    expected = contents()

    def fail(*_):
        raise error

    monkeypatch.setattr(owner, step, fail)
    result = adhmm(FIT)
    written = contents()
    assert result.status == 0
    assert "Note: The report failed" in result.out
    assert b"The report failed" in written["report.html"]
    assert b"<b>" not in written["report.html"]
    assert written | {"report.html": b""} == expected | {"report.html": b""}


@pytest.mark.slow
def test_a_file_that_cannot_be_replaced_leaves_the_earlier_run(adhmm, make_log, monkeypatch):
    make_log()
    adhmm(FIT)
    earlier, replace = contents(), Path.replace

    def held_open(source, target):
        if source.name == "model.adhmm":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", held_open)
    result = adhmm(FIT, "--pooled")
    assert result.status == 1
    assert "model.adhmm (Access is denied). If another program has it open" in result.err
    assert contents() == earlier


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="the system has no SIGHUP")
def test_a_closed_terminal_leaves_no_draft_and_no_worker(adhmm, make_log):
    make_log()
    command = [sys.executable, "-c", STALLED, *FIT.split(), "--jobs", "2"]
    environment = os.environ | {"PYTHONPATH": str(Path(cli.__file__).parents[2])}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE) as process:
        while len(workers := list(Path().glob("*.worker"))) < 2 and process.poll() is None:
            time.sleep(0.05)
        process.stderr.close()
        process.send_signal(signal.SIGHUP)
        assert process.wait(60) == 130
    assert not Path("out").exists()
    for worker in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(int(worker.stem), 0)


def test_a_console_that_lacks_a_label_s_letters_shows_escapes(adhmm, make_log, monkeypatch):
    make_log(subjects=["a"])
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    assert cli.main([*FIT.split()[:-1], "東京"]) == 0
    console.flush()
    assert rb"\u6771\u4eac" in console.buffer.getvalue()


def test_zones_are_found_without_the_system_s_database(adhmm, write):
    pytest.importorskip("tzdata")
    write("time,place\n2024-07-01T10:00Z,x\n")
    zoneinfo.reset_tzpath([])
    try:
        adhmm(FIT, "--tz", "Asia/Thimphu")  # which no other test has put in a cache
    finally:
        zoneinfo.reset_tzpath()
    assert b"2024-07-01T16:00:00" in contents()["timeline.csv"]


def test_the_command_runs_outside_the_main_thread(adhmm, make_log):
    make_log(subjects=["a"])
    thread = threading.Thread(target=cli.main, args=[FIT.split()])
    thread.start()
    thread.join()
    assert list(SubjectwiseHMM.load("out/model.adhmm").estimators_) == ["a"]


def test_a_url_is_not_taken_for_a_folder(adhmm, make_log):
    make_log()
    assert "not a URL" in adhmm("fit log.csv --step 1h --out memory://out").err
    assert [path.name for path in Path().iterdir()] == ["log.csv"]


@pytest.mark.parametrize("name", ["timeline.csv", "report.html", "model.adhmm"])
def test_a_users_file_with_the_name_of_a_main_output_stops_the_run(adhmm, make_log, name):
    make_log(subjects=["a"])
    Path("out").mkdir()
    if name == "model.adhmm":
        ActivityDrivenHMM().fit([1, 2]).save("out/model.adhmm")
    else:
        Path("out", name).write_text("<!doctype html><title>subject,time,place</title>")
    before, error = contents(), adhmm(FIT).err
    assert f"would replace {name!r}, which no run wrote" in error
    assert "earlier run" not in error
    assert contents() == before


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["cb4ed2b/command", "cb4ed2b/pooled", "0.2.0/command"])
def test_the_folder_of_a_release_is_known_as_a_run(adhmm, make_log, folder):
    make_log(subjects=["a"])
    shutil.copytree(Path(__file__).parents[1] / "released" / folder, "out")
    assert adhmm(FIT).status == 0


@pytest.mark.slow
def test_an_interruption_while_the_libraries_load_gets_one_line():
    done = subprocess.run([sys.executable, "-c", IMPATIENT, *FIT.split()], capture_output=True)
    assert (done.returncode, done.stderr.strip()) == (130, b"adhmm: error: Interrupted.")


@pytest.mark.parametrize(
    ("log", "flags", "told"),
    [
        (
            "subject,time,until,place\na,2020-01-01 10:00,2020-03-01 10:00,x",
            "--end until",
            "The stay of subject 'a' from 2020-01-01 10:00:00 lasts 60 days, so check its end",
        ),
        (
            "subject,time,place\na,2020-01-01 10:00,x",
            "--subjects fish.csv",
            "Subject 'a' is followed for 59 days before its first sighting or after its last",
        ),
        (
            "time,latitude,longitude\n2020-01-01,1,1\n2020-01-02,1,2",
            "--grid 1m",
            "--grid 1m makes too many places",
        ),
    ],
)
def test_a_refusal_names_what_made_the_job_large(adhmm, monkeypatch, log, flags, told):
    monkeypatch.setattr(limits, "MAX_SUBJECT_STEPS", 100)
    monkeypatch.setattr(limits, "MAX_PLACES", 1)
    Path("log.csv").write_text(log)
    Path("fish.csv").write_text("subject,end\na,2020-03-01")
    assert adhmm(f"{FIT} {flags}").err.startswith(f"adhmm: error: {told}")
