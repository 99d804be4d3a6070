"""Tasks, and sums of their results.

A task's `ValueError` travels as its result. So the error that the user sees is the first in the
order of the partitions, whichever came first in time, and no worker logs it as a crash.
"""

import operator
import uuid
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import dask
from dask.delayed import Delayed

_FAN_IN = 8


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
