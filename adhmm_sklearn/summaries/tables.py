"""The one way to the tables: `summarise` each subject, and add the summaries to `Sums`."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.intervals import Intervals
from adhmm_sklearn.events.plain_table import PlainTable, as_frame, n_rows, repeated, stacked
from adhmm_sklearn.summaries.flows import flows, own_totals
from adhmm_sklearn.summaries.left_out import LeftOut
from adhmm_sklearn.summaries.moves import Moves
from adhmm_sklearn.summaries.occupancy import Presence, occupancy, presence
from adhmm_sklearn.summaries.posterior import Posterior, Track
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.residency import residency
from adhmm_sklearn.summaries.totals import RunningTotals, Totals, add_up
from adhmm_sklearn.summaries.visits import visits

TABLES = ("visits", "residency", "flows", "occupancy")


class Summary(NamedTuple):
    """One subject's finished rows of some tables, and its parts of those that are sums."""

    rows: dict[str, PlainTable]
    left_out: LeftOut | None = None  # of its rows of the flows by subject
    moves: Totals | None = None
    present: Presence | None = None


def summarise(track: Track, clock: Clock, names: Collection[str], request: Request) -> Summary:
    """Compute a subject's posteriors once, and from them its share of the named tables.

    Besides `TABLES`, the names may be "timeline", and "hourly" for all its own flows by hour.
    """
    posterior, rows = Posterior(track, clock), dict[str, PlainTable]()
    left_out = totals = None
    if "timeline" in names:
        rows["timeline"] = posterior.timeline
    if "visits" in names:
        rows["visits"] = visits(posterior)
    if "residency" in names:
        rows["residency"] = residency(posterior, request)
    if "flows" in names:
        moves = Moves(posterior)
        totals = own_totals(moves, request)
        if "hourly" in names:
            hourly = Request(min_moves=0)
            by_hour = totals if request.by == hourly.by else own_totals(moves, hourly)
            rows["hourly"] = stacked(flows(add_up([by_hour]), hourly)[0])
        if "subject" in request.by:
            blocks, left_out = flows(add_up([totals]), request)
            own = stacked(blocks)
            rows["flows"] = {"subject": repeated(track.subject, n_rows(own))} | own
            totals = None
    present = presence(posterior, request) if "occupancy" in names else None
    return Summary(rows, left_out, totals, present)


class Sums:
    """Flows and occupancy, summed over subjects. `left_out` is complete after `tables`."""

    def __init__(self, clock: Clock, request: Request) -> None:
        self.clock, self.request = clock, request
        self.left_out: dict[str, LeftOut] = {}
        self._moves, self._present = RunningTotals(), RunningTotals()
        self._spans: list[Intervals] = []

    def add(self, summary: Summary) -> None:
        """Take in a subject, or the `summary` of other sums."""
        if summary.left_out is not None:
            self.left_out["flows"] = summary.left_out.plus(self.left_out.get("flows", LeftOut()))
        if summary.moves is not None:
            self._moves.add(summary.moves)
        if summary.present is not None:
            self._present.add(summary.present.totals)
            self._spans.append(summary.present.spans)

    def __add__(self, other: "Sums") -> "Sums":
        both = Sums(self.clock, self.request)
        both.add(self.summary())
        both.add(other.summary())
        return both

    def summary(self) -> Summary:
        """Give all that was added as if it were one subject's."""
        moves, present = self._moves.sum() if self._moves.terms else None, None
        if self._spans:
            spans = Intervals(*map(np.concatenate, zip(*self._spans, strict=True)))
            present = Presence(self._present.sum(), spans)
        return Summary({}, self.left_out.get("flows"), moves, present)

    def tables(self) -> Iterator[tuple[str, Iterator[PlainTable]]]:
        """Yield the tables that are sums, each with its name and in blocks of rows."""
        _, _, moves, present = self.summary()
        if moves is not None:
            blocks, self.left_out["flows"] = flows(moves, self.request)
            yield "flows", blocks
        if present is not None:
            blocks, self.left_out["occupancy"] = occupancy(present, self.clock, self.request)
            yield "occupancy", blocks


def join(name: str, summaries: Iterable[Summary], clock: Clock, request: Request) -> pd.DataFrame:
    """Make one whole table, in memory."""
    sums, pieces = Sums(clock, request), list[pd.DataFrame]()
    for summary in summaries:
        sums.add(summary)
        pieces += map(as_frame, summary.rows.values())
    pieces += [as_frame(stacked(blocks)) for _, blocks in sums.tables()]
    # Empty pieces would turn the labels' type into that of any object.
    table = pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True)
    if name in sums.left_out:
        table.attrs["left_out"] = sums.left_out[name]._asdict()
    return table
