"""Refuse a job that is too large, from its compact rows and before anything is fitted."""

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.check_X import MAX_SPAN
from adhmm_sklearn.events import subjects_of
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import quote
from adhmm_sklearn.subjectwise.cohort import Cohort

MAX_STEPS = 10**9
MAX_PLACES = 2_000
# A subject's posteriors, and then its flows, are held at once, at 8 bytes a cell.
MAX_CELLS = 2**29
MAX_SUBJECT_STEPS = MAX_SPAN // 5


def check_size(cohort: Cohort, period: int, max_places: int, pooled: bool) -> None:
    """Check the steps of all, and the steps and places of each subject."""
    X = cohort.X
    owners, subjects = pd.factorize(subjects_of(X))
    steps, symbols = np.bincount(owners, X["duration"]), X["symbol"].astype(np.int32)
    seen = symbols.where(symbols > 0).groupby(owners).nunique().to_numpy()
    places = np.full(len(steps), len(cohort.places) - 1) if pooled else np.minimum(seen, max_places)
    shorter, fewer = "a longer {step=} or a shorter {max_gap=}", "a lower {max_places=}"
    if steps.sum() > MAX_STEPS:
        text = "The timeline would have {n:,.0f} rows, and the limit is {limit:,}. Fit with "
        text += shorter + ", or divide the subjects among several files."
        raise InputError("too_large", text, n=steps.sum(), limit=MAX_STEPS)
    for sizes, what, limit, remedy in [
        (places, "places", MAX_PLACES, fewer),
        (steps, "steps", MAX_SUBJECT_STEPS, shorter),
        (steps * places, "steps times places", MAX_CELLS, f"{fewer}, {shorter}"),
        (
            period * places**2,
            "moves by time of day",
            MAX_CELLS // 2,
            fewer + " or a longer {step=}",
        ),
    ]:
        if sizes.max() > limit:
            text = "The model of subject {who} would cover {n:,.0f} {what}, and the limit is "
            text += "{limit:,}. Fit with " + remedy + "."
            who = quote(subjects[sizes.argmax()])
            raise InputError("too_large", text, who=who, n=sizes.max(), what=what, limit=limit)
