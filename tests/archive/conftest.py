from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def version1():
    return Path(__file__).parent / "version1"
