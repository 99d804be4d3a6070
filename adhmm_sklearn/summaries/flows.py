"""Flows: the expected moves between places, by hour, date or subject."""

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import HOUR, Clock
from adhmm_sklearn.summaries.left_out import LeftOut
from adhmm_sklearn.summaries.moves import Moves
from adhmm_sklearn.summaries.posterior import Posterior
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.totals import NEGLIGIBLE, Totals, add_up, pack

# Among thousands of places, every pair would have a trace of a move in every hour. So a subject
# keeps this many pairs in a group, enough for 100 places, and any others above a trace.
_MAX_PAIRS = 2**15
_TRACE = 1e-3


def own_totals(moves: Moves, request: Request) -> Totals:
    """Sum one subject's moves within each group of steps that the request names."""
    posterior, space = moves.posterior, moves.posterior.space
    groups, n_labels = _groups(posterior, request.by), len(space.labels)
    pairs = space.label_of_state[[moves.pattern.rows, moves.pattern.columns]]
    is_move = pairs[0] != pairs[1]  # from one away state to another is none

    keys, amounts, total = [np.empty(0, np.int64)], [np.empty(0)], 0.0
    for group, by_entry in moves.by_group(groups):
        by_entry *= is_move
        total += float(by_entry.sum())
        kept = np.flatnonzero(by_entry > _floor(by_entry))
        keys.append(pack(group, pairs[:, kept], n_labels))
        amounts.append(by_entry[kept])

    def keys_of(path: np.ndarray) -> np.ndarray:
        at = np.flatnonzero(posterior.continues & (path[:-1] != path[1:]))
        return pack(groups[at], [path[at], path[at + 1]], n_labels)

    cells = np.concatenate(keys), np.concatenate(amounts)
    return Totals.of_subject(space.labels, 2, *cells, total, map(keys_of, posterior.paths(request)))


def _floor(moves: np.ndarray) -> float:
    """Give the amount up to which one subject's moves in a group are dropped."""
    if len(moves) <= _MAX_PAIRS:
        return NEGLIGIBLE
    return np.clip(np.partition(moves, -_MAX_PAIRS - 1)[-_MAX_PAIRS - 1], NEGLIGIBLE, _TRACE)


def _groups(posterior: Posterior, by: tuple[str, ...]) -> np.ndarray:
    """Give the hour in which each step starts, counted from the clock's origin.

    Its date or its hour of the day is zero if the flows are not by that.
    """
    times = posterior.times
    # The chain moves on through steps that the clock skips. Those moves go to the step before.
    real = np.maximum.accumulate(np.arange(len(times)) * (posterior.seconds > 0))
    dates, hours = np.divmod(times[real] * posterior.clock.step // HOUR, 24)
    return 24 * dates * ("date" in by) + hours * ("hour" in by)


def flows(totals: Totals, request: Request) -> tuple[pd.DataFrame, LeftOut]:
    """Make the table, in order of origin, destination and time."""
    totals, left_out = add_up([totals]).published(request.min_moves, request.min_subjects)
    times, (origins, destinations) = totals.cells()
    columns = {"origin": totals.named(origins), "destination": totals.named(destinations)}
    if "date" in request.by:
        columns["date"] = pd.Index(Clock(HOUR, None).start_of(times - times % 24))
    if "hour" in request.by:
        columns["hour"] = pd.Index(times % 24)
    table = pd.DataFrame({**columns, "moves": totals.amounts, **totals.intervals(request)})
    return table.take(np.lexsort([destinations, origins])).reset_index(drop=True), left_out
