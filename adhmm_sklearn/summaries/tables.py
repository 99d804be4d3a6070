"""The tables: `summarise` each subject, and add the summaries to `Sums`."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import NOTHING, Clock, Intervals
from adhmm_sklearn.events.timeline import PlainTable, as_frame, n_rows, repeated, stacked
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.summaries.flows import flows, own_moves
from adhmm_sklearn.summaries.keys import TIME_KEYS, traits_in
from adhmm_sklearn.summaries.moves import Moves
from adhmm_sklearn.summaries.posterior import Paths, Posterior, TrackLike
from adhmm_sklearn.summaries.request import LeftOut, Request
from adhmm_sklearn.summaries.residency import own_hours, residency, roles_of
from adhmm_sklearn.summaries.totals import NEGLIGIBLE, Listed, RunningTotals, Totals, add_up, pack

TABLES = ("observed", "probabilities", "visits", "residency", "flows", "occupancy")
# A table, and then its variants, which `Request.for_table` describes.
_OF_HOURS, _OF_MOVES = ("residency", "overall"), ("flows", "trips", "hourly")


class Summary(NamedTuple):
    """One subject's finished rows of some tables, and its parts of those that are sums."""

    rows: dict[str, PlainTable]
    left_out: Mapping[str, LeftOut] = {}  # of those rows
    totals: Mapping[tuple[str, tuple[Any, ...]], Totals] = {}  # by table and the values of traits
    spans: Intervals | None = None  # for the occupancy: the steps that each sequence covers
    paths: Paths = ()


def summarise(track: TrackLike, clock: Clock, names: Collection[str], request: Request) -> Summary:
    """Compute a subject's posteriors once, and from them its share of the named tables.

    The names may also be "timeline", "paths" and the variants, but not "observed".
    """
    posterior, rows, spans = Posterior(track, clock), dict[str, PlainTable](), None
    left_out, totals = dict[str, LeftOut](), dict[Any, Totals]()
    if "timeline" in names:
        rows["timeline"] = posterior.timeline
    if "probabilities" in names:
        rows["probabilities"] = probabilities(posterior, request.min_probability)
    if "visits" in names:
        rows["visits"] = visits(posterior)
    moves = None
    for name in (name for name in (*_OF_HOURS, *_OF_MOVES) if name in names):
        asked = request.for_table(name)
        if name in _OF_HOURS:
            own = own_hours(posterior, asked)
        else:
            own = own_moves(moves := moves or Moves(posterior), asked)
        traits = {key: track.traits[key] for key in traits_in(asked.by)}
        if "subject" not in asked.by:
            totals[name, tuple(traits.values())] = own
            continue
        if name in _OF_HOURS:
            roles = None if set(TIME_KEYS) & set(asked.by) else roles_of(posterior)
            blocks = residency(own, clock, asked, roles)
        else:
            blocks, left_out[name] = flows(add_up([own]), asked)
        rows[name] = _labelled({"subject": track.subject} | traits, stacked(blocks))
    if "occupancy" in names:
        totals["occupancy", ()], spans = presence(posterior, request)
    return Summary(rows, left_out, totals, spans, posterior.drawn if "paths" in names else ())


def _labelled(labels: dict[str, Any], table: PlainTable) -> PlainTable:
    return {name: repeated(label, n_rows(table)) for name, label in labels.items()} | table


class Sums:
    """The tables that are summed over subjects. `left_out` is complete after `tables`."""

    def __init__(self, clock: Clock, request: Request) -> None:
        self.clock, self.request = clock, request
        self.left_out: dict[str, LeftOut] = {}
        self._totals = defaultdict[tuple[str, tuple[Any, ...]], RunningTotals](RunningTotals)
        self._spans: list[Intervals] = []

    def add(self, summary: Summary) -> None:
        """Take in a subject, or the `summary` of other sums."""
        for name, left_out in summary.left_out.items():
            self.left_out[name] = left_out.plus(self.left_out.get(name, LeftOut()))
        for key, totals in summary.totals.items():
            self._totals[key].add(totals)
        if summary.spans is not None:
            self._spans.append(summary.spans)

    def __add__(self, other: "Sums") -> "Sums":
        both = Sums(self.clock, self.request)
        both.add(self.summary())
        both.add(other.summary())
        return both

    def summary(self) -> Summary:
        """Give all that was added as if it were one subject's."""
        totals, spans = {key: each.sum() for key, each in self._totals.items()}, None
        if self._spans:
            spans = Intervals(*map(np.concatenate, zip(*self._spans, strict=True)))
        return Summary({}, self.left_out, totals, spans)

    def tables(self) -> Iterator[tuple[str, Iterator[PlainTable]]]:
        """Yield the tables that are sums, each with its name and in blocks of rows."""
        summary = self.summary()
        for name in dict.fromkeys(name for name, _ in summary.totals):
            yield name, self._blocks(name, summary)

    def _blocks(self, name: str, summary: Summary) -> Iterator[PlainTable]:
        """Go through the groups of subjects, in the order of their traits."""
        asked, groups = self.request.for_table(name), [g for n, g in summary.totals if n == name]
        columns = zip(*groups, strict=True)
        ranks = [Labels.of(pd.Series(values, dtype=object)).codes for values in columns]
        for number in np.lexsort(ranks[::-1]) if ranks else [0]:
            totals, left_out = summary.totals[name, groups[number]], None
            if name in _OF_HOURS:
                blocks = residency(totals, self.clock, asked)
            elif name in _OF_MOVES:
                blocks, left_out = flows(totals, asked)
            else:
                blocks, left_out = occupancy(totals, summary.spans or NOTHING, self.clock, asked)
            self.add(Summary({}, {name: left_out} if left_out else {}))
            traits = dict(zip(traits_in(asked.by), groups[number], strict=True))
            yield from (_labelled(traits, block) for block in blocks)


def join(name: str, summaries: Iterable[Summary], clock: Clock, request: Request) -> pd.DataFrame:
    """Make one whole table, in memory."""
    sums, pieces = Sums(clock, request), list[pd.DataFrame]()
    for summary in summaries:
        sums.add(summary)
        pieces += map(as_frame, summary.rows.values())
    pieces += [as_frame(block) for _, blocks in sums.tables() for block in blocks]
    # Empty pieces would turn the labels' type into that of any object.
    table = pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True)
    if name in sums.left_out:
        table.attrs["left_out"] = sums.left_out[name]._asdict()
    return table


def probabilities(posterior: Posterior, least: float) -> PlainTable:
    """List the chain's own probabilities from `least` up, in order of time."""
    probs = posterior.label_probs
    steps, places = np.nonzero((probs >= least) & (probs > 0) & (posterior.seconds > 0)[:, None])
    return {
        "subject": repeated(posterior.track.subject, len(steps)),
        "time": posterior.clock.start_of(posterior.times)[steps],
        "place": Labels(places.astype(np.int32), list(posterior.space.labels)),
        "probability": probs[steps, places],
    }


def visits(posterior: Posterior) -> PlainTable:
    """List the runs. One ends at a split of the record, but not at a change of the clock."""
    timeline, clock = posterior.timeline, posterior.clock
    rows, (places, labels) = np.flatnonzero(posterior.seconds), timeline["place"]
    sequences = np.append(0, np.cumsum(~posterior.continues))[rows]
    changes = (places[1:] != places[:-1]) | (sequences[1:] != sequences[:-1])
    bounds = np.flatnonzero(np.concatenate([[True], changes, [True]]))
    firsts, stops = bounds[:-1], bounds[1:]

    ends = posterior.times[rows[stops - 1]] + 1
    for start, stop in zip(*clock.skipped_steps(ends), strict=True):
        ends[ends == start] = stop
    return {
        "subject": repeated(posterior.track.subject, len(firsts)),
        "place": Labels(places[firsts], labels),
        "start": timeline["time"][firsts],
        "end": clock.start_of(ends),
        "sightings": np.add.reduceat(timeline["observed"], firsts, dtype=np.int64),
        "probability": np.add.reduceat(timeline["probability"], firsts) / (stops - firsts),
    }


def presence(posterior: Posterior, request: Request) -> tuple[Totals, Intervals]:
    """Give one subject's part of the occupancy, and the steps that its sequences cover."""
    labels, times, is_real = posterior.space.labels, posterior.times, posterior.seconds > 0
    steps, places = np.nonzero((posterior.label_probs > NEGLIGIBLE) & is_real[:, None])
    cells = pack(times[steps], [places], len(labels)), posterior.label_probs[steps, places]
    paths = (pack(times, [path], len(labels)) for path in posterior.paths(request))
    totals = Totals.of_subject(labels, (1, 1), cells, float(is_real.sum()), paths, request)
    splits = ~posterior.continues
    spans = Intervals(times[np.append(True, splits)], times[np.append(splits, True)] + 1)
    return totals, spans


def occupancy(
    totals: Totals, spans: Intervals, clock: Clock, request: Request
) -> tuple[Iterator[PlainTable], LeftOut]:
    """Make blocks of the table, in order of time and place."""
    edges = [np.sort(each) for each in spans]

    def table(rows: Listed) -> PlainTable:
        begun, ended = (np.searchsorted(each, rows.times, "right") for each in edges)
        columns = {"time": clock.start_of(rows.times), "place": rows.places[0]}
        return columns | {"subjects": rows.amounts, "tracked": begun - ended} | rows.bounds

    blocks, left_out = totals.published(0, request, by_place=False)
    return map(table, blocks), left_out
