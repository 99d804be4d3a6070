"""A file's labels as text: joined from several columns, and checked for likely slips."""

from unicodedata import normalize

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import Labels, label_text
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.notices import Notice, notice
from adhmm_sklearn.messages.text import Option, quote

_LIKE_MISSING = ("NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N")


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


def similar_labels(labels: pd.Categorical, what: str) -> list[Notice]:
    """Point out text labels that differ only in case or spacing, which may be typos."""
    seen: dict[str, str] = {}
    for name in labels.categories.tolist():
        twin = seen.setdefault(" ".join(normalize("NFKC", name).casefold().split()), name)
        if twin != name:
            text = (
                "The {what}s {a} and {b} differ only in case or spacing, or in how an accent is "
                "coded, and were kept apart. If they are the same, correct the log."
            )
            return [notice("similar_labels", text, what=what, a=quote(twin), b=quote(name))]
    return []


def like_missing(**labels: pd.Categorical) -> list[Notice]:
    """Point out labels that other programs write for an empty cell."""
    notices = []
    for name in _LIKE_MISSING:
        if kinds := [f"a {what}" for what, each in labels.items() if name in each.categories]:
            text = "{name} was read as the name of {kinds}. If it stands for empty, pass {option}."
            fields = {"name": quote(name), "kinds": " and ".join(kinds)}
            notices.append(notice("like_missing", text, option=Option("na", name), **fields))
    return notices
