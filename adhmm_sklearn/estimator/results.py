"""The results that a fitted model gives, and the steps from `inference` to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from adhmm_sklearn.estimator.arguments import Arguments
from adhmm_sklearn.estimator.covariates import over_levels, read_values, warn_of_new_values
from adhmm_sklearn.estimator.data import MAX_SPAN, SortedRows
from adhmm_sklearn.estimator.explain import (
    IMPOSSIBLE_LATER,
    check_rows,
    inactive_sighting,
    why_impossible,
)
from adhmm_sklearn.estimator.parameters import (
    by_time_of_day,
    parameters_of,
    past_the_curves,
    phases_at,
    within_masks,
)
from adhmm_sklearn.estimator.settings import (
    channel_specs,
    check_count,
    check_size,
    curve_priors,
    fitted_fields,
    n_threads,
)
from adhmm_sklearn.inference import marginals, sampling
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.inference.sampling import Comparison, Simulator
from adhmm_sklearn.inference.viterbi import viterbi
from adhmm_sklearn.io.limits import check_memory
from adhmm_sklearn.learning.effects import Design
from adhmm_sklearn.learning.standard_errors import standard_errors
from adhmm_sklearn.learning.terms import Learned
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message
from adhmm_sklearn.model.parameters import Parameters, folded
from adhmm_sklearn.model.sequences import SILENCE, ImpossibleError

_ALL_CLOSED = Message(
    "impossible",
    "The forecast comes to a time when closures leave no state within reach. Lower n_steps, or "
    "keep a state open.",
)


class Forecast(NamedTuple):
    """The result of `ActivityDrivenHMM.forecast`: probabilities for the steps after each sequence.

    The sequences come in the order in which they first appear in X.

    Attributes
    ----------
    states : ndarray of shape (n_sequences, n_steps, N)
        The probability of each state.
    symbols : ndarray of shape (n_sequences, n_steps, M + 1)
        The probability of silence, and then that of each symbol.

    Examples
    --------
    This subject changes place with a chance of 0.1 in each step, and was last seen in state 0.

    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> model = ActivityDrivenHMM()
    >>> model.startprob_ = [0.5, 0.5]
    >>> model.transition_rates_ = [[0, 0.1], [0.1, 0]]
    >>> model.emission_rates_ = [[0.5, 0], [0, 0.5]]
    >>> model.forecast([2, 0, 1], n_steps=2).states
    array([[[0.9 , 0.1 ],
            [0.82, 0.18]]])
    """

    states: np.ndarray
    symbols: np.ndarray


class _ErrorsOfRates(NamedTuple):
    transition_rates: Any
    emission_rates: Any
    transition_status: np.ndarray
    emission_status: np.ndarray


class StandardErrors(_ErrorsOfRates):
    """The result of `ActivityDrivenHMM.standard_errors`: how precise each rate is.

    The errors have the form of their rates, dense or sparse. An error is NaN unless its status is
    "ok". As a tuple, the result has the first four attributes. The errors take nothing from the
    prior.

    A rate is "at bound" if under 0.5 such events are expected, or if its state's total is as high
    as the curve allows. It is "not identified" if the likelihood does not depend on it, "forbidden"
    if a mask rules it out, and "fixed" if `params` leaves it out.

    Attributes
    ----------
    transition_rates : ndarray or sparse array of shape (N, N)
        The standard errors of the model's `transition_rates_`.
    emission_rates : ndarray or sparse array of shape (N, M)
        The standard errors of the model's `emission_rates_`.
    transition_status, emission_status : ndarray of str
        One of "ok", "at bound", "not identified", "forbidden" and "fixed" for each error. Dense
        errors have a status for each cell, and sparse ones for each stored entry (``.data``).
    transition_coef, emission_coef : ndarray or None
        The standard errors of the model's `transition_coef_` and `emission_coef_`, in their shapes.
    transition_coef_status, emission_coef_status : ndarray of str, or None
        The status of each of those.

    Examples
    --------
    A subject at a single place is seen in 20 of 100 steps. The error of that share is the binomial
    one, the square root of 0.2 * 0.8 / 100.

    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> X = [1, 0, 0, 0, 0] * 20
    >>> errors = ActivityDrivenHMM(prior_strength=0).fit(X).standard_errors(X)
    >>> errors.emission_rates.round(3)
    array([[0.04]])
    >>> errors.emission_status.tolist()
    [['ok']]
    """

    transition_coef: np.ndarray | None = None
    emission_coef: np.ndarray | None = None
    transition_coef_status: np.ndarray | None = None
    emission_coef_status: np.ndarray | None = None


class FitCheck(NamedTuple):
    """The result of `ActivityDrivenHMM.check_fit`: the records beside simulations from the model.

    Each comparison is a named tuple. Its `bins` are the phases, or the shortest silence of each
    bin. For each bin it has the `observed` count, the `expected` one, and the `low` and `high` ends
    of the middle 95% of the simulations. All these have the shape (n_bins,). Its `p_value` is small
    if the records stray further from the expected counts than the simulations do.

    Attributes
    ----------
    sightings : Comparison
        The number of sightings at each phase or, if the curves have no period, at each time.
    silences : Comparison
        The number of silences of each length. A length of 0 is one sighting straight after another.

    Examples
    --------
    These sightings come in bursts, which the model cannot produce, and the check notices.

    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> X = ([1] * 5 + [0] * 20) * 20
    >>> check = ActivityDrivenHMM().fit(X).check_fit(X, random_state=0)
    >>> check.silences.p_value
    0.005
    """

    sightings: Comparison
    silences: Comparison


class Inference:
    """The questions about some rows that a fitted model answers, in the order of X."""

    def __init__(self, model: Arguments, rows: SortedRows) -> None:
        self.parameters, self._n_threads = parameters_of(model), n_threads(model)
        covariates = self.parameters.covariates
        rows = rows.with_covariates(covariates.names if covariates else ())
        self.model, self.rows, self.sequences = model, rows, rows.sequences
        check_rows(model, rows, self.parameters)

    def by_row(self) -> tuple[Parameters, np.ndarray]:
        """Give parameters whose curves include any effects, and the row that each sorted row reads.

        Without covariates, these are `parameters` and the phases. With them, a channel's methods
        take the rows in place of phases.
        """
        phases = phases_at(self.sequences.times, self.parameters)
        return self.parameters.at_steps(phases, self.sequences.covariates)

    def score(self) -> float:
        """Compute the log-likelihood, with a warning if a zero in a curve makes it -inf."""
        records = PreparedSequences.for_one_pass(self.sequences, self.parameters)
        value = records.log_likelihood(self.parameters, self._n_threads)
        if value == -np.inf and (why := inactive_sighting(self.model, self.rows, self.parameters)):
            warn_user(Message("impossible", "The score is -inf. {reason}", reason=why))
        return value

    def smooth(self) -> tuple[float, np.ndarray]:
        """Compute the log-likelihood, and the posteriors, of shape (n_rows, n_states)."""
        self._check_room_by_row_and_state()
        with self._explained():
            log_probs, probs = marginals.smooth(self.parameters, self.sequences, self._n_threads)
        return float(log_probs @ self.sequences.weights), self.rows.restore(probs)

    def filter(self) -> np.ndarray:
        """Compute probabilities from the rows up to each row, of shape (n_rows, n_states)."""
        self._check_room_by_row_and_state()
        with self._explained():
            probs = marginals.filter_rows(self.parameters, self.sequences, self._n_threads)
        return self.rows.restore(probs)

    def decode(self, how: str) -> tuple[float, np.ndarray]:
        """Find the best path ("viterbi") or the best state at each row ("map")."""
        with self._explained():
            if how == "viterbi":
                log_probs, states = viterbi(self.parameters, self.sequences, self._n_threads)
            else:
                _, probs = marginals.smooth(self.parameters, self.sequences, self._n_threads)
                states, best = probs.argmax(axis=1), probs.max(axis=1)
                log_probs = np.add.reduceat(np.log(best), self.sequences.offsets[:-1])
        return float(log_probs @ self.sequences.weights), self.rows.restore(states)

    def log_emissions(self) -> np.ndarray:
        """Give log b of each row's symbol at its time, of shape (n_rows, n_states)."""
        self._check_room_by_row_and_state()
        (parameters, phases), symbols = self.by_row(), self.sequences.symbols
        emission, seen = parameters.emission, symbols > SILENCE
        probs = np.where((symbols == SILENCE)[:, None], emission.null_probs[phases], 1.0)
        by_symbol = emission.pattern.matrix(emission.rates, as_sparse=True).T.tocsr()
        probs[seen] = emission.activity[phases[seen]] * by_symbol[symbols[seen] - 1].toarray()
        with np.errstate(divide="ignore"):
            return self.rows.restore(np.log(probs))

    def sample_paths(self, n_paths: int, rng: np.random.Generator) -> np.ndarray:
        """Draw paths from the posterior, of shape (n_paths, n_rows)."""
        check_size(n_paths * len(self.sequences.symbols), "Lower n_paths, and call again for more.")
        with self._explained():
            paths = sampling.sample_paths(self.parameters, self.sequences, n_paths, rng)
        return self.rows.restore(paths.T).T

    def forecast(self, n_steps: int, covariates: Any = None) -> Forecast:
        """Predict the steps after each sequence, if the curves reach that far."""
        parameters, latest = self.parameters, int(self.sequences.last_times.max()) + n_steps
        if latest >= parameters.period and not parameters.periodic:
            reason = past_the_curves(parameters, latest, self.rows.calendar)
            raise ValueError(f"The forecast reaches time {latest}. {reason}")
        n_cells = len(self.rows.labels) * n_steps * (parameters.n_states + parameters.n_symbols)
        check_size(n_cells, "Lower n_steps, or pass fewer sequences.")
        future = read_values(covariates, parameters, (len(self.rows.labels), n_steps))
        if future.size:
            warn_of_new_values(self.model, parameters, future.reshape(-1, future.shape[2]))
        with self._explained(otherwise=_ALL_CLOSED):
            found = marginals.forecast(parameters, self.sequences, future, self._n_threads)
        return Forecast(*found)

    def flows(self, as_sparse: bool) -> Any:
        """Give the expected moves as a matrix for each phase or, without a period, each time."""
        parameters = by_time_of_day(self.parameters)
        pattern, period = parameters.transition.pattern, parameters.cycle or parameters.period
        check_size(parameters.period * len(pattern.rows), "Use shorter curves, or a sparse mask.")
        if not as_sparse:
            check_size(period * parameters.n_states**2, "Pass as_sparse=True.")
        records = PreparedSequences.for_one_pass(self.sequences, parameters)
        with self._explained(weighted=True):
            by_entry = folded(records.flows(parameters, self._n_threads), period)
        if as_sparse:
            return [pattern.matrix(row, as_sparse=True) for row in by_entry]
        dense = np.zeros((len(by_entry), *pattern.shape))
        dense[:, pattern.rows, pattern.columns] = by_entry
        return dense

    def standard_errors(self) -> StandardErrors:
        """Give the standard errors in the form of the model's rates, dense or sparse."""
        model, fields = self.model, dict[str, Any]()
        parameters, fitted = within_masks(model, self.parameters), fitted_fields(model)
        records = PreparedSequences(self.sequences, parameters)
        if parameters.covariates:
            if not self.sequences.weights.any():
                raise ValueError("Every weight in X is 0, so X tells nothing. Raise one.")
            parameters = over_levels(parameters, Design.of(records))
        learned = {
            name: Learned(
                name in fitted, spec.tied, spec.learns_coef, *curve_priors(model, name, parameters)
            )
            for name, spec in channel_specs(model).items()
        }
        with self._explained(weighted=True):
            found, of_coef = standard_errors(
                records, parameters, "startprob" in fitted, learned, self._n_threads
            )
        for name, (values, status) in found.items():
            pattern = parameters.channels[name].pattern
            if sparse.issparse(getattr(model, f"{name}_rates_")):
                errors, statuses = pattern.matrix(values, as_sparse=True), status
            else:
                errors = np.full(pattern.shape, np.nan)
                statuses = np.full(pattern.shape, "forbidden", dtype=object)
                errors[pattern.rows, pattern.columns] = values
                statuses[pattern.rows, pattern.columns] = status
            fields |= {f"{name}_rates": errors, f"{name}_status": statuses}
        result = StandardErrors(**fields)
        for name, pair in of_coef.items():
            values, status = (each if each.shape[1] > 1 else each[:, 0] for each in pair)
            vars(result).update({f"{name}_coef": values, f"{name}_coef_status": status})
        return result

    def check_fit(self, n_replicates: int, rng: np.random.Generator) -> FitCheck:
        """Compare the rows with replicates that the model simulates."""
        parameters = by_time_of_day(self.parameters)
        check_size(n_replicates * max(parameters.period, 64), "Lower n_replicates.")
        return FitCheck(*sampling.compare(parameters, self.sequences, n_replicates, rng))

    @contextmanager
    def _explained(
        self, weighted: bool = False, otherwise: Message = IMPOSSIBLE_LATER
    ) -> Iterator[None]:
        """Turn an `ImpossibleError` into an error that names the sequence and the time."""
        try:
            yield
        except ImpossibleError:
            reason = why_impossible(self.model, self.rows, self.parameters, weighted)
            raise InputError.of(reason or otherwise) from None

    def _check_room_by_row_and_state(self) -> None:
        n_copies = 1 if self.rows.order is None else 2  # to put the rows back in order
        n_bytes = 8 * n_copies * len(self.sequences.symbols) * self.parameters.n_states
        check_memory(n_bytes, "Pass fewer sequences at a time, or compact rows.", "The result")


def sample(
    model: Arguments,
    n_samples: int,
    start: int,
    state: int | None,
    with_time: bool,
    covariates: Any,
    rng: np.random.Generator,
) -> tuple[Any, np.ndarray]:
    """Draw the X and the states of one sequence."""
    parameters = parameters_of(model)
    n_samples, start = check_count("n_samples", n_samples), check_count("start_time", start, None)
    if n_samples > MAX_SPAN or not -(2**63) <= start <= 2**63 - n_samples:
        raise ValueError(f"n_samples is limited to {MAX_SPAN:,}, and start_time to 64 bits.")
    if state is not None and check_count("currstate", state, 0) >= parameters.n_states:
        raise ValueError(f"currstate must be below {parameters.n_states}, but is {state}.")
    times = start + np.arange(n_samples)
    phases, fresh = phases_at(times, parameters), (times == start) & (state is None)
    values = read_values(covariates, parameters, (n_samples,))
    warn_of_new_values(model, parameters, values)
    plain, rows = parameters.at_steps(phases, values)
    (symbols, states), _ = Simulator(plain, rng).draw(rows, fresh, int(state or 0))
    columns = {"symbol": symbols, "time": times} if with_time else {"symbol": symbols}
    if not parameters.covariates:
        return np.column_stack([*columns.values()]), states
    columns |= zip(parameters.covariates.names, values.T, strict=True)
    return pd.DataFrame(columns), states
