"""Files of the fourth format must load for ever, with their prior, dates and newcomers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, read_events
from tests.archive.make_version4 import COMMANDS, EFFORT, NEWCOMER, SETTINGS, TABLES, results
from tests.archive.test_version2 import version_of
from tests.expected import HELD_VALUES, LONG_GAP, UNKNOWN_TRAIT, expecting
from tests.stored import assert_predicts_its_tables, assert_same_as_file

pytestmark = expecting(HELD_VALUES, LONG_GAP, UNKNOWN_TRAIT)

FOLDER = Path(__file__).parent / "version4"
FAULTS = {
    "centres": "centres of its covariates",
    "chances": "chances of its hyperparameters",
    "counts": "its counts",
    "flipped": "truncated or damaged",
    "gaps": "meaning of a gap",
    "other": "meaning of 'other'",
    "presence": "prior does not match",
    "rate": "its hyperparameters",
    "spans": "its spans",
    "truncated": "truncated or damaged",
}


def assert_is_the_dated_model(model):
    """It gives the product of its matrices, and refuses rows that count from another date."""
    symbols, alpha = [1, 0, 0, 2, 0, 1], np.array([0.6, 0.4])
    for t, symbol in enumerate(symbols):
        seen = np.array([0.5, 0.3]) * EFFORT[t]
        alpha = alpha * (seen * (np.arange(2) == symbol - 1) if symbol else 1 - seen)
        leaving = alpha * np.array([0.2, 0.1]) * [1, 0.5][t % 2]
        alpha = alpha - leaving + leaving[::-1]
    X = pd.DataFrame({"symbol": symbols, "time": range(6)})
    assert model.score(X) == pytest.approx(np.log(alpha.sum()), rel=1e-12)
    log = pd.DataFrame({"subject": "a", "time": ["2024-04-30 06:00"], "place": "x"})
    with pytest.raises(ValueError, match="2024-04-29"):
        model.score(EventBinner("12h", origin="2024-04-30").fit_transform(log))


def assert_gives_the_stored_results(model, name):
    for table, rows in results(model, read_events(FOLDER / "log.csv")).items():
        assert_same_as_file(rows, FOLDER / f"{name}_{table}.csv")


def test_the_stored_files_have_this_format():
    assert [version_of(path) for path in FOLDER.glob("**/*.adhmm")] == [4] * 6


def test_the_dated_model_keeps_its_curves_and_its_origin():
    assert_is_the_dated_model(ActivityDrivenHMM.load(FOLDER / "dated.adhmm"))


@pytest.mark.parametrize("name", SETTINGS)
def test_the_subjects_models_give_the_results_that_they_did(name):
    assert_gives_the_stored_results(SubjectwiseHMM.load(FOLDER / f"{name}.adhmm"), name)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_stored_prior_still_serves_intervals_and_newcomers(name):
    model, log = SubjectwiseHMM.load(FOLDER / f"{name}.adhmm"), read_events(FOLDER / "log.csv")
    hours = model.residency(log, interval=0.9, n_paths=40).query("hours > 50")
    assert hours.eval("low < hours < high").all()

    # The twin of the stored newcomer gets a model like that one's.
    twin = log[log["subject"] == NEWCOMER].assign(subject="twin")
    table = model.binner.subjects
    model.set_params(binner__subjects=pd.concat([table, table.tail(1).assign(subject="twin")]))
    both = pd.concat([log.astype({"subject": str}), twin])
    timeline = model.partial_fit(both).timeline(both).set_index("subject")["probability"]
    np.testing.assert_allclose(timeline["twin"], timeline[NEWCOMER], atol=0.01)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_commands_folders_give_the_files_that_they_did(name, tmp_path, no_pictures):
    assert_predicts_its_tables(FOLDER / name, FOLDER / "log.csv", tmp_path, TABLES)


@pytest.mark.parametrize("name", FAULTS)
def test_a_damaged_file_is_refused_with_its_fault(name):
    with pytest.raises(ValueError, match=rf"{name}\.damaged .*{FAULTS[name]}"):
        SubjectwiseHMM.load(FOLDER / f"damaged/{name}.damaged")
