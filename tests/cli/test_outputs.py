"""Columns that are formatted as a whole read as Python writes each cell."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adhmm_sklearn.cli import outputs
from adhmm_sklearn.io.labels import Labels


def written(**table):
    return b"".join(outputs.lines(table)).decode().split("\n")[:-1]


# Half a millionth more than a whole number of them, where rounding is closest to a tie.
TIES = st.integers(0, 10**12).map(lambda n: (n + 0.5) / 1e6)


@given(st.lists(TIES | st.floats(0, 1) | st.floats(0, 1e9) | st.floats().filter(bool), max_size=9))
def test_numbers_have_the_digits_of_pythons_format(values):
    assert written(x=np.array(values)) == [f"{value:.6f}" for value in values]


@given(st.lists(st.datetimes().map(lambda time: time.replace(microsecond=0)), max_size=9))
def test_times_and_dates_are_iso(times):
    column = np.array(times, "datetime64[us]")
    expected = [f"{time.date().isoformat()},{time.isoformat()}" for time in times]
    assert written(date=column, time=column) == expected


@pytest.mark.parametrize("block_bytes", [1, 200, 2**21])
def test_blocks_do_not_show(monkeypatch, block_bytes):
    monkeypatch.setattr(outputs, "_BLOCK_BYTES", block_bytes)
    places = Labels(np.array([2, 0, 3, 1, 0]), ["\xff\0", "", 7, 'a,"b"', "=unused"])
    seen, counts = np.array([1, 0, 0, 1, 1], bool), np.array([0, -3, 12, 10**12, 12])
    assert written(place=places, observed=seen, n=counts) == [
        "7,true,0",
        "\xff\0,false,-3",
        '"a,""b""",false,12',
        ",true,1000000000000",
        "\xff\0,true,12",
    ]
    assert not outputs.guarded({"place": places})
