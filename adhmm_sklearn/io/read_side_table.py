"""Read a side table, such as that of places or of subjects, from a file."""

import datetime as dt
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from adhmm_sklearn.io.columns import CODES
from adhmm_sklearn.io.editions import Rules, for_side_tables, latest_rules
from adhmm_sklearn.io.exports import known_exports
from adhmm_sklearn.io.files import FileFormat, in_file, local_path, reading
from adhmm_sklearn.io.labels import like_missing, rounded_labels, similar_labels
from adhmm_sklearn.io.log_file import recognition
from adhmm_sklearn.io.rows import Origin
from adhmm_sklearn.io.side_table import PLACES, SUBJECTS, SideTable
from adhmm_sklearn.io.table import check_na
from adhmm_sklearn.io.times import TimeParser, time_zone
from adhmm_sklearn.io.zones import named_zones
from adhmm_sklearn.messages.notices import Notice, warn
from adhmm_sklearn.messages.text import InputError, Message, Option, invalid_option, some

# A table with more labels is not typed by hand, and comparing them takes seconds.
_MOST_COMPARED = 100_000


class ReadTable(NamedTuple):
    """A side table, and what only its file can tell."""

    rows: pd.DataFrame
    notices: list[Notice]
    origin: Origin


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
        The file's own names for "place", "latitude", "longitude", "start", "end" and "receiver",
        where they differ. A value of None leaves a column out. The receivers' deployments of
        GLATOS, ETN, IMOS and Motus need no names.
    tz, source_tz, dayfirst, time_format, epoch_unit
        How times are read, as in `read_events`.
    encoding, delimiter, sheet, na, return_notices
        As in `read_events`.

    Returns
    -------
    places : DataFrame of shape (n_rows, 2 to 6)
        The `place` as text, and those that the file has of `latitude` and `longitude`, `start` and
        `end`, and `receiver`. An empty cell is NaN or NaT.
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
    return _returned(read_side_table(PLACES, path, locals()), return_notices)


def read_subjects(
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
    r"""Read which subject carried which tag when, from a local file.

    Pass the result to `EventBinner` as `subjects`.

    Parameters
    ----------
    path : path-like
        A file with a header, of any kind that `read_events` takes.
    columns : dict, optional
        The file's own names for "subject", "tag", "start" and "end", where they differ. A value of
        None leaves a column out. The tables of ETN, IMOS, Motus and Movebank need no names.
    tz, source_tz, dayfirst, time_format, epoch_unit
        How times are read, as in `read_events`.
    encoding, delimiter, sheet, na, return_notices
        As in `read_events`.

    Returns
    -------
    subjects : DataFrame of shape (n_rows, n_columns)
        The `subject`, those that the file has of `tag`, `start` and `end`, and its further columns.
        All but the times are text. An empty cell is NaN or NaT.
    notices : list of Notice
        These are returned only with ``return_notices=True``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from adhmm_sklearn.events import read_subjects
    >>> _ = Path("fish.csv").write_text("fish,tag,start,sex\npike1,007,2025-04-02,f")
    >>> read_subjects("fish.csv", columns={"subject": "fish"})
      subject  tag      start end sex
    0   pike1  007 2025-04-02 NaT   f
    """
    return _returned(read_side_table(SUBJECTS, path, locals()), return_notices)


def _returned(table: ReadTable, return_notices: bool) -> Any:
    if return_notices:
        return table.rows, table.notices
    warn(table.notices)
    return table.rows


def read_side_table(
    kind: SideTable,
    path: Any,
    given: dict[str, Any],
    logs_dayfirst: bool | None = None,
    rules: Rules | None = None,
) -> ReadTable:
    """Read a file, given any of the keywords of `read_places`."""
    names, get = dict(given.get("columns") or {}), given.get
    if names.keys() - set(kind.names) or names.get(kind.names[0], "") is None:
        raise invalid_option("columns", f"a dict with keys among {some(kind.names, 9)}", names)
    zones = time_zone(get("tz"), "tz"), time_zone(get("source_tz"), "source_tz")
    parser = TimeParser(
        *zones, get("dayfirst"), get("time_format"), get("epoch_unit"), logs_dayfirst
    )
    rules = for_side_tables(rules or latest_rules())
    form = get("encoding"), get("delimiter"), get("sheet")
    saved = FileFormat(*form, na=check_na(get("na")), strips_padding=rules.strips_padding)
    file = local_path(path)
    wanted = kind.columns(names)._replace(exports=known_exports(kind.exports, rules))
    with reading(name := repr(file.name)):
        try:
            table = saved.read(file, wanted, parser.time_format is None)
            rows, notices = kind.parse(table, parser, named_zones(table, parser, rules))
        except InputError as error:
            raise InputError.of(_about_columns(error.message, kind)) from None
    labels = {what: rows[what].dropna().unique().tolist() for what in CODES if what in rows}
    for what, own in labels.items():
        notices += rounded_labels(own, what)
        notices += similar_labels(own, what) if len(own) <= _MOST_COMPARED else []
    notices += like_missing(**labels) if saved.na is None else []
    notices = [
        each._replace(message=in_file(name, each.message)) for each in recognition(table) + notices
    ]
    origin = Origin([name], [rows.index.to_numpy()], [table.row_noun])
    return ReadTable(rows.reset_index(drop=True), notices, origin)


def _about_columns(message: Message, kind: SideTable) -> Message:
    """Replace advice that names a log's options, since `columns` names all the columns here."""
    if message.kind in ("no_header", "no_delimiter"):
        text = "A table of {option} needs a header, such as {names}."
        return Message(message.kind, text, option=kind.option, names=",".join(kind.names))

    def as_columns(field: Any) -> Any:
        is_column = isinstance(field, Option) and field.name in kind.names
        return Option("columns", {field.name: "COL"}) if is_column else field

    return message.rewritten(as_columns)
