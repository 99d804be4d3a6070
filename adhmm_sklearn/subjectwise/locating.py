"""The settings that locate people best."""

from adhmm_sklearn.estimator import ActivityDrivenHMM


def locating_model(steps_per_day: int) -> ActivityDrivenHMM:
    """Make the model that `SubjectwiseHMM` and the command use by default.

    Parameters
    ----------
    steps_per_day : int
        An `EventBinner`'s `period_`.

    Returns
    -------
    ActivityDrivenHMM
        Not fitted.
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
        tol=1e-2,
    )
