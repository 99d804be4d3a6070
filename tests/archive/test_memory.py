"""A small model file that stands for much is refused before the memory is taken."""

import tracemalloc
import zipfile

import pytest

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.archive import container
from adhmm_sklearn.io import limits

MIB = 2**20


@pytest.fixture
def padded(tmp_path):
    """Save a model, and change one member of its file."""

    def pad(name, change):
        path = tmp_path / "model.adhmm"
        ActivityDrivenHMM().fit([1, 0, 2]).save(path)
        with zipfile.ZipFile(path) as archive:
            members = {each: archive.read(each) for each in archive.namelist()}
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for each, content in members.items():
                archive.writestr(each, change(content) if each == name else content)
        return path

    return pad


def peak_of_refusal(path, reason):
    tracemalloc.start()
    with pytest.raises(ValueError, match=reason) as error:
        ActivityDrivenHMM.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "damaged" not in str(error.value)
    return peak


@pytest.mark.parametrize("name", container.MAX_BYTES)
def test_a_member_may_reach_the_limit_and_not_pass_it(padded, monkeypatch, name):
    path = padded(name, lambda content: content.ljust(8 * MIB))
    monkeypatch.setitem(container.MAX_BYTES, name, 8 * MIB)
    assert ActivityDrivenHMM.load(path).n_symbols_ == 2
    monkeypatch.setitem(container.MAX_BYTES, name, 8 * MIB - 1)
    assert peak_of_refusal(path, "limit of 8,388,607") < MIB


@pytest.mark.parametrize("name", container.MAX_BYTES)
def test_a_member_must_fit_in_memory(padded, monkeypatch, name):
    path = padded(name, lambda content: content.ljust(40 * MIB))
    monkeypatch.setattr(limits, "_room", lambda: 70 * MIB)
    assert peak_of_refusal(path, "limit on memory") < MIB


def test_so_must_the_values_of_the_manifest(padded, monkeypatch):
    path = padded("manifest.json", lambda text: b'{"pad":[' + b"[]," * MIB + b"0]," + text[1:])
    monkeypatch.setattr(limits, "_room", lambda: 50 * MIB)  # the lists alone would take 64 MiB
    assert peak_of_refusal(path, "limit on memory") < 25 * MIB
