"""Times that end in the letters of a zone, such as EDT, which only a named zone can explain."""

import datetime as dt
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.text import InputError, Rows, quote

_LETTERED = re.compile(r"^(.*\d:\d\d.*?)\s+\(?([A-Z]{3,5})\)?$")
_UTC = ("UTC", "GMT")


def has_letters(text: str) -> bool:
    """Tell whether a time ends in letters other than those of UTC."""
    found = _LETTERED.match(text)
    return found is not None and found[2] not in _UTC


def split_letters(cells: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Give the times without their letters, and the letters, which are empty if there are none."""
    parts = cells.str.extract(_LETTERED.pattern)
    return parts[0].fillna(cells), parts[1].fillna("").to_numpy(object)


def by_letters(
    times: pd.DatetimeIndex,
    letters: np.ndarray,
    zones: list[dt.tzinfo],
    where: Callable[[Any], Rows],
) -> pd.DatetimeIndex:
    """Place each time in the first zone whose clock had its letters then, and give it in UTC."""
    wall = times.tz_localize(None).to_numpy()
    utc = np.where(np.isin(letters, _UTC), wall, np.datetime64("NaT", "us"))
    # Clocks change at a quarter of an hour, so each quarter is looked up once.
    codes, quarters = pd.factorize(pd.DatetimeIndex(wall).floor("15min"), use_na_sentinel=False)
    for zone in zones:
        for is_summer in (True, False):
            zoned = quarters.tz_localize(zone, np.full(len(quarters), is_summer), "NaT")
            fits = np.isnat(utc) & (zoned.strftime("%Z").to_numpy(object)[codes] == letters)
            utc[fits] = (wall - (quarters - zoned.tz_convert(None)).to_numpy()[codes])[fits]
    if (unplaced := np.isnat(utc) & ~np.isnat(wall)).any():
        first = int(unplaced.argmax())
        if not letters[first]:
            text = "Some times end in the letters of a zone, and that in {row} does not. "
            text += "Write them all one way."
        elif zones:
            text = "The letters {letters} ({row}) are not those of {zones} on that date. Name the "
            text += "zone that has them with {source_tz=}, or write offsets such as -05:00."
        else:
            text = "The letters {letters} ({row}) can stand for several zones. Name theirs, such "
            text += "as {tz='America/New_York'}."
        fields = {"letters": quote(letters[first]), "zones": " or ".join(map(str, zones))}
        raise InputError("zone_letters", text, row=where(first), **fields)
    return pd.DatetimeIndex(utc, tz="UTC")
