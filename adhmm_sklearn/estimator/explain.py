"""Check rows against a model, and say where the two disagree or a fit would be misled."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from adhmm_sklearn.estimator.covariates import check_cells, warn_of_new_values
from adhmm_sklearn.estimator.data import SortedRows
from adhmm_sklearn.estimator.parameters import past_the_curves, within_masks
from adhmm_sklearn.estimator.settings import learns
from adhmm_sklearn.inference.marginals import first_impossible
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import MISSING, SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive

if TYPE_CHECKING:
    from adhmm_sklearn.estimator.hmm import ActivityDrivenHMM

IMPOSSIBLE_LATER = Message(
    "impossible",
    "X is possible at the first start of the fit, but not under parameters that came later. "
    "Raise prior_strength, or set n_init=1.",
)

# Kept outside the estimators, since predicting must not change one.
_warned_of_time: weakref.WeakSet[Any] = weakref.WeakSet()

# A fit makes hundreds of passes, so its limit on uncovered steps is lower than that of `read_rows`.
_MAX_UNCOVERED = 200_000
_MAX_UNCOVERED_PER_STEP = 20


def check_rows(model: "ActivityDrivenHMM", rows: SortedRows, parameters: Parameters) -> None:
    """Check rows against a fitted model's parameters."""
    check_ranges(rows, parameters)
    warn_of_new_values(model, parameters, rows.sequences.covariates)
    if model not in _warned_of_time and parameters.varies:
        warn_if_no_time(model, rows.columns)


def warn_if_no_time(model: "ActivityDrivenHMM", columns: Sequence[str]) -> None:
    """Warn if X has no time column, for a model whose curves vary."""
    if "time" not in columns:
        text = (
            "The activity curves vary but X has no time column, so every sequence and every "
            "fold of a cross-validation is taken to start at time 0. Add the column, as in "
            "np.column_stack([symbols, times]) or sample(..., with_time=True)."
        )
        warn_user(Message("no_time", text))
        _warned_of_time.add(model)


def check_ranges(rows: SortedRows, parameters: Parameters) -> None:
    """Refuse symbols, states and times that the model does not have."""
    symbols, times, durations, known, *_ = rows.sequences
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
    if not parameters.periodic:
        latest = parameters.period - (durations if durations.size else 1)
        if (bad := (times < 0) | (times > latest)).any():
            rows.refuse("time", times, bad, past_the_curves(parameters))
    if parameters.covariates:
        check_cells(rows.sequences, parameters)


def why_impossible(
    model: "ActivityDrivenHMM", rows: SortedRows, parameters: Parameters, weighted: bool
) -> Message | None:
    """Name the sequence and the time at which rows are impossible, if they are."""
    reason = inactive_sighting(model, rows, parameters)
    return reason or explain_impossible(rows, parameters, weighted)


def inactive_sighting(
    model: "ActivityDrivenHMM", rows: SortedRows, parameters: Parameters
) -> Message | None:
    """Describe the first sighting at a time when no state that could emit it is active."""
    reason = _inactive_sighting(rows, parameters)
    if reason or parameters.emission.peaks.all():
        return reason
    # A state whose curve is 0 throughout has no rates: only the mask says what it could emit.
    return _inactive_sighting(rows, within_masks(model, parameters))


def _inactive_sighting(rows: SortedRows, parameters: Parameters) -> Message | None:
    sequences, emission = rows.sequences, parameters.emission
    emitters = emission.pattern.matrix(np.ones(len(emission.rates)), as_sparse=True)
    seen = np.flatnonzero((sequences.symbols > SILENCE) & sequences.per_row(sequences.weights > 0))
    phases, symbols = sequences.times[seen] % parameters.period, sequences.symbols[seen] - 1
    doubtful = np.flatnonzero((emission.activity == 0).any(axis=1)[phases])
    activity = emitters.T.tocsr()[symbols[doubtful]].multiply(emission.activity[phases[doubtful]])
    muted = doubtful[(activity.sum(axis=1) == 0) & (emitters.sum(axis=0)[symbols[doubtful]] > 0)]
    if not muted.size:
        return None
    row = seen[muted[0]]
    text = (
        "In X, {sequence} has symbol {symbol} at time {time}, when emission_activity is 0 for "
        "every state that could emit it. Keep that curve above 0, or check that time and the "
        "curve start at the same phase."
    )
    symbol, time = sequences.symbols[row], sequences.times[row]
    return Message("impossible", text, sequence=rows.label_of_row(row), symbol=symbol, time=time)


def explain_impossible(rows: SortedRows, parameters: Parameters, weighted: bool) -> Message | None:
    """Say where the rows become impossible; if `weighted`, sequences of weight 0 do not count."""
    if message := _inactive_sighting(rows, parameters):
        return message
    counted = (rows.sequences.weights > 0) | (not weighted)
    sequences = rows.sequences.select(counted)
    if not (found := first_impossible(parameters, sequences)):
        return None
    sequence, time = int(np.flatnonzero(counted)[found[0]]), found[1]
    if (still := _last_still_step(parameters, sequences, found)) is not None:
        text = (
            "In X, {sequence} is impossible: it needs a move before time {time}, but "
            "transition_activity is 0 when that could happen, last at time {still} (phase "
            "{phase}). Keep that curve above 0, or check its phase: a move takes the activity of "
            "the step that it leaves."
        )
        when = {"time": time, "still": still, "phase": still % parameters.period}
        return Message("impossible", text, sequence=rows.label(sequence), **when)
    labels = " the known states in the state column," if rows.sequences.known.size else ""
    labels += " the closures," if parameters.closures else ""
    text = (
        "In X, {sequence} is impossible under the model: no path explains it as far as time "
        "{time}. Check{labels} the masks, the activity curves, and any rates or starts of 0, "
        "whether you gave them or a fit with prior_strength=0 left them."
    )
    return Message("impossible", text, sequence=rows.label(sequence), time=time, labels=labels)


def _last_still_step(
    parameters: Parameters, sequences: Sequences, failure: tuple[int, int]
) -> int | None:
    """If zeros of f are what rules a sequence out, give the last time with one before it fails."""
    moves, slight = parameters.transition, 1e-6
    still = (moves.activity == 0).any(axis=1)
    if not still.any():
        return None
    mute = moves.peaks == 0  # such a state has no rates either
    eased = replace(
        moves,
        activity=np.maximum(moves.activity, slight * np.where(mute, 1, moves.peaks)),
        rates=np.where(mute[moves.pattern.rows], slight, moves.rates),
    )
    if first_impossible(parameters._replace(transition=eased), sequences) == failure:
        return None
    previous = int(failure[1]) - 1
    return previous - int(((previous - np.flatnonzero(still)) % len(still)).min())


@dataclass(frozen=True)
class Coverage(Additive):
    """How much of their sequences some rows cover."""

    weight: float = 0.0
    n_silent_rows: int = 0
    n_covered: int = 0
    n_steps: int = 0
    n_informative_rows: int = 0  # with a weight, and a symbol or a known state

    @classmethod
    def of(cls, sequences: Sequences) -> "Coverage":
        """Count some sequences."""
        informative = sequences.symbols != MISSING
        if sequences.known.size:
            informative |= sequences.known >= 0
        return cls(
            float(sequences.weights.sum()),
            int((sequences.symbols == SILENCE).sum()),
            int(sequences.durations.sum() or len(sequences.symbols)),
            int(sequences.spans.sum()),
            int((informative & sequences.per_row(sequences.weights > 0)).sum()),
        )


def check_training(
    model: "ActivityDrivenHMM", rows: Coverage, columns: Sequence[str], like: Parameters
) -> None:
    """Refuse rows without weight or in seconds, and warn of those that may mislead a fit."""
    if like.varies or learns(model):
        warn_if_no_time(model, columns)
    if not rows.weight:
        raise ValueError("Every weight in X is 0, so there is nothing to fit. Raise one.")
    uncovered = rows.n_steps - rows.n_covered
    if uncovered > (limit := _MAX_UNCOVERED + _MAX_UNCOVERED_PER_STEP * rows.n_covered):
        text = (
            "The rows of X leave {n_steps:,} steps between them uncovered, and the limit for a "
            "fit is {limit:,}. time counts steps, not seconds: pass a log of events through "
            "EventBinner, or cover the gaps with rows of symbol -1 and a duration."
        )
        raise InputError("uncovered", text, n_steps=uncovered, limit=limit)
    if not rows.n_informative_rows:
        text = (
            "Every row of X that has a weight is missing, so the fit learns nothing: its result "
            "comes from the start and the prior. If those steps were silent, give them symbol 0."
        )
        warn_user(Message("all_missing", text))
    elif uncovered and not rows.n_silent_rows:
        text = (
            "X has gaps in time but no silence (symbol 0), so the gaps count as not listening. "
            "If it is a log of events, pass it through EventBinner, which fills in the silence."
        )
        warn_user(Message("no_silence", text))
