"""When we were listening: observation windows less outages."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from adhmm_sklearn.events.clock import Clock, local_seconds
from adhmm_sklearn.events.intervals import NOTHING, Intervals
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.io.table import column, column_names
from adhmm_sklearn.io.times import TimeParser
from adhmm_sklearn.messages.text import some

IntervalRows = list[tuple[Any, ...]]
_SECONDS = Clock(1, None)


class Listening(NamedTuple):
    """Intervals of keys."""

    partly: Intervals  # steps whose events count
    wholly: Intervals  # steps that are silent if they have no event


def listening_steps(
    windows: IntervalRows | None,
    outages: IntervalRows | None,
    subjects: list[Any],
    clock: Clock,
    parser: TimeParser,
) -> Listening:
    """Combine the two options for the subjects of a log."""
    heard = NOTHING.complement()
    if windows is not None:
        heard = _stretches(windows, "windows", subjects, parser)
        bare = np.setdiff1d(np.arange(len(subjects)), _SECONDS.unpack(heard.starts)[0])
        if len(bare):
            raise ValueError(
                f"windows has no row for the subjects {some([subjects[i] for i in bare])}. "
                "Add them, with labels of the same type as in the log."
            )
    if outages is not None:
        heard = heard.intersection(_stretches(outages, "outages", subjects, parser).complement())
    return Listening(heard.touched(clock.step), heard.whole(clock.step))


def interval_rows(stretches: Any, option: str) -> IntervalRows | None:
    """Give the option as (start, end) or (subject, start, end) tuples."""
    if stretches is None:
        return None
    if hasattr(stretches, "columns"):
        names = column_names(stretches, option)
        if set(names) in ({"start", "end"}, {"subject", "start", "end"}):
            columns = [column(stretches, n) for n in ("subject", "start", "end") if n in names]
            stretches = list(zip(*columns, strict=True))
    if isinstance(stretches, list | tuple) and all(
        isinstance(row, list | tuple) and len(row) in (2, 3) and is_hashable(row[0])
        for row in stretches
    ):
        return [tuple(row) for row in stretches]
    raise ValueError(
        f"{option} must be a list of (start, end) or (subject, start, end), or a data frame with "
        "just those columns."
    )


def _stretches(
    rows: IntervalRows, option: str, subjects: list[Any], parser: TimeParser
) -> Intervals:
    """Lay each row on its subject's track, or on every track, in seconds."""
    codes = {subject: code for code, subject in enumerate(subjects)}
    _check_types(rows, option, subjects)
    numbers = [i for i, row in enumerate(rows) if len(row) == 2 or row[0] in codes]
    if not numbers:
        return NOTHING
    rows = [rows[i] for i in numbers]

    # These are written by hand or taken from elsewhere, not in the log's own format.
    parser = replace(parser, time_format=None, source_tz=None, epoch_unit=None)
    cells = pd.Series(label_array(end for row in rows for end in row[-2:]))
    times, _ = parser.parse([cells], lambda i: f"row {numbers[i // 2]} of {option}")
    if times.tz is not None and parser.tz is None:
        raise ValueError(f"{option} has times with a zone and the log has none. Pass tz=.")
    starts, stops = local_seconds(times).reshape(-1, 2).T
    wrong = times.isna().reshape(-1, 2).any(axis=1) | (stops <= starts)
    if wrong.any():
        raise ValueError(
            f"Row {numbers[wrong.argmax()]} of {option} needs a start, and an end that is later."
        )

    owners = np.array([codes[row[0]] if len(row) == 3 else -1 for row in rows])
    shared, everyone = owners < 0, np.arange(len(subjects))[:, None]
    keys = (
        np.append(
            _SECONDS.keys(owners[~shared], ends[~shared]), _SECONDS.keys(everyone, ends[shared])
        )
        for ends in (starts, stops)
    )
    return Intervals(*keys).union()


def _check_types(rows: IntervalRows, option: str, subjects: list[Any]) -> None:
    """IntervalRows for absent subjects are normal in a fold, but 386 for "386" is a slip."""
    strangers = {row[0] for row in rows if len(row) == 3}.difference(subjects)
    known = {row[0] for row in rows if len(row) == 3}.intersection(subjects)
    twins = {str(name) for name in strangers} & {str(s) for s in subjects if s not in known}
    if twins:
        raise ValueError(
            f"{option} and the log give the subject {min(twins)} as different types, such as a "
            "number and text. Use the log's."
        )
