"""The rhythm that subjects share.

Nobody shares a home, but everybody has a *base*, the place where they are seen most. So the
population is one model with two states, at base and elsewhere.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.settings import CHANNELS, is_learned, learns
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.errors import message_of
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.subjectwise.cohort import Cohort, own_symbols, recode
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.plan import Plan

# One subject's base is a home and another's a workplace, so only this much of the population's
# contrast between base and elsewhere is expected of a subject.
_CONTRAST = 0.25


def population_rows(cohort: Cohort, plan: Plan) -> pd.DataFrame:
    """Give all subjects' rows, with each sighting either at base (1) or elsewhere (2)."""
    parts = (
        recode(X, own_symbols(X, 1, plan.binner.min_count), n_symbols=2).drop(columns="sequence")
        for X in cohort.subjects.values()
    )
    return pd.concat(parts).assign(sequence=cohort.X["sequence"].cat.codes.astype("int64"))


@contextmanager
def population_may_fail() -> Iterator[None]:
    """Go on without a population, and say so, if fitting it fails."""
    try:
        yield
    except ValueError as error:
        text = "Each subject is fitted alone, since the population failed: {reason}"
        warn_user(Message("no_population", text, reason=message_of(error)), SubjectWarning)


def check_population(population: Any, template: ActivityDrivenHMM) -> None:
    """Refuse a population that is none, or whose curves do not suit the template."""
    shape = np.shape(getattr(population, "transition_activity_", ()))
    if learns(template) and shape != (template.period, 2):
        raise ValueError(
            f"population must be the population_ of a fit with period {template.period}. "
            "Use the same step and estimator, or leave it out."
        )


def for_subject(
    template: ActivityDrivenHMM, population: ActivityDrivenHMM | None, space: StateSpace
) -> ActivityDrivenHMM:
    """Make a subject's model. Its curves are the population's or, if per state, drawn to them."""
    model = clone(template)
    for channel in CHANNELS:
        if population is None or not is_learned(template, channel):
            continue
        logs = np.log(np.maximum(getattr(population, f"{channel}_activity_"), 1e-6))
        shared = logs.mean(axis=1, keepdims=True)
        if channel[0] in template.curves_per_state:
            name, kinds = f"{channel}_activity_prior", np.minimum(space.label_of_state, 1)
            logs = (shared + _CONTRAST * (logs - shared))[:, kinds]
        else:
            name, logs = f"{channel}_activity", shared[:, 0]
        model.set_params(**{name: np.exp(logs - logs.max(axis=0))})
    return model
