"""Files that are not one tidy table: no header, kinds of record, rulers, runs of spaces."""

import csv
import datetime as dt

import pandas as pd
import pytest

from adhmm_sklearn import read_events
from adhmm_sklearn.messages.text import InputError

ROWS = [
    ("u1", "2024-03-14 08:00:00", "501"),
    ("u1", "2024-03-14 12:00:00", "3"),
    ("u2", "2024-03-15 09:00:00", "501"),
]
BARE = "".join(f"{who},{time},10.5,{place}\n" for who, time, place in ROWS)
HEADER = "subject,time,level,place\n"
NUMBERS = {"header": False, "subject": 1, "time": 2, "place": 4}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"subject": "1", "time": "2", "place": "4"},
        {"time": 2, "place": 3},  # a cell of the second row
        {"subject": "u1", "time": "2024-03-14 08:00:00", "place": "501"},
    ],
)
@pytest.mark.parametrize("title", ["", "Reader 7\n"])
def test_a_row_of_data_is_never_taken_for_a_header(read, title, options):
    with pytest.raises(InputError, match=r"no header.*header=False") as caught:
        read(title + BARE, **options)
    assert caught.value.message.rows == (1 + bool(title),)


@pytest.mark.parametrize(
    "time", ["14 Mar 2024 08:00", "March 14, 2024", "1710403200", "45365.33", "20240314T0800"]
)
def test_data_is_known_by_any_spelling_of_a_time(read, time):
    with pytest.raises(ValueError, match="header=False"):
        read(f"u1;{time};weir\n" * 2, time=2, place=3)


@pytest.mark.parametrize(
    "content",
    [
        BARE,
        BARE.replace(",", "\t"),
        BARE.replace(",", ";").replace(".", ","),
        BARE.replace(",", ", "),
        BARE.replace("\n", ",\r\n"),
        BARE.replace("2024-03-14", "14 Mar 2024").encode("utf-16"),
        "\n" + BARE.replace("\n", "\n\n"),
    ],
)
def test_with_no_header_columns_come_by_number(read, content):
    assert read(content, **NUMBERS) == (ROWS, {})


@pytest.mark.parametrize("title", ["Reader 7", "Reader 7,2024-03-01", "a,b,c,d,e,f"])
def test_a_title_over_bare_rows_is_skipped_with_a_notice(read, title):
    rows, notices = read(f"{title}\n\n{BARE}", **NUMBERS)
    assert (rows, notices["skipped_lines"].rows) == (ROWS, (1,))


def test_a_bare_row_with_more_cells_than_the_rest_is_pointed_out(read):
    assert read(BARE.replace(",3\n", ",Paris, Nord\n"), **NUMBERS)[1]["uneven"].rows == (2,)


def test_numbers_serve_under_a_header_unless_a_column_has_that_name(read):
    assert read("Title\nwho,when,x,site\n" + BARE, subject=1, time="2", place="4") == (ROWS, {})
    assert read("0,1,2,3\n" + BARE, subject="0", time="1", place="3") == (ROWS, {})
    assert read("subject,time,place,place\n" + BARE, place=4) == (ROWS, {})


def test_data_above_the_header_is_not_left_out_in_silence(read):
    rows, notices = read(BARE + HEADER + BARE)
    assert (rows, notices["skipped_lines"].rows) == (ROWS, (1, 2, 3))


def test_runs_of_spaces_and_tabs(read):
    text = '  u1  2024-03-14\t08:00:00 \t 501 \nu1 2024-03-14 12:00:00 "3"\nu2 2024-03-15 09:00 501'
    options = {"header": False, "subject": 1, "time": (2, 3), "place": 4}
    assert read(text, delimiter="whitespace", **options) == (ROWS, {})
    named = read("subject day  hour\tplace\n" + text, delimiter="whitespace", time="day,hour")
    assert named == (ROWS, {})
    with pytest.raises(ValueError, match="delimiter='whitespace'"):
        read(text.replace("\t", " "), **options)


def test_a_row_that_lacks_a_cell_between_spaces_is_pointed_out(read):
    text = "time place level\n2024-03-14 weir 7\n2024-03-15 8\n"
    assert read(text, subject=None, delimiter="whitespace")[1]["uneven"].rows == (3,)


@pytest.mark.parametrize(
    "line", [HEADER, HEADER.upper(), "-------,----,--,---\n", "==== , ==== ,,====,==\n"]
)
@pytest.mark.parametrize("times", ["2024-03-14", "14.03.2024"])
def test_a_repeated_header_or_a_ruler_is_skipped_with_a_notice(read, line, times):
    rows, notices = read((HEADER + line + BARE + line + BARE).replace("2024-03-14", times))
    assert (rows, notices["skipped_lines"].rows) == (ROWS * 2, (2, 6))


def test_columns_that_are_lined_up_with_tabs(read):
    text = (
        "Start time\tSensor\tType\t\tPlace\n"
        "2024-03-04 08:00:00\t\tTap\t\tPIR\t\tkitchen\n"
        "2024-03-04 10:00:00\t\tDoorframe\tPIR\t\thall\n"
    )
    rows, notices = read(text, subject=None, time="Start time")
    assert ([row[2] for row in rows], list(notices)) == (["kitchen", "hall"], ["aligned"])


def test_an_empty_cell_between_tabs_is_not_taken_for_lining_up(read):
    text = "\tsubject\ttime\tnote\tplace\n" + "".join(f"9\t{a}\t{b}\t\t{c}\n" for a, b, c in ROWS)
    assert read(text) == (ROWS, {})


MIXED = (
    "kind,subject,time,place\n"
    "DET,u1,2024-03-14 08:00:00,501\n"
    "TEMP,,soon,,12.5,C,ok\n"
    " DET ,u1,2024-03-14 12:00:00,3\n"
    "BATTERY\n"
    "REPEAT,u2,2024-03-15 09:00:00,501\n"
)


@pytest.mark.parametrize("column", ["kind", "KIND", 1, "1"])
def test_the_filter_comes_before_anything_is_parsed(read, column):
    rows, notices = read(MIXED, where={column: ["DET", "REPEAT"]})
    assert (rows, list(notices)) == (ROWS, ["filtered"])
    assert "3 of 5 rows" in notices["filtered"].message
    assert "'BATTERY', 'TEMP'" in notices["filtered"].message


def test_a_row_must_pass_every_columns_test(read):
    assert read(MIXED, where={"kind": "DET", "place": 501})[0] == ROWS[:1]
    assert read(HEADER + BARE, where={"time": ROWS[1][1]})[0] == ROWS[1:2]


def test_the_kept_rows_may_start_far_down_a_file_with_no_header(read):
    text = (
        "MSG: ready\n" * 500 + "TAG: 7 2024-03-14 08:00:00 u1\n" + 'MSG: a 5" gap in the log, ok\n'
    )
    columns = {"subject": 5, "time": "3,4", "place": 2}
    rows, _ = read(text, header=False, delimiter="whitespace", where={1: "TAG:"}, **columns)
    assert rows == [("u1", "2024-03-14 08:00:00", "7")]


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "bare xlsx"])
def test_typed_files_take_the_same_options(read, tmp_path, kind):
    pytest.importorskip("pyarrow" if kind == "parquet" else "openpyxl")
    noon = dt.datetime(2024, 3, 14, 12)
    frame = pd.DataFrame({"k": [1, 2, 1], "t": noon, "a": "N", "n": [7, 8, -999]})
    if kind == "parquet":
        frame.to_parquet(path := tmp_path / "log")
    else:
        frame.to_excel(path := tmp_path / "log.xlsx", index=False, header=kind == "xlsx")
    options = {"subject": None, "time": 2, "place": (3, 4), "where": {1: "1"}, "na": "-999"}
    rows, notices = read(path, header=kind != "bare xlsx", **options)
    assert (rows, list(notices)) == ([("all", str(noon), "N-7")], ["filtered", "incomplete"])


def test_na_is_a_name_with_a_notice_until_it_is_said_to_be_empty(read):
    text = HEADER + BARE + "NA,2024-03-16 08:00:00,1,3\nu1,2024-03-16 09:00:00,1,NA\n"
    rows, notices = read(text)
    assert len(rows) == 5
    assert "a subject and a place" in notices["like_missing"].message
    assert "na='NA'" in notices["like_missing"].message
    rows, notices = read(text, na="NA")
    assert (rows, notices.pop("incomplete").rows, notices) == (ROWS, (5, 6), {})


def test_na_may_look_like_a_time(read):
    text = HEADER + BARE + "u1,1970-01-01 00:00:00,1,3\nu1,?,1,3\n"
    rows, notices = read(text, na=["?", "1970-01-01 00:00:00"])
    assert (rows, notices["incomplete"].rows) == (ROWS, (5, 6))


def test_a_place_from_several_columns_unless_one_has_that_name(read):
    text = "time,array,no\n2024-03-14,N,1\n2024-03-14,N,2\n2024-03-14,S,1\n2024-03-14,S,\n"
    for place in ("array,no", "array, 3", ["array", "no"]):
        rows, notices = read(text, subject=None, place=place)
        assert ([row[2] for row in rows], notices["incomplete"].rows) == (
            ["N-1", "N-2", "S-1"],
            (5,),
        )
    text = "time;array;no;array,no\n2024-03-14;N;1;weir\n"
    assert read(text, place="array,no")[0][0][2] == "weir"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BARE, {"header": False}, "time must be a column's number"),
        (BARE, NUMBERS | {"place": 9}, "no column 9; the columns are 1, 2, 3, 4"),
        (HEADER + BARE, NUMBERS, r"Cannot read the time 'time' \(line 1\)"),
        (MIXED, {}, "Line 3 has more cells.*where="),
        (MIXED.replace(",,soon,,12.5,C,ok", ",x,soon,y"), {}, "'soon'.*where="),
        (MIXED, {"where": {"kind": "det"}}, "no row in which column 'kind' is 'det'.*'DET'"),
        (MIXED, {"where": {"type": "DET"}}, "no column 'type'.*where="),
        (MIXED, {"where": "kind=DET"}, "where must be a dict"),
        ("time,a,b\n2024-03-14,x-y,z\n2024-03-14,x,y-z\n", {"place": "a,b"}, "the same label"),
        ("time,Station Name\n2024-03-14,\n", {"place": "station name"}, "'Station Name' is empty"),
        ("time,place\n,x\n", {}, "column 'time' is empty.*time="),
        ('[{"subject": "a", "time": "2024-03-14", "place": "x"}]', {}, "JSON.*read_json"),
        ('{\n "events": [\n  {"time": 1, "place": 2},\n ]}', {}, "JSON.*read_json"),
        ('{"time": 1, "place": 2}\n' * 2, NUMBERS, "JSON.*read_json"),
        ("<?xml version='1.0'?>\n<gpx>a,b</gpx>", {}, "XML"),
        (HEADER + BARE, {"place": "site", "place_from_file": True}, "not both"),
    ],
)
def test_an_error_names_its_cause_and_its_remedy(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_line_of_json_may_be_a_title(read):
    assert read('{"site": "weir"}\n' + HEADER + BARE) == (ROWS, {})


def test_a_header_of_many_columns(read):
    names = "".join(f"a rather long name {i}," for i in range(12_000))
    rows = "".join("1," * 12_000 + line for line in BARE.splitlines(keepends=True))
    assert read(names + HEADER + rows) == (ROWS, {})


def test_a_very_long_cell_among_rows_of_several_lines(write):
    limit, long = csv.field_size_limit(), "x" * 200_000
    path = write(HEADER + BARE.replace("10.5", '"a\nb"').replace("501", f'"{long}"'))
    log, (notice,) = read_events(path, return_notices=True)
    assert (log["place"].tolist(), notice.rows) == ([long, "3", long], (2, 4, 6))
    assert csv.field_size_limit() == limit


def test_a_subject_of_another_season_is_no_stray(read):
    rows = [
        f"{who},{year}-05-01 10:{n:02},x"
        for who, year, size in [("a", 2018, 50), ("b", 2024, 20)]
        for n in range(size)
    ]
    assert not read("\n".join(["subject,time,place", *rows]))[1]


@pytest.mark.parametrize(
    ("years", "strays"),
    [
        ([2024, 2024, 2066], (4,)),
        ([1970, 2024, 2025, 2024, 2000], (2, 6)),
        ([2015, 2016, 2017, 2018, 2019, 2022], ()),  # a long study with a pause
        ([2015, 2024], ()),
    ],
)
def test_times_far_from_the_rest_are_kept_and_named(read, years, strays):
    rows, notices = read("time,place\n" + "".join(f"{y}-01-01,x\n" for y in years), subject=None)
    assert len(rows) == len(years)
    assert tuple(row for notice in notices.values() for row in notice.rows) == strays
