"""Exports with their own tables, and loggers' folders. All rows are invented."""

import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest

from adhmm_sklearn import EventBinner, read_events
from adhmm_sklearn.cli.messages import noting
from adhmm_sklearn.events import EventLogWarning, read_places, read_subjects
from adhmm_sklearn.io import editions

pytestmark = pytest.mark.usefixtures("no_pictures")
FIT = "fit --step 1h --no-check --out out"
IMOS = "imos.csv --tz Australia/Brisbane --subjects"
NAMES = "subject=transmitter_deployment_id,start=transmitter_deployment_datetime"
DAY, NEXT = "2024-03-01 02:00:00", "2024-03-02 02:00:00"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "inputs/exports", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def seen(folder="out"):
    rows = pd.read_csv(f"{folder}/timeline.csv", dtype={"subject": str}, parse_dates=["time"])
    rows = rows.query("observed")
    return list(zip(rows["subject"], rows["time"].dt.hour, strict=True))


def read(path, **options):
    log, notices = read_events(path, return_notices=True, **options)
    return log, {each.kind: each for each in notices}


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("names", ["", f"--subjects-columns {NAMES}"])
@pytest.mark.slow
def test_the_table_of_an_export_is_in_its_zone(adhmm, names):
    said = words(adhmm(f"{FIT} {IMOS} imos_tags.csv {names}").out)
    assert seen() == [("901", 13), ("901", 6), ("901", 11)]
    assert "In 'imos_tags.csv': The format of IMOS says that the times are in UTC" in said
    assert "tag=transmitter_id" not in said


def test_a_note_says_how_another_table_was_read_and_its_advice_helps(adhmm):
    Path("own.csv").write_text(f"subject,start,end\n901,{DAY},{NEXT}\n")
    said = words(adhmm(f"{FIT} {IMOS} own.csv").out)
    assert len(seen()) == 1
    assert "taken as local. If they are not, pass --subjects-tz UTC" in said
    assert "were too, from UTC" in words(adhmm(f"{FIT} {IMOS} own.csv --subjects-tz UTC").out)
    assert len(seen()) == 3
    assert "Pass both" in adhmm(f"{FIT} imos.csv --places-tz UTC").err
    log, _ = read("imos.csv", tz="Australia/Brisbane")
    with pytest.warns(EventLogWarning) as caught:
        EventBinner(subjects=read_subjects("own.csv")).fit(log)
    assert any("were taken as local" in str(each.message) for each in caught)


def test_a_column_of_tags_is_advised_only_where_that_helps(adhmm):
    Path("own.csv").write_text("subject,transmitter\n901,A69-0000-1\n")
    assert "tag=transmitter" not in adhmm(f"{FIT} {IMOS} own.csv").out
    Path("own.csv").write_text("subject,transmitter\nray,901\n")
    with pytest.warns(EventLogWarning, match="'tag': 'transmitter'"):
        read_subjects("own.csv")
    adhmm(f"{FIT} {IMOS} own.csv --subjects-columns tag=transmitter")
    assert [subject for subject, _ in seen()] == ["ray"] * 3


@pytest.mark.parametrize("options", [{}, {"time": 11}, {"time": "ts"}])
def test_every_time_of_motus_is_in_utc_and_ambiguous_hits_are_skipped(options):
    log, told = read("motus_from_r.csv", tz="America/Toronto", **options)
    assert log["time"].dt.hour.tolist() == [6, 8]
    assert told["ambiguous"].rows == (4, 5)
    assert len(read("motus_from_r.csv", where={"ambigID": ["NA", -9]})[0]) == 4


def test_a_reused_tag_is_a_subject_for_each_deployment_in_any_file():
    header, *rows = Path("motus_reused.csv").read_text().splitlines()
    others = [rows[0].replace("70001", "70002"), rows[0].replace(",501,", ",NA,")]
    Path("a.csv").write_text("\n".join([header, *rows[:2], *others]))
    Path("b.csv").write_text("\n".join([header, *rows[2:]]))
    log, told = read(["a.csv", "b.csv"])
    assert log["subject"].tolist() == ["70001@501"] * 2 + ["70002"] + ["70001@502"] * 2
    assert (told["undeployed"].rows, "reused_tags" in told) == ((5,), True)
    log, _ = read(["a.csv", "b.csv"], subject="motusTagID")
    assert log["subject"].value_counts().to_dict() == {"70001": 5, "70002": 1}


@pytest.mark.parametrize(
    ("table", "birds"),
    [
        ("subject,tag,start,end\nx,70001,,2022-07-05\ny,70001,2022-07-05,", ("x", "y")),
        (
            "tagID,deployID,tsStart,tsEnd\n70001,502,1657530000,NA\n70001,501,1656666000,NA",
            ("70001@501", "70001@502"),
        ),
    ],
)
@pytest.mark.slow
def test_a_table_of_tags_applies_to_a_reused_one(adhmm, table, birds):
    Path("tags.csv").write_text(table)
    adhmm(f"{FIT} motus_reused.csv --subjects tags.csv")
    assert seen() == [(bird, hour) for bird in birds for hour in (10, 12)]


@pytest.mark.parametrize(
    ("options", "hours"),
    [
        ({"tz": "America/Los_Angeles"}, [1, 3, 5]),
        ({"tz": "UTC", "source_tz": "UTC-7"}, [8, 9, 11]),
        ({}, [1, 2, 4]),
    ],
)
def test_ptagis_is_in_standard_time_all_year(options, hours):
    assert read("ptagis_spring.csv", **options)[0]["time"].dt.hour.tolist() == hours


def test_a_name_in_two_studies_gets_a_note_whose_advice_helps():
    header = "timestamp,location-lat,location-long,individual-local-identifier,study-name\n"
    Path("a.csv").write_text(f"{header}{DAY},1,2,1,Gulls\n{DAY},1,2,2,Gulls\n{DAY},8,9,1,Terns")
    by = "study-name,individual-local-identifier"
    message = read("a.csv", grid="1km")[1]["several_studies"].message
    assert "subjects '1' are" in message
    assert by in message
    log, told = read("a.csv", grid="1km", subject=by)
    assert log["subject"].tolist() == ["Gulls-1", "Gulls-2", "Terns-1"]
    assert "several_studies" not in told


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("station_name,deploy_date_time,recover_date_time,deploy_latitude,deploy_longitude", ""),
        (
            "station_name,receiver_deployment_datetime,receiver_recovery_datetime,"
            "receiver_deployment_latitude,receiver_deployment_longitude",
            "",
        ),
        ("name,tsStart,tsEnd,latitude,longitude,deviceID", ",7"),
        ("deploymentName,tsStart,tsEnd,latitude,longitude,recvDeployID", ",7"),
        (
            "transmitter_deployment_id,transmitter_deployment_datetime,transmitter_recovery_datetime,a,b",
            "",
        ),
        ("tagID,tsStart,tsEnd,tagDeployID,a", ""),
        ("animal-id,deploy-on-date,deploy-off-date,tag-id,a", ""),
        ("animal-id,deploy-on-date,animal-sex,tag-id,a", ""),
    ],
)
def test_an_exports_table_needs_no_names_and_is_no_log(header, row):
    Path("download/table.csv").write_text(f"{header}\n9,{DAY},NA,1,2{row}\n")
    option, reader = (
        ("places", read_places) if "latitude" in header else ("subjects", read_subjects)
    )
    table, _ = reader("download/table.csv", tz="Asia/Tokyo", return_notices=True)
    assert (table.iloc[0, 0], table["start"][0].hour, table["end"][0]) == ("9", 11, pd.NaT)
    assert option == "subjects" or table[["latitude", "longitude"]].to_numpy().tolist() == [[1, 2]]
    log, notices = read_events("download", return_notices=True)
    assert len(log) == 2
    assert any("'table.csv'" in n.message and f"as {option}=" in n.message for n in notices)


def test_what_describes_a_download_is_skipped_and_a_broken_log_is_not():
    shutil.copy("download/readme.txt", "download/about.txt")
    Path("download/README.md").write_text("Made on 2024-01-05 12:00\n")
    Path("download/r.csv").write_text(
        "receiver_id;receiver_model;receiver_serial_number\nV;W;123456"
    )
    log, notices = read_events("download", return_notices=True)
    assert (len(log), [each.kind for each in notices]) == (2, ["no_events"] * 3)
    Path("download/more.txt").write_text("The gull was at the pier on 2020-05-02\n" * 3)
    with pytest.raises(ValueError, match=r"more\.txt"):
        read_events("download")


def test_a_folder_of_folders_names_them():
    Path("top/north").mkdir(parents=True)
    with pytest.raises(ValueError, match=r"only folders.*'north'"):
        read_events("top")


@pytest.mark.parametrize(
    "options",
    [
        {"tz": "America/New_York"},
        {"tz": "Asia/Tokyo", "source_tz": "America/New_York"},
        {"tz": "America/New_York", "time_format": "%Y-%m-%d %H:%M:%S %Z"},
    ],
)
def test_the_letters_of_a_named_zone_settle_its_repeated_hour(options):
    edit("zone_letters.csv", "11:15:10 EST,", "01:30:00 EDT,x\na,2024-11-03 01:30:00 EST,")
    log, _ = read("zone_letters.csv", subject="client", time="joined", place="ap", **options)
    assert log["time"].dt.tz_convert("UTC").dt.hour.tolist() == [13, 5, 6]


@pytest.mark.parametrize("tz", [None, "Europe/Berlin"])
def test_other_letters_are_refused_by_name(tz):
    with pytest.raises(ValueError, match=r"letters 'EDT' \(line 2\)"):
        read_events("zone_letters.csv", subject="client", time="joined", place="ap", tz=tz)


def test_notes_are_summed_over_a_folder():
    options = {"subject": "tag", "time": "when", "place_from_file": True}
    with pytest.warns(EventLogWarning) as caught:
        read_events("boxes", **options)
    told = {each.message.args[0].kind: str(each.message) for each in caught}
    assert len(caught) == len(told) == 3
    text = "".join(path.read_text() for path in Path("boxes").iterdir())
    n_empty, n_rows = text.count("battery"), text.count("\n") - text.count("when")
    assert f"Skipped {n_empty} of {n_rows} rows" in told["incomplete"]
    assert told["stray_times"].startswith("In 'box13.txt'")
    _, by_file = read_events("boxes", return_notices=True, **options)
    assert sum(len(each.rows) for each in by_file if each.kind == "incomplete") == n_empty


def test_the_places_that_are_counted_are_those_of_the_sightings(adhmm):
    assert "2 sightings at 2 places" in words(adhmm(f"{FIT} passing.csv").out)


def test_the_deprecation_of_another_library_is_no_note():
    notes = []
    with noting(notes):
        warnings.warn("old", type("Old", (UserWarning, DeprecationWarning), {}), stacklevel=1)
        warnings.warn("x is deprecated", UserWarning, stacklevel=1)
        warnings.warn("Mind this.", UserWarning, stacklevel=1)
    assert notes == ["Mind this."]


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (
            "DET_DESC,Device Time (UTC),Time,Time Offset (h),Time Correction (s),Serial Number,"
            f"Full ID\nDET,{DAY},2024-03-01 03:30:00,2,-1800,48,A",
            {"time": "Time", "source_tz": "UTC+2"},
        ),
        (
            "detection_datetime,detection_corrected_datetime,transmitter_id,installation_name,"
            f"station_name\n{DAY},2024-03-01 01:30:00,A,Bay,Reef\n{NEXT},NA,A,Bay,Reef",
            {"time": "detection_corrected_datetime"},
        ),
    ],
)
def test_a_correction_above_a_step_gets_a_note_whose_advice_helps(text, advice):
    def notes(step, log):
        notices = EventBinner(step).fit(log).report_.notices
        return [each.message for each in notices if each.kind == "unused_correction"]

    Path("a.csv").write_text(text)
    log, _ = read("a.csv", tz="Asia/Tokyo")
    with pytest.warns(EventLogWarning, match="1,800 s"):
        assert f"time={advice['time']!r}" in notes("10min", log)[0]
    assert notes("1h", log) == []
    log, _ = read("a.csv", tz="Asia/Tokyo", **advice)
    assert (log["time"][0].strftime("%H:%M"), notes("10min", log)) == ("10:30", [])


SPEED = "--places speed_places.csv --max-speed 25km/h"


# The earlier numbers of sightings are those that version 0.3.0 gives.
@pytest.mark.parametrize(
    ("flags", "n_earlier", "n_now"),
    [
        (
            f"{IMOS} imos_tags.csv --subjects-columns {NAMES},end=transmitter_recovery_datetime",
            1,
            3,
        ),
        ("motus_from_r.csv --tz America/Toronto", 4, 2),
        ("buoy.csv --places buoy_places.csv --max-speed 2m/s --step 10min", 6, 18),
        (f"speed_autumn.csv {SPEED} --tz Europe/Berlin", 3, 4),
        (f"speed_nested.csv --end end {SPEED} --step 10min", 4, 3),
    ],
)
@pytest.mark.slow
def test_a_fit_keeps_the_rules_of_its_edition(adhmm, monkeypatch, flags, n_earlier, n_now):
    assert f": {n_now} sighting" in words(adhmm(f"{FIT} {flags}").out)
    with monkeypatch.context() as patch:
        patch.delitem(editions.EDITIONS, 4)
        adhmm(f"{FIT} {flags} --out old")
    for folder, n in [("old", n_earlier), ("out", n_now)]:
        said = adhmm(f"predict {folder} {flags.split()[0]} --out again").out
        assert f": {n} sighting" in words(said)
