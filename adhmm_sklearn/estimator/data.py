"""Check X and turn it into sorted sequences, and put results back into the caller's order."""

import difflib
import numbers
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from adhmm_sklearn.estimator.dates import Calendar
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message, Rows
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN, Sequences

MAX_SPAN = 10**8
# Steps that no row covers cost time without any sign in X, so they have a limit of their own.
MAX_UNCOVERED = 2 * 10**6
MAX_UNCOVERED_PER_STEP = 100
# Larger values count as infinite, since their squares could be.
LARGEST_COVARIATE = 1e100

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
_COVARIATES = (
    "A covariate needs a finite number in every row, the silent and missing ones too. Fill in the "
    "gaps, and give groups a column of 0 and 1 each, as pandas.get_dummies(drop_first=True) does."
)
_STATES = "A known state is a whole number from 0 up; -1 or NaN is unknown."

POSITIONAL = ("symbol", "time", "sequence", "duration")
NAMES = (*POSITIONAL, "state", "weight")
# The key in a frame's `attrs` for M. Parquet keeps those, but not categories that are numbers.
N_SYMBOLS = "adhmm_n_symbols"

_WEIGHTS = "A weight is 0 or between 1e-12 and 1e12, and the same in every row of a sequence."


class SortedRows(NamedTuple):
    """X, checked and sorted."""

    sequences: Sequences  # in order of first appearance
    order: np.ndarray | None  # (n_rows,) the row of X for each sorted row; None if X was sorted
    labels: Any  # (n_sequences,) an array or an index
    n_symbols: int  # the largest symbol in the rows or among their categories
    columns: tuple[str, ...]
    covariates: tuple[str, ...] = ()  # the names of the columns of `Sequences.covariates`
    calendar: Calendar | None = None  # the dates of the times, if X tells them
    is_coded: bool = False  # whether X comes from a binner, or else declares the symbol -1

    def with_covariates(self, names: Sequence[str]) -> "SortedRows":
        """Keep some of the covariates, in the order given."""
        if tuple(names) == self.covariates:
            return self
        _check_present(names, self.covariates)
        values = self.sequences.covariates.take([self.covariates.index(n) for n in names], axis=1)
        sequences = self.sequences._replace(covariates=values)
        return self._replace(sequences=sequences, covariates=tuple(names))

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


def read_rows(
    X: Any,
    lengths: Any = None,
    y: Any = None,
    sample_weight: Any = None,
    covariates: Sequence[str] | None = None,
) -> SortedRows:
    """Check and sort X. `y` is the second argument of fit or score, which may be `lengths`.

    `covariates` names the columns to read as such. Unless it is None, X may have others too.
    """
    if isinstance(X, SortedRows):  # from `rows_of_sequences`
        return X.with_covariates(covariates or ())
    columns = columns_of(X, covariates)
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
    if covariates:
        values = np.column_stack([_as_covariate(name, columns[name]) for name in covariates])
        sequences = sequences._replace(covariates=values if order is None else values[order])
    n_symbols = declared or max(int(symbols.max()), noted_symbols(X))
    names = tuple(covariates or ())
    is_coded = bool(noted_symbols(X) or (declared and MISSING in columns["symbol"].cat.categories))
    rows = SortedRows(
        sequences, order, labels, n_symbols, tuple(columns), names, Calendar.of(X), is_coded
    )
    if "time" in columns or durations.size:
        _check_times(rows)
    return rows


def rows_of_sequences(
    sequences: Sequences,
    labels: Any,
    n_symbols: int,
    covariates: Sequence[str] = (),
    calendar: Calendar | None = None,
) -> SortedRows:
    """Wrap sequences that this package has built. Every method takes the result as X, unchecked.

    For a small record, making a frame and checking it takes longer than the answer itself.
    `covariates` names the columns of `Sequences.covariates`, of which a model takes those it needs.
    """
    given = [("duration", sequences.durations), ("state", sequences.known)]
    columns = ("symbol", "time", "sequence", *(name for name, each in given if each.size))
    rows = SortedRows(
        sequences,
        None,
        labels,
        n_symbols,
        (*columns, *covariates),
        tuple(covariates),
        calendar,
        True,
    )
    if sequences.spans.sum() > MAX_UNCOVERED:
        _check_times(rows)
    return rows


def _order(sequence_ids: np.ndarray | None, times: np.ndarray) -> np.ndarray | None:
    backwards = times[1:] < times[:-1] if times.size else np.False_
    if sequence_ids is None:
        return np.argsort(times, kind="stable") if backwards.any() else None
    later, earlier = sequence_ids[1:], sequence_ids[:-1]
    if not ((later < earlier) | (backwards & (later == earlier))).any():
        return None
    return np.lexsort((times, sequence_ids) if times.size else (sequence_ids,))


def _check_times(rows: SortedRows) -> None:
    """Refuse rows that overlap, and sequences that would take too long."""
    _, times, durations, _, offsets, *_ = rows.sequences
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
            f"{_NOT_SECONDS}, split the sequence, or cover the gaps with rows of symbol -1 and a "
            "duration."
        )
        raise InputError("uncovered", text, n_steps=spans.sum() - covered, limit=allowed)


def columns_of(X: Any, covariates: Sequence[str] | None = None) -> dict[str, Any]:
    """Name the columns of X, each a 1-D array or a pandas series.

    Unless `covariates` is None, X must have those, and may have other columns of numbers, so that
    a search can give one X to models with different covariates.
    """
    columns = _columns_of(X, covariates is not None)
    _check_present(covariates or (), list(columns))
    for name in [name for name in columns if name not in (*NAMES, *(covariates or ()))]:
        # To pass over a column that was meant as the time or the sequence would misread X.
        meant = difflib.get_close_matches(name.lower(), set(NAMES) - set(columns), 1, 0.8)
        if meant or not _holds_numbers(columns[name]):
            fault = f"looks like {meant[0]!r}" if meant else "holds no numbers"
            raise ValueError(
                f"X has the unknown column {name!r}, which is none of the model's covariates, and "
                f"{fault}. Rename or drop it."
            )
    return columns


def _check_present(covariates: Sequence[str], columns: Sequence[str]) -> None:
    if absent := [name for name in covariates if name not in columns]:
        text = (
            "X has no column {name!r}, which the model takes as a covariate. Pass a data frame "
            "with that column, or correct the name."
        )
        raise InputError("unknown_covariate", text, name=absent[0])


def _holds_numbers(column: Any) -> bool:
    return column.dtype.kind in "biuf" or not len(column)


def check_not_groups(X: Any, covariates: Sequence[str] | None) -> None:
    """Refuse to fit one slope over the codes of several groups. Two codes give a right fit."""
    for name in covariates or () if isinstance(X, pd.DataFrame) else ():
        if len(getattr(X[name].dtype, "categories", ())) > 2:
            text = (
                "The covariate {name!r} is a category, whose codes have no order or size. For an "
                "effect of each group, make columns with pandas.get_dummies(drop_first=True). For "
                "one slope over the codes, convert it with astype(float)."
            )
            raise InputError("coded_groups", text, name=name)


def _as_covariate(name: str, column: Any) -> np.ndarray:
    values = as_numbers(name, column, _COVARIATES).astype(float, copy=False)
    if not -LARGEST_COVARIATE <= values.min() <= values.max() <= LARGEST_COVARIATE:
        refuse(name, column, ~(abs(values) <= LARGEST_COVARIATE), _COVARIATES)
    return values


def _columns_of(X: Any, is_open: bool) -> dict[str, Any]:
    if sparse.issparse(X):
        raise ValueError("X is a sparse matrix, which is not supported. Pass X.toarray().")
    if isinstance(X, pd.Series | pd.Categorical):
        return {"symbol": pd.Series(X)}
    if isinstance(X, pd.DataFrame):
        numbered = list(X.columns) == list(range(X.shape[1]))
        names = _positional(X.shape) if numbered else _checked(list(X.columns), is_open)
        return {name: column for name, (_, column) in zip(names, X.items(), strict=True)}
    polars = sys.modules.get("polars")
    if polars and isinstance(X, polars.Series):
        return {"symbol": _from_polars("symbol", X)}
    if polars and isinstance(X, polars.DataFrame):
        return {name: _from_polars(name, X[name]) for name in _checked(X.columns, is_open)}
    if isinstance(X, Mapping) or hasattr(type(X), "columns"):
        raise ValueError(
            f"X is a {type(X).__module__}.{type(X).__name__}, but must be an array, or a pandas or "
            "polars DataFrame in memory. Convert it, or for Dask use adhmm_sklearn.distributed.fit."
        )
    array = _as_array(X)
    if array.ndim == 1:
        return {"symbol": array}
    return dict(zip(_positional(array.shape), array.T, strict=True))


def _as_array(X: Any) -> np.ndarray:
    if np.ma.is_masked(X):
        return np.where(X.mask, np.nan, X.data.astype(object))
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "X has rows of different lengths. For many sequences, concatenate them and pass "
            "lengths=, or add a sequence column."
        ) from error
    # In a list, one text would turn every number into text, and one NaN round the large ones.
    kind = array.dtype.kind if isinstance(X, list | tuple) else None
    if kind in ("U", "S") or (kind == "f" and (np.abs(array, dtype=float) >= 2**53).any()):
        return np.array(X, dtype=object)
    return array


def _positional(shape: tuple[int, ...]) -> Sequence[str]:
    # Here and for complex numbers, the wording is the one that scikit-learn asks of estimators.
    if shape[1:] == (0,):
        raise ValueError(f"X has 0 feature(s) ({shape=}) while a minimum of 1 is required.")
    if len(shape) != 2 or shape[1] > len(POSITIONAL):
        raise ValueError(
            f"X has shape {shape}, but needs one row a step and the first 1 to 4 of the columns "
            f"{', '.join(POSITIONAL)}. For a row of symbols, pass X.ravel()."
        )
    return POSITIONAL[: shape[1]]


def _checked(names: list[Any], is_open: bool) -> Sequence[str]:
    unknown = [n for n in names if not (isinstance(n, str) and (is_open or n in NAMES))]
    if unknown or "symbol" not in names or len(set(names)) < len(names):
        fault = f"the unknown column {unknown[0]!r}" if unknown else f"the columns {names}"
        raise ValueError(
            f"X has {fault}. It needs 'symbol' and may have {', '.join(map(repr, NAMES[1:]))}, "
            "each once. Rename or drop the others, or pass an event log through EventBinner. "
            "For covariates, set transition_covariates or emission_covariates to a list of their "
            "names, which may be empty."
        )
    return names


def _from_polars(name: str, column: Any) -> Any:
    kind = type(column.dtype).__name__
    values = np.array(column.to_list(), dtype=object) if "128" in kind else column.to_numpy()
    if values.ndim != 1:
        raise ValueError(f"The {name} column of X is nested. It needs one value a row.")
    if name != "symbol" or kind not in ("Enum", "Categorical"):
        return values
    # Categories are text in polars, even when they stand for symbols. Only an Enum fixes the set.
    texts = pd.Categorical(values, list(column.dtype.categories) if kind == "Enum" else None)
    if not all(re.fullmatch("-1|0|[1-9][0-9]*", text) for text in texts.categories):
        return values
    return pd.Series(texts.rename_categories([int(text) for text in texts.categories]))


class _NoNumberError(InputError, TypeError):
    """A cell of the wrong type, for which scikit-learn's convention is a TypeError."""


def refuse(
    name: str, values: Any, bad: np.ndarray, reason: str, error: type[InputError] = InputError
) -> NoReturn:
    """Raise the error for the first bad row of a column."""
    row = int(np.argmax(bad))
    value = values.iloc[row] if isinstance(values, pd.Series) else values[row]
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    text = "X has {name} {value!r:.60} in {row}. {reason}"
    raise error("bad_cell", text, name=name, value=value, row=Rows((row,)), reason=reason)


def as_numbers(name: str, values: Any, reason: str) -> np.ndarray:
    """Give integers or floats, with NaN for an empty cell."""
    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        return array
    if array.dtype.kind == "b":
        return array.astype(np.int8)
    if array.dtype.kind == "c":
        reason = f"Complex data not supported. {reason}"
    if array.dtype.kind != "O":
        refuse(name, values, np.ones(len(array), dtype=bool), reason)
    empty = pd.isna(array)
    if (bad := ~empty & [not _is_number(value) for value in array]).any():
        reason += " The argument must be free of strings and hold only numbers of 64 bits."
        refuse(name, values, bad, reason, _NoNumberError)
    whole = not empty.any() and all(isinstance(value, numbers.Integral) for value in array)
    return np.where(empty, np.nan, array).astype(np.int64 if whole else float)


def _is_number(value: Any) -> bool:
    if isinstance(value, int | np.integer | np.bool_) and not isinstance(value, np.timedelta64):
        return -(2**63) <= int(value) < 2**63
    return isinstance(value, float | np.floating)


def check_exact(name: str, values: Any, array: np.ndarray) -> None:
    """Refuse floats so large that they may have been rounded to another whole number."""
    bits = min(np.finfo(array.dtype).nmant, np.finfo(float).nmant) + 1
    if (bad := np.abs(array) >= 2**bits).any():
        refuse(name, values, bad, "That is too large to be exact as a float: use integers.")


def as_integers(
    name: str,
    values: Any,
    reason: str,
    lowest: int,
    dtype: type[np.signedinteger] = np.int64,
    empty: int | None = None,
) -> np.ndarray:
    """Copy whole numbers from `lowest` up, with `empty`, if allowed, for an empty cell."""
    array, highest = as_numbers(name, values, reason), np.iinfo(dtype).max
    if array.dtype.kind == "f":
        if empty is not None:
            array = np.where(np.isnan(array), empty, array)
        if (bad := (array != np.floor(array)) | np.isinf(array)).any():
            refuse(name, values, bad, reason)
        check_exact(name, values, array)
        array = array.astype(float, copy=False)
    # Where no value can wrap around, the contiguous copy is the quicker one to check.
    safe = np.can_cast(array.dtype, dtype)
    checked = array.astype(dtype) if safe else array
    if int(checked.min()) < lowest or (not safe and int(array.max()) > highest):
        refuse(name, values, (array < lowest) | (array > highest), reason)
    return checked if safe else array.astype(dtype)


def declared_symbols(values: Any) -> int | None:
    """Read M from a categorical column of symbols."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return None
    categories = values.cat.categories
    for category in categories:
        if not (_is_number(category) and -1 <= category < 2**31 and category % 1 == 0):
            raise ValueError(
                f"The symbol column of X has the category {category!r:.60}, but symbols are whole "
                "numbers from -1 up. EventBinner turns places into symbols."
            )
    return int(max([0, *categories]))


def noted_symbols(X: Any) -> int:
    """Read M from the `attrs` of a frame that a binner made, or give 0."""
    noted = X.attrs.get(N_SYMBOLS) if isinstance(X, pd.DataFrame) else None
    return noted if isinstance(noted, int) and 0 < noted < 2**31 else 0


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
