"""The job writes where it was told to, or nowhere."""

from pathlib import Path

import dask
import fsspec
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.distributed import timeline, write_tables, write_timeline

MODEL = SubjectwiseHMM(EventBinner("1h"), ActivityDrivenHMM(tie_emission_rates=True))
TIMES = pd.date_range("2024-01-01", periods=12, freq="2h")
LOG = pd.DataFrame({"subject": list("ab") * 6, "time": TIMES, "place": list("xxxxxxyyyyyy")})


@pytest.fixture(autouse=True)
def nothing_in_the_current_folder(tmp_path, monkeypatch):
    (current := tmp_path / "current").mkdir()
    monkeypatch.chdir(current)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    yield
    assert not list(current.iterdir())


@pytest.fixture
def memory(monkeypatch):
    fs = fsspec.filesystem("memory")
    yield fs
    if fs.exists("/results"):
        fs.rm("/results", recursive=True)


@pytest.fixture
def in_process():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("kind", ["home", "file", "memory"])
def test_a_path_means_what_it_means_for_the_log(kind, tmp_path, memory, cut, in_process):
    given, parent = {
        "home": ("~/out", (tmp_path / "home").as_uri()),
        "file": ((tmp_path / "new").as_uri() + "/out/", (tmp_path / "new").as_uri()),
        "memory": ("memory://results/out", "memory://results"),
    }[kind]
    write_timeline(MODEL, cut(LOG, 5), given)
    fs, folder = fsspec.core.url_to_fs(parent)
    assert fs.ls(folder, detail=False) == [f"{folder}/out"]
    written = pd.read_parquet(f"{folder}/out", filesystem=fs).sort_values(["subject", "time"])
    assert written["place"].tolist() == MODEL.fit(LOG).timeline(LOG)["place"].tolist()
    with pytest.raises(ValueError, match="exists already"):
        write_timeline(MODEL, cut(LOG, 5), given)


def test_the_tables_take_a_url_too(memory, cut, in_process):
    write_tables(MODEL, cut(LOG, 5), "memory://results/out", ["visits", "flows"])
    assert sorted(memory.ls("/results/out", detail=False)) == [
        "/results/out/flows",
        "/results/out/visits",
    ]
    assert len(pd.read_parquet("/results/out/visits", filesystem=memory)) == 4


@pytest.mark.slow
def test_workers_that_do_not_share_the_file_system_are_noticed(client, memory, cut):
    with pytest.raises(ValueError, match="A worker cannot see memory://"):
        write_timeline(MODEL, cut(LOG, 5), "memory://results/out")
    assert not memory.find("/results")


def test_a_copy_that_fails_halfway_leaves_nothing(memory, cut, monkeypatch, in_process):
    copy = MemoryFileSystem.cp_file

    def failing(fs, source, target, **options):
        copy(fs, source, target, **options)
        if "/out/part" in target:
            raise OSError("the connection was lost")

    monkeypatch.setattr(MemoryFileSystem, "cp_file", failing)
    with pytest.raises(OSError, match="connection"):
        write_timeline(MODEL, cut(LOG, 5), "memory://results/out")
    assert not memory.find("/results")


def test_a_folder_that_appears_meanwhile_is_left_alone(tmp_path, cut, monkeypatch, in_process):
    out = tmp_path / "results/out"
    monkeypatch.setattr(timeline, "warn_of_failures", lambda _: out.mkdir())
    with pytest.raises(ValueError, match="exists already"):
        write_timeline(MODEL, cut(LOG, 5), out)
    assert list(out.parent.rglob("*")) == [out]


@pytest.mark.parametrize(
    ("path", "reason"), [(Path("memory://out"), "lost a slash"), ("memory://out*", "pattern")]
)
def test_a_path_that_would_be_misread_is_refused(path, reason, cut):
    with pytest.raises(ValueError, match=reason):
        write_timeline(MODEL, cut(LOG, 5), path)
