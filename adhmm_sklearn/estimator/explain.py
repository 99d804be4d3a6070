"""Say where rows and a model disagree."""

import numpy as np

from adhmm_sklearn.estimator.check_X import Rows
from adhmm_sklearn.inference.marginals import first_impossible
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import SILENCE

IMPOSSIBLE_LATER = (
    "X is possible at the first start of the fit, but not under parameters that came later. "
    "Raise prior_strength, or set n_init=1."
)


def check_ranges(rows: Rows, parameters: Parameters, periodic: bool) -> None:
    """Refuse symbols, states and times that the model does not have."""
    symbols, times, durations, known, _, _ = rows.sequences
    n_symbols, n_states = parameters.n_symbols, parameters.n_states
    if rows.n_symbols > n_symbols and (bad := symbols > n_symbols).any():
        reason = (
            f"The model has the symbols 1 to {n_symbols}. Set n_symbols (and the masks and curves) "
            "for every symbol that can occur, or make the symbol column categorical."
        )
        rows.refuse("symbol", symbols, bad, reason)
    if known.max(initial=0) >= n_states:
        reason = (
            f"The model has the states 0 to {n_states - 1}. Use -1 for unknown, or raise "
            "n_components."
        )
        rows.refuse("state", known, known >= n_states, reason)
    if not periodic:
        latest = parameters.period - (durations if durations.size else 1)
        if (bad := (times < 0) | (times > latest)).any():
            rows.refuse("time", times, bad, past_the_curves(parameters))


def past_the_curves(parameters: Parameters) -> str:
    """Explain that curves without a period end."""
    return (
        f"The activity curves cover the times 0 to {parameters.period - 1} only. Set period if "
        "they repeat, or give longer curves."
    )


def inactive_sighting(rows: Rows, parameters: Parameters) -> str | None:
    """Describe the first sighting at a time when no state that could emit it is active."""
    sequences, emission = rows.sequences, parameters.emission
    emitters = emission.pattern.matrix(np.ones(len(emission.rates)), as_sparse=True)
    heard = np.flatnonzero((sequences.symbols > SILENCE) & sequences.per_row(sequences.weights > 0))
    phases, symbols = sequences.times[heard] % parameters.period, sequences.symbols[heard] - 1
    doubtful = np.flatnonzero((emission.activity == 0).any(axis=1)[phases])
    activity = emitters.T.tocsr()[symbols[doubtful]].multiply(emission.activity[phases[doubtful]])
    muted = doubtful[(activity.sum(axis=1) == 0) & (emitters.sum(axis=0)[symbols[doubtful]] > 0)]
    if not muted.size:
        return None
    row = heard[muted[0]]
    return (
        f"In X, {rows.owner(row)} has symbol {sequences.symbols[row]} at time "
        f"{sequences.times[row]}, when emission_activity is 0 for every state that could emit it. "
        "Keep that curve above 0, or check that time and the curve start at the same phase."
    )


def explain_impossible(rows: Rows, parameters: Parameters, weighted: bool = False) -> str | None:
    """Say where the rows become impossible; if `weighted`, sequences of weight 0 do not count."""
    if message := inactive_sighting(rows, parameters):
        return message
    counted = (rows.sequences.weights > 0) | (not weighted)
    if not (found := first_impossible(parameters, rows.sequences.select(counted))):
        return None
    sequence, time = int(np.flatnonzero(counted)[found[0]]), found[1]
    labels = " the known states in the state column," if rows.sequences.known.size else ""
    return (
        f"In X, {rows.label(sequence)} is impossible under the model: no path explains it as far "
        f"as time {time}. Check{labels} the masks, the activity curves, and any rates or starts "
        "of 0; a fit with prior_strength > 0 leaves none of those."
    )
