"""hmmlearn's methods for a model whose parameters are set, each with the time-varying answer."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adhmm_sklearn.estimator.check_X import MAX_SPAN, Rows, read_rows
from adhmm_sklearn.estimator.explain import (
    IMPOSSIBLE_LATER,
    check_ranges,
    explain_impossible,
    inactive_sighting,
)
from adhmm_sklearn.estimator.fitting import generator, n_threads
from adhmm_sklearn.estimator.parameters import ParametrisedHMM, phases_at
from adhmm_sklearn.estimator.settings import check_choice, check_count
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.inference.marginals import smooth
from adhmm_sklearn.inference.sampling import Simulator
from adhmm_sklearn.inference.viterbi import viterbi
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import ImpossibleError

# Kept outside the estimators, since predicting must not change one.
_warned_of_clock: weakref.WeakSet[Any] = weakref.WeakSet()


class TimeVaryingHMM(ParametrisedHMM):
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

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        log_prob : float
        posteriors : ndarray of shape (n_rows, n_components)
        """
        parameters, rows = self._prepare(X, lengths)
        with self._explained(rows, parameters):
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
        with self._explained(rows, parameters):
            if algorithm == "viterbi":
                log_probs, states = viterbi(parameters, sequences, n_threads(self))
            else:
                _, posteriors = smooth(parameters, sequences, n_threads(self))
                states, best = posteriors.argmax(axis=1), posteriors.max(axis=1)
                log_probs = np.add.reduceat(np.log(best), sequences.offsets[:-1])
        return float(log_probs @ sequences.weights), rows.restore(states)

    def predict(self, X: Any, lengths: ArrayLike | None = None) -> np.ndarray:
        """Give the states that `decode` finds, of shape (n_rows,)."""
        return self.decode(X, lengths)[1]

    def predict_proba(self, X: Any, lengths: ArrayLike | None = None) -> np.ndarray:
        """Give the posteriors that `score_samples` finds, of shape (n_rows, n_components)."""
        return self.score_samples(X, lengths)[1]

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
        n_samples = check_count("n_samples", n_samples)
        start = check_count("start_time", start_time, None)
        if n_samples > MAX_SPAN or not -(2**63) <= start <= 2**63 - n_samples:
            raise ValueError(f"n_samples is limited to {MAX_SPAN:,}, and start_time to 64 bits.")
        if currstate is not None and check_count("currstate", currstate, 0) >= parameters.n_states:
            raise ValueError(f"currstate must be below {parameters.n_states}, but is {currstate}.")
        times = start + np.arange(n_samples)
        phases = phases_at(times, parameters, periodic)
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

    def _prepare(self, X: Any, lengths: Any, y: Any = None) -> tuple[Parameters, Rows]:
        parameters, periodic = self._check()
        return parameters, self._rows_for(parameters, periodic, X, lengths, y)

    def _rows_for(
        self, parameters: Parameters, periodic: bool, X: Any, lengths: Any, y: Any = None
    ) -> Rows:
        rows = read_rows(X, lengths, y)
        check_ranges(rows, parameters, periodic)
        if self not in _warned_of_clock:
            self._mind_the_clock(rows.columns, varies(parameters))
        return rows

    def _mind_the_clock(self, columns: Sequence[str], varying: bool) -> None:
        if varying and "time" not in columns:
            warn_user(
                "The activity curves vary but X has no time column, so every sequence and every "
                "fold of a cross-validation is taken to start at time 0. Add the column, as in "
                "np.column_stack([symbols, times]) or sample(..., with_time=True).",
            )
            _warned_of_clock.add(self)

    def _score_rows(self, parameters: Parameters, rows: Rows) -> float:
        records = PreparedSequences.for_one_pass(rows.sequences, parameters)
        score = records.log_likelihood(parameters, n_threads(self))
        if score == -np.inf and (reason := self._inactive_sighting(rows, parameters)):
            warn_user(f"The score is -inf. {reason}")
        return score

    def _inactive_sighting(self, rows: Rows, parameters: Parameters) -> str | None:
        reason = inactive_sighting(rows, parameters)
        if reason or parameters.emission.peaks.all():
            return reason
        # A state whose curve is 0 throughout has no rates: only the mask says what it could emit.
        return inactive_sighting(rows, self._within_masks(parameters))

    @contextmanager
    def _explained(
        self, rows: Rows, parameters: Parameters, weighted: bool = False
    ) -> Iterator[None]:
        try:
            yield
        except ImpossibleError:
            reason = self._inactive_sighting(rows, parameters)
            reason = reason or explain_impossible(rows, parameters, weighted)
            raise ValueError(reason or IMPOSSIBLE_LATER) from None

    def _generator(self, random_state: Any) -> np.random.Generator:
        return generator(self.random_state if random_state is None else random_state)


def varies(parameters: Parameters) -> bool:
    """Whether either curve changes with time."""
    return any((channel.activity != channel.activity[0]).any() for channel in parameters[1:])
