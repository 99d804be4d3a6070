"""Take the columns of X out of an array or a data frame, and check each by itself."""

import numbers
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Rows

POSITIONAL = ("symbol", "time", "sequence", "duration")
NAMES = (*POSITIONAL, "state", "weight")
# The key in a frame's `attrs` for M. Parquet keeps those, but not categories that are numbers.
N_SYMBOLS = "adhmm_n_symbols"


def columns_of(X: Any) -> dict[str, Any]:
    """Name the columns of X, each a 1-D array or a pandas series."""
    if sparse.issparse(X):
        raise ValueError("X is a sparse matrix, which is not supported. Pass X.toarray().")
    if isinstance(X, pd.Series | pd.Categorical):
        return {"symbol": pd.Series(X)}
    if isinstance(X, pd.DataFrame):
        numbered = list(X.columns) == list(range(X.shape[1]))
        names = _positional(X.shape) if numbered else _checked(list(X.columns))
        return {name: column for name, (_, column) in zip(names, X.items(), strict=True)}
    polars = sys.modules.get("polars")
    if polars and isinstance(X, polars.Series):
        return {"symbol": _from_polars("symbol", X)}
    if polars and isinstance(X, polars.DataFrame):
        return {name: _from_polars(name, X[name]) for name in _checked(X.columns)}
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


def _checked(names: list[Any]) -> Sequence[str]:
    unknown = [name for name in names if not (isinstance(name, str) and name in NAMES)]
    if unknown or "symbol" not in names or len(set(names)) < len(names):
        fault = f"the unknown column {unknown[0]!r}" if unknown else f"the columns {names}"
        raise ValueError(
            f"X has {fault}. It needs 'symbol' and may have {', '.join(map(repr, NAMES[1:]))}, "
            "each once. Rename or drop the others, or pass an event log through EventBinner."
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
