"""Put a log's events in steps and records, under the options of `EventBinner`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.events.clock import LONGEST_SPAN, Clock, local_seconds, seconds, step_seconds
from adhmm_sklearn.events.intervals import Intervals
from adhmm_sklearn.events.places import MAX_PLACES
from adhmm_sklearn.events.sequences import sequence_labels
from adhmm_sklearn.events.sightings import Sightings, merge_events
from adhmm_sklearn.events.windows import IntervalRows, Listening, interval_rows, listening_steps
from adhmm_sklearn.io.event_log import Log, check_incomplete, parse_log
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.io.table import Columns, frame_table
from adhmm_sklearn.io.times import TimeParser, instants, time_zone
from adhmm_sklearn.messages.errors import InputError, invalid_option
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


class Options(NamedTuple):
    """The checked options that turn a log into a `BinnedLog`."""

    clock: Clock
    columns: Columns
    parser: TimeParser
    incomplete: str
    max_gap: int  # in steps
    windows: IntervalRows | None
    outages: IntervalRows | None

    @classmethod
    def of(cls, binner: Any, fitted: Clock | None = None) -> "Options":
        """Check a binner's parameters. A fitted clock overrides its step and zone."""
        clock = fitted or Clock(step_seconds(binner.step), time_zone(binner.tz, "tz"))
        check_count("max_places", binner.max_places, highest=MAX_PLACES)
        check_count("min_count", binner.min_count)
        if not isinstance(binner.compact, bool | np.bool_):
            raise invalid_option("compact", "True or False", binner.compact)
        max_gap = LONGEST_SPAN if binner.max_gap is None else seconds(binner.max_gap, "max_gap")
        source_tz = time_zone(binner.source_tz, "source_tz")
        return cls(
            clock,
            Columns.named(binner.subject, binner.time, binner.place),
            TimeParser(clock.tz, source_tz, binner.dayfirst, binner.time_format, binner.epoch_unit),
            check_incomplete(binner.incomplete),
            # Capped, so that no gap bridges the distance between two subjects' keys.
            int(min(max_gap, LONGEST_SPAN)) // clock.step,
            interval_rows(binner.windows, "windows"),
            interval_rows(binner.outages, "outages"),
        )

    def bin(self, frame: Any) -> BinnedLog:
        """Put events in steps, and steps in records. A clock with no zone takes the log's."""
        table = frame_table(frame, self.columns)
        log = parse_log(table, self.columns, self.parser, self.incomplete)
        clock = self.clock._replace(tz=self.clock.tz or log.times.tz)
        parser = replace(self.parser, tz=clock.tz)
        listening = listening_steps(self.windows, self.outages, log.subjects.names, clock, parser)
        local = local_seconds(log.times)
        steps = local // clock.step
        if log.times.tz is None and (unreal := clock.skipped_seconds(steps).contains(local)).any():
            text = (
                "{time} ({row}) does not exist in {zone}, where the clock skips it. If the times "
                "were written on another clock, name that, such as {source_tz='UTC'}."
            )
            time, row = log.times[unreal.argmax()], Rows((int(log.rows[unreal.argmax()]),))
            raise InputError("skipped_time", text, time=time, row=row, zone=clock.tz)
        keys = clock.keys(log.subjects.codes, steps)
        heard = listening.partly.contains(keys)
        if not heard.any():
            raise InputError.of(ALL_OUTSIDE)
        rows = slice(None) if heard.all() else heard
        ticks, places = instants(log.times).view(np.int64), log.places.codes
        sightings = merge_events(keys[rows], ticks[rows], places[rows], len(log.places.names))
        bridge = max(self.max_gap - 1, 0)
        spans = _spans(sightings.keys, bridge)
        if self.windows is not None:
            spans = listening.partly.union(bridge)
        return BinnedLog(log, clock, listening, keys, heard, sightings, spans)


def _spans(keys: np.ndarray, bridge: int) -> Intervals:
    gaps = np.flatnonzero(np.diff(keys) > bridge + 1)
    return Intervals(keys[np.append(0, gaps + 1)], keys[np.append(gaps, -1)] + 1)
