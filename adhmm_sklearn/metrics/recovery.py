"""Score a model by hiding sightings and asking where the subject was."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import normalize

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.covariates import fitted_names, names_to_fit
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.settings import check_count, generator
from adhmm_sklearn.events.places import symbols_of
from adhmm_sklearn.model.sequences import MISSING, SILENCE, UNKNOWN
from adhmm_sklearn.subjectwise import SubjectwiseHMM
from adhmm_sklearn.subjectwise.fitting import fit_models
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.subjectwise.records import bin_log
from adhmm_sklearn.subjectwise.settings import Settings

# Takes rows and which are hidden; gives each of those a symbol (0 for none) and its probability.
_Guesser = Callable[[pd.DataFrame, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, kw_only=True)
class RecoveryScorer:
    """Score a model by the share of hidden sightings that it places right.

    Pass it as ``scoring=`` to scikit-learn's searches when the aim is to locate subjects. The
    default score, the likelihood, also rewards a model for explaining silence, even by a place
    where the subject hardly ever is.

    The sightings are divided into folds, and each fold is hidden in turn. This happens after
    binning, so the whole step becomes missing and loses any known state. A guess of "other" is
    never right. The model can be an `ActivityDrivenHMM`, a `Pipeline` that ends in one, or a
    `SubjectwiseHMM`.

    Parameters
    ----------
    n_folds : int, default=5
        The number of folds.
    block : int, default=1
        Sightings within one block of this many steps are hidden together. Raise it if sightings
        come in bursts, whose members give each other away.
    refit : bool, default=True
        Whether a copy of the model is fitted to what stays visible, so that no hidden sighting can
        have shaped it. Set it to False only if the model was fitted on other rows than these.
    random_state : int, default=0
        The seed for the folds. Every model gets the same folds, whatever the order of the rows.

    Examples
    --------
    A subject spends a long time at each of two places, so a hidden sighting is easy to place.

    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> from adhmm_sklearn.metrics import RecoveryScorer
    >>> X = [1, 0] * 10 + [2, 0] * 10
    >>> RecoveryScorer()(ActivityDrivenHMM(), X)
    0.95
    """

    n_folds: int = 5
    block: int = 1
    refit: bool = True
    random_state: int = 0

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        """Compute the share of the sightings in X that are placed right while they are hidden.

        Parameters
        ----------
        estimator, X
            As in `recover`.
        y : ignored
            It is accepted because scikit-learn passes it.

        Returns
        -------
        float
            The share, from 0 to 1. Each sighting counts by the weight of its sequence.
        """
        found = self.recover(estimator, X)
        right = found["guess"] == found["symbol"]
        return float(np.average(right, weights=found.get("weight")))

    def recover(self, estimator: Any, X: Any) -> pd.DataFrame:
        """Guess the place of every sighting in X while it is hidden.

        Parameters
        ----------
        estimator : ActivityDrivenHMM, Pipeline or SubjectwiseHMM
            The model. It need not be fitted, unless `refit` is False.
        X : array-like or DataFrame
            The input that this estimator's own ``fit`` takes.

        Returns
        -------
        DataFrame of shape (n_sightings, 6) or (n_sightings, 7)
            Each sighting's `symbol`, `time`, `sequence` and any `weight`, the `fold` that hid it,
            the `guess` (0 for "other") and the guess's `probability`, which is not calibrated.
        """
        rows, guess = self._prepare(estimator, X)
        seen = np.asarray(rows["symbol"]) > SILENCE
        if not seen.any():
            raise ValueError("X has no sighting to hide. Score a longer stretch of the records.")
        block, n_folds = check_count("block", self.block), check_count("n_folds", self.n_folds, 2)
        blocks, inverse = np.unique(rows["time"].to_numpy()[seen] // block, return_inverse=True)
        rng = generator(check_count("random_state", self.random_state, 0))
        folds = np.full(len(rows), -1)
        folds[seen] = rng.permutation(len(blocks))[inverse] % n_folds

        guesses, probabilities = np.zeros(len(rows), dtype=np.int64), np.zeros(len(rows))
        for fold in np.unique(folds[seen]):
            hidden = folds == fold
            visible = rows.assign(symbol=rows["symbol"].mask(hidden, MISSING))
            if "state" in rows:
                visible["state"] = rows["state"].mask(hidden, UNKNOWN)
            guesses[hidden], probabilities[hidden] = guess(visible, hidden)
        told = rows[[name for name in rows if name in ("symbol", "time", "sequence", "weight")]]
        found = told.assign(fold=folds, guess=guesses, probability=probabilities)[seen]
        return found.astype({"symbol": int})

    def _prepare(self, estimator: Any, X: Any) -> tuple[pd.DataFrame, _Guesser]:
        if isinstance(estimator, FrozenEstimator):  # which no fit may change
            return replace(self, refit=False)._prepare(estimator.estimator, X)
        other = 0
        if isinstance(estimator, Pipeline):
            front, estimator = estimator[:-1], estimator[-1]
            if front.steps:
                front = clone(front) if self.refit else front
                X = front.fit_transform(X) if self.refit else front.transform(X)
            # By its attribute, since a binner may be wrapped, as in FrozenEstimator.
            other = max((len(getattr(step, "places_", ())) for _, step in front.steps), default=0)
        if isinstance(estimator, SubjectwiseHMM):
            return self._prepare_subjects(estimator, X)
        refit = self.refit and not isinstance(estimator, FrozenEstimator)
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        if not isinstance(estimator, ActivityDrivenHMM):
            raise ValueError(
                "RecoveryScorer takes an ActivityDrivenHMM, a Pipeline that ends in one, or a "
                f"SubjectwiseHMM, but got {type(estimator).__name__}."
            )

        def guess(visible: pd.DataFrame, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            model = clone(estimator).fit(visible) if refit else estimator
            return _guess(model, visible, hidden, other)

        return _as_frame(X, (names_to_fit if refit else fitted_names)(estimator)), guess

    def _prepare_subjects(self, model: SubjectwiseHMM, log: Any) -> tuple[pd.DataFrame, _Guesser]:
        settings, fitted = Settings.of(model), None if self.refit else Models.of(model)
        if fitted:
            binner, cohort = fitted.binner, fitted.bin(log, fitted.binner.compact)
        else:
            binner, cohort = bin_log(log, settings, settings.binner.compact)

        def guess(rows: pd.DataFrame, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            visible = replace(cohort, X=rows)
            guesses, probabilities = np.zeros(len(rows), dtype=np.int64), np.zeros(len(rows))
            for track in (fitted or fit_models(binner, visible, settings)).tracks(visible.records):
                rows_of = np.arange(len(rows))[cohort.rows[track.subject]]
                asked = hidden[rows_of]
                symbols = symbols_of(list(track.space.places), cohort.places)
                own, probabilities[rows_of[asked]] = _guess(
                    track.model, track.rows, asked, len(symbols), track.as_answers
                )
                guesses[rows_of[asked]] = np.append(0, symbols)[own]
            return guesses[hidden], probabilities[hidden]

        return cohort.X, guess


def _as_frame(X: Any, covariates: Sequence[str] | None) -> pd.DataFrame:
    """Write any form of X with named columns, and with an alphabet that survives hiding."""
    rows = read_rows(X, covariates=covariates)
    sequences = rows.sequences
    alphabet = np.arange(MISSING, rows.n_symbols + 1)
    columns = {
        "symbol": pd.Categorical.from_codes(sequences.symbols - MISSING, alphabet),
        "time": sequences.times,
        "sequence": sequences.per_row(rows.labels),
        "duration": sequences.durations,
        "state": sequences.known,
        "weight": sequences.per_row(sequences.weights) if "weight" in rows.columns else (),
        **dict(zip(rows.covariates, sequences.covariates.T, strict=True)),
    }
    frame = pd.DataFrame({name: values for name, values in columns.items() if len(values)})
    frame.attrs = rows.calendar.attrs if rows.calendar else {}
    return frame


def _guess(
    model: ActivityDrivenHMM,
    rows: Any,
    hidden: np.ndarray,
    other: int,
    as_answers: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Guess the hidden rows' symbols, with 0 in the place of the symbol `other`."""
    # A quiet state gets no discount for being unlikely to be seen: that would forgive a sink.
    shares = normalize(sparse.csr_array(model.emission_rates_, dtype=float), norm="l1")
    chances = model.predict_proba(rows)[hidden] @ shares
    chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)  # given that it was seen
    best = as_answers(chances).argmax(axis=1)
    return np.where(best + 1 == other, 0, best + 1), chances[np.arange(len(best)), best]
