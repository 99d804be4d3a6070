"""The paper's constrained M-step, for moves and symbols alike.

A state with C events in all, and ``nulls[p]`` steps without one at activity ``a[p]``, gets the
total rate r that maximises ``C log r + sum(nulls * log(1 - a r))`` on ``[0, 1 / max(a)]``. Its
rates share r in proportion to their counts. For moves, a zero derivative, eqs. (14) and (15), gives
eq. (17), in which tau_j is r / C. For symbols, eqs. (18) to (20) give eq. (22) in the same way.
"""

import numpy as np

from adhmm_sklearn.model.compiler import kernel
from adhmm_sklearn.model.parameters import Channel
from adhmm_sklearn.model.statistics import Counts


def best_totals(channel: Channel, counts: Counts, tied: bool = False) -> np.ndarray:
    """Give each state's best total rate, or the best one for all if `tied`.

    A state without evidence keeps the total that it has.
    """
    events = channel.pattern.totals(counts.entry_counts)
    activity, null_counts = channel.activity.T, counts.null_counts.T
    if not tied:
        null_counts, activity = np.array(null_counts, order="C"), np.array(activity, order="C")
        return _solve(events, null_counts, activity, channel.totals)
    live = channel.live
    null_counts, activity = null_counts[live], activity[live]
    if (activity == activity[:1]).all():  # as is usual, and then there are far fewer terms
        null_counts, activity = null_counts.sum(axis=0)[: activity.size], activity[:1]
    pooled = (table.reshape(1, -1) for table in (null_counts, activity))
    common = _solve(events[live].sum(keepdims=True), *pooled, channel.totals.max(keepdims=True))
    return np.full(len(live), common[0])


@kernel
def _solve(
    events: np.ndarray, null_counts: np.ndarray, activity: np.ndarray, previous: np.ndarray
) -> np.ndarray:
    """Solve ``psi(d) = sum(nulls * a / (d + peak - a)) = C`` for ``d = 1 / r - peak``.

    This is eq. (23) with ``u = C * (d + peak)``. ``1 / psi`` is concave and rising, so Newton's
    method on it reaches the root from the left, with no need of the bracket of eq. (25). It takes
    one step if the curve is constant. The bound, eq. (12) or (13), is ``d = 0``.
    """
    totals = previous.copy()
    for i in range(len(events)):
        peak = exposure = 0.0
        for p in range(activity.shape[1]):
            peak = max(peak, activity[i, p])
            exposure += null_counts[i, p] * activity[i, p]
        if peak == 0 or events[i] == 0:
            if peak == 0 or exposure > 0:
                totals[i] = 0.0
            continue
        # No single term can exceed C, which gives a start left of the root: eq. (24).
        slack = 0.0
        for p in range(activity.shape[1]):
            slack = max(
                slack, null_counts[i, p] * activity[i, p] / events[i] - (peak - activity[i, p])
            )
        for _ in range(100):
            psi = slope = 0.0
            for p in range(activity.shape[1]):
                weight = null_counts[i, p] * activity[i, p]
                if weight > 0:
                    inverse = 1 / (slack + (peak - activity[i, p]))
                    psi += weight * inverse
                    slope += weight * inverse * inverse
            if psi <= events[i]:
                break
            step = (psi / events[i] - 1) * psi / slope
            if not step > 1e-15 * slack:
                break
            slack += step
        totals[i] = 1 / (peak + slack)
    return totals
