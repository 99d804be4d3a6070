"""Generated logs and files, against slow and plain ways to the same answer."""

import csv
import datetime as dt
import gzip
import io
from collections import defaultdict
from itertools import pairwise
from unittest import mock
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adhmm_sklearn.events import EventBinner, read_events, subjects_of
from adhmm_sklearn.messages.text import InputError
from tests.fuzzing import answering, tally

# A generated log may deserve any notice.
pytestmark = pytest.mark.filterwarnings("ignore::adhmm_sklearn.events.EventLogWarning")

ORIGIN = dt.datetime(1970, 1, 5)
TICK = dt.timedelta(minutes=5)
# Shortly before the clocks skip an hour, repeat one, skip half of one and skip a day.
SCENES = [
    ("Europe/Berlin", dt.datetime(2024, 3, 30, 22)),
    ("Europe/Berlin", dt.datetime(2024, 10, 26, 22)),
    ("Australia/Lord_Howe", dt.datetime(2024, 10, 5, 12)),
    ("Pacific/Apia", dt.datetime(2011, 12, 30, 7)),
    ("UTC", dt.datetime(1970, 1, 4, 21)),
]
EVENTS = st.lists(
    st.tuples(st.sampled_from("ab"), st.integers(0, 80), st.sampled_from("ABC")),
    min_size=1,
    max_size=30,
)
STRETCHES = st.lists(st.tuples(st.integers(-10, 90), st.integers(1, 40)), min_size=1, max_size=3)


def bin_slowly(events, zone, step, max_gap, windows, outages):
    """List (subject, part, step, what) by looking at every five minutes of every step."""

    def ticks(number):
        return [ORIGIN + number * step + i * TICK for i in range(step // TICK)]

    def listening(subject, tick):
        inside = windows is None or any(start <= tick < end for start, end in windows)
        return inside and not any(s == subject and a <= tick < b for s, a, b in outages)

    def real(tick):
        back = tick.replace(tzinfo=zone).astimezone(dt.UTC).astimezone(zone)
        return back.replace(tzinfo=None) == tick

    rows = []
    for subject in sorted({event[0] for event in events}):
        votes = defaultdict(lambda: defaultdict(set))
        for who, instant, place in events:
            number = (instant.astimezone(zone).replace(tzinfo=None) - ORIGIN) // step
            if who == subject and any(listening(subject, tick) for tick in ticks(number)):
                votes[number][place].add(instant)
        covered = sorted(votes)
        if windows:
            first, last = ((f(np.ravel(windows)) - ORIGIN) // step for f in (min, max))
            covered = [
                n for n in range(first, last + 1) if any(listening(subject, t) for t in ticks(n))
            ]
        part, numbers = 0, [(0, n) for n in covered[:1]]
        for before, after in pairwise(covered):
            is_split = (after - before) * step > max_gap
            part += is_split
            numbers += [(part, n) for n in range(after if is_split else before + 1, after + 1)]
        for part, n in numbers:
            if seen := votes.get(n):
                what = max(sorted(seen), key=lambda p: (len(seen[p]), max(seen[p])))
            else:
                heard = all(listening(subject, t) for t in ticks(n)) and any(map(real, ticks(n)))
                what = "silent" if heard else "missing"
            rows.append((subject, part, n, what))
    return rows


@pytest.mark.slow
@given(
    EVENTS,
    st.sampled_from(SCENES),
    st.sampled_from([10, 30, 45, 120]),
    st.sampled_from([125, 200, 10**6]),
    st.none() | STRETCHES,
    st.just([]) | STRETCHES,
)
def test_binning_agrees_with_a_walk_through_every_step(
    events, scene, step, max_gap, windows, outages
):
    zone, start = ZoneInfo(scene[0]), scene[1].replace(tzinfo=dt.UTC)
    wall = start.astimezone(zone).replace(tzinfo=None)
    step, max_gap = dt.timedelta(minutes=step), dt.timedelta(minutes=max_gap)
    events = [(subject, start + n * TICK, place) for subject, n, place in events]
    windows = windows and [(wall + a * TICK, wall + (a + n) * TICK) for a, n in windows]
    outages = [("a", wall + a * TICK, wall + (a + n) * TICK) for a, n in outages]
    expected = bin_slowly(events, zone, step, max_gap, windows, outages)

    log = pd.DataFrame(events, columns=["subject", "time", "place"])
    binner = EventBinner(step, zone, max_gap=max_gap, windows=windows, outages=outages)
    n_sightings = sum(row[3] in "ABC" for row in expected)
    if not n_sightings:
        with pytest.raises(ValueError, match="Every event is outside"):
            binner.fit(log)
        return

    X = binner.fit_transform(log)
    names = np.array(["missing", "silent", *binner.places_])[X["symbol"].cat.codes]
    codes = X["sequence"].cat.codes
    parts = codes - codes.groupby(subjects_of(X)).transform("min")
    assert list(zip(subjects_of(X), parts, X["time"], names, strict=True)) == expected
    assert binner.report_.n_sightings == n_sightings

    compact = binner.set_params(compact=True).fit_transform(log)
    assert (compact["duration"][compact["symbol"] > 0] == 1).all()
    expanded = compact.loc[compact.index.repeat(compact.pop("duration"))]
    expanded = expanded.assign(time=expanded["time"] + expanded.groupby(level=0).cumcount())
    pd.testing.assert_frame_equal(expanded.reset_index(drop=True), X)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "log.csv"


LETTERS = st.characters(codec="utf-8", exclude_characters="\0\r\x1a\ufeff") | st.sampled_from(
    ',;"\n 0'
)
LABELS = st.text(LETTERS, min_size=1, max_size=5).filter(str.strip)
TIMES = st.datetimes(dt.datetime(1995, 1, 1), dt.datetime(2060, 1, 1))
FORMATS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d/%m/%y %H:%M:%S"]


@pytest.mark.slow
@given(
    st.lists(st.tuples(LABELS, TIMES, LABELS), min_size=1, max_size=6),
    st.sampled_from(FORMATS),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_a_written_log_is_read_back_or_called_ambiguous(
    path, rows, time_format, delimiter, newline, encoding, pack
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline)
    writer.writerow(["subject", "time", "place"])
    writer.writerows((subject, time.strftime(time_format), place) for subject, time, place in rows)
    path.write_bytes(pack(text.getvalue().encode(encoding)))
    try:
        log = read_events(path)
    except ValueError as error:
        assert "ambiguous" in str(error)
        log = read_events(path, time_format=time_format)
    expected = [(subject, time.replace(microsecond=0), place) for subject, time, place in rows]
    assert list(log.itertuples(index=False, name=None)) == expected


WORDS = st.text("abAB07é-", min_size=1, max_size=4).filter(lambda word: word.strip("-"))
STAYS = st.tuples(WORDS, TIMES, WORDS, st.integers(0, 10**5), st.booleans())
FORMS = st.tuples(
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16"]),
    st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d %b %Y %H:%M:%S"]),
    st.permutations(range(5)),
    st.sampled_from(["", "A title\n"]),
)


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.lists(STAYS, max_size=4), FORMS), min_size=1, max_size=3), st.booleans()
)
def test_files_of_mixed_records_in_any_forms_are_read_back(path, files, header):
    names, paths, expected = ["subject", "time", "place", "end", "kind"], [], []
    for number, (stays, (delimiter, encoding, time_format, order, title)) in enumerate(files):
        order = order if header else range(5)
        lines = [[names[i] for i in order]] * header
        for who, time, place, length, is_kept in stays:
            time = time.replace(microsecond=0)
            end = time + dt.timedelta(seconds=length)
            cells = [who, time.strftime(time_format), place, end.strftime(time_format), "DET"]
            cells = cells if is_kept else [who, "soon", "", "", "TEMP"]
            lines.append([cells[i] for i in order] + ["12.5", "C"] * (not is_kept))
            expected += [(who, time, place, end)] * is_kept
        paths.append(path.with_name(f"{number}.csv"))
        text = title * bool(lines) + "".join(delimiter.join(line) + "\n" for line in lines)
        paths[-1].write_bytes(text.encode(encoding))
    columns = dict(zip(names, names if header else range(1, 6), strict=True))
    options = {"where": {columns.pop("kind"): "DET"}, "header": header} | columns
    if not expected:
        with pytest.raises(ValueError, match=r"no row|is empty"):
            read_events(paths, **options)
    else:
        assert list(read_events(paths, **options).itertuples(index=False, name=None)) == expected


def outcome(path, **options):
    try:
        log, notices = read_events(path, return_notices=True, **options)
    except ValueError as error:
        assert type(error) in (ValueError, InputError) and str(error).endswith(".")
        return str(error)
    assert log.notna().all(axis=None)
    X = EventBinner("1D", compact=True).fit_transform(log)
    assert 1 <= (X["symbol"] > 0).sum() <= len(log)
    return log.astype(str).to_numpy().tolist(), notices


SCRAPS = st.binary(max_size=2) | st.sampled_from(
    [bytes([byte]) for byte in b',"\n\r 0139-:TZ+.'] + [b"\xef\xbb\xbf", b"\n\n", b",,"]
)


@pytest.mark.slow
@answering(reading=0.15)
@given(
    st.sampled_from([":00", "", ":00.25Z", ":00+05:30"]),
    st.lists(st.tuples(st.integers(0, 120), st.integers(0, 3), SCRAPS), max_size=3),
    st.sampled_from(
        [
            {},
            {"where": {"x": ["1", "2"]}, "na": "B"},
            {"header": False, "where": {4: ["1", "2"]}, "subject": 1, "time": 2, "place": 3},
            {"place": "place,x"},
            {"duration": "x", "duration_unit": "h"},
        ]
    ),
)
def test_a_damaged_file_has_one_outcome_with_and_without_the_short_cuts(
    path, ending, edits, options
):
    rows = f"a,2024-01-28 09:10{ending},A,1\n7,2024-02-20 19:20{ending},B,2\n"
    data = bytearray(f"subject,time,place,x\n{rows}{rows}".encode())
    for position, length, scrap in edits:
        data[position : position + length] = scrap
    path.write_bytes(data)
    quick = outcome(path, **options)
    tally("reading", answered=not isinstance(quick, str))
    with mock.patch("adhmm_sklearn.io.csv_text.read_with_arrow", return_value=None):
        assert outcome(path, **options) == quick
    with mock.patch("adhmm_sklearn.io.csv_text.IsoLayout.of", return_value=None):
        assert outcome(path, **options) == quick
    with mock.patch("adhmm_sklearn.io.csv_text._read_quickly", return_value=None):
        assert outcome(path, **options) == quick


@given(st.sampled_from([b"", b"subject,time,place\n", b"\xff\xfe", b"\x1f\x8b"]), st.binary())
def test_any_bytes_give_a_log_or_a_clear_error(path, start, rest):
    path.write_bytes(start + rest)
    assert outcome(path)


PIECES = ["time", "place", "2024-01-05", "10:00", "7", "-1.5", "NA", "---", '"', *",;\t\t \n\n\n"]


@given(
    st.lists(st.sampled_from(PIECES), max_size=30),
    st.fixed_dictionaries(
        {"time": st.sampled_from(["time", 1, 2, "1,2"])},
        optional={
            "header": st.booleans(),
            "place": st.sampled_from([1, 3, "2,3"]),
            "delimiter": st.sampled_from(["whitespace", "\t"]),
            "where": st.just({1: "7"}),
            "na": st.sampled_from(["NA", "7"]),
            "end": st.just(4),
            "latitude": st.just(2),
            "longitude": st.just(3),
            "grid": st.just("1km"),
            "place_from_file": st.booleans(),
        },
    ),
)
def test_any_text_under_any_options_gives_a_log_or_a_clear_error(path, pieces, options):
    path.write_text("".join(pieces))
    assert outcome(path, **options)


CELLS = st.one_of(
    st.none(),
    st.integers(),
    st.floats(),
    st.datetimes(),
    st.datetimes(timezones=st.just(dt.UTC)),
    st.text("0123456789-/:.+ TZAPM", max_size=22),
    TIMES.map(str),
)


@pytest.mark.slow
@answering(binning=0.08)
@given(st.lists(st.tuples(CELLS, CELLS, CELLS), max_size=3))
def test_any_frame_is_accounted_for_or_refused(rows):
    binner = EventBinner(compact=True)
    try:
        X = binner.fit_transform(pd.DataFrame(rows, None, ["subject", "time", "place"], object))
    except ValueError as error:
        assert type(error) in (ValueError, InputError) and str(error).endswith(".")
        tally("binning", answered=False)
        return
    tally("binning", answered=True)
    report = binner.report_
    assert report.n_sightings == (X["symbol"] > 0).sum() == len(binner.inverse_transform(X))
    assert (
        len(rows) == report.n_skipped + report.n_duplicates + report.n_merged + report.n_sightings
    )
