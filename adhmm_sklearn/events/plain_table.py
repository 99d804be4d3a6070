"""A table as plain columns. A cohort has thousands of small ones, and frames are slow to make."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import Labels, label_index

# Columns by name. Each is an array, or `Labels` whose names need not be sorted or used.
PlainTable = dict[str, Any]


def repeated(label: Any, n_rows: int) -> Labels:
    """Make a column with one label in every row."""
    return Labels(np.zeros(n_rows, np.int8), [label])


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

    return pd.DataFrame(
        {
            name: labels(each) if isinstance(each, Labels) else each
            for name, each in columns.items()
        },
        copy=not categorical,
    )
