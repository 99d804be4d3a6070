"""The timelines of release cb4ed2b, from new fits of its model and from what it stored."""

import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from adhmm_sklearn import SubjectwiseHMM, cli, distributed, locating_model
from adhmm_sklearn.metrics import RecoveryScorer
from tests.expected import LONG_GAP, LUMPED, RULE_DID_BETTER, expecting
from tests.released.make_cb4ed2b import binner, converged
from tests.stored import FITTED, assert_same

pytestmark = expecting(LONG_GAP, LUMPED)

PICKLES = Path(__file__).parents[1] / "archive/version1"
STORED = 1e-10
# timeline.csv has six decimals.
WRITTEN = 1.5e-6


def unpickled(name):
    return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


def test_subjectwise(released, log):
    timeline = SubjectwiseHMM(binner(), locating_model(8)).fit(log).timeline(log)
    assert_same(timeline, released / "subjectwise.csv", atol=FITTED)


@pytest.mark.slow
def test_recovery(released, log):
    found = RecoveryScorer(n_folds=2).recover(converged(), log)
    assert_same(found, released / "recovered.csv", atol=FITTED)


def test_dask(released, log, tmp_path):
    log.to_parquet(tmp_path / "log.parquet")
    distributed.write_timeline(
        SubjectwiseHMM(binner(), locating_model(8)), tmp_path / "log.parquet", tmp_path / "out"
    )
    assert_same(pd.read_parquet(tmp_path / "out"), released / "dask.csv", atol=FITTED)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "more"), [("command", []), ("pooled", ["--pooled"]), ("daily", ["--period=day"])]
)
def test_a_released_command_line_gives_the_same_steps(released, tmp_path, name, more):
    """Its model is now chosen by the check, so the silences may be filled differently."""
    flags = ["--step=3h", "--tz=Europe/Berlin", "--max-places=3", f"--out={tmp_path}", *more]
    assert cli.main(["fit", str(released / "log.csv"), *flags]) == 0
    now, then = (
        pd.read_csv(each / "timeline.csv", dtype=str) for each in (tmp_path, released / name)
    )
    assert now[["subject", "time", "observed"]].equals(then[["subject", "time", "observed"]])
    assert now[now["observed"] == "true"].equals(then[then["observed"] == "true"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["command", "pooled", "daily"])
def test_the_command_predicts_from_a_released_folder(released, tmp_path, name):
    line = ["predict", str(released / name), str(released / "log.csv"), f"--out={tmp_path}"]
    assert cli.main(line) == 0
    written = pd.read_csv(tmp_path / "timeline.csv", dtype=str)
    assert_same(written, released / name / "timeline.csv", atol=WRITTEN)


def test_a_pickled_binner_and_model(released, log):
    old_binner, model = unpickled("binner"), unpickled("hmm")
    posteriors = model.predict_proba(old_binner.transform(log))
    assert_allclose(posteriors, pd.read_csv(released / "posteriors.csv"), rtol=0, atol=STORED)
    assert model.monitor_.converged
    assert [notice.kind for notice in old_binner.report_.notices] == ["folded", "split"]


def test_a_pickled_subjectwise_model(released, log):
    assert_same(unpickled("subjectwise").timeline(log), released / "subjectwise.csv", atol=STORED)


def test_a_pickled_subjectwise_model_can_be_saved(released, log, tmp_path):
    unpickled("subjectwise").save(tmp_path / "model.adhmm")
    timeline = SubjectwiseHMM.load(tmp_path / "model.adhmm").timeline(log)
    assert_same(timeline, released / "subjectwise.csv", atol=STORED)


@pytest.mark.slow
@expecting(RULE_DID_BETTER)
@pytest.mark.parametrize("name", ["hmm", "binner", "subjectwise"])
def test_a_pickled_estimator_has_every_argument_and_fits_again(log, name):
    old = unpickled(name)
    assert old.get_params(deep=False).keys() == type(old)().get_params(deep=False).keys()
    assert repr(old).startswith(type(old).__name__)
    again = clone(old).fit(unpickled("binner").transform(log) if name == "hmm" else log)
    assert {key for key in vars(old) if key.endswith("_")} <= set(vars(again))


def test_a_pickled_splitter_and_scorer(log):
    assert len(list(unpickled("splitter").split(log))) == 2
    assert unpickled("scorer") == RecoveryScorer(n_folds=2)
