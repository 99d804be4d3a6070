"""The local clock, counted in steps from Monday 1970-01-05 00:00."""

import datetime as dt
import re
from bisect import bisect_left
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.intervals import NOTHING, Intervals

DAY = 86_400
_ORIGIN = np.datetime64("1970-01-05T00:00:00")
_UTC_ORIGIN = dt.datetime(1970, 1, 5, tzinfo=dt.UTC)
_BLOCK = 366 * DAY  # clock changes are looked up, and remembered, a block at a time
LONGEST_SPAN = 2**18 * DAY  # above the range of times that a log may hold
_TRACK_DAYS = 2 * LONGEST_SPAN // DAY


class Clock(NamedTuple):
    """A length of step in seconds, and a zone if one is known.

    A *key* is a step on a line where each subject has a track of its own, so that one sort or
    search serves all subjects.
    """

    step: int
    tz: dt.tzinfo | None

    @property
    def period(self) -> int:
        """The number of steps in a day."""
        return DAY // self.step

    def keys(self, subjects: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Combine subjects' codes and steps."""
        return steps + np.multiply(subjects, _TRACK_DAYS * self.period, dtype=np.int64)

    def unpack(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `keys`."""
        track = _TRACK_DAYS * self.period
        subjects = (keys + track // 2) // track
        return subjects, keys - subjects * track

    def start_of(self, steps: np.ndarray) -> np.ndarray:
        """Give what the local clock shows at the start of each step."""
        return (_ORIGIN + steps * np.timedelta64(self.step, "s")).astype("datetime64[us]")

    def skipped_seconds(self, steps: np.ndarray) -> Intervals:
        """Find what the clock jumps over, from about the first of these steps to the last."""
        if self.tz is None or isinstance(self.tz, dt.timezone) or not len(steps):
            return NOTHING
        first, last = int(steps.min()) * self.step - 2 * DAY, int(steps.max()) * self.step + 2 * DAY
        blocks = range(first // _BLOCK, last // _BLOCK + 1)
        jumps = [jump for block in blocks for jump in _jumps(_ByIdentity(self.tz), block)]
        return Intervals(*np.array(jumps, np.int64).reshape(-1, 2).T)

    def skipped_steps(self, steps: np.ndarray) -> Intervals:
        """Find the steps, in the range of these, of which no moment exists."""
        return self.skipped_seconds(steps).whole(self.step)


def local_seconds(times: pd.DatetimeIndex) -> np.ndarray:
    """Count whole seconds from the origin, on the clock of the times' own zone."""
    wall = (times if times.tz is None else times.tz_localize(None)).to_numpy()
    counted = wall.view(np.int64) // (np.timedelta64(1, "s") // np.timedelta64(1, times.unit))
    counted -= _ORIGIN.astype(np.int64)
    return counted


def step_seconds(step: Any) -> int:
    """Check the `step` option."""
    length = seconds(step, "step")
    if length % 1 or DAY % length:
        raise ValueError(
            f"step must be whole seconds and divide a day, such as '10min' or '1h'; got {step!r}."
        )
    return int(length)


def seconds(duration: Any, option: str) -> float:
    """Check an option that holds a duration. A bare number has no unit, and is refused."""
    length = float("nan")
    try:
        if isinstance(duration, dt.timedelta | np.timedelta64):
            length = pd.Timedelta(duration).total_seconds()
        elif isinstance(duration, str) and re.search("[A-Za-z:]", duration):
            # pandas has changed its mind about the case of these units.
            text = re.sub(r"(?<=\d)[dw]\b", lambda unit: unit[0].upper(), duration)
            text = re.sub(r"^(\d+)([HS])$", lambda match: match[0].lower(), text)
            length = pd.Timedelta(text).total_seconds()
    except (ValueError, OverflowError):
        pass
    if not length > 0:
        raise ValueError(
            f"{option} must be a positive duration with a unit, such as '30min', '1h' or '90D'; "
            f"got {duration!r}."
        )
    return length


class _ByIdentity:
    """A cache key for a zone, since dateutil's zones cannot be hashed."""

    def __init__(self, tz: dt.tzinfo) -> None:
        self.tz = tz

    def __hash__(self) -> int:
        return id(self.tz)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.tz is other.tz


@lru_cache(maxsize=4096)
def _jumps(zone: _ByIdentity, block: int) -> list[tuple[int, int]]:
    """List the local seconds [from, to) that the clock skips within a block of UTC."""

    def offset(second: int) -> int:
        local = (_UTC_ORIGIN + dt.timedelta(seconds=second)).astimezone(zone.tz)
        return int((local.utcoffset() or dt.timedelta()).total_seconds())

    days = range(block * _BLOCK, (block + 1) * _BLOCK + 1, DAY)
    offsets = [offset(day) for day in days]
    jumps = []
    for day, before, after in zip(days, offsets, offsets[1:], strict=False):
        if after > before:
            change = day + bisect_left(range(day, day + DAY + 1), after, key=offset)
            jumps.append((change + before, change + after))
    return jumps
