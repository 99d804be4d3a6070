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
# A recipe that is worse than the best by this many standard errors is tried on no further fold.
_CLEARLY = 3
# The edges between bands of stated probability.
_BANDS = (0.3, 0.5, 0.7, 0.9)

# A trainer and the records, both with only the visible sightings, and facts of the hidden ones.
_Fold = tuple[Trainer, dict[Any, Record], dict[str, np.ndarray]]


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
        self._trials: dict[tuple[int, Recipe], pd.DataFrame] = {}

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
        both = pd.concat([trials for (_, tried), trials in self._trials.items() if tried == recipe])
        stated, evidence, right = (
            both[name].to_numpy() for name in ("stated", "evidence", "model")
        )
        calibration = Calibration.fit(stated, evidence, right, _weights(both))
        return Outcome(recipe, calibration, *_measure(pd.concat(measuring), calibration))

    def _choose(self, recipes: list[Recipe]) -> Recipe:
        """Keep the first recipe unless another has a lower log loss, by a standard error."""
        main = chosen = recipes[0]
        folds = self._folds(*_CHOOSING)
        for n_folds in range(1, len(folds) + 1):
            if len(recipes) == 1:
                break
            trials = {
                r: pd.concat([self._try(fold, r) for fold in folds[:n_folds]]) for r in recipes
            }
            best = min(
                trials, key=lambda recipe: _weights(trials[recipe]) @ _losses(trials[recipe])
            )
            behind = {
                recipe: _standard_errors(each, trials[best]) for recipe, each in trials.items()
            }
            recipes = [recipe for recipe in recipes if behind[recipe] < _CLEARLY]
            chosen = main if behind.get(main, np.inf) <= 1 else best
        return chosen

    def _folds(self, folds: range, n_wanted: int) -> list[int]:
        """Take folds that hide something, until they hide so many sightings."""
        sizes = np.array([sum(map(len, self.hidden[fold].values())) for fold in folds])
        return np.array(folds)[(sizes > 0) & (np.cumsum(sizes) - sizes < n_wanted)].tolist()

    def _try(self, fold: int, recipe: Recipe) -> pd.DataFrame:
        """Give a recipe's trials on a fold: a row for each hidden sighting."""
        if fold not in self._prepared:
            self._prepared[fold] = self._prepare(self.hidden[fold])
        if (fold, recipe) not in self._trials:
            trainer, visible, facts = self._prepared[fold]
            if recipe.pooling:
                if fold not in self._pooling:
                    self._pooling[fold] = trainer.with_joint_model(visible)
                trainer = self._pooling[fold]
            answers = self._answers(replace(trainer, recipe=recipe), visible, self.hidden[fold])
            self._trials[fold, recipe] = pd.DataFrame(facts | answers)
        return self._trials[fold, recipe]

    def _prepare(self, hidden: dict[Any, np.ndarray]) -> _Fold:
        """Hide some sightings, and learn what the subjects share from the rest."""
        visible = {s: r.hiding(r.seen.rows[hidden.get(s, [])]) for s, r in self.records.items()}
        network = self.unsampled + Network.of(visible.values())
        power = fit_power(visible.values(), self.trainer.table)
        trainer = replace(self.trainer, network=network, power=power)
        if trainer.population is None and trainer.plan.needs_population(len(visible)):
            trainer = trainer.with_population(visible)
        facts = [self._facts(subject, visible[subject], rows) for subject, rows in hidden.items()]
        return trainer, visible, _joined(facts)

    def _facts(self, subject: Any, visible: Record, hidden: np.ndarray) -> dict[str, np.ndarray]:
        """Describe a subject's hidden sightings, and say which of them each rule places right."""
        seen = self.records[subject].seen
        times = seen.times[hidden]
        right = rules.guesses(visible, times, self.day) == seen.places[hidden, None]
        return {
            "subject": np.full(len(times), hiding.seed_of(subject)),
            "block": times // self.block,
            "weight": self.hour_weights[hiding.hour_of(times, self.day)],
            **dict(zip(rules.RULES, right.T, strict=True)),
        }

    def _answers(
        self, trainer: Trainer, visible: dict[Any, Record], hidden: dict[Any, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Fit one recipe, and score it on the hidden sightings."""
        fitted = (
            visible if trainer.plan.pooled else {subject: visible[subject] for subject in hidden}
        )
        tracks = {track.subject: track for track in trainer.fit(fitted, {})}
        return _joined([_score(tracks.get(s), self.records[s], rows) for s, rows in hidden.items()])


def _score(track: Track | None, record: Record, hidden: np.ndarray) -> dict[str, np.ndarray]:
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


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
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
