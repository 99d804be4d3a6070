"""Moves from one place to another, or trips, which may pass out of range on the way."""

from collections.abc import Iterable, Iterator

import numpy as np

from adhmm_sklearn.events.timeline import PlainTable
from adhmm_sklearn.summaries.keys import groups_of, time_columns
from adhmm_sklearn.summaries.moves import Moves
from adhmm_sklearn.summaries.request import LeftOut, Request
from adhmm_sklearn.summaries.totals import NEGLIGIBLE, Listed, Totals, pack

# Among thousands of places, every pair would have a trace of a move in every hour. So a subject
# keeps this many pairs in a group, enough for 100 places, and any others above a trace.
_MAX_PAIRS = 2**15
_TRACE = 1e-3


def own_moves(moves: Moves, request: Request) -> Totals:
    """Sum one subject's moves, or trips, within each group of steps that the request names."""
    posterior, space = moves.posterior, moves.posterior.space
    n_labels, n_hours = len(space.labels), 24 if "hour" in request.by else 1
    # The chain moves on through steps that the clock skips. Those moves go to the step before.
    real = np.maximum.accumulate(np.arange(len(posterior.times)) * (posterior.seconds > 0))
    groups = groups_of(posterior.times[real], posterior.clock, request.by)
    # An away state stands for the last place in range, so a trip is the one move that ends it.
    trips = request.trips and space.away is not None
    ends_of = space.place_of_state if trips else space.label_of_state
    pairs = ends_of[[moves.pattern.rows, moves.pattern.columns]]
    is_move = pairs[0] != pairs[1]

    def index(group: np.ndarray, ends: Iterable[np.ndarray]) -> np.ndarray:
        return pack(group // 24, ends, n_labels) * n_hours + group % 24

    found, entries, amounts, total = [0], [np.empty(0, np.int64)], [np.empty(0)], 0.0
    for group, by_entry in moves.by_group(groups, trips):
        by_entry *= is_move
        total += float(by_entry.sum())
        found.append(group)
        entries.append((by_entry > _floor(by_entry)).nonzero()[0])
        amounts.append(by_entry[entries[-1]])

    def indices_of(path: np.ndarray) -> np.ndarray:
        before, after = posterior.changes(path, (path >= 0) & (path <= ends_of.max()))
        return index(groups[after - 1 if trips else before], [path[before], path[after]])

    indices = index(np.repeat(found, list(map(len, entries))), pairs[:, np.concatenate(entries)])
    cells, paths = (indices, np.concatenate(amounts)), map(indices_of, posterior.paths(request))
    seen = indices_of(posterior.seen_at)
    return Totals.of_subject(space.labels, (2, n_hours), cells, total, paths, request, seen)


def _floor(moves: np.ndarray) -> float:
    """Give the amount up to which one subject's moves in a group are dropped."""
    if len(moves) <= _MAX_PAIRS:
        return NEGLIGIBLE
    return np.clip(np.partition(moves, -_MAX_PAIRS - 1)[-_MAX_PAIRS - 1], NEGLIGIBLE, _TRACE)


def flows(totals: Totals, request: Request) -> tuple[Iterator[PlainTable], LeftOut]:
    """Make blocks of the table from a result of `add_up`, by origin, destination and time."""

    def table(rows: Listed) -> PlainTable:
        columns: PlainTable = dict(zip(("origin", "destination"), rows.places, strict=True))
        columns |= time_columns(rows.times, rows.parts, request.by)
        return columns | {"moves": rows.amounts} | rows.bounds | {"seen": rows.seen}

    blocks, left_out = totals.published(request.min_moves, request, by_place=True)
    return map(table, blocks), left_out
