"""Whatever a file holds, loading it gives a working model or a clear error."""

import json
import os
import pickle
import struct
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from joblib import parallel_config

from adhmm_sklearn import ActivityDrivenHMM, SubjectwiseHMM, cli, read_events
from adhmm_sklearn.archive.container import VERSION
from adhmm_sklearn.cli.folder import read_models
from tests.expected import BELIEVED, HELD_VALUES, LONG_GAP, NA_AS_NAME, UNKNOWN_TRAIT, expecting
from tests.fuzzing import answering, tally

# A damaged file may hold any model, and so deserve any warning.
any_warning = pytest.mark.filterwarnings("ignore::UserWarning")

CLASSES = {
    "hand_set": ActivityDrivenHMM,
    "fitted": ActivityDrivenHMM,
    "subjectwise": SubjectwiseHMM,
}
ARCHIVE = Path(__file__).parent
STORED = sorted(path.relative_to(ARCHIVE) for path in ARCHIVE.glob("version*/**/*.adhmm"))
X = pd.DataFrame({"symbol": [1, 0, -1, 2, 0], "time": range(1, 6)})
ODD = [
    None,
    True,
    -1,
    0,
    1,
    3,
    700,
    2**31,
    2**63,
    10**400,
    0.5,
    -1e300,
    "",
    "x",
    "learn",
    "O",
    "i8",
]
ODD += [[], {}, [[]], [1, 2], [2**40, 2**40], [0, 2**60], {"$float": "nan"}, {"$pickle": "x"}]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "model.adhmm"


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return members, json.loads(members["manifest.json"])


def write(path, members, manifest):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def slots(tree):
    """List every (container, key) in a JSON tree."""
    keys = list(tree) if isinstance(tree, dict) else range(len(tree) * isinstance(tree, list))
    nested = (slots(tree[key]) for key in keys if isinstance(tree[key], dict | list))
    return [(tree, key) for key in keys] + [slot for each in nested for slot in each]


def use_estimator(model, intact):
    covariates = [*(intact.transition_covariates or ()), *(intact.emission_covariates or ())]
    rows = X.assign(**dict.fromkeys(covariates, 0))
    assert np.allclose(model.predict_proba(rows).sum(axis=1), 1)
    assert not np.isnan(model.aic(rows))
    if not covariates:
        assert len(model.sample(5)[1]) == 5


def predicted(folder, log):
    """Give the timeline of `adhmm predict`. Drawing the report's pictures would only take time."""
    with tempfile.TemporaryDirectory() as out, pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "adhmm_sklearn.report.pictures", None)
        assert cli.main(["predict", str(folder), str(log), f"--out={out}", "--traceback"]) == 0
        return pd.read_csv(Path(out, "timeline.csv"))


def works(path, stored):
    """Use a changed copy of a stored file as that file is used. Tell whether it gave an answer."""
    manifest, log = members_of(ARCHIVE / stored)[1], ARCHIVE / stored.parts[0] / "log.csv"
    kind = {each.__name__: each for each in CLASSES.values()}[manifest["kind"]]
    try:
        model = read_models(path) if "command" in manifest else kind.load(path)
    except ValueError as error:
        assert str(path) in str(error)
        return False
    try:
        with parallel_config("sequential"):
            if "command" in manifest:
                assert predicted(path.parent, log)["probability"].between(0, 1).all()
            elif kind is SubjectwiseHMM:
                assert model.timeline(read_events(log))["probability"].between(0, 1 + 1e-9).all()
            else:
                use_estimator(model, kind.load(ARCHIVE / stored))
    except ValueError:  # a valid model may still find these records impossible
        return False
    return True


def test_every_format_has_files_to_damage():
    assert {path.parts[0] for path in STORED} == {f"version{n + 1}" for n in range(VERSION)}


@expecting(BELIEVED, HELD_VALUES, LONG_GAP, NA_AS_NAME, UNKNOWN_TRAIT)
@pytest.mark.parametrize("stored", STORED, ids=Path.as_posix)
def test_an_undamaged_copy_works(path, stored):
    write(path, *members_of(ARCHIVE / stored))
    assert works(path, stored)


@given(st.sampled_from(list(CLASSES)), st.data())
def test_a_truncated_file_is_called_so(path, version1, name, data):
    whole = (version1 / f"{name}.adhmm").read_bytes()
    path.write_bytes(whole[: data.draw(st.integers(0, len(whole) - 1))])
    with pytest.raises(ValueError, match="truncated"):
        CLASSES[name].load(path)


@given(st.sampled_from(list(CLASSES)), st.data())
def test_flipped_bytes_never_give_another_model(path, version1, name, data):
    content = bytearray((version1 / f"{name}.adhmm").read_bytes())
    # The directory at the end has most of the fields that are not under a checksum.
    positions = st.integers(0, len(content) - 1) | st.integers(-200, 100)
    for position in data.draw(st.lists(positions, min_size=1, max_size=3)):
        content[position] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    try:
        CLASSES[name].load(path).save(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        CLASSES[name].load(version1 / f"{name}.adhmm").save(path.with_name("intact"))
        assert path.read_bytes() == path.with_name("intact").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("stored", STORED, ids=Path.as_posix)
@any_warning
@answering(use=0.1)
@given(st.data())
def test_a_sound_archive_with_a_wrong_manifest(path, stored, data):
    members, manifest = members_of(ARCHIVE / stored)
    everywhere = slots(manifest)
    (tree, key), (source, other) = (
        everywhere[data.draw(st.integers(0, len(everywhere) - 1))] for _ in range(2)
    )
    match data.draw(st.sampled_from(["odd", "moved", "absent"])):
        case "odd":
            tree[key] = data.draw(st.sampled_from(ODD))
        case "moved":
            tree[key] = json.loads(json.dumps(source[other]))
        case "absent":
            del tree[key]
    write(path, members, manifest)
    tally("use", answered=works(path, stored))


@any_warning
@answering(use=0.3)
@given(st.sampled_from(list(CLASSES)), st.data())
def test_a_sound_archive_with_wrong_numbers(path, version1, name, data):
    members, manifest = members_of(version1 / f"{name}.adhmm")
    block, junk = members["arrays.bin"], data.draw(st.binary(min_size=1, max_size=8))
    at = data.draw(st.integers(0, len(block) - 1))
    write(path, members | {"arrays.bin": block[:at] + junk + block[at + len(junk) :]}, manifest)
    tally("use", answered=works(path, Path(version1.name, f"{name}.adhmm")))


def test_foreign_files(path, version1):
    np.savez(path.with_suffix(".npz"), format=[1])
    path.write_bytes(pickle.dumps(ActivityDrivenHMM()))
    for foreign in (path, path.with_suffix(".npz"), version1 / "log.csv"):
        with pytest.raises(ValueError, match="not a model saved by adhmm_sklearn"):
            ActivityDrivenHMM.load(foreign)
    with pytest.raises(ValueError, match="class 'SubjectwiseHMM', not ActivityDrivenHMM"):
        ActivityDrivenHMM.load(version1 / "subjectwise.adhmm")


def test_a_newer_file_asks_for_an_upgrade_whatever_it_holds(path):
    write(path, {"format": b"adhmm_sklearn 5\n"}, {"$new": 1})
    with pytest.raises(ValueError, match=r"version 5 .* Upgrade"):
        ActivityDrivenHMM.load(path)


def test_an_absent_argument_takes_its_default_and_an_unknown_one_is_refused(path, version1):
    members, manifest = members_of(version1 / "fitted.adhmm")
    del manifest["model"]["params"]["n_init"]
    write(path, members, manifest)
    assert ActivityDrivenHMM.load(path).n_init == 1
    manifest["model"]["params"]["later"] = 1
    write(path, members, manifest)
    with pytest.raises(ValueError, match=r"no argument 'later'.*upgrade"):
        ActivityDrivenHMM.load(path)


def test_absurd_sizes_are_refused_before_they_are_allocated(path, version1):
    members, manifest = members_of(version1 / "fitted.adhmm")
    manifest["model"]["attributes"]["startprob_"]["$array"]["shape"] = [2**40]
    write(path, members, manifest)
    with pytest.raises(ValueError, match="declared larger than the file"):
        ActivityDrivenHMM.load(path)

    content = bytearray((version1 / "fitted.adhmm").read_bytes())
    # In the directory, a member's size lies 22 bytes before its name.
    struct.pack_into("<I", content, content.rindex(b"manifest.json") - 22, 2**32 - 2)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="4,294,967,294 bytes, above the limit"):
        ActivityDrivenHMM.load(path)


def test_a_file_cannot_ask_for_thousands_of_processes(path, version1):
    members, manifest = members_of(version1 / "subjectwise.adhmm")
    manifest["model"]["params"]["n_jobs"] = 10**6
    write(path, members, manifest)
    assert SubjectwiseHMM.load(path).n_jobs == 4 * os.cpu_count()
    manifest["model"]["params"]["n_jobs"] = [2]
    write(path, members, manifest)
    with pytest.raises(ValueError, match="n_jobs must be"):
        SubjectwiseHMM.load(path)


def test_a_generator_cannot_point_outside_its_buffer(path, version1):
    members, manifest = members_of(version1 / "fitted.adhmm")
    manifest["model"]["params"]["random_state"]["$random_state"]["state"]["pos"] = 10**9
    write(path, members, manifest)
    with pytest.raises(ValueError, match="random generator"):
        ActivityDrivenHMM.load(path)
