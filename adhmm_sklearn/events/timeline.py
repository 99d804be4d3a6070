"""From rows of X and their states back to subjects, times and places, as plain columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.data import columns_of
from adhmm_sklearn.events.binning import subjects_of
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.io.labels import Labels, label_index
from adhmm_sklearn.io.table import column, column_names
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message, quote

# Columns by name. Each is an array, or `Labels` whose names need not be sorted or used.
PlainTable = dict[str, Any]

# A model may take a stray sighting for a misreading, but hardly most of so many at one place.
_MANY_SIGHTINGS = 5


def repeated(label: Any, n_rows: int) -> Labels:
    """Make a column with one label in every row."""
    return Labels(np.zeros(n_rows, np.int8), [label])


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the position of each whole number among the distinct ones, and those in order."""
    # Counting is several times quicker than hashing, but needs a cell for each possible value.
    if not len(values) or values.max() - (least := values.min()) > 8 * len(values) + 256:
        return pd.factorize(values, sort=True)
    offsets = values - least
    is_used = np.bincount(offsets) > 0
    return (is_used.cumsum() - 1)[offsets], is_used.nonzero()[0] + least


def n_rows(columns: PlainTable) -> int:
    """Count the rows of a table."""
    first = next(iter(columns.values()))
    return len(first.codes if isinstance(first, Labels) else first)


def rows_of(columns: PlainTable, rows: np.ndarray | slice) -> PlainTable:
    """Keep some rows of a table."""
    return {
        name: Labels(each.codes[rows], each.names) if isinstance(each, Labels) else each[rows]
        for name, each in columns.items()
    }


def stacked(tables: Iterable[PlainTable]) -> PlainTable:
    """Join the blocks of a table, whose labels have the same names."""
    first, *others = tables

    def joined(name: str, top: Any) -> Any:
        pieces = [top, *(table[name] for table in others)]
        if isinstance(top, Labels):
            return Labels(np.concatenate([piece.codes for piece in pieces]), top.names)
        return np.concatenate(pieces)

    return {name: joined(name, top) for name, top in first.items()} if others else first


def as_frame(columns: PlainTable, categorical: bool = False) -> pd.DataFrame:
    """Make the frame. Labels take the type that they share, unless they are to be `categorical`."""

    def labels(column: Labels) -> Any:
        used = column.take(slice(None))
        if categorical:
            return pd.Categorical.from_codes(used.codes, label_index(used.names))
        return used.values()

    data = {name: labels(c) if isinstance(c, Labels) else c for name, c in columns.items()}
    return pd.DataFrame(data, copy=not categorical)


def label_rows(X: Any, states: Any, places: np.ndarray, clock: Clock) -> pd.DataFrame:
    """Build the frame that `EventBinner.timeline` describes."""
    subjects, steps, observed = subjects_of(X), _steps(X), is_observed(X)
    chosen, probabilities = _choose_states(states, len(steps), len(places))
    _check_against_sightings(chosen, symbol_column(X), places)
    columns = timeline_columns(
        clock,
        steps=steps,
        subjects=subjects,
        places=Labels(chosen, list(places)),
        probabilities=probabilities,
        observed=observed,
        durations=column(X, "duration").to_numpy() if "duration" in X.columns else None,
    )
    frame, skipped = as_frame(columns), clock.skips(steps)
    return frame[~skipped] if skipped.any() else frame


def timeline_columns(
    clock: Clock,
    *,
    steps: np.ndarray,
    subjects: Any,
    places: Labels,
    probabilities: np.ndarray | None,
    observed: np.ndarray,
    durations: np.ndarray | None,
) -> PlainTable:
    """Lay out a timeline's columns."""
    columns = {
        "subject": subjects,
        "time": clock.start_of(steps),
        "place": places,
        "probability": probabilities,
        "observed": observed,
        "duration": durations,
    }
    return {name: values for name, values in columns.items() if values is not None}


def is_observed(X: Any) -> np.ndarray:
    """Mark the sightings, and the later steps of stays: missing symbols with a known state."""
    symbols = symbol_column(X)
    if "state" not in X.columns:
        return symbols > 0
    return (symbols > 0) | ((symbols < 0) & (np.asarray(column(X, "state"), float) >= 0))


def symbol_column(X: Any) -> np.ndarray:
    """Give the symbols as plain integers, with -1 for NaN."""
    symbols = np.asarray(_column(X, "symbol"))
    if symbols.dtype.kind == "O" and not isinstance(X, pd.DataFrame):  # a polars Enum
        symbols = np.asarray(columns_of(X["symbol"])["symbol"])
    if symbols.dtype.kind not in "iuf":
        raise ValueError(f"X's symbols must be numbers, not {symbols.dtype}.")
    return np.nan_to_num(symbols, nan=-1).astype(np.int64, copy=False)


def _steps(X: Any) -> np.ndarray:
    steps = _column(X, "time").to_numpy()
    if steps.dtype.kind not in "iu":
        raise ValueError(f"X's times must be whole numbers of steps, not {steps.dtype}.")
    return steps.astype(np.int64, copy=False)


def _column(X: Any, name: str) -> pd.Series:
    if name not in column_names(X, "X"):
        raise ValueError(f"X has no {name!r} column. Pass the output of EventBinner.transform.")
    return column(X, name)


def _choose_states(states: Any, n_rows: int, n_states: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Give each row's state and, if probabilities came, the probability of that state."""
    values = np.asarray(states)
    if values.shape not in ((n_rows,), (n_rows, n_states)) or values.dtype.kind not in "iuf":
        raise ValueError(
            f"states must be numbers of shape ({n_rows},) or, for probabilities, ({n_rows}, "
            f"{n_states}): a row for each of X's, and a state for each of places_. Got "
            f"{values.dtype} of shape {values.shape}."
        )
    if values.ndim == 2:
        best = values.argmax(axis=1)
        probabilities = values[np.arange(n_rows), best]
        wrong = ~((probabilities > 0) & (probabilities <= 1 + 1e-6))
        if wrong.any():
            raise ValueError(f"Row {wrong.argmax()} of states does not hold probabilities.")
        return best, probabilities
    wrong = ~np.isin(values, np.arange(n_states))
    if wrong.any():
        raise ValueError(
            f"State {values[wrong.argmax()]} (row {wrong.argmax()}) is not a position in places_, "
            f"0 to {n_states - 1}."
        )
    return values.astype(np.intp), None


def _check_against_sightings(states: np.ndarray, symbols: np.ndarray, places: np.ndarray) -> None:
    """Notice states that are not the places, as those of a model with general emissions."""
    seen = (symbols > 0) & (symbols <= len(places))
    seen_at = symbols[seen] - 1
    n_seen, n_wrong = np.bincount(seen_at), np.bincount(seen_at, states[seen] != seen_at)
    if not n_wrong.any():
        return
    overruled = (n_seen >= _MANY_SIGHTINGS) & (2 * n_wrong > n_seen)
    worst = np.argmax(n_wrong * overruled if overruled.any() else n_wrong)
    text = (
        "The states put {n:,.0f} of the {total:,} sightings at {place} somewhere else, so state i "
        "may not be places_[i]. Fit without n_components, which gives each place its own state."
    )
    fields = {"n": n_wrong[worst], "total": n_seen[worst], "place": quote(places[worst])}
    if overruled.any():
        raise InputError("states_not_places", text, **fields)
    warn_user(Message("states_not_places", text, **fields))
