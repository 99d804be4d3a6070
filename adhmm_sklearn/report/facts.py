"""What a run found, gathered a subject at a time for the summary and the report."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.text import count
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.track import Track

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
    """The facts of a run."""

    def __init__(
        self, name: str, models: Models, cohort: Cohort, tracks: list[Track], min_subjects: int = 1
    ) -> None:
        self.min_subjects = min_subjects
        self.name, self.models, self.clock, self.binning = name, models, cohort.clock, cohort.report
        symbols = np.unique(np.asarray(cohort.X["symbol"]))
        named = (symbols > 0) & (symbols < len(cohort.places))
        self.n_places = int(named.sum()) + len(self.binning.folded)
        self.subjects: list[Subject] = []
        self.details: dict[Any, Detail] = {}
        busiest = sorted(tracks, key=lambda track: -len(track.record.seen.rows))
        self._detailed = {track.subject: track for track in busiest[:MAX_DETAILED]}

    def add(
        self, subject: Any, timeline: pd.DataFrame, residency: pd.DataFrame, flows: pd.DataFrame
    ) -> None:
        """Take in a subject's timeline, its residency, and its flows by hour, however small."""
        seen, times = timeline["observed"].to_numpy(), timeline["time"]
        sizes = len(timeline), int(seen.sum()), timeline["place"][seen].nunique()
        certainty = timeline["probability"][~seen].mean()
        self.subjects.append(Subject(subject, times.min(), times.max(), *sizes, certainty))
        if track := self._detailed.get(subject):
            small = timeline.astype({"subject": "category", "place": "category"})
            self.details[subject] = Detail(track, small, _moves(track, self.clock.period))

    def summary(self) -> list[str]:
        """Tell the run in a few sentences."""
        binning, tz, subjects = self.binning, self.clock.tz, self.subjects
        clock = "the log's own clock" if tz is None else f"the clock of {tz}"
        who = count(len(subjects), "subject")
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
        lines.append(
            f"Located {who} from {min(s.first for s in subjects).date()} to "
            f"{max(s.last for s in subjects).date()}, with "
            f"{'one pooled model' if self.models.pooled else 'a model for each'}."
        )
        unseen = np.array([subject.n_steps - subject.n_sightings for subject in subjects])
        if unseen.any():
            certainty = np.nansum(unseen * [subject.certainty for subject in subjects])
            lines.append(
                f"Filled in {unseen.sum():,} of {sum(s.n_steps for s in subjects):,} steps, where "
                f"the chosen place has a mean probability of {certainty / unseen.sum():.0%}."
            )
        return [*lines, *filter(None, [self.models.choice.verdict])]


def _duration(seconds: int) -> str:
    size, unit = next(u for u in [(3600, "h"), (60, "min"), (1, "s")] if seconds % u[0] == 0)
    return f"{seconds // size} {unit}"


def _moves(track: Track, steps_per_day: int) -> pd.DataFrame:
    n_bins = max(n for n in range(1, _MAX_BINS + 1) if steps_per_day % n == 0)
    by_label = track.space.by_label
    flows = by_label(by_label(track.model.expected_flows(track.X)).swapaxes(1, 2)).swapaxes(1, 2)
    pairs = pd.MultiIndex.from_product([track.space.labels] * 2)
    counts = flows.reshape(-1, n_bins, steps_per_day // n_bins, len(pairs)).sum(axis=(0, 2)).T
    return pd.DataFrame(counts, pairs)[counts.any(axis=1)]
