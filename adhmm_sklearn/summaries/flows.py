"""Flows: the expected moves between places, by hour, date or subject."""

from collections.abc import Iterable, Iterator

import numpy as np

from adhmm_sklearn.events.clock import DAY, HOUR, Clock
from adhmm_sklearn.events.plain_table import PlainTable
from adhmm_sklearn.summaries.left_out import LeftOut
from adhmm_sklearn.summaries.moves import Moves
from adhmm_sklearn.summaries.posterior import Posterior
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.totals import NEGLIGIBLE, Listed, Totals, pack

# Among thousands of places, every pair would have a trace of a move in every hour. So a subject
# keeps this many pairs in a group, enough for 100 places, and any others above a trace.
_MAX_PAIRS = 2**15
_TRACE = 1e-3


def own_totals(moves: Moves, request: Request) -> Totals:
    """Sum one subject's moves within each group of steps that the request names."""
    posterior, space = moves.posterior, moves.posterior.space
    n_labels, n_hours = len(space.labels), 24 if "hour" in request.by else 1
    groups = _groups(posterior, request.by)
    pairs = space.label_of_state[[moves.pattern.rows, moves.pattern.columns]]
    is_move = pairs[0] != pairs[1]  # from one away state to another is none

    def index(group: np.ndarray, ends: Iterable[np.ndarray]) -> np.ndarray:
        return pack(group // 24, ends, n_labels) * n_hours + group % 24

    found, entries, amounts, total = [0], [np.empty(0, np.int64)], [np.empty(0)], 0.0
    for group, by_entry in moves.by_group(groups):
        by_entry *= is_move
        total += float(by_entry.sum())
        found.append(group)
        entries.append((by_entry > _floor(by_entry)).nonzero()[0])
        amounts.append(by_entry[entries[-1]])

    def indices_of(path: np.ndarray) -> np.ndarray:
        at = np.flatnonzero(posterior.continues & (path[:-1] != path[1:]))
        return index(groups[at], [path[at], path[at + 1]])

    indices = index(np.repeat(found, list(map(len, entries))), pairs[:, np.concatenate(entries)])
    cells, paths = (indices, np.concatenate(amounts)), map(indices_of, posterior.paths(request))
    return Totals.of_subject(space.labels, (2, n_hours), cells, total, paths, request)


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


def flows(totals: Totals, request: Request) -> tuple[Iterator[PlainTable], LeftOut]:
    """Make blocks of the table from a result of `add_up`, by origin, destination and time."""

    def table(rows: Listed) -> PlainTable:
        columns: PlainTable = dict(zip(("origin", "destination"), rows.places, strict=True))
        if "date" in request.by:
            columns["date"] = Clock(DAY, None).start_of(rows.times)
        if "hour" in request.by:
            columns["hour"] = rows.parts
        return columns | {"moves": rows.amounts} | rows.bounds

    blocks, left_out = totals.published(request.min_moves, request, by_place=True)
    return map(table, blocks), left_out
