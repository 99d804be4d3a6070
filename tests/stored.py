"""Compare today's results with those that were stored beside a model."""

import io
import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import cli

# A fit stops within `tol` of its optimum, and where it stops depends on the processor's rounding.
FITTED = 1e-4


def unpickled_with_dates(path):
    """Open a stored pickle that holds a column of dates."""
    try:
        return pickle.loads(path.read_bytes())
    except NotImplementedError as error:
        if pd.__version__.startswith("2.") and "M8[" in str(error):
            pytest.skip("pandas 2 cannot open a column of dates that pandas 3 pickled")
        raise


def assert_same(frame, path, *, rtol=0, atol=0):
    """The probabilities may differ by the tolerances, and the other columns not at all."""
    expected = pd.read_csv(path, dtype=str, keep_default_na=False)
    assert list(frame.columns) == list(expected.columns)
    for name in expected.columns.drop("probability"):
        assert frame[name].astype(str).tolist() == expected[name].tolist()
    probabilities = (each["probability"].astype(float) for each in (frame, expected))
    assert_allclose(*probabilities, rtol=rtol, atol=atol)


def assert_same_table(now, then, **tolerances):
    """Flows may have gained the column `seen`, and the small rows in which a move was seen."""
    if "seen" in now and "seen" not in then:
        now = now[now["moves"] >= 0.01].drop(columns="seen").reset_index(drop=True)
    pd.testing.assert_frame_equal(now, then, **tolerances)


def assert_same_as_file(table, path):
    """A table is that in a file, once it has been written in the same way."""
    # An empty cell must not turn its column's numbers into text, whose last digit would then count.
    now, then = (
        pd.read_csv(each, dtype={"subject": str}, keep_default_na=False, na_values=[""])
        for each in (io.StringIO(table.to_csv(index=False)), path)
    )
    assert_same_table(now, then, rtol=1e-9)


def assert_predicts_its_tables(folder, log, out, tables):
    """`adhmm predict` from a folder writes the tables that lie in it."""
    assert cli.main(["predict", str(folder), str(log), f"--out={out}"]) == 0
    for table in tables:
        written, expected = (
            pd.read_csv(each / f"{table}.csv", dtype={"subject": str}, keep_default_na=False)
            for each in (out, folder)
        )
        assert_same_table(written, expected, rtol=0, atol=2e-6)
