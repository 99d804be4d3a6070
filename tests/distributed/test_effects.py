"""Effects on Dask are those in memory, and so is what is said about their tables."""

import warnings

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, distributed
from benchmarks.cohort_effects import fish


@pytest.mark.slow
def test_partitions_that_lack_groups_give_the_same_effects_and_notes(cut, tmp_path):
    log, tables = fish(np.random.default_rng(0), flood=2, sizes=(5, 4, 3))
    subjects = tables["subjects"].replace("C", "NA")
    tables["subjects"] = pd.concat([subjects, pd.DataFrame({"subject": [99], "group": ["0"]})])
    days = tables["covariates"]
    tables["covariates"] = days.assign(flood=days["flood"].drop([20, 21]))[:30]
    model = SubjectwiseHMM(EventBinner("1h", effects=["flood", "group"], **tables), check=False)

    def told(work):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = work()
        return result, sorted(str(each.message) for each in caught)

    frame = cut(log.reset_index(drop=True), 100, 300)
    report, on_dask = told(lambda: distributed.write_timeline(model, frame, tmp_path / "out"))
    _, in_memory = told(lambda: model.fit(log))
    pd.testing.assert_frame_equal(report.effects, model.effects_)
    assert report.effects["reference"].tolist() == ["", "", "A", "A"]
    assert on_dask == in_memory
    for words in ("for at most 2 days more", "the last is of", "of 3 subjects is not known"):
        assert any(words in message for message in on_dask)


def test_no_slope_is_fitted_over_the_codes_of_a_category(cut):
    X = pd.DataFrame({"symbol": [1, 0, 2] * 3, "time": [0, 1, 2] * 3})
    X = X.assign(sequence=X.index // 3, site=pd.Categorical(X.index // 3))
    with pytest.raises(ValueError, match="'site' is a category"):
        distributed.fit(ActivityDrivenHMM(emission_covariates=["site"]), cut(X, 3, 6))
