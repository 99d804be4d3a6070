"""Check that training rows are worth a fit, from counts that add up over partitions."""

from dataclasses import dataclass

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.model.sequences import SILENCE, Sequences
from adhmm_sklearn.model.statistics import Additive

# A fit crosses the steps that no row covers hundreds of times, so it allows fewer than a pass.
_MAX_UNCOVERED = 200_000
_MAX_UNCOVERED_PER_STEP = 20


@dataclass(frozen=True)
class Coverage(Additive):
    """How much of their sequences some rows cover."""

    weight: float = 0.0
    n_silent_rows: int = 0
    n_covered: int = 0
    n_steps: int = 0

    @classmethod
    def of(cls, sequences: Sequences) -> "Coverage":
        """Count some sequences."""
        return cls(
            float(sequences.weights.sum()),
            int((sequences.symbols == SILENCE).sum()),
            int(sequences.durations.sum() or len(sequences.symbols)),
            int(sequences.spans.sum()),
        )

    def check(self) -> None:
        """Refuse rows without weight or in seconds, and warn of a bare event log."""
        if not self.weight:
            raise ValueError("Every weight in X is 0, so there is nothing to fit. Raise one.")
        uncovered = self.n_steps - self.n_covered
        if uncovered > (limit := _MAX_UNCOVERED + _MAX_UNCOVERED_PER_STEP * self.n_covered):
            raise ValueError(
                f"The rows of X leave {uncovered:,} steps between them uncovered, and the limit "
                f"for a fit is {limit:,}. time counts steps, not seconds: pass a log of events "
                "through EventBinner, or cover the gaps with rows of symbol -1 and a duration."
            )
        if uncovered and not self.n_silent_rows:
            warn_user(
                "X has gaps in time but no silence (symbol 0), so the gaps count as not listening. "
                "If it is a log of events, pass it through EventBinner, which fills in the silence."
            )
