import os

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.register_profile("long", settings.get_profile("quick"), max_examples=3000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session")
def real_data(pytestconfig):
    """The folder of real records, which are not part of the project."""
    if "ADHMM_DATA" not in os.environ:
        pytest.skip("set ADHMM_DATA to the folder of real records")
    return pytestconfig.invocation_params.dir / os.environ["ADHMM_DATA"]
