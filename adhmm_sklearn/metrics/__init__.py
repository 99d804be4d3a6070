"""How good a model is: against the true one, and at recovering hidden sightings."""

from adhmm_sklearn.metrics.entropy import (
    RelativeEntropy,
    averaged_relative_entropy,
    random_baseline,
)
from adhmm_sklearn.metrics.recovery import RecoveryScorer

__all__ = ["RecoveryScorer", "RelativeEntropy", "averaged_relative_entropy", "random_baseline"]
