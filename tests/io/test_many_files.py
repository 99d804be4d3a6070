import gzip

import pytest

from adhmm_sklearn import read_events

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
