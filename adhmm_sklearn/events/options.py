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


class Options(NamedTuple):
    """All that is needed to find a log's records."""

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
            raise ValueError(f"compact must be True or False; got {binner.compact!r}.")
        max_gap = LONGEST_SPAN if binner.max_gap is None else seconds(binner.max_gap, "max_gap")
        source_tz = time_zone(binner.source_tz, "source_tz")
        return cls(
            clock,
            Columns.named(binner.subject, binner.time, binner.place),
            TimeParser(clock.tz, source_tz, binner.dayfirst, binner.time_format, binner.epoch_unit),
            check_incomplete(binner.incomplete),
            # Even the longest gap must not reach from one subject's track to the next.
            int(min(max_gap, LONGEST_SPAN)) // clock.step,
            interval_rows(binner.windows, "windows"),
            interval_rows(binner.outages, "outages"),
        )

    def records(self, frame: Any) -> BinnedLog:
        """Put a log on the clock, which takes the zone of the log's times if it has none."""
        log = parse_log(
            frame_table(frame, self.columns), self.columns, self.parser, self.incomplete
        )
        clock = self.clock._replace(tz=self.clock.tz or log.times.tz)
        parser = replace(self.parser, tz=clock.tz)
        listening = listening_steps(self.windows, self.outages, log.subjects.names, clock, parser)
        return bin_log(log, clock, listening, self.windows is not None, self.max_gap)
