"""A column of times, whatever its type, as datetimes."""

import datetime as dt
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.rows import about_rows
from adhmm_sklearn.io.zone_letters import by_letters, has_letters, split_letters
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, Rows, invalid_option, quote

Times = tuple[pd.DatetimeIndex, list[Notice]]

# What every supported version of pandas can hold.
_YEARS = np.array(["1678", "2262"], "datetime64[s]")
# Databases write "no end" as a day of the year 9999, which a zone may move over its edge.
_NEVER = np.array(["9998-12-31", "10000-01-02"], "datetime64[s]")
_NEVER_TEXT = r"^9999(?:[-/.]\d\d?[-/.]|[01]\d[0-3]\d(?:$|[T _]))|^[^:]*[-/. ]9999(?:$|[,\sT])"
_LONGEST_SETBACK = np.timedelta64(3, "h")
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_LIKELY_SECONDS = (631_152_000, 4_102_444_800)  # 1990 to 2100
_EXCEL_DAYS_TO_1970 = 25_569
_DIGIT_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
EMPTY = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "NULL", "null", "None", "\\N", "-"]
_EXAMPLE = "%d/%m/%Y %H:%M"
_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]*)?")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?::?([0-5]\d)(?::([0-5]\d))?)?", re.IGNORECASE)
_DAYFIRST = {"day first": True, "month first": False}

Where = Callable[[Any], Rows]  # names the rows at one position or several, for a message

_MAX_FORMATS = 32
_SAMPLE_SIZE = 500
_CLOCK = re.compile(
    r"(?P<gap>T|,?\s+|\s+at\s+|_)\d\d?(?P<colon>[:.]?)\d\d"
    r"(?P<seconds>(?P=colon)\d\d(?:(?P<point>[.,])\d+)?)?(?P<half>\s*[AaPp][Mm])?"
    r"(?P<zone>\s*(?:UTC|GMT)?)(?P<offset>Z|[+-]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = re.compile(r"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)([a-z]*)(,?\s+)", re.IGNORECASE)
_YEAR, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<name>[A-Za-z]{3,9})"
# Patterns of dates and their formats, in which <a> stands for what the group `a` matched.
# `_ORDERS` fills in {0} to {4}, since one date may not show which number is the day.
_DATES = {
    r"\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?": "%Y<a>%m<a>%d",
    r"\d{8}": "%Y%m%d",
    r"\d\d?(?P<a>[-/]|\. ?)\d\d?(?P=a)\d{4}": "{0}<a>{1}<a>%Y",
    r"\d\d?\.\d\d?\.\d\d": "{0}.{1}.%y",
    r"\d\d?(?P<a>[-/])\d\d?(?P=a)\d\d": "{2}<a>{3}<a>{4}",
    rf"\d\d?(?P<a>[-/ ]?|\. ){_NAME}(?P<b>[-/ ]?|[.,] ){_YEAR}": "%d<a><name><b><year>",
    rf"{_NAME}(?P<a>\.?\s+)\d\d?(?P<b>,?\s+){_YEAR}": "<name><a>%d<b><year>",
}
_ORDERS = {
    "day first": ("%d", "%m", "%d", "%m", "%y"),
    "month first": ("%m", "%d", "%m", "%d", "%y"),
    "year first": ("?", "?", "%y", "%m", "%d"),
}


class NamedZone(NamedTuple):
    """A zone that a file states apart from its times, and the notice to give if they have none."""

    tz: dt.tzinfo | None  # None leaves the times as they are
    notice: Notice


def time_zone(zone: Any, option: str) -> dt.tzinfo | None:
    """Look up the zone that an option names."""
    if zone is None or isinstance(zone, dt.tzinfo):
        return zone
    try:
        # pandas would drop the minutes of +0530, or misplace them.
        if offset := _OFFSET.fullmatch(text := str(zone).strip().replace("\N{MINUS SIGN}", "-")):
            hours, minutes, seconds = (int(part or 0) for part in offset.groups()[1:])
            shift = dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
            return dt.timezone(-shift if offset[1] == "-" else shift)
        if re.match(r"(UTC|GMT)? ?[+-]", text):
            raise ValueError
        return pd.DatetimeTZDtype(tz=str(zone)).tz
    except (KeyError, ValueError, TypeError, OSError, IndexError):
        text = "{option} is not a time zone. Give one such as 'Europe/Berlin', 'UTC' or '+05:30'."
        raise InputError("invalid_option", text, option=Option(option, zone)) from None


def instants(times: pd.DatetimeIndex) -> np.ndarray:
    """Give times as plain datetimes, in UTC if they have a zone."""
    return (times if times.tz is None else times.tz_convert(None)).to_numpy()


def fixed_offset(offset: str) -> dt.tzinfo:
    """Give the zone of "Z" or an offset such as "+01:00"."""
    return dt.datetime.strptime(offset, "%z").tzinfo or dt.UTC


@dataclass(frozen=True)
class TimeParser:
    """The options of `read_events` and `EventBinner` that say how times are written."""

    tz: dt.tzinfo | None = None
    source_tz: dt.tzinfo | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    epoch_unit: str | None = None
    logs_dayfirst: bool | None = None  # which a side table follows if its own dates leave it open

    def __post_init__(self) -> None:
        if self.dayfirst not in (None, True, False):
            raise invalid_option("dayfirst", "True, False or None", self.dayfirst)
        if self.epoch_unit not in (None, "excel", *_PER_SECOND):
            raise invalid_option("epoch_unit", "'s', 'ms', 'us', 'ns' or 'excel'", self.epoch_unit)
        if self.time_format is not None and "%" not in str(self.time_format):
            raise invalid_option("time_format", f"like {_EXAMPLE!r}", self.time_format)
        if self.time_format and self.epoch_unit:
            raise InputError("invalid_option", "Pass {time_format=} or {epoch_unit=}, not both.")

    def following(self, notices: Iterable[Notice]) -> "TimeParser":
        """Take the order of day and month that other times showed, if they all showed one."""
        orders = {n.message.fields.get("order") for n in notices if n.kind == "time_format"}
        orders.discard(None)
        if self.dayfirst is not None or len(orders) != 1:
            return self
        return replace(self, dayfirst=_DAYFIRST.get(str(orders.pop())))

    def settled(
        self, error: InputError, columns: Iterable[list[pd.Series]]
    ) -> tuple["TimeParser", Notice]:
        """Settle one column's ambiguous dates by all the columns or by the log, or else raise."""
        if error.message.kind != "ambiguous_dates":
            raise error
        text = pd.concat([_joined(*c) if len(c) == 2 else as_text(c[0]) for c in columns])
        text = text[~text.isin(EMPTY) & ~text.str.contains(_NEVER_TEXT)]
        with suppress(InputError):
            _, notices = self._text(text.reset_index(drop=True), lambda i: Rows((i,)), True)
            if (parser := self.following(notices)).dayfirst is not None:
                return parser, notices[0]
        if self.logs_dayfirst is None:
            raise error
        told = assumed_order(self.logs_dayfirst, "in the log")
        return replace(self, dayfirst=self.logs_dayfirst), told

    def parse_columns(
        self, cells: Mapping[str, list[pd.Series]], where: Where, zones: Mapping[str, NamedZone]
    ) -> tuple[dict[str, pd.DatetimeIndex], list[Notice]]:
        """Read the columns of some options, with one order of day and month."""
        parser, times, notices = self, {}, list[Notice]()
        for option, own in cells.items():
            arguments = own, where, zones.get(option), option == "end"
            try:
                times[option], told = parser.parse(*arguments)
            except InputError as error:
                parser, order = parser.settled(error, cells.values())
                times[option], told = parser.parse(*arguments)
                told.insert(0, order)
            parser = parser.following(told)
            notices += [each for each in told if each not in notices]
        return times, notices

    def parse(
        self,
        cells: list[pd.Series],
        where: Where,
        named: NamedZone | None = None,
        is_end: bool = False,
        next_day: np.ndarray | None = None,
    ) -> Times:
        """Read one column, or a date and a time column. Empty cells give NaT.

        So does an end in the year 9999. `next_day` marks times that fall a day after their date.
        """
        values = _joined(*cells) if len(cells) == 2 else cells[0]
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object)
        if values.dtype == object:
            values = values.infer_objects()
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:
            raise ValueError(f"{values.dtype} is too coarse for times. Load them as float64.")

        notices, never = list[Notice](), np.zeros(len(values), bool)
        if values.dtype.kind == "M":
            times = pd.DatetimeIndex(values)
        elif values.dtype.kind in "iuf" and self.time_format is None:
            times, notices = self._numbers(values.to_numpy(float, na_value=np.nan), where)
        else:
            text = as_text(values)
            if is_end and (never := text.str.contains(_NEVER_TEXT).to_numpy(bool)).any():
                text = text.mask(never, "")
            times, notices = self._text(text, where, len(cells) == 2)
        if is_end and times.unit != "ns":
            never = never | ((instants(times) >= _NEVER[0]) & (instants(times) < _NEVER[1]))
        if never.any():
            template = "Took the end in the year 9999 as empty, in {share}."
            notices.append(
                about_rows("open_end", template, where(np.flatnonzero(never)), len(never))
            )
            times = times.where(~never)

        check_range(instants(times), where)
        if next_day is not None:
            times += next_day * np.timedelta64(1, "D")
        if times.tz is None:
            notices += [named.notice] if named else []
            if zone := self.source_tz or (named and named.tz):
                times = _localized(times, zone, where)
        return (times.tz_convert(self.tz) if times.tz and self.tz else times), notices

    def _text(self, cells: pd.Series, where: Where, is_joined: bool) -> Times:
        rows = np.flatnonzero(~cells.isin(EMPTY))
        text = cells.to_numpy(object)[rows]
        values = np.full(len(cells), "NaT", "datetime64[us]")
        if not len(rows):
            return pd.DatetimeIndex(values), []
        if self.time_format is None and _NUMBER.fullmatch(text[0]):
            # Refuse the likes of 1.73569E+09, in which a spreadsheet has rounded the minutes away.
            wrong = rows[~cells.iloc[rows].str.fullmatch(_NUMBER.pattern).to_numpy(bool)]
            if len(wrong):
                raise self._unreadable(cells.iloc[wrong[0]], where(wrong[0]))
            numbers = np.full(len(cells), np.nan)
            numbers[rows] = text.astype(float)
            return self._numbers(numbers, where)

        parsed = parse_text(text, self.time_format, self.dayfirst, lambda i: where(rows[i]))
        takes_letters = self.time_format is None or self.time_format.endswith(" %Z")
        if takes_letters and len(parsed.unread) and has_letters(text[parsed.unread[0]]):
            return self._lettered(cells, where, is_joined)
        late = np.zeros(len(rows), bool)
        if len(parsed.unread):
            text, late = _respelled(text, is_joined)
            parsed = parse_text(text, self.time_format, self.dayfirst, lambda i: where(rows[i]))
        # pandas would read these two words as the time of the run.
        unread = np.union1d(rows[parsed.unread], np.flatnonzero(cells.isin(["now", "today"])))
        if len(unread):
            raise self._unreadable(cells.iloc[unread[0]], where(unread[0]), parsed.order, is_joined)
        if parsed.zoned.any() and not parsed.zoned.all():
            template = (
                "Some times have an offset from UTC ({zoned}) and some have none ({naive}). "
                "Write them all one way."
            )
            zoned, naive = where(rows[parsed.zoned.argmax()]), where(rows[parsed.zoned.argmin()])
            raise InputError("mixed_offsets", template, zoned=zoned, naive=naive)
        values[rows] = (
            parsed.values + late * np.timedelta64(1, "D") if late.any() else parsed.values
        )
        times = pd.DatetimeIndex(values)
        if parsed.zoned[0]:
            zones = zones_in(text, self.time_format) if self.time_format else _offsets(cells)
            times = times.tz_localize("UTC").tz_convert(self.tz or sole_zone(zones))
        template = (
            "Dates such as {example} were read {order}, the only order that fits them all. "
            "Pass {dayfirst=True}, {dayfirst=False} or {time_format=} to state it."
        )
        notices = []
        if parsed.order:  # ISO dates may come first, and have no order to infer
            example = next((each for each in text if "{" in (_layout(each) or "")), text[0])
            notices = [notice("time_format", template, example=quote(example), order=parsed.order)]
        if is_joined and late.any():
            template = "Times from 24:00 on were read as those of the next day, in {share}."
            notices.append(about_rows("next_day", template, where(rows[late]), len(cells)))
        return times, notices

    def _lettered(self, cells: pd.Series, where: Where, is_joined: bool) -> Times:
        cells, letters = split_letters(cells)
        bare = replace(self, time_format=self.time_format and self.time_format.removesuffix(" %Z"))
        times, notices = bare._text(cells, where, is_joined)
        if times.tz is not None:  # as in "12:00 -0400 (EDT)", where the offset says it all
            return times, notices
        zones = [zone for zone in (self.source_tz, self.tz) if zone is not None]
        return by_letters(times, letters, zones, where).tz_convert(zones[-1]), notices

    def _numbers(self, numbers: np.ndarray, where: Where) -> Times:
        rows = np.flatnonzero(~np.isnan(numbers))
        unit, notices = self.epoch_unit or "s", []
        if self.epoch_unit is None and len(rows):
            unit = _epoch_unit(numbers[rows], lambda i: where(rows[i]))
            text = "The times are numbers, read as {unit} since 1970 UTC. Pass {by} to state it."
            notices.append(notice("time_format", text, unit=unit, by=Option("epoch_unit", unit)))
        numbers = np.clip(numbers, -1e30, 1e30)
        if unit == "excel":  # days, which a float holds to about a microsecond
            micros = np.round((numbers - _EXCEL_DAYS_TO_1970) * 86_400e3) * 1e3
        else:
            micros = np.round(numbers / _PER_SECOND[unit] * 1e6)
        values = np.full(len(numbers), "NaT", "datetime64[us]")
        values[rows] = np.clip(micros[rows], -1e18, 1e18).astype(np.int64).view(values.dtype)
        times = pd.DatetimeIndex(values)
        return (times if unit == "excel" else times.tz_localize("UTC")), notices

    def _unreadable(
        self, cell: str, row: Rows, order: str | None = None, is_joined: bool = False
    ) -> InputError:
        name = "time_format" if self.time_format else "dayfirst"
        option = Option(name, getattr(self, name))
        how = " with {option}" if option.value is not None else " {order}" if order else ""
        text = "Cannot read the time {cell} ({row})" + how + ". Correct it, or pass its format, "
        text += "such as {layout}"
        text += "." if is_joined else ", or two columns, such as {time=('date', 'time')}."
        fields = {"option": option, "order": order, "layout": Option("time_format", _EXAMPLE)}
        return InputError("unreadable_time", text, cell=quote(cell), row=row, **fields)


def assumed_order(dayfirst: bool, source: str) -> Notice:
    """Say that ambiguous dates were read in an order that was found elsewhere."""
    text = "The dates fit two orders, and were read {which} first, as {source}. Pass {by} if not."
    which, other = "day" if dayfirst else "month", Option("dayfirst", not dayfirst)
    return notice("time_format", text, which=which, source=source, by=other)


def _respelled(text: np.ndarray, is_joined: bool) -> tuple[np.ndarray, np.ndarray]:
    """Rewrite what no format reads, "p. m." and hours from 24 on, and mark the latter.

    Timetables count on to 47:59 beside a date. In a single column only 24:00 is clear, since some
    programs write 24:20 for 00:20 of the same day.
    """
    half = re.compile(r"\s*([ap])\.\s?m\b\.?", re.IGNORECASE)
    late = (
        r"(2[4-9]|3\d|4[0-7])(?=:\d\d)" if is_joined else r"(24)(?=:00(?::00(?:\.0+)?)?(?![:.\d]))"
    )
    hour = re.compile(r"(?<=[T\s_])" + late)
    found = [
        hour.subn(lambda m: f"{int(m[1]) - 24:02}", half.sub(r" \1m", each), 1) for each in text
    ]
    return np.array([each for each, _ in found], object), np.array([n > 0 for _, n in found])


def wall_clock(times: pd.DatetimeIndex) -> np.ndarray:
    """Give what the clock of the times' own zone shows, in microseconds."""
    return times.tz_localize(None).as_unit("us").to_numpy(copy=True)


def wall_spans(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Give the earliest and the latest that the clock shows during each of some spans.

    Those are its start and its end, unless the clock is set back in between.
    """
    first, last, zone = wall_clock(starts), wall_clock(ends), starts.tz
    if zone is not None and zone.utcoffset(None) is None:
        begin, stop = instants(starts.as_unit("us")), instants(ends.as_unit("us"))
        rows, before, _ = _setbacks(np.fmax(begin, stop - _LONGEST_SETBACK), stop, zone)
        last[rows] = np.maximum(last[rows], before)
        stop = np.fmin(stop - np.timedelta64(1, "us"), begin + _LONGEST_SETBACK)
        rows, _, after = _setbacks(begin, stop, zone)
        first[rows] = np.minimum(first[rows], after)
    return first, last


def _setbacks(early: np.ndarray, late: np.ndarray, zone: dt.tzinfo) -> tuple[np.ndarray, ...]:
    """Find the pairs of instants between which the clock is set back, and from and to what."""

    def offsets(utc: np.ndarray) -> np.ndarray:
        return wall_clock(pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone)) - utc

    rows = np.flatnonzero((early < late) & (offsets(early) > offsets(late)))
    early, late = early[rows], late[rows]
    before = offsets(early)
    while (late - early > np.timedelta64(1, "us")).any():
        middle = early + (late - early) // 2
        is_early = offsets(middle) == before
        early, late = np.where(is_early, middle, early), np.where(is_early, late, middle)
    return rows, late + before, late + offsets(late)


def _localized(times: pd.DatetimeIndex, zone: dt.tzinfo, where: Where) -> pd.DatetimeIndex:
    zoned = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    lost = np.flatnonzero(zoned.isna() & ~times.isna())
    if len(lost):
        text = (
            "{time} ({row}) is skipped or repeated by a clock change in {zone}. "
            "Times that are on the local clock already need {tz=} alone."
        )
        row, option = where(lost[0]), Option("source_tz", str(zone))
        raise InputError("clock_change", text, time=times[lost[0]], row=row, zone=option)
    return zoned


def as_text(values: pd.Series) -> pd.Series:
    """Write cells of any type as text, without the spaces around it."""
    text = values.astype(str).where(values.notna(), "")
    if values.dtype.kind == "f":
        text = text.str.removesuffix(".0")
    return text.str.strip()


def _joined(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    """Join a date and a time of day, which a sheet or a frame may hold as typed values."""
    date, clock = as_text(dates), as_text(clocks)
    date = date.str.removesuffix(" 00:00:00").str.removesuffix("T00:00:00")
    clock = clock.str.removeprefix("0 days ")
    if (is_late := clock.str.startswith("1 day")).any():  # a sheet holds 24:20 as a duration
        hours = clock.str.replace(r"^1 days?,? (\d+)", lambda m: str(int(m[1]) + 24), regex=True)
        clock = clock.mask(is_late, hours)
    return (date + " " + clock).where(~date.isin(EMPTY) & ~clock.isin(EMPTY), "")


def _offsets(text: pd.Series) -> Iterator[dt.tzinfo]:
    """Yield the offsets from UTC with which times end."""
    endings = pd.Series(text.str[-6:].unique(), dtype=object)
    parts = endings[~endings.isin(EMPTY)].str.extract(r"([+-]\d\d):?(\d\d)?$").fillna("00")
    yield from map(fixed_offset, sorted({f"{h:+>3}:{m}" for h, m in parts.to_numpy()}))


def sole_zone(zones: Iterable[dt.tzinfo]) -> dt.tzinfo:
    """Give the one zone that all times share."""
    seen: dict[str, dt.tzinfo] = {}
    for zone in zones:
        offset = zone.utcoffset(None)
        name = str(zone) if offset is None else dt.time(tzinfo=zone).isoformat("hours")[2:]
        seen.setdefault(name, zone)
        if len(seen) > 1:
            template = (
                "The times have different offsets from UTC ({a} and {b}), so the local clock is "
                "unknown. Name it, such as {tz='Europe/Berlin'}."
            )
            raise InputError("several_offsets", template, a=min(seen), b=max(seen))
    return seen.popitem()[1]


def _epoch_unit(numbers: np.ndarray, where: Where) -> str:
    """Find the one unit in which most of the numbers fall between 1990 and 2100."""
    low, high = _LIKELY_SECONDS
    likely = {u: (low * n <= numbers) & (numbers < high * n) for u, n in _PER_SECOND.items()}
    units = [unit for unit in likely if likely[unit].any()]
    if len(units) > 1:
        row_a, row_b = (where(int(likely[unit].argmax())) for unit in units[:2])
        text = "The times seem to mix {a} ({row_a}) and {b} ({row_b}). Write them in one unit."
        raise InputError("mixed_units", text, a=units[0], row_a=row_a, b=units[1], row_b=row_b)

    digits = np.array([f"{number:.0f}" for number in numbers[:: len(numbers) // 100 + 1]], object)
    layout = _DIGIT_FORMATS.get(len(digits[0]))
    is_date = layout and pd.to_datetime(digits, format=layout, errors="coerce").notna().all()
    is_date = is_date and digits[0].startswith(("19", "20"))
    if not units or likely[units[0]].mean() < 0.5 or is_date:
        text = (
            "The times are numbers such as {first:.15g} ({row}), and their meaning is unclear. "
            "Pass {epoch_unit='s'}, 'ms', 'us' or 'ns' (since 1970), {epoch_unit='excel'} (days), "
            "or {layout}."
        )
        option = Option("time_format", layout if is_date else "%Y%m%d%H%M")
        raise InputError("unclear_numbers", text, first=numbers[0], row=where(0), layout=option)
    return units[0]


def check_range(values: np.ndarray, where: Where) -> None:
    """Refuse times that pandas cannot hold in every unit."""
    ticks = values.view(np.int64)  # compared far faster than datetimes
    first, end = _YEARS.astype(values.dtype).view(np.int64)
    outside = np.flatnonzero((ticks < first) | (ticks >= end))
    outside = outside[~np.isnat(values[outside])]
    if len(outside):
        text = (
            "The time in {row} is outside the years 1678 to 2261. "
            "Correct it, or check {epoch_unit=} and {time_format=}."
        )
        raise InputError("time_out_of_range", text, row=where(outside[0]))


class Parsed(NamedTuple):
    """Times in microseconds: UTC where `zoned`, as written elsewhere, NaT where unreadable."""

    values: np.ndarray
    zoned: np.ndarray
    order: str | None = None  # of day and month, if that was inferred

    @property
    def unread(self) -> np.ndarray:
        """The positions of the texts that fit no format."""
        return np.flatnonzero(np.isnat(self.values))


def parse_text(
    text: np.ndarray, time_format: str | None, dayfirst: bool | None, where: Where
) -> Parsed:
    """Parse an object array of text; the order of day and month must be the only one that fits."""
    if time_format is not None:
        zoned = "%z" in time_format or "%Z" in time_format
        return Parsed(_with_format(text, time_format), np.full(len(text), zoned))
    if dayfirst is not None:
        return _in_order(text, "day first" if dayfirst else "month first")[0]

    # A sample rules out most wrong orders at little cost.
    sample = text[:: max(1, len(text) // _SAMPLE_SIZE)]
    trials = {order: _in_order(sample, order)[0] for order in _ORDERS}
    orders = sorted(trials, key=lambda order: len(trials[order].unread))
    readings: dict[str, Parsed] = {}
    for order in [order for order in orders if not len(trials[order].unread)] or orders[:1]:
        readings[order], order_matters = _in_order(text, order)
        if not order_matters:
            return readings[order]

    order = min(readings, key=lambda order: len(readings[order].unread))
    best = readings[order]
    for other, rival in readings.items():
        differ = np.flatnonzero(best.values != rival.values)
        if not len(rival.unread) and len(differ):
            template = (
                "The dates are ambiguous: {date} ({row}) can be read {a} or {b}. "
                "Pass {dayfirst=True}, {dayfirst=False} or {time_format=}."
            )
            date, row = quote(text[differ[0]]), where(differ[0])
            raise InputError("ambiguous_dates", template, date=date, row=row, a=order, b=other)
    # Dates such as 04/04/2024 fit two orders alike, and so are evidence for neither.
    n_fitting = sum(not len(reading.unread) for reading in readings.values())
    return best._replace(order=order if n_fitting < 2 else None)


def zones_in(text: np.ndarray, time_format: str) -> Iterator[dt.tzinfo]:
    """Yield the zones of readable times, wherever the format has them. One may come again."""
    zone = None
    # pandas refuses a mix of zones, or warns in older versions, and then each half is tried.
    with warnings.catch_warnings(action="error"), suppress(ValueError, FutureWarning):
        zone = getattr(pd.to_datetime(text, format=time_format, cache=False), "tz", None)
    if zone is not None or len(text) == 1:
        yield zone or dt.UTC
    else:
        for half in np.array_split(text, 2):
            yield from zones_in(half, time_format)


def _in_order(text: np.ndarray, order: str) -> tuple[Parsed, bool]:
    """Parse one format at a time, that of the first unread text. Say if `order` was needed."""
    parsed = Parsed(np.full(len(text), "NaT", "datetime64[us]"), np.zeros(len(text), bool))
    order_matters = False
    left = np.arange(len(text))
    for _ in range(_MAX_FORMATS):
        layout = _layout(text[left[0]]) if len(left) else None
        if layout is None:
            break
        order_matters |= "{" in layout
        values = _with_format(text[left], layout.format(*_ORDERS[order]))
        parsed.values[left] = values
        parsed.zoned[left] = any(mark in layout for mark in ("%z", "UTC", "GMT"))
        if np.isnat(values[0]):
            break
        left = left[np.isnat(values)]
    return parsed, order_matters


def _with_format(text: np.ndarray, time_format: str) -> np.ndarray:
    try:
        times = pd.to_datetime(text, format=time_format, errors="coerce", utc=True, cache=False)
    except (ValueError, re.error) as error:
        problem = "{option} is not a valid format: {why}"
        option = Option("time_format", time_format)
        raise InputError("invalid_option", problem, option=option, why=str(error)) from None
    return times.tz_localize(None).as_unit("us").to_numpy()


def _layout(text: str) -> str | None:
    """Give the strptime format of one date and time, or None if it is of no known kind."""
    prefix = ""
    if weekday := _WEEKDAY.match(text):
        prefix, text = ("%A" if weekday[1] else "%a") + weekday[2], text[weekday.end() :]
    for pattern, layout in _DATES.items():
        date = re.match(pattern, text)
        if date and (clock := _clock_layout(text[date.end() :])) is not None:
            parts = date.groupdict()
            parts["name"] = "%b" if len(parts.get("name", "")) == 3 else "%B"
            parts["year"] = "%y" if len(parts.get("year", "")) == 2 else "%Y"
            for name, part in parts.items():
                layout = layout.replace(f"<{name}>", part)
            return prefix + layout + clock
    return None


def _clock_layout(text: str) -> str | None:
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        return None if text else ""
    if clock["colon"] != ":" and not clock["seconds"] and clock["gap"] != "T":
        return None  # 9.50 and 950 may be decimal hours or a count
    layout = clock["gap"] + ("%I" if clock["half"] else "%H") + clock["colon"] + "%M"
    layout += clock["colon"] + "%S" if clock["seconds"] else ""
    layout += clock["point"] + "%f" if clock["point"] else ""
    layout += clock["half"][:-2] + "%p" if clock["half"] else ""
    return layout + clock["zone"] + ("%z" if clock["offset"] else "")
