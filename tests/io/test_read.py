import bz2
import datetime as dt
import gzip
import io
import lzma
import zipfile
from functools import partial

import pandas as pd
import pytest

from adhmm_sklearn import events
from adhmm_sklearn.events import EventBinner, EventLogWarning
from adhmm_sklearn.io import limits
from adhmm_sklearn.messages.text import InputError

# Here NA is a name, and `na` says that nothing stands for empty.
read_events = partial(events.read_events, na="")

CLEAN = (
    "subject,time,place\n"
    "007,2024-01-15 09:10:00,Café\n"
    "7,2024-01-16 19:20:00,NA\n"
    "007,2024-02-05 00:00:00,0\n"
)
ROWS = [
    ("007", dt.datetime(2024, 1, 15, 9, 10), "Café"),
    ("7", dt.datetime(2024, 1, 16, 19, 20), "NA"),
    ("007", dt.datetime(2024, 2, 5), "0"),
]


def rows(log):
    assert list(log.columns) == ["subject", "time", "place"]
    return list(log.itertuples(index=False, name=None))


def zipped(*names):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return content.getvalue()


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "joined files": CLEAN.replace("\n7", "\n\ufeff7"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no bom": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "title": 'The 12" tags, by time; and place\n\n' + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "trailing comma": CLEAN.replace("\n", ",\n"),
    "trailing comma in rows": CLEAN.replace("\n", ",\n").replace("place,", "place"),
    "a tab after a trailing comma": CLEAN.replace("\n", ",\t\n").replace("place,\t", "place"),
    "many trailing commas": CLEAN.replace("\n", ",,,,\n"),
    "header case": CLEAN.replace("subject,time,place", "Subject,TIME, Place "),
    "quotes": '"' + CLEAN.rstrip().replace(",", '","').replace("\n", '"\n"') + '"',
    "unnamed index": "," + CLEAN.rstrip().replace("\n", "\n1,"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped("log.csv", "__MACOSX/._log.csv"),
}


@pytest.mark.parametrize("options", [{}, {"time_format": "%Y-%m-%d %H:%M:%S"}])
@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_log(write, form, options):
    assert rows(read_events(write(SAVED[form]), **options)) == ROWS


def test_windows_1252_is_read_with_a_notice(write):
    path = write(CLEAN.encode("cp1252"))
    with pytest.warns(EventLogWarning, match="Windows-1252.*Café.*encoding="):
        assert rows(read_events(path)) == ROWS
    assert rows(read_events(path, encoding="cp1252")) == ROWS


@pytest.mark.parametrize(
    ("place", "encoding"),
    [("Москва", "cp1251"), ("北京大学", "gbk"), ("アウエガ", "cp932"), ("서울역", "cp949")],
)
def test_other_code_pages_are_asked_for_not_guessed(write, place, encoding):
    path = write(CLEAN.replace("Café", place).encode(encoding))
    with pytest.raises(ValueError, match="encoding="):
        read_events(path)
    assert read_events(path, encoding=encoding)["place"][0] == place


def test_a_stray_byte_does_not_turn_utf_8_into_a_code_page(write):
    with pytest.raises(ValueError, match="Line 3 is not valid utf-8"):
        read_events(write(CLEAN.encode().replace(b"NA", b"N\xffA")))


@pytest.mark.parametrize("time", ["2024-01-15 09:10", "15 Jan 2024 09:10"])
@pytest.mark.parametrize(
    "labels",
    [
        ["007", "7", "7.0", "7e0"],
        [str(2**53), str(2**53 + 1)],
        ["NA", "None", "0", "nan", "null"],
        ["true", "False"],
        ["=1+1", "<b>x</b>", "$a$", "../x", "#x"],
    ],
)
@pytest.mark.parametrize("quote", ["", '"'])
def test_labels_are_text_as_given(write, labels, time, quote):
    lines = [f"{quote}{label}{quote},{time},{label}\n" for label in labels]
    log, _ = read_events(write("subject,time,place\n" + "".join(lines)), return_notices=True)
    assert log["subject"].tolist() == log["place"].tolist() == labels
    binner = EventBinner().fit(log)
    back = binner.inverse_transform(binner.transform(log))
    assert back["subject"].tolist() == back["place"].tolist() == sorted(labels)


def test_labels_stay_text_far_down_a_long_file(write):
    log = read_events(write("subject,time,place\n" + '"007",2024-01-15 09:10,01\n' * 300_000))
    assert (set(log["subject"]), set(log["place"]), len(log)) == ({"007"}, {"01"}, 300_000)


def test_labels_that_differ_in_spacing_are_kept_apart_with_a_notice(write):
    with pytest.warns(EventLogWarning, match="'NA' and 'NA ' differ only in case or spacing"):
        log = read_events(write(CLEAN.replace("Café", "NA ")))
    assert log["place"].tolist() == ["NA ", "NA", "0"]


def test_incomplete_rows_are_reported_by_line(write):
    extra = "\n,2024-01-15 09:10:00,A\n7,,A\n7,2024-01-15 09:10:00, \n7,NULL,A\nTotal: 7 rows\n"
    path = write("A title\n" + CLEAN + extra)
    log, (notice,) = read_events(path, return_notices=True)
    assert rows(log) == ROWS
    assert (notice.kind, notice.rows) == ("incomplete", (7, 8, 9, 10, 11))
    with pytest.warns(EventLogWarning, match=r"5 of 8 rows \(lines 7, 8, 9, 10, 11\)"):
        read_events(path)
    with pytest.raises(ValueError, match=r"lines 7, 8, 9, 10, 11.*incomplete='skip'"):
        read_events(path, incomplete="raise")


def test_line_numbers_allow_for_cells_that_span_lines(write):
    path = write(CLEAN.replace("Café", '"two\nlines"') + "7,,A\n")
    log, notices = read_events(path, return_notices=True)
    assert log["place"][0] == "two\nlines"
    assert [(n.kind, n.rows) for n in notices] == [("multiline", (2,)), ("incomplete", (6,))]


def test_a_file_with_no_subject_column_is_one_subject(write):
    path = write(CLEAN.replace("subject", "animal"))
    with pytest.warns(EventLogWarning, match="'animal'.*one subject.*subject="):
        assert set(read_events(path)["subject"]) == {"all"}
    assert set(read_events(path, subject=None)["subject"]) == {"all"}
    assert rows(read_events(path, subject="Animal")) == ROWS


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("subject,time,place\n", {}, "no events"),
        (CLEAN, {"subject": "who"}, "no column 'who'.*subject="),
        ("Title\n" + CLEAN, {"place": "site"}, "no column 'site'.*'time', 'place'.*place="),
        (CLEAN, {"place": "subject"}, "different columns"),
        (CLEAN.replace("subject", "place"), {}, "2 columns are named 'place'"),
        (CLEAN.replace(",", "~"), {}, "delimiter="),
        (CLEAN, {"delimiter": ";;"}, "delimiter must be"),
        (CLEAN, {"encoding": "klingon"}, "encoding='klingon' is unknown"),
        (CLEAN, {"incomplete": "drop"}, "incomplete must be"),
        (CLEAN.replace("Café", "Paris, Nord"), {}, "Line 2 has more cells"),
        (CLEAN.replace("NA", "a,b,c,d"), {}, "Line 3 has more cells"),
        (CLEAN.replace("NA", '"NA'), {}, "quote in the row at line 3"),
        (CLEAN.replace("NA", '"NA').replace(",0", ',"0"'), {}, "quote in the row at line 3"),
        (CLEAN.replace("NA", "N\0A"), {}, "zero byte"),
        (CLEAN + "place,time,subject\n", {}, r"Cannot read the time 'time' \(line 5\)"),
        (SAVED["gzip"][:-12], {}, "cut short"),
        (SAVED["zip"][:-30], {}, "cut short"),
        (zipped("a.csv", "b.csv"), {}, "holds 2 files"),
        (b"\xd0\xcf\x11\xe0 and so on", {}, "Save it as xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_faulty_files_get_a_message_that_names_the_cause(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_events(write(content), **options)


def test_a_given_delimiter_is_used(write):
    assert rows(read_events(write(CLEAN.replace(",", "~")), delimiter="~")) == ROWS


def test_only_paths_are_taken(write):
    for source in (io.StringIO(CLEAN), write(CLEAN).as_uri()):
        with pytest.raises(ValueError, match="local file"):
            read_events(source)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_on_size_counts_unpacked_bytes(write, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1_000)
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        read_events(write(pack(CLEAN.encode() * 100)))


def test_parquet_keeps_large_numbers_and_zones(tmp_path, log_of):
    pytest.importorskip("pyarrow")
    noon = pd.Timestamp("2024-06-01 12:00", tz="Asia/Tokyo")
    log = log_of(*[(None, noon, "A")] * 3)
    log["subject"] = pd.array([2**53, None, 2**53 + 1], "Int64")
    log.set_index("time").to_parquet(tmp_path / "log")
    log, (notice,) = read_events(tmp_path / "log", return_notices=True)
    assert rows(log) == [(str(2**53), noon, "A"), (str(2**53 + 1), noon, "A")]
    assert (str(log["time"].dt.tz), notice.rows) == ("Asia/Tokyo", (1,))

    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut short"):
        read_events(tmp_path / "log")


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def save(**sheets):
        book = openpyxl.Workbook()
        for name, content in sheets.items():
            sheet = book.create_sheet(name)
            for row in content:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return save


def test_a_workbook_is_searched_for_its_log(workbook):
    typed = [ROWS[0], (7, "2024-01-16 19:20", "NA"), (), ("007", dt.date(2024, 2, 5), 0)]
    sheet = [("A title",), (), ("Subject", "Time", "Place"), *typed, (7, None, "A")]
    log, (notice,) = read_events(workbook(notes=[("a", "b")], log=sheet), return_notices=True)
    assert (rows(log), notice.rows) == (ROWS, (8,))


def test_a_workbook_with_two_logs_needs_a_sheet(workbook):
    header = ("subject", "day", "hour", "place")
    split = [(subject, time.date(), time.time(), place) for subject, time, place in ROWS]
    path = workbook(may=[header, split[0]], june=[header, *split])
    with pytest.raises(ValueError, match=r"'may', 'june'.*sheet="):
        read_events(path, time=("day", "hour"))
    with pytest.raises(ValueError, match="sheet='july' is not in"):
        read_events(path, time=("day", "hour"), sheet="july")
    assert rows(read_events(path, time=("day", "hour"), sheet="june")) == ROWS


def test_the_fish_read_as_they_are(real_data):
    path = real_data / "demer/detections.csv.gz"
    log = read_events(path, subject="animal_id", time="date_time", place="station_name")
    assert (len(log), log["subject"].nunique(), log["place"].nunique()) == (235_809, 14, 46)
    with pytest.warns(EventLogWarning, match="Split"):
        binner = EventBinner().fit(log)
    assert binner.report_.n_duplicates == log.duplicated().sum() == 2_039
    assert len(binner.transform(log[log["subject"] == "386"])) == 40_516


def test_the_mice_and_the_campus_read_as_they_are(real_data):
    path = real_data / "mice/Visit.txt"
    log = read_events(path, subject="Animal", time=("StartDate", "StartTime"), place="Corner")
    plain = pd.read_csv(path, sep="\t", dtype=str)
    times = pd.to_datetime(plain["StartDate"] + " " + plain["StartTime"])
    assert rows(log) == list(zip(plain["Animal"], times, plain["Corner"], strict=True))

    path = real_data / "campus/sightings_12.csv"
    assert rows(read_events(path)) == rows(pd.read_csv(path, parse_dates=["time"]))


def test_one_label_in_two_unicode_forms_is_pointed_out(tmp_path):
    rows = "subject,time,place\na,2024-01-01 10:00,Caf\u00e9\na,2024-01-01 11:00,Cafe\u0301\n"
    (tmp_path / "log.csv").write_text(rows, encoding="utf-8")
    with pytest.warns(EventLogWarning, match="differ only in"):
        assert read_events(tmp_path / "log.csv")["place"].nunique() == 2


@pytest.mark.parametrize(
    ("row", "kind", "options"),
    [
        ("a,soon,{tz=}", "unreadable_time", ("time_format", "time", "where")),
        ("a,{0},x", "unreadable_time", ("time_format", "time", "where")),
        ("a,2024-01-01 11:00,x,y", "too_many_cells", ("where",)),
        ("a,2024-01-01 11:00,", "incomplete", ("incomplete",)),
        ("a,1024-01-01 11:00,\0", "zero_byte", ("encoding",)),
    ],
)
def test_an_error_carries_its_kind_line_and_options(write, row, kind, options):
    with pytest.raises(InputError) as caught:
        read_events(write(f"subject,time,place\na,2024-01-01 10:00,x\n{row}\n"), incomplete="raise")
    message = caught.value.message
    assert (message.kind, message.rows, message.options) == (kind, (3,), options)


HEADER = "subject,time,place\n"


@pytest.fixture
def folder(tmp_path, write):
    def folder(**files):
        for name, content in files.items():
            write(content, f"{name}.csv")
        return tmp_path

    return folder


def test_each_file_has_its_own_form(read, write, tmp_path):
    paths = [
        write(HEADER + "b1,2024-03-04 08:00,Café\n", "a.csv"),
        write("Site B\nPlace;TIME;subject\nCafé;4 Mar 2024 09:00;b2\n".encode("utf-16"), "b.txt"),
        write(gzip.compress(b"time\tplace\tsubject\n2024/03/04 10:00\t007\tb1\n"), "c.tsv.gz"),
    ]
    write(b"\0\0", ".DS_Store")
    expected = [
        ("b1", "2024-03-04 08:00:00", "Café"),
        ("b2", "2024-03-04 09:00:00", "Café"),
        ("b1", "2024-03-04 10:00:00", "007"),
    ]
    for source in (tmp_path, paths, iter(paths), [paths[0], tmp_path]):
        assert read(source) == (expected, {})
    assert list(read_events(paths)["place"].cat.categories) == ["007", "Café"]


@pytest.mark.parametrize(
    ("name", "label"),
    [("weir.csv", "weir"), ("007.TXT.gz", "007"), ("st.1.csv", "st.1"), ("384.3B2", "384.3B2")],
)
def test_a_label_from_the_files_name(read, write, name, label):
    path = write("time,place,subject\n2024-03-04,x,y\n", name)
    assert read(path, place_from_file=True)[0][0][::2] == ("y", label)
    assert read(path, subject_from_file=True)[0][0][::2] == (label, "x")


def test_a_list_of_times_is_enough_when_the_name_gives_the_rest(read, write):
    options = {"subject": None, "place_from_file": True}
    expected = [("all", "2024-03-04 00:00:00", "door")], {}
    assert read(write("time\n2024-03-04\n", "door.txt"), **options) == expected
    assert read(write("2024-03-04\n", "door.txt"), header=False, time=1, **options) == expected


def test_messages_name_the_file_and_the_line(folder):
    good = HEADER + "a,2024-03-04,x\n"
    _, notices = read_events(
        folder(a=good + "a,,x\n", b=good, c=good + "\n,,y\n"), return_notices=True
    )
    told = [(notice.message[:11], notice.rows) for notice in notices]
    assert told == [("In 'a.csv':", (3,)), ("In 'c.csv':", (4,))]
    with pytest.raises(ValueError, match=r"In 'b.csv': Cannot read the time '9' \(line 3\)"):
        read_events(folder(b=good + "a,9,x\n"))


def test_what_files_share_is_said_once(folder):
    rows = "time,place,kind\n{0}.03.2024,x,DET\n{0}.03.2024,x,TEMP\n"
    path = folder(a=rows.format(14), b=rows.format(15), c="time,place,kind\n2024-03-16,x,DET\n")
    _, notices = read_events(path, where={"kind": "DET"}, return_notices=True)
    told = {notice.kind: notice.message for notice in notices}
    assert len(notices) == len(told) == 3
    assert told["one_subject"].startswith("There is no column")
    assert told["filtered"].startswith("In 'a.csv' and 1 other file: Kept the 2 of 4 rows")


def test_files_with_no_events_and_folders_are_named(read, folder):
    path = folder(a="", b=HEADER + "a,2024-03-04,x\n", c=HEADER, d=HEADER + "a,2024-03-04,\n")
    (path / "old").mkdir()
    log, notices = read_events(path, return_notices=True)
    told = " ".join(notice.message for notice in notices)
    assert len(log) == 1
    assert all(name in told for name in ("a.csv", "c.csv", "d.csv", "old"))
    with pytest.raises(ValueError, match=r"In 'd\.csv'"):
        read(path, incomplete="raise")
    with pytest.raises(ValueError, match="holds no files"):
        read(path / "old")


@pytest.mark.parametrize(("telling", "month"), [("13/04/2024", "04"), ("04/13/2024", "03")])
def test_other_files_settle_the_order_of_day_and_month(read, folder, telling, month):
    rows, _ = read(folder(a=HEADER + "a,03/04/2024,x\n", b=HEADER + f"a,{telling},x\n"))
    assert [row[1][5:7] for row in rows] == [month, "04"]


@pytest.mark.parametrize("others", [["04/04/2024"], ["13/04/2024", "04/13/2024"], ["2024-04-13"]])
def test_files_that_show_no_one_order_settle_nothing(read, folder, others):
    files = {f"b{i}": HEADER + f"a,{date},x\n" for i, date in enumerate(others)}
    with pytest.raises(ValueError, match=r"In 'a\.csv': The dates are ambiguous"):
        read(folder(a=HEADER + "a,03/04/2024,x\n", **files))


@pytest.mark.parametrize(("ending", "kept"), [("+02:00", "+01:00"), ("", "")])
def test_files_on_different_clocks_need_the_local_one(read, folder, ending, kept):
    noon = "12:00" if ending else "11:00"
    path = folder(
        a=HEADER + "a,2024-01-05T10:00Z,x\n", b=HEADER + f"a,2024-01-05T{noon}{ending},x\n"
    )
    with pytest.raises(ValueError, match="tz="):
        read(path)
    rows, notices = read(path, tz="Europe/Berlin")
    assert [row[1] for row in rows] == ["2024-01-05 11:00:00" + kept] * 2
    assert ("local_times" in notices) == (not ending)
