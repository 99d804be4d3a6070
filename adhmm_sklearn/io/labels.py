"""Labels of subjects and places, of any type."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Labels(NamedTuple):
    """A column of labels: each row's index into the sorted `names`, or -1 if it is empty."""

    codes: np.ndarray
    names: list[Any]

    @classmethod
    def of(cls, values: pd.Series) -> "Labels":
        """Code a column. The codes do not depend on the order of its rows."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes, uniques = values.array.codes, values.dtype.categories
            is_used = np.zeros(len(uniques) + 1, bool)
            is_used[codes] = True
            used = np.flatnonzero(is_used[:-1])
        else:
            try:
                codes, uniques = pd.factorize(values)
            except TypeError as error:
                raise ValueError(f"Column {values.name!r} cannot hold labels: {error}.") from None
            used = np.arange(len(uniques))
        names = [plain(name) for name in uniques.take(used).tolist()]
        order = [i for i, name in enumerate(names) if not isinstance(name, str) or name.strip()]
        try:
            order.sort(key=lambda i: (isinstance(names[i], str), names[i]))
        except TypeError:
            order.sort(key=lambda i: (type(names[i]).__name__, repr(names[i])))
        ranks = np.full(len(uniques) + 1, -1, np.int32)
        ranks[used[order]] = np.arange(len(order))
        return cls(ranks.take(codes), [names[i] for i in order])

    def take(self, rows: np.ndarray | slice) -> "Labels":
        """Keep some rows, none of them empty, and only the names that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        ranks = np.cumsum(used, dtype=np.int32) - 1
        return Labels(ranks[codes], [self.names[i] for i in np.flatnonzero(used)])

    def values(self) -> pd.Index:
        """Give each row's label."""
        return label_index(self.names).take(self.codes)


def plain(label: Any) -> Any:
    """Turn a numpy number or string into Python's own."""
    return label.item() if isinstance(label, np.generic) and label.dtype.kind in "biufSU" else label


def label_array(labels: Iterable[Any]) -> np.ndarray:
    """Put labels in a 1-D object array, even if they are tuples."""
    return np.fromiter(labels, object)


def label_index(labels: Sequence[Any]) -> pd.Index:
    """Put labels in an index, of their own type if they share one."""
    index = pd.Index(label_array(labels), dtype=object, tupleize_cols=False)
    return index.infer_objects() if len(set(map(type, labels))) == 1 else index


def label_text(label: Any) -> str:
    """Write a label as text."""
    return label.decode(errors="backslashreplace") if type(label) is bytes else str(label)


def seed_of(label: Any) -> int:
    """Give a number that depends on a label alone, in any process."""
    text = str(label).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=7).digest())
