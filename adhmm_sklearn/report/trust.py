"""What the check on hidden sightings found, and what it chose, in plain words."""

from typing import NamedTuple

from adhmm_sklearn.subjectwise.check import Band
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.recipes import Recipe

METHODS = {
    "model": "the timeline's most probable place",
    "last seen": "the place of the last sighting",
    "nearest": "the place of the sighting nearest in time",
    "usual place": "where the subject is mostly seen at that hour",
}
MOVEMENTS = {
    "routine": "keep returning to their main places, each at its own hours",
    "timetable": "keep sharp hours, much the same as each other",
    "steady": "stay where they are or drift on, with no home to return to",
    "restless": "move faster than the steps, so the last place says little of the next",
}
# With less of hidden sightings right, single steps of the timeline are little to build on.
_FAIR_SHARE = 0.7
# A band of fewer sightings is too noisy to quote.
FEWEST_IN_BAND = 30
# From this pooling up, a subject's own moves hardly count.
_FULL_POOLING = 100


class Trust(NamedTuple):
    """The short answer, whether it calls for care, what was chosen, and the worst of the bands."""

    answer: str
    doubtful: bool
    chosen: list[str]
    worst_band: Band | None

    @classmethod
    def of(cls, models: Models) -> "Trust":
        """Read a fit's choice."""
        choice = models.choice
        bands = [band for band in choice.bands if band.hidden >= FEWEST_IN_BAND]
        worst = max(bands, key=lambda band: abs(band.stated - band.right), default=None)
        return cls(*_answer(models), _chosen(models), worst)


def _answer(models: Models) -> tuple[str, bool]:
    if (check := models.choice.check) is None:
        return "Unknown: the model was not checked.", True
    right, by_rule = check["right"].iloc[0], check["right"].iloc[1:].max()
    if models.away is not None:
        in_range = f"While a subject is in range, the place is right about {right:.0%} of the time."
        return f"In part. {in_range} Time out of range cannot be checked.", True
    answer = f"Between sightings, the place is right about {right:.0%} of the time."
    if right < _FAIR_SHARE:
        return f"Only with care. {answer}", True
    if right <= by_rule:
        return f"No more than a simple rule. {answer}", True
    return answer, False


def _chosen(models: Models) -> list[str]:
    if (recipe := models.choice.recipe) is None:
        return []
    movement = f"The model assumes that subjects {MOVEMENTS[recipe.name]} ({recipe.name!r})."
    if models.choice.check is None:
        why = "That was not tested against the other kinds of movement."
    elif recipe.name == Recipe().name:
        why = "That is the default, and no other kind of movement did clearly better."
    else:
        why = "Of the kinds of movement that were tried, this did best."
    if models.pooled:
        learning = "One model serves all subjects."
    elif not recipe.pooling:
        learning = "Where a subject goes is learned from its own sightings alone."
    else:
        mostly = "mostly" if recipe.pooling >= _FULL_POOLING else "partly"
        learning = (
            f"Where a subject goes is {mostly} learned from the others (pooling "
            f"{recipe.pooling:,g}), so it may be put at places where it was never seen."
        )
    return [movement, why, learning]
