"""The questions that a model can answer beyond hmmlearn's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from adhmm_sklearn.estimator.base import TimeVaryingHMM, varies
from adhmm_sklearn.estimator.explain import past_the_curves
from adhmm_sklearn.estimator.fitting import n_threads
from adhmm_sklearn.estimator.settings import CHANNELS, check_count, check_size
from adhmm_sklearn.inference import marginals, predictive_check, sampling, stationary
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.inference.predictive_check import Comparison
from adhmm_sklearn.learning.standard_errors import standard_errors
from adhmm_sklearn.model.parameters import Parameters


class Forecast(NamedTuple):
    """Probabilities at the steps after each sequence, in order of first appearance.

    Attributes
    ----------
    states : ndarray of shape (n_sequences, n_steps, n_components)
    symbols : ndarray of shape (n_sequences, n_steps, n_symbols + 1)
        Silence comes first.
    """

    states: np.ndarray
    symbols: np.ndarray


class StandardErrors(NamedTuple):
    """Standard errors, each in the form of its rates, and NaN wherever the status is not "ok".

    Attributes
    ----------
    transition_rates : ndarray or sparse array of shape (n_components, n_components)
    emission_rates : ndarray or sparse array of shape (n_components, n_symbols)
    transition_status, emission_status : ndarray of str
        "ok", "at bound", "not identified", "forbidden" or "fixed", for each cell of dense errors
        or each stored entry (``.data``) of sparse ones.
    """

    transition_rates: Any
    emission_rates: Any
    transition_status: np.ndarray
    emission_status: np.ndarray


class FitCheck(NamedTuple):
    """The records beside replicates from the model.

    Attributes
    ----------
    sightings : Comparison
        Sightings by phase.
    silences : Comparison
        Silences by length; length 0 is one sighting straight after another.
    """

    sightings: Comparison
    silences: Comparison


class AnalysedHMM(TimeVaryingHMM):
    """The part of `ActivityDrivenHMM` that hmmlearn has no names for."""

    def filter_proba(self, X: Any, *, lengths: ArrayLike | None = None) -> np.ndarray:
        """Compute state probabilities from the rows up to and including each row.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_components)
        """
        parameters, rows = self._prepare(X, lengths)
        with self._explained(rows, parameters):
            return rows.restore(marginals.filter_rows(parameters, rows.sequences, n_threads(self)))

    def forecast(self, X: Any, n_steps: int, *, lengths: ArrayLike | None = None) -> Forecast:
        """Predict states and symbols at the `n_steps` steps after the end of each sequence.

        Parameters
        ----------
        X, lengths
            As in `fit`.
        n_steps : int

        Returns
        -------
        Forecast
            `states` of shape (n_sequences, n_steps, N), and `symbols` with M + 1 columns.
        """
        n_steps = check_count("n_steps", n_steps)
        parameters, periodic = self._check()
        rows = self._rows_for(parameters, periodic, X, lengths)
        latest = int(rows.sequences.last_times.max()) + n_steps
        if latest >= parameters.period and not periodic:
            raise ValueError(f"The forecast reaches time {latest}. {past_the_curves(parameters)}")
        width = parameters.n_states + parameters.n_symbols
        check_size(len(rows.labels) * n_steps * width, "Lower n_steps, or pass fewer sequences.")
        with self._explained(rows, parameters):
            return Forecast(
                *marginals.forecast(parameters, rows.sequences, n_steps, n_threads(self))
            )

    def sample_paths(
        self, X: Any, n_paths: int, random_state: Any = None, *, lengths: ArrayLike | None = None
    ) -> np.ndarray:
        """Draw whole paths from the posterior.

        Parameters
        ----------
        X, lengths
            As in `fit`.
        n_paths : int
        random_state : int or generator, optional
            By default, the model's.

        Returns
        -------
        ndarray of shape (n_paths, n_rows)
        """
        n_paths = check_count("n_paths", n_paths)
        parameters, rows = self._prepare(X, lengths)
        check_size(n_paths * len(rows.sequences.symbols), "Lower n_paths, and call again for more.")
        rng = self._generator(random_state)
        with self._explained(rows, parameters):
            paths = sampling.sample_paths(parameters, rows.sequences, n_paths, rng)
        return rows.restore(paths.T).T

    def expected_flows(
        self, X: Any, *, lengths: ArrayLike | None = None, as_sparse: bool = False
    ) -> Any:
        """Count the expected moves by phase, origin and destination, unobserved ones included.

        Parameters
        ----------
        X, lengths
            As in `fit`. Each sequence counts by its weight.
        as_sparse : bool
            Whether to return a list of P sparse arrays, so that only allowed moves take memory.

        Returns
        -------
        ndarray of shape (P, N, N), or list of P sparse arrays of shape (N, N)
            Phase p has the moves from a time t with ``t % P == p`` to t + 1.
        """
        parameters, periodic = self._check()
        rows = self._rows_for(parameters, periodic, X, lengths)
        parameters = _by_time_of_day(parameters, periodic)
        pattern = parameters.transition.pattern
        if not as_sparse:
            check_size(parameters.period * parameters.n_states**2, "Pass as_sparse=True.")
        records = PreparedSequences.for_one_pass(rows.sequences, parameters)
        with self._explained(rows, parameters, weighted=True):
            flows = records.flows(parameters, n_threads(self))
        if as_sparse:
            return [pattern.matrix(row, as_sparse=True) for row in flows]
        dense = np.zeros((len(flows), *pattern.shape))
        dense[:, pattern.rows, pattern.columns] = flows
        return dense

    def periodic_distribution(self) -> np.ndarray:
        """Compute the long-run occupancy at each phase; a chain without a unique one raises.

        Returns
        -------
        ndarray of shape (P, n_components)
        """
        return stationary.periodic_distribution(_by_time_of_day(*self._check()).transition)

    def get_stationary_distribution(self) -> np.ndarray:
        """Compute the mean of `periodic_distribution`, of shape (n_components,)."""
        return self.periodic_distribution().mean(axis=0)

    def standard_errors(self, X: Any, *, lengths: ArrayLike | None = None) -> StandardErrors:
        """Estimate the standard errors of the rates from the observed information.

        The curves are held fixed, learned ones too, as are rates at a bound. It takes two E-steps
        for each free rate.

        Parameters
        ----------
        X, lengths
            The data that the model was fitted on.

        Returns
        -------
        StandardErrors
        """
        parameters, rows = self._prepare(X, lengths)
        parameters = self._within_masks(parameters)
        records, tied = PreparedSequences(rows.sequences, parameters), bool(self.tie_emission_rates)
        with self._explained(rows, parameters, weighted=True):
            found = standard_errors(records, parameters, self.params, tied, n_threads(self))
        errors, statuses = [], []
        for name, channel, (values, status) in zip(CHANNELS, parameters[1:], found, strict=True):
            pattern = channel.pattern
            if sparse.issparse(getattr(self, f"{name}_rates_")):
                errors.append(pattern.matrix(values, as_sparse=True))
                statuses.append(status)
            else:
                errors.append(np.full(pattern.shape, np.nan))
                statuses.append(np.full(pattern.shape, "forbidden", dtype=object))
                errors[-1][pattern.rows, pattern.columns] = values
                statuses[-1][pattern.rows, pattern.columns] = status
        return StandardErrors(errors[0], errors[1], statuses[0], statuses[1])

    def check_fit(
        self,
        X: Any,
        *,
        lengths: ArrayLike | None = None,
        n_replicates: int = 199,
        random_state: Any = None,
    ) -> FitCheck:
        """Compare sightings by time of day, and lengths of silences, with the model's.

        Parameters
        ----------
        X, lengths
            As in `fit`. Weights and known states play no part.
        n_replicates : int
            How often the model redraws the records, with the same times and missing steps.
        random_state : int or generator, optional
            By default, the model's.

        Returns
        -------
        FitCheck
        """
        n_replicates = check_count("n_replicates", n_replicates)
        parameters, periodic = self._check()
        rows = self._rows_for(parameters, periodic, X, lengths)
        parameters, rng = _by_time_of_day(parameters, periodic), self._generator(random_state)
        check_size(n_replicates * max(parameters.period, 64), "Lower n_replicates.")
        return FitCheck(*predictive_check.compare(parameters, rows.sequences, n_replicates, rng))


def _by_time_of_day(parameters: Parameters, periodic: bool) -> Parameters:
    if periodic:
        return parameters
    if varies(parameters):
        raise ValueError("Results by time of day need a period, or constant curves. Set period.")
    startprob, *channels = parameters
    return Parameters(startprob, *(replace(c, activity=c.activity[:1]) for c in channels))
