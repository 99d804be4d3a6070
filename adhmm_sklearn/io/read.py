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
    r"""Read a log of who was seen when and where, from local files.

    Parameters
    ----------
    path : path-like or list of them
        The files, or folders of files, that together make one log. Each is delimited text (plain,
        gzip, bzip2, xz or zip), Parquet (which needs pyarrow) or xlsx (which needs openpyxl). The
        kind is told from the content, not from the name.
    subject, time, place : str, int or list of them
        The columns that say who, when and where, by name or by number from 1. Two columns for
        `time` are a date and a time of day. Several columns for a subject or a place are joined by
        hyphens. If the file is a known kind of export, its columns replace the defaults. With
        ``subject=None``, all rows belong to one subject.
    end, duration : str or int, optional
        The column that says when a stay ends, or the one that says how long it lasts.
    duration_unit : {"ms", "s", "min", "h", "d"}, optional
        The unit of a duration that is a bare number, or the unit of the 1 in 1:30.
    latitude, longitude : str or int, optional
        The columns of coordinates, in decimal degrees.
    grid : str, optional
        A length such as "500m". The coordinates are then sorted into cells of about that size,
        which are the places.
    subject_from_file, place_from_file : bool, default=False
        Whether the subject, or the place, is the name of each file without its extension.
    where : dict, optional
        A value, or a list of values, for some columns. Only rows that match them all are kept.
    na : str or list of str, optional
        The text that stands for an empty cell. By default a label such as NA is taken for a name,
        with a notice.
    tz : str or tzinfo, optional
        The zone to convert to, for times that state their zone or whose header does. It is needed
        if their offsets differ. Other times stay as they are written.
    source_tz : str or tzinfo, optional
        The zone of times that carry none. It overrides a zone in the header.
    dayfirst, time_format, epoch_unit, incomplete
        As in `EventBinner`.
    header : bool, default=True
        Whether the files have a header. If not, give the columns by number.
    encoding : str, optional
        The encoding of text that has no byte-order mark. By default it is UTF-8. If that fails, it
        is detected, with a notice.
    delimiter : str, optional
        One character, or "whitespace" for runs of spaces and tabs. By default it is whichever of
        comma, semicolon, tab and bar separates the columns.
    sheet : str, optional
        The name of a workbook's sheet. By default it is the only sheet that has the columns.
    return_notices : bool, default=False
        Whether to return what was noticed, instead of issuing each as an `EventLogWarning`.

    Returns
    -------
    log : DataFrame of shape (n_events, 3 to 6)
        The columns are `subject`, `time` and `place`, then `end` for stays, and `latitude` and
        `longitude` if they were read. The rows are in the files' order. Labels are categorical
        text, exactly as they were written.
    notices : list of Notice
        These are returned only with ``return_notices=True``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from adhmm_sklearn import read_events
    >>> lines = ["tag;heard;station", "007;2024-04-01 07:20;weir", "007;2024-04-01 10:05;lock"]
    >>> _ = Path("tags.csv").write_text("\n".join(lines))
    >>> read_events("tags.csv", subject="tag", time="heard", place="station")
      subject                time place
    0     007 2024-04-01 07:20:00  weir
    1     007 2024-04-01 10:05:00  lock
    """
    log, notices = read_files(path, LogOptions.of(locals()))
    if return_notices:
        return log, notices
    warn(notices)
    return log
