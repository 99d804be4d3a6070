"""The meta-estimator that fits one model a subject."""

from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.settings import check_settings, learns
from adhmm_sklearn.events import EventBinner
from adhmm_sklearn.events.clock import Clock
from adhmm_sklearn.events.options import Options
from adhmm_sklearn.events.places import MAX_PLACES
from adhmm_sklearn.events.timeline import label_rows
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import some
from adhmm_sklearn.subjectwise import storage
from adhmm_sklearn.subjectwise.cohort import by_subject, commonest, recode
from adhmm_sklearn.subjectwise.locating import locating_model
from adhmm_sklearn.subjectwise.parallel import (
    NO_SUBJECT,
    SubjectWarning,
    for_each_subject,
    warn_of_failures,
)
from adhmm_sklearn.subjectwise.population import (
    check_population,
    for_subject,
    population_may_fail,
    population_rows,
)


class SubjectwiseHMM(BaseEstimator):
    """One `ActivityDrivenHMM` for each subject of an event log, over that subject's own places.

    Parameters
    ----------
    binner : EventBinner, optional
        The template for reading the log. Its `max_places` and `min_count` apply to each subject.
    estimator : ActivityDrivenHMM, optional
        The template for the models, with a state for each place; by default `locating_model`.
        If it learns a curve and has no period, it gets the binner's day, or week if `weekly`.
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
        Each subject's places, in the order of its model's states: the most often seen first, and
        "other" last.
    failures_ : dict
        Why each subject that has no model has none.
    population_ : ActivityDrivenHMM or None
        The model that the shared curves come from. Its states are a subject's most often seen
        place, and everywhere else.
    binner_ : EventBinner
        Fitted on the whole log, with no place folded. Its `report_` tells what was merged.
    """

    def __init__(
        self,
        binner: EventBinner | None = None,
        estimator: ActivityDrivenHMM | None = None,
        *,
        share_curves: bool = True,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.binner = binner
        self.estimator = estimator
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

        Returns
        -------
        self
        """
        binner, rows = self._bin_afresh(X)
        self._fit_rows(binner, rows, population)
        self._own_rows(rows)  # warns of what was folded or left out
        return self

    def timeline(self, X: Any) -> pd.DataFrame:
        """Tell the most probable place of each subject at each step of a log.

        Returns
        -------
        DataFrame
            `subject`, `time`, `place`, `probability` and `observed`, as `EventBinner.timeline`.
        """
        rows = self.bin(X)
        clock = self.binner_._clock()
        calls = {
            subject: (_timeline, self.estimators_[subject], part, clock, self.places_[subject])
            for subject, part in rows.items()
        }
        parts, failures = for_each_subject(calls, "Locating", self.n_jobs, self.verbose)
        warn_of_failures(failures)
        if not parts:
            raise ValueError("No subject of this log could be located; the warnings tell why.")
        return pd.concat(parts.values(), ignore_index=True)

    def predict(self, X: Any) -> pd.DataFrame:
        """Give the `timeline` of a log."""
        return self.timeline(X)

    def score(self, X: Any, y: Any = None) -> float:
        """Sum the subjects' log-likelihoods of a log: ``-inf`` if one of them has no model."""
        check_is_fitted(self)
        rows = self.binner_.transform(X)
        own = self._own_rows(rows)
        if sum(len(part) for part, _ in own.values()) < len(rows):
            return -np.inf
        return sum(self.estimators_[subject].score(part) for subject, (part, _) in own.items())

    def bin(self, X: Any) -> dict[Any, pd.DataFrame]:
        """Turn a log into the X of each subject's model, to put other questions to that model.

        Returns
        -------
        dict
            For each subject, a frame in which symbol s is ``places_[subject][s - 1]``.
        """
        check_is_fitted(self)
        return {s: part for s, (part, _) in self._own_rows(self.binner_.transform(X)).items()}

    def save(self, path: str | PathLike[str]) -> None:
        """Write the models to one versioned file with no pickle inside, atomically."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read the models that `save` wrote."""
        return storage.load(cls, path)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = tags.input_tags.allow_nan = True
        return tags

    def _binner(self) -> EventBinner:
        return EventBinner() if self.binner is None else self.binner

    def _bin_afresh(self, log: Any) -> tuple[EventBinner, pd.DataFrame]:
        Options.of(self._binner())  # checks the limits, which the binner below overrides
        binner = clone(self._binner()).set_params(max_places=MAX_PLACES, min_count=1)
        rows = binner.fit_transform(log)
        if binner.report_.folded:
            raise ValueError(
                f"The log has more than {MAX_PLACES:,} places. Fit the subjects in batches, "
                "passing population= from the first."
            )
        return binner, rows

    def _template(self, steps_per_day: int) -> ActivityDrivenHMM:
        if self.estimator is None:
            return locating_model(steps_per_day)
        if not isinstance(self.estimator, ActivityDrivenHMM):
            raise ValueError(f"estimator must be an ActivityDrivenHMM, but is {self.estimator!r}.")
        template = clone(self.estimator)
        for name, value in template.get_params().items():
            sized = name in ("n_components", "n_symbols") or name.endswith(("_mask", "_init"))
            if sized and name != "n_init" and value is not None:
                raise ValueError(
                    "Each subject has a state for each of its own places, so the estimator's "
                    f"{name} cannot be set. Leave it None, or put EventBinner and the model in a "
                    "Pipeline."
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

    def _fit_rows(
        self, binner: EventBinner, rows: pd.DataFrame, population: ActivityDrivenHMM | None = None
    ) -> Self:
        template, limits, parts = self._template(binner.period_), self._binner(), by_subject(rows)
        kept = {
            s: commonest(part, limits.max_places, limits.min_count) for s, part in parts.items()
        }
        if population is not None:
            check_population(population, template)
        elif self.share_curves and learns(template) and len(parts) > 1:
            with population_may_fail():
                subjects = zip(parts.values(), kept.values(), strict=True)
                population = clone(template).fit(population_rows(subjects))
        calls = {
            s: (for_subject(template, population, len(kept[s]) + 1).fit, recode(part, kept[s]))
            for s, part in parts.items()
        }
        estimators, failures = for_each_subject(calls, "Fitting", self.n_jobs, self.verbose)
        if not estimators:
            raise ValueError(NO_SUBJECT + next(iter(failures.values())))
        self.binner_, self.population_ = binner, population
        self.estimators_, self.failures_ = estimators, failures
        self.places_ = {s: binner.places_[np.append(kept[s] - 1, -1)] for s in estimators}
        return self

    def _own_rows(self, rows: pd.DataFrame) -> dict[Any, tuple[pd.DataFrame, np.ndarray]]:
        """Give each subject's X, and the binner's symbols for that subject's places."""
        parts = by_subject(rows)
        if unseen := [s for s in parts if s not in self.estimators_ and s not in self.failures_]:
            raise ValueError(
                f"There is no model for the subjects {some(unseen)}, who were not in the fitted "
                "log. Fit them too; to hold data out, split by time with EventTimeSplit."
            )
        warn_of_failures({s: self.failures_[s] for s in parts if s in self.failures_})
        symbols = {place: symbol for symbol, place in enumerate(self.binner_.places_, 1)}
        own, folded = {}, {}
        for subject in filter(self.estimators_.__contains__, parts):
            kept = np.array([symbols[place] for place in self.places_[subject][:-1]], dtype=int)
            part = recode(parts[subject], kept)
            own[subject] = part, kept
            if count := int((part["symbol"] > len(kept)).sum()):
                folded[subject] = count
        if folded:
            warn_user(
                f"Folded {sum(folded.values()):,} sightings of the subjects {some(list(folded))} "
                "into 'other': those places are new to them, or rarer than max_places= and "
                "min_count= allow.",
                SubjectWarning,
            )
        return own


def _timeline(
    model: ActivityDrivenHMM, rows: pd.DataFrame, clock: Clock, places: np.ndarray
) -> pd.DataFrame:
    return label_rows(rows, model.predict_proba(rows), places, clock)
