"""The results that a fitted model gives, and the steps from `inference` to them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adhmm_sklearn.estimator.check_X import MAX_SPAN, Rows
from adhmm_sklearn.estimator.explain import explained, inactive_sighting
from adhmm_sklearn.estimator.fitting import n_threads
from adhmm_sklearn.estimator.memory import check_room_for_posteriors
from adhmm_sklearn.estimator.parameters import past_the_curves, phases_at, within_masks
from adhmm_sklearn.estimator.settings import check_count, check_size, fitted_fields
from adhmm_sklearn.inference import marginals
from adhmm_sklearn.inference.e_step import PreparedSequences
from adhmm_sklearn.inference.predictive_check import Comparison
from adhmm_sklearn.inference.sampling import Simulator
from adhmm_sklearn.inference.viterbi import viterbi
from adhmm_sklearn.learning.standard_errors import standard_errors
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.model.parameters import Parameters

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


class StandardErrors(NamedTuple):
    """The result of `ActivityDrivenHMM.standard_errors`: how precise each rate is.

    The errors have the form of their rates, dense or sparse. An error is NaN unless its status is
    "ok".

    Attributes
    ----------
    transition_rates : ndarray or sparse array of shape (N, N)
        The standard errors of the model's `transition_rates_`.
    emission_rates : ndarray or sparse array of shape (N, M)
        The standard errors of the model's `emission_rates_`.
    transition_status, emission_status : ndarray of str
        One of "ok", "at bound", "not identified", "forbidden" and "fixed" for each error. Dense
        errors have a status for each cell, and sparse ones for each stored entry (``.data``).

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

    transition_rates: Any
    emission_rates: Any
    transition_status: np.ndarray
    emission_status: np.ndarray


class FitCheck(NamedTuple):
    """The result of `ActivityDrivenHMM.check_fit`: the records beside simulations from the model.

    Each comparison is a named tuple. Its `bins` are the phases, or the shortest silence of each
    bin. For each bin it has the `observed` count, the `expected` one, and the `low` and `high` ends
    of the middle 95% of the simulations. All these have the shape (n_bins,). Its `p_value` is small
    if the records stray further from the expected counts than the simulations do.

    Attributes
    ----------
    sightings : Comparison
        The number of sightings at each phase of the period.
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


def score(model: Any, parameters: Parameters, rows: Rows) -> float:
    """Compute the log-likelihood, with a warning if a zero in a curve makes it -inf."""
    records = PreparedSequences.for_one_pass(rows.sequences, parameters)
    value = records.log_likelihood(parameters, n_threads(model))
    if value == -np.inf and (reason := inactive_sighting(model, rows, parameters)):
        warn_user(Message("impossible", "The score is -inf. {reason}", reason=reason))
    return value


def smooth(model: Any, parameters: Parameters, rows: Rows) -> tuple[float, np.ndarray]:
    """Compute the log-likelihood, and the posterior of each state at each row."""
    check_room_for_posteriors(rows, parameters)
    with explained(model, rows, parameters):
        log_probs, posteriors = marginals.smooth(parameters, rows.sequences, n_threads(model))
    return float(log_probs @ rows.sequences.weights), rows.restore(posteriors)


def filter_rows(model: Any, parameters: Parameters, rows: Rows) -> np.ndarray:
    """Compute each state's probability from the rows up to and including each row."""
    check_room_for_posteriors(rows, parameters)
    with explained(model, rows, parameters):
        return rows.restore(marginals.filter_rows(parameters, rows.sequences, n_threads(model)))


def decode(model: Any, parameters: Parameters, rows: Rows, how: str) -> tuple[float, np.ndarray]:
    """Find the best path ("viterbi") or the best state at each row ("map")."""
    with explained(model, rows, parameters):
        if how == "viterbi":
            log_probs, states = viterbi(parameters, rows.sequences, n_threads(model))
        else:
            _, posteriors = marginals.smooth(parameters, rows.sequences, n_threads(model))
            states, best = posteriors.argmax(axis=1), posteriors.max(axis=1)
            log_probs = np.add.reduceat(np.log(best), rows.sequences.offsets[:-1])
    return float(log_probs @ rows.sequences.weights), rows.restore(states)


def sample(
    parameters: Parameters, n_samples: int, start: int, state: int | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw the symbols, times and states of one sequence."""
    n_samples, start = check_count("n_samples", n_samples), check_count("start_time", start, None)
    if n_samples > MAX_SPAN or not -(2**63) <= start <= 2**63 - n_samples:
        raise ValueError(f"n_samples is limited to {MAX_SPAN:,}, and start_time to 64 bits.")
    if state is not None and check_count("currstate", state, 0) >= parameters.n_states:
        raise ValueError(f"currstate must be below {parameters.n_states}, but is {state}.")
    times = start + np.arange(n_samples)
    phases, fresh = phases_at(times, parameters), (times == start) & (state is None)
    (symbols, states), _ = Simulator(parameters, rng).draw(phases, fresh, int(state or 0))
    return symbols, times, states


def forecast(model: Any, parameters: Parameters, rows: Rows, n_steps: int) -> Forecast:
    """Predict the steps after each sequence, if the curves reach that far."""
    latest = int(rows.sequences.last_times.max()) + n_steps
    if latest >= parameters.period and not parameters.periodic:
        raise ValueError(f"The forecast reaches time {latest}. {past_the_curves(parameters)}")
    width = parameters.n_states + parameters.n_symbols
    check_size(len(rows.labels) * n_steps * width, "Lower n_steps, or pass fewer sequences.")
    with explained(model, rows, parameters, otherwise=_ALL_CLOSED):
        return Forecast(*marginals.forecast(parameters, rows.sequences, n_steps, n_threads(model)))


def flows(model: Any, parameters: Parameters, rows: Rows, as_sparse: bool) -> Any:
    """Give the expected moves as a matrix for each phase."""
    pattern = parameters.transition.pattern
    if not as_sparse:
        check_size(parameters.period * parameters.n_states**2, "Pass as_sparse=True.")
    records = PreparedSequences.for_one_pass(rows.sequences, parameters)
    with explained(model, rows, parameters, weighted=True):
        by_entry = records.flows(parameters, n_threads(model))
    if as_sparse:
        return [pattern.matrix(row, as_sparse=True) for row in by_entry]
    dense = np.zeros((len(by_entry), *pattern.shape))
    dense[:, pattern.rows, pattern.columns] = by_entry
    return dense


def errors_of_rates(model: Any, parameters: Parameters, rows: Rows) -> StandardErrors:
    """Give the standard errors in the form of the model's rates, dense or sparse."""
    parameters = within_masks(model, parameters)
    fields: dict[str, Any] = {}
    records, tied = PreparedSequences(rows.sequences, parameters), bool(model.tie_emission_rates)
    with explained(model, rows, parameters, weighted=True):
        found = standard_errors(records, parameters, fitted_fields(model), tied, n_threads(model))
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
    return StandardErrors(**fields)
