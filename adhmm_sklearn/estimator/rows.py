"""Turn X into sorted sequences, and results back into the caller's order."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.columns import (
    as_integers,
    as_numbers,
    columns_of,
    declared_symbols,
    refuse,
)
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN, Sequences

MAX_SPAN = 10**8
# Steps that no row covers cost time without any sign in X, so they have a limit of their own.
MAX_UNCOVERED = 2 * 10**6
MAX_UNCOVERED_PER_STEP = 100

_SYMBOLS = (
    "Symbols are whole numbers: -1 or NaN for missing, 0 for silence, and 1 up for sightings. "
    "EventBinner turns places into symbols."
)
_TIMES = "Times are whole numbers of steps. EventBinner turns dates into steps."


class Rows(NamedTuple):
    """X, checked.

    Attributes
    ----------
    sequences : Sequences
        In order of first appearance.
    order : ndarray of shape (n_rows,) or None
        The row of X for each sorted row; None if X was sorted.
    labels : ndarray of shape (n_sequences,)
    n_symbols : int
        The largest symbol in the rows or among their categories.
    columns : tuple of str
    """

    sequences: Sequences
    order: np.ndarray | None
    labels: np.ndarray
    n_symbols: int
    columns: tuple[str, ...]

    def restore(self, results: np.ndarray) -> np.ndarray:
        """Put results, one for each sorted row, in the order of X."""
        if self.order is None:
            return results
        restored = np.empty_like(results)
        restored[self.order] = results
        return restored

    def label(self, sequence: int) -> str:
        """Name a sequence in a message."""
        return f"sequence {self.labels[sequence : sequence + 1].tolist()[0]!r}"

    def refuse(self, name: str, values: np.ndarray, bad: np.ndarray, reason: str) -> None:
        """Raise the error for the first row of X that is bad, given arrays by sorted row."""
        refuse(name, self.restore(values), self.restore(bad), reason)


def read_rows(X: Any, lengths: Any = None, y: Any = None) -> Rows:
    """Check and sort X. `y` is the second argument of fit or score, which may be `lengths`."""
    columns = columns_of(X)
    n_rows = len(columns["symbol"])
    if not n_rows:
        raise ValueError("X has no rows. It needs at least one.")
    declared = declared_symbols(columns["symbol"])
    symbols = as_integers("symbol", columns["symbol"], _SYMBOLS, MISSING, np.int32, MISSING)
    owners, labels = _owners(columns, _lengths(n_rows, lengths, y))
    times, durations, known = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int32)
    if "time" in columns:
        times = as_integers("time", columns["time"], _TIMES, np.iinfo(np.int64).min)
    if "duration" in columns:
        reason = "A duration is a whole number of steps from 1 up, and 1 for a sighting."
        durations = as_integers("duration", columns["duration"], reason, 1)
        if (bad := (durations > 1) & (symbols > SILENCE)).any():
            refuse("duration", durations, bad, reason)
    if "state" in columns:
        reason = "A known state is a whole number from 0 up; -1 or NaN is unknown."
        known = as_integers("state", columns["state"], reason, UNKNOWN, np.int32, UNKNOWN)

    sizes = np.array([n_rows]) if owners is None else np.bincount(owners)
    offsets, order = np.append(0, np.cumsum(sizes)), _order(owners, times)
    if order is not None:
        symbols, times, durations, known = (
            each[order] if each.size else each for each in (symbols, times, durations, known)
        )
    if "time" not in columns:
        times = np.cumsum(durations) - durations if durations.size else np.arange(n_rows)
        if len(sizes) > 1:
            times -= np.repeat(times[offsets[:-1]], sizes)
    weights = (
        _weights(columns["weight"], order, offsets) if "weight" in columns else np.ones(len(sizes))
    )
    sequences = Sequences(symbols, times, durations, known, offsets, weights)
    rows = Rows(sequences, order, labels, declared or max(int(symbols.max()), 0), tuple(columns))
    if "time" in columns or durations.size:
        _check_clock(rows)
    return rows


def _lengths(n_rows: int, lengths: Any, y: Any) -> np.ndarray | None:
    if y is not None:
        y = y if hasattr(y, "__len__") else np.atleast_1d(y)
        if len(y) == n_rows:
            if lengths is None and n_rows > 1 and np.array_equal(y, np.ones(n_rows)):
                warnings.warn(
                    "The second argument is as long as X, so it is an ignored y. If it means "
                    "sequences of one row each, pass it as lengths=.",
                    stacklevel=4,
                )
        elif lengths is None:
            lengths = y
        else:
            raise ValueError(f"y has {len(y)} rows but X has {n_rows}. Leave y out: it is ignored.")
    if lengths is None:
        return None
    sizes = np.asarray(lengths)
    numeric = sizes.ndim == 1 and sizes.dtype.kind in "iuf" and np.isfinite(sizes).all()
    if not (numeric and (sizes >= 1).all() and (sizes % 1 == 0).all()):
        raise ValueError("lengths must be a list of whole numbers from 1 up, one a sequence.")
    if sizes.sum(dtype=float) != n_rows:
        raise ValueError(
            f"lengths add up to {sizes.sum(dtype=float):.0f}, but X has {n_rows} rows. A second "
            "argument must be the lengths of the sequences, or a y as long as X. In "
            "cross-validation, use a sequence column instead."
        )
    return sizes.astype(np.int64)


def _owners(
    columns: dict[str, Any], lengths: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Number each row's sequence in order of first appearance, and give the labels."""
    if "sequence" not in columns:
        labels = np.arange(1 if lengths is None else len(lengths))
        return None if lengths is None else np.repeat(labels, lengths), labels
    if lengths is not None:
        raise ValueError("X has a sequence column, so it takes no lengths. Pass one or the other.")
    column = columns["sequence"]
    try:
        owners, labels = pd.factorize(column)
    except TypeError as error:
        raise ValueError(f"The sequence column needs plain labels, but has an {error}.") from error
    if owners.min() < 0:
        refuse("sequence", column, owners < 0, "Every row needs the label of its sequence.")
    return owners, np.asarray(labels)


def _order(owners: np.ndarray | None, times: np.ndarray) -> np.ndarray | None:
    backwards = times[1:] < times[:-1] if times.size else np.False_
    if owners is None:
        return np.argsort(times, kind="stable") if backwards.any() else None
    if not ((owners[1:] < owners[:-1]) | (backwards & (owners[1:] == owners[:-1]))).any():
        return None
    return np.lexsort((times, owners) if times.size else (owners,))


def _weights(column: Any, order: np.ndarray | None, offsets: np.ndarray) -> np.ndarray:
    reason = "A weight is 0 or between 1e-12 and 1e12, and the same in every row of a sequence."
    by_row = as_numbers("weight", column, reason).astype(float)
    weights = by_row[offsets[:-1] if order is None else order[offsets[:-1]]]
    expected = np.empty_like(by_row)
    expected[slice(None) if order is None else order] = np.repeat(weights, np.diff(offsets))
    in_range = (by_row == 0) | ((by_row >= 1e-12) & (by_row <= 1e12))
    if (bad := ~in_range | (by_row != expected)).any():
        refuse("weight", by_row, bad, reason)
    return weights


def _check_clock(rows: Rows) -> None:
    """Refuse rows that overlap, and sequences that would take too long."""
    _, times, durations, _, offsets, _ = rows.sequences
    last = offsets[1:] - 1
    # Unsigned differences of sorted times are exact, however large or negative the times are.
    unsigned = times.view(np.uint64)
    spans = (unsigned[last] - unsigned[offsets[:-1]]).astype(float)
    spans += durations[last] if durations.size else 1
    covered = durations.sum(dtype=float) if durations.size else len(times)
    if max(spans.max(), durations.max(initial=0)) > MAX_SPAN:
        raise ValueError(
            f"In X, {rows.label(int(spans.argmax()))} spans {spans.max():,.0f} steps, and the limit "
            f"is {MAX_SPAN:,}. time counts steps, not seconds: divide it by the length of a step "
            "(EventBinner does), or split the sequence."
        )
    overlapping = np.diff(times) < (durations[:-1] if durations.size else 1)
    overlapping[last[:-1]] = False
    if overlapping.any():
        sequence = int(offsets.searchsorted(overlapping.argmax(), "right")) - 1
        reason = (
            f"In {rows.label(sequence)}, another row covers that step too, and no step may come "
            "twice. Keep one row a step (EventBinner does), or add a sequence column."
        )
        rows.refuse(
            "time",
            times,
            np.append(False, overlapping)
            & (rows.sequences.per_row(np.arange(len(last))) == sequence),
            reason,
        )
    if (rows.sequences.last_times < times[last]).any():
        raise ValueError("In X, a time plus its duration overflows 64 bits. Shift the times.")
    allowed = MAX_UNCOVERED + MAX_UNCOVERED_PER_STEP * covered
    if spans.sum() - covered > allowed:
        raise ValueError(
            f"The rows of X leave {spans.sum() - covered:,.0f} steps between them uncovered, and "
            f"the limit for this many rows is {allowed:,.0f}. time counts steps, not seconds: "
            "divide it by the length of a step (EventBinner does), split the sequence, or cover "
            "the gaps with rows of symbol -1 and a duration."
        )
