"""One subject's record under its model, and the timeline that follows."""

from collections import Counter
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.check_X import Rows
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.plain_table import PlainTable, repeated, rows_of
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.events.timeline import timeline_columns
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message, count, some
from adhmm_sklearn.model.sequences import SILENCE
from adhmm_sklearn.subjectwise.calibration import Calibration
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.record import Record


class Track(NamedTuple):
    """A subject, its record, and the states and model for it. Pooled tracks share those two."""

    subject: Any
    record: Record
    space: StateSpace
    model: ActivityDrivenHMM
    calibration: Calibration | None = None
    n_fitted: int = 0  # the subject's sightings in the fitted log

    @property
    def X(self) -> pd.DataFrame:
        """The rows that the model takes, as a frame."""
        return self.record.X(self.space.places)

    @property
    def rows(self) -> Rows:
        """The same rows, in the form that the model takes quickest."""
        return self.record.rows(self.space.places)

    @property
    def evidence(self) -> float:
        """The sightings behind the set of places. With away states no place can be missing."""
        return max(self.n_fitted, len(self.record.seen.rows)) if self.space.away is None else np.inf

    def stepwise(self) -> "Track":
        """Give the same track with a row for each step."""
        return self._replace(record=self.record.stepwise())

    def with_deployments(self) -> "Track":
        """Mask the model by the space's table of places, which may be newer than the fit."""
        if not self.space.table.deployments:
            return self
        model = copy(self.model)
        model.closures = self.space.closures()
        return self._replace(model=model)

    def posteriors(self) -> np.ndarray:
        """Give the chain's probabilities, of shape (n_rows, n_labels)."""
        return self.space.by_label(self.model.predict_proba(self.rows))

    def timeline(self, clock: Clock, posteriors: np.ndarray | None = None) -> PlainTable:
        """Give the most probable place at each row, but for those that the clock skips."""
        record = self.record
        posteriors = self.posteriors() if posteriors is None else posteriors
        best, skipped = posteriors.argmax(axis=1), clock.skips(record.times)
        columns = timeline_columns(
            clock,
            steps=record.times,
            subjects=repeated(self.subject, len(best)),
            places=Labels(best, list(self.space.labels)),
            probabilities=self._stated(posteriors, best),
            observed=record.symbols > SILENCE,
            durations=record.durations,
        )
        return rows_of(columns, ~skipped) if skipped.any() else columns

    def _stated(self, posteriors: np.ndarray, best: np.ndarray) -> np.ndarray:
        """Calibrate which place it is, given that it is a place. The chance to be away stays."""
        stated, n_places = posteriors[np.arange(len(best)), best], len(self.space.places)
        if self.calibration is not None:
            rows = (self.record.symbols <= SILENCE) & (best < n_places)
            present = 1 - posteriors[rows, n_places:].sum(axis=1)
            stated[rows] = present * self.calibration.apply(stated[rows] / present, self.evidence)
        return stated


def warn_of_places(tracks: list[Track], folding: bool = True) -> None:
    """Say which sightings are at places that have no state, or that did not exist just then."""
    folded, undeployed = Counter[Any](), Counter[Any]()
    for subject, record, space, *_ in tracks:
        is_other = record.seen_among(space.places) == len(space.places) - 1
        folded[subject] = int(is_other.sum()) * folding
        for i, place in enumerate(record.places):
            if (closed := space.table.closed(place)) is not None:
                undeployed[place] += int(
                    closed.contains(record.seen.times[record.seen.places == i]).sum()
                )
    if folded := +folded:
        text = (
            "Folded {n:,} sightings of the subjects {subjects} into 'other': those places are new "
            "to them, or rarer than {max_places=} and {min_count=} allow."
        )
        warn_user(
            Message("folded", text, n=folded.total(), subjects=some(list(folded))), SubjectWarning
        )
    if undeployed := +undeployed:
        text = (
            "Believed {n} at {where} outside the deployments in {places=}. Check those dates, "
            "since nobody is placed there between such sightings."
        )
        n, where = count(undeployed.total(), "sighting"), some(list(undeployed))
        warn_user(Message("undeployed", text, n=n, where=where), SubjectWarning)
