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
from adhmm_sklearn.events.binner import bin_as_fitted
from adhmm_sklearn.events.binning import Options
from adhmm_sklearn.events.report import describe
from adhmm_sklearn.events.timeline import as_frame
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.notices import warn, warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.subjectwise import legacy, storage
from adhmm_sklearn.subjectwise.bootstrap import complete_tracks
from adhmm_sklearn.subjectwise.drawn import DrawnPaths
from adhmm_sklearn.subjectwise.fitting import fit_models
from adhmm_sklearn.subjectwise.models import Models, Track, locate
from adhmm_sklearn.subjectwise.newcomers import add_subjects, bin_with_newcomers, check_can_add
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.records import Cohort, bin_log
from adhmm_sklearn.subjectwise.settings import Settings, with_tables
from adhmm_sklearn.summaries.observed import observed
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import join, summarise


class SubjectwiseHMM(BaseEstimator):
    """Locate the subjects of an event log, with one `ActivityDrivenHMM` for each of them.

    Each subject's model covers that subject's own places. By default the fit first hides some
    sightings and tries to place them. This cross-validation estimates the hyperparameters of the
    prior, measures the model beside simple rules, and calibrates its probabilities.

    Parameters
    ----------
    binner : EventBinner, optional
        How the log is read and cut into steps. Its `max_places` and `min_count` apply to each
        subject separately. If it has `covariates` or `effects`, the fit estimates those effects.
    estimator : ActivityDrivenHMM, optional
        A model with a state for each place, which is copied for each subject. It keeps its priors,
        unless you also give `away`, `pooling` or `places`, and its learned curves follow
        `share_curves`. If it learns a curve and has no period, its period is a day, or a week if it
        is `weekly`. By default the prior is estimated from the log.
    away : bool, default=False
        Whether subjects can be out of range of every place, as tagged animals can. The timeline
        then has the place "away".
    pooling : "auto" or float, optional
        How far a subject learns from the others. Their moves from a place count as this many moves
        of its own, so 0 turns pooling off. With "auto", cross-validation chooses it. That is the
        default, unless you give an estimator.
    places : DataFrame, optional
        What is known about the places. It has the column `place`, and any of `latitude` with
        `longitude`, `start`, `end` and `receiver`. Coordinates make short moves more likely. A
        start and an end give a deployment, such as a time when a receiver worked, and each has a
        row. Nobody is put at a place outside its deployments, which are read again at each call.
    check : bool, optional
        Whether to cross-validate. That is the default, unless you give an estimator and `pooling`
        is not "auto". Without it, the rate of moving comes from the log's counts alone.
    period : {"week", "day"}, default="week"
        The time after which the curves repeat. It applies only if you give no estimator.
    share_curves : bool, default=True
        Whether the curves are learned from all subjects together. Those that the estimator's
        `curves_per_state` names are then refined for each subject.
    pooled : bool, default=False
        Whether one model serves all subjects (complete pooling), as the command's ``--pooled``. It
        can then locate subjects that were not in the fitted log. The binner's `max_places` and
        `min_count` apply to the whole log.
    n_jobs : int, optional
        The number of subjects to work on at a time, through joblib.
    verbose : bool, default=False
        Whether to show the progress of cross-validation, fits and tables.

    Attributes
    ----------
    estimators_ : dict
        Each subject's fitted `ActivityDrivenHMM`. If it is `pooled_`, they are all the same one.
    pooled_ : bool
        Whether one model serves all subjects.
    places_ : dict
        Each subject's places, in the order of its model's states. The most often seen comes first,
        places that the subject may only have passed come later, and "other" is last. It stands for
        rare places and for those never seen. With `away`, the model has a second run of states in
        the same order, each of which means "out of range, and last seen at this place".
    check_ : DataFrame of shape (4, 4), or None
        The result of cross-validation, with a row for the model and for three simple rules. The
        columns are the `method`, the share of hidden sightings that it placed `right`, the mean
        probability that it `stated`, and the number of sightings that were `hidden`.
    check_bands_ : tuple of (stated, right, hidden)
        The model's row of `check_`, split into bands of stated probability. It is empty if there
        was no cross-validation.
    verdict_ : str or None
        The outcome of cross-validation in words, or the reason why there was none.
    hyperparameters_ : DataFrame of shape (4, 4) or (7, 4), or None
        The estimates that set the prior, by name: the "rate" of moving, the prior's "weight", the
        curves' "freedom" and the "pooling". With `away`, the mean "stay" in range, the mean
        "absence" and the "detection" follow. Each has its `value` and its `unit`. Nine in ten of
        the refits for an interval draw it between `low` and `high`, and the rate's `high` is
        infinite if the log only bounds the moves from below. It is None if your estimator was
        fitted as it is, and in models from before version 0.4.
    recipe_ : {"routine", "timetable", "steady", "restless"} or None
        The kind of movement that is nearest to those estimates. It is None if your estimator was
        fitted as it is.
    recipe_weights_ : dict
        That name, with the weight 1. It is empty with an estimator of your own.
    pooling_ : float
        The pooling that was used.
    calibration_ : tuple of (slope, intercept, ceiling), or None
        How the timeline corrects a model's own probability p, once that is clipped to 0.001 to
        0.999. It states ``min(ceiling, (n + 1) / (n + 2)) * expit(slope * logit(p) + intercept)``
        for a subject with n sightings, where a slope above 1 counts as 1 if p is below 0.5. With
        `away`, p is the probability of the place given that it is in range, and n is infinite.
    effects_ : DataFrame of shape (2 * n_terms, 10), or None
        For each `covariate` of the binner, and each `level` of one that has groups, the effect `on`
        "moving" and on being "seen". The `ratio` of chances is for one unit more, or against the
        group of reference, and its 95% interval runs from `low` to `high`, unless there is a
        `reason` to give none. `reference`, `subjects` and `reference_subjects` say whom it
        compares. An effect in time is also part of each subject's model.
    away_ : str or None
        The label for being out of range. It is "away", in brackets if a place has that name.
    n_sightings_ : dict
        The number of steps in which each subject was seen.
    failures_ : dict
        The subjects that got no model, each with the reason.
    population_ : ActivityDrivenHMM or None
        The model of all subjects from which the shared curves come. Its two places are a subject's
        most often seen place, and everywhere else. It also carries the verdict and the pooled
        moves, for use in another fit. It is None if no curves are shared, as with one subject,
        ``share_curves=False`` or `pooled`.
    binner_ : EventBinner
        The binner, fitted on the whole log and with no place lumped into "other". Its `report_`
        tells which rows were merged or skipped.

    Examples
    --------
    A simulated person works from 9 to 17 every day, and is seen in one hour of five.

    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM
    >>> times = pd.date_range("2024-04-01", periods=100, freq="5h")
    >>> places = ["work" if 9 <= time.hour < 17 else "home" for time in times]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": places})
    >>> model = SubjectwiseHMM(EventBinner(step="1h")).fit(log)

    The timeline has a row for every hour, whether or not she was seen in it.

    >>> timeline = model.timeline(log).set_index("time")
    >>> timeline.loc["2024-04-10 07:00":"2024-04-10 11:00", ["place", "observed"]]
                        place  observed
    time
    2024-04-10 07:00:00  home     False
    2024-04-10 08:00:00  home     False
    2024-04-10 09:00:00  work      True
    2024-04-10 10:00:00  work     False
    2024-04-10 11:00:00  work     False
    """

    # What a fit keeps besides, in plain types, so that `Models.of` can rebuild what it found.
    _effects: dict[str, Any] | None
    _prior: dict[str, Any] | None
    _centres: dict[str, float]
    _counts: dict[Any, tuple[np.ndarray, ...]]
    _other: str
    _away_in_gaps: bool
    _newcomers: frozenset[Any]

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
        pooled: bool = False,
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
        self.pooled = pooled
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, *, population: ActivityDrivenHMM | None = None) -> Self:
        """Fit a model to each subject of a log.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log, with the columns that the binner names.
        y : ignored
            It is accepted for the sake of pipelines.
        population : ActivityDrivenHMM, optional
            The `population_` of another fit, to be used in place of learning one from this log.
            If that fit had the same settings, those of the binner and the places included, its
            hyperparameters, calibration and pooled moves are used too, and `verdict_` says so.

        Returns
        -------
        self
            The fitted model.
        """
        settings = Settings.of(self)
        binner, cohort = bin_log(X, settings, settings.binner.compact)
        models = fit_models(binner, cohort, settings, population)
        models.tracks(cohort.records)  # warns of what was lumped or left out
        cohort.lost.warn()
        if caution := models.selection.caution:
            warn_user(caution, SubjectWarning)
        self.__dict__.update(models.attributes())
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a model for each subject of a log that has none. If nothing is fitted, do `fit`.

        The newcomers are fitted under the prior, the curves and the effects of the first fit, and
        share its calibration. All that stays as it is, and so do the other subjects' models, even
        if the log has more of their sightings. A default model from before version 0.4 has no
        stored prior, and so raises an error.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log, with the columns that the binner names.
        y : ignored
            It is accepted for the sake of pipelines.

        Returns
        -------
        self
            The model.
        """
        if not hasattr(self, "estimators_"):
            return self.fit(X)
        models, settings = Models.of(self), Settings.of(self)
        check_can_add(models, settings)
        models, cohort = bin_with_newcomers(models, X)
        new = {s: record for s, record in cohort.records.items() if s not in self.estimators_}
        if not new:
            text = "The log has no new subject, so nothing changed. To learn from it, call fit."
            warn_user(Message("no_newcomers", text), SubjectWarning)
        models = add_subjects(models, settings, new)
        models.tracks(new)  # warns of what was lumped or left out
        cohort.lost.warn()
        self.__dict__.update(models.attributes())
        return self

    def timeline(self, X: Any) -> pd.DataFrame:
        """Find the most probable place of each subject at each step of a log.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.

        Returns
        -------
        DataFrame of shape (n_steps, 5)
            The `subject`, the `time` at which the step starts, the `place`, its `probability`, and
            whether the subject was `observed` in that step. A compact binner adds `duration`.
        """
        cohort, tracks = self._tracks(X)
        function = partial(Track.timeline, clock=cohort.clock)
        found = locate(tracks, function, self.n_jobs, self.verbose)
        return pd.concat([as_frame(timeline) for _, timeline in found], ignore_index=True)

    def predict(self, X: Any) -> pd.DataFrame:
        """Give the `timeline` of the log X, under the name that scikit-learn uses."""
        return self.timeline(X)

    def predict_proba(self, X: Any, *, min_probability: float = 0.001) -> pd.DataFrame:
        """Give the probability of every place that a subject may have been at, at each step.

        These are the models' own probabilities, which add up to the hours of `residency`, apart
        from the gaps that split a record. Those of the `timeline` are calibrated, and so differ.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.
        min_probability : float, default=0.001
            Rows with a lower probability are left out.

        Returns
        -------
        DataFrame of shape (n_rows, 4)
            The `subject`, the `time` at which the step starts, the `place` and its `probability`.
            Every step has rows of its own, even if the binner is compact.
        """
        return self._table("probabilities", X, min_probability=min_probability)

    def observed(self, X: Any) -> pd.DataFrame:
        """Sum up what a log itself shows, whatever the step. The model need not be fitted.

        A step shows only one place, so the other tables can lack a place that a subject passed
        quickly. This one has every event that the binner does not skip, and lumps no places.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.

        Returns
        -------
        DataFrame of shape (n_rows, 6)
            The `subject`, the `place`, the number of `events` without duplicates, the number of
            `days` on which the subject was seen there, and the `first` and `last` time, on the
            local clock. A stay counts for all its days, and lasts until its end.
        """
        if hasattr(self, "binner_"):
            binned = bin_as_fitted(with_tables(self.binner_, self), X)
        else:
            binned = Options.of(Settings.of(self).binner).bin(X)
        told = describe(binned, label_array([*binned.log.places.names, None])).notices
        warn(each for each in told if each.kind != "split")
        return as_frame(observed(binned))

    def visits(self, X: Any) -> pd.DataFrame:
        """List the visits in a log. A visit is a run of steps at one place in the timeline.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.

        Returns
        -------
        DataFrame of shape (n_visits, 6)
            The `subject`, the `place`, the `start`, the `end` (which is excluded), the number of
            steps with `sightings`, and the mean `probability` of the visit's steps.
        """
        return self._table("visits", X)

    def residency(
        self,
        X: Any,
        *,
        by: str | Sequence[str] | None = None,
        interval: float | None = None,
        n_paths: int = 200,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """Estimate how long each subject spent at each place.

        With `away`, a gap that splits a record is time away, unless nobody listened then.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.
        by : str or list of str, optional
            Any of "date", "weekday" (0 for Monday) and "hour", by which the hours are divided. A
            step counts where it starts. A further column of the binner's `subjects`, such as "sex",
            sums over the subjects that have the same value in it, unless "subject" is named too.
        interval : float, optional
            A level such as 0.9. It adds the columns `low` and `high`, between which that share of
            the drawn paths lie. The paths come from 16 bootstrap refits to X, which allow for the
            error of the fit, of the prior and of its hyperparameters. That takes far longer than
            the fit, but further tables of the same X, `n_paths` and `random_state` share the paths.
        n_paths : int, default=200
            The number of paths to draw for each subject, if there is an interval.
        random_state : int or generator, default=0
            The seed for the refits and the paths.

        Returns
        -------
        DataFrame of shape (n_rows, n_columns)
            The `subject` or its columns in `by`, the `place`, the times in `by`, the expected
            `hours`, and their `share` among the places. A row for a subject's whole record also has
            the place's `role`. The place with most hours from 0:00 to 6:00 is "home". Of the rest,
            the one with most hours from 9:00 to 17:00 on Monday to Friday is "work", if it has a
            fifth of those hours. Other roles are empty, and so are all roles with `away`.
        """
        options = {"interval": interval, "n_paths": n_paths, "random_state": random_state}
        # As `by` too, so that an error has the name that the caller used.
        return self._table("residency", X, by=by, residency_by=by, **options)

    def flows(
        self,
        X: Any,
        *,
        by: str | Sequence[str] | None = "hour",
        trips: bool = False,
        min_moves: float = 0.01,
        min_subjects: int = 1,
        interval: float | None = None,
        n_paths: int = 200,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """Count the expected moves between places, including those that were not seen.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.
        by : str, list of str or None, default="hour"
            What the moves are grouped by, besides their two places: "subject", and the keys that
            `residency` takes. A move has the time at which the step before it starts.
        trips : bool, default=False
            With `away`, whether to count trips from place to place, be they direct or by way of
            "away". A return to the same place is no trip. A trip has the time of the step before it
            arrives. Without `away`, every move is a trip.
        min_moves : float, default=0.01
            Rows with fewer expected moves are left out, unless a move was seen in them.
        min_subjects : int, default=1
            Rows that rest on fewer subjects are left out. A subject counts by its expected moves
            in the row, up to 1. This does not make the table anonymous.
        interval, n_paths, random_state
            As in `residency`.

        Returns
        -------
        DataFrame of shape (n_rows, n_columns)
            The `origin`, the `destination`, the columns in `by`, the expected `moves`, and last how
            many were `seen` as two consecutive sightings, which is 0 for moves to or from "away".
            Moves in the hour that the clock skips count for the step before it. The dict
            ``attrs["left_out"]`` tells what is missing: of the `total` number of moves, `small`
            were in rows under `min_moves`, and `few` were in the `n_few` rows under `min_subjects`.
        """
        options = {"interval": interval, "n_paths": n_paths, "random_state": random_state}
        return self._table(
            "flows",
            X,
            by=by,
            trips=trips,
            min_moves=min_moves,
            min_subjects=min_subjects,
            **options,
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
        """Estimate how many subjects were at each place at each step.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.
        min_subjects : int, default=1
            If it is above 1, rows with fewer `subjects` are left out. This does not make the table
            anonymous.
        interval, n_paths, random_state
            As in `residency`.

        Returns
        -------
        DataFrame of shape (n_rows, 4) or (n_rows, 6)
            The `time`, the `place`, the expected number of `subjects`, and the number `tracked`,
            whose record covers that step. ``attrs["left_out"]`` is as in `flows`, but counts
            subjects' steps in place of moves.
        """
        options = {"interval": interval, "n_paths": n_paths, "random_state": random_state}
        return self._table("occupancy", X, min_subjects=min_subjects, **options)

    def score(self, X: Any, y: Any = None, *, sample_weight: None = None) -> float:
        """Compute the log-likelihood of a log, summed over its subjects.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.
        y : ignored
            It is accepted for the sake of pipelines.
        sample_weight : None
            Events cannot be weighted. A pipeline that routes metadata passes this argument.

        Returns
        -------
        float
            The sum, or ``-inf`` if one of the subjects has no model.
        """
        if sample_weight is not None:
            raise ValueError(
                "Events cannot be weighted. To weigh subjects, score each of estimators_ on its X "
                "from bin."
            )
        cohort, tracks = self._tracks(X)
        if len(tracks) < len(cohort.records):
            return -np.inf
        return sum(track.model.score(track.rows) for track in tracks)

    def bin(self, X: Any) -> dict[Any, pd.DataFrame]:
        """Turn a log into the X of each subject, for use with its model in `estimators_`.

        Parameters
        ----------
        X : DataFrame of shape (n_events, n_columns)
            The event log.

        Returns
        -------
        dict
            For each subject, a data frame in which symbol s means ``places_[subject][s - 1]``.
            Any covariates are measured from their means in the fit, as the models take them.
        """
        return {track.subject: track.X for track in self._tracks(X)[1]}

    def save(self, path: str | PathLike[str]) -> None:
        """Write all the fitted models to one file, which holds no pickle.

        Parameters
        ----------
        path : path-like
            The file. One that exists is replaced only when the new one is complete.
        """
        container.save(path, storage.KIND, storage.describe(self), storage.format_of(self))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read the models that `save` wrote.

        The arguments come back as in `ActivityDrivenHMM.load`, and frames of windows or outages as
        lists of tuples.

        Parameters
        ----------
        path : path-like
            The file.

        Returns
        -------
        SubjectwiseHMM
        """
        with container.reading(path, storage.KIND) as manifest:
            return storage.rebuild(cls, manifest["model"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(legacy.completed_state(state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = tags.input_tags.allow_nan = True
        return tags

    def _table(self, name: str, log: Any, **options: Any) -> pd.DataFrame:
        request = Request.of(**options)
        if getattr(self.binner, "subjects", None) is None:
            request.check_traits([])
        models = Models.of(self)
        cohort = models.bin(log, compact=True)  # one subject's steps are expanded at a time
        request.check_traits([*cohort.traits])
        function = partial(summarise, clock=cohort.clock, names=[name, "paths"], request=request)
        drawn, work = DrawnPaths.of(self, models, cohort, request), (self.n_jobs, self.verbose)
        day, paths = cohort.clock.period, drawn.by_subject
        tracks = complete_tracks(models, cohort.records, request, day, *work, paths)
        return join(name, drawn.keeping(locate(tracks, function, *work)), cohort.clock, request)

    def _tracks(self, log: Any) -> tuple[Cohort, list[Track]]:
        models = Models.of(self)
        cohort = models.bin(log, models.binner.compact)
        return cohort, models.tracks(cohort.records)
