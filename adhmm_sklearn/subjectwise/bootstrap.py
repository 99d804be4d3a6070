"""Refits for intervals: a Bayesian bootstrap over days (Rubin, 1981), under redrawn priors.

Each refit first takes what all subjects share, and what therefore does not average out in a sum:
the hyperparameters. Each subject then gives each day of its record a random weight, and draws its
own prior from the Dirichlet and Beta that those hyperparameters give it.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.covariates import fitted_names
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.fitting import InMemory, one_blas_thread
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN
from adhmm_sklearn.subjectwise import constants, legacy
from adhmm_sklearn.subjectwise.hyperparameters import levels
from adhmm_sklearn.subjectwise.models import Models, Track
from adhmm_sklearn.subjectwise.newcomers import prior_of
from adhmm_sklearn.subjectwise.prior import PopulationPrior, row_shares
from adhmm_sklearn.subjectwise.records import Record, joint_X
from adhmm_sklearn.subjectwise.tracks import start_at_prior
from adhmm_sklearn.subjectwise.unseen import reserve_moves, share_of_moves
from adhmm_sklearn.summaries.posterior import Paths
from adhmm_sklearn.summaries.request import Request


def complete_tracks(
    models: Models,
    records: dict[Any, Record],
    request: Request,
    steps_per_day: int,
    n_jobs: int | None = None,
    verbose: bool = False,
    paths: Mapping[Any, Paths] = {},
) -> list[Track]:
    """Give the tracks from which Python, the command and Dask make their tables.

    For an interval they can refit their models, unless their `paths` are known already. A pooled
    model is refitted here.
    """
    tracks = [each._replace(paths=paths.get(each.subject, ())) for each in models.tracks(records)]
    if not request.interval or all(track.paths for track in tracks):
        return tracks
    bootstrap = Bootstrap(models.prior, request, steps_per_day)
    if not models.pooled:
        return [track._replace(refits=bootstrap.of_subject) for track in tracks]
    refits = bootstrap.refits(tracks, 0, n_jobs)
    shared = list(tqdm(refits, "Refitting", request.n_refits, unit=" fits", disable=not verbose))
    return [track._replace(refits=partial(_given, shared)) for track in tracks]


def _given(models: list[ActivityDrivenHMM], _: Track) -> list[ActivityDrivenHMM]:
    return models


class Bootstrap(NamedTuple):
    """What the refits of all subjects have in common."""

    prior: PopulationPrior | None
    request: Request
    steps_per_day: int

    def of_subject(self, track: Track) -> Iterator[ActivityDrivenHMM]:
        """Refit one subject's own model."""
        return self.refits([track], seed_of(track.subject))

    def refits(
        self, tracks: Sequence[Track], seed: int, n_jobs: int | None = None
    ) -> Iterator[ActivityDrivenHMM]:
        """Refit the model of some tracks, which all have the same one, to their records."""
        track, rng = tracks[0], np.random.default_rng([self.request.seed, seed, 1])
        places, names = track.space.places, fitted_names(track.model)
        n_changes = sum(np.count_nonzero(np.diff(each.record.seen.places)) for each in tracks)
        X = _by_day(joint_X(((each.record, places) for each in tracks), names), self.steps_per_day)
        rows, days = read_rows(X, covariates=names), X["sequence"].to_numpy()
        symbols = rows.sequences.symbols
        sightings = np.bincount(symbols[symbols > SILENCE] - 1, minlength=len(places))
        least = constants.LEAST_POPULARITY
        for arguments in self.drawn_arguments(track):
            weights = rng.exponential(size=len(rows.labels)).clip(1e-6)
            seen = np.bincount(symbols.clip(SILENCE), weights[days], len(places) + 1)[1:]
            (model := copy(track.model)).__dict__.update(arguments)
            popularity = (seen + least) / (sightings + least)
            _redraw_prior(model, popularity[track.space.place_of_state], rng)
            model.warm_start, model.verbose, model.n_jobs = False, False, n_jobs
            if "tol" in arguments:  # an estimator of the user's keeps its own
                model.tol *= constants.REFIT_TOLERANCES
            weighted = rows._replace(sequences=rows.sequences._replace(weights=weights))
            # The fit itself has given the warnings. A subclass's hooks get X as a frame.
            with one_blas_thread(), warnings.catch_warnings(action="ignore"):
                if type(model) is ActivityDrivenHMM:
                    model.fit(InMemory.of(model, weighted, is_passing=True))
                else:
                    model.fit(X.assign(weight=weights[days]))
            model.n_jobs = None
            if track.reserves:
                # Jeffreys' posterior of that share, which rests on the changes of place seen.
                share = share_of_moves(track.model, sightings[:-1])
                drawn = rng.beta(share * n_changes + 0.5, (1 - share) * n_changes + 0.5)
                reserve_moves(model, sightings[:-1], drawn)
            yield model

    def drawn_arguments(self, track: Track) -> Iterator[dict[str, Any]]:
        """Give each refit the arguments of its prior, under the same draw for every subject."""
        rng, n_refits = np.random.default_rng(self.request.seed), self.request.n_refits
        if self.prior is None or track.counts is None:
            return (legacy.stored_arguments(track.model, each) for each in levels(n_refits, rng))
        priors = map(prior_of(track, self.prior).at, self.prior.estimate.draws(n_refits, rng))
        return (prior.arguments(track.space, track.counts) for prior in priors)


def _by_day(X: pd.DataFrame, steps_per_day: int) -> pd.DataFrame:
    """Cut each sequence at the first sighting of each day. The piece before ends in that state."""
    symbols, sequences = np.asarray(X["symbol"], np.int32), X["sequence"].to_numpy()
    seen = np.flatnonzero(symbols > SILENCE)
    days = X["time"].to_numpy()[seen] // steps_per_day
    cuts = seen[1:][(np.diff(days) > 0) & (np.diff(sequences[seen]) == 0)]
    rows = np.sort(np.append(np.arange(len(X)), cuts))
    is_end = np.append(np.diff(rows) == 0, False)
    is_first = np.diff(sequences[rows], prepend=-1) > 0
    pieces = X.iloc[rows].reset_index(drop=True)
    return pieces.assign(
        symbol=pieces["symbol"].mask(is_end, MISSING),
        state=np.where(is_end, symbols[rows] - 1, pieces.get("state", UNKNOWN)),
        sequence=np.cumsum(is_first | np.roll(is_end, 1)) - 1,
    )


def _redraw_prior(
    model: ActivityDrivenHMM, popularity: np.ndarray, rng: np.random.Generator
) -> None:
    """Draw the centre of a model's prior on moves, if it has one, from that prior itself.

    First each destination is scaled by `popularity`, of shape (n_states,).
    """
    if model.move_prior is None:
        return
    if model.transition_rates_init is not None:  # a draw from a weak prior would be a poor start
        start_at_prior(model)
    least, highest = constants.LEAST_WEIGHT, constants.HIGHEST_CHANCE
    centre = row_shares(model.move_prior * popularity)
    drawn = rng.gamma(centre * np.asarray(model.move_prior_strength).reshape(-1, 1))
    model.move_prior = row_shares(row_shares(drawn) + least * centre)

    leave = np.clip(np.asarray(model.leave_prior), 1e-9, highest)
    n_steps = np.asarray(model.leave_prior_strength)
    drawn = rng.beta(leave * n_steps, (1 - leave) * n_steps)
    model.leave_prior = np.clip(drawn, least * leave, highest)
