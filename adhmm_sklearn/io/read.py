"""Read an event log from files."""

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from typing import Any

from adhmm_sklearn.io.log_file import LogOptions
from adhmm_sklearn.io.many_files import read_files
from adhmm_sklearn.messages.notices import warn

Column = str | int


def read_events(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    subject: Column | Sequence[Column] | None = "subject",
    time: Column | Sequence[Column] = "time",
    place: Column | Sequence[Column] = "place",
    end: Column | Sequence[Column] | None = None,
    duration: Column | None = None,
    duration_unit: str | None = None,
    latitude: Column | None = None,
    longitude: Column | None = None,
    grid: str | None = None,
    subject_from_file: bool = False,
    place_from_file: bool = False,
    where: Mapping[Column, Any] | None = None,
    na: str | Sequence[str] | None = None,
    tz: str | dt.tzinfo | None = None,
    source_tz: str | dt.tzinfo | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    epoch_unit: str | None = None,
    incomplete: str = "skip",
    header: bool = True,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    return_notices: bool = False,
) -> Any:
    """Read who was seen when and where from local files.

    Parameters
    ----------
    path : path-like or list of them
        Files, or folders of them, which make one log. Each is delimited text (plain, gzip, bzip2,
        xz or zip), Parquet (needs pyarrow) or xlsx (needs openpyxl). The content decides.
    subject, time, place : str, int or list of them
        Columns, by name or by number from 1. Two for `time` are a date and a time of day; several
        for a label are joined by hyphens. A recognised export fills in those left at their
        defaults. With ``subject=None``, all rows are one subject.
    end, duration : str or int, optional
        The column that says when a stay ends, or how long it lasts.
    duration_unit : {"ms", "s", "min", "h", "d"}, optional
        What a duration counts if it is a bare number, or what the 1 of 1:30 counts.
    latitude, longitude : str or int, optional
        Columns of decimal degrees.
    grid : str, optional
        A length such as "500m". The places are then cells of about that size.
    subject_from_file, place_from_file : bool, default=False
        Take that label from each file's name, without its extension.
    where : dict, optional
        Keep only the rows in which each column has the given value, or one of a list of them.
    na : str or list of str, optional
        What stands for an empty cell. By default a label such as NA is a name, with a notice.
    tz : str or tzinfo, optional
        The zone to which times are converted if they, or their header, state one; needed when
        offsets differ. Other times stay as they are written.
    source_tz : str or tzinfo, optional
        The zone of times that carry none. It overrides the header's.
    dayfirst, time_format, epoch_unit, incomplete
        As in `EventBinner`.
    header : bool, default=True
        False if the files have none. Columns are then given by number.
    encoding : str, optional
        Of text with no byte-order mark. By default UTF-8, or else a detected one, with a notice.
    delimiter : str, optional
        One character, or "whitespace" for runs of spaces and tabs. By default the comma,
        semicolon, tab or bar that separates the columns.
    sheet : str, optional
        The name of a workbook's sheet. By default the only one that has the columns.
    return_notices : bool, default=False
        Return what was noticed, instead of issuing it as `EventLogWarning`.

    Returns
    -------
    log : DataFrame of shape (events, columns)
        `subject`, `time` and `place`, then `end` for stays, and `latitude` and `longitude` if any
        were read. Rows are in the files' order. Labels are categorical text, exactly as given.
    notices : list of Notice
        Only with `return_notices=True`.
    """
    log, notices = read_files(path, LogOptions.of(locals()))
    if return_notices:
        return log, notices
    warn(notices)
    return log
