"""Subjects that come after a fit. Each gets a model under the stored prior, which stays as it is.

So a newcomer changes nobody else's results, and its own do not depend on who came with it.
"""

from collections import Counter
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.fitting import one_blas_thread
from adhmm_sklearn.events.binner import bin_as_fitted
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import MAX_PLACES, PlaceTable
from adhmm_sklearn.io.labels import Labels, label_array
from adhmm_sklearn.messages.notices import warn
from adhmm_sklearn.messages.text import InputError, Option, some
from adhmm_sklearn.subjectwise.counts import LogSummary, MoveCounts
from adhmm_sklearn.subjectwise.fitting import holding
from adhmm_sklearn.subjectwise.models import Models, Track
from adhmm_sklearn.subjectwise.population import counted_prior
from adhmm_sklearn.subjectwise.prior import PopulationPrior
from adhmm_sklearn.subjectwise.records import Cohort, Record
from adhmm_sklearn.subjectwise.settings import Settings
from adhmm_sklearn.subjectwise.tracks import TrackFitter, fit_tracks


def check_can_add(models: Models, settings: Settings) -> None:
    """Refuse models whose prior was not kept, and settings that do not suit the fitted ones."""
    if models.pooled:
        return
    if models.prior is None and not settings.as_given:
        raise InputError(
            "no_prior",
            "These models have no stored prior to give to new subjects: they are from before "
            "version 0.4, or their estimator was fitted as it is. Fit all the subjects again.",
        )
    model = next(iter(models.estimators.values()))
    is_given = not (models.prior and models.prior.sets_curves)
    is_changed = {
        "pooled": settings.pooled,
        "away": settings.away != (models.away is not None),
        "step": Options.of(settings.binner).clock.period != models.binner.period_,
        "estimator": settings.is_given != is_given,
        "period": settings.template.period != model.period,
    }
    for name in filter(is_changed.get, is_changed):
        text = "{option} has changed since the fit. Set it back, or fit all the subjects again."
        raise InputError("changed_since_fit", text, option=Option(name, bare=True))


def bin_with_newcomers(
    models: Models, log: Any, clock: Clock | None = None
) -> tuple[Models, Cohort]:
    """Do as `Models.bin`, with a binner that has also learned the places of the newcomers."""
    binner, binned = copy(models.binner), bin_as_fitted(models.binner, log, clock)
    if not models.pooled:
        subjects, places, other = binned.log.subjects, binned.log.places, binner.places_[-1]
        is_new = np.array([subject not in models.estimators for subject in subjects.names])
        seen = places.take(is_new[subjects.codes] & binned.heard).names
        if taken := [place for place in seen if place in (other, models.away)]:
            text = (
                "A new subject was seen at {places}, a name that has a meaning of its own in the "
                "fitted models. Rename that place, or fit all the subjects again."
            )
            raise InputError("reserved_label", text, places=some(taken))
        every = Labels.of(pd.Series(label_array([*binner.places_[:-1], *seen]), dtype=object)).names
        if len(every) > MAX_PLACES:
            text = "With the new subjects there are over {limit:,} places. Fit those on their own."
            raise InputError("too_large", text, limit=MAX_PLACES)
        binner.places_ = label_array([*every, other])
    cohort = Cohort.of(binned, binner.places_, compact=True)
    warn(cohort.report.notices)
    return models._replace(binner=binner), cohort


def add_subjects(models: Models, settings: Settings, records: dict[Any, Record]) -> Models:
    """Fit those of some subjects that have no model. A pooled model serves them as it is."""
    known = models.n_sightings if models.pooled else models.estimators
    records = {subject: record for subject, record in records.items() if subject not in known}
    if models.pooled or not records:
        counted = {subject: len(record.seen.rows) for subject, record in records.items()}
        return models._replace(n_sightings={**models.n_sightings, **counted})
    space, day = next(iter(models.spaces.values())), models.binner.period_
    if not settings.as_given:
        LogSummary.of(records, day, frozenset()).warn(settings.away, PlaceTable())
    # An estimator that is fitted as it is takes nothing from the prior but the population.
    prior = models.prior or replace(
        counted_prior([], MoveCounts(), space.table, day, False), population=models.population
    )
    settings = holding(settings, models.effects, models.centres)

    tracks = (
        TrackFitter(settings, space, _with(prior, MoveCounts.of([record]))).track(subject, record)
        for subject, record in records.items()
    )
    failures = {s: reason for s, reason in models.failures.items() if s not in records}
    with one_blas_thread():
        fitted = fit_tracks(tracks, len(records), failures, settings)
    new = models.with_fitted(fitted, failures, pooled=False)
    names = ("estimators", "spaces", "counts", "n_sightings")
    joined: Any = {name: {**getattr(models, name), **getattr(new, name)} for name in names}
    return new._replace(**joined, newcomers=models.newcomers.union(new.counts))


def prior_of(track: Track, prior: PopulationPrior) -> PopulationPrior:
    """Give the prior under which a track was fitted, given its cohort's."""
    if not (track.is_newcomer and track.counts):
        return prior
    places, moves = track.space.places, track.counts.moves
    _, steps, departures = track.counts.by_place
    own: Any = Counter({(places[a], places[b]): moves[a, b] for a, b in np.argwhere(moves)})
    # The rest of its moves went to places that have no state.
    own += {(place, None): n for place, n in zip(places, departures - moves.sum(1), strict=True)}
    return _with(prior, MoveCounts(own, Counter(dict(zip(places, steps, strict=True)))))


def _with(prior: PopulationPrior, own: MoveCounts) -> PopulationPrior:
    """Count a newcomer in, since a prior takes a subject's own counts out of everybody's."""
    return replace(prior, counts=prior.counts + own) if prior.estimate.may_pool else prior
