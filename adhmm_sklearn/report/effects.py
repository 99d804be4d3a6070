"""The effects of covariates, in plain sentences."""

import numpy as np

from adhmm_sklearn.messages.text import quote
from adhmm_sklearn.subjectwise.ratios import Effects


def tell_effects(effects: Effects | None) -> list[str]:
    """Give a sentence for each term."""
    if effects is None:
        return []
    ratios, sentences = effects.table()[["ratio", "low", "high"]].to_numpy(), []
    for term, varies, moving, seen in zip(
        effects.terms, effects.varies, ratios[::2], ratios[1::2], strict=True
    ):
        name, level, reference = map(quote, (term.covariate, term.level, term.reference))
        if term.level is None:
            who = f"With {name} one unit higher, subjects"
        elif varies:
            who = f"When {name} is {level}, compared with {reference}, subjects"
        else:
            who = f"Subjects whose {name} is {level}, compared with {reference},"
        sentences.append(f"{who} moved {_as_often(*moving)}, and were seen {_as_often(*seen)}.")
    return sentences


def _as_often(ratio: float, low: float, high: float) -> str:
    # The ratio can overflow, since a unit may be far more than the covariate ever varies.
    form = ".2f" if np.fmax(ratio, high) < 1e6 else ".3g"
    if np.isnan(low):
        return f"{ratio:{form}} times as often (too little data for an interval)"
    if high < 1e6:
        # Enough digits to tell the ends apart, since a unit may be small.
        form = f".{int(np.clip(1 - np.floor(np.log10(max(high - low, 1e-9))), 2, 9))}f"
    doubt = ", so perhaps no differently" if low <= 1 <= high else ""
    return f"{ratio:{form}} times as often ({low:{form}} to {high:{form}}{doubt})"
