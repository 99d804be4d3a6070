import warnings
from pathlib import Path

import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, read_events
from adhmm_sklearn.distributed import write_timeline
from adhmm_sklearn.events import EventLogWarning
from tests.expected import NOT_CONVERGED, expecting

pytestmark = expecting(NOT_CONVERGED)

STAYS = (
    "subject,time,until,place\n"
    "a,2024-03-04 08:30,2024-03-04 11:00,x\n"
    "b,2024-03-04 08:00,2024-03-04 10:00,y\n"
    "a,2024-03-04 13:00,2024-03-04 12:00,y\n"
    "b,2024-03-04 12:00,2024-03-04 12:05,x\n"
)
OBSERVED = [(8, "x"), (9, "x"), (10, "x"), (13, "y"), (8, "y"), (9, "y"), (12, "x")]


def observed(log, out, **options):
    model = SubjectwiseHMM(EventBinner("1h", **options), ActivityDrivenHMM(n_iter=3))
    write_timeline(model, log, out)
    rows = pd.read_parquet(out).query("observed").sort_values(["subject", "time"])
    return list(zip(rows["time"].dt.hour, rows["place"], strict=True))


@pytest.mark.slow
def test_stays_are_read_across_partitions(client, cut, write, tmp_path):
    with pytest.warns(EventLogWarning, match=r"stays in 1 of \d+ rows .* end before they start"):
        assert observed(cut(pd.read_csv(write(STAYS)), 2), tmp_path / "a", end="until") == OBSERVED
    log, _ = read_events(write(STAYS), end="until", return_notices=True)
    assert observed(cut(log, 2), tmp_path / "b") == OBSERVED


@pytest.mark.slow
def test_ends_that_nothing_reads_are_pointed_out_once(client, cut, write, tmp_path):
    log = pd.read_csv(write(STAYS), parse_dates=["until"]).rename(columns={"until": "end"})
    with pytest.warns(EventLogWarning, match="'end' was ignored") as caught:
        assert observed(cut(log, 2), tmp_path / "a") == [(8, "x"), (13, "y"), (8, "y"), (12, "x")]
    assert sum("'end' was ignored" in str(each.message) for each in caught) == 1


@pytest.mark.slow
def test_only_a_subject_that_no_partition_has_is_absent(client, cut, write, tmp_path):
    log = cut(pd.read_csv(write(STAYS)).sort_values("subject"), 2)
    outages = [(name, "2024-01-01", "2024-01-02") for name in "abx"]
    with pytest.warns(EventLogWarning, match="outages for 'x' do nothing.*'x' is a place"):
        observed(log, tmp_path / "out", outages=outages)


@pytest.mark.slow
def test_absent_subjects_are_told_for_both_windows_and_outages(client, cut, write, tmp_path):
    windows = [("2024-03-04", "2024-03-05"), ("c", "2024-03-04", "2024-03-05")]
    outages = [("d", "2024-01-01", "2024-01-02")]
    log = cut(pd.read_csv(write(STAYS)), 2)
    with pytest.warns(EventLogWarning) as caught:
        observed(log, tmp_path / "out", windows=windows, outages=outages)
    said = " ".join(str(each.message) for each in caught)
    assert "windows for 'c' do nothing" in said
    assert "outages for 'd' do nothing" in said


INPUTS = Path(__file__).parents[1] / "cli/inputs"


def table(name):
    return pd.read_csv(INPUTS / f"{name}.csv").rename(
        columns={"lat": "latitude", "lon": "longitude"}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log", "options", "places"),
    [
        (table("tags"), {"subjects": table("tags_subjects")}, None),
        (table("receiver_moved"), {"place": "receiver"}, table("receiver_moved_places")),
        (table("impossible_speed"), {}, None),
        (table("impossible_speed"), {"max_speed": "100km/h"}, None),
        (
            table("impossible_speed")[["subject", "time", "place"]],
            {"max_speed": "100km/h"},
            table("impossible_speed")[["place", "latitude", "longitude"]],
        ),
        (table("dates_only"), {}, None),
        (
            table("dmy"),
            {"subjects": pd.DataFrame({"subject": ["a", "b"], "start": "01/02/2024"})},
            table("dmy_places"),
        ),
    ],
)
def test_a_field_study_gives_what_it_does_in_memory(client, cut, tmp_path, log, options, places):
    model = SubjectwiseHMM(EventBinner("1h", **options), places=places, check=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_timeline(model, cut(log, 1, len(log) // 2, len(log) - 1), tmp_path / "out")
    with warnings.catch_warnings(action="ignore"):
        expected = model.fit(log).timeline(log)
    found = pd.read_parquet(tmp_path / "out").sort_values(["subject", "time"], ignore_index=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=0, atol=1e-4)
    said = [str(each.message) for each in caught if each.category is EventLogWarning]
    assert sorted(said) == sorted(each.message for each in model.binner_.report_.notices) != []


def test_a_table_that_covers_no_partition_is_refused(client, cut, tmp_path):
    with pytest.raises(ValueError, match=r"No row of the log is left\. Skipped 88 of 88"):
        observed(cut(table("commute"), 40), tmp_path / "out", subjects=table("tags_subjects"))


@pytest.mark.slow
@pytest.mark.parametrize("subjects", [["007", "008"], ["007", "7"], ["007", "a b/c"]])
def test_labels_in_the_names_of_folders_stay_as_written(client, tmp_path, subjects):
    log = pd.DataFrame(
        {"subject": subjects, "time": pd.Timestamp("2024-03-04 08:00"), "place": "01"}
    )
    log.to_parquet(tmp_path / "log", partition_cols=["subject", "place"])
    assert observed(tmp_path / "log", tmp_path / "out") == [(8, "01")] * 2
    assert sorted(pd.read_parquet(tmp_path / "out")["subject"]) == subjects


@pytest.mark.slow
def test_the_times_of_spark_are_pointed_out(client, tmp_path):
    with pytest.warns(EventLogWarning, match="INT96.*source_tz='UTC'"):
        assert observed(INPUTS / "spark_int96.parquet", tmp_path / "a", tz="Asia/Tokyo") == [
            (12, "x")
        ]
    zones = {"tz": "Asia/Tokyo", "source_tz": "UTC"}
    assert observed(INPUTS / "spark_int96.parquet", tmp_path / "b", **zones) == [(21, "x")]
