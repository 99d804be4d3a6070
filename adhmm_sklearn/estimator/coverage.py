"""Check that training rows are worth a fit, from counts that add up over partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from adhmm_sklearn.estimator.explain import warn_if_no_time
from adhmm_sklearn.estimator.settings import learns
from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.messages.errors import InputError
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.model.parameters import Parameters
from adhmm_sklearn.model.sequences import MISSING, SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive

# A fit makes hundreds of passes, so its limit on uncovered steps is lower than that of `check_X`.
_MAX_UNCOVERED = 200_000
_MAX_UNCOVERED_PER_STEP = 20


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


def check_training(model: Any, rows: Coverage, columns: Sequence[str], like: Parameters) -> None:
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
