"""The main moves: those that the model expects most, beside what the sightings alone show."""

from collections import Counter
from math import lcm
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import HOUR
from adhmm_sklearn.events.plain_table import PlainTable, as_frame, rows_of

# Fewer expected moves than this are the prior's, not the records'.
_LEAST_MOVES = 0.5
# A part of the day stands out if it has this many times the mean number of moves.
_PEAK = 1.5
# A move is *inferred* if the model expects more than this many for each one that is seen.
_MOST_PER_SEEN = 5
# So many pieces of a table are summed into one, so that memory does not grow with the subjects.
_MAX_PIECES = 200
_ENDS = ["origin", "destination"]


class Move(NamedTuple):
    """One origin and destination. `by_time` divides the expected number among parts of the day."""

    origin: Any
    destination: Any
    expected: float
    seen: int
    by_time: np.ndarray

    @property
    def inferred(self) -> bool:
        """Whether the sightings show only a small part of it."""
        return self.expected > _MOST_PER_SEEN * self.seen

    @property
    def busiest(self) -> str:
        """The part of the day in which it is made most, if one stands out."""
        if self.by_time.max() < _PEAK * self.by_time.mean():
            return ""
        width = 24 // len(self.by_time)
        start = self.by_time.argmax() * width
        return f"{start:02}\N{EN DASH}{start + width:02} h"


class Moves:
    """Rows of flows, and the changes of place from one sighting to the next."""

    def __init__(self, step: int) -> None:
        # Every part of the day must hold the same number of steps, or some would look busier.
        self._hours_in_part = lcm(step, HOUR) // HOUR
        self._pieces: list[pd.DataFrame] = []
        self._seen = Counter[tuple[Any, Any]]()

    def add_flows(self, flows: PlainTable) -> None:
        """Take in rows of flows, which may be by hour, date or subject."""
        origins, destinations = (flows[end].codes for end in _ENDS)
        is_new = np.ones(len(origins), bool)
        is_new[1:] = (origins[1:] != origins[:-1]) | (destinations[1:] != destinations[:-1])
        piece = as_frame(rows_of({end: flows[end] for end in _ENDS}, is_new), categorical=True)
        n_parts = 24 // self._hours_in_part if "hour" in flows else 1
        cells = np.cumsum(is_new)
        cells -= 1
        cells *= n_parts
        cells += flows.get("hour", 0) // self._hours_in_part
        by_time = np.bincount(cells, flows["moves"], len(piece) * n_parts).reshape(-1, n_parts)
        piece["moves"] = by_time.sum(axis=1)
        self._pieces.append(piece.join(pd.DataFrame(by_time.astype(np.float32), copy=False)))
        if len(self._pieces) >= _MAX_PIECES:
            self._pieces = [
                self.flows.groupby(_ENDS, sort=False, observed=True).sum().reset_index()
            ]

    def add_sightings(self, places: np.ndarray, joined: np.ndarray) -> None:
        """Take in a subject's places in order, and whether each next one follows with no split."""
        changes = joined & (places[:-1] != places[1:])
        self._seen.update(zip(places[:-1][changes], places[1:][changes], strict=True))

    @property
    def flows(self) -> pd.DataFrame:
        """The `origin`, `destination` and `moves`, and then those in each part of the day.

        A pair of places may have several rows.
        """
        return pd.concat(self._pieces, ignore_index=True)

    def main(self, n_moves: int, away: Any) -> list[Move]:
        """List the largest moves from place to place."""
        return self._largest(n_moves, away, by_way_of_away=False)

    def out_of_range(self, n_moves: int, away: Any) -> list[Move]:
        """List the largest moves from a place out of range, and back."""
        return self._largest(n_moves, away, by_way_of_away=True)

    def _largest(self, n_moves: int, away: Any, by_way_of_away: bool) -> list[Move]:
        flows = self.flows
        rows = np.flatnonzero(flows[_ENDS].isin([away]).any(axis=1) == by_way_of_away)
        pairs = (
            flows[_ENDS].take(rows).groupby(_ENDS, sort=False, observed=True).ngroup().to_numpy()
        )
        totals, moves = np.bincount(pairs, flows["moves"].take(rows)), []
        order = np.argsort(-totals, kind="stable")[:n_moves]
        for pair in order[totals[order] >= _LEAST_MOVES]:
            own = flows.take(rows[pairs == pair])
            ends = own["origin"].iloc[0], own["destination"].iloc[0]
            by_time = own.iloc[:, 3:].to_numpy(float).sum(axis=0)
            moves.append(Move(*ends, totals[pair], self._seen[ends], by_time))
        return moves
