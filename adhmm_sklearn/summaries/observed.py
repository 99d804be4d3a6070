"""What the log itself shows of each subject and place, and how much of that the steps lose."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from adhmm_sklearn.events.binning import BinnedLog, merge_events
from adhmm_sklearn.events.clock import DAY, HOUR, Intervals, local_seconds
from adhmm_sklearn.events.timeline import PlainTable
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.times import instants, wall_clock, wall_spans
from adhmm_sklearn.messages.notices import notice, warn
from adhmm_sklearn.messages.text import Option, count
from adhmm_sklearn.model.statistics import Additive

# The steps that may be suggested, in seconds and from the longest down.
_STEPS = {
    **{f"{n}h": n * HOUR for n in (12, 6, 3, 2, 1)},
    **{f"{n}min": n * 60 for n in (30, 15, 10, 5, 2, 1)},
    **{f"{n}s": n for n in (30, 10, 1)},
}


def observed(binned: BinnedLog) -> PlainTable:
    """List each subject's places, in the order of their labels. A duplicate is no event."""
    log, rows = binned.log, np.flatnonzero(binned.heard)
    pairs, ticks = _pairs(binned, binned.keys[rows], log.places.codes[rows]), _ticks(binned)[rows]
    # One sort of plain numbers, which hold the pair and the rank in time, beats `lexsort`.
    order = np.argsort(ticks)
    packed = pd.factorize(pairs, sort=True)[0][order] * len(rows) + np.arange(len(rows))
    order = order[np.sort(packed) % len(rows)]
    rows, pairs, ticks = rows[order], pairs[order], ticks[order]
    opens = np.append(True, pairs[1:] != pairs[:-1])
    firsts, numbers = np.flatnonzero(opens), np.cumsum(opens) - 1
    is_distinct = opens | np.append(True, ticks[1:] != ticks[:-1])

    starts = ends = log.times[rows]
    first_days = last_days = local_seconds(starts) // DAY
    lasts = np.append(firsts[1:], len(rows)) - 1
    if log.ends is not None:
        ends = log.ends[rows]
        lasts = np.lexsort((ends.asi8, numbers))[lasts]
        # A stay's end is not part of it, so one that ends at midnight adds no day.
        latest = pd.DatetimeIndex(wall_spans(starts, ends)[1] - np.timedelta64(1, "us"))
        last_days = np.maximum(local_seconds(latest) // DAY, first_days)
    # Each pair gets a stretch of its own, so that one union serves them all.
    stride = np.ptp(np.append(first_days, last_days)) + 2
    offsets = numbers * stride - first_days.min()
    days = Intervals(offsets + first_days, offsets + last_days + 1).union()
    return {
        "subject": Labels(log.subjects.codes[rows[firsts]], log.subjects.names),
        "place": Labels(log.places.codes[rows[firsts]], log.places.names),
        "events": np.add.reduceat(is_distinct, firsts, dtype=np.int64),
        "days": np.bincount(days.starts // stride, days.stops - days.starts).astype(np.int64),
        "first": wall_clock(starts[firsts]),
        "last": wall_clock(ends[lasts]),
    }


@dataclass
class LostPlaces(Additive):
    """Counts the rows of `observed` whose place wins no step of their subject. Parts add up."""

    n_rows: int = 0
    n_lost: int = 0
    # How many of the lost ones each of `_STEPS` would keep.
    n_kept: np.ndarray = field(default_factory=lambda: np.zeros(len(_STEPS), np.int64))

    @classmethod
    def of(cls, binned: BinnedLog, n_rows: int) -> Self:
        """Find them, and bin the steps in which they were lost again, at each shorter step."""
        log, step, n_kept = binned.log, binned.clock.step, np.zeros(len(_STEPS), np.int64)
        if not binned.sightings.n_outvoted:
            return cls(n_rows)
        won = _pairs(binned, binned.sightings.keys, binned.sightings.places)
        if binned.stays is not None:
            won = np.append(won, _pairs(binned, binned.stays.keys.starts, binned.stays.places))
        pairs = _pairs(binned, binned.keys, log.places.codes)
        is_lost = binned.heard & ~np.isin(pairs, won)
        lost = np.unique(pairs[is_lost])

        rows = np.flatnonzero(np.isin(binned.keys, binned.keys[is_lost]))
        seconds, ticks = local_seconds(log.times[rows]), _ticks(binned)[rows]
        for number, length in enumerate(_STEPS.values()):
            if len(lost) and length < step and step % length == 0:
                parts = step // length
                keys = binned.keys[rows] * parts + seconds % step // length
                kept = merge_events(keys, ticks, log.places.codes[rows], len(log.places.names))
                n_kept[number] = np.isin(
                    lost, _pairs(binned, kept.keys // parts, kept.places)
                ).sum()
        return cls(n_rows, len(lost), n_kept)

    def warn(self) -> None:
        """Say how many were lost, if any were, and the longest step that would keep most."""
        if not self.n_lost:
            return
        text = (
            "A step shows one place, so binning removed a subject's only sightings at a place "
            "{times}, among {pairs} of subject and place. Only the table 'observed' has them. "
        )
        times = "once" if self.n_lost == 1 else f"{self.n_lost:,} times"
        fields: dict[str, Any] = {"times": times, "pairs": count(self.n_rows, "pair")}
        if (is_enough := 2 * self.n_kept > self.n_lost).any():
            step, kept = [*_STEPS][is_enough.argmax()], self.n_kept[is_enough][0]
            text += "A fit with {step} would keep {kept:,} of those."
            fields |= {"step": Option("step", step), "kept": kept}
        else:
            text += "No shorter step would keep most of those, so join the places that overlap."
        warn([notice("lost_places", text, **fields)])


def _pairs(binned: BinnedLog, keys: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Number each pair of a subject, whose key is given, and a place."""
    return binned.clock.unpack(keys)[0] * len(binned.log.places.names) + places


def _ticks(binned: BinnedLog) -> np.ndarray:
    return instants(binned.log.times).view(np.int64)
