"""The time zone that a file states apart from its times, as in the name of their column."""

import datetime as dt
import re
from contextlib import suppress
from unicodedata import normalize
from zoneinfo import ZoneInfo

from adhmm_sklearn.io.columns import TIMES, normalized
from adhmm_sklearn.io.editions import Rules
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import NamedZone, TimeParser, time_zone
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, quote

_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=UTC|GMT)(?=[A-Z][a-z])")
_UTC = re.compile(
    r"(?:\b|(?<=time)|(?<=date)|(?<=stamp))(?:utc|gmt|zulu)(?:(?![a-z])|(?=time|date))"
    r"(?: ?(?P<sign>[+-]|plus|minus) ?(?P<shift>\d[\d:.]*)|(?P<more> ?[+/]| ?\d| offset))?"
)
_BARE_OFFSET = re.compile(r"[(\[ ]([+-]\d\d:?\d\d)[)\]]?$")
_REGION = re.compile(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}")
# People write these for a clock with summer time and for one without, and some name several zones.
_ABBREVIATION = re.compile(
    r"\b(?:(?:[ACEHMNP]|AK|A[CEW]|NZ)[SD]T|[CEMW]ES?T|[BIJK]ST|SAST|MES?Z)\b"
)
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_ANY_REGION = re.compile(r"[A-Z][A-Za-z]+(?:/[A-Z][A-Za-z0-9_+-]*){1,2}")
# What makes the plain reading of a name doubtful.
_DOUBTFUL = re.compile(
    r"""
    (?:utc|gmt) (?: \.+ | \ *[±(\[)\]:]\ *[+-]?\ * ) \d    # a sign that R dropped, or set apart
    | (?:utc|gmt) \ ?[+-]\ ?[\d:.]+ \ ?(?:/|,\d|or\b)      # a second offset, or a decimal comma
    | etc\W?gmt\W*\d                                       # whose sign is reversed
    | \b(?:standard|daylight|summer|eastern|central|mountain|pacific|atlantic) \W+ time\b
    | \bdst\b
    """,
    re.IGNORECASE | re.VERBOSE,
)
_LITERAL_UTC = re.compile(r"(?<!%)(?:Z$|UTC|GMT)(?![+-])")

_STATED = "{source} says that the times are in {zone}, "
_CONVERTED = _STATED + "so they were converted to {local}. If that is wrong, pass {source_tz=}."
_KEPT = _STATED + "which serves as the local clock. Pass {tz=} to convert them to another."
_OVERRIDDEN = _STATED + "and {source_tz=} overrides that."
_UNCLEAR = (
    "{source} may name a zone, but not one fixed offset, so the times were taken as local. If they "
    "are not, pass {tz=} and their own zone, such as {source_tz='UTC-5'}."
)
_AS_FITTED = _STATED + (
    "but they were taken as local, as in the fit by an earlier release. Fit again to have them "
    "converted."
)


def named_zones(table: Table, parser: TimeParser, rules: Rules) -> dict[str, NamedZone]:
    """Find the zone that is stated for each option of times. An end's is by default its start's."""
    zones, believe = dict[str, NamedZone](), rules.believes_header_zone
    for option in filter(table.cells.__contains__, TIMES):
        source, zone = _stated(table, option, parser, rules)
        if source and zone is not None and zone.utcoffset(None) is None:
            if str(zone) == str(parser.tz):
                continue
            zone = zone if parser.tz else None  # its repeated hour could not be placed
        if not source:
            if zones:
                zones[option] = next(iter(zones.values()))
            elif parser.source_tz is None and table.at.of[option][0] in table.maybe_utc:
                zones[option] = NamedZone(None, spark_notice(table.names(option)[0]))
        elif parser.source_tz is not None:
            if zone is not None and believe and str(zone) != str(parser.source_tz):
                told = notice("header_zone", _OVERRIDDEN, source=source, zone=str(zone))
                zones[option] = NamedZone(None, told)
        elif zone is None:
            zones[option] = NamedZone(None, notice("unclear_zone", _UNCLEAR, source=source))
        elif not believe:
            told = notice("zone_as_fitted", _AS_FITTED, source=source, zone=str(zone))
            zones[option] = NamedZone(None, told)
        elif same := [each for each in zones.values() if each.tz == zone]:
            zones[option] = same[0]
        else:
            text = _KEPT if str(parser.tz) in ("None", str(zone)) else _CONVERTED
            told = notice("header_zone", text, source=source, zone=str(zone), local=str(parser.tz))
            zones[option] = NamedZone(zone, told)
    return zones


def spark_notice(column: str) -> Notice:
    """Say that a column of Parquet's type INT96 was taken as local."""
    text = (
        "The column {column} has the type INT96, which states no zone, so its times were taken as "
        "local. Spark writes them in UTC: if it made the file, pass {source_tz='UTC'} and {tz=}."
    )
    return notice("unclear_zone", text, column=quote(column))


def _stated(
    table: Table, option: str, parser: TimeParser, rules: Rules
) -> tuple[str, dt.tzinfo | None]:
    """Say what states a zone, if anything does, and give the zone if it is clear."""
    if parser.time_format and _LITERAL_UTC.search(parser.time_format):
        return f"The format {quote(parser.time_format)}", dt.UTC
    for name in reversed(table.names(option)):
        is_stated, zone = _zone_in(str(name), rules)
        if is_stated:
            return f"The header {quote(name)}", zone
    export, names = table.at.export, list(map(normalized, table.names(option)))
    if not export or not export.zone or len(names) > 1:
        return "", None
    if export.zone_needs_tz and (parser.tz is None or parser.source_tz is not None):
        return "", None
    is_further = export.own_times and re.fullmatch(export.own_times, names[0])
    if is_further or names[0] == normalized(export.columns.get(option)):
        return f"The format of {export.name}", time_zone(export.zone, "source_tz")
    return "", None


def _zone_in(name: str, rules: Rules) -> tuple[bool, dt.tzinfo | None]:
    """Tell whether a column's name speaks of a zone, and give the zone if it is certain."""
    if not rules.reads_any_zone_name:
        return _plain_zone_in(name)
    name = _DASHES.sub("-", normalize("NFKC", name))
    for region in _ANY_REGION.findall(name):
        with suppress(KeyError, ValueError, OSError):  # such as Date/Time
            zone = ZoneInfo(region)
            return True, dt.UTC if region in ("Etc/UTC", "Etc/GMT") else zone
    if _DOUBTFUL.search(_WORD_START.sub(" ", name).replace("_", " ")):
        return True, None
    return _plain_zone_in(name)


def _plain_zone_in(name: str) -> tuple[bool, dt.tzinfo | None]:
    spaced = _WORD_START.sub(" ", name).replace("_", " ").replace("\N{MINUS SIGN}", "-")
    words = spaced.lower()
    try:
        if utc := _UTC.search(words):
            if utc["shift"]:
                sign = "+" if utc["sign"] in ("+", "plus") else "-"
                return True, time_zone(sign + utc["shift"].rstrip("."), "source_tz")
            is_doubtful = utc["more"] or re.search(r"\b(local|not|non|from)\b", words)
            return True, None if is_doubtful else dt.UTC
        if offset := _BARE_OFFSET.search(spaced):
            return True, time_zone(offset[1], "source_tz")
    except InputError:
        return True, None
    if region := _REGION.search(name):
        with suppress(KeyError, ValueError, OSError):  # such as Date/Time
            return True, ZoneInfo(region[0])
    return bool(_ABBREVIATION.search(spaced)), None
