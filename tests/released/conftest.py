from pathlib import Path

import pytest

from adhmm_sklearn import read_events


@pytest.fixture(scope="session")
def released():
    return Path(__file__).parent / "cb4ed2b"


@pytest.fixture
def log(released):
    return read_events(released / "log.csv")
