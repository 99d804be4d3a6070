"""What version 0.4.0 pickled still opens, and gives the results that it gave."""

import pytest

from tests.archive import test_version4
from tests.archive.make_version4 import SETTINGS
from tests.released.make_0_4_0 import FOLDER
from tests.stored import unpickled_with_dates

pytestmark = test_version4.pytestmark


@pytest.mark.parametrize("name", SETTINGS)
def test_a_pickled_cohort_gives_the_results_that_it_did(name):
    model = unpickled_with_dates(FOLDER / f"{name}.pickle")
    test_version4.assert_gives_the_stored_results(model, name)


def test_a_pickled_estimator_keeps_its_curves_and_its_origin():
    test_version4.assert_is_the_dated_model(unpickled_with_dates(FOLDER / "dated.pickle"))
