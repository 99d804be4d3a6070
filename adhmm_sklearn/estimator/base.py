"""hmmlearn's methods for a model whose parameters are set, each with the time-varying answer."""

import warnings
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
from hmmlearn.base import BaseHMM
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from adhmm_sklearn.estimator import settings
from adhmm_sklearn.estimator.agreement import (
    check_ranges,
    explained,
    inactive_sighting,
    past_the_curves,
)
from adhmm_sklearn.estimator.arrays import (
    as_channel,
    as_curve,
    as_matrix,
    as_startprob,
    check_shape,
)
from adhmm_sklearn.estimator.fitting import generator, n_threads
from adhmm_sklearn.estimator.rows import MAX_SPAN, Rows, read_rows
from adhmm_sklearn.estimator.settings import CHANNELS, check_choice, check_count
from adhmm_sklearn.inference.expectation import Records
from adhmm_sklearn.inference.marginals import smooth
from adhmm_sklearn.inference.sampling import Simulator
from adhmm_sklearn.inference.viterbi import viterbi
from adhmm_sklearn.model.parameters import Parameters, Pattern

_SET_BY_HAND = ("startprob_", "transition_rates_", "emission_rates_")
# Kept outside the estimators, since predicting must not change one.
_warned_of_clock: weakref.WeakSet[Any] = weakref.WeakSet()


class TimeVaryingHMM(BaseHMM):
    """The part of `ActivityDrivenHMM` that overrides hmmlearn's methods."""

    def score(self, X: Any, y: Any = None, *, lengths: ArrayLike | None = None) -> float:
        """Compute the total log-likelihood.

        Parameters
        ----------
        X : array-like of shape (n_rows,) or (n_rows, 1 to 4), or data frame
            As in `fit`.
        y : ignored
            Unless it is shorter than X, in which case it is `lengths`.
        lengths : array-like of shape (n_sequences,), optional

        Returns
        -------
        float
            Each sequence counts by its weight. ``-inf`` if X is impossible.
        """
        return self._score_rows(*self._prepare(X, lengths, y))

    def score_samples(self, X: Any, lengths: ArrayLike | None = None) -> tuple[float, np.ndarray]:
        """Compute the log-likelihood and the posterior of each state at each row.

        Returns
        -------
        log_prob : float
        posteriors : ndarray of shape (n_rows, n_components)
        """
        parameters, rows = self._prepare(X, lengths)
        with explained(rows, parameters):
            log_probs, posteriors = smooth(parameters, rows.sequences, n_threads(self))
        return float(log_probs @ rows.sequences.weights), rows.restore(posteriors)

    def decode(
        self, X: Any, lengths: ArrayLike | None = None, algorithm: str | None = None
    ) -> tuple[float, np.ndarray]:
        """Find the most probable states.

        Parameters
        ----------
        X, lengths
            As in `fit`.
        algorithm : {"viterbi", "map"}, optional
            The best whole path, or the best state at each row. By default, the model's.

        Returns
        -------
        log_prob : float
            Of the path jointly with X or, for "map", the sum of the log posteriors.
        states : ndarray of shape (n_rows,)
        """
        algorithm = self.algorithm if algorithm is None else algorithm
        check_choice("algorithm", algorithm)
        parameters, rows = self._prepare(X, lengths)
        sequences = rows.sequences
        with explained(rows, parameters):
            if algorithm == "viterbi":
                log_probs, states = viterbi(parameters, sequences, n_threads(self))
            else:
                _, posteriors = smooth(parameters, sequences, n_threads(self))
                states, best = posteriors.argmax(axis=1), posteriors.max(axis=1)
                log_probs = np.add.reduceat(np.log(best), sequences.offsets[:-1])
        return float(log_probs @ sequences.weights), rows.restore(states)

    def sample(
        self,
        n_samples: int = 1,
        random_state: Any = None,
        currstate: int | None = None,
        *,
        start_time: int = 0,
        with_time: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw one sequence.

        Parameters
        ----------
        n_samples : int
        random_state : int or generator, optional
            By default, the model's.
        currstate : int, optional
            The first state. By default, it is drawn from `startprob_`.
        start_time : int
        with_time : bool
            Whether X gets its time column, which cross-validation needs.

        Returns
        -------
        X : ndarray of shape (n_samples, 1), or (n_samples, 2) with the time
        states : ndarray of shape (n_samples,)
        """
        parameters, periodic = self._check()
        n_samples, start = (
            check_count("n_samples", n_samples),
            check_count("start_time", start_time, None),
        )
        if n_samples > MAX_SPAN or not -(2**63) <= start <= 2**63 - n_samples:
            raise ValueError(f"n_samples is limited to {MAX_SPAN:,}, and start_time to 64 bits.")
        if currstate is not None and check_count("currstate", currstate, 0) >= parameters.n_states:
            raise ValueError(f"currstate must be below {parameters.n_states}, but is {currstate}.")
        times = start + np.arange(n_samples)
        phases = _phases(times, parameters, periodic)
        fresh = (times == start) & (currstate is None)
        simulator = Simulator(parameters, self._generator(random_state))
        (symbols, states), _ = simulator.draw(phases, fresh, int(currstate or 0))
        return np.column_stack([symbols, times] if with_time else [symbols]), states

    def aic(self, X: Any, lengths: ArrayLike | None = None) -> float:
        """Compute Akaike's criterion, counting the parameters that are fitted and allowed."""
        return 2 * self._n_free() - 2 * self._score_rows(*self._prepare(X, lengths))

    def bic(self, X: Any, lengths: ArrayLike | None = None) -> float:
        """Compute the Bayesian criterion, whose sample size is the steps that are not missing."""
        parameters, rows = self._prepare(X, lengths)
        size = max(rows.sequences.n_listened(), 1)
        return float(self._n_free() * np.log(size) - 2 * self._score_rows(parameters, rows))

    def transmat_at(self, t: int) -> np.ndarray:
        """Give the probabilities of going from time t to t + 1, of shape (N, N)."""
        parameters, phase = self._at(t)
        return parameters.transition_matrix(parameters.transition.activity[phase])

    def emissionprob_at(self, t: int) -> np.ndarray:
        """Give the probabilities of silence and each symbol at time t, of shape (N, M + 1)."""
        parameters, phase = self._at(t)
        return parameters.emission_matrix(parameters.emission.activity[phase])

    @property
    def transmat_(self) -> np.ndarray:
        """The mean of `transmat_at` over the curve. Read-only: set `transition_rates_`."""
        parameters, _ = self._check()
        return _frozen(parameters.transition_matrix(parameters.transition.activity.mean(axis=0)))

    @property
    def emissionprob_(self) -> np.ndarray:
        """The mean of `emissionprob_at` over the curve. Read-only: set `emission_rates_`."""
        parameters, _ = self._check()
        return _frozen(parameters.emission_matrix(parameters.emission.activity.mean(axis=0)))

    def __sklearn_is_fitted__(self) -> bool:
        return all(hasattr(self, name) for name in _SET_BY_HAND)

    def _check(self) -> tuple[Parameters, bool]:
        """Gather the fitted or hand-set parameters, and say whether their curves are periodic."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit, or set "
                f"{', '.join(_SET_BY_HAND)} by hand."
            )
        startprob = as_startprob("startprob_", self.startprob_)
        n_states = len(startprob)
        curves = settings.read_curves(
            self._curves(), getattr(self, "period_", self.period), n_states
        )
        channels = []
        for channel, activity in zip(CHANNELS, curves, strict=False):
            name = f"{channel}_rates_"
            rates = as_matrix(name, getattr(self, name))
            shape = (n_states, n_states if channel == "transition" else rates.shape[1])
            check_shape(name, rates, shape, "a row for each state of startprob_")
            channels.append(as_channel(name, rates, activity, None))
        return Parameters(startprob, *channels), curves.periodic

    def _curves(self) -> dict[str, np.ndarray | None]:
        curves = {}
        for channel in CHANNELS:
            name = f"{channel}_activity"
            if hasattr(self, name + "_"):
                name += "_"
            elif settings.is_learned(self, channel):
                raise NotFittedError(f'{name} is "learn": call fit, or set {name}_ by hand.')
            curves[name] = (
                None if getattr(self, name) is None else as_curve(name, getattr(self, name))
            )
        return curves

    def _prepare(self, X: Any, lengths: Any, y: Any = None) -> tuple[Parameters, Rows]:
        parameters, periodic = self._check()
        rows = read_rows(X, lengths, y)
        check_ranges(rows, parameters, periodic)
        if self not in _warned_of_clock:
            self._mind_the_clock(rows, varies(parameters))
        return parameters, rows

    def _mind_the_clock(self, rows: Rows, varying: bool) -> None:
        if varying and "time" not in rows.columns:
            warnings.warn(
                "The activity curves vary but X has no time column, so every sequence and every "
                "fold of a cross-validation is taken to start at time 0. Add the column, as in "
                "np.column_stack([symbols, times]) or sample(..., with_time=True).",
                stacklevel=4,
            )
            _warned_of_clock.add(self)

    def _score_rows(self, parameters: Parameters, rows: Rows) -> float:
        records = Records.for_one_pass(rows.sequences, parameters)
        score = records.log_likelihood(parameters, n_threads(self))
        if score == -np.inf and (reason := inactive_sighting(rows, self._within_masks(parameters))):
            warnings.warn(f"The score is -inf. {reason}", stacklevel=3)
        return score

    def _at(self, t: int) -> tuple[Parameters, int]:
        parameters, periodic = self._check()
        return parameters, _phases(check_count("t", t, None), parameters, periodic)

    def _generator(self, random_state: Any) -> np.random.Generator:
        return generator(self.random_state if random_state is None else random_state)

    def _within_masks(self, parameters: Parameters) -> Parameters:
        """Widen the patterns, which hold the nonzero rates, to all that the masks allow."""
        masks = settings.read_masks(self)
        allowed = settings.patterns(self, masks, parameters.n_states, parameters.n_symbols)
        channels = []
        for channel, pattern in zip(parameters[1:], allowed, strict=True):
            rates = channel.pattern.matrix(channel.rates, as_sparse=True)
            either = Pattern.of(rates + pattern.matrix(np.ones(len(pattern.rows)), as_sparse=True))
            channels.append(replace(channel, pattern=either, rates=either.gather(rates)))
        return Parameters(parameters.startprob, *channels)

    def _get_n_fit_scalars_per_param(self) -> dict[str, int]:
        startprob, transition, emission = self._within_masks(self._check()[0])
        ties = max(int(emission.live.sum()) - 1, 0) if self.tie_emission_rates else 0
        return {
            "s": len(startprob) - 1,
            "t": int(transition.pattern.degrees[transition.live].sum()),
            "e": int(emission.pattern.degrees[emission.live].sum()) - ties,
        }

    def _n_free(self) -> float:
        counts = self._get_n_fit_scalars_per_param()
        rates = sum(count for letter, count in counts.items() if letter in self.params)
        return rates + getattr(self, "n_curve_parameters_", 0.0)


def varies(parameters: Parameters) -> bool:
    """Whether either curve changes with time."""
    return any((channel.activity != channel.activity[0]).any() for channel in parameters[1:])


def _phases(times: Any, parameters: Parameters, periodic: bool) -> Any:
    if not periodic and not 0 <= np.min(times) <= np.max(times) < parameters.period:
        time = np.min(times) if np.min(times) < 0 else np.max(times)
        raise ValueError(f"Time {time} is out of range. {past_the_curves(parameters)}")
    return times % parameters.period


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
