"""What version 0.2.0 stored still opens, and gives the results that it gave."""

import pickle

import pandas as pd
import pytest

from adhmm_sklearn import read_events
from tests.expected import BELIEVED, RULE_DID_BETTER, expecting
from tests.released.make_0_2_0 import (
    FOLDER,
    GIVEN,
    INPUTS,
    PICKLED,
    TABLES,
    read_log,
    with_given_estimator,
)
from tests.stored import assert_predicts_its_tables, assert_same, assert_same_as_file


@expecting(BELIEVED)
@pytest.mark.parametrize("name", PICKLED)
def test_a_pickle_gives_the_timeline_that_it_did(name):
    model = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    timeline = model.timeline(read_events(INPUTS / "log.csv"))
    assert_same(timeline, FOLDER / f"{name}.csv", rtol=1e-10)
    assert (model.check_.shape, len(model.places)) == ((4, 4), 3)


@expecting(BELIEVED)
@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("name", PICKLED)
def test_a_pickle_gives_the_tables_that_it_did(name, table):
    model = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert_same_as_file(getattr(model, table)(read_log()), FOLDER / f"{name}_{table}.csv")


@pytest.mark.slow
@expecting(BELIEVED, RULE_DID_BETTER)
@pytest.mark.parametrize("name", GIVEN)
def test_a_given_estimator_with_options_still_fits(name):
    """These take their prior from the log, so only a fit as given keeps its very numbers."""
    now = with_given_estimator(name).timeline(read_log()).astype({"time": str})
    then = pd.read_csv(FOLDER / f"given_{name}.csv", dtype={"subject": str})
    assert list(now) == list(then)
    for column in ("subject", "time", "observed"):
        assert now[column].tolist() == then[column].tolist()
    assert (now["place"] == then["place"])[now["observed"]].all()


def test_the_commands_folder_gives_the_tables_that_it_did(tmp_path, no_pictures):
    tables = ["timeline", "visits", "residency", "flows", "check"]
    assert_predicts_its_tables(FOLDER / "command", INPUTS / "log.csv", tmp_path, tables)
