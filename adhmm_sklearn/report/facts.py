"""What a run found, gathered a subject at a time for the summary and the report."""

from collections.abc import Sequence
from math import lcm
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import HOUR
from adhmm_sklearn.events.timeline import PlainTable, as_frame, rows_of
from adhmm_sklearn.messages.text import Option, count
from adhmm_sklearn.report.effects import tell_effects
from adhmm_sklearn.report.reading import tell_reading
from adhmm_sklearn.subjectwise.models import Models, Track
from adhmm_sklearn.subjectwise.records import Cohort
from adhmm_sklearn.summaries.request import Request

# Fewer expected moves than this are the prior's, not the records'.
_LEAST_MOVES = 0.5
# Some hours stand out if their share of the moves is so many standard errors above an even one.
_STANDING_OUT = 3
# A move is *inferred* if the model expects more than this many for each one that is seen.
_MOST_PER_SEEN = 5
# So many pieces of a table are summed into one, so that memory does not grow with the subjects.
_MAX_PIECES = 200
_ENDS = ["origin", "destination"]

# With fewer moves seen, their time of day is chance, or the prior's.
FEWEST_FOR_PATTERN = 10

MAX_DETAILED = 12
# A smaller share of hours is not drawn, and does not get "other" listed.
TRACE = 0.005


class Move(NamedTuple):
    """One origin and destination. `by_time` divides the expected number among parts of the day."""

    origin: Any
    destination: Any
    expected: float
    seen: int
    by_time: np.ndarray | None  # None if too few were seen to tell

    @property
    def inferred(self) -> bool:
        """Whether the sightings show only a small part of it."""
        return self.expected > _MOST_PER_SEEN * self.seen

    @property
    def busiest(self) -> str:
        """The shortest part of the day with over half of these moves, unless chance explains it."""
        if self.by_time is None:
            return ""
        n_parts = len(self.by_time)
        shares = np.tile(self.by_time / self.by_time.sum(), 2)
        for length in range(1, n_parts // 2 + 1):
            held = np.convolve(shares, np.ones(length), "valid")[:n_parts]
            if held.max() > 0.5:
                even, width = length / n_parts, 24 // n_parts
                error = np.sqrt(even * (1 - even) / self.seen)
                start, stop = held.argmax() * width, (held.argmax() + length - 1) % n_parts + 1
                hours = f"{start:02}\N{EN DASH}{stop * width:02} h"
                return hours if held.max() - even > _STANDING_OUT * error else ""
        return ""


class MainMoves:
    """Rows of flows, added up by origin and destination. With time away, they are trips."""

    def __init__(self, step: int, unlisted: Sequence[Any] = (), rank_by: str = "moves") -> None:
        self._unlisted, self._rank_by = unlisted, rank_by
        # Every part of the day must hold the same number of steps, or some would look busier.
        self._hours_in_part = lcm(step, HOUR) // HOUR
        self._pieces: list[pd.DataFrame] = []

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
        piece["seen"] = np.bincount(cells // n_parts, flows["seen"], len(piece)).astype(np.int64)
        self._pieces.append(piece.join(pd.DataFrame(by_time.astype(np.float32), copy=False)))
        if len(self._pieces) >= _MAX_PIECES:
            self._pieces = [
                self.flows.groupby(_ENDS, sort=False, observed=True).sum().reset_index()
            ]

    @property
    def flows(self) -> pd.DataFrame:
        """The `origin`, `destination`, `moves` and `seen`, and the moves by part of the day.

        A pair of places may have several rows.
        """
        return pd.concat(self._pieces, ignore_index=True)

    def main(self, n_moves: int) -> list[Move]:
        """List the largest moves from place to place."""
        flows = self.flows
        rows = np.flatnonzero(~flows[_ENDS].isin(self._unlisted).any(axis=1))
        pairs = (
            flows[_ENDS].take(rows).groupby(_ENDS, sort=False, observed=True).ngroup().to_numpy()
        )
        ranks, moves = np.bincount(pairs, flows[self._rank_by].take(rows)), []
        order = np.argsort(-ranks, kind="stable")[:n_moves]
        for pair in order[ranks[order] >= _LEAST_MOVES]:
            own = flows.take(rows[pairs == pair])
            ends, seen = (own["origin"].iloc[0], own["destination"].iloc[0]), int(own["seen"].sum())
            by_time = own.iloc[:, 4:].to_numpy(float).sum(axis=0)
            is_timed = seen >= FEWEST_FOR_PATTERN and len(by_time) > 1 and by_time.any()
            moves.append(Move(*ends, own["moves"].sum(), seen, by_time if is_timed else None))
        return moves


class Subject(NamedTuple):
    """One subject in figures.

    Of its steps with no sighting, `n_away` are most probably out of range, and `certainty` is the
    mean probability at the others.
    """

    label: Any
    first: pd.Timestamp
    last: pd.Timestamp
    n_steps: int
    n_sightings: int
    n_away: int
    certainty: float


class Detail(NamedTuple):
    """More about one of the subjects with most sightings."""

    track: Track
    timeline: pd.DataFrame
    residency: pd.DataFrame
    observed: pd.DataFrame  # indexed by place
    moves: MainMoves

    def main_hours(self) -> dict[Any, float]:
        """Give the hours at the places that its timeline shows, or that have more than a trace."""
        rows = self.residency
        shown = rows["place"].isin(self.timeline["place"].unique()) | (rows["share"] >= TRACE)
        return dict(zip(rows["place"][shown], rows["hours"][shown], strict=True))


class RunSummary:
    """The facts of a run.

    `hours` are the model's, by place and over all subjects. `by_place` and `by_subject` are the
    log's own, whatever the step: the `events`, and how many subjects or places were `seen`.
    """

    def __init__(
        self,
        name: str,
        models: Models,
        cohort: Cohort,
        tracks: list[Track],
        request: Request,
        is_new_fit: bool = True,
    ) -> None:
        self.is_new_fit = is_new_fit
        self.name, self.models, self.clock, self.binning = name, models, cohort.clock, cohort.report
        self.min_subjects, self.interval = request.min_subjects, request.interval
        self.other = cohort.places[-1]
        self.effects = tell_effects(models.effects)
        self.reading = tell_reading(cohort)
        self.subjects: list[Subject] = []
        self.details: dict[Any, Detail] = {}
        self.hours: dict[Any, float] = {}
        self._observed = as_frame(cohort.observed, categorical=True)
        self.by_place, self.by_subject = (
            self._observed.groupby(key, observed=True)["events"]
            .agg(events="sum", seen="size")
            .to_dict("index")
            for key in ("place", "subject")
        )
        self.n_changes_seen, self._n_lumped = 0, 0
        self.moves = self._new_moves()
        self._tracks = {track.subject: track for track in tracks}
        busiest = sorted(tracks, key=lambda track: -len(track.record.seen.rows))
        self.detailed = {track.subject for track in busiest[:MAX_DETAILED]}

    def add(self, subject: Any, tables: dict[str, PlainTable]) -> None:
        """Take in a subject's own rows of the tables, and a `detailed` one's "hourly" flows."""
        track, timeline, residency = self._tracks[subject], tables["timeline"], tables["residency"]
        record, places = track.record, track.space.places
        seen_at = places[record.seen_among(places)]
        self.subjects.append(self._figures(track, timeline))
        self._n_lumped += int((seen_at == self.other).sum())
        self.n_changes_seen += int((record.seen.joined & (seen_at[1:] != seen_at[:-1])).sum())
        visited = track.space.labels[residency["place"].codes]
        for place, hours in zip(visited, residency["hours"].tolist(), strict=True):
            self.hours[place] = self.hours.get(place, 0) + hours
        # Flows are taken as they are written, so that the page names none that is left out.
        if "flows" in tables:
            self.moves.add_flows(tables["flows"])
        if "hourly" in tables:
            moves = self._new_moves()
            moves.add_flows(tables["hourly"])
            small = as_frame(timeline, categorical=True)
            own = self._observed[self._observed["subject"].isin([subject])].set_index("place")
            self.details[subject] = Detail(track, small, as_frame(residency), own, moves)

    def _new_moves(self) -> MainMoves:
        # Where it stands for unseen places, "other" is so many that its moves would top every list.
        unlisted = [self.other] if self.models.reserves else []
        return MainMoves(self.clock.step, unlisted, "seen" if self.caution else "moves")

    def _figures(self, track: Track, timeline: PlainTable) -> Subject:
        seen, times = timeline["observed"], timeline["time"]
        away = timeline["place"].codes >= len(track.space.places)
        sizes = len(seen), int(seen.sum()), int(away.sum())
        stated = timeline["probability"][~seen & ~away]
        first, last = pd.Timestamp(times[0]), pd.Timestamp(times[-1])
        return Subject(track.subject, first, last, *sizes, stated.mean() if len(stated) else np.nan)

    def places(self) -> list[Any]:
        """List the places, from the most hours down, and last those that only the log has."""
        left_out, total = {self.models.away}, sum(self.hours.values())
        # Every model keeps a trace of time for "other", even if no sighting is lumped into it.
        if not self._n_lumped and self.hours.get(self.other, 0) < TRACE * total:
            left_out.add(self.other)
        places = sorted(self.by_place, key=lambda p: -self.by_place[p]["seen"])
        places = [p for p in dict.fromkeys([*self.hours, *places]) if p not in left_out]
        return sorted(places, key=lambda p: -self.hours.get(p, 0))

    @property
    def caution(self) -> str | None:
        """What the reader must know first, if most hidden sightings were placed wrong."""
        if self.models.selection.caution is None:
            return None
        return "".join(
            f"--{part.name.replace('_', '-')}" if isinstance(part, Option) else str(part)
            for part in self.models.selection.caution.parts
        )

    def summary(self) -> list[str]:
        """Tell the run in a few sentences."""
        verdict = self.models.selection.verdict
        if self.models.selection.check is not None:  # after `predict`, that was of another log
            verdict = f"The fit's cross-validation: {verdict}"
        changes = f"The sightings show {count(self.n_changes_seen, 'change')} of place."
        unchecked = "The fit was not checked, so its probabilities may be too sure."
        return [
            *filter(None, [self.caution]),
            *self.reading,
            *self.locating(),
            verdict or unchecked,
            *self.effects,
            changes,
            *filter(None, [self.models.lower_bound]),
        ]

    def locating(self) -> list[str]:
        """Tell who was located, and how the steps with no sighting were filled in."""
        subjects = self.subjects
        lines = [
            f"Located {count(len(subjects), 'subject')} from "
            f"{min(s.first for s in subjects).date()} to {max(s.last for s in subjects).date()}, "
            f"with {'one pooled model' if self.models.pooled else 'a model for each'}."
        ]
        placed = np.array([s.n_steps - s.n_sightings - s.n_away for s in subjects])
        n_away, n_placed = sum(s.n_away for s in subjects), placed.sum()
        if not n_away + n_placed:
            return lines
        certainty = np.nansum(placed * [s.certainty for s in subjects]) / max(n_placed, 1)
        filled = f"Filled in {n_away + n_placed:,} of {sum(s.n_steps for s in subjects):,} steps"
        sure = f"the chosen place has a mean probability of {certainty:.0%}"
        if self.models.away is None:
            return [*lines, f"{filled}, where {sure}."]
        rest = f", and {n_placed:,} at a place, where {sure}" if n_placed else ""
        return [*lines, f"{filled}: {n_away:,} as {self.models.away!r} (out of range){rest}."]
