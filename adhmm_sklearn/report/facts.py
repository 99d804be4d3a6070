"""What a run found, gathered a subject at a time for the summary and the report."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.plain_table import PlainTable, as_frame
from adhmm_sklearn.messages.text import count
from adhmm_sklearn.report.moves import Moves
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.track import Track

MAX_DETAILED = 12
_TRACE = 0.005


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
    n_places: int
    n_away: int
    certainty: float


class Detail(NamedTuple):
    """More about one of the most often seen subjects."""

    track: Track
    timeline: pd.DataFrame
    residency: pd.DataFrame
    moves: Moves


class RunSummary:
    """The facts of a run.

    `hours`, `sightings` and `visitors` (the subjects seen there) are by place, over all subjects.
    """

    def __init__(
        self, name: str, models: Models, cohort: Cohort, tracks: list[Track], min_subjects: int = 1
    ) -> None:
        self.name, self.models, self.clock, self.binning = name, models, cohort.clock, cohort.report
        self.min_subjects, self.other = min_subjects, cohort.places[-1]
        self.n_places = cohort.n_places
        self.subjects: list[Subject] = []
        self.details: dict[Any, Detail] = {}
        self.hours: dict[Any, float] = {}
        self.sightings, self.visitors = Counter[Any](), Counter[Any]()
        self.moves = Moves(self.clock.step)
        self._tracks = {track.subject: track for track in tracks}
        busiest = sorted(tracks, key=lambda track: -len(track.record.seen.rows))
        self.detailed = {track.subject for track in busiest[:MAX_DETAILED]}

    def add(self, subject: Any, tables: dict[str, PlainTable]) -> None:
        """Take in a subject's own rows of the tables, and a `detailed` one's "hourly" flows."""
        track, timeline, residency = self._tracks[subject], tables["timeline"], tables["residency"]
        record, places = track.record, track.space.places
        seen_at = places[record.seen_among(places)]
        self.subjects.append(self._figures(track, timeline, len(set(seen_at))))
        self.sightings.update(seen_at)
        self.visitors.update(set(seen_at))
        visited = track.space.labels[residency["place"].codes]
        for place, hours in zip(visited, residency["hours"].tolist(), strict=True):
            self.hours[place] = self.hours.get(place, 0) + hours
        self.moves.add_sightings(seen_at, record.seen.joined)
        # Flows are taken as they are written, so that the page names none that is left out.
        if "flows" in tables:
            self.moves.add_flows(tables["flows"])
        if "hourly" in tables:
            moves = Moves(self.clock.step)
            moves.add_flows(tables["hourly"])
            moves.add_sightings(seen_at, record.seen.joined)
            small = as_frame(timeline, categorical=True)
            self.details[subject] = Detail(track, small, as_frame(residency), moves)

    def _figures(self, track: Track, timeline: PlainTable, n_places: int) -> Subject:
        seen, times = timeline["observed"], timeline["time"]
        away = timeline["place"].codes >= len(track.space.places)
        sizes = len(seen), int(seen.sum()), n_places, int(away.sum())
        stated = timeline["probability"][~seen & ~away]
        first, last = pd.Timestamp(times[0]), pd.Timestamp(times[-1])
        return Subject(track.subject, first, last, *sizes, stated.mean() if len(stated) else np.nan)

    def places(self) -> list[Any]:
        """List the places, from the most hours down. Being out of range is none of them."""
        left_out, total = {self.models.away}, sum(self.hours.values())
        # Every model keeps a trace of time for "other", even if no sighting is folded into it.
        if not self.sightings[self.other] and self.hours.get(self.other, 0) < _TRACE * total:
            left_out.add(self.other)
        return sorted((p for p in self.hours if p not in left_out), key=lambda p: -self.hours[p])

    def summary(self) -> list[str]:
        """Tell the run in a few sentences."""
        choice = self.models.choice
        # The check is of the fitted log, which after `predict` is not this one.
        verdict = choice.verdict if choice.check is None else f"The fit's check: {choice.verdict}"
        unchecked = "The fit was not checked, so its probabilities may be too sure."
        return [*self.reading(), *self.locating(), verdict or unchecked]

    def reading(self) -> list[str]:
        """Tell how the log's events became sightings."""
        binning, tz = self.binning, self.clock.tz
        clock = "the log's own clock" if tz is None else f"the clock of {tz}"
        lines = [
            f"Read {count(binning.n_rows, 'event')} at {count(self.n_places, 'place')}: "
            f"{count(binning.n_sightings, 'sighting')} in steps of "
            f"{_duration(self.clock.step)} on {clock}."
        ]
        if binning.n_duplicates:
            lines.append(f"Dropped {count(binning.n_duplicates, 'duplicate')}.")
        if binning.n_merged:
            lines.append(
                f"Merged {count(binning.n_merged, 'event')} into a step that had another "
                f"({binning.n_outvoted:,} at a place that the step did not keep)."
            )
        return lines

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


def _duration(seconds: int) -> str:
    size, unit = next(u for u in [(3600, "h"), (60, "min"), (1, "s")] if seconds % u[0] == 0)
    return f"{seconds // size} {unit}"
