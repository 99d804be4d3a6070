"""Take the columns of X out of an array or a data frame, and check each by itself."""

import numbers
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

POSITIONAL = ("symbol", "time", "sequence", "duration")
NAMES = (*POSITIONAL, "state", "weight")


def columns_of(X: Any) -> dict[str, Any]:
    """Name the columns of X, each a 1-D array or a pandas series."""
    if sparse.issparse(X):
        raise ValueError("X is a sparse matrix, which is not supported. Pass X.toarray().")
    if isinstance(X, pd.Series | pd.Categorical):
        return {"symbol": pd.Series(X)}
    if hasattr(X, "columns") and list(X.columns) != list(range(len(X.columns))):
        return _named_columns(X)
    try:
        array = np.ma.filled(X.astype(float), np.nan) if np.ma.isMaskedArray(X) else np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "X has rows of different lengths. For many sequences, concatenate them and pass "
            "lengths=, or add a sequence column."
        ) from error
    if array.ndim == 1:
        return {"symbol": array}
    if array.ndim != 2 or not 1 <= array.shape[1] <= len(POSITIONAL):
        raise ValueError(
            f"X has shape {array.shape}, but needs one row a step and the first 1 to 4 of the "
            f"columns {', '.join(POSITIONAL)}. For a row of symbols, pass X.ravel()."
        )
    return dict(zip(POSITIONAL, array.T, strict=False))


def _named_columns(frame: Any) -> dict[str, Any]:
    names = list(frame.columns)
    unknown = [name for name in names if name not in NAMES]
    if unknown or "symbol" not in names or len(set(names)) < len(names):
        fault = f"the unknown column {unknown[0]!r}" if unknown else f"the columns {names}"
        raise ValueError(
            f"X has {fault}. It needs 'symbol' and may have {', '.join(map(repr, NAMES[1:]))}, "
            "each once. Rename or drop the others, or pass an event log through EventBinner."
        )
    if isinstance(frame, pd.DataFrame):
        return {name: frame[name] for name in names}
    return {name: _from_polars(name, frame[name]) for name in names}


def _from_polars(name: str, column: Any) -> Any:
    # The categories of a polars Enum are text, even when they stand for symbols.
    texts = list(getattr(column.dtype, "categories", [])) if str(column.dtype)[:4] == "Enum" else []
    if name == "symbol" and texts and all(text.removeprefix("-").isdecimal() for text in texts):
        symbols = pd.Categorical(column.to_numpy(), categories=texts)
        return pd.Series(symbols.rename_categories([int(text) for text in texts]))
    return column.to_numpy()


def refuse(name: str, values: Any, bad: np.ndarray, reason: str) -> NoReturn:
    """Raise the error for the first bad row of a column."""
    row = int(np.argmax(bad))
    value = values.iloc[row] if isinstance(values, pd.Series) else values[row]
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    raise ValueError(f"X has {name} {value!r} in row {row}. {reason}")


def as_numbers(name: str, values: Any, reason: str) -> np.ndarray:
    """Give integers or floats, with NaN for an empty cell."""
    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        return array
    if array.dtype.kind == "b":
        return array.astype(np.int8)
    if array.dtype.kind != "O":
        refuse(name, values, np.ones(len(array), dtype=bool), reason)
    empty = pd.isna(array)
    good = empty | np.array([isinstance(value, numbers.Real) for value in array], dtype=bool)
    if not good.all():
        refuse(name, values, ~good, reason)
    if empty.any():
        array = np.where(empty, np.nan, array)
    numeric = np.array(array.tolist())
    if numeric.dtype.kind == "O":
        refuse(name, values, np.abs(np.where(empty, 0, array)) >= 2**63, reason)
    return numeric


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
        # Past this, a float may already have been rounded to another whole number.
        exact = 2 ** (np.finfo(array.dtype).nmant + 1)
        array = array.astype(float)
        if empty is not None:
            array[np.isnan(array)] = empty
        if (bad := (array != np.floor(array)) | np.isinf(array)).any():
            refuse(name, values, bad, reason)
        if (bad := np.abs(array) >= exact).any():
            refuse(name, values, bad, "That is too large to be exact as a float: use integers.")
    if int(array.min()) < lowest or int(array.max()) > highest:
        refuse(name, values, (array < lowest) | (array > highest), reason)
    return array.astype(dtype)


def declared_symbols(values: Any) -> int | None:
    """Read M from a categorical column of symbols."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return None
    categories = values.cat.categories
    if not all(isinstance(c, numbers.Real) and c >= -1 and c % 1 == 0 for c in categories):
        raise ValueError(
            f"The categories of the symbol column must be whole numbers from -1 up, but start with "
            f"{categories[:5].tolist()}. EventBinner turns places into symbols."
        )
    return int(max([0, *categories]))
