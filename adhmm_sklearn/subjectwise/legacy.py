"""What only the files of earlier releases, and `locating_model`, still need.

The numbers here are fixed by those releases, and so are not among the `constants`.
"""

from typing import Any

import numpy as np

from adhmm_sklearn.estimator import ActivityDrivenHMM

# How much of the population's contrast between base and elsewhere a given estimator's curves keep.
CONTRAST = 0.25

# What earlier formats, and the pickles of their time, lack, with the values that they imply.
NEWER_ARGUMENTS = {
    "away": False,
    "pooling": None,
    "places": None,
    "check": None,
    "period": "week",
    "pooled": False,
}
_NEWER_ATTRIBUTES: dict[str, Any] = {
    **dict.fromkeys(["effects_", "_effects", "hyperparameters_", "_prior"]),
    **dict.fromkeys(["away_", "recipe_", "calibration_", "check_", "verdict_"]),
    **{name: {} for name in ("recipe_weights_", "n_sightings_", "_counts", "_centres")},
    "check_bands_": (),
    "pooling_": 0.0,
    "pooled_": False,
    "_away_in_gaps": False,
    "_newcomers": frozenset(),
}


def locating_model(steps_per_day: int) -> ActivityDrivenHMM:
    """Make a model that suits the routines of people, as a start for an estimator of your own.

    It learns weekly curves, with a curve of leaving for each place. It gives every place the same
    chance of a sighting, and has a firm prior. Pass it to `SubjectwiseHMM` as the `estimator`, to
    have it fitted as it is. With no estimator, the prior is estimated from the log.

    Parameters
    ----------
    steps_per_day : int
        The number of steps in a day, which is the `period_` of an `EventBinner`.

    Returns
    -------
    ActivityDrivenHMM
        The model, which is not yet fitted.

    Examples
    --------
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM, locating_model
    >>> estimator = locating_model(steps_per_day=24).set_params(smoothness=3.0)
    >>> estimator.period
    168
    >>> model = SubjectwiseHMM(EventBinner(step="1h"), estimator)
    """
    return ActivityDrivenHMM(
        transition_activity="learn",
        emission_activity="learn",
        period=7 * steps_per_day,
        weekly=True,
        curves_per_state="t",
        prior_strength=2.5,
        tie_emission_rates=True,
        algorithm="map",
        tol=0.01,
    )


def completed_state(state: dict[str, Any]) -> dict[str, Any]:
    """Add to a pickled `SubjectwiseHMM` the arguments and attributes that came later."""
    if "estimators_" in state:
        state = _NEWER_ATTRIBUTES | state
        state.setdefault("_other", _meaning_of_other(state["recipe_weights_"], state["away_"]))
    return NEWER_ARGUMENTS | state


def completed_choice(choice: dict[str, Any] | None, away: str | None) -> dict[str, Any]:
    """Add to a file's outcome of cross-validation, if it has one, the keys that came later."""
    older = (
        dict.fromkeys(["recipe", "calibration", "check", "verdict"]) if choice is None else choice
    )
    other = _meaning_of_other(older.get("weights"), away)
    return {"bands": (), "weights": {}, "other": other} | older


def _meaning_of_other(weights: Any, away: str | None) -> str:
    """Version 0.3.0 gave "other" the time at unseen places in just the fits that have weights."""
    return "unseen" if weights and away is None else "lumped"


def stored_arguments(model: ActivityDrivenHMM, level: float) -> dict[str, Any]:
    """Give the prior of a model that was stored without its cohort's, at a `level` of moving."""
    if model.leave_prior is None:
        return {}
    return {"leave_prior": 1 - (1 - np.asarray(model.leave_prior)) ** level}
