"""The reference throughout is `SubjectwiseHMM` in memory."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.distributed import timeline, write_timeline
from adhmm_sklearn.distributed import timeline as timeline_job
from adhmm_sklearn.events import EventLogWarning
from adhmm_sklearn.subjectwise import SubjectWarning
from tests.expected import (
    EMPTY_CELLS,
    LONG_GAP,
    NOT_CONVERGED,
    OUTSIDE_WINDOWS,
    RULE_DID_BETTER,
    expecting,
)
from tests.subjectwise.town import simulated_river

pytestmark = expecting(NOT_CONVERGED)


@pytest.fixture(scope="module")
def log():
    """Four simulated commuters from 5 to 16 March, in order of time."""
    rng, n = np.random.default_rng(0), 400
    seconds = np.sort(rng.integers(12 * 86_400, size=n))
    who = rng.integers(4, size=n)
    away = (seconds % 86_400 > 30_000) & (seconds % 86_400 < 60_000)
    return pd.DataFrame(
        {
            "subject": np.array(["007", "7", "a#1", "=1+1"])[who],
            "time": pd.Timestamp("2024-03-05") + pd.to_timedelta(seconds, "s"),
            "place": [f"p{i}" for i in who + away * rng.integers(1, 4, n)],
        }
    )


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results" / "timeline"


def quick(estimator=None, **options):
    estimator = estimator or ActivityDrivenHMM(n_iter=3, tie_emission_rates=True)
    return SubjectwiseHMM(EventBinner("3h", **options), estimator)


def assert_written(out, model, log, population=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = model.fit(log, population=population).timeline(log)
    expected = expected.astype({"place": str})
    written = pd.read_parquet(out).sort_values("subject", kind="stable", ignore_index=True)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=0, atol=1e-9)
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.slow
def test_from_parquet_to_parquet_with_shared_curves(client, cut, log, out, tmp_path):
    cut(log.assign(note=1), 100, 100, 250).to_parquet(tmp_path / "log")
    learning = {"transition_activity": "learn", "emission_activity": "learn"}
    model = quick(ActivityDrivenHMM(**learning, curves_per_state="t", n_iter=6))
    report = write_timeline(model, tmp_path / "log", out)
    assert not hasattr(model, "estimators_")
    # Rounding may break a tie between places either way, so only their probability must agree.
    probabilities = pd.read_parquet(out).sort_values(["subject", "time"])["probability"]
    assert_allclose(probabilities, model.fit(log).timeline(log)["probability"], rtol=0, atol=1e-9)
    assert_written(out, clone(model), log, report.population)
    assert report[:3] == (4, len(pd.read_parquet(out)), {})
    for name in ("transition_activity_", "emission_activity_"):
        expected = getattr(model.population_, name)
        assert_allclose(getattr(report.population, name), expected, rtol=0, atol=1e-9)


@pytest.mark.slow
@expecting(RULE_DID_BETTER)
def test_the_default_recipe_and_a_given_population(cut, log, out):
    model = SubjectwiseHMM(EventBinner("3h"))
    population = clone(model).fit(log[:200]).population_
    assert write_timeline(model, cut(log, 150), out, population=population).population is population
    assert_written(out, model, log, population)


@pytest.mark.slow
@expecting(RULE_DID_BETTER)
@pytest.mark.parametrize("away", [False, True])
def test_pooling_the_check_and_places_are_as_in_memory(cut, out, away):
    log = simulated_river(30)[0].replace("dam 2", "away").reset_index(drop=True)
    places = pd.DataFrame(
        {"place": ["dam 1", "dam 3", "dam 4"], "latitude": [1, 3, 4], "longitude": 0}
    )
    places = places.assign(start="2024-05-03", end=None)
    model = SubjectwiseHMM(EventBinner("6h"), away=away, places=places)
    report = write_timeline(model, cut(log, 50, 100), out)
    assert_written(out, model, log)
    assert model.pooling_ > 0
    pd.testing.assert_frame_equal(report.check, model.check_)
    assert report.verdict == model.verdict_


def test_subjects_in_their_own_partitions_and_many_row_groups(cut, log, out, monkeypatch):
    monkeypatch.setattr(timeline, "_ROW_GROUP", 100)
    log = log.sort_values("subject").astype({"subject": "category", "place": "category"})
    model = quick(compact=True)
    write_timeline(model, cut(log, int((log["subject"] == "007").sum())), out)
    assert_written(out, model, log)


@pytest.mark.slow
def test_large_integer_labels_survive_empty_cells(client, cut, log, out, tmp_path):
    numbers = dict(zip(log["subject"].unique(), range(2**53, 2**53 + 4), strict=True))
    log = log.assign(subject=log["subject"].map(numbers).astype("Int64"))
    log = log.assign(place=log["place"].str[1:].astype(int)).rename(columns={"subject": "Who"})
    log.loc[300, "Who"] = pd.NA
    cut(log, 200).to_parquet(tmp_path / "log.parquet")
    with pytest.warns(EventLogWarning, match=r"Skipped 1 of \d+ rows \(row 300\)"):
        write_timeline(quick(subject="who"), tmp_path / "log.parquet", out)
    assert set(pd.read_parquet(out)["subject"].tolist()) == set(numbers.values())
    assert_written(out, quick(subject="who"), log)


@pytest.mark.parametrize(
    ("written", "options", "notice"),
    [
        (lambda t: t.dt.strftime("%d/%m/%Y %H:%M"), {}, "read day first"),
        (lambda t: t.astype("datetime64[ms]").astype("int64"), {"tz": "Asia/Tokyo"}, "read as ms"),
    ],
)
def test_what_is_inferred_of_times_holds_for_every_partition(
    cut, log, out, written, options, notice
):
    # The first partition ends before the 12th, so its dates alone are ambiguous.
    log = log.assign(time=written(log["time"]))
    with pytest.warns(EventLogWarning, match=notice) as caught:
        write_timeline(quick(**options), cut(log, 100), out)
    assert [each.filename for each in caught if each.category is EventLogWarning] == [__file__]
    assert_written(out, quick(**options), log)


@pytest.mark.parametrize(
    ("formats", "cause"),
    [
        (("%Y-%m-%dT%H:%M+01:00", "%Y-%m-%dT%H:%M+02:00"), "different offsets"),
        (("%Y-%m-%dT%H:%MZ", "%Y-%m-%dT%H:%M"), r"some have none \(row 200\)"),
        (("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"), "Cannot read the time"),
    ],
)
def test_partitions_that_disagree_about_times_are_refused(partitioned, log, out, formats, cause):
    parts = [log[200:].assign(time=log["time"].dt.strftime(each)) for each in formats]
    with pytest.raises(ValueError, match=cause):
        write_timeline(quick(), partitioned(*parts), out)
    assert not list(out.parent.iterdir())


def test_errors_name_rows_of_the_whole_log(cut, log, out):
    log = log.copy()
    log.loc[301, "time"] = pd.Timestamp("2024-03-31 02:30")
    with pytest.raises(ValueError, match=r"\(row 301\) does not exist in Europe/Berlin"):
        write_timeline(quick(tz="Europe/Berlin"), cut(log, 100, 200), out)
    log.loc[[150, 399], "place"] = None
    with pytest.raises(ValueError, match=r"empty in 2 of 400 rows \(rows 150, 399\)"):
        write_timeline(quick(incomplete="raise"), cut(log, 100, 200), out)


@pytest.mark.slow
@expecting(EMPTY_CELLS, LONG_GAP, OUTSIDE_WINDOWS)
def test_each_kind_of_notice_comes_once_for_the_whole_log(client, cut, log, out):
    log = log.copy()
    log.loc[398:, "place"] = None
    log.loc[0, ["subject", "time", "place"]] = ["7", pd.Timestamp("2020-01-01"), "other"]
    outage = log["time"][200].floor("3h") + pd.to_timedelta(["0h", "3h"])
    outside = log.index[log["time"].between(*outage, inclusive="left")].tolist()
    model = quick(outages=[tuple(outage)], max_places=2)
    with pytest.warns() as caught:
        write_timeline(model, cut(log, 100, 398), out)
    said = [str(each.message) for each in caught]
    expected = [
        "Skipped 2 of 400 rows (rows 398, 399) with an empty",
        f"Skipped {len(outside)} of 400 rows (rows {str(outside)[1:-1]}) outside",
        "Split records at 1 long gap, first that of subject '7'",
        "max_places= and min_count= allow.",
    ]
    assert [sum(part in text for text in said) for part in expected] == [1] * 4
    in_memory = clone(model.binner).set_params(max_places=100).fit(log).report_.notices
    assert {notice.message for notice in in_memory} <= set(said)
    assert_written(out, model, log)
    assert "(other)" in set(pd.read_parquet(out)["place"])


def test_a_partition_that_lies_in_an_outage_is_skipped(cut, log, out):
    log = log.sort_values("subject")
    n, model = (
        int((log["subject"] == "007").sum()),
        quick(outages=[("007", "2024-01-01", "2025-01-01")]),
    )
    with pytest.warns(EventLogWarning, match=f"Skipped {n} of"):
        write_timeline(model, cut(log, n), out)
    assert_written(out, model, log)


def test_a_subject_that_fails_is_reported_and_the_rest_are_written(cut, log, out):
    night = log["time"].dt.hour < 3
    log = log[~night | (log["subject"] == "7")]
    model = quick(ActivityDrivenHMM(emission_activity=[0] + [1] * 7, period=8, n_iter=3))
    with pytest.warns(SubjectWarning, match="Left out the subjects '7'"):
        report = write_timeline(model, cut(log, 100), out)
    assert_written(out, model, log)
    assert (report.n_subjects, report.failures) == (3, model.failures_)
    with pytest.raises(ValueError, match=r"No subject could be fitted.*emission_activity is 0"):
        write_timeline(model, cut(log[log["subject"] == "7"], 20), out.with_name("none"))
    assert list(out.parent.iterdir()) == [out]


def test_subjects_are_fitted_alone_if_the_population_fails(cut, log, out):
    log = log[(log["time"].dt.hour >= 3) | (log["subject"] == "7")]
    curves = {"transition_activity": "learn", "emission_activity": [0] + [1] * 7}
    model = quick(ActivityDrivenHMM(**curves, n_iter=3))
    with pytest.warns(SubjectWarning) as caught:
        assert write_timeline(model, cut(log, 100), out).population is None
    assert "the population failed" in str(caught[0].message)
    assert_written(out, model, log)


def test_a_job_that_breaks_leaves_nothing(cut, log, out, monkeypatch):
    write, log = timeline_job.write_partition, log.sort_values("subject")

    def write_and_break(events, job, folder, file_name):
        write(events, job, folder, file_name)
        assert folder.fs.exists((folder / "timeline" / file_name).path)
        assert not out.exists()
        raise OSError("disk full")

    monkeypatch.setattr(timeline_job, "write_partition", write_and_break)
    with pytest.raises(OSError, match="disk full"):
        write_timeline(quick(), cut(log), out)
    assert not list(out.parent.iterdir())


def test_bad_arguments_are_refused(cut, log, out, tmp_path):
    for model, data, path, cause in [
        (quick(), cut(log), tmp_path, "exists already"),
        (quick(), log, out, "Parquet data or a Dask DataFrame"),
        (ActivityDrivenHMM(), cut(log), out, "must be a SubjectwiseHMM"),
        (quick(place="tower"), cut(log), out, "no column 'tower'"),
        (quick(), cut(log.assign(subject=[7, "7"] * 200), 9), out, "subjects of one type"),
        (quick(), cut(log[:0], 0), out, "no events"),
        (quick(outages=[("2024-01-01", "2025-01-01")]), cut(log, 9), out, "Every event is outside"),
    ]:
        with pytest.raises(ValueError, match=cause):
            write_timeline(model, data, path)
    assert not out.exists()
