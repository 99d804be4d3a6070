"""The options of `EventBinner`, checked, and their use on a log."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.events.binning import BinnedLog, bin_log
from adhmm_sklearn.events.clock import LONGEST_SPAN, Clock, seconds, step_seconds
from adhmm_sklearn.events.places import MAX_PLACES
from adhmm_sklearn.events.windows import IntervalRows, interval_rows, listening_steps
from adhmm_sklearn.io.event_log import check_incomplete, parse_log
from adhmm_sklearn.io.table import Columns, frame_table
from adhmm_sklearn.io.times import TimeParser, time_zone
from adhmm_sklearn.messages.errors import invalid_option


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

    def records(self, frame: Any) -> BinnedLog:
        """Put a log on the clock, which takes the zone of the log's times if it has none."""
        table = frame_table(frame, self.columns)
        log = parse_log(table, self.columns, self.parser, self.incomplete)
        clock = self.clock._replace(tz=self.clock.tz or log.times.tz)
        parser = replace(self.parser, tz=clock.tz)
        listening = listening_steps(self.windows, self.outages, log.subjects.names, clock, parser)
        return bin_log(log, clock, listening, self.windows is not None, self.max_gap)
