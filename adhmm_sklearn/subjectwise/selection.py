"""Blocked cross-validation: estimate the hyperparameters, measure the result, and calibrate it.

Public names call this the check.
"""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.counts import LogSummary
from adhmm_sklearn.subjectwise.folds import Folds, inner_sightings, weights_of
from adhmm_sklearn.subjectwise.hyperparameters import Estimate
from adhmm_sklearn.subjectwise.models import (
    BASELINES,
    Band,
    Calibration,
    Selection,
    check_table,
    model_and_best_rule,
)
from adhmm_sklearn.subjectwise.parallel import SubjectWarning
from adhmm_sklearn.subjectwise.search import Search
from adhmm_sklearn.subjectwise.tracks import TrackFitter


def select(fitter: TrackFitter, summary: LogSummary) -> tuple[Estimate, Selection]:
    """Cross-validate if that is wanted and possible, and else keep the estimate from counts."""
    settings, estimate = fitter.settings, fitter.prior.estimate
    n_inner = sum(len(inner_sightings(record)) for record in summary.sample.heads.values())
    one_place = len(summary.n_visitors) == 1
    if settings.check and not one_place and n_inner >= constants.FEWEST_SIGHTINGS:
        may_pool = settings.pooling is None and max(summary.n_visitors.values()) > 1
        # The others cannot count for more moves than the whole log shows.
        most = float(summary.counts.moves.total())
        poolings = sorted({min(each, most) for each in constants.POOLINGS * may_pool})
        with tqdm(desc="Cross-validating", unit=" fits", disable=not settings.verbose) as bar:
            if found := cross_validate(Folds(fitter, summary, bar), poolings):
                return found
    if not settings.check and (settings.is_given or not one_place):
        return estimate, Selection(None if settings.is_given else Calibration())
    why = "The log has only one place" if one_place else "The log is too small to check"
    cap = f"No place in a silence is given more than {constants.CAUTIOUS_CEILING:.0%}."
    verdict = f"{why}, so there is little to go on. {cap}"
    warn_user(Message("little_evidence", "{verdict}", verdict=verdict), SubjectWarning)
    return estimate, Selection(Calibration(ceiling=constants.CAUTIOUS_CEILING), None, verdict)


def cross_validate(folds: Folds, poolings: list[float]) -> tuple[Estimate, Selection] | None:
    """Estimate on some folds, and measure on others. None means that those hold out nothing."""
    settings, prior = folds.fitter.settings, folds.fitter.prior
    estimate = prior.estimate
    choosing = [] if settings.as_given else folds.enough(range(constants.N_CHOOSING))
    if not (measuring := folds.enough(range(constants.N_CHOOSING, constants.N_FOLDS))):
        return None
    ladders: dict[str, Sequence[float]] = {
        "pooling": poolings,
        "freedom": constants.FREEDOMS * (not settings.is_given),
        # Hidden sightings cannot judge a firmer prior on going out of range and coming back.
        "weight": constants.WEIGHTS * (not settings.away),
    }
    with warnings.catch_warnings(action="ignore"):  # the final fit repeats those that matter
        if choosing:
            search = Search(partial(folds.losses, choosing), estimate.best)
            estimate = search.run(prior.rates, ladders)
        measured = folds.predictions(measuring, estimate.best)
        every = folds.predictions([*choosing, *measuring], estimate.best)
    weights, right = weights_of(measured), measured[["model", *BASELINES]].to_numpy()
    confidence = _cross_fitted_confidence(every)[-len(measured) :]
    table = check_table(weights @ right, weights @ confidence, len(measured))
    verdict, bands = _verdict(table, settings.away), bands_of(confidence, right[:, 0], weights)
    return estimate, Selection(_calibrate(every), table, verdict, bands)


def _calibrate(predictions: pd.DataFrame) -> Calibration:
    if predictions.empty:
        return Calibration()
    chances, n_sightings, right = (predictions[name].to_numpy() for name in ("raw", "n", "model"))
    return Calibration.fit(chances, n_sightings, right, weights_of(predictions))


def _cross_fitted_confidence(predictions: pd.DataFrame) -> np.ndarray:
    """Calibrate each prediction by those of other blocks alone. Of shape (n_held_out,)."""
    groups = predictions.groupby(["subject", "block"]).ngroup().to_numpy() % constants.N_FOLDS
    confidence = np.empty(len(predictions))
    for group in np.unique(groups):
        calibration, own = _calibrate(predictions[groups != group]), predictions[groups == group]
        confidence[groups == group] = calibration.apply(own["raw"].to_numpy(), own["n"].to_numpy())
    return confidence


def bands_of(stated: np.ndarray, right: np.ndarray, weights: np.ndarray) -> tuple[Band, ...]:
    """Take weighted means in each band of stated probability that has any weight."""
    numbers, both = np.digitize(stated, constants.BANDS), np.column_stack([stated, right])
    bands = []
    for number in np.unique(numbers[weights > 0]):
        rows = numbers == number
        means = np.average(both[rows], axis=0, weights=weights[rows]).round(4)
        bands.append(Band(float(means[0]), float(means[1]), int(rows.sum())))
    return tuple(bands)


def _verdict(table: pd.DataFrame, away: bool) -> str:
    model, rule = model_and_best_rule(table)
    lead = model["right"] - rule["right"]
    tied = f"{model['right']:.0%}" == f"{rule['right']:.0%}"  # as the reader will see them
    relation = "as well:" if tied else "better:" if lead < 0 else "worse:"
    verdict = (
        f"Of {model['hidden']:,} hidden sightings, the model placed {model['right']:.0%} right. "
        f"The best simple rule, {rule['method']!r}, did {relation} {rule['right']:.0%}."
    )
    if away:
        verdict += " This checks which place a subject was seen at, not whether it was away."
    if lead < -constants.BASELINE_MARGIN:
        warn_user(Message("rule_better", "{verdict}", verdict=verdict), SubjectWarning)
    return verdict
