"""Labels of subjects and places: of any type, and as the text of a file."""

import hashlib
import re
from collections.abc import Container, Iterable, Sequence
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import InputError, Option, quote, some

_LIKE_MISSING = ("NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N")
_ROUNDED = re.compile(r"\d(?:[.,]\d+)?[Ee]\+\d\d")
_WHOLE = re.compile(r"(-?\d+)[.,]0+")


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


def as_categories(labels: Labels) -> pd.Categorical:
    """Write labels as text. A sheet's number 7 and its text "7" look alike, and become one."""
    texts = pd.Categorical([label_text(name) for name in labels.names])
    return pd.Categorical.from_codes(
        texts.codes.take(labels.codes), dtype=texts.dtype, validate=False
    )


def joined(columns: list[pd.Series], option: str) -> pd.Series:
    """Join the cells of each row with hyphens. If one of them is empty, so is the label."""
    codes, names = Labels.of(columns[0])
    parts: list[tuple[str, ...]] = [(label_text(name),) for name in names]
    for more, names in map(Labels.of, columns[1:]):
        filled = (codes >= 0) & (more >= 0)
        found, pairs = pd.factorize(codes[filled].astype(np.int64) * len(names) + more[filled])
        parts = [(*parts[n // len(names)], label_text(names[n % len(names)])) for n in pairs]
        codes = np.full(len(filled), -1)
        codes[filled] = found
    labels: dict[str, tuple[str, ...]] = {}
    for each in parts:
        if (twin := labels.setdefault("-".join(each), each)) != each:
            text = "The cells {a} and {b} would make the same label. Give {option} one column."
            raise InputError(
                "same_label", text, a=quote(twin), b=quote(each), option=Option(option)
            )
    texts = pd.Categorical(["-".join(each) for each in parts])
    return pd.Series(pd.Categorical.from_codes(np.append(texts.codes, -1)[codes], texts.categories))


def folded(label: Any) -> str:
    """Drop what a typist or a spreadsheet may change in a label: case, spacing, and ".0"."""
    text = " ".join(normalize("NFKC", label_text(label)).casefold().split())
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def similar_labels(names: Iterable[str], what: str) -> list[Notice]:
    """Point out text labels that may be one, spelled in two ways."""
    seen: dict[str, str] = {}
    twins = [
        (twin, name) for name in names if (twin := seen.setdefault(folded(name), name)) != name
    ]
    if not twins:
        return []
    text = "The {what}s {a} and {b} "
    if any(map(_WHOLE.fullmatch, twins[0])):
        text += "are one number, which a program may have saved as a decimal"
    else:
        text += "differ only in case or spacing, or in how an accent is coded"
    text += ", and were kept apart. " + "The same goes for {more}. " * (len(twins) > 1)
    (a, b), more = map(quote, twins[0]), some([name for _, name in twins[1:]])
    text += "If they are the same, spell them alike."
    return [notice("similar_labels", text, what=what, a=a, b=b, more=more)]


def rounded_labels(names: Iterable[str], what: str) -> list[Notice]:
    """Point out long codes that a spreadsheet took for numbers, and rounded."""
    rounded = sorted(name for name in names if "+" in name and _ROUNDED.fullmatch(name))
    text = (
        "The {what}s {names} look like long codes that a spreadsheet has rounded, so that several "
        "may have become one. Go back to the original file, or import that column as text."
    )
    return [notice("rounded_labels", text, what=what, names=some(rounded))] if rounded else []


def like_missing(**labels: Container[str]) -> list[Notice]:
    """Point out labels that other programs write for an empty cell."""
    notices = []
    for name in _LIKE_MISSING:
        if kinds := [f"a {what}" for what, each in labels.items() if name in each]:
            text = "{name} was read as the name of {kinds}. If it stands for empty, pass {option}."
            fields = {"name": quote(name), "kinds": " and ".join(kinds)}
            notices.append(notice("like_missing", text, option=Option("na", name), **fields))
    return notices
