"""Effects of covariates on moving and on being seen, for a cohort.

Subjects' own models would shrink an effect towards none, so it is learned in one model of all,
whose states are those of `ranks.py`. On top of that model, every subject has a random intercept on
its log chance to move and to be seen. A covariate that varies in time is centred within each
subject and each phase of the curves. One that does not is a regression of the intercepts.

Denser sightings catch short trips that the chain lacks, so a little of being seen would pass for
moving. The better seen steps are therefore thinned to the rate of the others. Intervals come from a
sandwich that is clustered by subject and by stretch of time, since days are shocks that all share.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.data import rows_of_sequences
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.estimator.settings import CHANNELS
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.messages.text import InputError
from adhmm_sklearn.model.parameters import Channel, Parameters
from adhmm_sklearn.model.sequences import Sequences
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.population import away_arguments
from adhmm_sklearn.subjectwise.prior import PopulationPrior
from adhmm_sklearn.subjectwise.ranks import Ranked, concatenated
from adhmm_sklearn.subjectwise.ratios import Effects
from adhmm_sklearn.subjectwise.records import Record
from adhmm_sklearn.subjectwise.regressors import Regressors, Steps
from adhmm_sklearn.subjectwise.sandwich import clustered
from adhmm_sklearn.subjectwise.settings import default_model

# The E-step takes subjects in batches of about this many steps.
_BATCH_STEPS = 2**13
_DIFFERENCE = 1e-4
# Up to this chance, an effect is exactly a ratio.
_BEND = 0.8
_MAX_NEWTON_STEPS, _SMALL_STEP = 25, 0.01
# Within this distance, the information stays about the same.
_ROUGH_STEP = 0.1
_OFFSET_STEP = 0.2


def estimate_effects(
    sample: Sequence[Record], period: int, day: int, away: PopulationPrior | None
) -> Effects:
    """Estimate the effects of the records' covariates, under curves of some period."""
    if not any(record.seen.joined.any() for record in sample):
        text = "No subject was seen twice, so the log can show no effect. Leave out {effects=}."
        raise InputError("no_effects", text)
    _check_memory(sample, away is not None)
    model, steps = default_model(day, period), Steps.of(sample)
    design = Regressors.of(steps, period, model.weekly)
    records = [replace(record, covariates=None, terms=()).stepwise() for record in sample]
    if away:
        model.set_params(**away_arguments(constants.RANKED_STATES, away))
    else:
        model.set_params(destination_activity="learn")
    ranked, blocks = list(map(Ranked.of, records)), steps.blocks(day)

    fit = _Fit(design, blocks, _fitted(model, ranked, steps), ranked).solved(_ROUGH_STEP)
    # Fitted without the effects, the model has taken some of them for being away or for moves.
    fit.shared = _fitted(model, ranked, steps, fit.recentred())
    coef, (margins, reasons) = fit.solved().coefficients(), fit.margins()
    keep = _chances_to_keep((steps.values @ coef[1])[steps.runs])
    if keep.min() < constants.LITTLE_THINNING and records[0].in_stay is None:
        fit.thin(ranked, keep)
        coef[0] = fit.solved().coefficients()[0]
        margins[0], reasons[0] = (each[0] for each in fit.margins())

    # A small group has few events too, but its size is what the user should hear of.
    is_small = (reasons == "subjects") & ~design.varies
    reasons[(steps.n_events() < constants.FEWEST_EVENTS) & ~is_small] = "events"
    margins[reasons != ""] = np.nan
    ranges = np.array([steps.values.min(axis=0), steps.values.max(axis=0)])
    found = coef, margins, steps.counted(), design.varies, ranges
    effects = Effects(steps.terms, *found, steps.n_subjects(), reasons)
    effects.warn_if_no_interval()
    return effects


def _check_memory(sample: Sequence[Record], away: bool) -> None:
    """Refuse at once what would run out of memory. The bytes for each unit were measured."""
    sizes, terms = [record.n_steps for record in sample], len(sample[0].terms)
    spreads = [np.ptp(np.asarray(record.covariates), axis=0) for record in sample]
    n_varying = np.any(spreads, axis=0).sum()
    by_step = 350 * sum(sizes) + (2_200 * (1 + away) + 40 * n_varying) * max(sizes)
    by_subject = 32 * len(sizes) * (constants.N_STRETCHES * (2 + 2 * n_varying) ** 2 + 8 * terms**2)
    remedy = "Pass a longer {step=}, fewer columns or groups in {effects=}, or fewer subjects."
    check_memory(int(by_step + by_subject), remedy, "Estimating the effects")


def _fitted(
    model: ActivityDrivenHMM, ranked: list[Ranked], steps: Steps, logs: np.ndarray | None = None
) -> Parameters:
    """Fit the shared model, or go on with offsets of shape (2, n_steps) on its log chances."""
    rows = concatenated(list(map(Ranked.sequences, ranked, steps.offsets)))
    if logs is not None:
        # Coarse offsets keep the tables small, and extreme ones would press on the rates' bounds.
        offsets = np.round(logs.clip(-1, 1) / _OFFSET_STEP) * _OFFSET_STEP
        rows = rows._replace(covariates=np.ascontiguousarray(offsets.T[rows.times]))
        for name in CHANNELS:
            model.set_params(**{f"{name}_covariates": [name], f"{name}_coef": [1.0]})
    rows, labels = rows._replace(times=steps.times[rows.times]), pd.RangeIndex(len(rows.weights))
    X = rows_of_sequences(rows, labels, constants.RANKED_STATES, [] if logs is None else CHANNELS)
    with warnings.catch_warnings(action="ignore"):
        fitted = parameters_of(model.set_params(warm_start=True).fit(X))
    return fitted.map_channels(lambda _, c: replace(c, effects=None))._replace(covariates=None)


def _chances_to_keep(log_rates: np.ndarray) -> np.ndarray:
    """Give each step's chance to keep a sighting, so that all have the rate of the least seen."""
    return np.exp(np.minimum(np.quantile(log_rates, constants.THINNED_TO) - log_rates, 0))


def _thinnings(keep: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Keep each sighting in about its share of some copies. The shape is (n_copies, n_seen)."""
    n = constants.N_THINNINGS
    draws = rng.permuted(np.tile(np.arange(n)[:, None], len(keep)), axis=0) + rng.random(len(keep))
    return draws < n * keep


class _Fit:
    """Newton's method on the penalised likelihood, with the intercepts profiled out.

    `own` has the shape (n_subjects, 2, 1 + n_varying): for each channel, a subject's intercept and
    then the effects in time, which all subjects share. `means` (2, n_between) regress the
    intercepts.
    """

    def __init__(
        self, design: Regressors, blocks: np.ndarray, shared: Parameters, ranked: list[Ranked]
    ) -> None:
        self.design, self.blocks, self.shared = design, blocks, shared
        self.own = np.zeros((len(ranked), 2, 1 + design.varies.sum()))
        self.means = np.zeros((2, design.between.shape[1]))
        self._prepare(ranked, [[None]] * len(ranked))

    def _prepare(self, ranked: list[Ranked], kept: Sequence[Iterable[np.ndarray | None]]) -> None:
        """Lay batches of subjects end to end in time, so that the E-step counts each step apart."""
        offsets, self.batches = self.design.steps.offsets, []
        firsts = np.unique(offsets[:-1] // _BATCH_STEPS, return_index=True)[1].tolist()
        for first, stop in pairwise([*firsts, len(ranked)]):
            span = slice(offsets[first], offsets[stop])
            parts: list[Sequences] = [
                ranked[s].sequences(offsets[s] - span.start, each)
                for s in range(first, stop)
                for each in kept[s]
            ]
            rows = concatenated(parts, (stop - first) / len(parts))
            self.batches.append((span, PreparedSequences(rows, self._by_step(span), False)))

    def thin(self, ranked: list[Ranked], keep: np.ndarray) -> None:
        """Go on with copies that keep each sighting by its step's chance, of shape (n_steps,)."""
        rng, starts = np.random.default_rng(0), self.design.steps.offsets
        chances = (
            keep[at + each.record.seen.rows] for each, at in zip(ranked, starts, strict=False)
        )
        self._prepare(ranked, [_thinnings(each, rng) for each in chances])
        # That leaves no effect on being seen.
        self.own[:, 1, 0] += np.add.reduceat(np.log(keep), starts[:-1]) / np.diff(starts)
        self.own[:, 1, 1:], self.means[1] = 0, 0
        self.means[1, 0] = self.own[:, 1, 0].mean()

    def solved(self, tolerance: float = _SMALL_STEP) -> "_Fit":
        """Iterate, and keep the last derivatives for the intervals."""
        n_shared, distance, self.converged = self.own[0, :, 1:].size, np.inf, False
        best, before, own_limit = -np.inf, (self.own, self.means), _StepLimit()
        for _ in range(_MAX_NEWTON_STEPS):
            value, scores, information = self._derivatives(bool(distance > _ROUGH_STEP))
            if (value := value + self._log_prior()) < best and distance > _ROUGH_STEP:
                # Where the likelihood is flat or not concave, a long step can overshoot.
                self.own, self.means = (self.own + before[0]) / 2, (self.means + before[1]) / 2
                distance /= 2
                continue
            best, before, self.scores = value, (self.own.copy(), self.means.copy()), scores
            if information.size:
                self.information, distance = information, 0.0
            whole = self._profiled(self.scores.sum(axis=1), self.information.sum(axis=1))
            gradient = whole.scores.sum(axis=0) - self._unknowns / constants.EFFECT_SD**2
            step = _solve(whole.curvature, gradient)
            # Only its length is limited, so that the coding of groups cannot change the path.
            step /= max(size := float(np.linalg.norm(step)), 1)
            of_intercepts = own_limit(whole.own_steps - whole.responses @ step)
            self.own[:, :, 0] += of_intercepts
            self.own[:, :, 1:] += step[:n_shared].reshape(2, -1)
            self.means += step[n_shared:].reshape(2, -1)
            # The last step is taken in the scores too, so that they belong to the result.
            moved = np.column_stack([of_intercepts, np.tile(step[:n_shared], (len(self.own), 1))])
            self.scores -= np.einsum("sgij,sj->sgi", self.information, moved)
            distance += (length := max(min(size, 1), abs(of_intercepts).mean() / 5))
            if length < tolerance:
                self.converged = True
                return self
        self.own, self.means = before
        return self

    def _log_prior(self) -> float:
        """Give that of the intercepts and the shared unknowns, but for a constant."""
        own = (self.own[:, :, 0] - self.design.between @ self.means.T) / constants.INTERCEPT_SD
        return -float(np.sum(own**2) + np.sum((self._unknowns / constants.EFFECT_SD) ** 2)) / 2

    def recentred(self) -> np.ndarray:
        """Take the mean out of the log factors, and give those of each step: (2, n_steps)."""
        logs = np.hstack([self._logs(span, x) for span, x in self.design.pieces()])
        self.own[:, :, 0] -= logs.mean(axis=1)
        self.means[:, 0] -= logs.mean(axis=1)
        return logs - logs.mean(axis=1, keepdims=True)

    def coefficients(self) -> np.ndarray:
        """Give the effects in their covariates' units, of shape (2, K)."""
        return (self._unknowns @ self._contrasts).reshape(2, -1)

    def margins(self) -> tuple[np.ndarray, np.ndarray]:
        """Give half the width of each interval, and any reason to withhold it, each (2, K).

        The variance is a sandwich, clustered by subject and, for an effect in time, by stretch too
        (Cameron, Gelbach and Miller, 2011).
        """
        n, varies = self.scores.shape[2] - 2, np.tile(self.design.varies, 2)
        whole = self._profiled(self.scores.sum(axis=1), self.information.sum(axis=1))
        contrasts = self._contrasts
        # In units of their own length, so that no threshold depends on those of a covariate.
        contrasts = contrasts / (units := np.linalg.norm(contrasts, axis=0))
        weights = _solve(whole.curvature, contrasts)
        variance, freedom = clustered(whole.scores @ weights, whole.information, contrasts)
        least = constants.FEWEST_CLUSTERS - 1
        reasons = np.where(freedom < least, "subjects", "" if self.converged else "convergence")
        if n:
            by_cell = -np.einsum("sgc,scp->sgp", self.scores[:, :, :2], whole.responses)
            by_cell[:, :, :n] += self.scores[:, :, 2:]
            of_cells = by_cell @ weights
            # A stretch informs the mean intercepts, and the effects that each subject's follow.
            moves = np.tile(np.eye(n + 2), (len(self.own), 1, 1))
            moves[:, :2, 2:] = -whole.responses[:, :, :n]
            information = (moves.swapaxes(1, 2)[:, None] @ self.information @ moves[:, None]).sum(0)
            in_time = np.vstack([0 * contrasts[:2], contrasts[:n]])
            by_time, of_time = clustered(of_cells.sum(axis=0), information, in_time)
            by_both = (of_cells**2).sum(axis=(0, 1))
            two_way = np.maximum(variance + by_time - by_both, by_both)
            variance = np.where(varies, two_way, variance)
            reasons[varies & (of_time < least) & (freedom >= least)] = "time"
            freedom = np.where(varies, np.minimum(freedom, of_time), freedom)
        margins = stats.t.ppf(0.975, freedom.clip(least)) * np.sqrt(variance) * units
        return margins.reshape(2, -1), reasons.reshape(2, -1)

    @property
    def _unknowns(self) -> np.ndarray:
        """Those that the subjects share, of shape (p,)."""
        return np.append(self.own[0, :, 1:], self.means)

    @property
    def _contrasts(self) -> np.ndarray:
        """The weights of the unknowns in the effects on moving and on being seen: (p, 2 * K)."""
        parts = np.split(self.design.contrasts, [self.design.varies.sum()])
        return np.vstack([np.kron(np.eye(2), each) for each in parts])

    def _logs(self, span: slice, x: np.ndarray) -> np.ndarray:
        """Give the log factors in some steps, of shape (2, n), from their regressors."""
        return self.own[self.design.steps.owners[span], :, 0].T + self.own[0, :, 1:] @ x[:, 1:].T

    def _by_step(self, span: slice) -> Parameters:
        """Give the shared model with a row of its curves for each of some steps."""
        phases = self.design.steps.times[span] % self.shared.period
        return self.shared.map_channels(lambda _, c: c.at_phases(phases))._replace(periodic=False)

    def _derivatives(self, both: bool) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the log-likelihood, and each subject's scores and information in each stretch.

        Their shapes are (n_subjects, n_blocks, d) and (n_subjects, n_blocks, d, d), for both
        intercepts and then the effects in time. The information is a difference of the scores,
        and is empty unless `both` are wanted.
        """
        terms = [(0, 0), (1, 0), *((c, k) for c in range(2) for k in range(1, self.own.shape[2]))]
        shape, (channels, columns) = (len(self.own), self.blocks.max() + 1), np.transpose(terms)
        sums = np.zeros((shape[0] * shape[1], 1 + both * len(terms), len(terms)))
        log_likelihood = 0.0
        for span, data in self.batches:
            x, plain = self.design.within(span), self._by_step(span)
            cells = self.design.steps.owners[span] * shape[1] + self.blocks[span]
            firsts, logs = np.flatnonzero(np.diff(cells, prepend=-1)), self._logs(span, x)
            shifts = (np.outer(np.eye(2)[c], _DIFFERENCE * x[:, k]) for c, k in terms * both)
            for row, shift in enumerate(chain([0], shifts)):
                value, slopes = _slopes(data, plain, np.exp(logs + shift))
                log_likelihood += 0 if row else value
                totals = np.array([np.add.reduceat(x * each[:, None], firsts) for each in slopes])
                sums[cells[firsts], row] = totals[channels, :, columns].T
        scores, change = sums[:, 0], (sums[:, :1] - sums[:, 1:]) / _DIFFERENCE
        if both:
            change = ((change + change.swapaxes(1, 2)) / 2).reshape(*shape, len(terms), -1)
        return log_likelihood, scores.reshape(*shape, -1), change

    def _profiled(self, scores: np.ndarray, information: np.ndarray) -> "_Profile":
        """Eliminate each subject's intercepts, given derivatives of shape (n_subjects, d, ...)."""
        precision, z = constants.INTERCEPT_SD**-2, self.design.between
        regressors = np.einsum("cd,sk->scdk", np.eye(2), z).reshape(len(z), 2, -1)
        pull = precision * (self.own[:, :, 0] - z @ self.means.T)
        # A thin record's likelihood need not be concave, but its prior keeps its curvature.
        strengths, axes = np.linalg.eigh(information[:, :2, :2])
        inverse = axes / (strengths.clip(0) + precision)[:, None] @ axes.swapaxes(1, 2)
        cross = np.concatenate([information[:, :2, 2:], -precision * regressors], axis=2)
        n = scores.shape[1] - 2
        matrix = np.zeros((len(z), cross.shape[2], cross.shape[2]))
        matrix[:, :n, :n] = information[:, 2:, 2:]
        matrix[:, n:, n:] = precision * regressors.swapaxes(1, 2) @ regressors
        gradient = np.column_stack([scores[:, 2:], np.einsum("sc,scj->sj", pull, regressors)])
        own_steps = np.einsum("scd,sd->sc", inverse, scores[:, :2] - pull)
        responses = inverse @ cross
        return _Profile(
            gradient - np.einsum("scj,sc->sj", cross, own_steps),
            matrix - cross.swapaxes(1, 2) @ responses,
            own_steps,
            responses,
        )


class _StepLimit:
    """Clips steps to a length of 1, and to half of the last where they turn back on it."""

    def __init__(self) -> None:
        self._last: np.ndarray | float = 0.0

    def __call__(self, step: np.ndarray) -> np.ndarray:
        limit = np.where(step * self._last < 0, np.maximum(np.abs(self._last) / 2, _SMALL_STEP), 1)
        self._last = step.clip(-limit, limit)
        return self._last


class _Profile(NamedTuple):
    """Each subject's part of Newton's equations in the p shared unknowns."""

    scores: np.ndarray  # (n_subjects, p)
    information: np.ndarray  # (n_subjects, p, p)
    own_steps: np.ndarray  # (n_subjects, 2) of the intercepts, if the shared unknowns stay
    responses: np.ndarray  # (n_subjects, 2, p) how those fall as the shared unknowns rise

    @property
    def curvature(self) -> np.ndarray:
        """The information of all subjects and of the prior, of shape (p, p)."""
        return self.information.sum(axis=0) + np.eye(self.scores.shape[1]) / constants.EFFECT_SD**2


def _slopes(
    data: PreparedSequences, plain: Parameters, factors: np.ndarray
) -> tuple[float, list[np.ndarray]]:
    """Give the log-likelihood, and its slopes in log factors (2, n_steps): eqs. (14), (18)."""
    (moves, of_moves), (sightings, of_sightings) = map(_scaled, plain.channels.values(), factors)
    counts = data.expect(plain._replace(transition=moves, emission=sightings))
    return counts.log_likelihood, [
        np.einsum("ti,ti->t", each.event_counts + each.null_counts * (1 - 1 / c.null_probs), slope)
        for c, each, slope in [
            (moves, counts.transition, of_moves),
            (sightings, counts.emission, of_sightings),
        ]
    ]


def _scaled(channel: Channel, factors: np.ndarray) -> tuple[Channel, np.ndarray]:
    """Scale the curves by step, and give the slope of the log chance, of shape (n_steps, n_states).

    A high chance bends smoothly towards its bound, since a kink would spoil the differences.
    """
    activity, room = channel.activity * factors[:, None], constants.HIGHEST_CHANCE - _BEND
    slopes, chances = np.ones(activity.shape), activity * channel.totals
    if (is_high := chances > _BEND).any():
        high = chances[is_high]
        bent = np.tanh((high - _BEND) / room)
        shrunk = (_BEND + room * bent) / high
        activity[is_high] *= shrunk
        slopes[is_high] = (1 - bent**2) / shrunk
    return replace(channel, activity=activity), slopes


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve Newton's equations, with the curvature made positive in every direction."""
    strengths, axes = np.linalg.eigh(matrix)
    return axes / np.maximum(abs(strengths), 1e-9) @ (axes.T @ right)
