import datetime as dt

import pandas as pd
import pytest

from adhmm_sklearn.events import EventBinner, EventLogWarning, read_events
from tests.expected import DATE_ORDER, EMPTY_CELLS, EPOCH, expecting

EVE = pd.Timestamp("2024-12-31 23:59")


@pytest.fixture(params=["file", "frame"])
def binned(request, write, log_of):
    """Give the times of a column of text as the binner sees them, by either way in."""

    def binned(*times, **options):
        log = log_of(*((i, time, "A") for i, time in enumerate(times)))
        if request.param == "file":
            log, _ = read_events(write(log.to_csv(sep=";")), return_notices=True, **options)
            options = {"tz": options.get("tz")}
        binner = EventBinner("1s", **options)
        return binner.inverse_transform(binner.fit_transform(log))["time"].tolist()

    return binned


@expecting(DATE_ORDER, EPOCH)
@pytest.mark.parametrize(
    "text",
    [
        "1735689540",
        "1735689540.25",
        "1735689540000",
        "1735689540000000",
        "1735689540000000000",
        "2024-12-31T23:59",
        "2024-12-31 23:59:00",
        " 2024-12-31 23:59:00 ",
        "2024-12-31T23:59:00Z",
        "2024-12-31T23:59:00.123456789+00:00",
        "2024-12-31 23:59:00,5",
        "2024-12-31 23:59:00 UTC",
        "2024-12-31 23:59:00 -0500",
        "2024-12-31 23:59:00+01",
        "20241231T235900",
        "2024/12/31 23:59",
        "31.12.2024 23:59",
        "31.12.24 23.59.00",
        "31/12/2024, 23:59",
        "12/31/24 11:59 PM",
        "12/31/2024 11:59:00\u202fpm",
        "31-Dec-24 23:59",
        "31DEC2024 23:59",
        "December 31, 2024 at 11:59 PM",
        "Tue, 31 Dec 2024 23:59:00 GMT",
    ],
)
def test_spellings_of_one_instant(binned, text):
    assert binned(text) == [EVE]


@expecting(EPOCH)
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("202412312359", {"time_format": "%Y%m%d%H%M"}),
        ("2024-31-12 23:59", {"time_format": "%Y-%d-%m %H:%M"}),
        ("31/12/24 23:59", {"dayfirst": True}),
        ("45657.9993055556", {"epoch_unit": "excel"}),
        ("2024-12-31 14:59", {"source_tz": "UTC", "tz": "Asia/Tokyo"}),
        ("1735657140", {"tz": "Asia/Tokyo"}),
    ],
)
def test_options_settle_the_rest(binned, text, options):
    assert binned(text, **options) == [EVE]


def test_a_format_overrides_the_look_of_iso(binned):
    assert binned("2024-03-04 10:00", time_format="%Y-%d-%m %H:%M")[0].month == 4


@expecting(DATE_ORDER)
def test_a_column_may_mix_precisions(binned):
    times = binned("2024-12-31 23:59", "2024-12-31", "2024-12-31T23:59:00.5", "31.12.2024 23:59")
    assert times == [EVE, EVE.normalize(), EVE, EVE]


def test_ambiguous_dates_need_dayfirst(binned):
    with pytest.raises(ValueError, match=r"'03/04/2024'.*day first or month first.*dayfirst=True"):
        binned("03/04/2024", "05/04/2024")
    assert binned("03/04/2024", dayfirst=True) == [pd.Timestamp("2024-04-03")]
    assert binned("03/04/2024", dayfirst=False) == [pd.Timestamp("2024-03-04")]
    assert binned("04/04/2024") == [pd.Timestamp("2024-04-04")]


@pytest.mark.parametrize(("telling", "month"), [("13/04/2024", 4), ("04/13/2024", 3)])
def test_one_date_among_thousands_settles_the_order(write, telling, month):
    dates = ["03/04/2024"] * 3_001 + [telling] + ["03/04/2024"] * 3_000
    path = write("time,place\n" + "".join(f"{date},A\n" for date in dates))
    log, (notice,) = read_events(path, subject=None, return_notices=True)
    assert (log["time"][0].month, notice.kind) == (month, "time_format")


def test_different_offsets_are_one_instant_and_need_a_zone(binned):
    times = "2024-01-05T10:00+01:00", "2024-01-05T11:00+02:00"
    assert binned(*times, tz="UTC") == [pd.Timestamp("2024-01-05 09:00")] * 2
    with pytest.raises(ValueError, match=r"\+01:00 and \+02:00.*tz="):
        binned(*times)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["13/04/2024", "04/13/2024"], {}, "Cannot read the time"),
        (["04/13/2024"], {"dayfirst": True}, "Cannot read.*dayfirst=True"),
        (["24-01-05 09:10"], {}, "day first or year first"),
        (["2024-01-05 09:10", "2024-01-05 09:10Z"], {"tz": "UTC"}, "some have none"),
        (["2024-02-28 10:00", "2024-02-30 10:00"], {}, "Cannot read the time '2024-02-30 10:00'"),
        (["2024-01-05 09:10", "now"], {}, "Cannot read the time 'now'"),
        (["2024-01-05 09:10 CET"], {}, "letters .CET.*tz="),
        (["09:10:00"], {}, "two columns"),
        (["2024-01-05 09:10", "9999-12-31 00:00"], {}, "outside the years|Cannot read"),
        (["12", "13"], {}, "epoch_unit="),
        (["2024010509"], {}, "time_format='%Y%m%d%H'"),
        (["202401050910"], {}, "time_format='%Y%m%d%H%M'"),
        (["1735689540", "1735689540000"], {}, "mix s .* and ms"),
        (["1735689540", "soon"], {}, "Cannot read the time 'soon'"),
        (["1735689540", "1.73569E+09"], {}, "Cannot read the time '1.73569E"),
        (["1735689540000"], {"epoch_unit": "s"}, "outside the years"),
        (["2024-10-27 02:30"], {"source_tz": "Europe/Berlin"}, "repeated by a clock change"),
        (["2024-03-31 02:30"], {"tz": "Europe/Berlin"}, "does not exist.*source_tz="),
        (["2024-01-05"], {"tz": "Berlin"}, "tz='Berlin' is not a time zone"),
        (["2024-01-05"], {"time_format": "%Q"}, "not a valid format"),
        (["2024-01-05"], {"time_format": "mixed"}, "time_format must be"),
        (["2024-01-05"], {"epoch_unit": "days"}, "epoch_unit must be"),
        (["2024-01-05"], {"dayfirst": "yes"}, "dayfirst must be"),
    ],
)
def test_unclear_times_are_refused(binned, times, options, message):
    with pytest.raises(ValueError, match=message):
        binned(*times, **options)


def test_an_impossible_date_far_down_a_file_is_named(write):
    text = "subject,time,place\n" + "a,2024-02-28 10:00,A\n" * 20_000 + "a,2024-02-30 10:00,A\n"
    with pytest.raises(ValueError, match="line 20002"):
        read_events(write(text))


@expecting(DATE_ORDER, EMPTY_CELLS)
@pytest.mark.parametrize(
    ("date", "clock"),
    [
        ("2024-12-31", "23:59:00.000"),
        ("12/31/24", "11:59 PM"),
        (dt.date(2024, 12, 31), dt.time(23, 59)),
        (pd.Timestamp("2024-12-31"), pd.Timedelta("23:59:00")),
    ],
)
def test_date_and_time_in_two_columns(date, clock, step_of):
    log = pd.DataFrame({"d": [date, date], "t": [clock, None], "place": "A"})
    binner = EventBinner(subject=None, time=("d", "t"))
    assert binner.fit_transform(log)["time"].tolist() == [step_of(EVE)]
    assert binner.report_.notices[-1].rows == (1,)


@expecting(EMPTY_CELLS, EPOCH)
@pytest.mark.parametrize(
    "times",
    [
        *(pd.Series([EVE, None]).dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
        pd.Series([EVE, None], dtype="category"),
        pd.Series([EVE.to_pydatetime(), None], dtype=object),
        pd.Series([1735689540, None], dtype="Int64"),
        pd.Series([1735689540_000.0, None]),
        pd.Series([str(EVE), None], dtype="string"),
    ],
    ids=lambda times: str(times.dtype),
)
def test_typed_columns(times, step_of):
    X = EventBinner(subject=None).fit_transform(pd.DataFrame({"time": times, "place": "A"}))
    assert X["time"].tolist() == [step_of(EVE)]


def test_single_precision_cannot_hold_an_epoch():
    log = pd.DataFrame({"time": pd.Series([1735689540], dtype="float32"), "place": "A"})
    with pytest.raises(ValueError, match="float32"):
        EventBinner(subject=None).fit(log)


def test_the_notice_of_an_order_quotes_a_date_that_has_one():
    cells = ["2024-12-31 23:59", "13/01/2025 10:00"]
    log = pd.DataFrame({"subject": "a", "time": cells, "place": "x"})
    with pytest.warns(EventLogWarning, match="such as '13/01/2025 10:00' were read day first"):
        EventBinner().fit(log)
