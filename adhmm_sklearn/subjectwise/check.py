"""The check on hidden sightings: choose a recipe, measure it beside simple rules, and calibrate it.

Some folds of sightings choose the recipe. Others measure it, so that the choice does not flatter
the figure. In each fold everything is learned again from the visible sightings alone.
"""

import warnings
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.io.labels import seed_of
from adhmm_sklearn.subjectwise import hiding, rules
from adhmm_sklearn.subjectwise.calibration import Calibration
from adhmm_sklearn.subjectwise.distance import fit_power
from adhmm_sklearn.subjectwise.network import Network
from adhmm_sklearn.subjectwise.parallel import attempt
from adhmm_sklearn.subjectwise.recipes import Recipe
from adhmm_sklearn.subjectwise.record import Record
from adhmm_sklearn.subjectwise.track import Track
from adhmm_sklearn.subjectwise.trainer import Trainer

# A log with fewer sightings that can be hidden is too small to check.
FEWEST_SIGHTINGS = 40
# Folds are used until so many sightings are hidden: to choose, and then to measure.
_CHOOSING, _MEASURING = (range(2), 1_500), (range(2, hiding.N_FOLDS), 1_000)
# Added to a probability before its logarithm, so that one surprise cannot decide the choice.
_SURPRISE = 0.01
_POWERS = {f"loss {power}": power for power in (0.4, 0.55, 0.7, 0.85, 1.0, 1.15, 1.3)}
# A recipe is tried no further once it is this many standard errors worse than the best, or, after a
# whole fold, this many worse than the main one, which it would have to beat.
_CLEARLY, _UNPROMISING = 3, 1
# With this many subjects in a fold, a third of them are tried first.
_MANY_SUBJECTS = 15
# The edges between bands of stated probability.
_BANDS = (0.3, 0.5, 0.7, 0.9)

# Arrays with a value for each of one subject's hidden sightings.
_Trials = dict[str, np.ndarray]
# A trainer and the records, both with only the visible sightings, and facts of the hidden ones.
_Fold = tuple[Trainer, dict[Any, Record], dict[Any, _Trials]]


class Band(NamedTuple):
    """Hidden sightings of like probability: the mean stated, the share right, and their number."""

    stated: float
    right: float
    hidden: int


class Outcome(NamedTuple):
    """The recipe that won, its calibration, and `SubjectwiseHMM.check_`, whole and by band."""

    recipe: Recipe
    calibration: Calibration
    table: pd.DataFrame
    bands: tuple[Band, ...]


class Check:
    """One check. The trainer's network holds all subjects, and its population is a given one."""

    def __init__(self, trainer: Trainer, sample: hiding.Sample, steps_per_day: int) -> None:
        self.trainer = replace(trainer, plan=trainer.plan._replace(verbose=False))
        self.records, self.day = sample.heads(), steps_per_day
        self.unsampled = trainer.network - Network.of(sample.records.values())
        asked = ((s, r) for s, r in self.records.items() if len(hiding.inner_sightings(r)))
        records = dict(islice(asked, hiding.MAX_ASKED))
        self.block = hiding.block_length(records)
        self.hour_weights = hiding.hour_weights(records, steps_per_day)
        self.hidden = [
            {
                s: rows
                for s, r in records.items()
                if len(rows := hiding.hidden_in(fold, s, r, self.block))
            }
            for fold in range(hiding.N_FOLDS)
        ]
        self._pooling: dict[int, Trainer] = {}
        self._prepared: dict[int, _Fold] = {}
        self._trials: dict[tuple[int, Recipe], dict[Any, _Trials]] = {}

    def run(self, recipes: list[Recipe], poolings: tuple[float, ...]) -> Outcome | None:
        """Choose among recipes, the main one first, and then among strengths of pooling.

        None means that no sighting could be hidden.
        """
        # The final fit repeats the warnings that matter.
        with warnings.catch_warnings(action="ignore"):
            recipe = self._choose(recipes)
            recipe = self._choose([recipe, *(recipe._replace(pooling=each) for each in poolings)])
            measuring = [self._try(fold, recipe) for fold in self._folds(*_MEASURING)]
            if not measuring:
                return None
            used = [fold for fold, tried in self._trials if tried == recipe]
            both = pd.concat([self._try(fold, recipe) for fold in used])
        stated, evidence, right = (
            both[name].to_numpy() for name in ("stated", "evidence", "model")
        )
        calibration = Calibration.fit(stated, evidence, right, _weights(both))
        return Outcome(recipe, calibration, *_measure(pd.concat(measuring), calibration))

    def _choose(self, recipes: list[Recipe]) -> Recipe:
        """Keep the first recipe unless another has a lower log loss, by a standard error."""
        main = chosen = recipes[0]
        for folds, n_subjects in self._rounds():
            if len(recipes) == 1:
                break
            trials = {r: pd.concat([self._try(f, r, n_subjects) for f in folds]) for r in recipes}
            best = min(trials, key=lambda r: _weights(trials[r]) @ _losses(trials[r]))
            behind = {r: _standard_errors(each, trials[best]) for r, each in trials.items()}
            chosen = main if behind.get(main, np.inf) <= 1 else best
            if n_subjects:  # too few to give up the main recipe
                recipes = [r for r in recipes if r == main or behind[r] < _CLEARLY]
                continue
            recipes = [r for r in recipes if behind[r] < _CLEARLY]
            if main in recipes:
                recipes = [
                    r for r in recipes if _standard_errors(trials[r], trials[main]) < _UNPROMISING
                ]
        return chosen

    def _rounds(self) -> list[tuple[list[int], int | None]]:
        """List the folds of each round of the choice, and its subjects unless it has them all."""
        folds = self._folds(*_CHOOSING)
        whole: list[Any] = [(folds[:n], None) for n in range(1, len(folds) + 1)]
        n_subjects = len(self.hidden[folds[0]]) if folds and not self.trainer.plan.pooled else 0
        return [(folds[:1], n_subjects // 3), *whole] if n_subjects >= _MANY_SUBJECTS else whole

    def _folds(self, folds: range, n_wanted: int) -> list[int]:
        """Take folds that hide something, until they hide so many sightings."""
        sizes = np.array([sum(map(len, self.hidden[fold].values())) for fold in folds])
        return np.array(folds)[(sizes > 0) & (np.cumsum(sizes) - sizes < n_wanted)].tolist()

    def _try(self, fold: int, recipe: Recipe, n_subjects: int | None = None) -> pd.DataFrame:
        """Give a recipe's trials on a fold, or on its first subjects: a row a hidden sighting."""
        if fold not in self._prepared:
            self._prepared[fold] = self._prepare(self.hidden[fold])
        trainer, visible, facts = self._prepared[fold]
        hidden, done = self.hidden[fold], self._trials.setdefault((fold, recipe), {})
        subjects = list(hidden)[:n_subjects]
        if new := {subject: visible[subject] for subject in subjects if subject not in done}:
            if recipe.pooling:
                if fold not in self._pooling:
                    self._pooling[fold] = trainer.with_joint_model(visible)
                trainer = self._pooling[fold]
            fitted = replace(trainer, recipe=recipe).fit(
                visible if trainer.plan.pooled else new, {}
            )
            tracks = {track.subject: track for track in fitted}
            for s in new:
                done[s] = facts[s] | _score(tracks.get(s), self.records[s], hidden[s])
        return pd.DataFrame(_joined([done[subject] for subject in subjects]))

    def _prepare(self, hidden: dict[Any, np.ndarray]) -> _Fold:
        """Hide some sightings, and learn what the subjects share from the rest."""
        visible = {s: r.hiding(r.seen.rows[hidden.get(s, [])]) for s, r in self.records.items()}
        network = self.unsampled + Network.of(visible.values())
        power = fit_power(visible.values(), self.trainer.table)
        trainer = replace(self.trainer, network=network, power=power)
        if trainer.population is None and trainer.plan.needs_population(len(visible)):
            trainer = trainer.with_population(visible)
        facts = {s: self._facts(s, visible[s], rows) for s, rows in hidden.items()}
        return trainer, visible, facts

    def _facts(self, subject: Any, visible: Record, hidden: np.ndarray) -> _Trials:
        """Describe a subject's hidden sightings, and say which of them each rule places right."""
        seen = self.records[subject].seen
        times = seen.times[hidden]
        right = rules.guesses(visible, times, self.day) == seen.places[hidden, None]
        return {
            "subject": np.full(len(times), seed_of(subject)),
            "block": times // self.block,
            "weight": self.hour_weights[hiding.hour_of(times, self.day)],
            **dict(zip(rules.RULES, right.T, strict=True)),
        }


def _score(track: Track | None, record: Record, hidden: np.ndarray) -> _Trials:
    """Score a subject's hidden sightings. If its model fails, they are all wrong."""
    chances, truth, evidence = np.ones((len(hidden), 1)), np.zeros(len(hidden), int), 0.0
    if track is not None and (posteriors := attempt(track.posteriors)[0]) is not None:
        places, evidence = track.space.places, track.evidence
        # A hidden sighting was heard, so the question is which place, given that it is one.
        chances = posteriors[record.seen.rows[hidden], : len(places)] + 1e-30
        truth = record.seen_among(places)[hidden]
    named = truth < chances.shape[1] - 1  # a guess of "other" is never right
    losses = {}
    for column, power in _POWERS.items():
        tempered = chances[np.arange(len(hidden)), truth] ** power / (chances**power).sum(axis=1)
        losses[column] = -np.log(named * tempered + _SURPRISE)
    return losses | {
        "model": named & (chances.argmax(axis=1) == truth),
        "stated": chances.max(axis=1) / chances.sum(axis=1),
        "evidence": np.full(len(hidden), evidence),
    }


def _joined(parts: list[_Trials]) -> _Trials:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _losses(trials: pd.DataFrame) -> np.ndarray:
    """Give the log losses at the power that suits a recipe best.

    Its probabilities will be calibrated, so being too sure or too modest is not held against it.
    """
    losses = trials[list(_POWERS)].to_numpy()
    return losses[:, (_weights(trials) @ losses).argmin()]


def _weights(trials: pd.DataFrame) -> np.ndarray:
    """Weigh hidden sightings by their hour, and so that subjects count the same.

    A subject with only a few counts a little less, or its luck would decide.
    """
    by_subject = trials.groupby("subject")["weight"]
    sizes = by_subject.transform("size")
    weights = trials["weight"] / by_subject.transform("sum") * sizes / (sizes + 2)
    return weights.to_numpy() / weights.sum()


def _standard_errors(trials: pd.DataFrame, best: pd.DataFrame) -> float:
    """Give the excess of one log loss over another, in standard errors. Blocks are independent."""
    weights, excess = _weights(trials), _losses(trials) - _losses(best)
    mean = weights @ excess
    by_block = (
        trials.assign(term=weights * (excess - mean)).groupby(["subject", "block"])["term"].sum()
    )
    return float(mean / (np.linalg.norm(by_block) + 1e-9))


def _measure(
    trials: pd.DataFrame, calibration: Calibration
) -> tuple[pd.DataFrame, tuple[Band, ...]]:
    weights, right = _weights(trials), trials[["model", *rules.RULES]].to_numpy()
    stated = calibration.apply(trials["stated"].to_numpy(), trials["evidence"].to_numpy())
    table = check_table(weights @ right, weights @ stated, len(trials))
    return table, bands_of(stated, right[:, 0], weights)


def bands_of(stated: np.ndarray, right: np.ndarray, weights: np.ndarray) -> tuple[Band, ...]:
    """Take weighted means in each band of stated probability that has any weight."""
    numbers, both = np.digitize(stated, _BANDS), np.column_stack([stated, right])
    bands = []
    for number in np.unique(numbers[weights > 0]):
        rows = numbers == number
        means = np.average(both[rows], axis=0, weights=weights[rows]).round(4)
        bands.append(Band(float(means[0]), float(means[1]), int(rows.sum())))
    return tuple(bands)


def check_table(right: Any, stated: float, n_hidden: int) -> pd.DataFrame:
    """Lay out the shares that the model and the rules place right, and what the model states."""
    columns = {"right": right, "stated": [stated, *[np.nan] * len(rules.RULES)], "hidden": n_hidden}
    return pd.DataFrame({"method": ["model", *rules.RULES], **columns})
