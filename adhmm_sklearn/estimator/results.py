"""The results that a fitted model gives, and the steps from `inference` to them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adhmm_sklearn.estimator.check_X import MAX_SPAN, Rows
from adhmm_sklearn.estimator.explain import explained, inactive_sighting
from adhmm_sklearn.estimator.fitting import n_threads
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


def score(model: Any, parameters: Parameters, rows: Rows) -> float:
    """Compute the log-likelihood, with a warning if a zero in a curve makes it -inf."""
    records = PreparedSequences.for_one_pass(rows.sequences, parameters)
    value = records.log_likelihood(parameters, n_threads(model))
    if value == -np.inf and (reason := inactive_sighting(model, rows, parameters)):
        warn_user(Message("impossible", "The score is -inf. {reason}", reason=reason))
    return value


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
