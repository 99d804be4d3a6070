"""The activity driven hidden Markov model as a scikit-learn estimator."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.utils import Tags

from adhmm_sklearn.estimator import storage
from adhmm_sklearn.estimator.analysis import AnalysedHMM
from adhmm_sklearn.estimator.base import varies
from adhmm_sklearn.estimator.check_X import read_rows
from adhmm_sklearn.estimator.coverage import Coverage
from adhmm_sklearn.estimator.explain import check_ranges
from adhmm_sklearn.estimator.fitting import Fit
from adhmm_sklearn.estimator.settings import build_structure, check_settings, learns
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.model.parameters import Parameters


class ActivityDrivenHMM(AnalysedHMM):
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
    period : int, optional
        P: time t reads row ``t % P`` of the curves. By default it reads row t.
    transition_mask : array-like or sparse array of shape (N, N), optional
        False forbids a move. The diagonal is ignored, since staying is always allowed.
    emission_mask : array-like or sparse array of shape (N, M), optional
        False forbids a symbol in a state.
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
    tie_emission_rates : bool
        Whether all states have the same total emission rate.
    smoothness : float
        The weight of the penalty on the roughness of learned curves.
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
        period: int | None = None,
        transition_mask: Any = None,
        emission_mask: Any = None,
        init: str = "auto",
        startprob_init: ArrayLike | None = None,
        transition_rates_init: Any = None,
        emission_rates_init: Any = None,
        n_init: int = 1,
        prior_strength: float = 1.0,
        tie_emission_rates: bool = False,
        smoothness: float = 1.0,
        curves_per_state: str = "",
        shrinkage: float = 1.0,
        weekly: bool = False,
        transition_activity_prior: ArrayLike | None = None,
        emission_activity_prior: ArrayLike | None = None,
        acceleration: str | None = "squarem",
        n_iter: int = 500,
        tol: float = 1e-4,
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
        self.period = period
        self.transition_mask = transition_mask
        self.emission_mask = emission_mask
        self.init = init
        self.startprob_init = startprob_init
        self.transition_rates_init = transition_rates_init
        self.emission_rates_init = emission_rates_init
        self.n_init = n_init
        self.prior_strength = prior_strength
        self.tie_emission_rates = tie_emission_rates
        self.smoothness = smoothness
        self.curves_per_state = curves_per_state
        self.shrinkage = shrinkage
        self.weekly = weekly
        self.transition_activity_prior = transition_activity_prior
        self.emission_activity_prior = emission_activity_prior
        self.acceleration = acceleration
        self.n_iter = n_iter
        self.tol = tol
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
            Unless it is shorter than X, in which case it is `lengths`.
        lengths : array-like of shape (n_sequences,), optional
            The rows in each sequence, in place of a `sequence` column.

        Returns
        -------
        self
        """
        check_settings(self)
        rows = read_rows(X, lengths, y)
        structure, periodic, previous = self._build_structure(rows.n_symbols)
        check_ranges(rows, structure, periodic)
        self._check_training(Coverage.of(rows.sequences), rows.columns, structure)
        fit = Fit(self, PreparedSequences(rows.sequences, structure), structure, periodic, previous)
        with self._explained(rows, fit.starts[0], weighted=True):
            self.__dict__.update(fit.run(), n_features_in_=len(rows.columns))
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one versioned file with no pickle inside, atomically."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a model that `save` wrote."""
        return storage.load(cls, path)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.allow_nan = True
        return tags

    def _build_structure(self, n_symbols_seen: int) -> tuple[Parameters, bool, Parameters | None]:
        """Give a structure model, whether it is periodic, and the warm start if there is one."""
        previous = self._check()[0] if self.warm_start and self.__sklearn_is_fitted__() else None
        return *build_structure(
            self, max(n_symbols_seen, previous.n_symbols if previous else 0)
        ), previous

    def _check_training(
        self, coverage: Coverage, columns: Sequence[str], structure: Parameters
    ) -> None:
        self._mind_the_clock(columns, varies(structure) or learns(self))
        coverage.check()
