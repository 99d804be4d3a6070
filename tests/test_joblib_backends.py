"""A cohort gives the same results and warnings under each of joblib's backends."""

import warnings

import pandas as pd
import pytest
from joblib import parallel_config

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM


def timeline_and_warnings(log, n_jobs):
    model = SubjectwiseHMM(EventBinner("1h"), ActivityDrivenHMM(n_iter=8, tol=0), n_jobs=n_jobs)
    with warnings.catch_warnings(record=True, action="always") as caught:
        filters = list(warnings.filters)
        timeline = model.fit(log).timeline(log)
        assert warnings.filters == filters
        warnings.warn("A later warning.", stacklevel=1)
    return timeline, [
        str(each.message) for each in caught if issubclass(each.category, UserWarning)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_the_backend_does_not_matter(backend, make_log):
    log = make_log(subjects=list("abcdefghijkl"))
    expected, said = timeline_and_warnings(log, 1)
    assert "and 7 more: The fit did not converge" in said[0]
    assert said[-1] == "A later warning."
    with parallel_config(backend):
        timeline, heard = timeline_and_warnings(log, 2)
    pd.testing.assert_frame_equal(timeline, expected, check_exact=True)
    assert heard == said
