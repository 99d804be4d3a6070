"""Times far from the rest of a log, as a logger writes after its clock was reset."""

import numpy as np
import pandas as pd

_FAR_DAYS = 730
_SEASON_ROWS = 20


def stray_rows(times: pd.DatetimeIndex, subjects: np.ndarray) -> np.ndarray:
    """Find the rows that lie further from the bulk than two years, and than its own length.

    The bulk is the largest stretch with no gap of two years, if it has most of the rows. Rows
    are no strays if their subject, given by its code, has many and none in the bulk.
    """
    ticks, day = times.asi8, np.timedelta64(1, "D") // np.timedelta64(1, times.unit)
    first, none = ticks.min() // day, np.empty(0, np.int64)
    if ticks.max() // day - first <= _FAR_DAYS:
        return none
    days = ticks // day - first
    counts = np.bincount(days)
    used = np.flatnonzero(counts)
    stretches = np.split(used, np.flatnonzero(np.diff(used) > _FAR_DAYS) + 1)
    bulk = max(stretches, key=lambda stretch: counts[stretch].sum())
    if 2 * counts[bulk].sum() <= len(days):
        return none
    length = bulk[-1] - bulk[0]
    far = (days < bulk[0] - length) | (days > bulk[-1] + length)
    n_far, n_rows = np.bincount(subjects, far), np.bincount(subjects)
    of_another_season = (n_far == n_rows) & (n_rows >= _SEASON_ROWS)
    return np.flatnonzero(far & ~of_another_season[subjects])
