"""The labels of the sequences in X, and the subjects that they belong to."""

import re
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import Labels, label_index
from adhmm_sklearn.io.table import column, column_names
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Rows

_PART = re.compile(r"#[0-9]+\Z")


def sequence_labels(subjects: Labels) -> pd.Index:
    """Label records, given their sorted subjects, so that `subjects_of` can tell the subject.

    Text gets a suffix such as "#2" if the subject has several records or already ends that way.
    Other types cannot take a suffix, and become (subject, part) pairs when any record needs one.
    """
    codes = subjects.codes
    names = [subjects.names[code] for code in codes]
    parts = (np.arange(len(codes)) - np.searchsorted(codes, codes) + 1).tolist()
    is_split = np.bincount(codes)[codes] > 1
    if all(isinstance(name, str) for name in names):
        names = [
            f"{name}#{part}" if split or _PART.search(name) else name
            for name, part, split in zip(names, parts, is_split, strict=True)
        ]
    elif is_split.any() or any(isinstance(name, str | tuple) for name in names):
        names = list(zip(names, parts, strict=True))
    return label_index(names)


def subjects_of(X: Any) -> pd.Series:
    """Give the subject of each row of X, as it was labelled in the log.

    Parameters
    ----------
    X : DataFrame of shape (n_rows, 3 to 5)
        Any rows of the output of `EventBinner.transform`.

    Returns
    -------
    Series of shape (n_rows,)
        The subjects. Pass them as `groups` to `GroupKFold`, so that the parts of a record that a
        long gap has split stay together.

    Examples
    --------
    >>> import pandas as pd
    >>> from adhmm_sklearn.events import EventBinner, subjects_of
    >>> log = pd.DataFrame({"subject": ["Ann", "Bo"], "time": "2024-04-01 08:00", "place": "home"})
    >>> subjects_of(EventBinner().fit_transform(log)).tolist()
    ['Ann', 'Bo']
    """
    if "sequence" not in column_names(X, "X"):
        raise ValueError("X has no 'sequence' column. Pass the output of EventBinner.transform.")
    labels = column(X, "sequence")
    sequences = Labels.of(labels)
    if (sequences.codes < 0).any():
        row = Rows((int(sequences.codes.argmin()),), "Row", of="X")
        raise InputError("no_sequence", "{row} has no sequence.", row=row)
    subjects = Labels(sequences.codes, [_subject(name) for name in sequences.names])
    return pd.Series(subjects.values(), index=labels.index, name="subject")


def _subject(sequence: Any) -> Any:
    if isinstance(sequence, str):
        return _PART.sub("", sequence)
    return sequence[0] if isinstance(sequence, tuple) else sequence
