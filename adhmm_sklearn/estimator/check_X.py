"""Turn X into sorted sequences, and results back into the caller's order."""

from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.estimator.check_columns import (
    as_integers,
    columns_of,
    declared_symbols,
    noted_symbols,
    refuse,
)
from adhmm_sklearn.estimator.check_sequences import (
    as_weight_column,
    read_lengths,
    read_sequence_ids,
    read_weights,
)
from adhmm_sklearn.messages.errors import InputError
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
_DURATIONS = (
    f"A duration is a whole number of steps from 1 to the limit of {MAX_SPAN:,}, and 1 for a "
    "sighting."
)
_NOT_SECONDS = "time counts steps, not seconds: divide it by a step's length (EventBinner does)"
_STATES = "A known state is a whole number from 0 up; -1 or NaN is unknown."


class Rows(NamedTuple):
    """X, checked and sorted."""

    sequences: Sequences  # in order of first appearance
    order: np.ndarray | None  # (n_rows,) the row of X for each sorted row; None if X was sorted
    labels: Any  # (n_sequences,) an array or an index
    n_symbols: int  # the largest symbol in the rows or among their categories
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

    def label_of_row(self, row: int) -> str:
        """Name the sequence of a sorted row in a message."""
        return self.label(int(self.sequences.offsets.searchsorted(row, "right")) - 1)

    def refuse(self, name: str, values: np.ndarray, bad: np.ndarray, reason: str) -> None:
        """Raise the error for the first row of X that is bad, given arrays by sorted row."""
        refuse(name, self.restore(values), self.restore(bad), reason)


def read_rows(X: Any, lengths: Any = None, y: Any = None, sample_weight: Any = None) -> Rows:
    """Check and sort X. `y` is the second argument of fit or score, which may be `lengths`."""
    if isinstance(X, Rows):  # from `rows_of_sequences`
        return X
    columns = columns_of(X)
    n_rows = len(columns["symbol"])
    if not n_rows:
        raise ValueError("X has no rows. It needs at least one.")
    if sample_weight is not None:
        columns["weight"] = as_weight_column(sample_weight, n_rows, "weight" in columns)
    declared = declared_symbols(columns["symbol"])
    symbols = as_integers("symbol", columns["symbol"], _SYMBOLS, MISSING, np.int32, MISSING)
    lengths = read_lengths(n_rows, lengths, y, "sequence" in columns)
    sequence_ids, labels = read_sequence_ids(columns.get("sequence"), lengths)
    weights = read_weights(columns.get("weight"), sequence_ids, len(labels))
    times, durations, known = (np.zeros(0, dtype) for dtype in ("int64", "int64", "int32"))
    if "time" in columns:
        times = as_integers("time", columns["time"], _TIMES, np.iinfo(np.int64).min)
    if "duration" in columns:
        durations = as_integers("duration", columns["duration"], _DURATIONS, 1)
        if (bad := (durations > MAX_SPAN) | ((durations > 1) & (symbols > SILENCE))).any():
            refuse("duration", durations, bad, _DURATIONS)
    if "state" in columns:
        known = as_integers("state", columns["state"], _STATES, UNKNOWN, np.int32, UNKNOWN)

    sizes = np.array([n_rows]) if sequence_ids is None else np.bincount(sequence_ids)
    offsets, order = np.append(0, np.cumsum(sizes)), _order(sequence_ids, times)
    if order is not None:
        symbols, times, durations, known = (
            each[order] if each.size else each for each in (symbols, times, durations, known)
        )
    if "time" not in columns:
        times = np.cumsum(durations) - durations if durations.size else np.arange(n_rows)
        if len(sizes) > 1:
            times -= np.repeat(times[offsets[:-1]], sizes)
    sequences = Sequences(symbols, times, durations, known, offsets, weights)
    n_symbols = declared or max(int(symbols.max()), noted_symbols(X))
    rows = Rows(sequences, order, labels, n_symbols, tuple(columns))
    if "time" in columns or durations.size:
        _check_times(rows)
    return rows


def rows_of_sequences(sequences: Sequences, labels: Any, n_symbols: int) -> Rows:
    """Wrap sequences that this package has built. Every method takes the result as X, unchecked.

    For a small record, making a frame and checking it takes longer than the answer itself.
    """
    given = [("duration", sequences.durations), ("state", sequences.known)]
    columns = ("symbol", "time", "sequence", *(name for name, each in given if each.size))
    rows = Rows(sequences, None, labels, n_symbols, columns)
    if sequences.spans.sum() > MAX_UNCOVERED:
        _check_times(rows)
    return rows


def _order(sequence_ids: np.ndarray | None, times: np.ndarray) -> np.ndarray | None:
    backwards = times[1:] < times[:-1] if times.size else np.False_
    if sequence_ids is None:
        return np.argsort(times, kind="stable") if backwards.any() else None
    if not (
        (sequence_ids[1:] < sequence_ids[:-1])
        | (backwards & (sequence_ids[1:] == sequence_ids[:-1]))
    ).any():
        return None
    return np.lexsort((times, sequence_ids) if times.size else (sequence_ids,))


def _check_times(rows: Rows) -> None:
    """Refuse rows that overlap, and sequences that would take too long."""
    _, times, durations, _, offsets, _ = rows.sequences
    last = offsets[1:] - 1
    # Unsigned differences of sorted times are exact, however large or negative the times are.
    unsigned = times.view(np.uint64)
    spans = (unsigned[last] - unsigned[offsets[:-1]]).astype(float)
    spans += durations[last] if durations.size else 1
    if spans.max() > MAX_SPAN:
        text = "In X, {sequence} spans {span:,.0f} steps, and the limit is {limit:,}. "
        text += _NOT_SECONDS + ", or split the sequence."
        longest = rows.label(int(spans.argmax()))
        raise InputError("long_sequence", text, sequence=longest, span=spans.max(), limit=MAX_SPAN)
    overlapping = np.append(
        False, np.diff(times) < durations[:-1] if durations.size else times[1:] == times[:-1]
    )
    overlapping[offsets[:-1]] = False
    if overlapping.any():
        row = int(overlapping.argmax())
        reason = (
            f"In {rows.label_of_row(row)}, another row covers that step too, and no step may come "
            "twice. Keep one row a step (EventBinner does), or add a sequence column."
        )
        rows.refuse("time", times, np.arange(len(times)) == row, reason)
    if (rows.sequences.last_times < times[last]).any():
        raise ValueError("In X, a time plus its duration overflows 64 bits. Shift the times.")
    covered = durations.sum(dtype=float) if durations.size else len(times)
    allowed = MAX_UNCOVERED + MAX_UNCOVERED_PER_STEP * covered
    if spans.sum() - covered > allowed:
        text = (
            "The rows of X leave {n_steps:,.0f} steps between them uncovered, and the limit for "
            "this many rows is {limit:,.0f}. "
            + _NOT_SECONDS
            + ", split the sequence, or cover the "
            "gaps with rows of symbol -1 and a duration."
        )
        raise InputError("uncovered", text, n_steps=spans.sum() - covered, limit=allowed)
