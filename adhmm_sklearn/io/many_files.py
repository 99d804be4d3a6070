"""Read any number of files as one log."""

import datetime as dt
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from adhmm_sklearn.io.columns import LABELS
from adhmm_sklearn.io.event_log import HAS_ENDS, HEADER_ZONE
from adhmm_sklearn.io.files import in_file, list_files, reading
from adhmm_sklearn.io.log_file import LogFile, LogOptions, assumed_order
from adhmm_sklearn.io.stray_times import stray_rows
from adhmm_sklearn.io.text_labels import like_missing, similar_labels
from adhmm_sklearn.io.times import sole_zone
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Message, count


def read_files(
    paths: Any, options: LogOptions, but: Collection[Path] = ()
) -> tuple[pd.DataFrame, list[Notice]]:
    """Read files and folders. `but` lists what is no part of the log, though in its folder."""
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
    _note_strays(logs, events)
    notices += _merged({name: log.notices for name, log in logs.items()} | told, len(files))
    labels = {option: events[option].array for option in LABELS}
    notices += [each for what in LABELS for each in similar_labels(labels[what], what)]
    notices += like_missing(**labels) if options.notes_na else []

    if "end" in events:
        events.attrs[HAS_ENDS] = True
    if len(zones := {log.header_zone for log in logs.values()}) == 1 and None not in zones:
        events.attrs[HEADER_ZONE] = zones.pop()
    return events, notices


def _read_each(
    files: dict[str, Path], options: LogOptions
) -> tuple[dict[str, LogFile], dict[str, list[Notice]]]:
    """Give the files that have events, and a notice for each that has none."""
    logs: dict[str, LogFile] = {}
    errors: dict[str, Message] = {}
    harmless = {"no_rows", "ambiguous_dates"} | (
        {"no_events"} if options.incomplete == "skip" else set()
    )
    for name, path in files.items():
        with reading(name):
            try:
                logs[name] = options.read(path)
            except InputError as error:
                if error.message.kind not in harmless:
                    raise
                errors[name] = error.message

    # The file of a single day seldom shows the order of day and month, and the others may.
    dayfirst = options.parser.following(n for log in logs.values() for n in log.notices).dayfirst
    told = {}
    for name, message in errors.items():
        with reading(name):
            if message.kind == "ambiguous_dates" and dayfirst is not None:
                logs[name] = options.assuming(dayfirst).read(files[name])
                logs[name].notices.append(assumed_order(dayfirst, "in the other files"))
            elif message.kind == "ambiguous_dates" or not logs:
                raise InputError.of(message)
            else:
                told[name] = [notice("no_events", "{inner} It was left out.", inner=message)]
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


def _merged(by_file: dict[str, list[Notice]], n_files: int) -> list[Notice]:
    """Say once what several files have in common, and name the file unless all have it."""
    groups = defaultdict(list)
    for name, notices in by_file.items():
        for each in notices:
            groups[_gist(name, each)].append((name, each))
    merged = []
    for group in groups.values():
        name, first = group[0]
        if first.kind == "filtered" and isinstance(first.message, Message):
            fields = [getattr(each.message, "fields", {}) for _, each in group]
            sums = {key: sum(each[key] for each in fields) for key in ("n", "total")}
            first = notice(first.kind, first.message.template, **fields[0] | sums)
        if len(group) < n_files:
            others = f" and {count(len(group) - 1, 'other file')}" if len(group) > 1 else ""
            first = first._replace(message=in_file(name + others, first.message))
        merged.append(first)
    return merged


def _gist(name: str, told: Notice) -> tuple[Any, ...]:
    """Give what two files' notices must share to be said once. Those of rows never are."""
    fields = getattr(told.message, "fields", {})
    facts = [str(value) for key, value in fields.items() if key not in ("example", "n", "total")]
    return told.kind, name if told.rows else "", getattr(told.message, "template", ""), *facts
