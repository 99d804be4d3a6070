"""What a run found, gathered a subject at a time for the summary and the report."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.cli.storage import Models, Track
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events.clock import DAY
from adhmm_sklearn.messages.text import count

MAX_DETAILED = 24
_MAX_BINS = 48


class Subject(NamedTuple):
    """One subject in figures. `certainty` is the mean probability where it was not seen."""

    label: Any
    first: pd.Timestamp
    last: pd.Timestamp
    n_steps: int
    n_sightings: int
    n_places: int
    certainty: float


class Detail(NamedTuple):
    """More about one of the most often seen subjects.

    `moves` has a row for each origin and destination, and a column for each part of the day.
    """

    track: Track
    timeline: pd.DataFrame
    moves: pd.DataFrame


class RunSummary:
    """The facts of a run. `notes` is what was assumed, skipped, folded, split or left out."""

    def __init__(
        self, name: str, models: Models, log: pd.DataFrame, tracks: list[Track], notes: list[str]
    ) -> None:
        self.name, self.models, self.notes = name, models, notes
        self.binning, self.n_places = models.binner.report(log), log["place"].nunique()
        self.subjects: list[Subject] = []
        self.details: dict[Any, Detail] = {}
        busiest = sorted(tracks, key=lambda track: -track.n_sightings)[:MAX_DETAILED]
        self._detailed = {track.subject for track in busiest}

    @property
    def pooled(self) -> bool:
        """Whether all subjects have one model."""
        return isinstance(self.models.estimator, ActivityDrivenHMM)

    def add(self, track: Track, timeline: pd.DataFrame) -> None:
        """Take in a subject's timeline."""
        seen, times = timeline["observed"].to_numpy(), timeline["time"]
        n_places = timeline["place"][seen].nunique()
        sizes = len(timeline), track.n_sightings, n_places
        certainty = timeline["probability"][~seen].mean()
        self.subjects.append(Subject(track.subject, times.min(), times.max(), *sizes, certainty))
        if track.subject in self._detailed:
            small = timeline.astype({"subject": "category", "place": "category"})
            moves = _moves(track, self.models.binner.period_)
            self.details[track.subject] = Detail(track, small, moves)

    def summary(self) -> list[str]:
        """Tell the run in a few sentences."""
        binning, binner, subjects = self.binning, self.models.binner, self.subjects
        clock = "the log's own clock" if binner.tz_ is None else f"the clock of {binner.tz_}"
        who = count(len(subjects), "subject")
        lines = [
            f"Read {count(binning.n_rows, 'event')} at {count(self.n_places, 'place')}: "
            f"{count(binning.n_sightings, 'sighting')} in steps of "
            f"{_duration(DAY // binner.period_)} on {clock}."
        ]
        if binning.n_duplicates:
            lines.append(f"Dropped {count(binning.n_duplicates, 'duplicate')}.")
        if binning.n_merged:
            lines.append(
                f"Merged {count(binning.n_merged, 'event')} into a step that had another "
                f"({binning.n_outvoted:,} at a place that the step did not keep)."
            )
        lines.append(
            f"Located {who} from {min(s.first for s in subjects).date()} to "
            f"{max(s.last for s in subjects).date()}, with "
            f"{'one pooled model' if self.pooled else 'a model for each'}."
        )
        unseen = np.array([subject.n_steps - subject.n_sightings for subject in subjects])
        if unseen.any():
            certainty = np.nansum(unseen * [subject.certainty for subject in subjects])
            lines.append(
                f"Filled in {unseen.sum():,} of {sum(s.n_steps for s in subjects):,} steps, where "
                f"the chosen place has a mean probability of {certainty / unseen.sum():.0%}."
            )
        return lines


def _duration(seconds: int) -> str:
    size, unit = next(u for u in [(3600, "h"), (60, "min"), (1, "s")] if seconds % u[0] == 0)
    return f"{seconds // size} {unit}"


def _moves(track: Track, steps_per_day: int) -> pd.DataFrame:
    n_bins = max(n for n in range(1, _MAX_BINS + 1) if steps_per_day % n == 0)
    flows, pairs = (
        track.model.expected_flows(track.X),
        pd.MultiIndex.from_product([track.places] * 2),
    )
    counts = flows.reshape(-1, n_bins, steps_per_day // n_bins, len(pairs)).sum(axis=(0, 2)).T
    return pd.DataFrame(counts, pairs)[counts.any(axis=1)]
