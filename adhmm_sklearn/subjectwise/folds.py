"""The folds of a cross-validation, and the predictions of what they hold out.

Blocks of each subject's sightings are held out, and in each fold everything is learned again from
the visible ones alone.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from adhmm_sklearn.events.clock import count_from
from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.counts import LogSummary, MoveCounts, sighting_numbers
from adhmm_sklearn.subjectwise.hyperparameters import Hyperparameters
from adhmm_sklearn.subjectwise.models import BASELINES, Track
from adhmm_sklearn.subjectwise.parallel import attempt
from adhmm_sklearn.subjectwise.population import (
    InMemorySubjects,
    counted_prior,
    with_curves,
    with_routes,
)
from adhmm_sklearn.subjectwise.prior import PopulationPrior
from adhmm_sklearn.subjectwise.records import Record
from adhmm_sklearn.subjectwise.search import Losses, as_counts
from adhmm_sklearn.subjectwise.tracks import TrackFitter

# Arrays with a value for each of one subject's held-out sightings.
_Columns = dict[str, np.ndarray]
# A prior and the records, both from the visible sightings alone, and facts of the held-out ones.
_Fold = tuple[PopulationPrior, dict[Any, Record], dict[Any, _Columns]]


class Folds:
    """The folds of a log's sample. The `fitter` has a population only if the user gave one.

    A progress `bar` is told of each subject that is fitted, and of the candidate at hand.
    """

    def __init__(self, fitter: TrackFitter, summary: LogSummary, bar: tqdm) -> None:
        self._bar = bar
        quiet = fitter.settings._replace(verbose=False)
        self.fitter = replace(fitter, settings=quiet, is_passing=True)
        self.records, self.day = summary.sample.heads, fitter.prior.steps_per_day
        self.unsampled = summary.counts - MoveCounts.of(summary.sample.records.values())
        asked = askable(self.records)
        self.block, self.hour_weights = block_length(asked), hour_weights(asked, self.day)
        self.hidden = [
            {s: rows for s, r in asked.items() if len(rows := hidden_in(fold, s, r, self.block))}
            for fold in range(constants.N_FOLDS)
        ]
        self._prepared: dict[int, _Fold] = {}
        self._weighed: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._pooled: dict[int, PopulationPrior] = {}
        self._predicted: dict[tuple[int, Hyperparameters], dict[Any, _Columns]] = {}

    def enough(self, folds: range) -> list[int]:
        """Take folds that hold out something, until they have enough sightings or fits."""
        taken, n_held_out, n_fits = [], 0, 0
        for fold in filter(lambda fold: self.hidden[fold], folds):
            if n_held_out < constants.ENOUGH_HELD_OUT and n_fits < constants.ENOUGH_FITS:
                taken.append(fold)
                n_held_out += sum(map(len, self.hidden[fold].values()))
                n_fits += len(self.hidden[fold])
        return taken

    def losses(self, folds: list[int], candidate: Hyperparameters, whole: bool) -> Losses:
        """Give a candidate's log losses on some folds, or on the first part of their subjects."""
        asked = self._asked(folds)
        if (key := tuple(folds)) not in self._weighed:
            facts = _joined(self._fold(fold)[2][subject] for fold, subject in asked)
            blocks = facts.groupby(["subject", "block"], sort=False).ngroup().to_numpy()
            self._weighed[key] = as_counts(weights_of(facts)), blocks
        if not whole:
            asked = asked[: math.ceil(len(asked) * constants.FIRST_LOOK)]
        losses = np.concatenate([each["loss"] for each in self._predict(candidate, asked)])
        return Losses.of(losses, *(each[: len(losses)] for each in self._weighed[key]))

    def predictions(self, folds: list[int], candidate: Hyperparameters) -> pd.DataFrame:
        """Give a row for each sighting that some folds hold out."""
        return _joined(self._predict(candidate, self._asked(folds)))

    def _asked(self, folds: list[int]) -> list[tuple[int, Any]]:
        return [(fold, subject) for fold in folds for subject in self.hidden[fold]]

    def _predict(self, candidate: Hyperparameters, asked: list[tuple[int, Any]]) -> list[_Columns]:
        """Score each of some pairs of a fold and a subject, and fit those that are new."""
        for fold, pairs in groupby(asked, itemgetter(0)):
            (prior, visible, facts), hidden = self._fold(fold), self.hidden[fold]
            done = self._predicted.setdefault((fold, candidate), {})
            if new := {subject: visible[subject] for _, subject in pairs if subject not in done}:
                prior = self._pooled_prior(fold) if candidate.pooling else prior
                fitter = replace(self.fitter, prior=prior.at(candidate))
                self._bar.set_postfix(candidate._asdict())
                fitted = fitter.fit_subjects(visible if fitter.settings.pooled else new, {})
                tracks = {track.subject: track for track in fitted}
                for s in hidden if fitter.settings.pooled else new:
                    done[s] = facts[s] | _score(tracks.get(s), self.records[s], hidden[s])
                self._bar.update(len(new))
        return [self._predicted[fold, candidate][subject] for fold, subject in asked]

    def _pooled_prior(self, fold: int) -> PopulationPrior:
        if fold not in self._pooled:
            (prior, visible, _), fitter = self._fold(fold), self.fitter
            self._pooled[fold] = with_routes(prior, fitter.settings, fitter.space, visible.values())
        return self._pooled[fold]

    def _fold(self, fold: int) -> _Fold:
        if fold not in self._prepared:
            self._prepared[fold] = self._prepare(self.hidden[fold])
        return self._prepared[fold]

    def _prepare(self, hidden: dict[Any, np.ndarray]) -> _Fold:
        """Hold out some sightings, and estimate the prior from the rest."""
        settings, table, given = self.fitter.settings, self.fitter.space.table, self.fitter.prior
        visible = {s: _without(r, hidden.get(s, [])) for s, r in self.records.items()}
        counts = self.unsampled + MoveCounts.of(visible.values())
        prior = counted_prior(visible.values(), counts, table, self.day, settings.away)
        learns = given.population is None and settings.needs_population(len(visible))
        subjects = InMemorySubjects(visible) if learns else None
        prior = with_curves(prior, settings, subjects, given.population)
        return prior, visible, {s: self._facts(s, visible[s], rows) for s, rows in hidden.items()}

    def _facts(self, subject: Any, visible: Record, hidden: np.ndarray) -> _Columns:
        """Describe a subject's held-out sightings, and say which each baseline places right."""
        seen = self.records[subject].seen
        times = seen.times[hidden]
        right = baselines(visible, times, self.day) == seen.places[hidden, None]
        return {
            "subject": np.full(len(times), seed_of(subject)),
            "block": times // self.block,
            "weight": self.hour_weights[hour_of(times, self.day)],
            **dict(zip(BASELINES, right.T, strict=True)),
        }


def _joined(parts: Iterable[_Columns]) -> pd.DataFrame:
    parts = list(parts)
    return pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})


def _score(track: Track | None, record: Record, hidden: np.ndarray) -> _Columns:
    """Score a subject's hidden sightings. If its model fails, they are all wrong."""
    n_hidden = len(hidden)
    if track is None or track.counts is None or (found := attempt(track.posteriors)[0]) is None:
        loss, nothing = np.full(n_hidden, -2 * np.log(constants.SURPRISE)), np.zeros(n_hidden)
        return {"loss": loss, "model": nothing > 0, "raw": nothing + 1, "n": nothing}
    places, posteriors = track.space.places, found[record.seen.rows[hidden]]
    truth, other = record.seen_among(places)[hidden], len(places) - 1
    # A hidden sighting was in range, so the question is which place, given that it is one.
    present = posteriors[:, : other + 1].sum(axis=1, keepdims=True) + 1e-30
    chances, answers = (
        p[:, : other + 1] / present for p in (posteriors, track.as_answers(posteriors))
    )
    # Candidates differ in which of the places that are new to a subject they can name. So such a
    # place is scored twice: as a new one, and as itself, which gains only if it was at all likely.
    is_new = np.append(track.counts.by_place[0, :other] == 0, True)
    new, named = chances @ is_new, chances[np.arange(n_hidden), truth] * (truth < other)
    parts = np.where(is_new[truth], [new, named], [named, np.ones(n_hidden)])
    return {
        "loss": -np.log(parts + constants.SURPRISE).sum(axis=0),
        "model": (truth < other) & (answers.argmax(axis=1) == truth),
        "raw": answers.max(axis=1),
        "n": np.full(n_hidden, track.n_sightings),
    }


def weights_of(predictions: pd.DataFrame) -> np.ndarray:
    """Weigh held-out sightings by their hour, and so that subjects count about the same."""
    by_subject = predictions.groupby("subject")["weight"]
    sizes = by_subject.transform("size")
    shares = predictions["weight"] / by_subject.transform("sum")
    weights = shares * sizes / (sizes + constants.HALF_WEIGHT_SIGHTINGS)
    return weights.to_numpy() / weights.sum()


def askable(records: dict[Any, Record]) -> dict[Any, Record]:
    """Choose the subjects of whom sightings are held out."""
    pairs = (
        (subject, record) for subject, record in records.items() if len(inner_sightings(record))
    )
    return dict(islice(pairs, constants.MAX_ASKED))


def inner_sightings(record: Record) -> np.ndarray:
    """Index the sightings that can be held out: not the first or the last of a sequence.

    A stay is asked about once, at its middle step.
    """
    bounds = np.flatnonzero(np.diff(sighting_numbers(record), prepend=-1, append=-1))
    firsts, stops = bounds[:-1], bounds[1:]
    joined = np.concatenate([[False], record.seen.joined, [False]])
    return ((firsts + stops - 1) // 2)[joined[firsts] & joined[stops]]


def _without(record: Record, hidden: Any) -> Record:
    """Hide some sightings, each with the whole of its stay, or the rest would give it away."""
    numbers = sighting_numbers(record)
    return record.hiding(record.seen.rows[np.isin(numbers, numbers[hidden])])


def hidden_in(fold: int, subject: Any, record: Record, block: int) -> np.ndarray:
    """Index the sightings of a fold. Those in one block of steps are in the same fold."""
    inner, rng = inner_sightings(record), np.random.default_rng(seed_of(subject))
    blocks, inverse = np.unique(record.seen.times[inner] // block, return_inverse=True)
    folds = (rng.permutation(len(blocks)) + rng.integers(constants.N_FOLDS)) % constants.N_FOLDS
    return inner[folds[inverse] == fold]


def block_length(records: dict[Any, Record]) -> int:
    """Find the blocks that put a hidden sighting as deep in a silence as an unseen step usually is.

    Where sightings come at random that is a step or two. Where they come in bursts it is far more,
    or the rest of a burst would give each hidden sighting away.
    """
    gaps = np.concatenate([[1], *(record.successions[2] for record in records.values())])
    usual = (gaps - 1).sum() / max(np.count_nonzero(gaps > 1), 1)
    block = 1
    # The median step of a silence lies a quarter of its length from the nearer end.
    while block < usual and _median_distance(records, block) < constants.DEPTH_SHARE * usual / 4:
        n_longer = sum(len(np.unique(each.seen.times // (2 * block))) for each in records.values())
        if n_longer < constants.FEWEST_BLOCKS:
            break
        block *= 2
    return block


def _median_distance(records: dict[Any, Record], block: int) -> float:
    distances = [np.zeros(0)]
    for subject, record in records.items():
        hidden, times = hidden_in(0, subject, record, block), record.seen.times
        visible = _without(record, hidden).seen.times
        after = np.searchsorted(visible, times[hidden])
        distances.append(
            np.minimum(visible[after] - times[hidden], times[hidden] - visible[after - 1])
        )
    found = np.concatenate(distances)
    return float(np.median(found)) if len(found) else np.inf


def hour_weights(records: dict[Any, Record], steps_per_day: int) -> np.ndarray:
    """Weigh sightings by hour, so that they stand for the unseen steps. Of shape (24,)."""
    seen, unseen = np.ones(24), np.ones(24)
    for record in records.values():
        _, times, _, joined = record.seen
        silent = count_from(times[:-1][joined] + 1, np.diff(times)[joined] - 1)
        seen += np.bincount(hour_of(times, steps_per_day), minlength=24)
        unseen += np.bincount(hour_of(silent, steps_per_day), minlength=24)
    return unseen / seen


def hour_of(times: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Give the hour in which each step starts."""
    return times % steps_per_day * 24 // steps_per_day


def baselines(record: Record, times: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Guess places at some steps between sightings, of shape (len(times), len(BASELINES)).

    The guesses are positions in the record's places.
    """
    _, seen, places, _ = record.seen
    after = np.searchsorted(seen, times)
    nearest = after - (times - seen[after - 1] <= seen[after] - times)
    phases, asked = np.unique(times % steps_per_day, return_inverse=True)
    hours = (((phases[:, None] - seen) / steps_per_day + 0.5) % 1 - 0.5) * 24
    # The constant lets popularity decide at hours with no sighting.
    weights = np.exp(-0.5 * (hours / constants.VOTE_HOURS) ** 2) + constants.LEAST_WEIGHT
    usual = np.array([np.bincount(places, row).argmax() for row in weights])
    return np.column_stack([places[after - 1], places[nearest], usual[asked]])
