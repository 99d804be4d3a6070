"""Read any number of files as one event log."""

import datetime as dt
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from adhmm_sklearn.io.columns import LABELS
from adhmm_sklearn.io.companions import companion
from adhmm_sklearn.io.coordinates import moved_places
from adhmm_sklearn.io.event_log import HAS_ENDS, HEADER_ZONE
from adhmm_sklearn.io.export_details import CORRECTION, tell_apart
from adhmm_sklearn.io.files import in_file, list_files, reading
from adhmm_sklearn.io.labels import like_missing, rounded_labels, similar_labels
from adhmm_sklearn.io.log_file import LogFile, LogOptions
from adhmm_sklearn.io.rows import Origin, count_skipped, summed
from adhmm_sklearn.io.times import assumed_order, sole_zone
from adhmm_sklearn.messages.notices import Notice, notice, warn
from adhmm_sklearn.messages.text import InputError, Message, Rows, count

Column = str | int

_FAR_DAYS = 730
_SEASON_ROWS = 20
_FILES_NAMED = 5


class ReadLog(NamedTuple):
    """A log, and what only its files can tell."""

    events: pd.DataFrame
    notices: list[Notice]
    origin: Origin
    skipped: Counter[str]  # the rows that are not among the events, by the kind of their notice
    dayfirst: bool | None  # if the files agree on it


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
        Whether to return what was noticed, instead of issuing each as an `EventLogWarning`. Notices
        that name rows then come for each file, while a warning sums them over the files.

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
    log, notices, *_ = read_files(path, LogOptions.of(locals()), by_file=return_notices)
    if return_notices:
        return log, notices
    warn(notices)
    return log


def read_files(
    paths: Any, options: LogOptions, but: Collection[Path] = (), by_file: bool = False
) -> ReadLog:
    """Read files and folders. `but` lists what is no part of the log, though in its folder.

    With `by_file`, the notices that name rows are not summed over the files.
    """
    files, notices = list_files(paths, but)
    told: dict[str, list[Notice]] = {}
    if len(files) == 1:
        with reading(None):
            logs = {"": options.read(files[0])}
    else:
        is_unique = len({path.name for path in files}) == len(files)
        logs, told = _read_each({repr(p.name if is_unique else str(p)): p for p in files}, options)
    with reading(None):
        notices += _on_one_clock(logs, options.parser.tz)
        events = _joined([log.events for log in logs.values()])
    owners = tell_apart(events, {r: n for log in logs.values() for r, n in log.owners.items()})
    _note_strays(logs, events)
    notices += _merged(
        {name: log.notices for name, log in logs.items()} | told, len(files), by_file
    )
    notices += owners
    labels = {option: events[option].cat.categories.tolist() for option in LABELS}
    for what, names in labels.items():
        notices += similar_labels(names, what) + rounded_labels(names, what)
    notices += like_missing(**labels) if options.notes_na else []
    notices += moved_places(events) if "latitude" in events and not options.grid else []

    if "end" in events:
        events.attrs[HAS_ENDS] = True
    if len(zones := {log.header_zone for log in logs.values()}) == 1 and None not in zones:
        events.attrs[HEADER_ZONE] = zones.pop()
    if corrections := [log.correction for log in logs.values() if log.correction]:
        events.attrs[CORRECTION] = max(corrections, key=lambda each: each["seconds"])
    skipped = count_skipped(each for log in logs.values() for each in log.notices)
    for (left_out,) in told.values():
        skipped.update(left_out.message.fields.get("skipped", {}))
    origin = Origin(
        list(logs),
        [log.row_numbers for log in logs.values()],
        [log.row_noun for log in logs.values()],
    )
    orders = {log.dayfirst for log in logs.values()} - {None}
    dayfirst = orders.pop() if len(orders) == 1 else None
    return ReadLog(events, notices, origin, skipped, dayfirst)


def _read_each(
    files: dict[str, Path], options: LogOptions
) -> tuple[dict[str, LogFile], dict[str, list[Notice]]]:
    """Give the files that have events, and a notice for each that has none."""
    logs: dict[str, LogFile] = {}
    errors: dict[str, Message] = {}
    told: dict[str, list[Notice]] = {}
    harmless = {"no_rows", "ambiguous_dates"} | (
        {"no_events"} if options.incomplete == "skip" else set()
    )
    for name, path in files.items():
        with reading(name):
            try:
                logs[name] = options.read(path)
            except InputError as error:
                kind = error.message.kind
                if kind not in harmless:
                    if not (why := companion(path, options.file_format.encoding, kind)):
                        raise
                    told[name] = [why]
                errors[name] = error.message

    # The file of a single day seldom shows the order of day and month, and the others may.
    dayfirst = options.parser.following(n for log in logs.values() for n in log.notices).dayfirst
    for name in sorted(
        errors, key=lambda name: (errors[name].kind != "ambiguous_dates", name in told)
    ):
        message = errors[name]
        with reading(name):
            if message.kind == "ambiguous_dates" and dayfirst is not None:
                logs[name] = options.assuming(dayfirst).read(files[name])
                logs[name].notices.append(assumed_order(dayfirst, "in the other files"))
            elif message.kind == "ambiguous_dates" or not logs:
                raise InputError.of(message)
            elif name not in told:
                text, skipped = "{inner} It was left out.", message.fields.get("skipped", {})
                told[name] = [notice("no_events", text, inner=message, skipped=skipped)]
    return {name: logs[name] for name in files if name in logs}, told


def _on_one_clock(logs: dict[str, LogFile], tz: dt.tzinfo | None) -> list[Notice]:
    """Convert the files' times to one zone or, if some have none, to the local clock without it."""
    zones = {name: log.events["time"].dt.tz for name, log in logs.items()}
    zoned = {name: zone for name, zone in zones.items() if zone is not None}
    if not zoned or len(logs) == 1:
        return []
    naive, notices = [name for name in zones if name not in zoned], []
    if naive:
        text = "The times of {zoned} have a zone, and those of {naive} have none"
        names = {"zoned": next(iter(zoned)), "naive": naive[0]}
        if tz is None:
            raise InputError("mixed_offsets", text + ". Name the local clock with {tz=}.", **names)
        notices.append(notice("local_times", text + ", so they were taken as local.", **names))
    zone = sole_zone(zoned.values())
    for events in (logs[name].events for name in zoned):
        for column in events.columns.intersection(["time", "end"]):
            times = events[column].dt.tz_convert(zone)
            events[column] = times.dt.tz_localize(None) if naive else times
    return notices


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    if len(frames) == 1:
        return frames[0]
    events = pd.concat([frame.drop(columns=list(LABELS)) for frame in frames], ignore_index=True)
    for position, name in zip((0, 2), LABELS, strict=True):
        labels = union_categoricals([frame[name] for frame in frames], sort_categories=True)
        events.insert(position, name, labels)
    return events


def _note_strays(logs: dict[str, LogFile], events: pd.DataFrame) -> None:
    times = pd.DatetimeIndex(events["time"])
    strays, start = stray_rows(times, events["subject"].cat.codes.to_numpy()), 0
    for log in logs.values():
        own = strays[slice(*np.searchsorted(strays, [start, start + len(log.events)]))]
        if len(own):
            text = (
                "Some times are far from the rest: {rows}, starting with {day}. They were kept. "
                "Check for a clock that was reset."
            )
            day = times[own[0]].date().isoformat()
            log.notices.append(notice("stray_times", text, rows=log.where(own - start), day=day))
        start += len(log.events)


def _merged(told: dict[str, list[Notice]], n_files: int, by_file: bool) -> list[Notice]:
    """Say once what several files have in common, and name the files where that helps."""
    groups = defaultdict(list)
    for name, notices in told.items():
        for each in notices:
            groups[_gist(each), name if by_file and each.rows else ""].append((name, each))
    merged = []
    for group in groups.values():
        names, (name, first) = list(dict.fromkeys(name for name, _ in group)), group[0]
        message = summed([each.message for _, each in group], name) if group[1:] else first.message
        if len(names) < n_files:
            n_named = _FILES_NAMED if first.rows else 1
            others = names[n_named:] and f" and {count(len(names) - n_named, 'other file')}"
            message = in_file(", ".join(names[:n_named]) + (others or ""), message)
        merged.append(first._replace(message=message))
    return merged


def _gist(told: Notice) -> tuple[Any, ...]:
    """Give what two files' notices must share to be said once."""
    fields = told.message.fields
    may_differ = ("example", "day", "skipped", *["n", "total"] * ("total" in fields))
    facts = [str(v) for key, v in fields.items() if not (key in may_differ or isinstance(v, Rows))]
    return told.kind, told.message.template, *facts


def stray_rows(times: pd.DatetimeIndex, subjects: np.ndarray) -> np.ndarray:
    """Find the rows that lie further from the bulk than two years, and than its own length.

    The bulk is the largest stretch with no gap of two years, if it has most of the rows. Rows
    are no strays if their subject, given by its code, has many and none in the bulk.
    """
    ticks, day = times.asi8, np.timedelta64(1, "D") // np.timedelta64(1, times.unit)
    first, none = ticks.min() // day, np.empty(0, np.int64)
    if ticks.max() // day - first <= _FAR_DAYS:
        return none
    days = ticks // day - first
    counts = np.bincount(days)
    used = np.flatnonzero(counts)
    stretches = np.split(used, np.flatnonzero(np.diff(used) > _FAR_DAYS) + 1)
    bulk = max(stretches, key=lambda stretch: counts[stretch].sum())
    if 2 * counts[bulk].sum() <= len(days):
        return none
    length = bulk[-1] - bulk[0]
    far = (days < bulk[0] - length) | (days > bulk[-1] + length)
    n_far, n_rows = np.bincount(subjects, far), np.bincount(subjects)
    of_another_season = (n_far == n_rows) & (n_rows >= _SEASON_ROWS)
    return np.flatnonzero(far & ~of_another_season[subjects])
