"""Times, durations, labels and folders as people and their programs write them."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest

from adhmm_sklearn import EventBinner, read_events
from adhmm_sklearn.events import read_places, read_subjects

LOG = "subject,time,place\na,2025-05-05 08:00,x\n"


def times(rows, column=1):
    return [row[column][:16] for row in rows]


def test_hours_from_24_on_are_of_the_next_day(read):
    text = "day,clock,place\n31/03/2025,23:40,x\n31/03/2025,24:20:00,x\n31/03/2025,47:05,x\n"
    rows, notices = read(text, time=("day", "clock"))
    assert times(rows) == ["2025-03-31 23:40", "2025-04-01 00:20", "2025-04-01 23:05"]
    assert notices["next_day"].rows == (3, 4)
    assert times(read("time,place\n2025-12-31T24:00+01:00,x")[0]) == ["2026-01-01 00:00"]


@pytest.mark.parametrize("time", ["2025-03-03 24:20", "2025-03-03 25:00", "2025-03-03 24:00:30"])
def test_in_one_column_only_midnight_is_clear(read, time):
    with pytest.raises(ValueError, match=f"Cannot read the time '{time}'"):
        read(f"time,place\n{time},x")


def test_a_sheet_holds_late_hours_as_durations_and_open_ends_as_dates(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["day", "clock", "until", "place"])
    for clock in (dt.time(23, 40), dt.timedelta(hours=24, minutes=20)):
        book.active.append([dt.date(2025, 3, 3), clock, dt.datetime(9999, 12, 31), "x"])
    book.save(tmp_path / "log.xlsx")
    rows, notices = read(tmp_path / "log.xlsx", time=("day", "clock"), end="until")
    assert times(rows) == times(rows, 3) == ["2025-03-03 23:40", "2025-03-04 00:20"]
    assert notices["open_end"].rows == (2, 3)


@pytest.mark.parametrize("half", ["p. m.", "p.m.", "P.M.", "p.\u00a0m.", "p.m"])
def test_dotted_halves_of_the_day(read, half):
    text = f"time,place\n25/03/2025 1:40 {half},x\n26/03/2025 12:10 a. m.,x\n"
    assert times(read(text)[0]) == ["2025-03-25 13:40", "2025-03-26 00:10"]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2025-01-13", "9999-12-31"),
        ("2025-01-13 10:00:00.9999", "9999-12-31 23:59:59.9999999"),
        ("13.01.2025", "31.12.9999"),
        ("1/13/2025 10:00", "12/31/9999 12:00 AM"),
        ("2025-01-13T10:00Z", "9999-12-31T23:59Z"),
        ("1736762400", "253402300799"),
    ],
)
@pytest.mark.parametrize(("reader", "first"), [(read_places, "place"), (read_subjects, "subject")])
def test_an_end_in_the_year_9999_is_empty(write, reader, first, start, end):
    text = f"{first},start,end\na,{start},{end}\nb,,{start}\n"
    table, notices = reader(write(text), return_notices=True)
    assert table["end"].dt.day.fillna(0).tolist() == [0, 13]
    assert [each.rows for each in notices if each.kind == "open_end"] == [(2,)]


def test_a_start_in_the_year_9999_is_still_refused(read):
    with pytest.raises(ValueError, match=r"outside the years|Cannot read"):
        read("time,place\n9999-12-31 00:00,x")


def test_the_order_is_judged_over_all_columns_or_refused(read):
    text = "time,end,place\n01/03/2024 22:30,{}/2024 10:00,x\n"
    assert times(read(text.format("13/03"), end="end")[0]) == ["2024-03-01 22:30"]
    assert times(read(text.format("03/13"), end="end")[0]) == ["2024-01-03 22:30"]
    with pytest.raises(ValueError, match=r"ambiguous: '01/03/2024 22:30' \(line 2\)"):
        read(text.format("04/03"), end="end")


@pytest.mark.parametrize(("joint", "time"), [(",", ("date", "from")), (" ", "date from")])
@pytest.mark.parametrize("zones", [{}, {"source_tz": "UTC", "tz": "Etc/GMT-9"}])
def test_an_end_that_is_a_time_of_day_takes_the_starts_date(write, joint, time, zones):
    stays = [
        "date;from,to",
        "14.03.2024;09:00,5:00 PM",
        "14.03.2024;22:00,06:30",
        "15.03.2024;07:00,",
    ]
    path = write("".join(f"{stay.replace(';', joint)},place\n" for stay in stays))
    log, notices = read_events(path, time=time, end="to", return_notices=True, **zones)
    assert ((log["end"] - log["time"]) / pd.Timedelta("1h")).tolist() == [8, 8.5, 0]
    assert [each.rows for each in notices if each.kind == "overnight"] == [(3,)]


def test_advice_that_was_followed_is_not_given_again(read):
    with pytest.raises(ValueError, match="Cannot read") as caught:
        read("day,clock,place\n2024-03-14,noon,x", time=("day", "clock"))
    assert "two columns" not in str(caught.value)


def minutes(write, *durations, **options):
    text = "time;lasts;place\n" + "".join(f"2024-03-04 10:00;{each};x\n" for each in durations)
    log = read_events(write(text), subject=None, duration="lasts", **options)
    return ((log["end"] - log["time"]) / pd.Timedelta("1min")).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[("PT1.5H", 90), ("PT1,5H", 90), ("P0.5D", 720), ("P1W", 10_080), ("PT90.6S", 1.51)],
        *[("P0Y0M1DT2H3M", 1_563), ("2 hrs 5 mins", 125), ("1 hour and 30 minutes", 90)],
        *[("2 Hrs. 30 secs", 120.5), ("1,5 h", 90), ("2 weeks", 20_160), ("1d 2h", 1_560)],
    ],
)
def test_durations(write, text, expected):
    assert minutes(write, text) == [pytest.approx(expected, rel=1e-9)]


@pytest.mark.parametrize(
    "texts", [["P1M"], ["P1Y"], ["PT"], ["2 months"], ["1,500"], ["1.200", "30,5"]]
)
def test_durations_that_have_no_one_length_are_refused(write, texts):
    with pytest.raises(ValueError, match=rf"duration '{texts[0]}' \(line 2\)"):
        minutes(write, *texts, duration_unit="min")


def test_a_duration_that_ends_in_the_second_pass_covers_the_first(write):
    path = write("time,lasts,place\n2024-10-27 01:30,100min,x")  # to 02:10, after the change
    log = read_events(path, subject=None, duration="lasts", tz="Europe/Berlin")
    assert len(EventBinner("10min", tz="Europe/Berlin").fit_transform(log)) == 3 + 6


@pytest.mark.parametrize(
    ("name", "hour"),
    [
        *[("Time (Etc/GMT-3)", 9), ("Time (UTC\u22125)", 17), ("time UTC\uff0b2", 10)],
        *[("Time (America/Port-au-Prince)", 16), ("Date/Time (UTC)", 12), ("time (Etc/UTC)", 12)],
        *[("Time (UTC, 24h)", 12), ("Time.UTC.", 12), ("Time (UTC+05:30)", 6)],
        *[("Time..UTC.5.", None), ("Time UTC (-5)", None), ("Time (UTC+1/+2)", None)],
        *[("Time (Pacific Standard Time)", None), ("(UTC-05:00) Eastern Time", None)],
        *[("time_etc_gmt+5", None), ("Time (UTC+5,5)", None)],
    ],
)
def test_zones_in_headers(read, name, hour):
    rows, notices = read(f"{name};place\n2024-07-15 12:00;x", time=name, tz="UTC")
    assert (int(rows[0][1][11:13]), "unclear_zone" in notices) == (hour or 12, hour is None)


@pytest.mark.parametrize(
    "text",
    [
        "| subject | time | place |\n|:--|--:|---|\n| k | {0} | hall |\n| k | {0} | bath room |\n",
        "|subject|time|place     |\n|---|---|---|\n|k      |{0}|     hall|\n|k|{0}|bath room|\n",
        "subject,time,place\nk,{0},hall     \nk,{0},bath room\n",
    ],
)
def test_padding_is_no_part_of_a_label(read, text):
    rows, notices = read(text.format("2025-05-05 08:00"))
    assert [(row[0], row[2]) for row in rows] == [("k", "hall"), ("k", "bath room")]
    assert "padded" in notices


def test_a_stray_space_is_still_kept_and_pointed_out(read):
    rows, notices = read(LOG + "a,2025-05-05 09:00,x \n")
    assert ([row[2] for row in rows], list(notices)) == (["x", "x "], ["similar_labels"])


def test_zero_is_no_part_of_a_position(write):
    path = write("time,place,y,x\n2024-03-04,a,0,0\n2024-03-05,a,0,5\n")
    log, notices = read_events(path, subject=None, latitude="y", longitude="x", return_notices=True)
    assert log["longitude"].fillna(-1).tolist() == [-1, 5]
    assert [(each.kind, each.rows) for each in notices] == [("zero_position", (2,))]


def test_the_labels_of_a_side_table_are_checked_as_a_logs_are(write):
    text = "subject;tag;size;\npike;9,85121E+14;007;\nPike;NA;;\n"
    table, notices = read_subjects(write(text), return_notices=True)
    assert {each.kind for each in notices} == {"rounded_labels", "similar_labels", "like_missing"}
    assert table["size"].fillna("").tolist() == ["007", ""]


def test_a_column_may_serve_as_the_place_or_subject_whatever_its_name(write):
    table = read_places(write("receiver,start\nR1,2024-01-01\n"), columns={"place": "receiver"})
    assert list(table) == ["place", "start", "end"]
    assert list(read_subjects(write("tag,sex\nT,f\n"), columns={"subject": "tag"})) == [
        "subject",
        "sex",
    ]


@pytest.mark.parametrize(
    "other",
    [
        "[phase 1]\nstart = 2025-05-05 12:00\n[phase 2]\nstart = 2025-05-06 12:00\n",
        "Reader: north\nLast download: 2025-05-05 12:00\n",
        '{\n "gain": 3,\n "since": "2025-05-05 12:00"\n}',
        "These are the logs of the north cage, as they came.\n",
    ],
)
def test_a_file_with_no_sighting_is_left_out_of_a_folder(read, write, other):
    write(other, "notes.txt")
    rows, notices = read(write(LOG).parent)
    assert len(rows) == 1
    assert "In 'notes.txt'" in notices["no_events"].message


@pytest.mark.parametrize(
    "other",
    [
        "tag,when,where\nb,2025-05-05 09:00,y\n",
        "b 5 mai 2025 9h00 y\n",
        "b,1746435600,y\n",
        "TAG: 01 2025-05-05 09:00 b\nTAG: 01 2025-05-05 10:00 b\n",
        "tag=b time=2025-05-05T09:00 place=y\n",
        '{"subject": "b", "time": "2025-05-05 09:00", "place": "y"}\n',
        "VEMCO DATA LOG,2.0.0\nDET,2025-07-01 10:00:00,,48,A\n",
    ],
)
def test_a_log_that_cannot_be_read_still_stops_the_run(read, write, other):
    write(other, "more.txt")
    with pytest.raises(ValueError, match=r"In 'more\.txt'"):
        read(write(LOG).parent)
