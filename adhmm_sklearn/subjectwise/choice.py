"""Settle the recipe and the calibration of a fit, and tell the user how it did."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.subjectwise import check, hiding
from adhmm_sklearn.subjectwise.calibration import CAUTIOUS, Calibration
from adhmm_sklearn.subjectwise.check import Band
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.plan import Plan
from adhmm_sklearn.subjectwise.recipes import KINDS, POOLINGS, Recipe
from adhmm_sklearn.subjectwise.survey import Survey
from adhmm_sklearn.subjectwise.trainer import Trainer

# A rule that does better by more than this earns a warning.
_MARGIN = 0.02


class Choice(NamedTuple):
    """What a fit settled on. The defaults are those of an estimator that is used as given."""

    recipe: Recipe | None = None
    calibration: Calibration | None = None
    check: pd.DataFrame | None = None
    verdict: str | None = None
    bands: tuple[Band, ...] = ()

    def describe(self) -> dict[str, Any]:
        """Write it as plain data."""
        table = self.check
        return {
            "recipe": self.recipe and list(self.recipe),
            "calibration": self.calibration and list(self.calibration),
            "check": None
            if table is None
            else [table["right"].tolist(), table["stated"][0], table["hidden"][0]],
            "verdict": self.verdict,
            "bands": [list(band) for band in self.bands],
        }

    @classmethod
    def rebuild(cls, data: dict[str, Any]) -> "Choice":
        """Undo `describe`, trusting nothing."""
        recipe, calibration, table = data["recipe"], data["calibration"], data["check"]
        if recipe is not None:
            recipe = Recipe(recipe[0], float(recipe[1]))
            if recipe.name not in KINDS or not 0 <= recipe.pooling <= 1e6:
                raise ValueError("its recipe is unknown")
        if calibration is not None:
            slope, intercept, ceiling = calibration = Calibration(*map(float, calibration))
            if not (0 < slope < 10 and abs(intercept) < 10 and 0 < ceiling <= 1):
                raise ValueError("its calibration is out of range")
        if table is not None:
            table = check.check_table([*map(float, table[0])], float(table[1]), int(table[2]))
        bands = tuple(Band(float(a), float(b), int(n)) for a, b, n in data.get("bands", ()))
        if not all(0 <= stated <= 1 and 0 <= right <= 1 and n > 0 for stated, right, n in bands):
            raise ValueError("its bands of probability are out of range")
        return cls(recipe, calibration, table, data["verdict"] and str(data["verdict"]), bands)


def choose(trainer: Trainer, survey: Survey, steps_per_day: int) -> Choice:
    """Run the check if it is wanted and possible, and otherwise take a recipe without it."""
    plan = trainer.plan
    recipes, shared_places = _recipes(plan, survey), max(survey.n_visitors.values()) > 1
    poolings = POOLINGS if plan.pooling is None and shared_places else ()
    n_hidden = sum(len(hiding.inner_sightings(each)) for each in survey.sample.heads().values())
    one_place, small = len(survey.n_visitors) == 1, n_hidden < check.FEWEST_SIGHTINGS
    if plan.check and not (one_place or small):
        if outcome := check.Check(trainer, survey.sample, steps_per_day).run(recipes, poolings):
            recipe, calibration, table, bands = outcome
            return Choice(recipe, calibration, table, _verdict(table, plan.away), bands)
        small = True
    if not plan.check and (plan.is_given or not one_place):
        return Choice(recipes[0], None if plan.is_given else Calibration())
    why = "The log has only one place" if one_place else "The log is too small to check"
    cap = f"No place in a silence is given more than {CAUTIOUS.ceiling:.0%}."
    verdict = f"{why}, so there is little to go on. {cap}"
    warn_user(Message("little_evidence", "{verdict}", verdict=verdict), SubjectWarning)
    cautious = next((recipe for recipe in recipes if recipe.name == "steady"), recipes[0])
    return Choice(cautious, CAUTIOUS, None, verdict)


def _recipes(plan: Plan, survey: Survey) -> list[Recipe]:
    """List a recipe for each kind of movement that is worth trying, the main one first."""
    names = ["routine"] if plan.is_given else list(KINDS)  # a given estimator keeps its curves
    # Restless movement has no curve that could say when a subject is away.
    if plan.away or not _shows_restlessness(survey.sample):
        names = [name for name in names if name != "restless"]
    return [Recipe(name, plan.pooling or 0.0) for name in names]


def _shows_restlessness(sample: hiding.Sample) -> bool:
    """Tell whether sightings one step apart are common, and often at different places.

    Hidden sightings that lie days apart cannot tell a move a day from a move a step, so without
    this the check could choose a recipe that invents nearly all its moves.
    """
    pairs = np.concatenate(
        [np.zeros((3, 0)), *(r.successions for r in sample.heads().values())], axis=1
    )
    origins, destinations, _ = adjacent = pairs[:, pairs[2] == 1]
    return adjacent.size > pairs.size / 5 and np.mean(origins != destinations) > 1 / 3


def _verdict(table: pd.DataFrame, away: bool) -> str:
    model, rule = table.iloc[0], table.iloc[1 + table["right"][1:].argmax()]
    lead = model["right"] - rule["right"]
    tied = f"{model['right']:.0%}" == f"{rule['right']:.0%}"  # as the reader will see them
    relation = "as well:" if tied else "better:" if lead < 0 else "worse:"
    verdict = (
        f"Of {model['hidden']:,} hidden sightings, the model placed {model['right']:.0%} right. "
        f"The best simple rule, {rule['method']!r}, did {relation} {rule['right']:.0%}."
    )
    if away:
        verdict += " This checks which place a subject was heard at, not whether it was away."
    if lead < -_MARGIN:
        warn_user(Message("rule_better", "{verdict}", verdict=verdict), SubjectWarning)
    return verdict
