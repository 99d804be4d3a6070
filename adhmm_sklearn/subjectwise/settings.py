"""What to fit to a log: the arguments of `SubjectwiseHMM` or the command, checked."""

from collections.abc import Mapping
from copy import copy
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.base import clone

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.settings import check_settings, learns
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.places import PlaceTable
from adhmm_sklearn.messages.text import InputError, invalid_option
from adhmm_sklearn.subjectwise import constants

if TYPE_CHECKING:
    from adhmm_sklearn.subjectwise.hmm import SubjectwiseHMM

_CHOICES = {
    "away": (False, True),
    "pooled": (False, True),
    "check": (None, False, True),
    "period": ("week", "day"),
}
# Arguments of an estimator that fix its states, besides the masks and the starts.
_SIZED = ("n_components", "n_symbols", "move_prior", "leave_prior", "closures")
_EFFECTS = ("transition_covariates", "emission_covariates", "transition_coef", "emission_coef")


class Settings(NamedTuple):
    """The settings of a fit."""

    binner: EventBinner
    template: ActivityDrivenHMM
    is_given: bool  # whether the template is the user's, which keeps its own curves
    share_curves: bool
    away: bool
    pooling: float | None  # None leaves it to cross-validation
    places: Any
    check: bool
    pooled: bool  # whether one model serves all subjects
    n_jobs: int | None
    verbose: bool
    effects: Mapping[str, Any] = {}  # once estimated: the arguments that hand them to each model
    centres: Mapping[str, float] = {}  # and the value of each covariate at which the rates hold

    @classmethod
    def of(cls, model: "SubjectwiseHMM") -> "Settings":
        """Check the arguments of a `SubjectwiseHMM`."""
        binner = with_tables(EventBinner() if model.binner is None else model.binner, model)
        clock = Options.of(binner).clock
        clock.calendar.check_monday("SubjectwiseHMM")
        given, day = model.estimator is not None, clock.period
        for name, choices in _CHOICES.items():
            value = getattr(model, name)
            if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
                raise invalid_option(name, " or ".join(map(repr, choices)), value)
        pooling, pooled = _pooling(model.pooling, given), bool(model.pooled)
        if pooled and pooling:
            text = "One model for all needs no {pooling=}. Leave it out."
            raise InputError("invalid_option", text)
        period = day * (7 if model.period == "week" else 1)
        return cls(
            binner,
            _template(model.estimator, day) if given else default_model(day, period),
            given,
            model.share_curves,
            bool(model.away),
            0.0 if pooled else pooling,
            binner.places,
            (not given or pooling is None) if model.check is None else bool(model.check),
            pooled,
            model.n_jobs,
            model.verbose,
        )

    @property
    def as_given(self) -> bool:
        """Whether the user's estimator is fitted just as it is."""
        return self.is_given and self.pooling == 0 and not self.away and self.places is None

    @property
    def reserves(self) -> bool:
        """Whether "other" gets the time at unseen places. Away states take that themselves."""
        return not (self.is_given or self.away)

    def needs_population(self, n_subjects: int) -> bool:
        """Tell whether curves are to be learned from all subjects together."""
        return self.share_curves and learns(self.template) and n_subjects > 1 and not self.pooled


def with_tables(binner: EventBinner, model: "SubjectwiseHMM") -> EventBinner:
    """Copy a binner, with the side tables and the limit on speed that a model has just now."""
    binner, given = copy(binner), EventBinner() if model.binner is None else model.binner
    binner.subjects, binner.max_speed = given.subjects, given.max_speed
    binner.covariates = given.covariates
    binner.places = given.places if model.places is None else model.places
    return binner


def place_table(places: Any, binner: EventBinner, clock: Clock) -> PlaceTable:
    """Read a table of places, with its times read as the binner reads a log's."""
    return PlaceTable.of(places, Options.of(binner, clock).side_parser(), clock)


def _pooling(pooling: Any, estimator_given: bool) -> float | None:
    if pooling is None:
        return 0.0 if estimator_given else None
    if isinstance(pooling, str) and pooling == "auto":
        return None
    if isinstance(pooling, bool) or not (isinstance(pooling, Real) and 0 <= float(pooling) <= 1e6):
        raise invalid_option("pooling", "'auto' or a number from 0 to 1,000,000", pooling)
    return float(pooling)


def default_model(steps_per_day: int, period: int) -> ActivityDrivenHMM:
    """Make the model to which a prior is added, with curves that repeat after some steps."""
    return ActivityDrivenHMM(
        transition_activity="learn",
        emission_activity="learn",
        period=period,
        weekly=period == 7 * steps_per_day,
        curves_per_state="t",
        prior_strength=constants.PRIOR_STRENGTH,
        tie_emission_rates=True,
        algorithm="map",
        acceleration="anderson",
        tol=constants.TOLERANCE,
    )


def _template(estimator: Any, steps_per_day: int) -> ActivityDrivenHMM:
    if not isinstance(estimator, ActivityDrivenHMM):
        raise ValueError(f"estimator must be an ActivityDrivenHMM, but is {estimator!r}.")
    template = clone(estimator)
    for name, value in template.get_params().items():
        sized = name in _SIZED or name.endswith(("_mask", "_init"))
        if sized and name != "n_init" and value is not None:
            raise ValueError(
                "Each subject has a state for each of its own places, so the estimator's "
                f"{name} cannot be set. Leave it None, or put EventBinner and the model in a "
                "Pipeline."
            )
    if any(getattr(template, name) is not None for name in _EFFECTS):
        raise ValueError(
            "The effects of covariates are learned from all subjects together, so the estimator "
            "cannot have any. Name them in the binner's effects instead."
        )
    if template.period is None and learns(template):
        template.set_params(period=steps_per_day * (7 if template.weekly else 1))
    check_settings(template)
    if template.weekly and learns(template) and template.period != 7 * steps_per_day:
        raise ValueError(
            f"The estimator is weekly with period={template.period}, but a week has "
            f"{7 * steps_per_day} of the binner's steps. Set that, or period=None."
        )
    return template
