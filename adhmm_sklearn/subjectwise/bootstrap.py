"""Refits for intervals: a Bayesian bootstrap over days (Rubin, 1981), under redrawn priors.

Each refit first takes what all subjects share, and what therefore does not average out in a sum: a
preset, and the level of the prior on leaving. Each subject then draws its own prior from that
prior's Dirichlet and Beta, and gives each day of its record a random weight.
"""

import warnings
from collections.abc import Iterator, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from tqdm.auto import tqdm

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.covariates import fitted_names
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.fitting import one_blas_thread
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.constants import PRESETS
from adhmm_sklearn.subjectwise.counts import MoveCounts
from adhmm_sklearn.subjectwise.models import Models, Selection, Track
from adhmm_sklearn.subjectwise.prior import curve_arguments, own_prior, row_shares, start_at_prior
from adhmm_sklearn.subjectwise.records import joint_X
from adhmm_sklearn.subjectwise.unseen import reserve_moves, share_of_moves
from adhmm_sklearn.summaries.request import Request


def with_refits(
    tracks: list[Track],
    models: Models,
    request: Request,
    steps_per_day: int,
    n_jobs: int | None,
    verbose: bool,
) -> list[Track]:
    """Let tracks refit their models, if there is an interval. A pooled model is refitted here."""
    if not request.interval:
        return tracks
    bootstrap = Bootstrap(models.selection, models.population, request, steps_per_day)
    if not (models.pooled and tracks):
        return [track._replace(refits=bootstrap.of_subject) for track in tracks]
    refits = bootstrap.refits(tracks, 0, n_jobs)
    shared = list(tqdm(refits, "Refitting", request.n_refits, unit=" fits", disable=not verbose))
    return [track._replace(refits=partial(_given, shared)) for track in tracks]


def _given(models: list[ActivityDrivenHMM], _: Track) -> list[ActivityDrivenHMM]:
    return models


class Bootstrap(NamedTuple):
    """What the refits of all subjects have in common."""

    selection: Selection
    population: ActivityDrivenHMM | None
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
        own, places = MoveCounts.of(each.record for each in tracks), track.space.places
        names = fitted_names(track.model)
        X = _by_day(joint_X(((each.record, places) for each in tracks), names), self.steps_per_day)
        rows, days = read_rows(X, covariates=names), X["sequence"].to_numpy()
        symbols = rows.sequences.symbols
        sightings = np.bincount(symbols[symbols > SILENCE] - 1, minlength=len(places))
        least = constants.LEAST_POPULARITY
        for preset, level in self._shared_draws():
            weights = rng.exponential(size=len(rows.labels)).clip(1e-6)
            seen = np.bincount(symbols.clip(SILENCE), weights[days], len(places) + 1)[1:]
            model = self._under(preset, track, own)
            popularity = (seen + least) / (sightings + least)
            _redraw_prior(model, popularity[track.space.place_of_state], level, rng)
            model.warm_start, model.verbose, model.n_jobs = False, False, n_jobs
            weighted = rows._replace(sequences=rows.sequences._replace(weights=weights))
            # The fit itself has given the warnings. A subclass's hooks get X as a frame.
            with one_blas_thread(), warnings.catch_warnings(action="ignore"):
                is_plain = type(model) is ActivityDrivenHMM
                model.fit(weighted if is_plain else X.assign(weight=weights[days]))
            model.n_jobs = None
            if track.reserves:
                # Jeffreys' posterior of that share, which rests on the changes of place seen.
                share, n = share_of_moves(track.model, sightings[:-1]), own.moves.total()
                drawn = rng.beta(share * n + 0.5, (1 - share) * n + 0.5)
                reserve_moves(model, sightings[:-1], drawn)
            yield model

    def _shared_draws(self) -> list[tuple[str | None, float]]:
        """Give each refit a preset and a level, by Latin hypercube sampling, since they are few."""
        rng, n = np.random.default_rng(self.request.seed), self.request.n_refits
        for_preset, for_level = ((rng.permutation(n) + 0.5) / n for _ in range(2))
        names, weights = zip(*self.selection.weights or [(None, 1.0)], strict=True)
        presets = [names[i] for i in np.searchsorted(np.cumsum(weights) / sum(weights), for_preset)]
        return list(zip(presets, np.exp(constants.LEVEL_SD * ndtri(for_level)), strict=True))

    def _under(self, name: str | None, track: Track, own: MoveCounts) -> ActivityDrivenHMM:
        """Copy a track's model, with the arguments of another preset if that was drawn."""
        model, candidate = copy(track.model), self.selection.candidate
        if name is None or candidate is None or name == candidate.name:
            return model
        arguments = curve_arguments(PRESETS[name], self.population, track.space, own)
        if not candidate.pooling and track.space.away is None:  # else no preset sets these
            prior = own_prior(track.space, own, PRESETS[name], 0)
            arguments["move_prior_strength"] = PRESETS[name].pseudo_moves
            arguments |= {"leave_prior": prior.leave, "leave_prior_strength": prior.steps}
        model.__dict__.update(arguments)
        return model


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
    model: ActivityDrivenHMM, popularity: np.ndarray, level: float, rng: np.random.Generator
) -> None:
    """Draw the centre of a model's prior on moves, if it has one, from that prior itself.

    First each destination is scaled by `popularity`, of shape (n_states,), and each rate of leaving
    by the `level`.
    """
    if model.move_prior is None:
        return
    least, highest = constants.LEAST_OF_CENTRE, constants.HIGHEST_CHANCE
    centre = row_shares(model.move_prior * popularity)
    drawn = rng.gamma(centre * np.asarray(model.move_prior_strength).reshape(-1, 1))
    model.move_prior = row_shares(row_shares(drawn) + least * centre)

    leave = np.clip(1 - (1 - np.asarray(model.leave_prior)) ** level, 1e-9, highest)
    n_steps = np.asarray(model.leave_prior_strength)
    drawn = rng.beta(leave * n_steps, (1 - leave) * n_steps)
    model.leave_prior = np.clip(drawn, least * leave, highest)
    if model.transition_rates_init is not None:
        start_at_prior(model)
