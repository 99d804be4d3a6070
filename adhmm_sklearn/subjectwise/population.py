"""The rhythm that subjects share.

Nobody shares a home, but everybody has a *base*, the place where they are seen most. So the
population is one model with two places, base and elsewhere.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.settings import CHANNELS, is_learned, learns
from adhmm_sklearn.events.states import StateSpace
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.errors import message_of
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.subjectwise import priors
from adhmm_sklearn.subjectwise.network import Network
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.plan import Plan
from adhmm_sklearn.subjectwise.recipes import Recipe
from adhmm_sklearn.subjectwise.record import Record, joint_X


def population_rows(records: Iterable[Record], plan: Plan) -> pd.DataFrame:
    """Give all subjects' rows, with each sighting either at base (1) or elsewhere (2)."""
    bases = ((record, record.main_places(1, plan.binner.min_count)) for record in records)
    return joint_X((record, label_array([*base, None, None][:2])) for record, base in bases)


def new_population(plan: Plan, everybody: Network) -> ActivityDrivenHMM:
    """Make the model of base and elsewhere, which is still to be fitted."""
    model = clone(plan.template).set_params(destination_activity=None)
    if plan.away:
        space = StateSpace(label_array(["base", "elsewhere"]), "away")
        prior = priors.own_prior(space, Network(), Recipe(), 0)
        model.set_params(**priors.arguments(prior, space, everybody))
    return model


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
    if learns(template) and shape not in ((template.period, 2), (template.period, 4)):
        raise ValueError(
            f"population must be the population_ of a fit with period {template.period}. "
            "Use the same step and estimator, or leave it out."
        )


def shared_curves(
    template: ActivityDrivenHMM,
    population: ActivityDrivenHMM,
    space: StateSpace,
    refined: bool = True,
    contrast: float = 0.25,
    following: np.ndarray | float = 1.0,
) -> dict[str, np.ndarray]:
    """Give the arguments that hand the population's curves to a subject's model.

    A curve that differs by state is the centre of the subject's own if `refined`, and else given.
    Each state takes the share `following` of it. One subject's base is a home and another's a
    workplace, so only the share `contrast` of the difference between base and elsewhere is kept.
    """
    arguments = {}
    for channel in filter(lambda channel: is_learned(template, channel), CHANNELS):
        name = f"{channel}_activity"
        logs = np.log(np.maximum(getattr(population, f"{name}_"), 1e-6))
        # By phase, in or out of range, and at base or elsewhere.
        logs = logs.reshape(len(logs), -1, 2)
        shared = logs.mean(axis=2, keepdims=True)
        if channel[0] in template.curves_per_state:
            away, elsewhere = np.minimum(space.is_away, logs.shape[1] - 1), space.place_of_state > 0
            logs = following * (shared + contrast * (logs - shared))[:, away, 1 * elsewhere]
            name += "_prior" * refined
        else:
            logs = shared[:, 0, 0]
        arguments[name] = np.exp(logs - logs.max(axis=0))
    return arguments
