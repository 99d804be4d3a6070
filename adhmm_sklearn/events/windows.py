"""The steps in which a subject could be observed: its observation windows less the outages."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from adhmm_sklearn.events.clock import NOTHING, SECONDS, Clock, Intervals, local_intervals
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.io.table import column, column_names
from adhmm_sklearn.io.times import TimeParser
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, Rows, some

IntervalRows = list[tuple[Any, ...]]


class Listening(NamedTuple):
    """The steps that are partly, and those that are wholly, under observation, as clock keys."""

    partly: Intervals  # steps whose events count
    wholly: Intervals  # steps that are silent if they have no event


def listening_steps(
    windows: IntervalRows | None,
    outages: IntervalRows | None,
    subjects: list[Any],
    clock: Clock,
    parser: TimeParser,
    followed: Intervals | None = None,
) -> Listening:
    """Combine the two options for a log's subjects, and the seconds that each was `followed`."""
    heard = NOTHING.complement()
    if windows is not None:
        heard = _as_keys(windows, "windows", subjects, parser)
        lacking = np.setdiff1d(np.arange(len(subjects)), SECONDS.unpack(heard.starts)[0])
        if len(lacking):
            text = (
                "{option} has no row for the subjects {names}. "
                "Add them, with labels of the same type as in the log."
            )
            option, names = Option("windows", bare=True), some([subjects[i] for i in lacking])
            raise InputError("no_window", text, option=option, names=names)
    if outages is not None:
        heard = heard.intersection(_as_keys(outages, "outages", subjects, parser).complement())
    if followed is not None:
        heard = heard.intersection(followed)
    return Listening(heard.touched(clock.step), heard.whole(clock.step))


def named_subjects(rows: IntervalRows | None) -> set[Any]:
    """Give the subjects that have rows of their own."""
    return {row[0] for row in rows or () if len(row) == 3}


def absent_subjects(
    subjects: Collection[Any], places: Collection[Any], **options: IntervalRows | None
) -> list[Notice]:
    """Point out rows of `windows` and `outages` that apply to no subject of a log."""
    notices = []
    for name, rows in options.items():
        absent = sorted(named_subjects(rows).difference(subjects), key=str)
        if absent:
            text = "The rows of {option} for {names} do nothing: the log has no such subject."
            if like_places := sorted(set(absent).intersection(places), key=str):
                text += (
                    " {place} is a place: say when its receiver worked in the table of places, "
                    "{places=} of SubjectwiseHMM."
                )
            option, place = Option(name, bare=True), some(like_places[:1])
            notices.append(notice("absent", text, option=option, names=some(absent), place=place))
    return notices


def interval_rows(given: Any, option: str) -> IntervalRows | None:
    """Give the option as (start, end) or (subject, start, end) tuples."""
    if given is None:
        return None
    if hasattr(given, "columns"):
        names = column_names(given, option)
        if set(names) in ({"start", "end"}, {"subject", "start", "end"}):
            columns = [column(given, n) for n in ("subject", "start", "end") if n in names]
            given = list(zip(*columns, strict=True))
    if isinstance(given, list | tuple) and all(
        isinstance(row, list | tuple) and len(row) in (2, 3) and is_hashable(row[0])
        for row in given
    ):
        return [tuple(row) for row in given]
    text = (
        "{option} must be a list of (start, end) or (subject, start, end), or a data frame with "
        "just those columns."
    )
    raise InputError("invalid_option", text, option=Option(option, bare=True))


def _as_keys(rows: IntervalRows, option: str, subjects: list[Any], parser: TimeParser) -> Intervals:
    """Turn rows into intervals of keys, in seconds. A row with no subject applies to all."""
    codes = {subject: code for code, subject in enumerate(subjects)}
    # Subjects that the log lacks are normal in cross-validation, but 386 for "386" is a mistake.
    named = named_subjects(rows)
    if twins := set(map(str, named - codes.keys())) & set(map(str, codes.keys() - named)):
        text = (
            "{option} and the log give the subject {name} as different types, such as a number "
            "and text. Use the log's."
        )
        raise InputError("subject_type", text, option=Option(option, bare=True), name=min(twins))
    numbers = [i for i, row in enumerate(rows) if len(row) == 2 or row[0] in codes]
    if not numbers:
        return NOTHING
    rows = [rows[i] for i in numbers]

    # These times do not come from the log, so the options that describe its format do not apply.
    parser = replace(parser, time_format=None, source_tz=None, epoch_unit=None)
    cells = {
        name: [pd.Series(label_array(row[i] for row in rows))]
        for name, i in [("start", -2), ("end", -1)]
    }

    def where(positions: Any) -> Rows:
        return Rows(tuple(np.array(numbers)[np.atleast_1d(positions)].tolist()), of=option)

    first, last = parser.parse_columns(cells, where, {})[0].values()
    wrong = first.isna() | last.isna()
    if not wrong.any():
        if (first.tz is None) != (last.tz is None):
            text = (
                "In {option}, either the starts or the ends have no zone. Write them all one way."
            )
            raise InputError("mixed_offsets", text, option=Option(option, bare=True))
        if first.tz is not None and parser.tz is None:
            text = "{option} has times with a zone and the log has none. Pass {tz=}."
            raise InputError("unknown_zone", text, option=Option(option, bare=True))
        wrong = last <= first
    if wrong.any():
        row = Rows((numbers[wrong.argmax()],), "Row", of=option)
        raise InputError("bad_interval", "{row} needs a start, and an end that is later.", row=row)

    starts, stops = local_intervals(first, last, 0)
    who = np.array([codes[row[0]] if len(row) == 3 else -1 for row in rows])
    shared, everyone = who < 0, np.arange(len(subjects))[:, None]
    keys = (
        np.append(SECONDS.keys(who[~shared], ends[~shared]), SECONDS.keys(everyone, ends[shared]))
        for ends in (starts, stops)
    )
    return Intervals(*keys).union()
