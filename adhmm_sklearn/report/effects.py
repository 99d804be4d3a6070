"""The effects of covariates, in plain sentences."""

import numpy as np

from adhmm_sklearn.messages.text import count, quote
from adhmm_sklearn.subjectwise.ratios import Effects


def tell_effects(effects: Effects | None) -> list[str]:
    """Give a sentence for each term."""
    if effects is None:
        return []
    effects, sentences = effects.shown(), []
    ratios = effects.table()[["ratio", "low", "high"]].to_numpy().reshape(-1, 2, 3)
    for k, term in enumerate(effects.terms):
        name, level, reference = map(quote, (term.covariate, term.level, term.reference))
        if effects.sizes is not None and not effects.varies[k]:
            n_level, n_reference = (count(n, "subject") for n in effects.sizes[:, k].tolist())
            level, reference = f"{level} ({n_level})", f"{reference} ({n_reference})"
        if term.level is None:
            who = f"With {name} one unit higher, subjects"
        elif effects.varies[k]:
            who = f"When {name} is {level}, compared with {reference}, subjects"
        else:
            who = f"Subjects whose {name} is {level}, compared with {reference},"
        reasons = [effects.reason(channel, k) for channel in range(2)]
        moving, seen = (_as_often(ratios[k, c], reasons[c]) for c in range(2))
        if reasons[0] and reasons[0] == reasons[1]:
            moving, seen = (_as_often(ratios[k, c], "") for c in range(2))
            seen += f". Neither figure has an interval or can be trusted, since {reasons[0]}"
        sentences.append(f"{who} moved {moving}, and were seen {seen}.")
    return sentences


def _as_often(figures: np.ndarray, reason: str) -> str:
    ratio, low, high = figures
    # The ratio can overflow, since a unit may be far more than the covariate ever varies.
    form = ".2f" if ratio >= 0.01 and np.fmax(ratio, high) < 1e6 else ".3g"
    if np.isnan(low):
        return f"{ratio:{form}} times as often" + f" (no interval, since {reason})" * bool(reason)
    if high < 1e6:
        # Enough digits to tell the ends apart, since a unit may be small.
        form = f".{int(np.clip(1 - np.floor(np.log10(max(high - low, 1e-9))), 2, 9))}f"
    doubt = ", so perhaps no differently" if low <= 1 <= high else ""
    return f"{ratio:{form}} times as often ({low:{form}} to {high:{form}}{doubt})"
