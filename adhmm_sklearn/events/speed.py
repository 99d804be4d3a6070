"""Find the sightings that a subject could not have reached."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import HOUR
from adhmm_sklearn.io.coordinates import as_points, surface_km
from adhmm_sklearn.io.editions import Rules, latest_rules
from adhmm_sklearn.io.event_log import Log
from adhmm_sklearn.messages.text import InputError, Option, invalid_option

_KM = {"m": 1e-3, "km": 1.0, "mi": 1.609344}
_SECONDS = {"s": 1, "min": 60, "h": HOUR, "d": 24 * HOUR, "day": 24 * HOUR}
_LENGTH = r"(\d+(?:\.\d+)?)(km|mi|m)"
_SPEED = re.compile(rf"{_LENGTH}/(s|min|h|day|d)(?:\+{_LENGTH})?")
# Times are often cut to the minute, and the clocks of receivers differ.
_SLACK_SECONDS = 60
# The worth of an hour with sightings at a place, against that of 100 m less of travel.
_HOUR_WORTH, _WORTH_A_KM = 2**36, 10


class SpeedLimit(NamedTuple):
    """How far a subject can get."""

    km_a_second: float
    leeway: float  # in km, for the range of receivers or the error of positions

    @classmethod
    def of(cls, max_speed: Any) -> "SpeedLimit | None":
        """Check the option of that name."""
        if max_speed is None:
            return None
        found = _SPEED.fullmatch(str(max_speed).lower().replace(" ", "").replace("mph", "mi/h"))
        if not found or not float(found[1]):
            rule = "a speed such as '100km/h' or '2m/s', or one with a leeway, such as '2m/s+500m'"
            raise invalid_option("max_speed", rule, max_speed)
        leeway = float(found[4]) * _KM[found[5]] if found[4] else 0.0
        return cls(float(found[1]) * _KM[found[2]] / _SECONDS[found[3]], leeway)

    def allows(self, km: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Tell which distances can be covered in those times."""
        return km <= self.leeway + self.km_a_second * (np.maximum(seconds, 0) + _SLACK_SECONDS)

    def seconds_for(self, km: np.ndarray) -> np.ndarray:
        """Give the least time that some distances take, which is not above 0 if they take none."""
        return (km - self.leeway) / self.km_a_second - _SLACK_SECONDS


# With no limit set, we point out what is faster than an airliner and beyond any receiver's range.
_IMPLAUSIBLE = SpeedLimit(1_000 / HOUR, 30.0)


def check_speed(
    log: Log, limit: SpeedLimit | None, tz: dt.tzinfo | None = None, rules: Rules | None = None
) -> Log:
    """Skip the events that break a limit or, with no limit, point out the wildest."""
    if log.degrees is None:
        if limit is None:
            return log
        text = (
            "{option} needs positions. Name the log's {latitude=} and {longitude=}, or give "
            "{places=} a table that has them."
        )
        raise InputError("no_positions", text, option=Option("max_speed", bare=True))
    false = unreachable(log, log.degrees, limit or _IMPLAUSIBLE, tz, rules or latest_rules())
    if limit is None:
        text = (
            "The sightings in {share} could be reached only at over 1,000 km/h, and were kept. To "
            "skip such false ones, pass your subjects' top speed, such as {max_speed='100km/h'}."
        )
        return log.marking(false, "implausible", text)
    text = "Could not check {max_speed=} in {share}, which have no position."
    log = log.marking(np.isnan(log.degrees[:, 0]), "no_position", text)
    text = "Skipped {share} that the subject could not have reached at {max_speed=}."
    return log.skipping(false, "too_fast", text)


def unreachable(
    log: Log, degrees: np.ndarray, limit: SpeedLimit, tz: dt.tzinfo | None, rules: Rules
) -> np.ndarray:
    """Mark the events that lie off their subject's best feasible track.

    That track has most hours with sightings and, among equals, the least travel. So a burst of
    false detections counts as one, and no sighting is trusted merely for coming first.
    """
    false, known = np.zeros(len(degrees), bool), np.flatnonzero(~np.isnan(degrees[:, 0]))
    points = as_points(*degrees[known].T)
    if not len(known) or np.linalg.norm(np.ptp(points, axis=0)) < limit.leeway / 2:
        return false
    subjects, places = log.subjects.codes[known], log.places.codes[known]
    order = np.lexsort((places, log.times.as_unit("us").asi8[known], subjects))
    known, points, subjects, places = (each[order] for each in (known, points, subjects, places))
    times = log.times[known], (log.times if log.ends is None else log.ends)[known]
    starts, ends = arrivals, departures = _seconds(times[0]), _seconds(times[1])
    if rules.checks_speed_in_time and tz is not None and log.times.tz is None:
        # In the hour that the clock repeats, the subject gets the benefit of the doubt.
        arrivals, departures = _passes(times[0], tz).max(axis=0), _passes(times[1], tz).min(axis=0)
    if rules.checks_speed_in_time and log.ends is not None:
        departures = _after_stays(subjects, points, departures, limit)
    is_feasible = limit.allows(surface_km(points[:-1], points[1:]), arrivals[1:] - departures[:-1])
    for subject in np.unique(subjects[1:][~is_feasible & (subjects[1:] == subjects[:-1])]):
        own = slice(*np.searchsorted(subjects, [subject, subject + 1]))
        worth = _worth(starts[own], ends[own], places[own])
        sites = _Sites.of(points[own], departures[own]) if rules.checks_speed_in_time else None
        kept = _best_track(points[own], arrivals[own], departures[own], worth, limit, sites)
        false[known[own]] = ~kept
    return false


def _seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("us").asi8 / 1e6


def _passes(times: pd.DatetimeIndex, tz: dt.tzinfo) -> np.ndarray:
    """Give both instants that each local time may stand for, of shape (2, n)."""
    passes = (np.full(len(times), is_summer) for is_summer in (True, False))
    return np.array([_seconds(times.tz_localize(tz, each, "shift_forward")) for each in passes])


def _after_stays(
    subjects: np.ndarray, points: np.ndarray, ends: np.ndarray, limit: SpeedLimit
) -> np.ndarray:
    """Let nobody leave an event before the end of an earlier stay there, or right beside it."""
    reach = pd.Series(ends).groupby(subjects).cummax().to_numpy()
    longest = np.maximum.accumulate(np.arange(len(ends)) * (ends == reach))
    is_beside = limit.seconds_for(surface_km(points[longest], points)) <= 0
    ends = np.where(is_beside, reach, ends)
    return pd.Series(ends).groupby([subjects, *points.T]).cummax().to_numpy()


class _Sites(NamedTuple):
    """A subject's events by position, at each of which a later one also ends later."""

    points: np.ndarray  # (n_sites, 3)
    events: np.ndarray  # sorted by site, and then by time
    # The same events as keys, in which the site is the real part and so sorts first.
    by_number: np.ndarray
    by_end: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, ends: np.ndarray) -> "_Sites":
        distinct, codes = np.unique(points, axis=0, return_inverse=True)
        events = np.argsort(codes.ravel(), kind="stable")
        sites = codes.ravel()[events]
        return cls(distinct, events, sites + 1j * events, sites + 1j * ends[events])

    def last_before(self, event: int, point: np.ndarray, start: float, limit: SpeedLimit) -> Any:
        """List earlier events, among them each site's last from which an event can be reached."""
        sites = np.arange(len(self.points))
        needed = limit.seconds_for(surface_km(self.points, point))
        earlier = np.searchsorted(self.by_number, sites + 1j * event)
        in_time = np.searchsorted(self.by_end, sites + 1j * (start - needed), side="right")
        found = self.events[np.where(needed > 0, np.minimum(earlier, in_time), earlier) - 1]
        return found[found < event]


def _worth(starts: np.ndarray, ends: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Share the worth of each hour at a place among its events. A stay adds its further hours."""
    hours = pd.DataFrame({"hour": starts // HOUR, "place": places}).groupby(["hour", "place"])
    codes, is_first = hours.ngroup().to_numpy(), hours.cumcount().to_numpy() == 0
    share, rest = np.divmod(_HOUR_WORTH, np.bincount(codes)[codes])
    return share + rest * is_first + ((ends - starts) // HOUR).astype(np.int64) * _HOUR_WORTH


def _best_track(
    points: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    worth: np.ndarray,
    limit: SpeedLimit,
    sites: _Sites | None,
) -> np.ndarray:
    """Mark the heaviest chain of events in which each can be reached from the one before.

    The events are one subject's, sorted by time. `points` has the shape (n, 3), the rest (n,).
    """
    n = len(starts)

    def costs(earlier: Any, later: Any) -> tuple[np.ndarray, np.ndarray]:
        km = surface_km(points[earlier], points[later])
        return (km * _WORTH_A_KM).astype(np.int64), limit.allows(km, starts[later] - ends[earlier])

    next_cost, next_feasible = (each.tolist() for each in costs(slice(n - 1), slice(1, n)))
    # The best chain that ends at each event, the best before each event, and each one's link.
    best, record, links = worth.copy(), np.zeros(n + 1, np.int64), np.full(n, -1)
    record[1] = best[0]
    for i in range(1, n):
        gain, link = (best[i - 1] - next_cost[i - 1], i - 1) if next_feasible[i - 1] else (0, -1)
        stop, size = i - 1, 16
        while record[stop] > gain:  # seldom, since the last event mostly ends the best chain
            start = max(stop - size, 0)
            earlier = np.arange(start, stop)
            if sites is not None and len(sites.points) <= size:
                # At one site, a later event ends a better chain, so one of each settles it.
                start, earlier = 0, sites.last_before(i, points[i], starts[i], limit)
            cost, is_feasible = costs(earlier, i)
            gains = (best[earlier] - cost) * is_feasible
            if gains.max(initial=0) > gain:
                gain, link = gains.max(), int(earlier[gains.argmax()])
            stop, size = start, 4 * size
        best[i] += gain
        links[i], record[i + 1] = link, max(record[i], best[i])
    kept, i = np.zeros(n, bool), int(best.argmax())
    while i >= 0:
        kept[i], i = True, links[i]
    return kept
