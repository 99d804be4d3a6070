"""What version 0.2.0 stored still opens, and gives the results that it gave."""

import pickle

import pytest

from adhmm_sklearn import read_events
from tests.released.make_0_2_0 import FOLDER, INPUTS, PICKLED
from tests.stored import assert_predicts_its_tables, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickle_gives_the_timeline_that_it_did(name):
    model = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    timeline = model.timeline(read_events(INPUTS / "log.csv"))
    assert_same(timeline, FOLDER / f"{name}.csv", rtol=1e-10)
    assert (model.check_.shape, len(model.places)) == ((4, 4), 3)


def test_the_commands_folder_gives_the_tables_that_it_did(tmp_path, no_pictures):
    tables = ["timeline", "visits", "residency", "flows", "check"]
    assert_predicts_its_tables(FOLDER / "command", INPUTS / "log.csv", tmp_path, tables)
