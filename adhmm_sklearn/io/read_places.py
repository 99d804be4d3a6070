"""Read a table of places from a file."""

import datetime as dt
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.io import PLACE_COLUMNS
from adhmm_sklearn.io.columns import COORDINATES, PLACE_EXPORTS, Columns
from adhmm_sklearn.io.coordinates import parse_coordinates
from adhmm_sklearn.io.event_log import ONE_ZONED
from adhmm_sklearn.io.files import FileFormat, in_file, local_path, reading
from adhmm_sklearn.io.labels import Labels, as_categories, joined
from adhmm_sklearn.io.log_file import named_zones, recognition
from adhmm_sklearn.io.table import Table, check_na
from adhmm_sklearn.io.times import TimeParser, time_zone
from adhmm_sklearn.messages.notices import Notice, notice, warn
from adhmm_sklearn.messages.text import InputError, Message, Option, invalid_option, some


def read_places(
    path: str | os.PathLike[str],
    *,
    columns: dict[str, str | int | Sequence[str | int] | None] | None = None,
    tz: str | dt.tzinfo | None = None,
    source_tz: str | dt.tzinfo | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    epoch_unit: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    na: str | Sequence[str] | None = None,
    return_notices: bool = False,
) -> Any:
    r"""Read where places lie, or when their receivers worked, from a local file.

    Pass the result to `SubjectwiseHMM` as `places`.

    Parameters
    ----------
    path : path-like
        A file with a header, of any kind that `read_events` takes.
    columns : dict, optional
        The file's own names for "place", "latitude", "longitude", "start" and "end", where they
        differ. A value of None leaves a column out. A GLATOS table of receivers needs no names.
    tz, source_tz, dayfirst, time_format, epoch_unit
        How times are read, as in `read_events`.
    encoding, delimiter, sheet, na, return_notices
        As in `read_events`.

    Returns
    -------
    places : DataFrame of shape (n_rows, 3) or (n_rows, 5)
        The `place` as text, with `latitude` and `longitude`, or `start` and `end`, or all four. An
        empty cell is NaN or NaT.
    notices : list of Notice
        These are returned only with ``return_notices=True``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from adhmm_sklearn.events import read_places
    >>> lines = ["station,latitude,longitude", "weir,50.98,4.83", "lock,50.97,4.69"]
    >>> _ = Path("stations.csv").write_text("\n".join(lines))
    >>> read_places("stations.csv", columns={"place": "station"})
      place  latitude  longitude
    0  weir     50.98       4.83
    1  lock     50.97       4.69
    """
    names = {option: option for option in PLACE_COLUMNS} | dict(columns or {})
    if len(names) > len(PLACE_COLUMNS) or names["place"] is None:
        raise invalid_option("columns", f"a dict with keys among {some(PLACE_COLUMNS)}", columns)
    wanted = Columns.named(in_file=True, **names)
    wanted = wanted._replace(optional=PLACE_COLUMNS[1:], exports=PLACE_EXPORTS)
    zones = time_zone(tz, "tz"), time_zone(source_tz, "source_tz")
    parser = TimeParser(*zones, dayfirst, time_format, epoch_unit)
    file, saved = local_path(path), FileFormat(encoding, delimiter, sheet, na=check_na(na))
    with reading(name := repr(file.name)):
        try:
            frame, notices = _parse(saved.read(file, wanted, time_format is None), parser)
        except InputError as error:
            raise InputError.of(_about_columns(error.message)) from None
    notices = [each._replace(message=in_file(name, each.message)) for each in notices]
    if return_notices:
        return frame, notices
    warn(notices)
    return frame


def _about_columns(message: Message) -> Message:
    """Replace advice that names a log's options, since `columns` names all the columns here."""
    if message.kind in ("no_header", "no_delimiter"):
        text = "A table of places needs a header, such as place,latitude,longitude,start,end."
        return Message(message.kind, text)
    fields = {
        key: Option("columns", {field.name: "COL"})
        if isinstance(field, Option) and field.name in PLACE_COLUMNS
        else field
        for key, field in message.fields.items()
    }
    return Message(message.kind, message.template, **fields)


def _parse(table: Table, parser: TimeParser) -> tuple[pd.DataFrame, list[Notice]]:
    found = table.cells.keys() - {"place"}
    lacking = [name for name in COORDINATES if name not in found]
    if len(lacking) == 1 or not found:
        text = (
            "A table of places needs the columns latitude and longitude, or start and end. "
            "This one has {all}. Name them, such as {by}."
        )
        by = Option("columns", dict.fromkeys(lacking, "COL"))
        raise InputError("column", text, all=some(table.header, 40), by=by)
    notices = recognition(table) + list(table.notices)
    places = Labels.of(joined(table.cells["place"], "place"))
    named = places.codes >= 0
    if not named.any():
        raise ValueError("The table of places has no row with a place.")
    if not named.all():
        text = "Skipped {rows}, where the place is empty."
        notices.append(notice("incomplete", text, rows=table.where(np.flatnonzero(~named))))
        table, places = table.take(named), places.take(np.flatnonzero(named))
    frame = pd.DataFrame({"place": as_categories(places).astype(str)})
    if not lacking:
        frame["latitude"], frame["longitude"], told = parse_coordinates(table)
        notices += told
    if found & {"start", "end"}:
        frame["start"], frame["end"] = _periods(table, parser, notices)
    return frame, notices


def _periods(table: Table, parser: TimeParser, notices: list[Notice]) -> list[pd.DatetimeIndex]:
    """Read the starts and the ends, on one clock, and add to the notices."""
    zones, times = named_zones(table, parser), {}
    for option in filter(table.cells.__contains__, ("start", "end")):
        read, told = parser.following(notices).parse(
            table.cells[option], table.where, zones.get(option)
        )
        notices += [each for each in told if each not in notices]
        if read.notna().any():
            times[option] = read.as_unit("us")
    if len({each.tz is None for each in times.values()}) > 1:
        raise InputError.of(ONE_ZONED)
    zone = next((each.tz for each in times.values()), None)
    empty = pd.DatetimeIndex(np.full(table.n_rows, "NaT", "datetime64[us]")).tz_localize(zone)
    starts, ends = times.get("start", empty), times.get("end", empty)
    if (early := ends < starts).any():
        row = table.where(early.argmax())
        raise InputError("early_end", "The end in {row} is before its start. Correct it.", row=row)
    return [starts, ends.tz_convert(zone) if zone else ends]
