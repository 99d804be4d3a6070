"""Run a recursion over a segment of a stream, in bounded memory and safe from underflow."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adhmm_sklearn.inference.kernels import forward_backward_log
from adhmm_sklearn.inference.kernels.forward_backward import FLOOR, backward, forward
from adhmm_sklearn.inference.kernels.simd import scratch
from adhmm_sklearn.inference.kernels.stream import Stream
from adhmm_sklearn.inference.kernels.tables import Model, Trellis
from adhmm_sklearn.model.sequences import ImpossibleError

# Short subsequences are grouped into *segments* of this many bytes, which stay in the cache.
# Smaller segments leave threads waiting for the GIL.
CACHE_BYTES = 2**23
# A longer one is held whole up to this size. Beyond, its blocks are recomputed from checkpoints.
TRELLIS_BYTES = 2**28

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Recursion(NamedTuple):
    """A forward kernel and a backward kernel, with the signatures of `forward_backward`'s."""

    forward: Callable[..., Any]
    backward: Callable[..., Any]
    in_logs: bool
    floor: float = 0.0
    use: str = "answer"  # names its scratch memory, so that a probe overwrites no answer


_Reader = Callable[[Trellis, "Sweep"], np.ndarray]
SCALED = Recursion(forward, backward, in_logs=False, floor=FLOOR)
_PROBE = SCALED._replace(floor=FLOOR * 1e30, use="probe")
IN_LOGS = Recursion(forward_backward_log.forward, forward_backward_log.backward, in_logs=True)


def _steps_within(n_bytes: int, model: Model) -> int:
    """Count the steps whose trellis fits in some memory."""
    return max(n_bytes // (8 * model.width + 24), 1)


def segments_of(model: Model, stream: Stream) -> list[range]:
    """Cut a stream into the segments that are swept one at a time."""
    return stream.segments(_steps_within(CACHE_BYTES, model))


class Sweep:
    """One forward pass over a segment, valid until the same thread makes another.

    Parameters
    ----------
    model, stream, segment, recursion
    with_backward : bool
        Whether `in_reverse` will be used, which makes large blocks worth their memory.
    read : callable, optional
        Called with each filled block, and with the sweep.

    Attributes
    ----------
    log_ends : ndarray
        The log probability of each end in the segment.
    readings : list of ndarray
        What `read` returned.
    min_predicted : float
        The smallest predicted probability, or -1 if the pass stopped at an underflow.
    """

    def __init__(
        self,
        model: Model,
        stream: Stream,
        segment: range,
        recursion: Recursion,
        with_backward: bool = False,
        read: _Reader | None = None,
    ) -> None:
        self.model, self.stream, self.recursion = model, stream, recursion
        size = min(
            _steps_within(TRELLIS_BYTES if with_backward else CACHE_BYTES, model), len(segment)
        )
        self._predicted_probs = scratch(f"{recursion.use} predicted", size * model.width).reshape(
            size, -1
        )
        self._scales = scratch(f"{recursion.use} scales", size)
        self._checkpoints: list[tuple[range, np.ndarray]] = []
        self.readings: list[np.ndarray] = []
        self.min_predicted = 1.0

        carry, log_scale, log_ends = np.zeros((2, model.width)), 0.0, []
        # The short block comes first, since the last is the one that need not be computed again.
        for stop in range((len(segment) - 1) % size + 1, len(segment) + 1, size):
            steps = segment[max(stop - size, 0) : stop]
            if with_backward:
                self._checkpoints.append((steps, carry.copy()))
            self._last, (ends, log_scale, min_predicted) = self._fill(steps, carry, log_scale)
            with np.errstate(divide="ignore"):
                log_ends.append(ends[0] + np.log(ends[1]))
            self.min_predicted = min(self.min_predicted, min_predicted)
            if min_predicted < 0:
                break
            if read:
                self.readings.append(read(self._last, self))
        self.log_ends = np.concatenate(log_ends)

    @classmethod
    def exact(cls, model: Model, stream: Stream, segment: range, **options: Any) -> "Sweep":
        """Sweep in probabilities if that is provably enough, and otherwise in logarithms.

        The likelihood is a polynomial in the floor with no negative coefficient. So if a probe,
        with a floor 1e30 times as large, changes nothing, neither did the real floor nor underflow.
        """
        sweep, read = cls(model, stream, segment, SCALED, **options), options.get("read")
        if sweep.min_predicted > _PROBE.floor * 1e9:
            return sweep
        if sweep.min_predicted >= 0 and sweep._agrees(
            cls(model, stream, segment, _PROBE, read=read)
        ):
            return sweep
        del sweep  # frees its trellis first
        return cls(model, stream, segment, IN_LOGS, **options)

    @property
    def possible(self) -> bool:
        """Whether the segment has a probability above zero."""
        return bool((self.log_ends > -np.inf).all())

    def checked(self) -> "Sweep":
        """Return the sweep, or raise `ImpossibleError`."""
        if not self.possible:
            raise ImpossibleError
        return self

    def in_reverse(self) -> Iterator[Trellis]:
        """Yield the filled blocks from the last to the first."""
        yield self._last
        for steps, carry in reversed(self._checkpoints[:-1]):
            yield self._fill(steps, carry, 0.0)[0]

    def final_beta(self) -> np.ndarray:
        """Make the `next_beta` beyond the last step: zero, since the ends start the recursion."""
        return np.full(self.model.width, -np.inf if self.recursion.in_logs else 0.0)

    def _fill(self, steps: range, carry: np.ndarray, log_scale: float) -> tuple[Trellis, Any]:
        model, recursion, in_logs = self.model, self.recursion, self.recursion.in_logs
        block = self.stream.block(steps, recursion.use)
        tables = model.log_tables if in_logs else model.tables
        columns, n = model.columns(block, in_logs=in_logs), len(steps)
        trellis = Trellis(tables, columns, block, self._predicted_probs[:n], self._scales[:n])
        return trellis, recursion.forward(trellis, carry, log_scale, recursion.floor)

    def _agrees(self, other: "Sweep") -> bool:
        if other.min_predicted < 0 or not self.possible:
            return False
        pairs = zip([self.log_ends, *self.readings], [other.log_ends, *other.readings], strict=True)
        return all(np.abs(ours - theirs).max(initial=0) < 1e-9 for ours, theirs in pairs)


def in_threads(
    function: Callable[[_Item], _Result], items: list[_Item], n_threads: int
) -> Iterable[_Result]:
    """Map in order. joblib's threads are polled every 10 ms, which is longer than most passes."""
    if min(n_threads, len(items)) < 2:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(n_threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def sweep_segments(
    function: Callable[[range], _Result], model: Model, stream: Stream, n_threads: int
) -> list[_Result]:
    """Call a function on each segment of a stream."""
    return list(in_threads(function, segments_of(model, stream), n_threads))
