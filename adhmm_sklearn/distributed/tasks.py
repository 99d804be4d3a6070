"""Tasks, sums of their results, and `PartitionedData` whose parts stay on the workers.

A task's `ValueError` travels as its result. So the error that the user sees is the first in the
order of the partitions, whichever came first in time, and no worker logs it as a crash.
"""

import io
import operator
import pickle
import uuid
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any, TypeVar

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.sizeof import sizeof
from distributed import futures_of

from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.statistics import Statistics

_FAN_IN = 8

_Result = TypeVar("_Result")


def task(function: Callable[..., Any], *inputs: Delayed, **constants: Any) -> Delayed:
    """Put off a call. Dask does not look inside the constants, which it would take apart."""
    call = partial(_attempt, partial(function, **constants))
    # The scheduler learns how long a task takes by the first part of its key.
    key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    return dask.delayed(call, pure=False)(*inputs, dask_key_name=key)


def shared(value: Any) -> Delayed:
    """Make an input that is sent once for all the tasks that take it, and cannot be lost."""
    return task(_given, value=value)


def keep(tasks: Iterable[Delayed]) -> list[Delayed]:
    """Run tasks and leave the results on the workers. Dask computes again any that it loses."""
    return list(dask.persist(*tasks))


def total(tasks: Iterable[Delayed], scheduler: Any = None) -> Any:
    """Add results up a fixed tree, so that the rounding does not depend on the workers."""
    terms = list(tasks)
    while len(terms) > _FAN_IN:
        terms = [task(_add, *terms[i : i + _FAN_IN]) for i in range(0, len(terms), _FAN_IN)]
    result = _attempt(_add, *dask.compute(*terms, scheduler=scheduler))
    if isinstance(result, ValueError):
        raise result
    return result


def _given(value: Any) -> Any:
    return value


def _add(*terms: Any) -> Any:
    return reduce(operator.add, terms)


def _attempt(function: Callable[..., Any], *inputs: Any) -> Any:
    for value in inputs:
        if isinstance(value, ValueError):
            return value
    try:
        return function(*inputs)
    except ValueError as error:
        return error


class Parcel:
    """Values for Dask to keep, whose size it knows and whose arrays come back writable."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents

    def item(self, index: int) -> Any:
        """Give one of the values."""
        return self.contents[index]

    def __reduce__(self) -> tuple[Any, ...]:
        # Protocol 4 gives writable arrays. Read-only ones would have every kernel compiled again.
        return _unwrap, (pickle.dumps(self.contents, 4),)


@sizeof.register(Statistics)
@sizeof.register(Parcel)
def _n_bytes(value: Parcel | Statistics) -> int:
    """Tell Dask what it holds, which decides what is spilled and what is worth moving."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(vars(value), 5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)


class DaskData:
    """Parts on the workers, to which a call sends only its arguments.

    Each part is a kept parcel with its `PreparedSequences` first. The patterns of `like` go to each
    worker once, so that the layout of the tables, which is cached by their identity, is reused.
    """

    def __init__(self, parts: list[Delayed], like: Parameters) -> None:
        self._parts, self._futures = parts, futures_of(parts)
        patterns = [channel.pattern for channel in like.channels.values()]
        self._numbers = {id(pattern): number for number, pattern in enumerate(patterns)}
        (self._patterns,) = keep([shared(Parcel(*patterns))])
        # Starts may run in other threads, where the caller's client is not the current one.
        self._scheduler = get_scheduler()

    def total(self, function: Callable[..., _Result], *args: Any) -> _Result:
        """Sum ``function(records, *args)`` over the parts."""
        message = io.BytesIO()
        _Pickler(message, self._numbers).dump((function, args))
        call = shared(message.getvalue())
        homes, terms = self._homes(), []
        for part in self._parts:
            # Left to itself, Dask would as soon bring the part to a worker that has the call.
            home = homes.get(part.key)
            with dask.annotate(workers=home, allow_other_workers=True) if home else nullcontext():
                terms.append(task(_apply, part, call, self._patterns))
        return total(terms, self._scheduler)

    def _homes(self) -> dict[Any, list[str]]:
        """Find the workers that hold each part just now, if there is a cluster."""
        return self._futures[0].client.who_has(self._futures) if self._futures else {}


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
