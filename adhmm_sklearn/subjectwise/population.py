"""The rhythm that subjects share.

Nobody shares a home, but everybody has a place where they are seen most, a second, and so on. So
the population is one model over places by rank, and a subject's state takes the curves of its rank.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from sklearn.base import clone

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.settings import CHANNELS, is_learned
from adhmm_sklearn.subjectwise.places import recode

# Places beyond this rank are one state.
N_RANKS = 6


def fit_population(
    template: ActivityDrivenHMM, subjects: Iterable[tuple[pd.DataFrame, np.ndarray]]
) -> ActivityDrivenHMM:
    """Fit one model to every subject's rows, given with the subject's symbols by rank."""
    ranked = [
        recode(X, kept, N_RANKS).assign(sequence=X["sequence"].cat.codes.astype("int64") + (number << 32))
        for number, (X, kept) in enumerate(subjects)
    ]
    return clone(template).fit(pd.concat(ranked))


def for_subject(
    template: ActivityDrivenHMM, population: ActivityDrivenHMM | None, n_places: int
) -> ActivityDrivenHMM:
    """Make a subject's model. Its curves are the population's or, if per state, drawn to them."""
    model = clone(template)
    if population is not None:
        ranks = np.minimum(np.arange(n_places), N_RANKS)
        ranks[-1] = N_RANKS
        for channel in CHANNELS:
            if is_learned(template, channel):
                own = channel[0] in template.curves_per_state
                curves = getattr(population, f"{channel}_activity_")
                name = f"{channel}_activity_prior" if own else f"{channel}_activity"
                model.set_params(**{name: np.maximum(curves[:, ranks if own else 0], 1e-6)})
    return model
