"""What version 0.2.0 stored still opens, and gives the results that it gave."""

import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import cli, read_events
from tests.released.make_0_2_0 import FOLDER, INPUTS, PICKLED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickle_gives_the_timeline_that_it_did(name):
    model = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    timeline = model.timeline(read_events(INPUTS / "log.csv"))
    expected = pd.read_csv(FOLDER / f"{name}.csv", dtype=str)
    for column in ("subject", "time", "place", "observed"):
        assert timeline[column].astype(str).tolist() == expected[column].tolist()
    assert_allclose(timeline["probability"], expected["probability"].astype(float), rtol=1e-10)
    assert (model.check_.shape, len(model.places)) == ((4, 4), 3)


def test_the_commands_folder_gives_the_tables_that_it_did(tmp_path, no_pictures):
    stored = FOLDER / "command"
    assert cli.main(["predict", str(stored), str(INPUTS / "log.csv"), f"--out={tmp_path}"]) == 0
    for table in ("timeline", "visits", "residency", "flows", "check"):
        written, expected = (pd.read_csv(each / f"{table}.csv") for each in (tmp_path, stored))
        pd.testing.assert_frame_equal(written, expected, rtol=0, atol=2e-6)
