"""A corpus whose parts stay on the workers."""

import io
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from dask.base import get_scheduler
from dask.delayed import Delayed

from adhmm_sklearn.distributed.tasks import keep, shared, task, total
from adhmm_sklearn.model.parameters import Parameters

_Result = TypeVar("_Result")


class Parcel:
    """Arrays that Dask keeps: it learns their size, and they return from disk as they went."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents
        arrays: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(contents, 5, buffer_callback=arrays.append)
        self._n_bytes = len(rest) + sum(memoryview(array).nbytes for array in arrays)

    def __sizeof__(self) -> int:
        return self._n_bytes

    def __reduce__(self) -> tuple[Any, ...]:
        # Protocol 4 gives writable arrays. Read-only ones would have every kernel compiled again.
        return _unwrap, (pickle.dumps(self.contents, 4),)


class DaskCorpus:
    """Parts on the workers, to which a call sends only its arguments.

    Parameters
    ----------
    parts : list of Delayed
        Kept parcels, each with its `Records` first.
    like : Parameters
        Its patterns go to each worker once. They stay the same objects there from call to call,
        so the layout of the tables, which is cached by their identity, is not worked out again.
    """

    def __init__(self, parts: list[Delayed], like: Parameters) -> None:
        self._parts = parts
        patterns = like.transition.pattern, like.emission.pattern
        self._numbers = {id(pattern): number for number, pattern in enumerate(patterns)}
        (self._patterns,) = keep([shared(Parcel(*patterns))])
        # Starts may run in other threads, where the caller's client is not the current one.
        self._scheduler = get_scheduler()

    def total(self, function: Callable[..., _Result], *args: Any) -> _Result:
        """Sum ``function(records, *args)`` over the parts."""
        message = io.BytesIO()
        _Pickler(message, self._numbers).dump((function, args))
        call = shared(message.getvalue())
        terms = (task(_apply, part, call, self._patterns) for part in self._parts)
        return total(terms, self._scheduler)


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, numbers: dict[int, int]) -> None:
        super().__init__(file, 4)
        self._numbers = numbers

    def persistent_id(self, obj: Any) -> int | None:
        return self._numbers.get(id(obj))


class _Unpickler(pickle.Unpickler):
    def __init__(self, message: bytes, patterns: Parcel) -> None:
        super().__init__(io.BytesIO(message))
        self._patterns = patterns.contents

    def persistent_load(self, pid: int) -> Any:
        return self._patterns[pid]


def _apply(part: Parcel, call: bytes, patterns: Parcel) -> Any:
    function, args = _Unpickler(call, patterns).load()
    return function(part.contents[0], *args)


def _unwrap(pickled: bytes) -> Parcel:
    return Parcel(*pickle.loads(pickled))
