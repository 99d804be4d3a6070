"""An origin on Dask. The reference is the work in memory."""

import dask.dataframe as dd
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from adhmm_sklearn import EventBinner, SubjectwiseHMM, distributed
from tests.events.test_origin import MONDAY, WEDNESDAY_NOON, G, dated, pipeline, simulated


def test_a_fit_knows_the_dates_of_shuffled_partitions():
    binner, model = pipeline(WEDNESDAY_NOON, dated(WEDNESDAY_NOON), tol=0.01)
    X = binner.fit_transform(log := simulated(WEDNESDAY_NOON)[0])
    parts = dd.from_pandas(X, npartitions=2)
    fitted = distributed.fit(clone(model), parts)
    assert_allclose(fitted.emission_rates_, model.fit(X).emission_rates_, rtol=1e-9)
    assert fitted.origin_ == "2024-03-20T12:00:00"
    for settings, cause in [
        ({"emission_activity": G[:240]}, "do not reach 2024-03-30 12:00:00"),
        ({"emission_activity": dated(MONDAY)}, "starts at '2024-03-18"),
        ({"emission_activity": "learn", "period": 168, "weekly": True}, "Monday's midnight"),
    ]:
        with pytest.raises(ValueError, match=cause):
            distributed.fit(clone(model).set_params(**settings), parts)
    other = dd.from_pandas(EventBinner("1h", origin=MONDAY).fit_transform(log), npartitions=1)
    with pytest.raises(ValueError, match="differ in origin"):
        distributed.fit(model, dd.from_delayed([*parts.to_delayed(), *other.to_delayed()]))


def test_a_timeline_is_written_in_dates(cut, tmp_path):
    log, model = simulated(MONDAY)[0], SubjectwiseHMM(*pipeline(MONDAY, dated(MONDAY)))
    distributed.write_timeline(model, cut(log, 50), tmp_path / "out")
    written, expected = pd.read_parquet(tmp_path / "out"), model.fit(log).timeline(log)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=0, atol=1e-9)
    model.set_params(binner__origin="2024-03-25")
    with pytest.raises(ValueError, match="before the origin, 2024-03-25"):
        distributed.write_timeline(model, cut(log, 50), tmp_path / "later")
