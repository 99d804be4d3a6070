"""Choose each subject's states, and fit its model under a cohort's prior."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.base import clone

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.covariates import fitted_names
from adhmm_sklearn.estimator.fitting import InMemory
from adhmm_sklearn.events.places import StateSpace
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.model.sequences import MISSING
from adhmm_sklearn.subjectwise import constants, legacy
from adhmm_sklearn.subjectwise.counts import MoveCounts, PlaceCounts
from adhmm_sklearn.subjectwise.models import Track
from adhmm_sklearn.subjectwise.parallel import map_subjects
from adhmm_sklearn.subjectwise.prior import PopulationPrior, shared_curves
from adhmm_sklearn.subjectwise.records import Record, joint_X
from adhmm_sklearn.subjectwise.settings import Settings
from adhmm_sklearn.subjectwise.unseen import good_turing, reserve_time


@dataclass(frozen=True, eq=False)
class TrackFitter:
    """All that goes into a subject's model besides its own record."""

    settings: Settings
    space: StateSpace  # of the whole log; unless it is pooled, only its last place is used
    prior: PopulationPrior
    is_passing: bool = False  # whether the models only locate, and are then thrown away

    def fit_subjects(self, records: dict[Any, Record], failures: dict[Any, str]) -> list[Track]:
        """Fit every subject, and add to `failures` those that cannot be fitted."""
        settings = self.settings
        if settings.pooled:
            return self._fit_pooled(records)
        tracks = (self.track(subject, record) for subject, record in records.items())
        return fit_tracks(tracks, len(records), failures, settings, self.is_passing)

    def track(self, subject: Any, record: Record) -> Track:
        """Choose a subject's states, and make its model, which is still to be fitted."""
        binner, own, everybody = self.settings.binner, MoveCounts.of([record]), self.prior.counts
        record, pools = record.centred(self.settings.centres), self.prior.estimate.best.pooling
        places = record.main_places(binner.max_places, binner.min_count)
        if pools and (room := min(constants.MAX_PASSED, binner.max_places - len(places))):
            places = np.append(places, everybody.passed_by(own, places, room))
        space = self._space_of(places)
        counts = own.among(space.places)
        track = Track(subject, record, space, self._model(space, counts, record), counts)
        if not self.settings.reserves:
            return track
        explained: Any = False
        if pools:  # a place on the others' routes has a state even if unseen
            theirs = everybody.among(space.places)
            routes = theirs.moves > counts.moves
            were_there = theirs.by_place[1] > counts.by_place[1]
            explained = (routes.any(axis=0) | routes.any(axis=1)) & were_there
        share = good_turing(record, space.places, explained)
        return track._replace(reserves=True, other_share=share)

    def _space_of(self, places: Iterable[Any]) -> StateSpace:
        return replace(self.space, places=label_array([*places, self.space.places[-1]]))

    def _fit_pooled(self, records: dict[Any, Record]) -> list[Track]:
        own, settings = MoveCounts.of(records.values()), self.settings
        records = {subject: each.centred(settings.centres) for subject, each in records.items()}
        space = self._space_of(place for place in self.space.places[:-1] if own.sightings[place])
        model = self._model(space, counts := own.among(space.places))
        X = joint_X(((record, space.places) for record in records.values()), fitted_names(model))
        model.set_params(n_jobs=settings.n_jobs, verbose=settings.verbose)
        if not settings.reserves:
            model.fit(X)
        else:
            model.fit(source := InMemory.of(model, X))
            is_shared = np.array([own.sightings[place] > 1 for place in space.places])
            sizes = [len(record.seen.rows) for record in records.values()]
            shares = [good_turing(record, space.places, is_shared) for record in records.values()]
            if share := float(np.average(shares, weights=sizes)):
                reserve_time(model, source.prepared, share)
        model.set_params(n_jobs=None, verbose=False)
        return [
            Track(subject, record, space, model, counts, reserves=settings.reserves)
            for subject, record in records.items()
        ]

    def _model(
        self, space: StateSpace, own: PlaceCounts, record: Record | None = None
    ) -> ActivityDrivenHMM:
        settings, arguments = self.settings, dict(self.settings.effects)
        if not settings.as_given:
            arguments |= self.prior.arguments(space, own) | {"closures": space.closures()}
        if settings.is_given:  # cloned, since its arrays and generator are the user's
            if (population := self.prior.population) is not None:
                arguments |= shared_curves(settings.template, population, space, legacy.CONTRAST)
            return clone(settings.template).set_params(**arguments)
        if self.is_passing and space.away is None:
            # Every place has the same chance of a sighting, so its curve says nothing of places.
            arguments["emission_activity"] = None
            if not self.prior.estimate.best.freedom:
                arguments |= {"transition_activity": None, "period": None, "weekly": False}
        model = ActivityDrivenHMM(**self._defaults | arguments)
        is_plain = space.away is None and not settings.effects
        if record and is_plain and not isinstance(model.emission_activity, str):
            _start_near_the_answer(model, record, space.places)
        return model

    @cached_property
    def _defaults(self) -> dict[str, Any]:
        return self.settings.template.get_params()


def fit_tracks(
    tracks: Iterable[Track],
    n_tracks: int,
    failures: dict[Any, str],
    settings: Settings,
    is_passing: bool = False,
) -> list[Track]:
    """Fit tracks as they come, so that other processes need not wait until all are made."""
    waiting: dict[Any, Track] = {}
    fit = partial(Track.fit, is_passing=is_passing)
    noted = (waiting.setdefault(track.subject, track) for track in tracks)
    work = failures, "Fitting", settings.n_jobs, settings.verbose
    fitted = map_subjects(fit, noted, n_tracks, *work)
    return [waiting.pop(subject)._replace(model=model) for subject, model in fitted]


def _start_near_the_answer(model: ActivityDrivenHMM, record: Record, places: np.ndarray) -> None:
    """Set the arguments that spare a subject's fit work. Its curve of sightings must be given."""
    n, curve = len(places), model.emission_activity
    # Every place has the same chance of a sighting, so the path has no bearing on that chance.
    steps = record.stepwise()
    is_listening = (steps.symbols != MISSING) & (steps.in_stay is None or ~steps.in_stay)
    times = steps.times[is_listening]
    exposure = len(times) if curve is None else np.asarray(curve)[times % np.size(curve)].sum()
    n_seen = np.count_nonzero(steps.symbols[is_listening])
    detection = min((n_seen + 0.5) / (exposure + 1), constants.HIGHEST_CHANCE)
    model.emission_rates_init, model.params = detection * np.eye(n), "st"
    if len(record.seen.rows):
        start_at_prior(model)
        firsts = record.seen_among(places)[np.append(True, ~record.seen.joined)]
        starts = np.bincount(firsts, minlength=n) + model.prior_strength / n
        model.startprob_init = starts / starts.sum()


def start_at_prior(model: ActivityDrivenHMM) -> None:
    """Have a fit start at the rates that its prior expects. `move_prior` must hold shares."""
    learned = isinstance(model.transition_activity, str)
    moving = model.transition_activity_prior if learned else model.transition_activity
    leave = np.asarray(model.leave_prior) / (1 if moving is None else np.asarray(moving).mean(0))
    leave = np.minimum(leave, constants.HIGHEST_CHANCE)
    model.transition_rates_init = model.move_prior * leave[:, None]
