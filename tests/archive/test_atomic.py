"""A folder holds the files of one run, whatever fails. Windows is played by mocks."""

import errno
import os
import signal
import sys
import threading
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest

from adhmm_sklearn.archive import atomic

OLD = {"a": "old", "b": "old", "extra": "old"}
NEW = {"a": "new", "b": "new", "c": "new"}
N_RENAMES = len(OLD) + len(NEW)


@pytest.fixture
def folder(tmp_path):
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.fixture
def windows(monkeypatch):
    """Play its temporary files, which go when they are closed."""
    paths = {}

    def open_temporary(path, flags):
        handle = os.open(path, flags)
        paths[handle] = path
        return handle

    def close(handle):
        path = paths.pop(handle)
        os.close(handle)
        path.unlink()

    system = SimpleNamespace(
        **vars(os) | {"open": open_temporary, "close": close, "O_TEMPORARY": 0}
    )
    monkeypatch.setattr(atomic, "os", system)
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="win32"))


def run(folder, text="new"):
    with atomic.replacing(*(folder / name for name in NEW), removing=[folder / "extra"]) as files:
        for file in files:
            file.write(text.encode())


def contents(folder, pattern="*"):
    return {path.name: path.read_text() for path in folder.glob(pattern)}


def before_renames(monkeypatch, action):
    replace, numbers = Path.replace, count()

    def watched(source, destination):
        action(next(numbers))
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", watched)


def deny(condition):
    if condition:
        raise PermissionError(errno.EACCES, "Access is denied")


def test_an_outdated_file_goes_with_the_rest(folder):
    run(folder)
    assert contents(folder) == NEW
    run(folder)
    assert contents(folder) == NEW


@pytest.mark.parametrize("failing", range(N_RENAMES))
def test_a_failed_rename_restores_the_earlier_run(folder, monkeypatch, failing):
    before_renames(monkeypatch, lambda number: deny(number == failing))
    with pytest.raises(PermissionError, match=r"Cannot replace .*\b(a|b|c|extra) .* has it open"):
        run(folder)
    assert contents(folder) == OLD


def test_nothing_is_lost_if_the_way_back_fails_too(folder, monkeypatch):
    before_renames(monkeypatch, lambda number: deny(number >= 4))
    with pytest.raises(PermissionError, match="are kept there"):
        run(folder)
    assert list(contents(folder, "*.old").values()) == ["old"] * 3


def test_a_crash_at_any_moment_mixes_no_runs(folder, monkeypatch):
    seen = []
    before_renames(monkeypatch, lambda _: seen.append(set(contents(folder, "[!.]*").values())))
    run(folder)
    assert seen == [{"old"}] * 3 + [set()] + [{"new"}] * 2


@pytest.mark.parametrize("on_windows", [False, True])
def test_a_second_run_waits_for_the_first(folder, monkeypatch, request, on_windows):
    if on_windows:
        request.getfixturevalue("windows")
    second, waits = threading.Thread(target=run, args=(folder, "second")), threading.Event()
    monkeypatch.setattr(atomic, "time", SimpleNamespace(monotonic=int, sleep=lambda _: waits.set()))

    def intrude(number):
        if number == N_RENAMES - 1:
            second.start()
            assert waits.wait(30)

    before_renames(monkeypatch, intrude)
    run(folder)
    second.join()
    assert contents(folder) == dict.fromkeys(NEW, "second")


def test_a_lock_that_is_never_freed_gives_an_error(folder, monkeypatch):
    monkeypatch.setattr(atomic, "_PATIENCE_SECONDS", 0)
    with atomic.locked([folder]), pytest.raises(TimeoutError, match="locked"):
        run(folder)
    assert contents(folder) == OLD


def test_a_drive_without_locks_is_written_all_the_same(folder, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", lambda *_: deny(True))
    run(folder)
    assert contents(folder) == NEW


def test_on_windows_an_open_file_shows_before_the_work(folder, windows, monkeypatch):
    monkeypatch.setattr(Path, "open", lambda *_: deny(True))
    with pytest.raises(PermissionError, match="has it open"), atomic.replacing(folder / "a"):
        pytest.fail("the work began")


def test_a_system_without_sighup_still_puts_signals_off(monkeypatch):
    monkeypatch.delattr(signal, "SIGHUP", raising=False)
    order = []
    with atomic.on_stop(lambda *_: order.append("signal")), atomic.uninterrupted():
        signal.raise_signal(signal.SIGTERM)
        order.append("work")
    assert order == ["work", "signal"]


def test_an_ignored_signal_stays_ignored():
    before = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with atomic.on_stop(signal.default_int_handler):
        during = signal.getsignal(signal.SIGTERM)
    signal.signal(signal.SIGTERM, before)
    assert during == signal.SIG_IGN
