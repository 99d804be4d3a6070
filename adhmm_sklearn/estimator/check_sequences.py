"""Say which sequence each row of X belongs to, and what each sequence weighs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from adhmm_sklearn.estimator.check_columns import as_numbers, check_exact, refuse
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message

_WEIGHTS = "A weight is 0 or between 1e-12 and 1e12, and the same in every row of a sequence."


def read_lengths(n_rows: int, lengths: Any, y: Any, labelled: bool) -> np.ndarray | None:
    """Check `lengths`, which hmmlearn's users pass in the place of `y`.

    X is `labelled` if it has a sequence column, as it has after a binner. A pipeline then hands on
    a `y` with a value for each event, whatever the number of steps.
    """
    if y is not None and labelled:
        if _count_rows(y) != n_rows and _add_up_to(y, n_rows):
            text = "X has a sequence column, so the second argument is an ignored y, not lengths."
            warn_user(Message("ignored_y", text))
    elif y is not None:
        n_given = _count_rows(y)
        if n_given != n_rows and lengths is not None:
            raise ValueError(
                f"y has {n_given} rows but X has {n_rows}. Leave it out: it is ignored."
            )
        if n_given != n_rows:
            lengths = y
        elif lengths is None and n_rows > 1 and np.array_equal(y, np.ones(n_rows)):
            text = (
                "The second argument is as long as X, so it is an ignored y. If it means "
                "sequences of one row each, pass it as lengths=."
            )
            warn_user(Message("ignored_y", text))
    if lengths is None:
        return None
    try:
        sizes = np.asarray(lengths)
    except ValueError:  # nested lists of different lengths
        sizes = np.asarray(None)
    numeric = sizes.ndim == 1 and sizes.dtype.kind in "iuf" and np.isfinite(sizes).all()
    if not (numeric and (sizes >= 1).all() and (sizes % 1 == 0).all()):
        raise ValueError(
            "lengths (or a second argument that is not as long as X) must be a list of whole "
            f"numbers from 1 up, one a sequence, but is {lengths!r:.60}."
        )
    if (total := sum(sizes.tolist())) != n_rows:
        raise ValueError(
            f"lengths add up to {total:.15g}, but X has {n_rows} rows. A second argument must be "
            "the lengths of the sequences, or a y as long as X. In cross-validation, use a "
            "sequence column instead."
        )
    return sizes.astype(np.int64)


def _add_up_to(values: Any, total: int) -> bool:
    try:
        return np.ndim(values) == 1 and bool(np.sum(values) == total)
    except (TypeError, ValueError):
        return False


def _count_rows(y: Any) -> int:
    try:
        return y.shape[0] if sparse.issparse(y) else len(y)
    except TypeError:
        return 0


def read_sequence_ids(
    column: Any, lengths: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Give each row's sequence, numbered in order of first appearance, and their labels.

    `column` is None if X has no sequence column. With no lengths either, the numbers are None.
    """
    if column is None:
        labels = np.arange(1 if lengths is None else len(lengths))
        return None if lengths is None else np.repeat(labels, lengths), labels
    if lengths is not None:
        raise ValueError("X has a sequence column, so it takes no lengths. Pass one or the other.")
    if column.dtype.kind in "iuf":
        column = np.asarray(column)
        column = column.astype(column.dtype.newbyteorder("="), copy=False)
    if column.dtype.kind == "f":
        check_exact("sequence", column, column)
        column = column.astype(float)
    try:
        sequence_ids, labels = pd.factorize(column)
    except (TypeError, KeyError) as error:
        raise ValueError(
            "The sequence column of X needs plain labels, such as numbers or text."
        ) from error
    if sequence_ids.min() < 0:
        refuse("sequence", column, sequence_ids < 0, "Every row needs the label of its sequence.")
    return sequence_ids, np.asarray(labels)


def as_weight_column(sample_weight: Any, n_rows: int, has_column: bool) -> np.ndarray:
    """Take scikit-learn's `sample_weight` as the weight column of X."""
    if has_column:
        raise ValueError("X has a weight column, so it takes no sample_weight. Pass only one.")
    if (weights := np.asarray(sample_weight)).shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n_rows} rows. Weights of events "
            "do not carry over to steps: bin the log first, and give X a weight column."
        )
    return weights


def read_weights(column: Any, sequence_ids: np.ndarray | None, n_sequences: int) -> np.ndarray:
    """Give each sequence's weight. `column` is None if X has none."""
    if column is None:
        return np.ones(n_sequences)
    by_row = as_numbers("weight", column, _WEIGHTS).astype(float)
    if (bad := (by_row != 0) & ~((by_row >= 1e-12) & (by_row <= 1e12))).any():
        refuse("weight", column, bad, _WEIGHTS)
    if sequence_ids is None:
        sequence_ids = np.zeros(len(by_row), dtype=np.int8)
    weights = by_row[np.maximum.accumulate(sequence_ids).searchsorted(np.arange(n_sequences))]
    if (bad := by_row != weights[sequence_ids]).any():
        refuse("weight", column, bad, _WEIGHTS)
    return weights
