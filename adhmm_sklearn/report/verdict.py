"""The report's verdict, and what its appendix says of the fit."""

from math import isinf
from typing import NamedTuple

from adhmm_sklearn.subjectwise.models import Band, Models, model_and_best_rule

METHODS = {
    "model": "the timeline's most probable place",
    "last seen": "the place of the last sighting",
    "nearest": "the place of the sighting nearest in time",
    "usual place": "the place where the subject is mostly seen at that hour",
}
HYPERPARAMETERS = {
    "rate": "how often a subject is expected to move",
    "weight": "how much that counts at each place, beside a subject's own moves",
    "freedom": "how far moves may depend on the time of day",
    "pooling": "how much the other subjects' moves from a place count",
    "stay": "how long a subject stays in range",
    "absence": "how long it then stays away",
    "detection": "how surely it is heard",
}
# With less of hidden sightings right, single steps of the timeline are little to build on.
_FAIR_SHARE = 0.7
# A band of fewer sightings is too noisy to quote.
FEWEST_IN_BAND = 30
# From this pooling up, a subject's own moves hardly count.
_FULL_POOLING = 100


class Verdict(NamedTuple):
    """The short answer, the grounds for it, and whether it calls for care."""

    answer: str
    grounds: str
    is_poor: bool

    @classmethod
    def of(cls, models: Models, is_new_fit: bool = True) -> "Verdict":
        """Judge a fit's cross-validation, which was of another log unless the fit is new."""
        if (check := models.selection.check) is None:
            grounds = models.selection.verdict or (
                "Its probabilities are its own belief, and may be far too sure. To measure them, "
                "fit again without --no-check."
            )
            fitted = "" if is_new_fit else "This is about the log that the model was fitted to. "
            return cls("The model was not checked.", fitted + grounds, True)
        model, rule = model_and_best_rule(check)
        # They are compared as the reader will see them.
        right, by_rule = (int(f"{each['right']:.0%}"[:-1]) for each in (model, rule))
        care = "Use with care. " * (right < 100 * _FAIR_SHARE)
        when = "Between sightings" if models.away is None else "While a subject is in range"
        answer = f"{care}{when}, the place is right about {right}% of the time."
        if by_rule >= right:
            answer += f" A simple rule did {'better' if by_rule > right else 'as well'}."
        hidden = f"That was measured on {model['hidden']:,} hidden sightings"
        if not is_new_fit:
            answer += " On another log than the fitted one, that may not hold."
            hidden += " of the log that the model was fitted to, and this run measured nothing"
        grounds = (
            f"{hidden}. The best simple rule, which takes {METHODS[rule['method']]}, placed "
            f"{by_rule}% of them right."
        )
        if models.away is not None:
            grounds += " Time out of range cannot be checked."
        return cls(answer, grounds, bool(care) or by_rule >= right or models.away is not None)


def worst_band(bands: tuple[Band, ...]) -> Band | None:
    """Give the band whose stated probability was furthest off, among those that are not small."""
    large = [band for band in bands if band.hidden >= FEWEST_IN_BAND]
    return max(large, key=lambda band: abs(band.stated - band.right), default=None)


def rough(value: float) -> str:
    """Keep two significant digits, and never write a power of ten."""
    return "no limit" if isinf(value) else f"{float(f'{value:.2g}'):,.12g}"


def tell_prior(models: Models) -> list[str]:
    """Say where the prior came from, and how much the subjects learn from each other."""
    selection = models.selection
    if models.prior is None:
        return [f"An earlier release fitted this model as {selection.recipe!r}."] * bool(
            selection.recipe
        )
    source = "its counts alone" if selection.check is None else "its hidden sightings"
    estimated = (
        f"The fitted log shows {rough(models.prior.seen_rate)} changes of place a day for each "
        f"subject. The prior was estimated from {source}."
    )
    if models.pooled:
        return [estimated, "One model serves all subjects."]
    if not selection.pooling:
        return [estimated, "Where a subject goes is learned from its own sightings alone."]
    mostly = "mostly" if selection.pooling >= _FULL_POOLING else "partly"
    return [
        estimated,
        f"Where a subject goes is {mostly} learned from the others, so it may be put at places "
        "where it was never seen.",
    ]
