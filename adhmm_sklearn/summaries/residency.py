"""The hours that subjects spent at each place, and which place is home."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from adhmm_sklearn.events.clock import DAY, HOUR, Clock, Intervals
from adhmm_sklearn.events.timeline import PlainTable
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.summaries.keys import groups_of, time_columns
from adhmm_sklearn.summaries.posterior import BLOCK_CELLS, Posterior
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.totals import NEGLIGIBLE, Totals, pack

# Hours of the day, from and to.
NIGHT = (0, 6)
WORKING_HOURS = (9, 17)
# The least share of the working hours that makes a place somebody's work.
WORK_SHARE = 0.2
# A longer step cannot tell night from day.
_LONGEST_STEP = 8 * HOUR


def own_hours(posterior: Posterior, request: Request) -> Totals:
    """Sum one subject's hours within each group of steps that the request names."""
    clock, labels, lengths = posterior.clock, posterior.space.labels, posterior.seconds / HOUR
    gaps = list(_hours_in(posterior.track.gaps, clock, request.by))
    every = [groups_of(posterior.times, clock, request.by), *(groups for groups, _ in gaps)]
    groups, numbers = np.unique(np.concatenate(every), return_inverse=True)
    numbers, of_gaps = np.split(numbers, [len(lengths)])

    in_gaps = np.zeros((len(groups), len(labels)))
    if gaps:  # the last label is "away"
        in_gaps[:, -1] = np.bincount(of_gaps, np.concatenate([h for _, h in gaps]), len(groups))
    weights = lengths, numbers, np.arange(len(lengths) + 1)
    by_group = sparse.csc_array(weights, shape=(len(groups), len(lengths)))
    hours = (by_group @ posterior.label_probs + in_gaps).ravel()
    cells, drawn = np.flatnonzero(hours), None

    if request.interval:
        # Sparse, since a path is at few of the places on any one date.
        found, amounts, away = [], [], in_gaps.ravel()
        for path in posterior.paths(request):
            spent = np.bincount(pack(numbers, [path], len(labels)), lengths, len(hours)) + away
            found.append(np.flatnonzero(spent := spent[cells]))
            amounts.append(spent[found[-1]])
        columns = np.concatenate(amounts), np.concatenate(found), np.cumsum([0, *map(len, found)])
        drawn = sparse.csc_array(columns, shape=(len(cells), len(found))).tocsr()
    keys = pack(groups[cells // len(labels)], [cells % len(labels)], len(labels))
    return Totals(labels, 1, keys, hours[cells, None], None, drawn, float(hours.sum()))


def _hours_in(
    gaps: Intervals, clock: Clock, by: tuple[str, ...]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield groups and their hours. A stray date makes a gap of years, so it goes in blocks."""
    for start, stop in zip(*gaps, strict=True):
        for first in range(start, stop, size := 1 + BLOCK_CELLS // 8):
            steps = np.arange(first, min(first + size, stop))
            groups = groups_of(steps, clock, by)
            runs = np.flatnonzero(np.append(True, groups[1:] != groups[:-1]))
            yield groups[runs], np.add.reduceat(clock.lengths(steps), runs) / HOUR


def residency(
    totals: Totals, clock: Clock, request: Request, roles: np.ndarray | None = None
) -> Iterator[PlainTable]:
    """Make blocks of the table, in order of time and then from the most hours down."""
    (groups, (places,)), hours, labels = totals.cells(), totals.amounts[:, 0], list(totals.labels)
    numbers = np.cumsum(np.append(0, groups[1:] != groups[:-1]))
    whole, order = np.bincount(numbers, hours), np.lexsort((-hours, numbers))
    order = order[hours[order] > NEGLIGIBLE * clock.step / HOUR]
    for rows in np.array_split(order, 1 + len(order) * 4 // BLOCK_CELLS):
        yield {
            "place": Labels(places[rows], labels),
            **time_columns(*np.divmod(groups[rows], 24), request.by),
            "hours": hours[rows],
            "share": hours[rows] / whole[numbers[rows]],
            **(
                {} if roles is None else {"role": Labels(roles[places[rows]], ["", "home", "work"])}
            ),
            **totals.bounds(rows, request),
        }


def roles_of(posterior: Posterior) -> np.ndarray:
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
    within = np.clip(starts + clock.step, earliest, latest) - np.clip(starts, earliest, latest)
    return within / clock.step
