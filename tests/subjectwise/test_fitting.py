"""Every way from a log to a timeline is the same way."""

from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adhmm_sklearn import EventBinner, SubjectwiseHMM
from adhmm_sklearn.distributed import write_timeline
from adhmm_sklearn.events.binning import Options
from tests.expected import FEW_SIGHTINGS, LUMPED, TOO_SMALL, expecting

# h wins two steps and g one, although g has an event in all three.
CROWDED = pd.DataFrame(
    {
        "subject": "a",
        "time": [
            f"2024-01-01 {time}"
            for time in ("10:00", "10:01", "10:02", "11:00", "11:01", "11:02", "12:00")
        ],
        "place": list("hhghhgg"),
    }
)


@pytest.fixture
def binnings():
    with mock.patch.object(
        Options, "bin_events", autospec=True, side_effect=Options.bin_events
    ) as spy:
        yield spy


@expecting(FEW_SIGHTINGS, LUMPED, TOO_SMALL)
def test_the_place_that_wins_most_steps_is_kept_in_python(tmp_path):
    binner = EventBinner("1h", max_places=1)
    assert list(binner.fit(CROWDED).places_) == ["h", "other"]
    assert binner.report_.folded == {"g": 1}
    assert list(SubjectwiseHMM(binner).fit(CROWDED).places_["a"]) == ["h", "other"]
    write_timeline(SubjectwiseHMM(binner), dd.from_pandas(CROWDED), tmp_path / "out")
    assert pd.read_parquet(tmp_path / "out")["place"].tolist() == ["h", "h", "other"]


@pytest.mark.parametrize("mode", [[], ["--pooled"]])
def test_the_command_keeps_the_same_place_and_bins_once(adhmm, no_pictures, binnings, mode):
    CROWDED.to_csv("log.csv", index=False)
    adhmm("fit log.csv --step 1h --max-places 1 --out out", *mode)
    assert pd.read_csv(Path("out/timeline.csv"))["place"].tolist() == ["h", "h", "other"]
    assert binnings.call_count == 1
    adhmm("predict out log.csv --out again")
    assert binnings.call_count == 2


@pytest.mark.slow
def test_dask_bins_each_partition_once(make_log, binnings, tmp_path):
    log = make_log(subjects="abcd")
    parts = [dd.from_pandas(log[log["subject"].isin(list(pair))]) for pair in ("ab", "cd")]
    report = write_timeline(SubjectwiseHMM(EventBinner("3h")), dd.concat(parts), tmp_path / "out")
    assert (report.n_subjects, binnings.call_count) == (4, 2)


@pytest.mark.slow
def test_pooled_is_the_commands_pooled_fit(adhmm, make_log, no_pictures):
    log = make_log(subjects="abc")
    adhmm("fit log.csv --step 1h --pooled --out out")
    model = SubjectwiseHMM(EventBinner("1h"), pooled=True).fit(log)
    assert_same(pd.read_csv("out/timeline.csv", dtype=str, keep_default_na=False), model, log)
    assert model.estimators_["a"] is model.estimators_["c"]

    model.save("pooled.adhmm")
    stranger = make_log(subjects="z", name="later.csv")
    adhmm("predict out later.csv --out later")
    written = pd.read_csv("later/timeline.csv", dtype=str, keep_default_na=False)
    for each in model, SubjectwiseHMM.load("pooled.adhmm"):
        assert list(each.n_sightings_) == ["a", "b", "c"]
        assert_same(written, each.set_params(pooled=False), stranger)


def assert_same(written, model, log):
    timeline = model.timeline(log)
    assert written["place"].tolist() == timeline["place"].tolist()
    assert_allclose(written["probability"].astype(float), timeline["probability"], atol=1e-6)


def test_dask_refuses_a_pooled_model(tmp_path):
    with pytest.raises(ValueError, match="pooled=True does not apply"):
        write_timeline(SubjectwiseHMM(pooled=True), dd.from_pandas(CROWDED), tmp_path / "out")
