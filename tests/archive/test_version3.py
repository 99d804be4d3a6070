"""Files of the third format must load for ever, with their side tables and their effects."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, SubjectwiseHMM, read_events
from tests.archive.make_version3 import COMMANDS, SETTINGS, TABLES, results
from tests.archive.test_version2 import version_of
from tests.stored import assert_predicts_its_tables, assert_same_as_file

FOLDER = Path(__file__).parent / "version3"


def test_the_stored_files_have_this_format():
    assert [version_of(path) for path in FOLDER.glob("**/*.adhmm")] == [3] * 6


def test_the_hand_set_model_gives_the_product_of_its_matrices():
    X = pd.DataFrame({"symbol": [1, 0, 0, 2], "rain": [0, 1, 2, 1], "wind": [1, 0, -1, 2]})
    alpha = np.array([0.6, 0.4])
    for symbol, rain, wind in X.itertuples(index=False):
        seen = np.array([0.5, 0.3]) * 0.5**rain * 1.2**wind
        alpha = alpha * (seen * (np.arange(2) == symbol - 1) if symbol else 1 - seen)
        leaving = alpha * np.array([0.2, 0.1]) * 2.0**rain
        alpha = alpha - leaving + leaving[::-1]
    model = ActivityDrivenHMM.load(FOLDER / "hand_set.adhmm")
    assert model.score(X) == pytest.approx(np.log(alpha.sum()), rel=1e-12)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_subjects_models_give_the_results_that_they_did(name):
    model = SubjectwiseHMM.load(FOLDER / f"{name}.adhmm")
    for table, rows in results(model, read_events(FOLDER / "log.csv")).items():
        assert_same_as_file(rows, FOLDER / f"{name}_{table}.csv")
    assert model.binner_.subjects_.loc["007", "sex"] == "f"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_commands_folders_give_the_files_that_they_did(name, tmp_path, no_pictures):
    assert_predicts_its_tables(FOLDER / name, FOLDER / "log.csv", tmp_path, TABLES)
