"""Check rows against a model, and say where the two disagree or a fit would be misled."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.arguments import Arguments
from adhmm_sklearn.estimator.covariates import check_cells, warn_of_new_values
from adhmm_sklearn.estimator.data import SortedRows
from adhmm_sklearn.estimator.dates import (
    EPOCH,
    WEEK,
    Calendar,
    check_dated_curves,
    check_same_phase,
)
from adhmm_sklearn.estimator.parameters import past_the_curves, within_masks
from adhmm_sklearn.estimator.settings import CURVES, channel_specs, fitted_or_given, learns
from adhmm_sklearn.inference.marginals import first_impossible
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import InputError, Message
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import MISSING, SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive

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
# The symbol 0 looks like a place if all symbols repeat more than `_STAY` times on average, and if
# it is entered at most `_AS_OFTEN` times as often as the others are, in `_FEW_MOVES` moves or more.
_STAY, _AS_OFTEN, _FEW_MOVES = 3, 4, 5


def check_rows(model: Arguments, rows: SortedRows, parameters: Parameters) -> None:
    """Check rows against a fitted model's parameters."""
    check_ranges(rows, parameters)
    curves = dict(fitted_or_given(model, name) for name in CURVES if not name.endswith("_prior"))
    period = parameters.period if parameters.periodic else None
    check_dated_curves(curves, rows.calendar, period or parameters.cycle)
    # A fit without an origin may have had any times, unless its curves repeat from the epoch.
    origin = getattr(model, "origin_", None)
    is_known = origin is not None or (parameters.periodic and hasattr(model, "n_iter_"))
    if rows.calendar and is_known and (origin or rows.calendar.has_origin) and parameters.varies:
        check_same_phase(rows.calendar, pd.Timestamp(origin or EPOCH), period)
    warn_of_new_values(model, parameters, rows.sequences.covariates)
    if model not in _warned_of_time and parameters.varies:
        warn_if_no_time(model, rows.columns)


def warn_if_no_time(model: Arguments, columns: Sequence[str]) -> None:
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
            f"The model has the symbols 1 to {n_symbols}. Fit it with n_symbols={rows.n_symbols}, "
            "and widen any curves, masks and starting values to that many places. After an "
            "EventBinner, they need each of its places_: the last, 'other', takes every new place."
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
            outside = np.where(times < 0, times, times.clip(parameters.period))
            time = rows.restore(outside)[rows.restore(bad).argmax()]
            rows.refuse("time", times, bad, past_the_curves(parameters, time, rows.calendar))
    if parameters.covariates:
        check_cells(rows.sequences, parameters)


def why_impossible(
    model: Arguments, rows: SortedRows, parameters: Parameters, weighted: bool
) -> Message | None:
    """Name the sequence and the time at which rows are impossible, if they are."""
    reason = inactive_sighting(model, rows, parameters)
    return reason or explain_impossible(rows, parameters, weighted)


def inactive_sighting(model: Arguments, rows: SortedRows, parameters: Parameters) -> Message | None:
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
    n_sequences: int = 0
    # (5,) pairs of consecutive rows, as `_successions` counts them
    successions: np.ndarray | int = 0

    @classmethod
    def of(cls, rows: SortedRows, like: Parameters) -> "Coverage":
        """Count some rows, which are within the ranges of a model's structure."""
        sequences = rows.sequences
        informative = sequences.symbols != MISSING
        if sequences.known.size:
            informative |= sequences.known >= 0
        return cls(
            float(sequences.weights.sum()),
            int((sequences.symbols == SILENCE).sum()),
            int(sequences.durations.sum() or len(sequences.symbols)),
            int(sequences.spans.sum()),
            int((informative & sequences.per_row(sequences.weights > 0)).sum()),
            len(sequences.weights),
            0 if rows.is_coded else _successions(sequences, like),
        )


def _successions(sequences: Sequences, like: Parameters) -> np.ndarray:
    """Count the steps from 0 to 0, 0 to a sighting, a sighting to 0, to the same, and to another.

    Only steps at which every state is well heard count, since a curve explains other silence.
    """
    symbols, times, durations, _, offsets, *_ = sequences
    emission = like.emission
    counted = symbols != MISSING
    if not (is_loud := (2 * emission.activity >= emission.peaks).all(axis=1)).all():
        counted &= is_loud[times % like.period]
    pairs = (
        counted[:-1] & counted[1:] & (np.diff(times) == (durations[:-1] if durations.size else 1))
    )
    pairs[offsets[1:-1] - 1] = False
    before, after = symbols[:-1], symbols[1:]
    was_seen, is_seen = before > SILENCE, after > SILENCE
    kinds = 2 * was_seen.view(np.int8) + is_seen + (was_seen & is_seen & (before != after))
    counts = np.bincount(kinds[pairs], minlength=5)
    counts[0] += (durations[counted & (symbols == SILENCE)] - 1).sum() if durations.size else 0
    return counts


def _warn_if_zero_is_a_place(model: Arguments, rows: Coverage, like: Parameters) -> None:
    """Warn if 0 comes in stays as the other symbols do, and the model has no way to explain that.

    True silence interrupts a stay far more often than the subject is seen to move.
    """
    varies = channel_specs(model)["emission"].learned or like.emission.effects
    has_own_states = model.n_components is not None or model.emission_mask is not None
    if varies or has_own_states or not np.ndim(rows.successions):
        return
    zero_stays, zero_ends, to_zero, stays, moves = np.asarray(rows.successions)
    are_stays = zero_stays > _STAY * zero_ends and stays > _STAY * (to_zero + moves)
    if are_stays and min(to_zero, moves) >= _FEW_MOVES and to_zero <= _AS_OFTEN * moves:
        text = (
            "Symbol 0 means silence, but in X it comes in long stays as the other symbols do, and "
            "hardly ever interrupts theirs. If it is a place, as after OrdinalEncoder or "
            "LabelEncoder, add 1 to the symbols. If it is silence, give the model a state for it, "
            "with n_components={n}."
        )
        warn_user(Message("zero_is_a_place", text, n=like.n_states + 1))


def check_calendar(model: Arguments, calendar: Calendar | None) -> None:
    """Refuse curves that a fit would read or learn at the wrong dates."""
    check_dated_curves({name: getattr(model, name) for name in CURVES}, calendar, model.period)
    if calendar and model.weekly and learns(model):
        calendar.check_monday("weekly=True")


def _warn_if_period_is_no_cycle(rows: Coverage, calendar: Calendar, like: Parameters) -> None:
    """Warn of a given curve as long as the records, whose place on the calendar is an accident."""
    is_long = like.period * calendar.step > WEEK and like.period * rows.n_sequences >= rows.n_steps
    if is_long and like.periodic and not calendar.has_origin and like.varies:
        text = (
            "The curves have a period of {period:,} steps, as long as the records, and are taken "
            "to have repeated since {epoch}. If they run over the dates of a study, give the "
            "first of those as EventBinner(origin=...), and leave period out."
        )
        warn_user(Message("long_period", text, period=like.period, epoch=str(EPOCH.date())))


def _warn_if_period_is_no_day(model: Arguments, calendar: Calendar, like: Parameters) -> None:
    """Warn of a short period that is not a day, as when hourly curves meet other steps."""
    period, day = like.period if like.periodic else like.cycle or 0, WEEK // 7
    seconds = period * calendar.step
    if period > 1 and seconds != day and seconds < WEEK and (like.varies or learns(model)):
        text = (
            "With the binner's step, period={period} makes the curves repeat every {hours:g} "
            "hours. If you meant a day, they need period={rows}, and that many rows."
        )
        fields = {"period": period, "hours": seconds / 3600, "rows": day // calendar.step}
        warn_user(Message("short_period", text, **fields))


def check_training(
    model: Arguments,
    rows: Coverage,
    columns: Sequence[str],
    calendar: Calendar | None,
    like: Parameters,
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
    _warn_if_zero_is_a_place(model, rows, like)
    if calendar:
        _warn_if_period_is_no_cycle(rows, calendar, like)
        _warn_if_period_is_no_day(model, calendar, like)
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
