"""Refuse a job that is too large, from its compact rows and before anything is fitted."""

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.check_X import MAX_SPAN
from adhmm_sklearn.events import subjects_of
from adhmm_sklearn.messages.text import quote

MAX_STEPS = 10**9
MAX_PLACES = 2_000
# A subject's posteriors, and then its flows, are held at once, at 8 bytes a cell.
MAX_CELLS = 2**29
MAX_SUBJECT_STEPS = MAX_SPAN // 5


def check_size(X: pd.DataFrame, period: int, max_places: int, pooled: bool) -> None:
    """Check the steps of all, and the steps and places of each subject."""
    owners, subjects = pd.factorize(subjects_of(X))
    steps, symbols = np.bincount(owners, X["duration"]), X["symbol"].astype(np.int32)
    seen = symbols.where(symbols > 0).groupby(owners).nunique().to_numpy()
    places = np.full(len(steps), max_places) if pooled else np.minimum(seen, max_places)
    shorter, fewer = "a longer step= or a shorter max_gap=", "a lower max_places="
    if steps.sum() > MAX_STEPS:
        raise ValueError(
            f"The timeline would have {steps.sum():,.0f} rows, and the limit is {MAX_STEPS:,}. "
            f"Fit with {shorter}, or divide the subjects among several files."
        )
    for sizes, what, limit, remedy in [
        (places, "places", MAX_PLACES, fewer),
        (steps, "steps", MAX_SUBJECT_STEPS, shorter),
        (steps * places, "steps times places", MAX_CELLS, f"{fewer}, {shorter}"),
        (period * places**2, "moves by time of day", MAX_CELLS // 2, f"{fewer} or a longer step="),
    ]:
        if sizes.max() > limit:
            raise ValueError(
                f"The model of subject {quote(subjects[sizes.argmax()])} would cover "
                f"{sizes.max():,.0f} {what}, and the limit is {limit:,}. Fit with {remedy}."
            )
