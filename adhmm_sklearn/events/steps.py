"""The rows of X: every step of every record, one by one or in runs."""

from functools import lru_cache

import numpy as np
import pandas as pd

from adhmm_sklearn.events.binning import BinnedLog
from adhmm_sklearn.events.clock import Clock, Intervals, count_from
from adhmm_sklearn.events.places import symbols_of
from adhmm_sklearn.messages.text import InputError
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN

MAX_ROWS = 100_000_000


def build_rows(binned: BinnedLog, places: np.ndarray, compact: bool) -> pd.DataFrame:
    """Build the X of a binned log, in which symbol s is ``places[s - 1]``."""
    symbols, n_symbols = symbols_of(binned.log.places.names, places), len(places)
    spans, clock = binned.spans, binned.clock
    n_steps = spans.stops - spans.starts
    if not compact and n_steps.sum() > MAX_ROWS:
        text = (
            "The records cover {n:,} steps, above the limit of {limit:,} rows. "
            "Pass {compact=True}, a longer {step=} or a shorter {max_gap=}."
        )
        raise InputError("too_many_steps", text, n=n_steps.sum(), limit=MAX_ROWS)
    seen = symbols.astype(np.min_scalar_type(-2 - n_symbols)).take(binned.sightings.places)
    missing = [spans.intersection(binned.listening.wholly.complement()), clock.skipped_keys(spans)]
    keys = binned.sightings.keys
    if binned.stays is not None:
        # The steps of stays get their rows as sightings do, under symbols beyond the alphabet.
        stayed, where = binned.stays.steps()
        marks = (symbols + n_symbols).astype(np.int32).take(where)
        at = np.searchsorted(keys, stayed)
        keys, seen = np.insert(keys, at, stayed), np.insert(seen.astype(np.int32), at, marks)
        del stayed, where, marks, at
    if compact:
        n_rows, symbols, times, durations = _runs(spans, keys, seen, missing, clock)
    else:  # start from silence, and write the missing steps and then the sightings over it
        n_rows, times = n_steps, count_from(clock.unpack(spans.starts)[1], n_steps)
        symbols = np.full(len(times), SILENCE, seen.dtype)
        key_to_row = np.cumsum(n_steps) - spans.stops  # an offset for each record
        blanks = [(count_from(starts, stops - starts), MISSING) for starts, stops in missing]
        for some, symbol in [*blanks, (keys, seen)]:
            symbols[some + np.repeat(key_to_row, spans.tally(some))] = symbol
    optional = {"duration": durations} if compact else {}
    if binned.stays is not None:
        optional["state"] = np.maximum(symbols - (n_symbols + 1), UNKNOWN)
        symbols[symbols > n_symbols] = MISSING
    codes = symbols - MISSING
    columns = {
        "symbol": pd.Categorical.from_codes(codes, dtype=alphabet(n_symbols), validate=False),
        "time": times,
        "sequence": binned.sequences(np.arange(len(n_rows))).repeat(n_rows),
    }
    return pd.DataFrame(columns | optional, copy=False)


def _runs(
    spans: Intervals, keys: np.ndarray, seen: np.ndarray, missing: list[Intervals], clock: Clock
) -> tuple[np.ndarray, ...]:
    """Give a row to each sighting, and to each run of silent or missing steps.

    Returns each record's number of rows, and each row's symbol, first step and duration.
    """
    # The edges are the sightings, and the ends of the records and of the missing intervals.
    cuts = np.unique(np.concatenate([*spans, *missing[0], *missing[1]]))
    cuts = cuts[keys.take(np.searchsorted(keys, cuts), mode="clip") != cuts]
    at = np.searchsorted(keys, cuts)
    edges, symbols = np.insert(keys, at, cuts), np.insert(seen, at, SILENCE)

    # A row starts at each edge but a record's end, and another after a sighting if a gap follows.
    n_runs = np.append((symbols[:-1] > 0) & (np.diff(edges) > 1), False) + np.int8(1)
    n_runs[np.searchsorted(edges, spans.stops)] = 0
    edges, symbols = np.repeat(edges, n_runs), np.repeat(symbols, n_runs)
    is_second = edges[1:] == edges[:-1]
    edges[1:] += is_second
    symbols[1:] *= ~is_second
    for intervals in missing:
        rows = count_from(np.searchsorted(edges, intervals.starts), intervals.tally(edges))
        symbols[rows[symbols[rows] == SILENCE]] = MISSING

    counts = spans.tally(edges)
    lasts = np.cumsum(counts) - 1
    durations = np.empty_like(edges)
    np.subtract(edges[1:], edges[:-1], out=durations[:-1])
    durations[lasts] = spans.stops - edges[lasts]
    edges -= np.repeat(spans.starts - clock.unpack(spans.starts)[1], counts)
    return counts, symbols, edges, durations


@lru_cache(maxsize=256)
def alphabet(n_symbols: int) -> pd.CategoricalDtype:
    """Give the type of a column of symbols."""
    return pd.CategoricalDtype(np.arange(MISSING, n_symbols + 1), ordered=True)
