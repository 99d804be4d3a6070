"""A log's events in steps and records, and the rows of X that cover those."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import Clock, local_seconds
from adhmm_sklearn.events.intervals import Intervals, count_from
from adhmm_sklearn.events.labels import Labels, sequence_labels
from adhmm_sklearn.events.listening import Listening
from adhmm_sklearn.events.log import Log
from adhmm_sklearn.events.sightings import Sightings, merge_events

MAX_ROWS = 100_000_000
MISSING, SILENCE = -1, 0


class Records(NamedTuple):
    """A log on a clock. Keys are those of `Clock.keys`."""

    log: Log
    clock: Clock
    listening: Listening
    keys: np.ndarray  # of each event of the log
    heard: np.ndarray  # whether each event lies in a step in which we listened
    sightings: Sightings
    spans: Intervals  # the keys of each record

    def sequences(self, codes: np.ndarray) -> pd.Categorical:
        """Label rows, given the number of each one's record."""
        owners, _ = self.clock.unpack(self.spans.starts)
        labels = sequence_labels(Labels(owners, self.log.subjects.names))
        return pd.Categorical.from_codes(codes, labels, validate=False)

    def record_of(self, keys: np.ndarray) -> np.ndarray:
        """Give the number of the record that holds each key."""
        return np.searchsorted(self.spans.starts, keys, side="right") - 1


def find_records(
    log: Log, clock: Clock, listening: Listening, span_windows: bool, max_gap: int
) -> Records:
    """Put events in steps, and steps in records that end at gaps of over `max_gap` steps."""
    seconds = local_seconds(log.times)
    steps = seconds // clock.step
    if log.times.tz is None and (unreal := clock.skipped_seconds(steps).contains(seconds)).any():
        raise ValueError(
            f"{log.times[unreal.argmax()]} (row {log.rows[unreal.argmax()]}) does not exist in "
            f"{clock.tz}, where the clock skips it. If the times were written on another clock, "
            "name that, such as source_tz='UTC'."
        )
    keys = clock.keys(log.subjects.codes, steps)
    heard = listening.partly.contains(keys)
    if not heard.any():
        raise ValueError("Every event is outside windows= or inside outages=. Check their times.")
    instants = log.times.values.view(np.int64)
    sightings = merge_events(
        keys[heard], instants[heard], log.places.codes[heard], len(log.places.names)
    )
    covered = listening.partly if span_windows else Intervals(sightings.keys, sightings.keys + 1)
    spans = covered.union(bridge=max(max_gap - 1, 0))
    return Records(log, clock, listening, keys, heard, sightings, spans)


def build_rows(
    records: Records, symbols: np.ndarray, n_symbols: int, compact: bool
) -> pd.DataFrame:
    """Cover every step of every record, given the symbol of each of the log's places."""
    lengths = records.spans.stops - records.spans.starts
    if not compact and lengths.sum() > MAX_ROWS:
        raise ValueError(
            f"The records cover {lengths.sum():,} steps, above the limit of {MAX_ROWS:,} rows. "
            "Pass compact=True, a longer step= or a shorter max_gap=."
        )
    starts, durations, run_symbols = _runs(records, symbols)
    codes = run_symbols - MISSING
    _, times = records.clock.unpack(starts)
    sequences = records.sequences(records.record_of(starts))
    if not compact:
        codes, sequences = np.repeat(codes, durations), sequences.repeat(durations)
        times = count_from(times, durations)
    symbol = pd.Categorical.from_codes(codes, dtype=_alphabet(n_symbols), validate=False)
    columns = {"symbol": symbol, "time": times, "sequence": sequences}
    return pd.DataFrame(columns | {"duration": durations} if compact else columns, copy=False)


def _runs(records: Records, symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the records wherever the symbol may change; give each run's key, length and symbol."""
    spans, seen = records.spans, records.sightings.keys
    deaf = spans.intersection(records.listening.wholly.complement())
    skipped = _skipped(spans, records.clock)
    # A stable sort merges these sorted pieces in linear time.
    edges = np.sort(np.concatenate([seen, seen + 1, *spans, *deaf, *skipped]), kind="stable")
    starts, durations = edges[:-1], np.diff(edges)
    is_run = (durations > 0) & spans.contains(starts)
    starts, durations = starts[is_run], durations[is_run]

    run_symbols = np.full(len(starts), SILENCE, np.min_scalar_type(-2 - int(symbols.max())))
    run_symbols[deaf.contains(starts) | skipped.contains(starts)] = MISSING
    run_symbols[np.searchsorted(starts, seen)] = symbols[records.sightings.places]
    return starts, durations, run_symbols


def _skipped(spans: Intervals, clock: Clock) -> Intervals:
    """Give the keys within the records that the clock jumps over."""
    owners, firsts = clock.unpack(spans.starts)
    steps = Intervals(firsts, firsts + (spans.stops - spans.starts))
    skipped = clock.skipped_steps(np.concatenate(steps))
    record, jump = steps.overlaps(skipped)
    return Intervals(*(clock.keys(owners[record], ends[jump]) for ends in skipped))


@lru_cache(maxsize=256)
def _alphabet(n_symbols: int) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(np.arange(MISSING, n_symbols + 1), ordered=True)
