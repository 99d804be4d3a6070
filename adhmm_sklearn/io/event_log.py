"""Parse a table's cells into events, by the same rules for files and data frames."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.columns import Columns
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.rows import SHARE, about_rows, count_skipped
from adhmm_sklearn.io.table import Table
from adhmm_sklearn.io.times import (
    EMPTY,
    NamedZone,
    TimeParser,
    Times,
    as_text,
    check_range,
    instants,
    wall_spans,
)
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import (
    InputError,
    Message,
    Option,
    Rows,
    invalid_option,
    quote,
    some,
)

# Keys of `DataFrame.attrs`, by which `read_events` tells `EventBinner` that the column "end" holds
# the ends of stays, and that the times have their zone from a header.
HAS_ENDS, HEADER_ZONE = "adhmm_has_ends", "adhmm_header_zone"
SOLE_SUBJECT = "all"

_NO_END = f"The stays in {SHARE} have no end"
_EARLY_END = f"The stays in {SHARE} end before they start"
_ONE_SIGHTING = ", and each counts as one sighting at its start."
# What is said of each fault in some rows: if they are let through, and if they are refused.
_FAULTS = {
    "incomplete": (
        f"Skipped {SHARE} with an empty subject, time or place. "
        "Pass {incomplete='raise'} to refuse such a log.",
        f"The subject, time or place is empty in {SHARE}. Fill them in",
    ),
    "no_end": (_NO_END + _ONE_SIGHTING, _NO_END + ". Correct them"),
    "early_end": (_EARLY_END + _ONE_SIGHTING, _EARLY_END + ". Correct them"),
}
ONE_ZONED = Message(
    "mixed_offsets", "Either the starts or the ends have no zone. Give theirs as {source_tz=}."
)
_EXPORTS_OWN = ("flagged", "ambiguous", "undeployed")  # skips that the user did not ask for
_BARE_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[AaPp]\.?\s?[Mm]\.?)?")


class Log(NamedTuple):
    """The complete rows of a table, and their positions in it."""

    rows: np.ndarray
    subjects: Labels
    times: pd.DatetimeIndex
    places: Labels
    n_rows: int  # of the table
    notices: list[Notice]
    ends: pd.DatetimeIndex | None = None  # of stays; a plain sighting ends when it starts
    dayfirst: bool | None = None  # the order of day and month, if that was given or found
    degrees: np.ndarray | None = None  # north and east, of shape (len(rows), 2); NaN if unknown

    def noting(self, *notices: Notice) -> "Log":
        """Add notices."""
        return self._replace(notices=[*self.notices, *notices])

    def marking(self, marked: np.ndarray, kind: str, text: str, **fields: object) -> "Log":
        """Add a notice if a mask marks any events. In its text, "{share}" counts them."""
        if not marked.any():
            return self
        rows = Rows(tuple(self.rows[marked].tolist()))
        return self.noting(about_rows(kind, text, rows, self.n_rows, **fields))

    def skipping(self, skipped: np.ndarray, kind: str, text: str, **fields: object) -> "Log":
        """Leave out the events that a mask marks, with a notice as in `marking`."""
        log = self.marking(skipped, kind, text, **fields)
        return log.take(np.flatnonzero(~skipped)) if skipped.any() else log

    def take(self, kept: np.ndarray) -> "Log":
        """Keep the events at some positions."""
        return self._replace(
            rows=self.rows[kept],
            subjects=self.subjects.take(kept),
            times=self.times[kept],
            places=self.places.take(kept),
            ends=None if self.ends is None else self.ends[kept],
            degrees=None if self.degrees is None else self.degrees[kept],
        )


def check_incomplete(incomplete: str) -> str:
    """Check the option of that name."""
    if incomplete not in ("skip", "raise"):
        raise invalid_option("incomplete", "'skip' or 'raise'", incomplete)
    return incomplete


def parse_log(
    table: Table,
    columns: Columns,
    parser: TimeParser,
    incomplete: str,
    zones: dict[str, NamedZone] | None = None,
) -> Log:
    """Code the labels, parse the times, and set aside rows with an empty cell."""
    notices, n_rows, zones = list(table.notices), table.n_rows, zones or {}
    places = Labels.of(table.cells["place"][0])
    subjects = Labels(np.zeros(n_rows, np.int32), [SOLE_SUBJECT])
    if "subject" in table.cells:
        subjects = Labels.of(table.cells["subject"][0])
    elif "subject" in columns.wanted:
        text = (
            "There is no column 'subject' among {all}, so all rows are one subject, {sole!r}. "
            "Name a column with {subject=}, or pass {subject=None}."
        )
        notices.append(notice("one_subject", text, all=some(table.header, 40), sole=SOLE_SUBJECT))

    # Parse times only in rows with both labels, so that a footer's text is not taken for a time.
    kept = (subjects.codes >= 0) & (places.codes >= 0)
    events, rows = table.take(kept), np.flatnonzero(kept)
    try:
        times, told = parser.parse(events.cells["time"], events.where, zones.get("time"))
    except InputError as error:
        dated = (
            ["time", "end"] if "end" in events.cells and not _has_bare_ends(events) else ["time"]
        )
        parser, order = parser.settled(error, [events.cells[option] for option in dated])
        times, told = parser.parse(events.cells["time"], events.where, zones.get("time"))
        told.insert(0, order)
    parser = parser.following(told)
    notices += told
    if times.hasnans:
        events, rows, times = events.take(times.notna()), rows[times.notna()], times.dropna()
    if not len(rows):
        raise _no_events(table, subjects, places, bool(kept.any()))

    if len(rows) < n_rows:
        skipped = np.setdiff1d(np.arange(n_rows), rows, assume_unique=True)
        notices.append(_faulty("incomplete", table.where(skipped), n_rows, incomplete))
        subjects, places = subjects.take(rows), places.take(rows)
    ends = None
    if table.cells.keys() & {"end", "duration"}:
        ends, end_notices = parse_ends(events, times, parser, zones.get("end"), incomplete, n_rows)
        notices += [each for each in end_notices if each not in notices]
    return Log(
        rows, subjects, times, places, n_rows, notices, ends, parser.following(notices).dayfirst
    )


def refuse_if_incomplete(message: Message) -> None:
    """Raise the error for a notice that ``incomplete="raise"`` does not let pass."""
    if message.kind in _FAULTS:
        text = _FAULTS[message.kind][1] + ", or pass {incomplete='skip'}."
        raise InputError(message.kind, text, **message.fields)


def _faulty(kind: str, rows: Rows, total: int, incomplete: str) -> Notice:
    told = about_rows(kind, _FAULTS[kind][0], rows, total)
    if incomplete == "raise":
        refuse_if_incomplete(told.message)
    return told


def _no_events(table: Table, subjects: Labels, places: Labels, labelled: bool) -> InputError:
    skipped = count_skipped(table.notices) + Counter(incomplete=table.n_rows)
    if not table.n_rows:
        text = "The log has no events: it has no rows" + " that are kept" * bool(skipped)
        reasons = [each.message for each in table.notices if each.kind in _EXPORTS_OWN]
        why = reasons[-1] if reasons else ""
        return InputError("no_rows", text + "." + " {why}" * bool(why), why=why, skipped=skipped)
    is_empty = {"place": not places.names, "subject": not subjects.names, "time": labelled}
    for option in filter(is_empty.get, is_empty):
        if names := table.names(option):
            text = "The log has no events: the column {names} is empty. Name another with {by}."
            names_text = " or ".join(map(quote, names))
            return InputError(
                "no_events", text, names=names_text, by=Option(option), skipped=skipped
            )
    text = "The log has no events: no row has a subject, a time and a place."
    return InputError("no_events", text, skipped=skipped)


def parse_ends(
    table: Table,
    starts: pd.DatetimeIndex,
    parser: TimeParser,
    zone: NamedZone | None,
    incomplete: str,
    n_rows: int,
) -> Times:
    """Give each row's end. One that is empty or too early is the start, with a notice."""
    if "end" not in table.cells:
        ends, notices = _after(starts, table, parser), list[Notice]()
    elif _has_bare_ends(table):
        ends, notices = _on_the_starts_date(starts, table, parser, zone)
    else:
        ends, notices = parser.parse(table.cells["end"], table.where, zone, is_end=True)
    empty = ends.isna()
    if empty.all():
        ends = starts
    if (ends.tz is None) != (starts.tz is None):
        raise InputError.of(ONE_ZONED)
    ends = ends.tz_convert(starts.tz) if ends.tz else ends
    early = ends < starts
    for kind, wrong in [("no_end", empty), ("early_end", early)]:
        if wrong.any():
            notices.append(_faulty(kind, table.where(np.flatnonzero(wrong)), n_rows, incomplete))
    return (ends.where(~(empty | early), starts) if (empty | early).any() else ends), notices


def _after(starts: pd.DatetimeIndex, table: Table, parser: TimeParser) -> pd.DatetimeIndex:
    """Add the durations, which are time that has passed, whatever the local clock does."""
    lengths = pd.TimedeltaIndex(table.cells["duration"][0])
    ends = starts.as_unit("us") + lengths
    check_range(instants(ends), table.where)
    if starts.tz is not None or parser.tz is None:
        return ends
    first_pass = np.ones(len(starts), bool)
    zoned = starts.as_unit("us").tz_localize(parser.tz, first_pass, nonexistent="shift_forward")
    # Without a zone, an end in the second pass of a repeated hour would cut the first pass short.
    return pd.DatetimeIndex(wall_spans(zoned, zoned + lengths)[1])


def _has_bare_ends(table: Table) -> bool:
    """Tell whether the ends are times of day with no date, going by the first."""
    cells, *others = table.cells["end"]
    if others or cells.dtype.kind != "O":
        return False
    texts = (str(cell).strip() for cell in cells.dropna())
    return bool(_BARE_CLOCK.fullmatch(next((text for text in texts if text not in EMPTY), "")))


def _on_the_starts_date(
    starts: pd.DatetimeIndex, table: Table, parser: TimeParser, zone: NamedZone | None
) -> Times:
    """Read ends that are times of day. One that is before its start is on the next day."""
    dates = table.cells["time"][0]
    if len(table.cells["time"]) == 1:
        written_in = parser.source_tz or (zone and zone.tz)
        written = starts.tz_convert(written_in) if starts.tz and written_in else starts
        dates, parser = pd.Series(written.strftime("%Y-%m-%d")), replace(parser, time_format=None)
    cells = [each.reset_index(drop=True) for each in (dates, as_text(table.cells["end"][0]))]
    ends, notices = parser.parse(cells, table.where, zone)
    if (ends.tz is None) == (starts.tz is None) and (overnight := ends < starts).any():
        ends, notices = parser.parse(cells, table.where, zone, next_day=overnight)
        text = "The stays in {share} end at an earlier time of day, so on the next day."
        rows = table.where(np.flatnonzero(overnight))
        notices.append(about_rows("overnight", text, rows, len(overnight)))
    return ends, notices
