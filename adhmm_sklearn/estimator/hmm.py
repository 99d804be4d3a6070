"""The activity driven hidden Markov model as a scikit-learn estimator."""

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np
from hmmlearn.base import BaseHMM
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from adhmm_sklearn.archive import container
from adhmm_sklearn.estimator import results, storage
from adhmm_sklearn.estimator.covariates import at_values, fitted_names, names_to_fit
from adhmm_sklearn.estimator.data import read_rows
from adhmm_sklearn.estimator.explain import IMPOSSIBLE_LATER
from adhmm_sklearn.estimator.fitting import (
    InMemory,
    Monitor,
    Source,
    Stats,
    Training,
    has_converged,
    one_blas_thread,
    progress,
)
from adhmm_sklearn.estimator.hmmlearn_arguments import advice_on, advising
from adhmm_sklearn.estimator.parameters import (
    attributes_of,
    is_fitted,
    n_free_coef,
    n_free_rates,
    parameters_of,
    probabilities,
    repeating_moves,
    with_sorted_states,
)
from adhmm_sklearn.estimator.results import FitCheck, Forecast, Inference, StandardErrors
from adhmm_sklearn.estimator.settings import (
    check_choice,
    check_count,
    check_settings,
    generator,
    n_threads,
)
from adhmm_sklearn.inference import marginals
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.inference.kernels.sweep import in_threads
from adhmm_sklearn.learning.acceleration import ACCELERATIONS, EMStep
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import ImpossibleError
from adhmm_sklearn.model.statistics import Statistics

_HOOKS = ("_init", "_check", "_do_estep", "_estep_begin", "_compute_lower_bound", "_do_mstep")
# These hooks work on a table with a row for each step, which the compiled recursions never build.
_UNUSED_HOOKS = (
    "_compute_log_likelihood",
    "_compute_likelihood",
    "_initialize_sufficient_statistics",
    "_accumulate_sufficient_statistics",
    "_generate_sample_from_state",
)
_WORKING_STATE = ("_training", "_start", "_parameters", "_n_threads")


class _UnusedMonitor:
    """What `monitor_` gives until a fit or the user sets it. hmmlearn's models always have one."""

    def __get__(self, model: "ActivityDrivenHMM | None", owner: type) -> Any:
        return self if model is None else model._monitor_for_fit()


class ActivityDrivenHMM(BaseHMM):
    """A hidden Markov model in which activity curves scale the chance to move and to be seen.

    A subject is in one of N hidden states, which are usually places. At each step it may move, and
    it may be seen. A sighting is a symbol from 1 to M, and a step without one is silence, symbol 0.
    Two curves over a period of P steps, such as a day, say how active the subject is: f scales the
    chance to move, and g the chance to be seen. At time t::

        P(move from i to j)   = f[t, i] * transition_rates_[i, j]      otherwise it stays
        P(symbol s | state i) = g[t, i] * emission_rates_[i, s - 1]    otherwise silence

    With covariates x, f is multiplied by ``exp(transition_coef_ @ x[t])``, and g by
    ``exp(emission_coef_ @ x[t])``.

    `EventBinner` makes the input X from a log of sightings. To give each subject of a log a model
    of its own, use `SubjectwiseHMM`.

    Parameters
    ----------
    n_components : int, optional
        The number of states, N. By default each symbol has a state, which alone emits it.
    n_symbols : int, optional
        The number of symbols, M. By default it comes from the masks, the curves or the data.
    transition_activity, emission_activity : array-like of shape (P,) or (P, N), or "learn"
        The curves f and g, with values from 0 to 1. With "learn", a curve is fitted to the data,
        which needs a `period`. By default the curves are 1 at all times.
    destination_activity : array-like of shape (P, N), or "learn", optional
        Positive curves h that let the destination of a move depend on the time. A move from i goes
        to j in proportion to ``transition_rates_[i, j] * h[t, j]``. The chance to leave i does not
        change.
    period : int, optional
        The number of steps, P, after which the curves repeat. Time t uses row ``t % P`` of the
        curves, which is called its phase. By default time t uses row t, and so it does in a given
        curve of more than P + 1 rows. The `origin` of an `EventBinner` puts such curves on the
        calendar.
    transition_mask : array-like or sparse array of shape (N, N), optional
        False forbids a move. The diagonal is ignored, since staying is always allowed.
    emission_mask : array-like or sparse array of shape (N, M), optional
        False forbids a symbol in a state.
    closures : array-like of int of shape (n_closures, 3), optional
        Times at which a state cannot be occupied, as rows of state, start and stop. The stop is
        excluded. A closure holds in every sequence, except at a step with a sighting or a known
        state. Closures are read at each call, so they can be changed without a new fit.
        `filter_proba` and `forecast` use only the closures up to each step.
    transition_covariates, emission_covariates : list of str, optional
        Numeric columns of X that scale the chance to move, and the chance to be seen. A value holds
        until the sequence's next row. If either is a list, even an empty one, X may have numeric
        columns that the model does not use.
    transition_coef, emission_coef : array-like of shape (K,) or (K, N), optional
        Coefficients for the K covariates, which are then held fixed. By default they are learned,
        whatever `params` says.
    effects_per_state : {"", "t", "e", "te"}, default=""
        Which learned coefficients differ from state to state: "t" stands for those on moving, and
        "e" for those on being seen. By default all states share them.
    init : {"auto", "interpolate", "random"}, default="auto"
        How the fit gets its first parameters. "interpolate" guesses the path between sightings, as
        the paper does. "auto" does so unless there are more states than symbols and no
        `emission_mask`.
    startprob_init : array-like of shape (N,), optional
        The start probabilities that the fit begins with, in place of those from `init`.
    transition_rates_init : array-like or sparse array of shape (N, N), optional
        The transition rates that the fit begins with, in place of those from `init`.
    emission_rates_init : array-like or sparse array of shape (N, M), optional
        The emission rates that the fit begins with, in place of those from `init`.
    n_init : int, default=1
        The number of fits, of which the best is kept. Those after the first begin at random.
    prior_strength : float, default=1.0
        The number of imaginary steps that each state gets on top of the data. They keep the score
        of held-out data finite. With 0, the fit is by maximum likelihood.
    move_prior : array-like or sparse array of shape (N, N), optional
        Weights that say where each state's moves are expected to go. Each row is scaled to sum to 1
        over the allowed moves. By default, and for a row of zeros, moves are expected to go to the
        states that are seen most.
    move_prior_strength : float or array-like of shape (N,), optional
        The number of imaginary moves from each state, which are shared out by `move_prior`. They do
        not affect how often the state is left. By default there are as many as there are moves
        among the imaginary steps of `prior_strength`.
    leave_prior : array-like of shape (N,), optional
        The expected chance to leave each state in one step, averaged over the period. By default,
        states that are seldom seen are expected to be left soon.
    leave_prior_strength : float or array-like of shape (N,), optional
        The number of imaginary steps in which each state is left with the chance `leave_prior`. By
        default it is `prior_strength`.
    tie_emission_rates : bool, default=False
        Whether all states have the same total emission rate. Set it if the chance of a sighting
        depends on the subject and not on the place, as with phone calls.
    smoothness : float, default=1.0
        The weight of the penalty on rough learned curves. A higher value gives smoother curves.
    destination_smoothness : float, default=1.0
        The weight of the penalty that keeps learned destination curves flat and smooth.
    curves_per_state : {"", "t", "e", "te"}, default=""
        Which learned curves differ from state to state: "t" stands for f, and "e" for g. By default
        all states share both curves.
    shrinkage : float, default=1.0
        How strongly a state's own curve is drawn towards the shared one. The penalty on their
        difference is this many times that on the shared curve.
    weekly : bool, default=False
        Whether the period is a week that begins on Monday. Learned curves then repeat every day,
        except that the weekend may differ.
    transition_activity_prior, emission_activity_prior : array-like of shape (P,) or (P, N)
        Positive curves that the learned ones are drawn towards. By default they are flat.
    acceleration : {"squarem", "anderson"} or None, default="squarem"
        How the EM algorithm is sped up. "anderson" needs far fewer iterations where the records
        hold many more moves than sightings. None gives plain EM.
    n_iter : int, default=500
        The most passes over the data (E-steps) that one fit may take.
    tol : float, default=1e-4
        The fit ends when an iteration gains less than this in the total penalised log-likelihood.
    rtol : float, default=0.0
        The fit also ends when an iteration gains less than this share of that total's absolute
        value. This suits large data. 0 turns it off.
    params : str, default="ste"
        Which parameters are fitted: "s" stands for the start probabilities, "t" for the transition
        rates and "e" for the emission rates.
    algorithm : {"viterbi", "map"}, default="viterbi"
        Whether `predict` gives the most probable whole path, or the most probable state at each
        row.
    warm_start : bool, default=False
        Whether `fit` goes on from the present parameters, if there are any.
    n_jobs : int, optional
        The number of threads, which share out the sequences and the `n_init` fits. The result does
        not depend on it.
    random_state : int or generator, optional
        The seed for the first parameters of a fit, and for the methods that draw samples.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    n_components_, n_symbols_ : int
        The numbers of states and of symbols, N and M.
    startprob_ : ndarray of shape (N,)
        The probability of each state at the first row of a sequence.
    transition_rates_ : ndarray of shape (N, N)
        The chance to move from the row's state to the column's, at an activity of 1. The diagonal
        is zero, and so is the row of a state whose curve is all zeros. The array is sparse if its
        mask is.
    emission_rates_ : ndarray of shape (N, M)
        The chance of each symbol in each state, at an activity of 1. The array is sparse if its
        mask is. If you set this and the two attributes above by hand, the model needs no fit.
    transition_activity_, emission_activity_ : ndarray of shape (P, N)
        The curves f and g, as they were given or learned. One that does not repeat keeps its rows.
    destination_activity_ : ndarray of shape (P, N), or None
        The curves h. If they were learned, their logarithm has a mean of zero over the phases and
        over the states.
    transition_coef_, emission_coef_ : ndarray of shape (K,) or (K, N), or None
        The effect of each covariate, in its own units: one unit more multiplies the chance by
        ``exp(coef)``. The rates are those at which every covariate is 0.
    transition_covariates_, emission_covariates_ : list of str, or None
        The covariates that those coefficients belong to.
    covariate_summary_ : ndarray of shape (n_covariates, 3), or None
        The least, the mean and the greatest value of each covariate in the fit. Those of moves come
        first, and then any others.
    period_ : int or None
        The period P, or None if the curves do not repeat.
    origin_ : str or None
        The date of time 0, in ISO 8601, if X came from an `EventBinner` with an `origin`. An X
        whose origin would shift the curves is then refused.
    n_curve_parameters_ : float
        The effective number of parameters in the learned curves, which `aic` and `bic` count.
    n_iter_ : int
        The number of E-steps in the fit that was kept.
    converged_ : bool
        Whether that fit met its tolerance, or satisfied your monitor, within `n_iter` E-steps.
    monitor_ : hmmlearn.base.ConvergenceMonitor
        Its `history` holds the penalised log-likelihood at each E-step that was kept. Set a monitor
        of your own before `fit`, and its `converged` decides when to stop. With `n_init`, each
        start gets a copy, and the model keeps that of the best.

    References
    ----------
    D. A. Meyer and A. Shakeel, Estimating an Activity Driven Hidden Markov Model,
    arXiv:1507.07495.

    Examples
    --------
    A subject is seen at place 1 and later at place 2. The model fills in the silent steps, which
    are the zeros. States count from 0, so state 0 is place 1.

    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> model = ActivityDrivenHMM().fit([1, 1, 0, 1, 1, 2, 2, 0, 2, 2])
    >>> model.predict([1, 0, 1, 2, 0, 2])
    array([0, 0, 0, 1, 1, 1])

    A curve tells when an unseen move happened. Here the subject can leave only at time 2 of every
    four, so it arrives at time 3.

    >>> import pandas as pd
    >>> X = pd.DataFrame({"symbol": [1, 0, 0, 0, 0, 2], "time": [0, 1, 2, 3, 4, 5]})
    >>> model = ActivityDrivenHMM(transition_activity=[0, 0, 1, 0], period=4)
    >>> model.fit(X).predict(X)
    array([0, 0, 0, 1, 1, 1])
    """

    # Each start of a fit runs on a copy of the model, which alone has these. Its parameters stay in
    # their working form, unless a subclass's hooks need them in the public attributes.
    _training: Training
    _start: int | None = None
    _parameters: Parameters | None = None
    _n_threads = 1

    monitor_: Any = _UnusedMonitor()

    @advising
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
        transition_covariates: Sequence[str] | None = None,
        emission_covariates: Sequence[str] | None = None,
        transition_coef: ArrayLike | None = None,
        emission_coef: ArrayLike | None = None,
        effects_per_state: str = "",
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
        self.transition_covariates = transition_covariates
        self.emission_covariates = emission_covariates
        self.transition_coef = transition_coef
        self.emission_coef = emission_coef
        self.effects_per_state = effects_per_state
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
        """Estimate the parameters from X.

        If the fit fails or is interrupted, the model stays as it was.

        Parameters
        ----------
        X : array-like of shape (n_rows,) or (n_rows, 1 to 4), or DataFrame
            The columns are `symbol`, `time`, `sequence` and `duration`, and only the first is
            required. A symbol is 1 to M for a sighting, 0 for silence, and -1 or NaN for a step at
            which nobody listened. Labels that count from 0, as those of `OrdinalEncoder` do,
            therefore need 1 added. A data frame names its columns, and may add `state`, `weight`
            and the covariates.
        y : ignored
            For code written for hmmlearn, a `y` that is shorter than X is taken as `lengths`,
            unless X has a `sequence` column.
        lengths : array-like of shape (n_sequences,), optional
            The number of rows in each sequence, in place of a `sequence` column.

        Returns
        -------
        self
            The fitted model.
        """
        check_settings(self)
        self._warn_of_what_is_unused()
        source = X if isinstance(X, Source) else InMemory(X, lengths, y, names_to_fit(self))
        with one_blas_thread():
            training = Training(self, source, self._resumed())
            runs = [self._copy_for(training, number) for number in range(len(training.starts))]
            try:
                best, counts = self._best_of(runs)
            except ImpossibleError:
                reason = source.why_impossible(self, training.starts[0])
                raise InputError.of(reason or IMPOSSIBLE_LATER) from None
            parameters = best._get_parameters()
            best.n_curve_parameters_ = training.n_curve_parameters(parameters, counts)
        training.warn_of_trouble(parameters, counts, best.converged_)
        fitted = {name: value for name, value in vars(best).items() if name not in _WORKING_STATE}
        self.__dict__.update(fitted | attributes_of(self, parameters))
        self.n_features_in_, calendar = len(source.columns), source.calendar
        self.origin_ = calendar.origin.isoformat() if calendar and calendar.has_origin else None
        return self

    def _baum_welch(self, X: Any, lengths: Any, report: Callable[[float], None]) -> Statistics:
        """Run EM from this copy's start, and give the counts of the last E-step that was kept."""
        em_step, start = partial(self._em_step, X, lengths), self._get_parameters()
        em = ACCELERATIONS[self._acceleration](em_step, start, self._training.objective)
        self.n_iter_, self.converged_ = 0, False
        while self.n_iter_ < self.n_iter and not self.converged_:
            outcome = em.expect()
            report(outcome.value)
            self.n_iter_ += 1
            self.converged_ = has_converged(self.monitor_, outcome)
            if self.converged_:
                em.finish()
            else:
                em.maximise(n_left=int(self.n_iter) - self.n_iter_)
        self._set_parameters(em.parameters)
        return em.step.statistics if self.n_iter_ else Statistics.zeros(self._training.structure)

    def _em_step(self, X: Any, lengths: Any, parameters: Parameters) -> EMStep:
        """Take a plain step of EM from some parameters, through hmmlearn's hooks."""
        self._set_parameters(parameters)
        stats, log_prob = self._do_estep(X, lengths)
        lower_bound = self._compute_lower_bound(log_prob)

        def maximise() -> Parameters:
            self._do_mstep(stats)
            return self._get_parameters()

        return EMStep(self._get_parameters(), stats.counts, lower_bound, maximise)

    def _init(self, X: Any, lengths: ArrayLike | None = None) -> None:
        """Set the first parameters, and a new `monitor_` unless the user has set one."""
        training = self._training_on(X, lengths, self._resumed)
        self._set_parameters(training.starts[(self._start or 0) % len(training.starts)])
        self.monitor_ = self._monitor_for_fit()

    def _check(self) -> None:
        """Refuse parameters that describe no model."""
        if self._parameters is None:
            parameters_of(self)

    def _do_estep(self, X: Any, lengths: ArrayLike | None = None) -> tuple[Stats, float]:
        """Compute the expected counts and the log-likelihood."""
        training = self._training_on(X, lengths, lambda: parameters_of(self))
        self._estep_begin()
        parameters = self._get_parameters()
        counts = training.data.total(PreparedSequences.expect, parameters, self._n_threads)
        return Stats(counts, parameters, training.weight), counts.log_likelihood

    def _estep_begin(self) -> None:
        """Do nothing. A subclass may prepare each E-step here."""

    def _compute_lower_bound(self, curr_logprob: float) -> float:
        """Add the log prior to the log-likelihood of the last E-step."""
        return curr_logprob + self._training.objective.log_prior(self._get_parameters())

    def _do_mstep(self, stats: Stats) -> None:
        """Take the paper's constrained M-step, and improve the learned curves and effects."""
        objective, parameters = self._training.objective, self._get_parameters()
        self._set_parameters(objective.maximise(parameters, stats.counts))

    def _compute_log_likelihood(self, X: Any) -> np.ndarray:
        """Give the log probability of each row's symbol at its time, of shape (n_rows, N)."""
        return Inference(self, read_rows(X, covariates=fitted_names(self))).log_emissions()

    def _get_n_fit_scalars_per_param(self) -> dict[str, int]:
        """Count the free parameters by their letter in `params`, for `aic` and `bic`."""
        return n_free_rates(self, parameters_of(self))

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        lengths: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Compute the total log-likelihood of X.

        Parameters
        ----------
        X, y, lengths
            As in `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            Weights, in place of a `weight` column. All rows of a sequence must have the same one.

        Returns
        -------
        float
            The sum of the sequences' log-likelihoods, each times its weight. It is ``-inf`` if X is
            impossible under the model.
        """
        return self._infer(X, lengths, y, sample_weight).score()

    def score_samples(self, X: Any, lengths: ArrayLike | None = None) -> tuple[float, np.ndarray]:
        """Compute the log-likelihood, and the probability of each state at each row.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        log_prob : float
            The total log-likelihood.
        posteriors : ndarray of shape (n_rows, N)
            The probability of each state, given the whole of the row's sequence.
        """
        return self._infer(X, lengths).smooth()

    def decode(
        self, X: Any, lengths: ArrayLike | None = None, algorithm: str | None = None
    ) -> tuple[float, np.ndarray]:
        """Find the most probable states, and their log probability.

        Parameters
        ----------
        X, lengths
            As in `fit`.
        algorithm : {"viterbi", "map"}, optional
            Whether to find the most probable whole path, or the most probable state at each row.
            By default the model's own `algorithm` decides.

        Returns
        -------
        log_prob : float
            The log probability of the path together with X. For "map", it is the sum of the log
            probabilities of the chosen states.
        states : ndarray of shape (n_rows,)
            The state at each row, from 0 to N - 1.
        """
        algorithm = self.algorithm if algorithm is None else algorithm
        check_choice("algorithm", algorithm)
        return self._infer(X, lengths).decode(algorithm)

    def predict(self, X: Any, lengths: ArrayLike | None = None) -> np.ndarray:
        """Find the most probable states, by the model's `algorithm`.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The state at each row, from 0 to N - 1.
        """
        return self.decode(X, lengths)[1]

    def predict_proba(self, X: Any, lengths: ArrayLike | None = None) -> np.ndarray:
        """Compute the probability of each state at each row.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_rows, N)
            The probability of each state, given the whole of the row's sequence.
        """
        return self.score_samples(X, lengths)[1]

    def sample(
        self,
        n_samples: int = 1,
        random_state: Any = None,
        currstate: int | None = None,
        *,
        start_time: int = 0,
        with_time: bool = False,
        covariates: Any = None,
    ) -> tuple[Any, np.ndarray]:
        """Simulate one sequence from the model.

        Every state is taken to be open, whatever `closures` says.

        Parameters
        ----------
        n_samples : int, default=1
            The number of steps.
        random_state : int or generator, optional
            The seed. By default it is the model's.
        currstate : int, optional
            The first state. By default it is drawn from `startprob_`.
        start_time : int, default=0
            The time of the first step.
        with_time : bool, default=False
            Whether X gets a time column, which cross-validation needs.
        covariates : dict or DataFrame, optional
            For each of the model's covariates, by name, one number or one for each step.

        Returns
        -------
        X : ndarray of shape (n_samples, 1) or (n_samples, 2), or DataFrame
            The symbols, and the times if they were asked for. If the model has covariates, it is a
            data frame with those too.
        states : ndarray of shape (n_samples,)
            The true state at each step.
        """
        self._check()
        rng = self._generator(random_state)
        return results.sample(self, n_samples, start_time, currstate, with_time, covariates, rng)

    def aic(self, X: Any, lengths: ArrayLike | None = None) -> float:
        """Compute Akaike's information criterion on X. Lower is better.

        It counts the parameters that are fitted and that the masks allow.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        float
        """
        log_prob = self._infer(X, lengths).score()
        return 2 * self._n_free_parameters() - 2 * log_prob

    def bic(self, X: Any, lengths: ArrayLike | None = None) -> float:
        """Compute the Bayesian information criterion on X. Lower is better.

        The sample size is the number of steps that are not missing.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        float
        """
        inference = self._infer(X, lengths)
        penalty = self._n_free_parameters() * np.log(max(inference.sequences.n_observed(), 1))
        return float(penalty - 2 * inference.score())

    def filter_proba(self, X: Any, *, lengths: ArrayLike | None = None) -> np.ndarray:
        """Compute the probability of each state at each row, without using later rows.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_rows, N)
            The probability of each state, given the row and those before it in its sequence.
        """
        return self._infer(X, lengths).filter()

    def forecast(
        self, X: Any, n_steps: int, *, lengths: ArrayLike | None = None, covariates: Any = None
    ) -> Forecast:
        """Predict the states and the symbols after the end of each sequence.

        Parameters
        ----------
        X, lengths
            As in `fit`.
        n_steps : int
            The number of steps to look ahead.
        covariates : dict or DataFrame, optional
            The values of each of the model's covariates in those steps, by name: one number, or an
            array of shape (n_steps,), (n_sequences, 1) or (n_sequences, n_steps).

        Returns
        -------
        Forecast
            The probabilities of the `states`, of shape (n_sequences, n_steps, N), and of the
            `symbols`, of shape (n_sequences, n_steps, M + 1).
        """
        n_steps = check_count("n_steps", n_steps)
        return self._infer(X, lengths).forecast(n_steps, covariates)

    def sample_paths(
        self, X: Any, n_paths: int, random_state: Any = None, *, lengths: ArrayLike | None = None
    ) -> np.ndarray:
        """Draw whole paths of states, each with its probability given X.

        Parameters
        ----------
        X, lengths
            As in `fit`.
        n_paths : int
            The number of paths to draw.
        random_state : int or generator, optional
            The seed. By default it is the model's.

        Returns
        -------
        ndarray of shape (n_paths, n_rows)
            The state of each path at each row.
        """
        n_paths = check_count("n_paths", n_paths)
        return self._infer(X, lengths).sample_paths(n_paths, self._generator(random_state))

    def expected_flows(
        self, X: Any, *, lengths: ArrayLike | None = None, as_sparse: bool = False
    ) -> Any:
        """Count the expected moves in X, including those that were not seen.

        Parameters
        ----------
        X, lengths
            As in `fit`. Each sequence counts by its weight.
        as_sparse : bool, default=False
            Whether to return a list of sparse arrays, so that only allowed moves take memory.

        Returns
        -------
        ndarray of shape (P, N, N), or list of P sparse arrays of shape (N, N)
            The moves by phase, origin and destination. A move from time t to t + 1 counts for the
            phase ``t % P``. Curves that vary without a period give a matrix for each of their rows,
            which are the times.
        """
        return self._infer(X, lengths).flows(as_sparse)

    def periodic_distribution(self, *, covariates: Any = None) -> np.ndarray:
        """Compute the long-run probability of each state at each phase of the period.

        Every state is taken to be open, whatever `closures` says. If the long run depends on the
        first state, this raises an error.

        Parameters
        ----------
        covariates : dict or DataFrame, optional
            A number for each of the model's `transition_covariates`, by name.

        Returns
        -------
        ndarray of shape (P, N)
        """
        parameters = at_values(self, repeating_moves(parameters_of(self)), covariates, "transition")
        return marginals.periodic_distribution(parameters.transition)

    def get_stationary_distribution(self, *, covariates: Any = None) -> np.ndarray:
        """Compute the long-run share of time in each state.

        Parameters
        ----------
        covariates : dict or DataFrame, optional
            A number for each of the model's `transition_covariates`, by name.

        Returns
        -------
        ndarray of shape (N,)
            The mean of `periodic_distribution` over the phases.
        """
        # A subclass's own `periodic_distribution` may take no such argument.
        given = {} if covariates is None else {"covariates": covariates}
        return self.periodic_distribution(**given).mean(axis=0)

    def standard_errors(self, X: Any, *, lengths: ArrayLike | None = None) -> StandardErrors:
        """Estimate the standard errors of rates and coefficients, from the observed information.

        Rates that lie at a bound are held fixed. So are the curves, even if they were learned,
        unless the model learns coefficients too. This takes two passes over the data for each
        parameter that is free.

        Parameters
        ----------
        X, lengths
            The data that the model was fitted on.

        Returns
        -------
        StandardErrors
            The errors, in the shapes of the rates and the coefficients, with a status for each.
        """
        return self._infer(X, lengths).standard_errors()

    def check_fit(
        self,
        X: Any,
        *,
        lengths: ArrayLike | None = None,
        n_replicates: int = 199,
        random_state: Any = None,
    ) -> FitCheck:
        """Test whether X looks like the records that the model simulates.

        It compares the number of sightings at each phase, and the number of silences of each
        length.

        Parameters
        ----------
        X, lengths
            As in `fit`. Weights, known states and `closures` play no part.
        n_replicates : int, default=199
            How many times the records are simulated, with the times and the missing steps of X.
        random_state : int or generator, optional
            The seed. By default it is the model's.

        Returns
        -------
        FitCheck
            Both comparisons, each with a p-value.
        """
        n_replicates = check_count("n_replicates", n_replicates)
        return self._infer(X, lengths).check_fit(n_replicates, self._generator(random_state))

    def sort_states(self) -> Self:
        """Make a copy whose states are in a standard order, so that fits can be compared.

        States are sorted by the symbol that they emit most, and then by its chance, highest first.
        Those that emit nothing come last. Masks, curves, effects, priors and closures follow their
        states, but a `state` column of X keeps the old numbers.

        Returns
        -------
        ActivityDrivenHMM
            The sorted copy.
        """
        return with_sorted_states(self)

    def transmat_at(self, t: int, *, covariates: Any = None) -> np.ndarray:
        """Give the transition probabilities from time t to t + 1.

        Parameters
        ----------
        t : int
            The time, in steps.
        covariates : dict or DataFrame, optional
            A number for each of the model's `transition_covariates`, by name.

        Returns
        -------
        ndarray of shape (N, N)
            The chance to go from the row's state to the column's. Each row sums to 1.
        """
        return probabilities(self, "transition", check_count("t", t, None), covariates)

    def emissionprob_at(self, t: int, *, covariates: Any = None) -> np.ndarray:
        """Give the probabilities of silence and of each symbol at time t.

        Parameters
        ----------
        t : int
            The time, in steps.
        covariates : dict or DataFrame, optional
            A number for each of the model's `emission_covariates`, by name.

        Returns
        -------
        ndarray of shape (N, M + 1)
            A row for each state, with silence in the first column. Each row sums to 1.
        """
        return probabilities(self, "emission", check_count("t", t, None), covariates)

    @property
    def transmat_(self) -> np.ndarray:
        """The mean of `transmat_at` over time. To change it, set `transition_rates_`.

        Any covariates are at their means in the fit, or at 0 if there was none.
        """
        return probabilities(self, "transition", None)

    @transmat_.setter
    def transmat_(self, _: Any) -> None:
        raise AttributeError("transmat_ is read-only. Set transition_rates_, with a zero diagonal.")

    @property
    def emissionprob_(self) -> np.ndarray:
        """The mean of `emissionprob_at` over time. To change it, set `emission_rates_`.

        Any covariates are at their means in the fit, or at 0 if there was none.
        """
        return probabilities(self, "emission", None)

    @emissionprob_.setter
    def emissionprob_(self, _: Any) -> None:
        raise AttributeError("emissionprob_ is read-only. Set emission_rates_, without silence.")

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one file, which holds no pickle.

        Parameters
        ----------
        path : path-like
            The file. One that exists is replaced only when the new one is complete.
        """
        container.save(path, storage.KIND, storage.describe(self), storage.format_of(self))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a model that `save` wrote.

        Sparse matrices come back as `csr_array`, and pandas objects that served as arrays as NumPy
        arrays. A random generator continues where it was, but its `spawn` starts afresh. `n_jobs`
        is limited to four for each core of this machine.

        Parameters
        ----------
        path : path-like
            The file.

        Returns
        -------
        ActivityDrivenHMM
        """
        with container.reading(path, storage.KIND) as manifest:
            return storage.rebuild(cls, manifest["model"])

    def set_params(self, **params: Any) -> Self:
        """Set arguments by name, as in scikit-learn, and return the model."""
        if advice_on(params) and (advice := advice_on(params.keys() - self.get_params().keys())):
            raise ValueError(advice)
        return super().set_params(**params)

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
        return generator(self.random_state if random_state is None else random_state)

    def _infer(self, X: Any, lengths: Any, y: Any = None, sample_weight: Any = None) -> Inference:
        # `Inference` checks the parameters too, but only after X has been read.
        if self._overrides("_check") or not is_fitted(self):
            self._check()
        return Inference(self, read_rows(X, lengths, y, sample_weight, fitted_names(self)))

    def _n_free_parameters(self) -> float:
        counts = self._get_n_fit_scalars_per_param()
        frozen = set("ste") - set(self.params)  # all that a subclass adds is taken to be fitted
        n_rates = sum(n for letter, n in counts.items() if letter not in frozen)
        n_coef = n_free_coef(self, parameters_of(self)) if fitted_names(self) else 0
        return n_rates + n_coef + getattr(self, "n_curve_parameters_", 0.0)

    def _overrides(self, *hooks: str) -> list[str]:
        """List those of some hooks that a subclass has replaced."""
        return [h for h in hooks if getattr(type(self), h) is not getattr(ActivityDrivenHMM, h)]

    def _warn_of_what_is_unused(self) -> None:
        # A subclass may have a use of its own for such an attribute.
        if type(self) is ActivityDrivenHMM and (advice := advice_on(vars(self))):
            warn_user(
                Message("unused_attribute", "The fit ignores an attribute: {advice}", advice=advice)
            )
        if unused := self._overrides(*_UNUSED_HOOKS):
            text = "{hook} is overridden, but is never called. A fit calls {hooks}."
            warn_user(Message("unused_hook", text, hook=unused[0], hooks=", ".join(_HOOKS)))

    @property
    def _acceleration(self) -> str | None:
        """An extrapolation would break what a subclass's M-step enforces, so that gets plain EM."""
        return None if self._overrides("_do_mstep") else self.acceleration

    def _resumed(self) -> Parameters | None:
        return parameters_of(self) if self.warm_start and is_fitted(self) else None

    def _monitor_for_fit(self) -> Any:
        """Give the user's monitor, or else a new one: that of an earlier fit has its settings."""
        if not isinstance(monitor := vars(self).get("monitor_"), Monitor | None):
            return monitor
        return Monitor(
            self.tol,
            self.n_iter,
            self.verbose,
            float(self.rtol),
            accelerated=self._acceleration is not None,
            may_fall=bool(self._overrides("_do_mstep")),
        )

    def _training_on(
        self, X: Any, lengths: Any, previous: Callable[[], Parameters | None]
    ) -> Training:
        """Give the fit's training, or a new one if a hook is called by hand or on other rows."""
        in_fit = self._start is not None
        if in_fit and X is self._training.source.X and lengths is self._training.source.lengths:
            return self._training
        check_settings(self)
        training = Training(self, InMemory(X, lengths, None, names_to_fit(self)), previous())
        if not in_fit:
            self._training = training
        return training

    def _copy_for(self, training: Training, start: int) -> Self:
        """Make the copy on which one start runs, and initialise it."""
        run = copy(self)
        run._training, run._start = training, start
        run._n_threads = max(n_threads(self) // len(training.starts), 1)
        if self._overrides(*_HOOKS):  # which may change an earlier fit's arrays in place
            earlier = {k: v for k, v in vars(self).items() if k.endswith("_") and k != "monitor_"}
            run.__dict__.update(deepcopy(earlier))
        else:
            run._parameters = training.starts[start]
        run.monitor_ = self._monitor_for_fit()
        if len(training.starts) > 1:
            run.monitor_ = deepcopy(run.monitor_)
        run._init(training.source.X, training.source.lengths)
        run._check()
        run.monitor_._reset()
        return run

    def _best_of(self, runs: list[Self]) -> tuple[Self, Statistics]:
        """Run every start, and keep the first of those whose final parameters are best."""
        source, data = runs[0]._training.source, runs[0]._training.data

        def finish(run: Self) -> tuple[float, Self, Statistics]:
            counts, value = run._baum_welch(source.X, source.lengths, report), 0.0
            if len(runs) > 1:
                arguments = run._get_parameters(), run._n_threads
                value = run._compute_lower_bound(
                    data.total(PreparedSequences.log_likelihood, *arguments)
                )
            return value, run, counts

        with progress(int(self.n_iter) * len(runs), self.verbose) as report:
            return max(in_threads(finish, runs, n_threads(self)), key=lambda each: each[0])[1:]

    def _get_parameters(self) -> Parameters:
        return self._parameters or parameters_of(self, self._training.structure)

    def _set_parameters(self, parameters: Parameters) -> None:
        if self._parameters is None:
            self.__dict__.update(deepcopy(attributes_of(self, parameters)))
        else:
            self._parameters = parameters
