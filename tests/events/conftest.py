import pandas as pd
import pytest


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
