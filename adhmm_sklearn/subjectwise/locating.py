"""A model for locating people, to give to `SubjectwiseHMM` or to adapt."""

from adhmm_sklearn.estimator import ActivityDrivenHMM


def locating_model(steps_per_day: int) -> ActivityDrivenHMM:
    """Make a model that suits the routines of people, as a start for an estimator of your own.

    It learns weekly curves, with a curve of leaving for each place. It gives every place the same
    chance of a sighting, and has a firm prior. Pass it to `SubjectwiseHMM` as the `estimator`, to
    have it fitted as it is. With no estimator, `SubjectwiseHMM` chooses a model by its check.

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
        tol=1e-2,
    )
