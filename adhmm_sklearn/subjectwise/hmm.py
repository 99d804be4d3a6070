"""The meta-estimator that fits one model a subject."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from adhmm_sklearn.archive import container
from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.subjectwise import pipeline, storage
from adhmm_sklearn.subjectwise.cohort import Cohort
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.plan import Plan
from adhmm_sklearn.subjectwise.track import Track
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import join, summarise


class SubjectwiseHMM(BaseEstimator):
    """One `ActivityDrivenHMM` for each subject of an event log, over that subject's own places.

    Parameters
    ----------
    binner : EventBinner, optional
        The template for reading the log. Its `max_places` and `min_count` apply to each subject.
    estimator : ActivityDrivenHMM, optional
        A template for the models, with a state for each place. It is fitted as given, unless
        `away`, `pooling` or `places` is. If it learns a curve and has no period, it gets the
        binner's day, or week if `weekly`. By default a check on the log chooses the model.
    away : bool
        Whether subjects can be out of range of every place. The timeline then has the place "away".
    pooling : "auto" or float, optional
        How many moves from each place the other subjects' habits are worth; 0 is none. "auto"
        leaves it to the check, and is the default unless an estimator is given.
    places : DataFrame, optional
        The column `place`, with `latitude` and `longitude`, `start` and `end`, or all four, and a
        row for each deployment. Coordinates make short moves likelier. Nobody is placed at a
        place outside its deployments, which are read again at each call.
    check : bool, optional
        Whether to hide some sightings in order to choose a recipe, measure it, and calibrate its
        probabilities. By default it is done unless an estimator is given with fixed pooling.
    period : {"week", "day"}
        After which the curves repeat, if no estimator is given.
    share_curves : bool
        Whether curves are learned from all subjects together. Those in the template's
        `curves_per_state` are then refined for each subject.
    n_jobs : int, optional
        Subjects at a time, through joblib.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    estimators_ : dict
        Each subject's fitted model.
    places_ : dict
        Each subject's places, in the order of its model's states: the most often seen first, then
        any that it may only have passed, and "other" last. With `away`, a second state follows for
        each, in the same order: out of range, and last heard there.
    check_ : DataFrame of shape (4, 4) or None
        For each `method` (the model and three simple rules), the share of hidden sightings that it
        placed `right`, the mean probability that it `stated`, and the number `hidden`.
    check_bands_ : tuple of (stated, right, hidden)
        The model's row of `check_`, for each band of stated probability. Empty with no check.
    verdict_ : str or None
        The outcome of the check in words, or why there was none.
    recipe_ : {"routine", "timetable", "steady", "restless"} or None
    pooling_ : float
        What was chosen. The recipe is None for an estimator that was fitted as given.
    calibration_ : (slope, intercept, ceiling) or None
        How the timeline's probabilities follow from the chain's.
    away_ : str or None
        The label of being out of range: "away", in brackets if a place has that name.
    n_sightings_ : dict
        Each subject's observed steps.
    failures_ : dict
        Why each subject that has no model has none.
    population_ : ActivityDrivenHMM or None
        The model that the shared curves come from. Its places are a subject's most often seen
        one, and everywhere else. It also carries the outcome of the check and the pooled moves.
    binner_ : EventBinner
        Fitted on the whole log, with no place folded. Its `report_` tells what was merged.
    """

    def __init__(
        self,
        binner: EventBinner | None = None,
        estimator: ActivityDrivenHMM | None = None,
        *,
        away: bool = False,
        pooling: float | str | None = None,
        places: Any = None,
        check: bool | None = None,
        period: str = "week",
        share_curves: bool = True,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.binner = binner
        self.estimator = estimator
        self.away = away
        self.pooling = pooling
        self.places = places
        self.check = check
        self.period = period
        self.share_curves = share_curves
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, *, population: ActivityDrivenHMM | None = None) -> Self:
        """Fit a model to each subject.

        Parameters
        ----------
        X : DataFrame of shape (events, columns)
            The event log.
        y : ignored
        population : ActivityDrivenHMM, optional
            The `population_` of another fit, to be used in place of learning one from this log.
            If that fit had the same settings, its check and its pooled moves serve here too.

        Returns
        -------
        self
        """
        plan = Plan.of(self)
        binner, cohort = pipeline.bin_log(X, plan, plan.binner.compact)
        models = pipeline.fit_models(binner, cohort, plan, population)
        models.tracks(cohort)  # warns of what was folded or left out
        models.assign_to(self)
        return self

    def timeline(self, X: Any) -> pd.DataFrame:
        """Tell the most probable place of each subject at each step of a log.

        Returns
        -------
        DataFrame
            `subject`, `time`, `place`, `probability` and `observed`, as `EventBinner.timeline`.
        """
        cohort, tracks = self._tracks(X)
        found = pipeline.timelines(tracks, cohort.clock, self.n_jobs, self.verbose)
        return pd.concat([timeline for _, timeline in found], ignore_index=True)

    def predict(self, X: Any) -> pd.DataFrame:
        """Give the `timeline` of a log."""
        return self.timeline(X)

    def visits(self, X: Any) -> pd.DataFrame:
        """List the runs of one place in the timeline of a log.

        Returns
        -------
        DataFrame of shape (runs, 6)
            `subject`, `place`, `start`, `end` (excluded), `sightings` (the observed steps) and
            `probability` (the mean of the timeline's).
        """
        return self._table("visits", X)

    def residency(
        self, X: Any, *, interval: float | None = None, n_paths: int = 200, random_state: Any = 0
    ) -> pd.DataFrame:
        """Tell how long each subject is expected to have spent at each place.

        Parameters
        ----------
        X : DataFrame of shape (events, columns)
            The event log.
        interval : float, optional
            A level such as 0.9. It adds `low` and `high`, between which that share of drawn paths
            lie. They take the fitted model for true, so they hold the truth less often than that.
        n_paths : int
            The paths to draw for each subject, if there is an interval.
        random_state : int or generator, optional

        Returns
        -------
        DataFrame of shape (subjects' places, 5 or 7)
            `subject`, `place`, `hours`, their `share` of the subject's record, and `role`. That is
            "home" for the place with most hours from 0:00 to 6:00, and "work" for the other with
            most from 9:00 to 17:00 on Monday to Friday, if it has a fifth of them. Otherwise, and
            with `away`, it is "".
        """
        options = {"interval": interval, "n_paths": n_paths, "random_state": random_state}
        return self._table("residency", X, **options)

    def flows(
        self,
        X: Any,
        *,
        by: str | Sequence[str] | None = "hour",
        min_moves: float = 0.01,
        min_subjects: int = 1,
        interval: float | None = None,
        n_paths: int = 200,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """Count the expected moves between places, the unseen ones included.

        Parameters
        ----------
        X : DataFrame of shape (events, columns)
            The event log.
        by : {"subject", "date", "hour"}, a list of them, or None
            What to keep apart. The date and the hour are those in which the step left starts.
        min_moves : float
            Rows with fewer moves are left out.
        min_subjects : int
            Rows that rest on fewer subjects are left out. A subject counts by its expected moves
            in the row, up to 1. This is not anonymity.
        interval, n_paths, random_state
            As in `residency`.

        Returns
        -------
        DataFrame of shape (rows, 3 to 8)
            `origin`, `destination` and `moves`, with the columns in `by`. ``attrs["left_out"]`` has
            the `total` of moves, those in rows that are too `small`, and those in the `n_few` rows
            that rest on too `few` subjects.
        """
        options = {"interval": interval, "n_paths": n_paths, "random_state": random_state}
        return self._table(
            "flows", X, by=by, min_moves=min_moves, min_subjects=min_subjects, **options
        )

    def occupancy(
        self,
        X: Any,
        *,
        min_subjects: int = 1,
        interval: float | None = None,
        n_paths: int = 200,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """Count the subjects that are expected at each place at each step.

        Parameters
        ----------
        X : DataFrame of shape (events, columns)
            The event log.
        min_subjects : int
            If above 1, rows with fewer `subjects` are left out. This is not anonymity.
        interval, n_paths, random_state
            As in `residency`.

        Returns
        -------
        DataFrame of shape (rows, 4 or 6)
            `time`, `place`, `subjects`, and `tracked`, the number whose record covers that step.
            ``attrs["left_out"]`` is as in `flows`, and counts subjects' steps.
        """
        options = {"interval": interval, "n_paths": n_paths, "random_state": random_state}
        return self._table("occupancy", X, min_subjects=min_subjects, **options)

    def score(self, X: Any, y: Any = None, *, sample_weight: None = None) -> float:
        """Sum the subjects' log-likelihoods of a log: ``-inf`` if one of them has no model.

        `sample_weight` must be None. It is here since a pipeline that routes metadata passes it.
        """
        if sample_weight is not None:
            raise ValueError(
                "Events cannot be weighted. To weigh subjects, score each of estimators_ on its X "
                "from bin."
            )
        cohort, tracks = self._tracks(X)
        if len(tracks) < len(cohort.records):
            return -np.inf
        return sum(track.model.score(track.X) for track in tracks)

    def bin(self, X: Any) -> dict[Any, pd.DataFrame]:
        """Turn a log into the X of each subject's model, to put other questions to that model.

        Returns
        -------
        dict
            For each subject, a frame in which symbol s is ``places_[subject][s - 1]``.
        """
        return {track.subject: track.X for track in self._tracks(X)[1]}

    def save(self, path: str | PathLike[str]) -> None:
        """Write the models to one versioned file with no pickle inside, atomically."""
        container.save(path, storage.KIND, storage.describe(self), storage.format_of(self))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read the models that `save` wrote."""
        with container.reading(path, storage.KIND) as manifest:
            return storage.rebuild(cls, manifest["model"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases lack the arguments and attributes that came later.
        fitted = storage.NEWER_ATTRIBUTES if "estimators_" in state else {}
        super().__setstate__(storage.NEWER_ARGUMENTS | fitted | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = tags.input_tags.allow_nan = True
        return tags

    def _table(self, name: str, log: Any, **options: Any) -> pd.DataFrame:
        request, models = Request.of(**options), Models.of(self)
        cohort = models.bin(log, compact=True)  # one subject's steps are expanded at a time
        question = partial(summarise, clock=cohort.clock, names=[name], request=request)
        found = pipeline.answers(models.tracks(cohort), question, self.n_jobs, self.verbose)
        return join(name, (summary for _, summary in found), cohort.clock, request)

    def _tracks(self, log: Any) -> tuple[Cohort, list[Track]]:
        models = Models.of(self)
        cohort = models.bin(log, models.binner.compact)
        return cohort, models.tracks(cohort)
