import os

import pandas as pd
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


@pytest.fixture
def log_of():
    """Build a log from (subject, time, place) rows."""
    return lambda *rows: pd.DataFrame(list(rows), columns=["subject", "time", "place"])


@pytest.fixture
def write(tmp_path):
    """Save text or bytes, and give the path."""

    def write(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def step_of():
    """Count steps from the origin with plain date arithmetic."""
    return lambda time, step="10min": (
        (pd.Timestamp(time) - pd.Timestamp("1970-01-05")) // pd.Timedelta(step)
    )
