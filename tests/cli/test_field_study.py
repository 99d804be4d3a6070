"""Tags, releases, moved receivers and false detections, through the command, on invented files."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from adhmm_sklearn import SubjectwiseHMM, read_events
from adhmm_sklearn.cli import reading
from tests.expected import BELIEVED, expecting

pytestmark = pytest.mark.usefixtures("no_pictures")
FIT = "fit --step 1h --no-check --out out"
TAGS = "tags.csv --subjects tags_subjects.csv"
MOVED = "receiver_moved.csv --place receiver"
DEGREES = "--latitude lat --longitude lon"
MODES = ["", "--pooled"]


@pytest.fixture(autouse=True)
def inputs(tmp_path):
    shutil.copytree(Path(__file__).parent / "inputs", tmp_path, dirs_exist_ok=True)


def timeline(folder="out"):
    return pd.read_csv(f"{folder}/timeline.csv", dtype={"time": str})


def seen(folder="out"):
    return timeline(folder).query("observed")


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_tags_become_animals_whose_records_span_their_windows(adhmm, mode):
    said = adhmm(f"{FIT} {TAGS} {mode}").out
    assert seen()["subject"].value_counts().to_dict() == {"pike1": 3, "pike2": 2}
    assert timeline().groupby("subject")["time"].agg(["min", "max"]).to_numpy().tolist() == [
        ["2025-04-02T12:00:00", "2025-04-19T23:00:00"],
        ["2025-05-10T00:00:00", "2025-05-19T23:00:00"],
    ]
    assert "(line 8) with codes that --subjects does not list, such as 'A69-777'" in said
    assert "(line 2) outside the dates in --subjects" in said
    assert "never saw: 'pike3'" in said

    adhmm("predict out tags.csv --out same")
    assert timeline("same").equals(timeline())
    Path("new.csv").write_text("fish;code;end\npike1;A69-502;2025-04-04\n")
    names = "--subjects-columns subject=fish,tag=code"
    adhmm(f"predict out tags.csv --out new --subjects new.csv {names}")
    assert timeline("new")["time"].str[8:13].tolist() == [f"03T{hour}" for hour in range(15, 24)]


def test_a_tag_on_two_animals_at_once_is_refused_by_file_and_lines(adhmm):
    Path("twice.csv").write_text("tag,subject,start\nA,x,2025-01-01\nB,y,\n\nA,z,2025-03-01\n")
    error = adhmm(f"{FIT} tags.csv --subjects twice.csv").err
    assert "In 'twice.csv': The tag 'A' is on both 'x' and 'z' at once (lines 2, 5)" in error


def test_a_table_that_covers_no_row_shows_both_kinds_of_code(adhmm):
    error = adhmm(f"{FIT} commute.csv --subjects tags_subjects.csv").err
    assert all(told in error for told in ("such as 'a'", "has 'A69-501'", "--subject names"))


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_a_moved_receiver_becomes_the_places_where_it_stood(adhmm, mode):
    said = adhmm(f"{FIT} {MOVED} --places receiver_moved_places.csv {mode}").out
    assert seen()["place"].tolist() == ["weir"] * 4 + ["bridge"] * 4 + ["estuary"] * 4
    assert "(line 10) outside every deployment of their receiver" in said
    adhmm("predict out receiver_moved.csv --out same")
    assert timeline("same").equals(timeline())


def test_the_logs_coordinates_go_to_the_places_of_its_receivers(adhmm):
    said = adhmm(f"{FIT} {MOVED} {DEGREES} --places receiver_moved_places.csv").out
    places = SubjectwiseHMM.load("out/model.adhmm").places.set_index("place")
    assert places["latitude"].to_dict() == {"weir": 51.0, "bridge": 51.2, "estuary": 51.4}
    assert "km apart" not in said


def test_a_moved_receiver_is_pointed_out_with_the_remedy(adhmm):
    said = adhmm(f"{FIT} {MOVED} {DEGREES}").out
    assert "The rows of 'R100' lie up to 61 km apart" in said
    assert "--places a table with the columns receiver, place" in said


def test_a_receiver_at_two_places_is_refused_only_if_the_log_has_it(adhmm):
    Path("two.csv").write_text("place,receiver\n,R9\nhome,R100\nwork,R100\n")
    error = adhmm(f"{FIT} {MOVED} --places two.csv").err
    assert "'R100' is at both 'home' and 'work' at once (lines 3, 4 of 'two.csv')" in error
    assert adhmm(f"{FIT} commute.csv --places two.csv").status == 0
    assert len(seen()) == 88


def test_a_fit_on_receivers_keeps_them_as_its_places(adhmm):
    adhmm(f"{FIT} {MOVED}")
    said = adhmm("predict out receiver_moved.csv --places receiver_moved_places.csv --out new").out
    assert set(seen("new")["place"]) == {"R100", "R200"}
    assert "as receivers, but they were taken as places" in said


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_false_detections_are_pointed_out_and_skipped_only_on_request(adhmm, mode):
    said = adhmm(f"{FIT} impossible_speed.csv {DEGREES} {mode}").out
    assert all(told in said for told in ("(lines 8, 9)", "were kept", "--max-speed 100km/h"))
    assert "far_tower" in set(seen()["place"])

    said = adhmm(f"{FIT} impossible_speed.csv {DEGREES} --max-speed 100km/h {mode}").out
    assert "Skipped 2 of 18 rows (lines 8, 9)" in said
    assert (len(seen()), set(seen()["place"])) == (16, {"pier", "dune"})
    adhmm("predict out impossible_speed.csv --out same")
    assert timeline("same").equals(timeline())
    adhmm("predict out impossible_speed.csv --out all --max-speed none")
    assert "other" in set(seen("all")["place"])


def test_a_speed_needs_a_unit_and_positions(adhmm):
    assert "--max-speed must be a speed" in adhmm(f"{FIT} commute.csv --max-speed 5").err
    assert "--max-speed needs positions" in adhmm(f"{FIT} commute.csv --max-speed 5m/s").err


def test_the_lines_of_several_files_are_named_with_their_file(adhmm):
    header, *rows = Path("impossible_speed.csv").read_text().splitlines(keepends=True)
    for name, own in {"a": rows[:3], "b": rows[3:7], "c": rows[7:]}.items():
        Path(f"{name}.csv").write_text("".join([header, *own]))
    assert (
        "(line 5 of 'b.csv', and 1 in other files)"
        in adhmm(f"{FIT} a.csv b.csv c.csv {DEGREES}").out
    )


def test_every_row_is_accounted_for(adhmm):
    rows = [
        "DET,T1,2025-04-01 08:00,R1,50,4",  # before the release
        "DET,T1,2025-04-02 08:00,R1,50,4",
        "DET,T1,2025-04-02 08:00,R1,50,4",  # a duplicate
        "DET,T1,2025-04-02 08:10,R1,50,4",  # in the same step
        "DET,T1,2025-04-02 08:20,far,10,4",
        "DET,T1,2025-04-02 10:00,R1,50,4",
        "DET,T1,2025-04-09 10:00,R1,50,4",  # after the receiver was lifted
        "DET,T9,2025-04-02 10:00,R1,50,4",
        "DET,T1,,R1,50,4",
        "BATTERY,,2025-04-02 10:00,R1,,",
    ]
    header = "kind,subject,time,place,lat,lon\n"
    Path("a.csv").write_text(header + "\n".join(rows))
    Path("b.csv").write_text(header + rows[-1])
    Path("c.csv").write_text(header + rows[-2])
    Path("fish.csv").write_text("subject,tag,start\npike,T1,2025-04-02\n")
    Path("sites.csv").write_text("place,receiver,end\nweir,R1,2025-04-05\n")
    tables = "--subjects fish.csv --places sites.csv --max-speed 2m/s --where kind=DET"
    assert adhmm(f"{FIT} a.csv b.csv c.csv {tables} {DEGREES}").out.splitlines()[:4] == [
        "Read 12 rows: 2 sightings at 1 place, in steps of 1 h on the log's own clock.",
        "Skipped 2 rows of other kinds, 2 rows with an empty cell, 1 row with an unlisted code, "
        "1 row outside the subject's dates, 1 row outside the receiver's deployments, "
        "1 row beyond the subject's reach.",
        "Dropped 1 duplicate.",
        "Merged 1 event into a step that had another (0 at a place that the step did not keep).",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_a_new_table_of_places_lifts_the_fits_closures(adhmm, mode):
    def hours_at_work(table):
        adhmm(f"predict out commute_may.csv --out may {table}")
        return (timeline("may")["place"] == "work").sum()

    adhmm(f"{FIT} commute.csv --places places_ok.csv {mode}")
    n_sightings = (pd.read_csv("commute_may.csv")["place"] == "work").sum()
    assert hours_at_work("") == n_sightings == 31
    assert (
        hours_at_work("--places places_coords.csv")
        == hours_at_work("--places places_open.csv")
        > 80
    )
    Path("home.csv").write_text("place,start\nhome,2024-01-01\n")
    assert hours_at_work("--places home.csv") == hours_at_work("--places places_open.csv")


@pytest.mark.slow
@expecting(BELIEVED)
def test_no_table_of_places_lifts_them_in_every_table(adhmm):
    adhmm(f"{FIT} commute.csv --places places_ok.csv")
    log, model = read_events("commute_may.csv"), SubjectwiseHMM.load("out/model.adhmm")
    closed = model.residency(log)
    results = []
    for places in (None, pd.read_csv("places_open.csv")):
        model.set_params(places=places).save("again.adhmm")
        for each in (model, SubjectwiseHMM.load("again.adhmm")):
            results.append(
                [getattr(each, name)(log) for name in ("timeline", "residency", "flows")]
            )
    for other in results[1:]:
        for ours, theirs in zip(results[0], other, strict=True):
            pd.testing.assert_frame_equal(ours, theirs)
    assert (results[0][0]["place"] == "work").sum() > 80
    assert not closed.equals(results[0][1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "told"),
    [
        ("start_date", "--places-columns start=start_date,end=end_date"),
        ("latlon", "--places-columns latitude=lat,longitude=lon"),
        ("partial_case", "The log has 'work', and --places has 'Work'"),
        ("half", "In 'places_half.csv': Took the position as unknown in 1 of 2 rows (line 3)"),
        ("same_day", "In 'places_same_day.csv': The end is the start in line 4"),
        ("ambig", "were read day first"),
    ],
)
def test_what_is_amiss_in_a_table_of_places_is_told_once(adhmm, table, told):
    said = adhmm(f"{FIT} commute.csv --places places_{table}.csv").out
    assert said.count(told) == 1
    assert "of places)" not in said and "row 2" not in said


def test_a_label_that_nearly_matches_is_told_even_if_the_log_has_coordinates(adhmm):
    Path("sites.csv").write_text("place,end\nPier,2025-01-01\n")
    assert "has 'Pier'" in adhmm(f"{FIT} impossible_speed.csv {DEGREES} --places sites.csv").out


def test_a_side_table_follows_the_logs_order_of_day_and_month(adhmm):
    adhmm(f"{FIT} dmy.csv --places dmy_places.csv")
    assert SubjectwiseHMM.load("out/model.adhmm").places["start"][0] == pd.Timestamp("2024-02-01")


def test_a_huge_table_of_places_is_cut_down_to_the_logs(adhmm, monkeypatch):
    monkeypatch.setattr(reading, "MAX_PLACES", 2)
    rows = ["a,,", "weir,R100,2025-05-01", "b,,", "weir,R7,", "bridge,R100,2025-06-01"]
    Path("all.csv").write_text("\n".join(["place,receiver,end", *rows]))
    assert "(lines 3, 6 of 'all.csv')" in adhmm(f"{FIT} {MOVED} --places all.csv").err
    Path("all.csv").write_text("\n".join(["place,receiver,end", *rows[:-1]]))
    assert "Kept only the 2 of 4 rows" in adhmm(f"{FIT} {MOVED} --places all.csv").out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "told", "sightings"),
    [
        ("fathom_sensor_rows.csv", "Located 2 subjects", 3),
        ("fathom_folder", "In '480002.csv': No line holds a sighting", 2),
        ("folder_with_notes", "In 'config.txt': No line holds a sighting", 2),
        (f"zero_coordinates.csv {DEGREES} --grid 500m", "(lines 5, 10), where it is 0, 0", 10),
        ("rounded_ids.csv", "'9.82E+14', '9.85121E+14' look like long codes", 3),
        ("same_number_two_spellings.csv", "'3186' and '3186.0' are one number", 4),
        ("dates_only.csv", "pass --step 1D", 8),
        ("spark_int96.parquet --tz America/New_York", "pass --source-tz UTC", 1),
        ("open_end.csv --end left", "year 9999 as empty, in 1 of 3 rows (line 3)", 26 + 1 + 72),
        ("padded_cells.txt", "3 sightings at 2 places", 3),
        ("dates_end_settles.csv --end end", "from 2024-03-01 to 2024-03-13", 11 * 24 + 12),
        ("date_start_end.csv --date date --time from --end to", "1 sighting", 8),
        ("duration_words.csv --duration dur", "1 sighting", 3),
        ("duration_iso.csv --duration dur", "3 sightings", 2 + 2 + 12),
        ("past_midnight.csv --date day --time clock", "from 2025-03-03 to 2025-03-04", 3),
        ("dotted_am_pm.csv", "from 2025-03-25 to 2025-03-26", 3),
        ("stay_autumn.csv --end end --tz Europe/Berlin --step 10min", "1 sighting", 3 + 6),
        ("commute.csv --places places_autumn.csv --tz Europe/Berlin", "88 sightings", 88),
    ],
)
def test_an_ordinary_file_is_read(adhmm, line, told, sightings):
    assert told in adhmm(f"{FIT} {line}").out
    assert len(seen()) == sightings


def test_a_duration_is_time_that_passed_whatever_the_clock_did(adhmm):
    adhmm(f"{FIT} duration_dst.csv --duration dur --tz Europe/Berlin")
    hours = pd.read_csv("out/residency.csv").query("place == 'bed'")["hours"]
    assert hours.tolist() == [8, 8]


@pytest.mark.parametrize(
    ("name", "hour"), [("etc", 17), ("dash", 17), ("us", 16), ("r", None), ("win", None)]
)
def test_a_headers_zone_is_used_only_where_it_is_certain(adhmm, name, hour):
    said = adhmm(f"{FIT} header_{name}.csv --time 2 --tz UTC").out
    assert timeline()["time"].tolist() == [f"2024-07-15T{hour or 12}:00:00"]
    assert ("may name a zone" in said) == (hour is None)


def test_a_table_of_other_places_is_pointed_out_although_the_log_has_coordinates(adhmm):
    Path("sites.csv").write_text("place,start\nelsewhere,2025-01-01\n")
    said = adhmm(f"{FIT} {MOVED} {DEGREES} --places sites.csv").out
    assert said.count("No place of the log is in --places") == 1
