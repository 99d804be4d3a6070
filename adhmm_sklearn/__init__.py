"""Activity driven hidden Markov models: where someone was, from sparse sightings."""

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events import EventBinner, read_events

__all__ = ["ActivityDrivenHMM", "EventBinner", "read_events"]
