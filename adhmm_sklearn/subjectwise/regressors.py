"""A cohort's covariates as the regressors of its effects, and what they can and cannot show."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from adhmm_sklearn.estimator.covariates import curve_phases, dependence
from adhmm_sklearn.events.clock import count_from
from adhmm_sklearn.events.terms import Term, groups_of
from adhmm_sklearn.messages.text import InputError, quote, some
from adhmm_sklearn.subjectwise import constants
from adhmm_sklearn.subjectwise.records import Record

# Steps are taken in pieces of this size, so that no array has every step for every term.
_PIECE = 2**16
_FAULTS = {
    "constant": "The column {names} has one value in the whole log. Take it out of {effects=}.",
    "collinear": "The columns {names} say the same. Take one out of {effects=}.",
    "curves": (
        "The curves already hold the effect of {names}, whose value follows from the time of the "
        "{span} and the subject. Take it out of {effects=}."
    ),
}


def sides(terms: Sequence[Term], values: np.ndarray, centre: np.ndarray | float) -> np.ndarray:
    """Mark the rows of values (n, K) that each term compares, in the shape (2, n, K).

    They are those of a group and of its reference, or those above a centre and the others.
    """
    marks = np.array([values > centre, values <= centre])
    for k, term in enumerate(terms):
        own = [j for j, other in enumerate(terms) if other.covariate == term.covariate]
        if term.level:
            marks[:, :, k] = values[:, k] == 1, ~values[:, own].any(axis=1)
        elif term.level is None:  # a further column of a number marks where it is unknown
            marks[:, :, k] &= ~values[:, [j for j in own if j != k]].any(axis=1)
    return marks


class Steps(NamedTuple):
    """The steps of some subjects, laid end to end. In a run of steps, no covariate changes."""

    terms: tuple[Term, ...]
    values: np.ndarray  # (n_runs, K)
    marks: np.ndarray  # (2, n_runs, K) their `sides`
    runs: np.ndarray  # (n_steps,) the row of `values`
    offsets: np.ndarray  # (n_subjects + 1,) where each subject's steps start
    owners: np.ndarray  # (n_steps,)
    times: np.ndarray  # (n_steps,)
    events: np.ndarray  # (2, n_steps) whether a change of place starts there, and a sighting

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Steps":
        """Take records that have covariates."""
        offsets = np.cumsum([0, *(record.n_steps for record in records)])
        values, lengths, times, events = [], [], [], np.zeros((2, offsets[-1]), bool)
        for record, start in zip(records, offsets, strict=False):
            x, durations = cast(np.ndarray, record.covariates), record.durations
            durations = np.ones(len(x), int) if durations is None else durations
            firsts = np.flatnonzero(np.append(True, (x[1:] != x[:-1]).any(axis=1)))
            values.append(x[firsts])
            lengths.append(np.add.reduceat(durations, firsts))
            times.append(count_from(record.times, durations))
            rows, _, places, joined = record.seen
            seen = start + np.cumsum(durations)[rows] - 1
            events[0, seen[:-1][joined & (np.diff(places) != 0)]] = events[1, seen] = True
        runs = np.repeat(np.arange(sum(map(len, lengths))), np.concatenate(lengths))
        owners = np.repeat(np.arange(len(records)), np.diff(offsets))
        terms, x = records[0].terms, np.concatenate(values)
        marks = sides(terms, x, np.average(x, axis=0, weights=np.bincount(runs)))
        steps = cls(terms, x, marks, runs, offsets, owners, np.concatenate(times), events)
        for covariate in dict.fromkeys(term.covariate for term in terms if term.level):
            steps = steps._with_groups_in_log(covariate)
        return steps._without_idle_marks()

    def _with_groups_in_log(self, covariate: str) -> "Steps":
        """Drop the groups that the log lacks. If the reference is one, the first takes over."""
        groups = groups_of(self.terms, covariate)
        own = [k for k, term in enumerate(self.terms) if term.covariate == covariate and term.level]
        members = dict(zip(groups, [self.marks[1, :, own[0]], *self.marks[0].T[own]], strict=True))
        present = [group for group in groups if members[group].any()]
        if len(present) < 2:
            raise InputError("dependent_covariates", _FAULTS["constant"], names=quote(covariate))
        if present[0] != groups[0] != min(groups):
            text = "The group {group} of {name} is not in the log. Name another in {effects=}."
            raise InputError("groups", text, group=quote(groups[0]), name=quote(covariate))
        terms, marks, is_used = list(self.terms), self.marks.copy(), np.ones(len(self.terms), bool)
        for k in own:
            terms[k], marks[1, :, k] = terms[k]._replace(reference=present[0]), members[present[0]]
            is_used[k] = terms[k].level in present[1:]
        return self._replace(terms=tuple(terms), marks=marks)._keeping(is_used)

    def _without_idle_marks(self) -> "Steps":
        """Drop a mark of unknown values that repeats other terms, as when two traits share gaps."""
        is_used = np.array([not term.marks_unknown for term in self.terms])
        for k in np.flatnonzero(~is_used):
            is_used[k] = True
            is_used[k] = dependence(self.covariance()[np.ix_(is_used, is_used)]) is None
        return self._keeping(is_used)

    def _keeping(self, is_used: np.ndarray) -> "Steps":
        terms, values = tuple(compress(self.terms, is_used)), self.values[:, is_used]
        return self._replace(terms=terms, values=values, marks=self.marks[:, :, is_used])

    def means(self) -> np.ndarray:
        """Give each term's mean over the steps, of shape (K,)."""
        return np.average(self.values, axis=0, weights=np.bincount(self.runs))

    def covariance(self) -> np.ndarray:
        """Give that of the terms over the steps, (K, K). It is exactly 0 for a constant."""
        shifted = (self.values - self.values[0]).T
        return np.atleast_2d(np.cov(shifted, fweights=np.bincount(self.runs), ddof=0))

    def blocks(self, day: int) -> np.ndarray:
        """Cut time into a few stretches with about as many steps, in whole weeks if it can."""
        days = self.times // day
        units = days // 7 if len(np.unique(days // 7)) >= constants.FEWEST_WEEKS else days
        _, inverse, sizes = np.unique(units, return_inverse=True, return_counts=True)
        middles = (np.cumsum(sizes) - sizes / 2) / len(days) * constants.N_STRETCHES
        return np.unique(middles.astype(int), return_inverse=True)[1][inverse]

    def n_events(self) -> np.ndarray:
        """Count the changes of place, and the sightings, on the poorer of two `sides`: (2, K)."""
        by_run = np.array([np.bincount(self.runs, each) for each in self.events])
        return (by_run @ self.marks).min(axis=0)

    def n_subjects(self) -> np.ndarray:
        """Count those in each group and its reference, or those with a number and 0: (2, K)."""
        has = np.logical_or.reduceat(self.marks, self.runs[self.offsets[:-1]], axis=1)
        is_group = np.array([bool(term.level) for term in self.terms])
        return np.array([(has[0] | has[1] & ~is_group), has[1] & is_group]).sum(axis=1)

    def counted(self) -> np.ndarray:
        """Regress the changes of place on the terms, each at its first sighting. Shape (K,)."""
        if not self.events[0].any():
            return np.full(len(self.terms), np.nan)
        lengths, scales = np.bincount(self.runs), np.sqrt(np.diag(self.covariance()))
        rates = np.bincount(self.runs, self.events[0]) / lengths
        from sklearn.linear_model import PoissonRegressor  # only a run with effects waits for it

        regression = PoissonRegressor(alpha=1e-9, solver="newton-cholesky", tol=1e-9)
        with warnings.catch_warnings(action="ignore"):  # a group may have no change
            regression.fit((self.values - self.means()) / scales, rates, lengths)
        return regression.coef_ / scales


class Regressors(NamedTuple):
    """The terms as uncorrelated columns of unit variance, so that their coding plays no part.

    Those that vary in time are centred within each subject and each phase of the curves.
    """

    steps: Steps
    varies: np.ndarray  # (K,) whether each term varies within any subject
    phases: np.ndarray  # (n_steps,) as far as the curves tell them apart
    by_run: np.ndarray  # (n_runs, n_varying), from which the next two are taken away
    by_phase: np.ndarray  # (period, n_varying)
    by_subject: np.ndarray  # (n_subjects, n_varying)
    between: np.ndarray  # (n_subjects, 1 + K - n_varying) a column of ones, and the other terms
    # (1 + K, K) from the coefficients of the varying columns and of `between` to those of the terms
    contrasts: np.ndarray

    @classmethod
    def of(cls, steps: Steps, period: int, weekly: bool) -> "Regressors":
        """Split the terms, and refuse those whose effects no data could tell apart."""
        x, covariance, names = steps.values, steps.covariance(), [t.covariate for t in steps.terms]
        _refuse(dependence(covariance), names, weekly)
        firsts = steps.runs[steps.offsets[:-1]]
        varies = (x != x[firsts].repeat(np.diff(firsts, append=len(x)), axis=0)).any(axis=0)
        phases, n = curve_phases(steps.times, period, weekly), int(varies.sum())
        by_run = (x - steps.means())[:, varies]
        parts = by_run, *_two_way_means(by_run, steps, phases, period)
        traits = x[firsts][:, ~varies] - x[firsts][:, ~varies].mean(axis=0)
        plain = cls(steps, varies, phases, *parts, traits, np.zeros(0))
        left = np.sum([each[:, 1:].T @ each[:, 1:] for _, each in plain.pieces()], axis=0) / len(
            phases
        )
        covariance = covariance[np.ix_(varies, varies)]
        _refuse(dependence(covariance, left), list(compress(names, varies)), weekly)

        in_time, of_traits = _whitening(covariance), _whitening(traits.T @ traits / len(traits))
        by_run, by_phase, by_subject = (each @ in_time for each in parts)
        between = np.insert(traits @ of_traits, 0, 1, axis=1)
        contrasts = np.zeros((1 + len(varies), len(varies)))
        contrasts[:n, varies], contrasts[n + 1 :, ~varies] = in_time.T, of_traits.T
        # A subject's intercept also holds the effects of its own means in time. Without this, a
        # group that was followed in a flood would be credited with the flood's effect.
        contrasts[:n] -= (between.T @ by_subject / len(between)).T @ contrasts[n:]
        return cls(steps, varies, phases, by_run, by_phase, by_subject, between, contrasts)

    def within(self, span: slice) -> np.ndarray:
        """Give ones and the varying columns in some steps, of shape (n, 1 + n_varying)."""
        x = self.by_run[self.steps.runs[span]] - self.by_phase[self.phases[span]]
        return np.insert(x - self.by_subject[self.steps.owners[span]], 0, 1, axis=1)

    def pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield all the steps a few at a time, with their `within`."""
        for start in range(0, len(self.phases), _PIECE):
            yield (span := slice(start, start + _PIECE)), self.within(span)


def _refuse(fault: tuple[str, np.ndarray] | None, names: list[str], weekly: bool) -> None:
    if fault is None:
        return
    kind, faulty = fault[0], list(dict.fromkeys(compress(names, fault[1])))
    text = _FAULTS["constant" if kind == "collinear" and len(faulty) == 1 else kind]
    if kind == "curves" and weekly:
        text += " For a weekend, pass {period='day'} instead."
    span = "week" if weekly else "day"
    raise InputError("dependent_covariates", text, names=some(faulty), span=span)


def _two_way_means(
    by_run: np.ndarray, steps: Steps, phases: np.ndarray, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each column, over the steps, as the sum of a number by phase and one by subject."""
    means = np.zeros((period + len(steps.offsets) - 1, by_run.shape[1]))
    if means.size:
        keys, cells = np.unique(steps.owners * period + phases, return_inverse=True)
        roots, rows = np.sqrt(np.bincount(cells)), np.tile(np.arange(len(keys)), 2)
        columns = np.append(keys % period, period + keys // period)
        norms = np.sqrt(np.bincount(columns, roots[rows] ** 2, len(means))).clip(1)
        matrix = sparse.csr_array(
            (roots[rows] / norms[columns], (rows, columns)), (len(keys), len(means))
        )
        for k, x in enumerate(by_run.T):
            target = np.bincount(cells, x[steps.runs]) / roots
            means[:, k] = lsqr(matrix, target, atol=1e-12, btol=1e-12)[0] / norms
    return means[:period], means[period:]


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """Give the matrix that makes columns uncorrelated, of unit variance, and least changed."""
    scales = np.sqrt(np.diag(covariance))
    strengths, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    return axes / np.sqrt(strengths) @ axes.T / scales[:, None]
