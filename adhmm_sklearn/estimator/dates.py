"""The dates that the times of X stand for, and checks that curves are read at the right ones."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import pandas as pd

from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message

# Time 0, unless a binner is given an origin. It is a Monday's midnight.
EPOCH = pd.Timestamp("1970-01-05").as_unit("s")
WEEK = 7 * 24 * 3600

_KEY = "adhmm_calendar"
# Times this near to 1970, in seconds, were shifted by hand, which leaves the `attrs` as they were.
_SHIFTED = 520 * WEEK


class Calendar(NamedTuple):
    """What a binner says of the times in its X. Dates are on the local clock, and have no zone."""

    origin: pd.Timestamp  # the start of step 0
    step: int  # in seconds
    zone: str | None = None

    @classmethod
    def of(cls, X: Any) -> Self | None:
        """Read the `attrs` of a pandas frame, if they tell the dates of its time column."""
        if not (isinstance(X, pd.DataFrame) and _KEY in X.attrs):
            return None
        with suppress(LookupError, TypeError, ValueError):  # X is checked elsewhere
            origin, step, zone = X.attrs[_KEY]
            calendar, time = cls(pd.Timestamp(origin), int(step), zone), int(X["time"].iloc[0])
            return calendar if calendar.has_origin or abs(time) * step > _SHIFTED else None
        return None

    @property
    def attrs(self) -> dict[str, Any]:
        """What `of` reads. It is plain enough for Parquet to keep."""
        return {_KEY: [self.origin.isoformat(), self.step, self.zone]}

    @property
    def has_origin(self) -> bool:
        """Whether the binner was given one."""
        return bool(self.origin != EPOCH)

    @property
    def into_week(self) -> int:
        """The seconds from the last Monday's midnight to the origin."""
        return -round(self.time_of(EPOCH) * self.step) % WEEK

    def time_of(self, date: pd.Timestamp) -> float:
        """Count the steps from the origin to a date."""
        return (date.to_pydatetime(False) - self.origin.to_pydatetime()).total_seconds() / self.step

    def date_of(self, time: int) -> str:
        """Write the date at which a step starts."""
        try:
            return str(self.origin + pd.Timedelta(int(time) * self.step, "s"))
        except (OverflowError, ValueError):
            return f"time {time}"

    def check_monday(self, needy: str) -> None:
        """Refuse an origin under which weeks do not start at time 0."""
        if self.into_week:
            text = (
                "{needy} counts weeks from a Monday's midnight, but the binner's origin is "
                "{day}, {date}. Set origin={monday!r}, and let any given curve start there too."
            )
            monday = str((self.origin - pd.Timedelta(self.into_week, "s")).date())
            fields = {"day": self.origin.day_name(), "date": self.date_of(0), "monday": monday}
            raise InputError("origin_in_week", text, needy=needy, **fields)


def check_same_phase(calendar: Calendar, fitted: pd.Timestamp, period: int | None) -> None:
    """Refuse an X whose times would read other rows of the curves than those of the fit did."""
    shift = calendar.time_of(fitted)
    if shift % period if period else shift:
        text = (
            "The model was fitted on times that count from {fitted}, but those of X count from "
            "{origin}, so the curves would be read at the wrong times. Use the binner of the fit, "
            "or one with its origin."
        )
        raise InputError("other_origin", text, fitted=str(fitted), origin=calendar.date_of(0))


def check_dated_curves(
    curves: Mapping[str, Any], calendar: Calendar | None, period: int | None
) -> None:
    """Refuse curves, given by name, whose index has other dates than their rows are read at."""
    for name, curve in curves.items():
        index = getattr(curve, "index", None)
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if not isinstance(index, pd.DatetimeIndex):
            continue
        if calendar is not None:
            _check_index(name, index, calendar, period if len(index) == period else None)
            continue
        text = (
            "{name} is indexed by dates, but X does not tell its own, so the row of {first} is "
            "read at time 0. If that is right, pass {name} as an array. Otherwise make X, in "
            "pandas, with an EventBinner whose origin is that date."
        )
        warn_user(Message("undated", text, name=name, first=str(index[0])))


def _check_index(
    name: str, index: pd.DatetimeIndex, calendar: Calendar, period: int | None
) -> None:
    if index.tz is not None and str(index.tz) != calendar.zone:
        text = (
            "The dates of {name} are in {theirs}, and those of X in {ours}. Convert the index to "
            "the binner's local clock, with tz_convert, and drop its zone, with tz_localize(None)."
        )
        ours = calendar.zone or "no known zone"
        raise InputError("curve_dates", text, name=name, theirs=str(index.tz), ours=ours)
    dates, step = index.tz_localize(None), pd.Timedelta(calendar.step, "s")
    if (uneven := dates[1:] - dates[:-1] != step).any() or dates.hasnans:
        text = (
            "{name} goes from {before} to {after}, but needs a row for each step of {step:,} "
            "seconds on the local clock, even where that changes. Drop any zone of its index, "
            "with tz_localize(None), and resample it to the binner's step."
        )
        row = int(uneven.argmax()) if uneven.size else -1
        fields = {"before": str(dates[row]), "after": str(dates[row + 1]), "step": calendar.step}
        raise InputError("curve_dates", text, name=name, **fields)
    shift = calendar.time_of(dates[0])
    if shift % period if period else shift:
        text = (
            "{name} starts at {first!r}, but its first row would be read at time 0 of X, which is "
            "{origin}. Give the binner origin={first!r}, or let the curve start at the origin."
        )
        fields = {"first": str(dates[0]), "origin": calendar.date_of(0)}
        raise InputError("curve_dates", text, name=name, **fields)
