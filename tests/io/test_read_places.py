import pandas as pd
import pytest

from adhmm_sklearn.events import read_places

GLATOS = (
    "station,glatos_array,deploy_lat,deploy_long,deploy_date_time,recover_date_time\n"
    "AAA-001,AAA,43.5,-82.5,2020-07-01 16:00:00,2020-07-09 16:00:00\n"
    "AAA-001,AAA,43.6,-82.5,2020-07-10 16:00:00,\n"
)


def rows(table):
    return [[None if pd.isna(cell) else str(cell) for cell in row] for row in table.to_numpy()]


def test_a_table_is_read_as_a_log_is(write):
    text = "Sites\nPlace;Latitude;Longitude;Start;End\n"
    text += "007;1,5;2;13.01.2024;02.03.2024\nCafé;;;;\n;1;2;;"
    table, notices = read_places(write(text.encode("cp1252"), "sites.csv"), return_notices=True)
    assert list(table) == ["place", "latitude", "longitude", "start", "end"]
    assert rows(table) == [
        ["007", "1.5", "2.0", "2024-01-13 00:00:00", "2024-03-02 00:00:00"],
        ["Café", None, None, None, None],
    ]
    assert [(n.kind, n.rows) for n in notices] == [
        ("encoding", ()),
        ("incomplete", (5,)),
        ("time_format", ()),
    ]
    assert all(notice.message.startswith("In 'sites.csv'") for notice in notices)


def test_other_headers_are_named_and_a_lone_start_leaves_the_end_open(write):
    path = write("array,no,from,end\nN,1,2024-01-13,soon\n")
    table = read_places(path, columns={"place": ["array", "no"], "start": "from", "end": None})
    assert rows(table) == [["N-1", "2024-01-13 00:00:00", None]]


def test_the_receivers_of_glatos_are_recognised_and_in_utc(write):
    table, notices = read_places(write(GLATOS), tz="America/Detroit", return_notices=True)
    assert rows(table) == [
        ["AAA-001", "43.5", "-82.5", "2020-07-01 12:00:00-04:00", "2020-07-09 12:00:00-04:00"],
        ["AAA-001", "43.6", "-82.5", "2020-07-10 12:00:00-04:00", None],
    ]
    assert [notice.kind for notice in notices] == ["export", "header_zone"]
    table, _ = read_places(write(GLATOS), columns={"place": "glatos_array"}, return_notices=True)
    assert rows(table)[0][:3] == ["AAA", "43.5", "-82.5"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("site,start\na,2024-01-01\n", {}, "no column 'place'.*columns={'place': 'COL'}"),
        ("place,lat,lon\na,1,2\n", {}, "needs the columns latitude and longitude"),
        ("place,latitude,start\na,1,2024-01-01\n", {}, "columns={'longitude': 'COL'}"),
        ("place,start,end\na,2024-01-02,2024-01-01\n", {}, "end in line 2 is before its start"),
        ("place,start,end\na,2024-01-02,2024-01-03T10:00Z\n", {}, "source_tz="),
        ("place,latitude,longitude\na,100,2\n", {}, r"latitude '100' \(line 2\)"),
        ("place,start\n", {}, "no row with a place"),
        ("a,2024-01-01\n", {}, "needs a header"),
        ("place,start\n", {"columns": {"lat": "y"}}, "columns must be"),
    ],
)
def test_a_faulty_table_is_refused(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_places(write(content), **options)
