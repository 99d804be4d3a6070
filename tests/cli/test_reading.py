import csv
import datetime as dt
import gzip
import json
import re
import shlex
import zipfile
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from adhmm_sklearn import EventBinner
from adhmm_sklearn.cli.arguments import parse
from adhmm_sklearn.cli.messages import noting
from adhmm_sklearn.cli.reading import Reading, read_input
from tests.expected import (
    DATE_ORDER,
    EXPORT,
    FAR_TIMES,
    LONG_GAP,
    RECEIVERS,
    SELECTED_ROWS,
    STATED_ZONE,
    expecting,
)

pytestmark = pytest.mark.usefixtures("no_pictures")
FIT = "fit --step 1h --out out"
VUE = "Date and Time (UTC),Receiver,Transmitter\n" + "".join(
    f"2024-07-01 {hour}:00:00,RX-{hour % 2},T1\n" for hour in (16, 17, 19)
)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Write files into the current folder, by their names without ".csv"."""
    monkeypatch.chdir(tmp_path)

    def files(**contents):
        for name, content in contents.items():
            Path(f"{name}.csv").write_text(content)

    return files


def read(line, *stored):
    """Give the input of a fit's command line, or with stored options that of a predict."""
    notes = []
    with noting(notes):
        start = "predict model --out ." if stored else "fit --step 1h --out ."
        found = read_input(parse(shlex.split(f"{start} {line}")), *stored)
    return found, " ".join(notes)


def observed(folder="out"):
    rows = pd.read_csv(f"{folder}/timeline.csv", dtype=str).query("observed == 'true'")
    return list(zip(rows["time"].str[8:13], rows["place"], strict=True))


def test_a_folder_of_bare_logs_is_fitted_and_predicted_alike(adhmm, files):
    Path("logs").mkdir()
    Path("logs/weir.log").write_text(
        "MSG ready\nTAG  2024-03-14 08:10 f1\nTAG 2024-03-14 12:00 ?\n"
    )
    Path("logs/pool.log").write_text("TAG\t2024-03-14 10:00 f1\n")
    form = "--no-header --delimiter whitespace --where 1=TAG --na ? --place-from-file"
    result = adhmm(f"{FIT} logs {form} --date 2 --time 3 --subject 4")
    assert observed() == [("14T08", "weir"), ("14T10", "pool")]
    assert "In 'weir.log': Skipped 1 of 2 rows (line 3)" in result.out
    assert adhmm("predict out logs/weir.log logs/pool.log --out again").status == 0
    assert observed("again") == observed()
    assert "--out is the log's folder" in adhmm("predict out logs --out logs").err


def test_the_nights_of_stays_are_observed(adhmm, files):
    rows = [
        f"p,2024-03-0{day} {start},2024-03-0{day + later} {end},{place}\n"
        for day in (4, 5)
        for start, later, end, place in [
            ("21:00", 0, "21:05", "kitchen"),
            ("22:00", 1, "02:00", "bed"),
        ]
    ]
    files(log="subject,start,end,place\n" + "".join(rows))
    adhmm(f"{FIT} log.csv --time start --end end")
    nights = ["04T22", "04T23", "05T00", "05T01", "05T22", "05T23", "06T00", "06T01"]
    assert [time for time, place in observed() if place == "bed"] == nights
    adhmm("predict out log.csv --out again")
    assert observed("again") == observed()


@pytest.mark.slow
def test_a_headers_zone_is_believed_unless_the_fit_did_not(adhmm, files):
    files(log=VUE)
    columns = "--subject", "Transmitter", "--time", "Date and Time (UTC)", "--place", "Receiver"
    result = adhmm(f"{FIT} log.csv --tz America/New_York", *columns)
    assert all(told in result.out for told in ("converted to America/New_York", "--away"))
    assert "--away" not in adhmm("predict out log.csv --out new").out
    assert [time for time, _ in observed("new")] == ["01T12", "01T13", "01T15"]

    # The first release stored the same options, without this key.
    with zipfile.ZipFile("out/model.adhmm") as new, zipfile.ZipFile("old.adhmm", "w") as old:
        manifest = json.loads(new.read("manifest.json"))
        del manifest["command"]["believes_header"]
        for name in new.namelist():
            old.writestr(name, json.dumps(manifest) if name == "manifest.json" else new.read(name))
    assert "as in the fit by an earlier release" in adhmm("predict old.adhmm log.csv --out old").out
    assert [time for time, _ in observed("old")] == ["01T16", "01T17", "01T19"]


def test_what_a_header_filled_in_does_not_bind_the_next_log(files):
    files(vue=VUE, plain="subject,time,place\nT1,2024-07-01 16:00,RX-0\n")
    stored = Reading.rebuild(read("vue.csv")[0].reading.describe())
    assert read("plain.csv", stored, ZoneInfo("Asia/Tokyo"))[0].log["time"][0].hour == 16


def test_an_option_of_predict_replaces_the_fits_alternative(files):
    files(weir="time,place,lasts,until\n2024-07-01 16:00,x,1h,2024-07-01 19:00\n")
    stored = read("weir.csv --place-from-file --duration lasts")[0].reading
    row = read("weir.csv --place place --end until", stored)[0].log.iloc[0]
    assert (row["place"], row["end"].hour) == ("x", 19)


@pytest.mark.parametrize(
    "flags", ["", "--place place,3 --na NA --na ?", "--where x=1 --no-subject"]
)
def test_options_come_back_from_their_stored_form(files, flags):
    files(log="time,place,x\n2024-07-01,weir,1\n")
    reading = read(f"log.csv {flags}")[0].reading
    assert Reading.rebuild(json.loads(json.dumps(reading.describe()))) == reading


@pytest.mark.parametrize("options", [{"colour": "red"}, {"where": ["a"]}, {"na": [1]}, {"time": 3}])
def test_unknown_stored_options_are_refused(options):
    with pytest.raises(ValueError, match="unknown"):
        Reading.rebuild({"reading": options})


def test_a_flag_given_twice_gets_a_note(files):
    files(log="subject,time,array,no\nf,2024-07-01,N,1\n")
    notes = read("log.csv --place array --place no --step 2h --tz UTC --tz UTC")[1]
    assert re.findall(r"(--\w+) was given more than once", notes) == ["--step", "--place"]
    assert "--place a,b" in notes


def test_the_table_of_places_is_completed_from_the_log(files):
    files(
        log="time,place,y,x\n"
        + "".join(f"2024-07-01,{row}\n" for row in ("a,1,2", "b,3,5", "b,5,5", "c,7,8")),
        sites="site;from;latitude;longitude\na;2024-01-01;10;20\nb;2024-02-01;;\n",
    )
    assert read("log.csv")[0].places is None
    table = "--places sites.csv --places-columns place=site,start=from"
    places = read(f"log.csv --latitude y --longitude x {table}")[0].places
    assert places.iloc[:, :3].to_numpy().tolist() == [["a", 10, 20], ["b", 4, 5], ["c", 7, 8]]
    assert places["start"].dt.month.fillna(0).tolist() == [1, 2, 0]
    cells = read("log.csv --latitude y --longitude x --grid 1km")[0]
    assert set(cells.places["place"]) == set(cells.log["place"])


@pytest.mark.parametrize("table", ["place~start\nx~07_2024_02\n", "place,start\nx,2024-07-02\n"])
def test_the_table_may_be_in_the_logs_form_or_its_own_and_in_its_folder(files, table):
    files(log="time~place\n07_2024_01~x\n", sites=table)
    form = "--no-subject --delimiter ~ --time-format %m_%Y_%d"
    options = parse(f"fit . --step 1h --out .. --places sites.csv {form}".split())
    log, places, *_ = read_input(options)
    assert (len(log), places["start"][0]) == (1, pd.Timestamp("2024-07-02"))


@pytest.mark.parametrize(
    ("flags", "status", "told"),
    [
        ("bare.csv", 1, "--no-header"),
        ("bare.csv log.csv", 1, "In 'bare.csv'"),
        ("log.csv --where kind", 2, "COL=VALUE"),
        ("log.csv --grid 5 --latitude 1 --longitude 2", 1, "--grid must be"),
        ("log.csv --end a --duration b", 2, "not allowed with"),
        ("log.csv --places log.csv", 1, "--places-columns place=COL"),
        ("log.csv --places absent.csv", 1, "absent.csv"),
        ("log.csv --places log.csv --places-columns lat=y", 2, "among place, latitude"),
        ("log.csv --places-columns place=y", 1, "--places names"),
    ],
)
def test_bad_input_gets_one_line_with_the_flag_that_mends_it(adhmm, files, flags, status, told):
    files(log=VUE, bare="u1,2024-03-04 08:00,weir\n")
    result = adhmm(f"{FIT} {flags}")
    assert (result.status, result.err.count("\n")) == (status, 1)
    assert told in result.err


def records(path, **dialect):
    with gzip.open(path, "rt", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **dialect))


def detroit(text):
    instant = dt.datetime.fromisoformat(text + "Z")
    return instant.astimezone(ZoneInfo("America/Detroit")).replace(tzinfo=None)


def plainly_parsed(path):
    """Yield a subject, a local time and a place for each instant at which an export has one."""
    match path.name.partition(".")[0]:
        case "vue":
            for row in records(path):
                yield row["Transmitter"], detroit(row["Date and Time (UTC)"]), row["Receiver"]
        case "glatos_detections":
            for row in records(path):
                yield row["animal_id"], detroit(row["detection_timestamp_utc"]), row["station"]
        case "ptagis":
            for row in records(path):
                time = dt.datetime.strptime(row["Event Date Time Value"], "%m/%d/%Y %I:%M:%S %p")
                yield row["Tag Code"], time, row["Event Site Code Value"]
        case "orfid":
            for row in records(path, delimiter="\t"):
                start = dt.datetime.fromisoformat(row["ARR"])
                lasts = dt.datetime.fromisoformat("0001-01-01 " + row["DUR"]) - dt.datetime.min
                for time in (start, max(start, start + lasts - dt.timedelta.resolution)):
                    yield row["TAG"], time, row["SCD"]
        case "biomark":
            for line in gzip.decompress(path.read_bytes()).decode().splitlines():
                if line.startswith("TAG:"):
                    _, _, antenna, day, clock, tag = line.split()
                    yield tag, dt.datetime.strptime(day + clock, "%m/%d/%Y%H:%M:%S.%f"), antenna


PAGE = (Path(__file__).parents[2] / "docs/input.md").read_text().replace("\\\n", "")
COMMANDS = re.findall(r"^adhmm (fit \S+\.gz .*)", PAGE, re.MULTILINE)


def test_the_commands_in_the_docs_cover_every_real_export(real_data):
    assert all(path.name in " ".join(COMMANDS) for path in (real_data / "exports").iterdir())


@expecting(DATE_ORDER, EXPORT, FAR_TIMES, LONG_GAP, RECEIVERS, SELECTED_ROWS, STATED_ZONE)
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[1])
def test_a_real_export_agrees_with_a_plain_parse(real_data, monkeypatch, command):
    monkeypatch.chdir(real_data / "exports")
    options = parse(shlex.split(command))
    step, expected = pd.Timedelta(options.step).to_pytimedelta(), {}
    for who, time, place in plainly_parsed(options.file[0]):
        expected.setdefault((who, time - (time - dt.datetime.min) % step), set()).add(place)

    binner = EventBinner(options.step, compact=True)
    X = binner.fit_transform(read_input(options).log)
    states = (X["symbol"].astype(int) - 1).clip(lower=X.get("state", 0)).clip(lower=0)
    seen = binner.timeline(X, states).query("observed")
    found = {
        (who, time): place for who, time, place in seen[["subject", "time", "place"]].to_numpy()
    }
    assert found.keys() == expected.keys()
    assert all(place in expected[key] for key, place in found.items())


def test_the_real_receivers_agree_with_a_plain_parse(real_data, monkeypatch):
    monkeypatch.chdir(real_data / "exports")
    (command,) = (each for each in COMMANDS if "--places" in each)
    with noting([]):
        places = read_input(options := parse(shlex.split(command))).places
    rows = records(options.places)
    assert places["place"].tolist() == [row["station"] for row in rows]
    for ours, theirs in {"latitude": "deploy_lat", "longitude": "deploy_long"}.items():
        assert places[ours].tolist() == [float(row[theirs]) for row in rows]
    for ours, theirs in {"start": "deploy_date_time", "end": "recover_date_time"}.items():
        times = [detroit(row[theirs]) if row[theirs] else pd.NaT for row in rows]
        assert places[ours].dt.tz_localize(None).tolist() == times


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--tz UTC --place x",
        "--place 'a,b'",
        "--place x,place",
        "--place 3",
        "--na NA",
        "--where x=1",
        "--place-from-file",
    ],
)
def test_the_options_survive_storing(files, flags):
    files(log="time;place;x;a,b\n2024-07-01;weir;1;2\n")
    reading = read(f"log.csv {flags}")[0].reading
    assert Reading.rebuild(json.loads(json.dumps(reading.describe()))).options == reading.options
