"""The local clock, counted in steps from an origin, and intervals of its steps."""

import datetime as dt
import re
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.dates import EPOCH, Calendar
from adhmm_sklearn.io.times import wall_spans
from adhmm_sklearn.messages.text import invalid_option

_FAR = 2**62

HOUR = 3_600
DAY = 24 * HOUR
_EPOCH = EPOCH.to_datetime64()
_UTC_EPOCH = EPOCH.to_pydatetime().replace(tzinfo=dt.UTC)
_BLOCK = 366 * DAY  # clock changes are looked up, and remembered, a block at a time
LONGEST_SPAN = 2**18 * DAY  # above the range of times that a log may hold
_STRIDE_DAYS = 2 * LONGEST_SPAN // DAY  # between one subject's keys and the next's


class Intervals(NamedTuple):
    """Intervals [start, stop). All but `union` need them sorted and disjoint."""

    starts: np.ndarray
    stops: np.ndarray

    def union(self, bridge: int = 0) -> "Intervals":
        """Sort them, and join those that overlap or lie at most `bridge` apart."""
        if not len(self.starts):
            return self
        starts, stops = np.sort(self.starts, kind="stable"), np.sort(self.stops, kind="stable")
        apart = starts[1:] - stops[:-1] > bridge
        return Intervals(starts[np.append(True, apart)], stops[np.append(apart, True)])

    def intersection(self, other: "Intervals") -> "Intervals":
        """Keep what lies in both."""
        mine, theirs = self.overlaps(other)
        return Intervals(
            np.maximum(self.starts[mine], other.starts[theirs]),
            np.minimum(self.stops[mine], other.stops[theirs]),
        )

    def overlaps(self, other: "Intervals") -> tuple[np.ndarray, np.ndarray]:
        """Index the pairs that overlap. Only `other` need be sorted and disjoint."""
        first = np.searchsorted(other.stops, self.starts, side="right")
        counts = np.searchsorted(other.starts, self.stops) - first
        return np.repeat(np.arange(len(first)), counts), count_from(first, counts)

    def complement(self) -> "Intervals":
        """Give everything else."""
        return Intervals(np.append(-_FAR, self.stops), np.append(self.starts, _FAR))

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Tell for each point whether it lies in one of them."""
        if len(self.starts) < 2:  # the usual case, and far quicker than a search
            start, stop = self.starts.min(initial=_FAR), self.stops.max(initial=-_FAR)
            return (points >= start) & (points < stop)
        index = np.searchsorted(self.starts, points, side="right") - 1
        return (index >= 0) & (points < self.stops[index])

    def tally(self, points: np.ndarray) -> np.ndarray:
        """Count the sorted points that lie in each."""
        return np.searchsorted(points, self.stops) - np.searchsorted(points, self.starts)

    def whole(self, unit: int) -> "Intervals":
        """Convert to a coarser unit, such as seconds to steps, keeping units covered entirely."""
        starts, stops = -(-self.starts // unit), self.stops // unit
        return Intervals(starts[starts < stops], stops[starts < stops])

    def touched(self, unit: int) -> "Intervals":
        """Convert to a coarser unit, keeping every unit that is covered at least in part."""
        return Intervals(self.starts // unit, -(-self.stops // unit)).union()


NOTHING = Intervals(np.empty(0, np.int64), np.empty(0, np.int64))


def count_from(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate ``arange(start, start + count)`` for each pair."""
    starts, counts = starts[counts > 0], counts[counts > 0]
    values = np.ones(counts.sum(), np.int64)
    values[np.cumsum(counts) - counts] = starts - np.append(0, starts + counts - 1)[:-1]
    return np.cumsum(values, out=values)


class Clock(NamedTuple):
    """A length of step in seconds, a zone if one is known, and the origin, which is step 0.

    A *key* packs a subject and a step into one integer. Keys sort by subject and then by time, so
    one sort or search serves all subjects. Keys and seconds count from the epoch, Monday
    1970-01-05 00:00, whatever the origin.
    """

    step: int
    tz: dt.tzinfo | None
    origin: int = 0  # in steps from the epoch

    @property
    def period(self) -> int:
        """The number of steps in a day."""
        return DAY // self.step

    @property
    def calendar(self) -> Calendar:
        """What an X on this clock tells the model of its dates."""
        origin = pd.Timestamp(_EPOCH + self.origin * self.step)
        return Calendar(origin, self.step, None if self.tz is None else str(self.tz))

    def starting(self, origin: Any) -> "Clock":
        """Check the option `origin`, and count from it. None stands for the epoch."""
        if origin is None:
            return self._replace(origin=0)
        date = pd.NaT
        with suppress(ValueError, OverflowError):
            if isinstance(origin, str):  # pandas would guess the order of day and month
                date = pd.Timestamp(dt.datetime.fromisoformat(origin))
            elif isinstance(origin, dt.date | np.datetime64):
                date = pd.Timestamp(origin)
        if date is pd.NaT or not dt.MINYEAR < date.year < dt.MAXYEAR:
            rule = "a date or a datetime, or text such as '2024-01-01' or '2024-01-03 12:00'"
            raise invalid_option("origin", rule, origin)
        if date.tz is not None and self.tz is None:
            raise invalid_option(
                "origin", "on the local clock, with no zone, unless tz is set", origin
            )
        date = date.tz_convert(self.tz).tz_localize(None) if date.tz else date
        if date != date.floor(pd.Timedelta(self.step, "s")):
            rule = f"the start of a step, and steps of {self.step:,} seconds start at midnight"
            raise invalid_option("origin", rule, origin)
        return self._replace(origin=int(local_seconds(pd.DatetimeIndex([date]))[0]) // self.step)

    def step_at(self, seconds: np.ndarray) -> np.ndarray:
        """Find the steps in which some local seconds lie."""
        return seconds // self.step - self.origin

    def keys(self, subjects: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Combine subjects' codes and steps."""
        firsts = np.multiply(subjects, _STRIDE_DAYS * self.period, dtype=np.int64)
        firsts += self.origin
        return steps + firsts

    def unpack(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `keys`."""
        stride = _STRIDE_DAYS * self.period
        subjects = (keys + stride // 2) // stride
        return subjects, keys - subjects * stride - self.origin

    def start_of(self, steps: np.ndarray) -> np.ndarray:
        """Give what the local clock shows at the start of each step."""
        return _EPOCH + (steps + self.origin) * np.timedelta64(self.step * 10**6, "us")

    def skipped_seconds(self, steps: np.ndarray) -> Intervals:
        """Find the local seconds that clock changes skip, in and near the range of these steps."""
        jumps = self._jumps_near(steps)
        return Intervals(*jumps[jumps[:, 0] < jumps[:, 1]].T)

    def lengths(self, steps: np.ndarray) -> np.ndarray:
        """Give the seconds that each step lasts: fewer if the clock skips, more if it repeats."""
        starts, lengths = (steps + self.origin) * self.step, np.full(len(steps), self.step)
        for before, after in self._jumps_near(steps):
            within = starts, starts + self.step
            lengths -= np.clip(after, *within) - np.clip(before, *within)
        return lengths

    def _jumps_near(self, steps: np.ndarray) -> np.ndarray:
        if self.tz is None or isinstance(self.tz, dt.timezone) or not len(steps):
            return np.empty((0, 2), np.int64)
        first, last = ((int(end) + self.origin) * self.step for end in (steps.min(), steps.max()))
        blocks = range((first - 2 * DAY) // _BLOCK, (last + 2 * DAY) // _BLOCK + 1)
        jumps = [jump for block in blocks for jump in _jumps(_Zone(id(self.tz), self.tz), block)]
        return np.array(jumps, np.int64).reshape(-1, 2)

    def skipped_steps(self, steps: np.ndarray) -> Intervals:
        """Find the steps that clock changes skip entirely, in and around the range of these."""
        starts, stops = self.skipped_seconds(steps).whole(self.step)
        return Intervals(starts - self.origin, stops - self.origin)

    def skips(self, steps: np.ndarray) -> np.ndarray:
        """Tell for each step whether clock changes skip all of it."""
        return self.lengths(steps) == 0

    def skipped_keys(self, keys: Intervals) -> Intervals:
        """Find those of some keys whose steps clock changes skip."""
        subjects, firsts = self.unpack(keys.starts)
        steps = Intervals(firsts, firsts + (keys.stops - keys.starts))
        skipped = self.skipped_steps(np.concatenate(steps))
        run, jump = steps.overlaps(skipped)
        found = Intervals(*(self.keys(subjects[run], ends[jump]) for ends in skipped))
        return keys.intersection(found.union())


SECONDS = Clock(1, None)


def local_intervals(starts: Any, ends: Any, far: int) -> Intervals:
    """Give the local seconds that spans of time touch. An empty side is `far` from the epoch."""
    first, last = map(
        pd.DatetimeIndex, wall_spans(pd.DatetimeIndex(starts), pd.DatetimeIndex(ends))
    )
    return Intervals(
        np.where(first.isna(), -far, local_seconds(first)),
        np.where(last.isna(), far, local_seconds(last.ceil("s"))),
    )


def local_seconds(times: pd.DatetimeIndex) -> np.ndarray:
    """Count whole seconds from the epoch, on the clock of the times' own zone."""
    wall = (times if times.tz is None else times.tz_localize(None)).to_numpy()
    counted = wall.view(np.int64) // (np.timedelta64(1, "s") // np.timedelta64(1, times.unit))
    counted -= _EPOCH.astype(np.int64)
    return counted


def step_seconds(step: Any) -> int:
    """Check the `step` option."""
    length = seconds(step, "step")
    if length % 1 or DAY % length:
        rule = "whole seconds and divide a day, such as '10min' or '1h'"
        raise invalid_option("step", rule, step)
    return int(length)


def seconds(duration: Any, option: str) -> float:
    """Check an option that holds a duration. A bare number has no unit, and is refused."""
    length = float("nan")
    with suppress(ValueError, OverflowError):
        if isinstance(duration, dt.timedelta | np.timedelta64):
            length = pd.Timedelta(duration).total_seconds()
        elif isinstance(duration, str) and re.search("[A-Za-z:]", duration):
            # Recent pandas deprecates d, w, H and S in favour of D, W, h and s.
            text = re.sub(r"(?<=\d)[dw]\b", lambda unit: unit[0].upper(), duration)
            text = re.sub(r"^(\d+)([HS])$", lambda match: match[0].lower(), text)
            length = pd.Timedelta(text).total_seconds()
    if not length > 0:
        rule = "a positive duration with a unit, such as '30min', '1h' or '90D'"
        raise invalid_option(option, rule, duration)
    return length


@dataclass(frozen=True)
class _Zone:
    """A cache key for a zone, by its `id`, since dateutil's zones cannot be hashed."""

    identity: int
    tz: dt.tzinfo = field(compare=False)


@lru_cache(maxsize=4096)
def _jumps(zone: _Zone, block: int) -> list[tuple[int, int]]:
    """List the local seconds from and to which the clock jumps, within a block of UTC."""

    def offset(second: int) -> int:
        local = (_UTC_EPOCH + dt.timedelta(seconds=second)).astimezone(zone.tz)
        return int((local.utcoffset() or dt.timedelta()).total_seconds())

    days = range(block * _BLOCK, (block + 1) * _BLOCK + 1, DAY)
    offsets = [offset(day) for day in days]
    jumps = []
    for day, before, after in zip(days, offsets, offsets[1:], strict=False):
        if after != before:
            change = day + bisect_left(
                range(day, day + DAY), True, key=lambda s: offset(s) == after
            )
            jumps.append((change + before, change + after))
    return jumps
