"""Number the rows of a Dask frame, and bring those of one owner into one partition."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from adhmm_sklearn.distributed.tasks import task
from adhmm_sklearn.io.labels import plain
from adhmm_sklearn.messages.text import InputError


@dataclass(frozen=True, eq=False)
class Owners:
    """The hashes of the owners in some partitions, or None once one has turned up in two."""

    hashes: np.ndarray | None

    @classmethod
    def of(cls, frame: pd.DataFrame, column: str) -> "Owners":
        """Find the owners in one partition. Without that column, all rows have the same."""
        return cls(np.unique(_hashed(frame, column)[1]))

    def __add__(self, other: "Owners") -> "Owners":
        if self.hashes is None or other.hashes is None:
            return Owners(None)
        both = np.sort(np.append(self.hashes, other.hashes), kind="stable")
        return Owners(None if (both[1:] == both[:-1]).any() else both)

    def gather(self, frames: list[Delayed], names: Sequence[str], column: str) -> list[Delayed]:
        """Shuffle numbered partitions if need be, keeping the order of each owner's rows."""
        if self.hashes is not None:
            return frames
        # Dask's shuffles convert what they carry: tuples to lists, and columns to one
        # declared type. So they carry pickled shards, and rows arrive as they left.
        n = len(frames)
        shards = [dask.delayed(_shards, pure=False)(frame, column, n) for frame in frames]
        with labels_as_given():
            whole = dd.from_delayed(shards, {"to": "int64", "rows": object})
            delivered = whole.set_index("to", divisions=list(range(n + 1))).to_delayed()
        return [task(_joined, each, names=names) for each in delivered]


def labels_as_given() -> Any:
    """Make a context in which Dask does not turn every column of objects into text."""
    return dask.config.set({"dataframe.convert-string": False})


def numbered(frames: list[Delayed], lengths: list[int]) -> list[Delayed]:
    """Index each row by its position in the whole, and drop the empty partitions."""
    starts = accumulate(lengths, initial=0)
    return [
        dask.delayed(_number, pure=False)(frame, start, length)
        for frame, start, length in zip(frames, starts, lengths, strict=False)
        if length
    ]


@contextmanager
def naming_rows_of(frame: pd.DataFrame) -> Iterator[None]:
    """Make an error about a row of a numbered partition give its position in the whole."""
    try:
        yield
    except InputError as error:
        raise InputError.of(error.message.renumbered(lambda row: int(frame.index[row]))) from None


def uncoded(frame: pd.DataFrame) -> pd.DataFrame:
    """Spell out categorical columns, whose categories differ by partition and may be many."""
    coded = frame.select_dtypes("category").items()
    return frame.astype({n: object if c.hasnans else c.cat.categories.dtype for n, c in coded})


def _number(frame: pd.DataFrame, start: int, length: int) -> pd.DataFrame:
    if len(frame) != length:
        raise ValueError(
            f"A partition had {length:,} rows, and {len(frame):,} when it was read again. The data "
            "must not change meanwhile: seed what is random, or write it to Parquet first."
        )
    return frame.set_axis(pd.RangeIndex(start, start + length))


def _hashed(frame: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Code the owners, and hash each code's label alike whatever the type of its partition."""
    if column not in frame:
        return np.zeros(len(frame), np.intp), np.zeros(min(len(frame), 1), np.int64)
    try:
        codes, labels = pd.factorize(frame[column], use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"The {column} column needs plain labels, such as numbers or text."
        ) from None
    labels = map(plain, labels.tolist())
    texts = [str(int(x) if isinstance(x, int | float) and x % 1 == 0 else x) for x in labels]
    return codes, pd.util.hash_array(np.array(texts, object), categorize=False).view(np.int64)


def _shards(frame: pd.DataFrame, column: str, n_partitions: int) -> pd.DataFrame:
    codes, hashes = _hashed(frame, column)
    groups = uncoded(frame).groupby(hashes[codes] % n_partitions)
    shards = [(to, pickle.dumps(rows)) for to, rows in groups]
    return pd.DataFrame(shards, columns=["to", "rows"], dtype=object).astype({"to": "int64"})


def _joined(shards: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    frames = [pickle.loads(rows) for rows in shards["rows"]]
    return pd.concat(frames).sort_index() if frames else pd.DataFrame(columns=names)
