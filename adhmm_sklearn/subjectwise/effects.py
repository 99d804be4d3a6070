"""Effects of covariates on moving and on being seen, for a cohort.

Subjects' own models would shrink an effect towards none, so it is learned in one model of all,
whose states are each subject's places by rank. On top of that model, every subject has a random
intercept on its log chance to move and to be seen. A covariate that varies in time enters as what
is left of it after the phase of the period and the subject. One that does not is a regression of
the intercepts.

Denser sightings catch short trips that the chain lacks, so a little of being seen would pass for
moving. The better seen steps are therefore thinned to the rate of the others. Intervals come from a
sandwich that is clustered by subject and by stretch of time, since days are shocks that all share.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import PoissonRegressor

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.estimator.covariates import constant_blend
from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.estimator.settings import CHANNELS
from adhmm_sklearn.events.covariates import Term
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.io.labels import label_array
from adhmm_sklearn.messages.text import InputError, some
from adhmm_sklearn.model.parameters import Channel, Parameters
from adhmm_sklearn.model.sequences import SILENCE, Sequences
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.population import away_arguments
from adhmm_sklearn.subjectwise.prior import PopulationPrior
from adhmm_sklearn.subjectwise.ratios import Effects
from adhmm_sklearn.subjectwise.records import Record, joint_X
from adhmm_sklearn.subjectwise.settings import default_model

# The E-step takes subjects in batches of about this many steps.
_BATCH_STEPS = 2**13
_DIFFERENCE = 1e-4
# A covariate repeats others if less than this share of its variance is its own.
_DEPENDENT = 1e-8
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
    terms, records = sample[0].terms, [record.stepwise() for record in sample]
    x = np.concatenate([cast(np.ndarray, record.covariates) for record in records])
    # A group that the table has and the log lacks gets no effect.
    is_used = np.array([term.level is None for term in terms]) | x.any(axis=0)
    terms, x = tuple(compress(terms, is_used)), x[:, is_used]
    records = [replace(record, covariates=None, terms=()) for record in records]
    design = Design.of(records, x, period, day).checked(terms or sample[0].terms, period > day)
    ranked = [(record, _by_rank(record)) for record in records]
    model, X = default_model(day, period), joint_X(ranked, None)
    if away:
        model.set_params(**away_arguments(constants.RANKED_STATES, away))
    else:
        model.set_params(destination_activity="learn")
    sequences = [record.rows(places).sequences for record, places in ranked]

    fit = _Fit(design, _fitted(model, X), [[each] for each in sequences]).solved(_ROUGH_STEP)
    # Fitted without the effects, the model has taken some of them for being away or for moves.
    fit.shared = _fitted(model, X, fit.recentred())
    fit.solved()
    coef, margins = fit.coefficients(), fit.margins()
    keep = _chances_to_keep(x @ coef[1])
    if keep.min() < constants.LITTLE_THINNING and records[0].in_stay is None:
        rng, parts = np.random.default_rng(0), np.split(keep, design.offsets[1:-1])
        copies = [_thinned(*each, rng) for each in zip(sequences, parts, strict=True)]
        thinned = _Fit(design, fit.shared, copies, fit).solved()
        coef[0], margins[0] = thinned.coefficients()[0], thinned.margins()[0]
    ranges = np.array([x.min(axis=0), x.max(axis=0)])
    effects = Effects(terms, coef, margins, design.counted(x), design.varies, ranges)
    effects.warn_if_no_interval()
    return effects


class Design(NamedTuple):
    """The covariates of all steps of some subjects, in units of their standard deviations."""

    offsets: np.ndarray  # (n_subjects + 1,) where each subject's steps start
    phases: np.ndarray  # (n_steps,)
    blocks: np.ndarray  # (n_steps,) the stretch of time
    events: np.ndarray  # (2, n_steps) whether a change of place starts there, and a sighting
    varies: np.ndarray  # (K,) whether each covariate varies within any subject
    scales: np.ndarray  # (K,)
    within: np.ndarray  # (n_steps, 1 + n_varying) a column of ones, and those that vary
    between: np.ndarray  # (n_subjects, 1 + K - n_varying) a column of ones, and the others
    products: np.ndarray  # (K, K) the correlations of the covariates

    @classmethod
    def of(cls, records: Sequence[Record], x: np.ndarray, period: int, day: int) -> "Design":
        """Split x, of shape (n_steps, K), and take out what the curves and the intercepts hold."""
        times = np.concatenate([each.times for each in records])
        sizes = [len(each.times) for each in records]
        offsets, owners = np.cumsum([0, *sizes]), np.repeat(np.arange(len(sizes)), sizes)
        varies = (x != x[offsets[owners]]).any(axis=0)
        scales = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
        x, phases = (x - x.mean(axis=0)) / scales, times % period
        within = x[:, varies]
        for _ in range(constants.DEMEANING_SWEEPS):
            within = _demeaned(_demeaned(within, phases), owners)
        within, between = (
            np.insert(m, 0, 1, axis=1) for m in (within, x[offsets[:-1]][:, ~varies])
        )
        events = np.zeros((2, len(times)), bool)
        for record, start in zip(records, offsets, strict=False):
            rows, _, places, joined = record.seen
            events[0, start + rows[:-1][joined & (np.diff(places) != 0)]] = True
            events[1, start + rows] = True
        blocks, products = _blocks(times // day), x.T @ x / len(x)
        return cls(offsets, phases, blocks, events, varies, scales, within, between, products)

    def checked(self, terms: Sequence[Term], weekly: bool) -> "Design":
        """Refuse covariates whose effects no data could tell apart."""
        names = np.array([term.covariate for term in terms], object)
        within = self.within[:, 1:].T @ self.within[:, 1:] / len(self.within)
        if (constant := np.diag(self.products) < _DEPENDENT).any() or not len(constant):
            faulty = names[constant] if len(constant) else names
            text = "The column {names} has one value in the whole log. Take it out of {effects=}."
        elif len(set(faulty := names[constant_blend(self.products, _DEPENDENT)])) > 1:
            text = "The columns {names} say the same. Take one out of {effects=}."
        elif len(faulty):
            text = "The group of reference of {names} is not in the log. Name one in {effects=}."
        elif len(faulty := names[self.varies][constant_blend(within, _DEPENDENT)]):
            text = (
                "The curves already hold the effect of {names}, whose value follows from the time "
                "of the {span} and the subject. Take it out of {effects=}."
            )
            text += " For a weekend, or a log of one week, pass {period='day'} instead." * weekly
        else:
            return self
        fields = {"names": some(list(dict.fromkeys(faulty))), "span": "week" if weekly else "day"}
        raise InputError("dependent_covariates", text, **fields)

    def has_enough_events(self) -> np.ndarray:
        """Tell whether changes of place, and sightings, lie on both sides of each mean: (2, K)."""
        x = np.empty((len(self.within), len(self.varies)))
        x[:, self.varies] = self.within[:, 1:]
        x[:, ~self.varies] = np.repeat(self.between[:, 1:], np.diff(self.offsets), axis=0)
        sides = [[(x[each] > 0).sum(axis=0), (x[each] < 0).sum(axis=0)] for each in self.events]
        return np.asarray(np.min(sides, axis=1) >= constants.FEWEST_EVENTS)

    def counted(self, x: np.ndarray) -> np.ndarray:
        """Regress the changes of place on x, each at the step of its first sighting. Shape (K,)."""
        if not self.events[0].any():
            return np.full(len(self.scales), np.nan)
        regression = PoissonRegressor(alpha=1e-9, solver="newton-cholesky", tol=1e-9)
        with warnings.catch_warnings(action="ignore"):  # a group may have no change
            regression.fit((x - x.mean(axis=0)) / self.scales, self.events[0])
        return regression.coef_ / self.scales

    def shares(self) -> np.ndarray:
        """Give each cell's share of each covariate's spread, of shape (n_subjects, n_blocks, K)."""
        n_subjects, n_blocks = len(self.between), self.blocks.max() + 1
        cells = np.repeat(np.arange(n_subjects), np.diff(self.offsets)) * n_blocks + self.blocks
        spread = np.zeros((n_subjects, n_blocks, len(self.varies)))
        for k, x in zip(np.flatnonzero(self.varies), self.within.T[1:], strict=True):
            sums = np.bincount(cells, x**2 * self.events[1], n_subjects * n_blocks)
            spread[:, :, k] = sums.reshape(n_subjects, n_blocks)
        spread[:, 0, ~self.varies] = (self.between - self.between.mean(axis=0))[:, 1:] ** 2
        return spread / np.maximum(spread.sum(axis=(0, 1)), 1e-300)


def _demeaned(x: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Subtract from each column of x, of shape (n_steps, n), its mean in each group."""
    sizes = np.maximum(np.bincount(groups), 1)
    means = np.array([np.bincount(groups, column) / sizes for column in x.T])
    return x - means.reshape(-1, len(sizes)).T[groups]


def _blocks(days: np.ndarray) -> np.ndarray:
    """Cut time into a few stretches with about as many steps, in whole weeks if it can."""
    weeks = days // 7
    units = weeks if len(np.unique(weeks)) >= constants.FEWEST_WEEKS else days
    _, inverse, sizes = np.unique(units, return_inverse=True, return_counts=True)
    middles = (np.cumsum(sizes) - sizes / 2) / len(days)
    return np.unique((middles * constants.N_STRETCHES).astype(int), return_inverse=True)[1][inverse]


def _by_rank(record: Record) -> np.ndarray:
    """List a subject's main places, padded to the same number for all, and then the rest."""
    main = record.main_places(constants.RANKED_STATES - 1, 1)
    return label_array([*main, *[None] * (constants.RANKED_STATES - len(main))])


def _fitted(
    model: ActivityDrivenHMM, X: pd.DataFrame, logs: np.ndarray | None = None
) -> Parameters:
    """Fit the shared model, or go on with offsets of shape (2, n_steps) on its log chances."""
    if logs is not None:
        # Coarse offsets keep the tables small, and extreme ones would press on the rates' bounds.
        offsets = np.round(logs.clip(-1, 1) / _OFFSET_STEP) * _OFFSET_STEP
        X = X.assign(**dict(zip(CHANNELS, offsets, strict=True)))
        for name in CHANNELS:
            model.set_params(**{f"{name}_covariates": [name], f"{name}_coef": [1.0]})
    with warnings.catch_warnings(action="ignore"):
        fitted = parameters_of(model.set_params(warm_start=True).fit(X))
    return fitted.map_channels(lambda _, c: replace(c, effects=None))._replace(covariates=None)


def _chances_to_keep(log_rates: np.ndarray) -> np.ndarray:
    """Give each step's chance to keep a sighting, so that all have the rate of the least seen."""
    return np.exp(np.minimum(np.quantile(log_rates, constants.THINNED_TO) - log_rates, 0))


def _thinned(sequences: Sequences, keep: np.ndarray, rng: np.random.Generator) -> list[Sequences]:
    """Make copies that keep each sighting by its chance, in about that share of the copies."""
    n, symbols = constants.N_THINNINGS, sequences.symbols
    seen, copies = np.flatnonzero(symbols > SILENCE), np.tile(symbols, (n, 1))
    draws = rng.permuted(np.tile(np.arange(n)[:, None], len(seen)), axis=0) + rng.random(len(seen))
    copies[:, seen] *= draws < n * keep[seen]
    return [sequences._replace(symbols=each) for each in copies]


class _Batch(NamedTuple):
    """Some subjects laid end to end in time, so that the E-step counts each step apart."""

    steps: slice
    data: PreparedSequences

    @classmethod
    def of(cls, steps: slice, subjects: Sequence[list[Sequences]], like: Parameters) -> "_Batch":
        parts, times, start = list[Sequences](), [], 0
        for copies in subjects:
            parts += copies
            times += [start + np.arange(len(copies[0].times))] * len(copies)
            start += len(copies[0].times)
        lengths = np.concatenate([np.diff(each.offsets) for each in parts])
        sequences = Sequences(
            np.concatenate([each.symbols for each in parts]),
            np.concatenate(times),
            np.zeros(0, np.int64),
            np.concatenate([each.known for each in parts]),
            np.append(0, np.cumsum(lengths)),
            np.full(len(lengths), 1 / len(subjects[0])),
        )
        return cls(steps, PreparedSequences(sequences, like, use_gaps=False))


class _Fit:
    """Newton's method on the penalised likelihood, with the intercepts profiled out.

    `own` has the shape (n_subjects, 2, 1 + n_varying): for each channel, a subject's intercept and
    then the effects in time, which all subjects share. `means` (2, n_between) regress the
    intercepts.
    """

    def __init__(
        self,
        design: Design,
        shared: Parameters,
        subjects: list[list[Sequences]],
        start: "_Fit | None" = None,
    ) -> None:
        self.design, self.shared, offsets = design, shared, design.offsets
        self.owners = np.repeat(np.arange(len(subjects)), np.diff(offsets))
        firsts = np.unique(offsets[:-1] // _BATCH_STEPS, return_index=True)[1].tolist()
        self.batches = []
        for first, stop in zip(firsts, [*firsts[1:], len(subjects)], strict=True):
            steps = slice(offsets[first], offsets[stop])
            self.batches.append(_Batch.of(steps, subjects[first:stop], self._by_step(steps)))
        self.own = np.zeros((len(subjects), 2, design.within.shape[1]))
        self.means = np.zeros((2, design.between.shape[1]))
        if start:  # thinning leaves no effect on being seen
            self.own[:, 0], self.means[0] = start.own[:, 0], start.means[0]
            self.own[:, 1, 0] = start.own[:, 1, 0] - start.means[1, 1:] @ design.between[:, 1:].T

    def solved(self, tolerance: float = _SMALL_STEP) -> "_Fit":
        """Iterate, and keep the last derivatives for the intervals."""
        n_shared, distance, self.converged = self.own[0, :, 1:].size, np.inf, False
        shared_limit, own_limit = _StepLimit(), _StepLimit()
        for _ in range(_MAX_NEWTON_STEPS):
            self.scores, information = self._derivatives(bool(distance > _ROUGH_STEP))
            if information.size:
                self.information, distance = information, 0.0
            whole = self._profiled(self.scores.sum(axis=1), self.information.sum(axis=1))
            gradient = whole.scores.sum(axis=0) - self._unknowns / constants.EFFECT_SD**2
            step = shared_limit(_solve(whole.curvature, gradient))
            of_intercepts = own_limit(whole.own_steps - whole.responses @ step)
            self.own[:, :, 0] += of_intercepts
            self.own[:, :, 1:] += step[:n_shared].reshape(2, -1)
            self.means += step[n_shared:].reshape(2, -1)
            # The last step is taken in the scores too, so that they belong to the result.
            moved = np.column_stack([of_intercepts, np.tile(step[:n_shared], (len(self.own), 1))])
            self.scores -= np.einsum("sgij,sj->sgi", self.information, moved)
            distance += (length := max(abs(step).max(), abs(of_intercepts).mean() / 5))
            if length < tolerance:
                self.converged = True
                break
        return self

    def recentred(self) -> np.ndarray:
        """Take the mean out of the log factors, and give those of each step: (2, n_steps)."""
        logs = np.einsum("tck,tk->ct", self.own[self.owners], self.design.within)
        self.own[:, :, 0] -= logs.mean(axis=1)
        self.means[:, 0] -= logs.mean(axis=1)
        return logs - logs.mean(axis=1, keepdims=True)

    def coefficients(self) -> np.ndarray:
        """Give the effects in their covariates' units, of shape (2, K)."""
        return self._by_covariate(self._unknowns) / self.design.scales

    def margins(self) -> np.ndarray:
        """Give half the width of each interval, of shape (2, K), or NaN if clusters are too few.

        The variance is a sandwich, clustered by subject and, for an effect in time, by stretch too
        (Cameron, Gelbach and Miller, 2011). With few clusters, each one's score is corrected for
        its leverage, and t has the degrees of freedom of their effective number.
        """
        design, n = self.design, self.scores.shape[2] - 2
        whole = self._profiled(self.scores.sum(axis=1), self.information.sum(axis=1))
        inverse = _solve(whole.curvature, np.eye(whole.scores.shape[1]))
        by_cell = -np.einsum("sgc,scp->sgp", self.scores[:, :, :2], whole.responses)
        by_cell[:, :, :n] += self.scores[:, :, 2:]
        of_subjects, of_cells = (self._by_covariate(s @ inverse) for s in (whole.scores, by_cell))

        shares = design.shares()  # (n_subjects, n_blocks, K)
        subjects, blocks = shares.sum(axis=1), shares.sum(axis=0)
        # The mean, which is fitted too, adds to a cluster's leverage.
        variance = _clustered(of_subjects, subjects + ~design.varies / len(subjects))
        by_time = _clustered(of_cells.sum(axis=0), blocks + 1 / len(blocks))
        by_both = _clustered(np.concatenate(of_cells), np.concatenate(shares))
        two_way = np.maximum(variance + by_time - by_both, by_both)
        variance = np.where(design.varies, two_way, variance)

        n_subjects, n_blocks = (1 / (each**2).sum(axis=0) for each in (subjects, blocks))
        n_clusters = np.where(design.varies, np.minimum(n_subjects, n_blocks), n_subjects)
        is_enough = (n_clusters >= constants.FEWEST_CLUSTERS) & self.converged
        is_enough = is_enough & design.has_enough_events()
        quantiles = stats.t.ppf(0.975, np.where(is_enough, n_clusters - 1, np.nan))
        return quantiles * np.sqrt(variance) / design.scales

    @property
    def _unknowns(self) -> np.ndarray:
        """Those that the subjects share, of shape (p,)."""
        return np.append(self.own[0, :, 1:], self.means)

    def _by_covariate(self, unknowns: np.ndarray) -> np.ndarray:
        """Turn shared unknowns of shape (..., p) into (..., 2, K), without the mean intercepts."""
        varies, leading = self.design.varies, unknowns.shape[:-1]
        within, between = np.split(unknowns, [2 * varies.sum()], axis=-1)
        found = np.empty((*leading, 2, len(varies)))
        found[..., varies] = within.reshape(*leading, 2, varies.sum())
        found[..., ~varies] = between.reshape(*leading, 2, -1)[..., 1:]
        return found

    def _by_step(self, steps: slice) -> Parameters:
        """Give the shared model with a row of its curves for each of some steps."""
        phases = self.design.phases[steps]
        return self.shared.map_channels(lambda _, c: c.at_phases(phases))._replace(periodic=False)

    def _derivatives(self, both: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give the scores and the information of each subject in each stretch of time.

        Their shapes are (n_subjects, n_blocks, d) and (n_subjects, n_blocks, d, d), for both
        intercepts and then the effects in time. The information is a difference of the scores,
        and is empty unless `both` are wanted.
        """
        design, n_terms = self.design, self.design.within.shape[1]
        terms = [(0, 0), (1, 0), *((c, k) for c in range(2) for k in range(1, n_terms))]
        shape = len(self.own), design.blocks.max() + 1
        sums = np.zeros((shape[0] * shape[1], 1 + both * len(terms), len(terms)))
        for steps, data in self.batches:
            x, owners, plain = design.within[steps], self.owners[steps], self._by_step(steps)
            cells = owners * shape[1] + design.blocks[steps]
            logs = np.einsum("tck,tk->ct", self.own[owners], x)
            shifts = (np.outer(np.eye(2)[c], _DIFFERENCE * x[:, k]) for c, k in terms * both)
            for row, shift in enumerate([0, *shifts]):
                slopes = _slopes(data, plain, np.exp(logs + shift))
                for column, (c, k) in enumerate(terms):
                    sums[:, row, column] += np.bincount(cells, slopes[c] * x[:, k], len(sums))
        scores, change = sums[:, 0], (sums[:, :1] - sums[:, 1:]) / _DIFFERENCE
        if both:
            change = ((change + change.swapaxes(1, 2)) / 2).reshape(*shape, len(terms), -1)
        return scores.reshape(*shape, -1), change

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


def _slopes(data: PreparedSequences, plain: Parameters, factors: np.ndarray) -> list[np.ndarray]:
    """Differentiate by each step's log factor, given in the shape (2, n_steps): eqs. (14), (18)."""
    (moves, of_moves), (sightings, of_sightings) = map(_scaled, plain.channels.values(), factors)
    counts = data.expect(plain._replace(transition=moves, emission=sightings))
    return [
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


def _clustered(influences: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """Give variances (2, K) from influences (n_clusters, 2, K) and leverages (n_clusters, K)."""
    return (influences**2 / (1 - leverages.clip(max=0.99))[:, None]).sum(axis=0)
