"""A log's events in steps and records."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import Clock, local_seconds
from adhmm_sklearn.events.intervals import Intervals
from adhmm_sklearn.events.sequences import sequence_labels
from adhmm_sklearn.events.sightings import Sightings, merge_events
from adhmm_sklearn.events.windows import Listening
from adhmm_sklearn.io.event_log import Log
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.times import instants
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Message, Rows

ALL_OUTSIDE = Message(
    "all_outside", "Every event is outside {windows=} or inside {outages=}. Check their times."
)


class BinnedLog(NamedTuple):
    """A log on a clock. Keys are those of `Clock.keys`."""

    log: Log
    clock: Clock
    listening: Listening
    keys: np.ndarray  # of each event of the log
    heard: np.ndarray  # whether each event lies in a step in which we listened
    sightings: Sightings
    spans: Intervals  # the keys of each record

    def sequences(self, codes: np.ndarray) -> pd.Categorical:
        """Label rows, given the number of each one's record."""
        owners, _ = self.clock.unpack(self.spans.starts)
        labels = sequence_labels(Labels(owners, self.log.subjects.names))
        return pd.Categorical.from_codes(codes, labels, validate=False)


def bin_log(
    log: Log, clock: Clock, listening: Listening, span_windows: bool, max_gap: int
) -> BinnedLog:
    """Put events in steps, and steps in records that end at gaps of over `max_gap` steps."""
    seconds = local_seconds(log.times)
    steps = seconds // clock.step
    if log.times.tz is None and (unreal := clock.skipped_seconds(steps).contains(seconds)).any():
        raise InputError(
            "skipped_time",
            "{time} ({row}) does not exist in {zone}, where the clock skips it. If the times were "
            "written on another clock, name that, such as {source_tz='UTC'}.",
            time=log.times[unreal.argmax()],
            row=Rows((int(log.rows[unreal.argmax()]),)),
            zone=clock.tz,
        )
    keys = clock.keys(log.subjects.codes, steps)
    heard = listening.partly.contains(keys)
    if not heard.any():
        raise InputError.of(ALL_OUTSIDE)
    rows = slice(None) if heard.all() else heard
    ticks, places = instants(log.times).view(np.int64), log.places.codes
    sightings = merge_events(keys[rows], ticks[rows], places[rows], len(log.places.names))
    bridge = max(max_gap - 1, 0)
    spans = listening.partly.union(bridge) if span_windows else _spans(sightings.keys, bridge)
    return BinnedLog(log, clock, listening, keys, heard, sightings, spans)


def _spans(keys: np.ndarray, bridge: int) -> Intervals:
    gaps = np.flatnonzero(np.diff(keys) > bridge + 1)
    return Intervals(keys[np.append(0, gaps + 1)], keys[np.append(gaps, -1)] + 1)
