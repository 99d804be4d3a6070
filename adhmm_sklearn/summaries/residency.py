"""Residency: a subject's expected hours at each place, and which are its home and its work."""

import numpy as np

from adhmm_sklearn.events.clock import DAY, HOUR, Clock
from adhmm_sklearn.events.plain_table import PlainTable, repeated
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.summaries.posterior import Posterior, bounds
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.totals import NEGLIGIBLE

# Hours of the day, from and to.
NIGHT = (0, 6)
WORKING_HOURS = (9, 17)
# The least share of the working hours that makes a place somebody's work.
WORK_SHARE = 0.2
# A longer step cannot tell night from day.
_LONGEST_STEP = 8 * HOUR


def residency(posterior: Posterior, request: Request) -> PlainTable:
    """List the subject's places, from the most hours down."""
    lengths, labels = posterior.seconds / HOUR, posterior.space.labels
    hours = lengths @ posterior.label_probs
    order = np.argsort(-hours, kind="stable")
    order = order[hours[order] > NEGLIGIBLE * lengths.max()]
    columns: PlainTable = {
        "subject": repeated(posterior.track.subject, len(order)),
        "place": Labels(order, list(labels)),
        "hours": hours[order],
        "share": hours[order] / lengths.sum(),
        "role": Labels(_roles(posterior)[order], ["", "home", "work"]),
    }
    if request.interval:
        drawn = [np.bincount(path, lengths, len(labels)) for path in posterior.paths(request)]
        columns["low"], columns["high"] = bounds(np.transpose(drawn)[order], request.interval)
    return columns


def _roles(posterior: Posterior) -> np.ndarray:
    """Give 1 to the place of most nights, and 2 to the other place with most working hours."""
    clock, times, space = posterior.clock, posterior.times, posterior.space
    roles = np.zeros(len(space.labels), int)
    if space.away is not None or clock.step > _LONGEST_STEP:
        return roles
    is_weekday = times // clock.period % 7 < 5  # the clock starts on a Monday
    weights = (
        _part_within(NIGHT, times, clock),
        _part_within(WORKING_HOURS, times, clock) * is_weekday,
    )
    nights, days = np.multiply(weights, posterior.seconds) @ posterior.label_probs
    home, other = nights.argmax(), len(roles) - 1
    if nights[home] == 0 or home == other:  # "other" is many places
        return roles
    roles[home] = 1
    work = np.where(roles == 0, days, -1)[:other].argmax()
    if work != home and days[work] >= WORK_SHARE * days.sum() > 0:
        roles[work] = 2
    return roles


def _part_within(hours: tuple[int, int], times: np.ndarray, clock: Clock) -> np.ndarray:
    """Give the share of each step that lies between two hours of the day."""
    starts = times * clock.step % DAY
    earliest, latest = np.multiply(hours, HOUR)
    return (
        np.clip(starts + clock.step, earliest, latest) - np.clip(starts, earliest, latest)
    ) / clock.step
