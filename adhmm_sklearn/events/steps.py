"""The rows of X: every step of every record, one by one or in runs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.binning import BinnedLog
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.intervals import Intervals, count_from
from adhmm_sklearn.model.sequences import MISSING, SILENCE

MAX_ROWS = 100_000_000


class _Rows(NamedTuple):
    counts: np.ndarray  # of each record's rows
    symbols: np.ndarray
    times: np.ndarray
    durations: np.ndarray | None = None


def build_rows(
    records: BinnedLog, symbols: np.ndarray, n_symbols: int, compact: bool
) -> pd.DataFrame:
    """Build X, given the symbol of each of the log's places."""
    spans, clock = records.spans, records.clock
    deaf = spans.intersection(records.listening.wholly.complement())
    missing = [deaf, _skipped(spans, clock)]
    seen = symbols.astype(np.min_scalar_type(-2 - n_symbols)).take(records.sightings.places)
    rows = (_runs if compact else _steps)(records, seen, missing)
    codes = rows.symbols - MISSING
    columns = {
        "symbol": pd.Categorical.from_codes(codes, dtype=_alphabet(n_symbols), validate=False),
        "time": rows.times,
        "sequence": records.sequences(np.arange(len(rows.counts))).repeat(rows.counts),
    }
    return pd.DataFrame(columns | {"duration": rows.durations} if compact else columns, copy=False)


def _steps(records: BinnedLog, seen: np.ndarray, missing: list[Intervals]) -> _Rows:
    """Give each step a row."""
    spans = records.spans
    counts = spans.stops - spans.starts
    if counts.sum() > MAX_ROWS:
        raise ValueError(
            f"The records cover {counts.sum():,} steps, above the limit of {MAX_ROWS:,} rows. "
            "Pass compact=True, a longer step= or a shorter max_gap=."
        )

    def rows(keys: np.ndarray) -> np.ndarray:
        return keys + np.repeat(np.cumsum(counts) - spans.stops, spans.tally(keys))

    symbols = np.full(counts.sum(), SILENCE, seen.dtype)
    for starts, stops in missing:
        symbols[count_from(rows(starts), stops - starts)] = MISSING
    symbols[rows(records.sightings.keys)] = seen
    _, first_steps = records.clock.unpack(spans.starts)
    return _Rows(counts, symbols, count_from(first_steps, counts))


def _runs(records: BinnedLog, seen: np.ndarray, missing: list[Intervals]) -> _Rows:
    """Give a row to each sighting, and to each run of silent or missing steps."""
    spans, keys = records.spans, records.sightings.keys
    cuts = np.unique(np.concatenate([*spans, *missing[0], *missing[1]]))
    cuts = cuts[keys.take(np.searchsorted(keys, cuts), mode="clip") != cuts]
    at = np.searchsorted(keys, cuts)
    edges, symbols = np.insert(keys, at, cuts), np.insert(seen, at, SILENCE)

    # An edge opens a run, and a sighting opens a second if silence follows it.
    n_runs = np.append((symbols[:-1] > 0) & (np.diff(edges) > 1), False) + np.int8(1)
    n_runs[np.searchsorted(edges, spans.stops)] = 0
    edges, symbols = np.repeat(edges, n_runs), np.repeat(symbols, n_runs)
    is_second = edges[1:] == edges[:-1]
    edges[1:] += is_second
    symbols[1:] *= ~is_second
    for stretches in missing:
        rows = count_from(np.searchsorted(edges, stretches.starts), stretches.tally(edges))
        symbols[rows[symbols[rows] == SILENCE]] = MISSING

    counts = spans.tally(edges)
    lasts = np.cumsum(counts) - 1
    durations = np.empty_like(edges)
    np.subtract(edges[1:], edges[:-1], out=durations[:-1])
    durations[lasts] = spans.stops - edges[lasts]
    edges -= np.repeat(spans.starts - records.clock.unpack(spans.starts)[1], counts)
    return _Rows(counts, symbols, edges, durations)


def _skipped(spans: Intervals, clock: Clock) -> Intervals:
    """Give the keys within the records that the clock jumps over."""
    owners, firsts = clock.unpack(spans.starts)
    steps = Intervals(firsts, firsts + (spans.stops - spans.starts))
    skipped = clock.skipped_steps(np.concatenate(steps))
    record, jump = steps.overlaps(skipped)
    keys = Intervals(*(clock.keys(owners[record], ends[jump]) for ends in skipped))
    return spans.intersection(keys.union())


@lru_cache(maxsize=256)
def _alphabet(n_symbols: int) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(np.arange(MISSING, n_symbols + 1), ordered=True)
