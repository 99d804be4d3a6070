"""What a user should know about how the tables of covariates apply to a log."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import DAY, HOUR
from adhmm_sklearn.events.covariates import CovariateTables
from adhmm_sklearn.events.schedule import Schedule
from adhmm_sklearn.events.terms import as_groups, groups_of, is_end, missing_words
from adhmm_sklearn.io.side_table import COVARIATES
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, count, quote, some

# What loggers and statistics programs write for no value.
_CODE = re.compile(r"-?9{2,}(\.9+)?|-3276[78]")
# A table is regular if most of at least so many intervals are about equal, as months are.
_FEWEST_INTERVALS, _MOST, _ABOUT = 4, 0.75, 0.15


def covariate_notices(
    tables: CovariateTables, effects: Sequence[str] | None, subjects: list[Any], span: Sequence[int]
) -> list[Notice]:
    """List them for a whole log, given its subjects and its first and last local second."""
    terms, notices = tables.terms, list[Notice]()
    first_terms = {term.covariate: term for term in reversed(terms)}
    in_time = [term for name, term in first_terms.items() if name not in tables.traits][::-1]
    if in_time:
        schedule, values = tables.in_order(in_time, subjects)
        starts, is_last = schedule.seconds, np.diff(schedule.codes, append=-1) != 0
        stops = np.where(is_last, span[1] + 1, np.minimum(np.roll(starts, -1), span[1] + 1))
        held = (stops - np.maximum(starts, span[0])).clip(0)  # each row's seconds in the log
        for term, own in zip(in_time, values.T, strict=True):
            notices += _words(tables, term.covariate, schedule.table[held > 0])
            notices += _gaps(term.covariate, schedule, own, held)
            for rows, code in _codes(own, held > 0):
                notices.append(
                    _code_notice(term.covariate, code, "in {where}", schedule.lines(rows))
                )
        notices += _overdue(schedule, held, is_last)
    notices += _unused(tables, effects, subjects, {term.covariate for term in in_time})
    is_seen = tables.traits.index.isin(subjects)
    for name in (name for name in reversed(first_terms) if name in tables.traits):
        own = tables.values(first_terms[name], tables.traits)
        notices += _words(tables, name, tables.traits[is_seen])
        for rows, code in _codes(own, is_seen):
            who = some(tables.traits.index[rows].tolist())
            notices.append(_code_notice(name, code, "for {where}", who))
        unknown = tables.traits.index[np.isnan(own) & is_seen].tolist()
        if unknown and first_terms[name].column in tables.coding.stand_ins:
            text = (
                "The {name} of {n} is not known ({who}). Such a subject is located as usual, and "
                "is left out of that effect alone."
            )
            n, who = count(len(unknown), "subject"), some(unknown)
            notices.append(notice("unknown_trait", text, name=quote(name), n=n, who=who))
    return notices


def _words(tables: CovariateTables, name: str, table: pd.DataFrame) -> Iterator[Notice]:
    groups = groups_of(tables.terms, name)
    if words := missing_words(table[name], groups).unique().tolist():
        text = "In the column {name}, {words} was taken for a missing value."
        text += " If it is a group, write {example} in {effects=}." * bool(groups)
        example = quote(f"{name}={words[0]}")
        yield notice("missing_word", text, name=quote(name), words=some(words), example=example)


def _gaps(name: str, schedule: Schedule, values: np.ndarray, held: np.ndarray) -> Iterator[Notice]:
    sources = schedule.sources(~np.isnan(values))
    if len(rows := np.flatnonzero((sources != np.arange(len(values))) & (held > 0))):
        text = (
            "The {name} is missing in {rows}, so the last value before holds there, for at most "
            "{longest} more."
        )
        longest = np.bincount(sources[rows], held[rows]).max()
        fields = {"name": quote(name), "rows": schedule.lines(rows), "longest": _length(longest)}
        yield notice("covariate_gap", text, **fields)


def _codes(values: np.ndarray, is_used: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Find extremes such as -9999 that lie further from the other values than those spread."""
    distinct = np.unique(values[np.isfinite(values)])
    codes = [each for each in [*distinct[:1], *distinct[-1:]] if _CODE.fullmatch(f"{each:.10g}")]
    others = np.setdiff1d(distinct, codes)
    for code in codes if len(others) > 1 else ():
        rows = np.flatnonzero((values == code) & is_used)
        if len(rows) and abs(others - code).min() > np.ptp(others):
            yield rows, f"{code:.10g}"


def _code_notice(name: str, code: str, place: str, where: Any) -> Notice:
    text = (
        "The {name} is {code} " + place + ", far from its other values, and was "
        "taken as it stands. If that is a code for no value, empty it, or read the file with {na}."
    )
    return notice(
        "like_missing", text, name=quote(name), code=code, where=where, na=Option("na", code)
    )


def _overdue(schedule: Schedule, held: np.ndarray, is_last: np.ndarray) -> Iterator[Notice]:
    """Point out where a table that has a row at regular intervals lacks some."""
    intervals = np.diff(schedule.seconds)[~is_last[:-1]]
    if len(intervals) < _FEWEST_INTERVALS or not (usual := np.median(intervals)):
        return
    if np.mean(abs(intervals / usual - 1) <= _ABOUT) < _MOST:
        return
    # The hour that the clock skips in spring is no gap.
    is_overdue = held > max(2 * usual, usual + HOUR)
    for rows, fault in [
        (
            is_overdue & is_last,
            "but the last is of {time}. Its values hold for {length} of the log.",
        ),
        (is_overdue & ~is_last, "but some are absent. The values of {time} hold for {length}."),
    ]:
        if rows.any():
            row = (held * rows).argmax()
            time = str(schedule.table["time"].iloc[row].tz_localize(None)).removesuffix(" 00:00:00")
            fields = {"usual": _length(usual), "time": time, "length": _length(held[row])}
            text = "The rows of {covariates=} are {usual} apart, " + fault
            yield notice("covariate_gap", text, **fields)


def _unused(
    tables: CovariateTables, effects: Sequence[str] | None, subjects: list[Any], used: set[str]
) -> Iterator[Notice]:
    """Point out columns of the table in time that do not do what they seem to."""
    table = tables.in_time
    columns = [name for name in table if name not in COVARIATES.names]
    if columns and not used:
        if effects != ():
            text = "{covariates=} plays no part, since no effect of the fit is among its columns."
            yield notice("unused_covariates", text)
        return
    labels, told = set(as_groups(pd.Series(subjects, dtype=object))), set()
    for name in columns:
        if is_end(table[name]):
            text = (
                "The column {name} of {covariates=} ends nothing, since a value holds until the "
                "next row. Add a row at each end, with the values that hold from then on."
            )
        elif "subject" not in table and name not in (effects or ()) and _lists(table[name], labels):
            text = (
                "The column {name} of {covariates=} holds the log's subjects, but each row applies "
                "to all of them. To give each its own rows, rename that column to subject."
            )
            if name in used and not tables.is_fitted:  # nobody asked for an effect of its labels
                raise InputError("near_columns", text, name=quote(name))
        else:
            continue
        told.add(name)
        yield notice("near_columns", text, name=quote(name))
    if effects is None and (left := [name for name in columns if name not in used | told]):
        text = (
            "No effect is estimated for {names} of {covariates=}, since it holds neither numbers "
            "nor a few groups, or is new since the fit. {effects=} names the columns to use."
        )
        yield notice("unused_covariates", text, names=some(left))


def _lists(cells: pd.Series, labels: set[str]) -> bool:
    """Tell whether a column is one of subjects. Small numbers could match by chance."""
    own = set(as_groups(cells.drop_duplicates()))
    shared = own & labels
    if all(label.isdigit() and int(label) < 100 for label in shared):
        return len(shared) > 2 and own == labels
    return 2 * len(shared) >= min(len(own), len(labels))


def _length(seconds: float) -> str:
    unit, noun = (
        (DAY, "day") if seconds >= DAY else (HOUR, "hour") if seconds >= HOUR else (60, "minute")
    )
    return count(max(round(seconds / unit), 1), noun)
