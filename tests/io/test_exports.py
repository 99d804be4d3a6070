"""Invented rows under the headers that each program's documentation or public files show."""

import csv
import gzip

import pandas as pd
import pytest

from adhmm_sklearn import EventBinner, read_events
from adhmm_sklearn.events import read_subjects
from tests.expected import EXPORT, LONG_GAP, NEVER_SEEN, expecting

MOVEBANK = (
    "event-id,visible,timestamp,location-long,location-lat,tag-local-identifier,"
    "individual-local-identifier\n"
    '1,true,2021-07-13 06:00:00.000,8.95,47.81,"9","Ada"\n'
    '2,false,2021-07-13 07:00:00.000,18.95,47.81,"9","Ada"\n'
    '3,true,2021-07-13 08:00:00.000,,,"9","Ada"\n'
)
MOTUS = (
    '"","hitID","ts","tsCorrected","motusTagID","motusFilter","recvDeployLat","recvDeployLon",'
    '"recvDeployName"\n'
    '"1",11,1626159600.25,1626156000.25,16011,1,47.81,8.95,"Spit"\n'
    '"2",12,1626163200.5,1626159600.5,16011,0,47.81,8.95,"Spit"\n'
    '"3",13,1626166800.5,1626163200.5,16011,1,NA,NA,NA\n'
)
IMOS = (
    "detection_datetime,transmitter_id,transmitter_deployment_id,installation_name,station_name,"
    "receiver_deployment_longitude,receiver_deployment_latitude\n"
    "2021-07-13 06:00:00,A69-9002-1,501,Reef,Reef 2,8.95,47.81\n"
    "2021-07-13 07:00:00,A69-9002-3,NA,Reef,Reef 2,8.95,47.81\n"
)
ETN = (
    "detection_id,date_time,acoustic_tag_id,animal_id,station_name,deploy_latitude,"
    "deploy_longitude\n1,2021-07-13 06:00:00,A69-1601-1,304,de-1,47.81,8.95\n"
)
FATHOM = (
    "VEMCO DATA LOG,2.0.0\nDET_DESC,Device Time (UTC),Time,Serial Number,Full ID\n"
    "DET_SENS_DESC,Device Time (UTC),Time,{}\nDET,2025-07-01 10:00:00,,48,A\n"
    "DET_SENS,2025-07-01 11:00:00,,48,B,3.5\n"
)


def with_header(text, old, new):
    header, rows = text.split("\n", 1)
    return f"{header.replace(old, new)}\n{rows}"


@pytest.mark.parametrize(
    ("text", "options", "subject", "place"),
    [
        *[(with_header(MOVEBANK, "-", j), {"grid": "1000km"}, "Ada", None) for j in "-_."],
        (MOVEBANK.replace("false", "FALSE"), {"grid": "1000km", "time": "timestamp"}, "Ada", None),
        (MOTUS, {}, "16011", "Spit"),
        (IMOS, {}, "501", "Reef 2"),
        (ETN, {}, "304", "de-1"),
    ],
)
def test_an_export_needs_no_names_and_is_in_utc(read, text, options, subject, place):
    (row,), notices = read(text, tz="Asia/Tokyo", **options)
    assert pd.Timestamp(row[1]).floor("s").isoformat() == "2021-07-13T15:00:00+09:00"
    assert (row[0], row[3:]) == (subject, ("47.81", "8.95"))
    assert "grid" in options or row[2] == place
    assert ("receivers" in notices) == ("grid" not in options)


def test_rows_that_the_program_rejects_are_skipped_unless_asked_for(read):
    assert read(MOVEBANK, grid="1km", where={"tag-local-identifier": 9})[1]["flagged"].rows == (3,)
    assert len(read(MOVEBANK, grid="1km", where={"visible": ["true", "false"]})[0]) == 2
    assert read(MOTUS)[1]["flagged"].rows == (3,)


def test_movebank_has_no_places_and_the_error_says_how_to_make_them(read):
    with pytest.raises(ValueError, match="grid='500m'"):
        read(MOVEBANK)


def test_the_zone_of_an_export_is_that_of_its_own_column_alone(read):
    rows, _ = read(
        ETN.replace("detection_id", "local").replace("\n1,", "\n2021-07-13 08:00,"),
        time="local",
        tz="Asia/Tokyo",
    )
    assert rows[0][1] == "2021-07-13 08:00:00"


def test_the_sensor_rows_of_fathom_count_if_their_columns_agree(read):
    text = FATHOM.format("Serial Number,Full ID,Sensor Value")
    assert [row[0] for row in read(text)[0]] == ["A", "B"]
    assert [row[0] for row in read(text, where={1: "DET"})[0]] == ["A"]
    with pytest.raises(ValueError, match="DET_SENS rows have other columns"):
        read(FATHOM.format("Full ID,Serial Number,Sensor Value"))


@expecting(EXPORT, LONG_GAP, NEVER_SEEN)
def test_the_real_files_of_etn_agree_with_a_plain_parse(real_data):
    log, notices = read_events(real_data / "demer/detections.csv.gz", return_notices=True)
    with gzip.open(real_data / "demer/detections.csv.gz", "rt") as file:
        rows = list(csv.DictReader(file))
    assert log["subject"].tolist() == [row["animal_id"] for row in rows]
    assert log["place"].tolist() == [row["station_name"] for row in rows]
    assert (log["time"] == pd.to_datetime([row["date_time"] for row in rows])).all()
    assert "'de-12'" in {each.kind: each.message for each in notices}["moved"]

    animals = pd.read_csv(real_data / "demer/animals.csv", dtype=str).set_index("animal_id")
    binner = EventBinner("1D", subjects=read_subjects(real_data / "demer/animals.csv"))
    X = binner.fit_transform(log)
    firsts = binner.timeline(X, X["symbol"].astype(int).clip(lower=1) - 1).groupby("subject")[
        "time"
    ]
    released = animals["release_date_time"].str[:10]
    assert firsts.min().dt.strftime("%Y-%m-%d").to_dict() == released.drop(["371", "372"]).to_dict()
    assert binner.subjects_["sex"].to_dict() == animals["sex"].to_dict()
