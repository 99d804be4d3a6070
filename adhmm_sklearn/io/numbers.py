"""A side table's columns of numbers, as people and spreadsheets write them."""

import re

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.text import InputError, quote

_SPACES = "' \u2019\xa0\u202f"  # which spreadsheets put between thousands
_LIKE_A_NUMBER = f"[-+\u2212]?[0-9][0-9.,{_SPACES}]*"
# By decimal mark: a number, with or without separators between its thousands.
_WITH_MARK = {
    mark: rf"[-+]?(?:[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+|[0-9]*)"
    rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    for mark, other in (".,", ",.")
}
_DECIMAL_COMMA = r"[-+]?(?:\d+,(?:\d{1,2}|\d{4,})|0,\d+)"


def holds_numbers(cells: pd.Series) -> bool:
    """Tell whether at least half of some filled cells look like numbers."""
    is_number = pd.to_numeric(cells.astype(object), errors="coerce").notna()
    looks_like_one = _text(cells).str.fullmatch(f"{_LIKE_A_NUMBER}(?:[eE][-+]?[0-9]+)?")
    return bool(2 * (is_number | looks_like_one).sum() >= len(cells))


def read_numbers(cells: pd.Series, table: pd.DataFrame) -> pd.Series:
    """Read filled cells by the decimal mark that their own column shows. What is no number is NaN.

    A cell such as 1.200 fits both marks. If no other settles it, it is refused, unless every cell
    has such a point and nothing in the `table` suggests decimal commas.
    """
    if pd.api.types.is_numeric_dtype(cells := cells.infer_objects()):
        return cells.astype(float)
    text = _text(cells)
    point, comma = (text.str.fullmatch(_WITH_MARK[mark]) for mark in ".,")
    n_points, n_commas = (point & ~comma).sum(), (comma & ~point).sum()
    doubtful = text[point & comma & text.str.contains("[.,]")]
    if len(doubtful) and bool(n_points) == bool(n_commas):
        is_whole = point & ~text.str.contains("[.]") & (text != "0")
        if is_whole.any() or has_decimal_commas(table):
            fault = (
                "In the column {name}, {cell} may be {small:g} or {large}. For {large}, write the "
                "column with no separator between thousands. For {small:g}, write {clear}."
            )
            cell = doubtful.iloc[0]
            small, large = float(cell.replace(",", ".")), re.sub("[.,]", "", cell)
            fields = {"name": quote(cells.name), "cell": quote(cell), "clear": f"{cell}0"}
            raise InputError("ambiguous_number", fault, small=small, large=large, **fields)
    mark, other, fits = (",", ".", comma) if n_commas > n_points else (".", ",", point)
    plain = text[fits].str.replace(f"[{other}{_SPACES}]", "", regex=True).str.replace(mark, ".")
    return pd.to_numeric(plain, errors="coerce").astype(float).reindex(cells.index)


def read_numbers_by_table(cells: pd.Series, table: pd.DataFrame) -> pd.Series:
    """Read them as version 0.3.0 did: with decimal commas if any column of the table has one."""
    if pd.api.types.is_numeric_dtype(cells := cells.infer_objects()):
        return cells.astype(float)
    text = _text(cells)
    if has_decimal_commas(table):
        text = text.mask(text.str.contains(r"\.\d{3}(?:$|\D)"), np.nan).str.replace(",", ".")
    return pd.to_numeric(text, errors="coerce").astype(float)


def has_decimal_commas(table: pd.DataFrame) -> bool:
    """Tell whether any cell is a number whose comma cannot stand between thousands."""
    texts = table.select_dtypes(exclude="number")
    return any(cells.astype(str).str.fullmatch(_DECIMAL_COMMA).any() for _, cells in texts.items())


def _text(cells: pd.Series) -> pd.Series:
    if cells.dtype == object:  # a float among text must not look like thousands
        cells = cells.map(lambda cell: f"{cell:.17e}" if isinstance(cell, float) else cell)
    return cells.astype(str).str.strip().str.replace("\u2212", "-")
