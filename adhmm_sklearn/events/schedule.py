"""When each row of a table of covariates is in force."""

import datetime as dt
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import HOUR, Clock, count_from, local_seconds
from adhmm_sklearn.io.side_table import COVARIATES
from adhmm_sklearn.messages.text import InputError, Rows, quote


class Schedule(NamedTuple):
    """The rows that concern some subjects, sorted by subject and time."""

    table: pd.DataFrame  # as `SideTable.parse` gives it, but sorted
    subjects: list[Any]
    codes: np.ndarray  # each row's position in `subjects`, or 0 if the rows apply to all

    @classmethod
    def of(cls, table: pd.DataFrame, subjects: list[Any]) -> "Schedule":
        """Sort a table. Of two rows with one time, the later in the table stays so."""
        for column in table.filter(COVARIATES.names):
            if (is_empty := table[column].isna().to_numpy()).any():
                row = Rows((int(table.index[is_empty.argmax()]),), of="covariates")
                text = "The {column} is empty in {row}. Fill it in, or drop the row."
                raise InputError("missing_covariate", text, column=column, row=row)
        codes = np.zeros(len(table), np.int64)
        if "subject" in table:
            codes = pd.Index(subjects, dtype=object).get_indexer(table["subject"].astype(object))
        rows = np.lexsort((pd.DatetimeIndex(table["time"]).asi8, codes))
        rows = rows[codes[rows] >= 0]
        return cls(table.iloc[rows], subjects, codes[rows])

    @property
    def seconds(self) -> np.ndarray:
        """Each row's time, in seconds of the local clock."""
        return local_seconds(pd.DatetimeIndex(self.table["time"]))

    def lines(self, positions: Any) -> Rows:
        """Name some rows, for a message."""
        return Rows(tuple(sorted(self.table.index[positions].tolist())), of="covariates")

    def sources(self, is_filled: np.ndarray) -> np.ndarray:
        """Give for each row the latest filled one of its subject, or itself if there is none."""
        own = np.arange(len(is_filled))
        latest = np.maximum.accumulate(np.where(is_filled, own, 0))
        return np.where(is_filled[latest] & (self.codes[latest] == self.codes), latest, own)

    def rows_for(
        self, X: pd.DataFrame, owners: np.ndarray, values: np.ndarray, clock: Clock
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Give X, with compact rows split where a value changes, and the row in force in each.

        `owners` has the subject of each row of X, and `values` the shape (n_rows, n_terms).
        """
        rows, keys = self._changes(values, clock)
        codes = owners * ("subject" in self.table)
        starts = clock.keys(codes, X["time"].to_numpy())
        latest = np.searchsorted(keys, starts, "right") - 1
        has_value = clock.unpack(np.append(keys, 0)[latest])[0] == codes
        if not (has_value := has_value & (latest >= 0)).all():
            text = (
                "{covariates=} has no value yet for subject {who} at {time}. A value holds from "
                "its time on, so add a row at or before that."
            )
            first = has_value.argmin()
            who, time = self.subjects[owners[first]], clock.start_of(X["time"].to_numpy()[[first]])
            raise InputError("missing_covariate", text, who=quote(who), time=pd.Timestamp(time[0]))
        if "duration" in X:
            stops = starts + X["duration"].to_numpy()
            n_pieces = np.searchsorted(keys, stops) - latest
            old, latest = np.repeat(np.arange(len(X)), n_pieces), count_from(latest, n_pieces)
            firsts = np.maximum(keys[latest], starts[old])
            lasts = np.minimum(np.append(keys, np.iinfo(np.int64).max)[latest + 1], stops[old])
            X = X.take(old).reset_index(drop=True)
            X = X.assign(time=X["time"] + (firsts - starts[old]), duration=lasts - firsts)
        return X, rows[latest]

    def _changes(self, values: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
        """List the rows that change a value, and the key of the first step that each applies to.

        A step takes the value in force at its start or, if there is none yet, the first within it.
        """
        is_first, earlier = np.diff(self.codes, prepend=-1) > 0, np.roll(values, 1, axis=0)
        differs = ((values != earlier) & ~(np.isnan(values) & np.isnan(earlier))).any(axis=1)
        times = pd.DatetimeIndex(self.table["time"])
        twins = np.flatnonzero(~is_first & differs & (np.diff(times.asi8, prepend=0) == 0))
        for row in twins.tolist():
            if not self._is_repeated_hour(row, clock.tz):
                text = (
                    "There are two values at once in {rows}. Keep one. If they are for different "
                    "subjects, give the table a column named subject."
                )
                raise InputError("overlap", text, rows=self.lines([row - 1, row]))
        rows = np.flatnonzero(is_first | differs)
        seconds = self.seconds[rows]
        steps = clock.step_at(np.where(is_first[rows], seconds, seconds + clock.step - 1))
        # The clock may go back, and of several rows in one step the last counts.
        keys = np.maximum.accumulate(clock.keys(self.codes[rows], steps))
        is_last = np.diff(keys, append=np.iinfo(np.int64).max) != 0
        return rows[is_last], keys[is_last]

    def _is_repeated_hour(self, row: int, tz: dt.tzinfo | None) -> bool:
        """Tell whether a row has the time of the one before it because the clock was set back.

        With no zone, it is enough that the table is hourly there, and that some zone does so then.
        """
        near = slice(max(row - 2, 0), row + 2)
        times = pd.DatetimeIndex(self.table["time"].iloc[near][self.codes[near] == self.codes[row]])
        time, gaps = self.table["time"].iloc[row], np.diff(local_seconds(times))
        if times.tz is not None or (times == time).sum() > 2:
            return False
        if tz is None and not (gaps.any() and gaps.max() <= HOUR):
            return False
        if name := getattr(tz, "zone", None):  # pandas 2 gives pytz's zones, which ignore `fold`
            tz = ZoneInfo(name)
        zones = map(ZoneInfo, available_timezones()) if tz is None else [tz]
        wall = time.floor("s").to_pydatetime()
        return any(zone.utcoffset(wall) > zone.utcoffset(wall.replace(fold=1)) for zone in zones)  # type: ignore[operator]
