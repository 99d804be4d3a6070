"""The activity driven hidden Markov model as a scikit-learn estimator."""

from os import PathLike
from typing import Any, Self

import numpy as np
from hmmlearn.base import BaseHMM
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from adhmm_sklearn.archive import container
from adhmm_sklearn.estimator import fitting, results, storage
from adhmm_sklearn.estimator.check_X import read_rows
from adhmm_sklearn.estimator.coverage import Coverage, check_training
from adhmm_sklearn.estimator.explain import check_ranges, explained, prepare
from adhmm_sklearn.estimator.fitting import n_threads
from adhmm_sklearn.estimator.memory import check_room_for_posteriors
from adhmm_sklearn.estimator.parameters import (
    by_time_of_day,
    is_fitted,
    n_free_parameters,
    parameters_of,
    probabilities,
)
from adhmm_sklearn.estimator.results import FitCheck, Forecast, StandardErrors
from adhmm_sklearn.estimator.settings import check_choice, check_count, check_settings, check_size
from adhmm_sklearn.estimator.state_order import with_sorted_states
from adhmm_sklearn.estimator.threads import one_blas_thread
from adhmm_sklearn.inference import marginals, predictive_check, sampling, stationary
from adhmm_sklearn.inference.e_step import PreparedSequences


class ActivityDrivenHMM(BaseHMM):
    """A hidden Markov model in which activity curves scale the chance to move and to be seen.

    With N states and the symbols 1 to M, at time t::

        P(move from i to j)   = f[t, i] * transition_rates_[i, j]      otherwise it stays
        P(symbol s | state i) = g[t, i] * emission_rates_[i, s - 1]    otherwise silence, 0

    Parameters
    ----------
    n_components : int, optional
        N. By default there is one state for each symbol, which it alone emits.
    n_symbols : int, optional
        M. By default it comes from the masks, the curves or the data.
    transition_activity, emission_activity : array-like of shape (P,) or (P, N), or "learn"
        The curves f and g, with values from 0 to 1. By default they are always 1.
    destination_activity : array-like of shape (P, N), or "learn", optional
        Positive curves h that weigh where a move goes: to j in proportion to
        ``transition_rates_[i, j] * h[t, j]``. The chance to leave stays as it is.
    period : int, optional
        P: time t reads row ``t % P`` of the curves. By default it reads row t.
    transition_mask : array-like or sparse array of shape (N, N), optional
        False forbids a move. The diagonal is ignored, since staying is always allowed.
    emission_mask : array-like or sparse array of shape (N, M), optional
        False forbids a symbol in a state.
    closures : array-like of int of shape (n, 3), optional
        Rows of state, start and stop. From time start to stop - 1, in every sequence, paths
        through that state have likelihood 0, except at a step with a sighting or a known state.
        It is read at each call, so it can be changed without a new fit.
    init : {"auto", "interpolate", "random"}
        "interpolate" guesses the path between sightings, as the paper does. "auto" does so unless
        there are more states than symbols.
    startprob_init : array-like of shape (N,), optional
    transition_rates_init : array-like or sparse array of shape (N, N), optional
    emission_rates_init : array-like or sparse array of shape (N, M), optional
        Given starts, which take the place of what `init` finds.
    n_init : int
        The number of starts. Those after the first are random, and the best is kept.
    prior_strength : float
        Pseudo-steps for each state, which keep held-out scores finite. 0 is maximum likelihood.
    move_prior : array-like or sparse array of shape (N, N), optional
        Weights for where each state's moves are expected to go. Each row is scaled to sum to 1 over
        the allowed moves. By default, and for a row of zeros, they go to the states seen most.
    move_prior_strength : float or array-like of shape (N,), optional
        Pseudo-moves for each state, shared out by `move_prior`. They say nothing of how often it
        is left. By default, as many as there are among the pseudo-steps of `prior_strength`.
    leave_prior : array-like of shape (N,), optional
        Each state's expected chance to be left in a step, averaged over the phases. By default,
        states that are seldom seen are soon left.
    leave_prior_strength : float or array-like of shape (N,), optional
        Pseudo-steps for each state, left with the chance `leave_prior`. By default
        `prior_strength`.
    tie_emission_rates : bool
        Whether all states have the same total emission rate.
    smoothness : float
        The weight of the penalty on the roughness of learned curves.
    destination_smoothness : float
        The weight of the penalty that keeps learned destination curves flat and smooth.
    curves_per_state : str
        Which learned curves differ by state: "t" for f, "e" for g, both, or by default neither.
    shrinkage : float
        How much more a state's departure from the shared curve is penalised than that curve.
    weekly : bool
        Whether the period is a week from Monday, in which learned curves repeat daily but for a
        departure at the weekend.
    transition_activity_prior, emission_activity_prior : array-like of shape (P,) or (P, N)
        Positive curves that learned ones are drawn towards. By default they are flat.
    acceleration : "squarem" or None
        None is plain EM.
    n_iter : int
        The most E-steps of one start.
    tol : float
        The fit ends when a step gains less than this in the total penalised log-likelihood.
    rtol : float
        It also ends when a step gains less than this share of that total's absolute value, which
        suits large data. 0 turns it off.
    params : str
        What is fitted: "s" for the start, "t" for transition rates, "e" for emission rates.
    algorithm : {"viterbi", "map"}
        What `predict` gives: the best path, or the best state at each row.
    warm_start : bool
        Whether to go on from the present parameters, if there are any.
    n_jobs : int, optional
        Threads, over sequences and starts. The result does not depend on it.
    random_state : int or generator, optional
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    n_components_, n_symbols_ : int
    startprob_ : ndarray of shape (N,)
    transition_rates_ : ndarray of shape (N, N)
        With a zero diagonal. Sparse if its mask is.
    emission_rates_ : ndarray of shape (N, M)
        Sparse if its mask is. With these three set by hand, the model needs no fit.
    transition_activity_, emission_activity_ : ndarray of shape (P, N)
    destination_activity_ : ndarray of shape (P, N), or None
        If it was learned, its logarithm has mean zero over the phases and over the states.
    period_ : int or None
        P, or None if the curves do not repeat.
    n_curve_parameters_ : float
        The effective number of parameters in learned curves, which `aic` and `bic` count.
    n_iter_ : int
        The E-steps of the start that was kept.
    converged_ : bool
    monitor_ : hmmlearn.base.ConvergenceMonitor
        Its `history` is the penalised log-likelihood at each E-step that was kept.

    References
    ----------
    D. A. Meyer and A. Shakeel, Estimating an Activity Driven Hidden Markov Model,
    arXiv:1507.07495.

    Examples
    --------
    >>> model = ActivityDrivenHMM().fit([1, 1, 0, 1, 1, 2, 2, 0, 2, 2])
    >>> model.predict([1, 0, 1, 2, 0, 2]).tolist()
    [0, 0, 0, 1, 1, 1]
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        n_symbols: int | None = None,
        transition_activity: ArrayLike | str | None = None,
        emission_activity: ArrayLike | str | None = None,
        destination_activity: ArrayLike | str | None = None,
        period: int | None = None,
        transition_mask: Any = None,
        emission_mask: Any = None,
        closures: ArrayLike | None = None,
        init: str = "auto",
        startprob_init: ArrayLike | None = None,
        transition_rates_init: Any = None,
        emission_rates_init: Any = None,
        n_init: int = 1,
        prior_strength: float = 1.0,
        move_prior: Any = None,
        move_prior_strength: ArrayLike | None = None,
        leave_prior: ArrayLike | None = None,
        leave_prior_strength: ArrayLike | None = None,
        tie_emission_rates: bool = False,
        smoothness: float = 1.0,
        destination_smoothness: float = 1.0,
        curves_per_state: str = "",
        shrinkage: float = 1.0,
        weekly: bool = False,
        transition_activity_prior: ArrayLike | None = None,
        emission_activity_prior: ArrayLike | None = None,
        acceleration: str | None = "squarem",
        n_iter: int = 500,
        tol: float = 1e-4,
        rtol: float = 0.0,
        params: str = "ste",
        algorithm: str = "viterbi",
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        # BaseHMM's constructor is not called: it builds `monitor_`, which belongs to a fit.
        self.n_components = n_components
        self.n_symbols = n_symbols
        self.transition_activity = transition_activity
        self.emission_activity = emission_activity
        self.destination_activity = destination_activity
        self.period = period
        self.transition_mask = transition_mask
        self.emission_mask = emission_mask
        self.closures = closures
        self.init = init
        self.startprob_init = startprob_init
        self.transition_rates_init = transition_rates_init
        self.emission_rates_init = emission_rates_init
        self.n_init = n_init
        self.prior_strength = prior_strength
        self.move_prior = move_prior
        self.move_prior_strength = move_prior_strength
        self.leave_prior = leave_prior
        self.leave_prior_strength = leave_prior_strength
        self.tie_emission_rates = tie_emission_rates
        self.smoothness = smoothness
        self.destination_smoothness = destination_smoothness
        self.curves_per_state = curves_per_state
        self.shrinkage = shrinkage
        self.weekly = weekly
        self.transition_activity_prior = transition_activity_prior
        self.emission_activity_prior = emission_activity_prior
        self.acceleration = acceleration
        self.n_iter = n_iter
        self.tol = tol
        self.rtol = rtol
        self.params = params
        self.algorithm = algorithm
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, *, lengths: ArrayLike | None = None) -> Self:
        """Estimate the parameters. If it fails or is interrupted, the model stays as it was.

        Parameters
        ----------
        X : array-like of shape (n_rows,) or (n_rows, 1 to 4), or data frame
            The columns are `symbol` (-1 or NaN missing, 0 silence, 1 to M), `time`, `sequence`
            and `duration`. A data frame names those it has, and may add `state` and `weight`.
        y : ignored
            Unless it is shorter than an X with no `sequence` column: then it is `lengths`.
        lengths : array-like of shape (n_sequences,), optional
            The rows in each sequence, in place of a `sequence` column.

        Returns
        -------
        self
        """
        check_settings(self)
        rows = read_rows(X, lengths, y)
        structure, previous = fitting.structure_and_warm_start(self, rows.n_symbols)
        check_ranges(rows, structure)
        check_training(self, Coverage.of(rows.sequences), rows.columns, structure)
        data = PreparedSequences(rows.sequences, structure)
        with one_blas_thread():
            fit = fitting.Fit(self, data, structure, previous)
            with explained(self, rows, fit.starts[0], weighted=True):
                self.__dict__.update(fit.run(), n_features_in_=len(rows.columns))
        return self

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        lengths: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Compute the total log-likelihood.

        Parameters
        ----------
        X : array-like of shape (n_rows,) or (n_rows, 1 to 4), or data frame
            As in `fit`.
        y : ignored
            As in `fit`.
        lengths : array-like of shape (n_sequences,), optional
        sample_weight : array-like of shape (n_rows,), optional
            In place of a `weight` column, and like it the same in every row of a sequence.

        Returns
        -------
        float
            Each sequence counts by its weight. ``-inf`` if X is impossible.
        """
        return results.score(self, *prepare(self, X, lengths, y, sample_weight))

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
        parameters, rows = prepare(self, X, lengths)
        check_room_for_posteriors(rows, parameters)
        with explained(self, rows, parameters):
            log_probs, posteriors = marginals.smooth(parameters, rows.sequences, n_threads(self))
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
        return results.decode(self, *prepare(self, X, lengths), algorithm)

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
        """Draw one sequence, with every state open whatever `closures` says.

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
        parameters, rng = parameters_of(self), self._generator(random_state)
        symbols, times, states = results.sample(parameters, n_samples, start_time, currstate, rng)
        return np.column_stack([symbols, times] if with_time else [symbols]), states

    def aic(self, X: Any, lengths: ArrayLike | None = None) -> float:
        """Compute Akaike's criterion, counting the parameters that are fitted and allowed."""
        parameters, rows = prepare(self, X, lengths)
        return 2 * n_free_parameters(self, parameters) - 2 * results.score(self, parameters, rows)

    def bic(self, X: Any, lengths: ArrayLike | None = None) -> float:
        """Compute the Bayesian criterion, whose sample size is the steps that are not missing."""
        parameters, rows = prepare(self, X, lengths)
        penalty = n_free_parameters(self, parameters) * np.log(max(rows.sequences.n_observed(), 1))
        return float(penalty - 2 * results.score(self, parameters, rows))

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
        parameters, rows = prepare(self, X, lengths)
        check_room_for_posteriors(rows, parameters)
        with explained(self, rows, parameters):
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
        return results.forecast(self, *prepare(self, X, lengths), n_steps)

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
        parameters, rows = prepare(self, X, lengths)
        check_size(n_paths * len(rows.sequences.symbols), "Lower n_paths, and call again for more.")
        rng = self._generator(random_state)
        with explained(self, rows, parameters):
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
        parameters, rows = prepare(self, X, lengths)
        return results.flows(self, by_time_of_day(parameters), rows, as_sparse)

    def periodic_distribution(self) -> np.ndarray:
        """Compute the long-run occupancy at each phase; a chain without a unique one raises.

        Every state is taken to be open, whatever `closures` says.

        Returns
        -------
        ndarray of shape (P, n_components)
        """
        return stationary.periodic_distribution(by_time_of_day(parameters_of(self)).transition)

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
        return results.errors_of_rates(self, *prepare(self, X, lengths))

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
            As in `fit`. Weights, known states and `closures` play no part.
        n_replicates : int
            How often the model redraws the records, with the same times and missing steps.
        random_state : int or generator, optional
            By default, the model's.

        Returns
        -------
        FitCheck
        """
        n_replicates = check_count("n_replicates", n_replicates)
        parameters, rows = prepare(self, X, lengths)
        parameters, rng = by_time_of_day(parameters), self._generator(random_state)
        check_size(n_replicates * max(parameters.period, 64), "Lower n_replicates.")
        return FitCheck(*predictive_check.compare(parameters, rows.sequences, n_replicates, rng))

    def sort_states(self) -> Self:
        """Give a copy whose states are in one order, whichever start the fit came from.

        States go by the symbol that they emit most, then by its chance, highest first. Those that
        emit nothing come last. Masks, curves, priors and closures follow them, but a `state`
        column of X keeps the old numbers.

        Returns
        -------
        ActivityDrivenHMM
        """
        return with_sorted_states(self)

    def transmat_at(self, t: int) -> np.ndarray:
        """Give the probabilities of going from time t to t + 1, of shape (N, N)."""
        return probabilities(self, "transition", check_count("t", t, None))

    def emissionprob_at(self, t: int) -> np.ndarray:
        """Give the probabilities of silence and each symbol at time t, of shape (N, M + 1)."""
        return probabilities(self, "emission", check_count("t", t, None))

    @property
    def transmat_(self) -> np.ndarray:
        """The mean of `transmat_at` over the curve. Read-only: set `transition_rates_`."""
        return probabilities(self, "transition", None)

    @transmat_.setter
    def transmat_(self, _: Any) -> None:
        raise AttributeError("transmat_ is read-only. Set transition_rates_, with a zero diagonal.")

    @property
    def emissionprob_(self) -> np.ndarray:
        """The mean of `emissionprob_at` over the curve. Read-only: set `emission_rates_`."""
        return probabilities(self, "emission", None)

    @emissionprob_.setter
    def emissionprob_(self, _: Any) -> None:
        raise AttributeError("emissionprob_ is read-only. Set emission_rates_, without silence.")

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one versioned file with no pickle inside, atomically."""
        container.save(path, storage.KIND, storage.describe(self), storage.format_of(self))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a model that `save` wrote."""
        with container.reading(path, storage.KIND) as manifest:
            return storage.rebuild(cls, manifest["model"])

    def __dir__(self) -> list[str]:
        # Notebooks read every attribute that is listed, and these two would make a model dense.
        names = set(object.__dir__(self)) - {"transmat_", "emissionprob_"}
        return [name for name in names if hasattr(self, name)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(storage.completed(state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return is_fitted(self)

    def _generator(self, random_state: Any) -> np.random.Generator:
        return fitting.generator(self.random_state if random_state is None else random_state)
