"""`predict` reads a log as the release that made the fit read it."""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from adhmm_sklearn.io import editions

pytestmark = pytest.mark.usefixtures("no_pictures")
NOTE = "read as the earlier release that made the fit read it"
FATHOM = (Path(__file__).parent / "inputs/fathom_sensor_rows.csv").read_text()
MOVEBANK = "timestamp,location-lat,location-long,visible,individual-local-identifier,site\n"


def as_of_version_0_2(path):
    """That release stored the same, but for the edition of the rules."""
    with zipfile.ZipFile(path) as new, zipfile.ZipFile("old.adhmm", "w") as old:
        manifest = json.loads(new.read("manifest.json"))
        del manifest["command"]["rules"]
        for name in new.namelist():
            old.writestr(name, json.dumps(manifest) if name == "manifest.json" else new.read(name))


# The sightings are those that version 0.2.0 gives.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("log", "flags", "sightings"),
    [
        ("subject,Time (Etc/GMT+5),place\na,2024-07-15 12:00,x", "--time 2 --tz UTC", [("a", 7)]),
        ("subject,Time (UTC\u20135),place\na,2024-07-15 12:00,x", "--time 2 --tz UTC", [("a", 12)]),
        ("subject |time|place\nk       |2025-05-05 08:00|hall", "", [("k       ", 8)]),
        (FATHOM, "", [("A69-1601-11", 10)]),
        (
            MOVEBANK + "2024-07-15 12:00,1,2,true,b,x\n2024-07-15 13:00,1,2,false,b,x",
            "--time timestamp --place site --tz Asia/Tokyo",
            [("all", 12), ("all", 13)],
        ),
        (
            "subject,time,latitude,longitude\na,2024-07-15 12:00,0,0\na,2024-07-15 13:00,1,1",
            "--grid 1km",
            [("a", 12), ("a", 13)],
        ),
    ],
)
def test_an_earlier_fit_keeps_its_reading_with_a_note(adhmm, monkeypatch, log, flags, sightings):
    Path("log.csv").write_text(log)
    adhmm(f"fit log.csv --step 1h --no-check --pooled --out out {flags}")
    assert NOTE not in adhmm("predict out log.csv --out new").out
    as_of_version_0_2("out/model.adhmm")
    later = editions.latest_rules()._replace(edition=max(editions.EDITIONS) + 1)
    monkeypatch.setitem(editions.EDITIONS, later.edition, later)
    assert NOTE not in adhmm("predict out log.csv --out new").out
    assert NOTE in adhmm("predict old.adhmm log.csv --out old").out
    rows = pd.read_csv("old/timeline.csv", parse_dates=["time"]).query("observed")
    assert list(zip(rows["subject"], rows["time"].dt.hour, strict=True)) == sightings


def test_there_is_no_note_where_the_rules_agree(adhmm, make_log):
    make_log()
    adhmm("fit log.csv --step 1h --no-check --out out")
    as_of_version_0_2("out/model.adhmm")
    result = adhmm("predict old.adhmm log.csv --out old")
    assert (result.status, NOTE in result.out) == (0, False)
