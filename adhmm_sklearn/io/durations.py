"""A column of durations, as people and programs write them."""

import datetime as dt
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import EMPTY
from adhmm_sklearn.messages.text import InputError, invalid_option, quote

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
_AMOUNT = r"\d+(?:\.\d*)?"
_CLOCK = re.compile(rf"(-?)(\d+):([0-5]?\d(?:\.\d*)?)(?::({_AMOUNT}))?")
_WITH_UNITS = re.compile(rf"-?(?:{_AMOUNT} ?[A-Za-z]+,? ?)+(?:\+?\d+:\d\d:{_AMOUNT})?")
# pandas misreads fractions in ISO 8601. Years and months have no fixed length, so must be none.
_ISO = re.compile(
    r"(-?)P(?=.*\d)(?:0+Y)?(?:0+M)?(?:(#)W)?(?:(#)D)?(?:T(?:(#)H)?(?:(#)M)?(?:(#)S)?)?".replace(
        "#", _AMOUNT
    )
)
_ISO_SECONDS = (604_800, 86_400, 3_600, 60, 1)
# The names of units that pandas lacks, or wants in another case.
_UNITS = {"hrs": "h", "mins": "min", "secs": "s", "d": "D"} | dict.fromkeys(
    ["w", "wk", "wks", "week", "weeks"], "W"
)
# Three digits may be a fraction or thousands, so 1,500 is refused.
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?!\d{3}(?!\d))(?=\d)")
_THOUSANDS_POINT = re.compile(r"(?<![\d:])[1-9]\d{0,2}\.\d{3}(?!\d)")


def check_duration_unit(unit: str | None) -> str | None:
    """Check the option of that name."""
    if unit not in (None, *_SECONDS):
        raise invalid_option("duration_unit", "'ms', 's', 'min', 'h' or 'd'", unit)
    return unit


def parse_durations(table: Table, unit: str | None) -> pd.Series:
    """Read the column of durations. `unit` is that of a bare number, or of the 1 in 1:30."""
    codes, values = Labels.of(table.cells["duration"][0])
    seconds = np.full(len(values) + 1, np.nan)
    comma = next(filter(_DECIMAL_COMMA.search, map(str, values)), None)
    for code, value in enumerate(values):
        if comma and isinstance(value, str) and _THOUSANDS_POINT.search(value):
            text = (
                "The point in the duration {cell} ({row}) may mark thousands, since {comma} has a "
                "decimal comma. Write the durations with one decimal mark, and none for thousands."
            )
            row = table.where((codes == code).argmax())
            raise InputError(
                "unreadable_duration", text, cell=quote(value), row=row, comma=quote(comma)
            )
        if (length := _seconds(value, unit)) is None:
            text = (
                "Cannot read the duration {cell} ({row}). Write it as 0:01:30 or 90s, or say what "
                "it counts, such as {duration_unit='min'}."
            )
            row = table.where((codes == code).argmax())
            raise InputError("unreadable_duration", text, cell=quote(value), row=row)
        seconds[code] = length
    micros = np.round(np.clip(seconds, -1e11, 1e11) * 1e6)
    lengths = np.nan_to_num(micros).astype("timedelta64[us]")
    lengths[np.isnan(micros)] = np.timedelta64("NaT")
    return pd.Series(lengths[codes])


def _seconds(value: Any, unit: str | None) -> float | None:
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    text = _DECIMAL_COMMA.sub(".", str(value).strip())
    if text in EMPTY:
        return float("nan")
    if clock := _CLOCK.fullmatch(text):
        if not clock[4] and unit not in ("h", "min"):
            return None
        first = _SECONDS["h" if clock[4] else str(unit)]
        length = first * (int(clock[2]) + float(clock[3]) / 60) + float(clock[4] or 0)
        return -length if clock[1] else length
    with suppress(ValueError):
        number = float(text)
        return number * _SECONDS[unit] if unit else None
    if iso := _ISO.fullmatch(text):
        length = sum(
            float(n or 0) * size for n, size in zip(iso.groups()[1:], _ISO_SECONDS, strict=True)
        )
        return -length if iso[1] else length
    text = re.sub(r"(?<=[A-Za-z])\.|(?<=[A-Za-z,]) and\b", "", text)
    # pandas would take M, the usual sign of months, for minutes.
    if _WITH_UNITS.fullmatch(text) and not re.search(r"\dM\b", text):
        with suppress(ValueError, OverflowError):
            plain = re.sub("[a-z]+", lambda unit: _UNITS.get(unit[0], unit[0]), text.lower())
            return pd.Timedelta(plain).total_seconds()
    return None
