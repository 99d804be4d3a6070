"""Read an event log from a file, with the reader that its content calls for."""

import datetime as dt
import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from adhmm_sklearn.io.compression import ZIP, unpacked
from adhmm_sklearn.io.csv_text import read_delimited
from adhmm_sklearn.io.event_log import check_incomplete, parse_log, similar_labels
from adhmm_sklearn.io.excel import read_excel
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import Columns
from adhmm_sklearn.io.times import TimeParser, time_zone
from adhmm_sklearn.messages.notices import warn


def read_events(
    path: str | os.PathLike[str],
    *,
    subject: str | None = "subject",
    time: str | Sequence[str] = "time",
    place: str = "place",
    tz: str | dt.tzinfo | None = None,
    source_tz: str | dt.tzinfo | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    epoch_unit: str | None = None,
    incomplete: str = "skip",
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    return_notices: bool = False,
) -> Any:
    """Read who was seen when and where from a local file.

    Parameters
    ----------
    path : path-like
        Delimited text (plain, gzip, bzip2, xz or zip), Parquet (needs pyarrow) or xlsx (needs
        openpyxl). The content decides, not the name.
    subject, time, place, source_tz, dayfirst, time_format, epoch_unit, incomplete
        As in `EventBinner`.
    tz : str or tzinfo, optional
        The zone to which times with an offset are converted; needed when offsets differ.
        Times without one stay as they are written.
    encoding : str, optional
        Of text with no byte-order mark. By default UTF-8, or else a detected one, with a notice.
    delimiter : str, optional
        By default the comma, semicolon, tab or bar that separates the header's names.
    sheet : str, optional
        The name of a workbook's sheet. By default the only one that has the columns.
    return_notices : bool, default=False
        Return what was noticed, instead of issuing it as `EventLogWarning`.

    Returns
    -------
    log : DataFrame of shape (events, 3)
        The columns `subject`, `time` and `place`, in the file's order of rows. Labels are text,
        exactly as given, in categorical columns.
    notices : list of Notice
        Only with `return_notices=True`.
    """
    columns = Columns.named(subject, time, place)
    zones = time_zone(tz, "tz"), time_zone(source_tz, "source_tz")
    parser = TimeParser(*zones, dayfirst, time_format, epoch_unit)
    check_incomplete(incomplete)
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise ValueError("path must be the path of a local file. Download or save the log first.")
    data = unpacked(Path(path).expanduser())
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if data.startswith(ZIP):
        _require("openpyxl", "xlsx")
        table = read_excel(data, columns, sheet)
    elif data.startswith(b"PAR1"):
        _require("pyarrow", "Parquet")
        from adhmm_sklearn.io.parquet import read_parquet

        table = read_parquet(data, columns)
    else:
        table = read_delimited(data, columns, encoding, delimiter, iso_times=time_format is None)
    del data  # up to gigabytes, which parsing does not need
    log = parse_log(table, columns, parser, incomplete)

    subjects, places = _as_text(log.subjects), _as_text(log.places)
    notices = log.notices + similar_labels(subjects, "subject") + similar_labels(places, "place")
    times = log.times.as_unit("us")
    frame = pd.DataFrame({"subject": subjects, "time": times, "place": places}, copy=False)
    if return_notices:
        return frame, notices
    warn(notices)
    return frame


def _require(package: str, kind: str) -> None:
    if find_spec(package) is None:
        raise ImportError(f"Reading {kind} needs {package}: pip install {package}")


def _as_text(labels: Labels) -> pd.Categorical:
    """Write labels as text. A sheet's number 7 and its text "7" look alike, and become one."""
    names = [n.decode(errors="backslashreplace") if type(n) is bytes else n for n in labels.names]
    texts = pd.Categorical([str(name) for name in names])
    return pd.Categorical.from_codes(texts.codes[labels.codes], dtype=texts.dtype, validate=False)
