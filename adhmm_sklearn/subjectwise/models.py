"""All that a fit found, and its use on a log."""

from dataclasses import replace
from typing import Any, NamedTuple

from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binner import bin_as_fitted, clock_of
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.notices import warn
from adhmm_sklearn.messages.text import some
from adhmm_sklearn.subjectwise.calibration import Calibration
from adhmm_sklearn.subjectwise.check import Band
from adhmm_sklearn.subjectwise.choice import Choice
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.parallel import warn_of_failures
from adhmm_sklearn.subjectwise.plan import place_table
from adhmm_sklearn.subjectwise.recipes import Recipe
from adhmm_sklearn.subjectwise.track import Track, warn_of_places

# The key of a pooled model, in the place of a subject.
EVERYONE = None


class Models(NamedTuple):
    """A fitted binner and models. The dictionaries are by subject, or hold `EVERYONE` alone."""

    binner: EventBinner
    estimators: dict[Any, ActivityDrivenHMM]
    spaces: dict[Any, StateSpace]
    failures: dict[Any, str]
    n_sightings: dict[Any, int]
    choice: Choice
    population: ActivityDrivenHMM | None = None

    @classmethod
    def of(cls, model: Any) -> "Models":
        """Read the fitted attributes of a `SubjectwiseHMM`."""
        check_is_fitted(model)
        table = place_table(model.places, model.binner_, clock_of(model.binner_))
        spaces = {s: StateSpace(places, model.away_, table) for s, places in model.places_.items()}
        recipe = model.recipe_ and Recipe(model.recipe_, model.pooling_)
        calibration = model.calibration_ and Calibration(*model.calibration_)
        bands = tuple(Band(*band) for band in model.check_bands_)
        choice = Choice(recipe, calibration, model.check_, model.verdict_, bands)
        fitted = model.estimators_, spaces, model.failures_, model.n_sightings_
        return cls(model.binner_, *fitted, choice, model.population_)

    def assign_to(self, model: Any) -> None:
        """Undo `of`. The attributes are of plain types, which pickles can always read."""
        recipe, calibration, model.check_, model.verdict_, bands = self.choice
        model.check_bands_ = tuple(map(tuple, bands))
        model.recipe_, model.pooling_ = recipe or (None, 0.0)
        model.calibration_ = calibration and tuple(calibration)
        model.binner_, model.population_ = self.binner, self.population
        model.estimators_, model.failures_ = self.estimators, self.failures
        model.places_ = {subject: space.places for subject, space in self.spaces.items()}
        model.n_sightings_, model.away_ = self.n_sightings, self.away

    @property
    def pooled(self) -> bool:
        """Whether all subjects have one model."""
        return EVERYONE in self.estimators

    @property
    def away(self) -> str | None:
        """The label of being out of range, if the models have that."""
        return next(iter(self.spaces.values())).away

    def with_places(self, places: Any, clock: Clock) -> "Models":
        """Take deployments and coordinates from a table of places, on a clock."""
        table = place_table(places, self.binner, clock)
        return self._replace(
            spaces={s: replace(each, table=table) for s, each in self.spaces.items()}
        )

    def bin(self, log: Any, compact: bool, clock: Clock | None = None) -> Cohort:
        """Bin a log as the fitted one was, and warn of what that skips, folds or splits."""
        cohort = Cohort.of(bin_as_fitted(self.binner, log, clock), self.binner.places_, compact)
        warn(cohort.report.notices)
        return cohort

    def tracks(self, cohort: Cohort) -> list[Track]:
        """Give each subject that has a model, and warn of what is folded or left out."""
        known = self.estimators.keys() | self.failures.keys()
        if not self.pooled and (unknown := [s for s in cohort.records if s not in known]):
            raise InputError(
                "unknown_subjects",
                "There is no model for the subjects {subjects}, who were not in the fitted log. "
                "Fit them too; to hold data out, split by time with EventTimeSplit.",
                subjects=some(unknown),
            )
        warn_of_failures({s: self.failures[s] for s in cohort.records if s in self.failures})
        tracks = []
        for subject, record in cohort.records.items():
            if (key := EVERYONE if self.pooled else subject) in self.estimators:
                fitted = self.spaces[key], self.estimators[key], self.choice.calibration
                track = Track(subject, record, *fitted, self.n_sightings.get(subject, 0))
                tracks.append(track.with_deployments())
        warn_of_places(tracks, folding=not self.pooled)
        return tracks
