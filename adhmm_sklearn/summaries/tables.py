"""The tables: `summarise` each subject, and add the summaries to `Sums`."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import DAY, HOUR, Clock, Intervals
from adhmm_sklearn.events.timeline import PlainTable, as_frame, n_rows, repeated, stacked
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.summaries.posterior import Moves, Posterior, TrackLike, bounds
from adhmm_sklearn.summaries.request import LeftOut, Request
from adhmm_sklearn.summaries.totals import NEGLIGIBLE, Listed, RunningTotals, Totals, add_up, pack

TABLES = ("visits", "residency", "flows", "occupancy")

# Hours of the day, from and to.
NIGHT = (0, 6)
WORKING_HOURS = (9, 17)
# The least share of the working hours that makes a place somebody's work.
WORK_SHARE = 0.2
# A longer step cannot tell night from day.
_LONGEST_STEP = 8 * HOUR

# Among thousands of places, every pair would have a trace of a move in every hour. So a subject
# keeps this many pairs in a group, enough for 100 places, and any others above a trace.
_MAX_PAIRS = 2**15
_TRACE = 1e-3


class Presence(NamedTuple):
    """Where some subjects were, and the steps that each of their sequences covers."""

    totals: Totals
    spans: Intervals


class Summary(NamedTuple):
    """One subject's finished rows of some tables, and its parts of those that are sums."""

    rows: dict[str, PlainTable]
    left_out: LeftOut | None = None  # of its rows of the flows by subject
    moves: Totals | None = None
    present: Presence | None = None


def summarise(track: TrackLike, clock: Clock, names: Collection[str], request: Request) -> Summary:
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
    within = np.clip(starts + clock.step, earliest, latest) - np.clip(starts, earliest, latest)
    return within / clock.step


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
    steps, origins, destinations = posterior.changes_seen()
    seen = index(groups[steps], [origins, destinations])
    return Totals.of_subject(space.labels, (2, n_hours), cells, total, paths, request, seen)


def _floor(moves: np.ndarray) -> float:
    """Give the amount up to which one subject's moves in a group are dropped."""
    if len(moves) <= _MAX_PAIRS:
        return NEGLIGIBLE
    return np.clip(np.partition(moves, -_MAX_PAIRS - 1)[-_MAX_PAIRS - 1], NEGLIGIBLE, _TRACE)


def _groups(posterior: Posterior, by: tuple[str, ...]) -> np.ndarray:
    """Give the hour in which each step starts, counted from the epoch.

    Its date or its hour of the day is zero if the flows are not by that.
    """
    times, clock = posterior.times, posterior.clock
    # The chain moves on through steps that the clock skips. Those moves go to the step before.
    real = np.maximum.accumulate(np.arange(len(times)) * (posterior.seconds > 0))
    dates, hours = np.divmod((times[real] + clock.origin) * clock.step // HOUR, 24)
    return 24 * dates * ("date" in by) + hours * ("hour" in by)


def flows(totals: Totals, request: Request) -> tuple[Iterator[PlainTable], LeftOut]:
    """Make blocks of the table from a result of `add_up`, by origin, destination and time."""

    def table(rows: Listed) -> PlainTable:
        columns: PlainTable = dict(zip(("origin", "destination"), rows.places, strict=True))
        if "date" in request.by:
            columns["date"] = Clock(DAY, None).start_of(rows.times)
        if "hour" in request.by:
            columns["hour"] = rows.parts
        return columns | {"moves": rows.amounts} | rows.bounds | {"seen": rows.seen}

    blocks, left_out = totals.published(request.min_moves, request, by_place=True)
    return map(table, blocks), left_out


def presence(posterior: Posterior, request: Request) -> Presence:
    """Give one subject's part of the occupancy."""
    labels, times, is_real = posterior.space.labels, posterior.times, posterior.seconds > 0
    steps, places = np.nonzero((posterior.label_probs > NEGLIGIBLE) & is_real[:, None])
    cells = pack(times[steps], [places], len(labels)), posterior.label_probs[steps, places]
    paths = (pack(times, [path], len(labels)) for path in posterior.paths(request))
    totals = Totals.of_subject(labels, (1, 1), cells, float(is_real.sum()), paths, request)
    splits = ~posterior.continues
    spans = Intervals(times[np.append(True, splits)], times[np.append(splits, True)] + 1)
    return Presence(totals, spans)


def occupancy(
    present: Presence, clock: Clock, request: Request
) -> tuple[Iterator[PlainTable], LeftOut]:
    """Make blocks of the table, in order of time and place."""
    spans = [np.sort(each) for each in present.spans]

    def table(rows: Listed) -> PlainTable:
        begun, ended = (np.searchsorted(each, rows.times, "right") for each in spans)
        columns = {"time": clock.start_of(rows.times), "place": rows.places[0]}
        return columns | {"subjects": rows.amounts, "tracked": begun - ended} | rows.bounds

    blocks, left_out = present.totals.published(0, request, by_place=False)
    return map(table, blocks), left_out
