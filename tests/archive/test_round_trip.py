import json
import signal
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.archive.atomic import replacing
from tests.expected import NOT_CONVERGED, TOO_SMALL, expecting

X = np.column_stack(
    [np.random.default_rng(0).choice(4, 200) * (np.arange(200) % 2), np.arange(200)]
)
RING = np.roll(np.eye(3, dtype=bool), 1, axis=1)


def reloaded(model, folder):
    model.save(folder / "model")
    return type(model).load(folder / "model")


@expecting(NOT_CONVERGED)
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"n_components": np.int64(2), "tol": -np.inf, "n_iter": 4, "random_state": 3},
        {"transition_mask": sparse.coo_matrix(RING), "emission_mask": sparse.eye_array(3)},
        {"transition_mask": sparse.dok_array(RING), "startprob_init": (0.5, 0.25, 0.25)},
        {"transition_mask": pd.DataFrame(RING), "emission_activity": pd.Series([1.0] * 200)},
        {"transition_activity": np.array([1, 0.3], ">f4"), "period": 2},
        {"transition_activity": "learn", "period": 4, "curves_per_state": "t"},
    ],
)
def test_a_model_predicts_and_refits_as_before(params, tmp_path):
    model = ActivityDrivenHMM(**params).fit(X)
    loaded = reloaded(model, tmp_path)
    assert vars(loaded).keys() == vars(model).keys()
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert loaded.aic(X) == model.aic(X)
    for name in ("tol", "n_iter", "verbose", "history", "iter", "converged"):
        assert getattr(loaded.monitor_, name) == getattr(model.monitor_, name)
    assert sparse.issparse(loaded.transition_rates_) == sparse.issparse(model.transition_rates_)
    assert clone(loaded).fit(X).score(X) == model.score(X)


@pytest.mark.parametrize("wrapper", [np.random.Generator, np.random.RandomState])
@pytest.mark.parametrize("bits", ["MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"])
def test_a_generator_goes_on_from_where_it_was(wrapper, bits, tmp_path):
    model = ActivityDrivenHMM(random_state=wrapper(getattr(np.random, bits)(5))).fit(X)
    model.random_state.standard_normal()
    loaded = reloaded(model, tmp_path)
    assert loaded.random_state.standard_normal() == model.random_state.standard_normal()
    assert_array_equal(loaded.sample(50)[0], model.sample(50)[0])


@expecting(TOO_SMALL)
@pytest.mark.parametrize("subjects", [["007", "7"], [2**53, 2**53 + 1], [("a", 1), ("a", 2)]])
def test_subjects_and_places_keep_their_types(subjects, tmp_path):
    times = pd.date_range("2024-01-01", periods=20, freq="5h", tz="Asia/Tokyo")
    log = pd.DataFrame({"subject": subjects * 10, "time": times, "place": [0, 1, 1, 2, 0] * 4})
    outages = pd.DataFrame({"start": ["2025-01-01"], "end": ["2025-01-02"]})
    model = SubjectwiseHMM(EventBinner("3h", outages=outages, max_places=7)).fit(log)
    model.failures_["gone"] = "A reason."
    loaded = reloaded(model, tmp_path)
    pd.testing.assert_frame_equal(loaded.timeline(log), model.timeline(log), check_exact=True)
    assert list(loaded.estimators_) == subjects
    assert loaded.failures_ == {"gone": "A reason."}
    assert loaded.binner.max_places == 7
    assert clone(loaded).fit(log).score(log) == model.score(log)


def test_the_file_is_json_and_numbers_and_the_same_each_time(tmp_path):
    model = ActivityDrivenHMM(tol=np.inf).fit(X)
    model.save(tmp_path / "a")
    ActivityDrivenHMM.load(tmp_path / "a").save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    with zipfile.ZipFile(tmp_path / "a") as archive:
        manifest = json.loads(archive.read("manifest.json"), parse_constant=pytest.fail)
        start = manifest["model"]["attributes"]["startprob_"]["$array"]["offset"]
        numbers = np.frombuffer(archive.read("arrays.bin"), "<f8", 3, start)
    assert_array_equal(numbers, model.startprob_)


def test_what_cannot_be_saved_leaves_the_old_file(tmp_path):
    path = tmp_path / "model"
    path.write_text("old")
    for unfitted in (ActivityDrivenHMM(), SubjectwiseHMM()):
        with pytest.raises(NotFittedError):
            unfitted.save(path)
    with pytest.raises(ValueError, match="of type object, cannot be saved"):
        ActivityDrivenHMM().fit(X).set_params(random_state=object()).save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_folder_or_a_missing_folder_is_named(tmp_path):
    model = ActivityDrivenHMM().fit(X)
    with pytest.raises(ValueError, match="is not a file"):
        model.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        model.save(tmp_path / "absent" / "model")


def test_replacing_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with replacing(tmp_path / "link") as (file,):
        file.write(b"new")
    assert (tmp_path / "real").read_bytes() == b"new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_ctrl_c_between_two_files_waits_for_the_second(tmp_path, monkeypatch):
    replace = Path.replace

    def interrupted(self, target):
        replace(self, target)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, "replace", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a", tmp_path / "b"):
        pass
    signal.signal(signal.SIGINT, before)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
