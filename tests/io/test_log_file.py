import pandas as pd
import pytest

from adhmm_sklearn import EventBinner, read_events
from adhmm_sklearn.events import EventLogWarning

NEW_YORK = "America/New_York"


@pytest.fixture
def hour(read):
    """Give the clock time at which 16:00 in July, under some header, is read, and the notices."""

    def hour(name, time="2024-07-01 16:00", **options):
        rows, notices = read(f"{name};place\n{time};x\n", subject=None, time=name, **options)
        return rows[0][1][11:16], list(notices)

    return hour


@pytest.mark.parametrize(
    ("name", "local"),
    [
        *((name, "12:00") for name in ("Date and Time (UTC)", "detection_timestamp_utc", "GMT")),
        *((name, "12:00") for name in ("dateCollectedUTC", "UTCTime", "DATETIMEUTC", "utc.time")),
        ("Date Time, GMT-05:00", "17:00"),
        ("Time (UTC+2)", "10:00"),
        ("time_utc_plus_2", "10:00"),
        ("Time [UTC +0530]", "06:30"),
        ("Time (+01:00)", "11:00"),
        ("Time (Europe/Berlin)", "10:00"),
    ],
)
def test_a_zone_in_the_header_is_believed(hour, name, local):
    assert hour(name, tz=NEW_YORK) == (local, ["header_zone"])


@pytest.mark.parametrize(
    "name", ["outcome", "Date/Time", "time_est", "FIRST", f"Time ({NEW_YORK})"]
)
def test_other_headers_change_nothing(hour, name):
    assert hour(name, tz=NEW_YORK) == ("16:00", [])


@pytest.mark.parametrize(
    "name", ["Time (EST)", "Time CET", "GMT/BST", "Local time (from UTC)", "UTC+5.5", "UTC+X"]
)
def test_a_doubtful_zone_is_pointed_out_and_not_applied(hour, name):
    assert hour(name, tz=NEW_YORK) == ("16:00", ["unclear_zone"])


def test_source_tz_and_a_times_own_offset_override_the_header(hour):
    assert hour("GMT", tz=NEW_YORK, source_tz="Europe/Berlin") == ("10:00", ["header_zone"])
    assert hour("GMT", tz=NEW_YORK, source_tz="UTC") == ("12:00", [])
    assert hour("GMT", "2024-07-01 16:00+02:00", tz=NEW_YORK) == ("10:00", [])


def test_the_header_of_a_date_or_of_a_start_speaks_for_its_partner(read):
    text = "day,hour_utc,stop,place\n2024-07-01,16:00,2024-07-01 17:00,x\n"
    (row,), _ = read(text, subject=None, time=("day", "hour_utc"), end="stop", tz=NEW_YORK)
    assert row[1::2] == ("2024-07-01 12:00:00-04:00", "2024-07-01 13:00:00-04:00")


def test_a_binner_converts_the_headers_zone_if_its_fit_knew_a_clock(write, log_of, step_of):
    path = write("subject,GMT,place\na,2024-07-01 16:00,x\n")
    log, _ = read_events(path, time="GMT", return_notices=True)
    assert EventBinner(tz=NEW_YORK).fit_transform(log)["time"][0] == step_of("2024-07-01 12:00")
    without = EventBinner().fit(log_of(("a", "2024-07-01", "x")))
    with pytest.warns(EventLogWarning, match="the fit knew no zone"):
        assert without.transform(log)["time"][0] == step_of("2024-07-01 16:00")


@pytest.mark.parametrize(
    ("zone", "minutes"),
    [
        *[("+0530", 330), ("+0545", 345), ("UTC+0530", 330), ("-0330", -210), ("-00:30", -30)],
        *[("+05:30", 330), ("GMT+2", 120), ("utc-3", -180), ("+530", 330), ("Etc/GMT+5", -300)],
    ],
)
def test_an_offset_is_as_written(log_of, zone, minutes):
    binner = EventBinner("1min", tz=zone)
    back = binner.inverse_transform(binner.fit_transform(log_of(("a", "2024-07-01T12:00Z", "x"))))
    assert back["time"][0] == pd.Timestamp("2024-07-01 12:00") + pd.Timedelta(minutes=minutes)


@pytest.mark.parametrize("zone", ["+5.5", "+0575", "+25:00", "UTC+"])
def test_a_malformed_offset_is_refused(hour, zone):
    with pytest.raises(ValueError, match="not a time zone"):
        hour("time", tz=zone)


@pytest.mark.parametrize(
    ("time_format", "written", "zones"),
    [
        ("%a %b %d %H:%M:%S %z %Y", "Mon Jul 15 12:00:00 {} 2024", ("+0200", "-0500")),
        ("[%d/%b/%Y:%H:%M:%S %z]", "[15/Jul/2024:12:00:00 {}]", ("+0200", "+0100")),
        ("%z %H:%M %d-%m-%y", "{} 12:00 15-07-24", ("+02:00", "Z")),
        ("%Y-%m-%d %H:%M %Z", "2024-07-15 12:00 {}", ("Europe/Berlin", "Asia/Tokyo")),
    ],
)
def test_the_table_of_zones_holds_wherever_the_offset_stands(log_of, time_format, written, zones):
    def hours(*zones, tz=None):
        log = log_of(*((i, written.format(zone), "x") for i, zone in enumerate(zones)))
        binner = EventBinner("1h", tz, time_format=time_format)
        return (binner.fit_transform(log)["time"] % 24).tolist()

    assert hours(zones[0], zones[0]) == [12, 12]
    assert hours(*zones, tz="UTC")[0] == 10
    with pytest.raises(ValueError, match=r"different offsets.*tz="):
        hours(*[zones[0]] * 5, zones[1])


def test_utc_spelled_out_in_a_format_is_believed(hour):
    options = {"time_format": "%Y%m%dT%H%MZ", "tz": NEW_YORK}
    assert hour("time", "20240701T1600Z", **options) == ("12:00", ["header_zone"])
