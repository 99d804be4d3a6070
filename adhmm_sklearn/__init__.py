"""Activity driven hidden Markov models: where someone was, from sparse sightings."""

from adhmm_sklearn.estimator import ActivityDrivenHMM
from adhmm_sklearn.events import EventBinner, EventTimeSplit, read_events
from adhmm_sklearn.subjectwise import SubjectwiseHMM, locating_model

__all__ = [
    "ActivityDrivenHMM",
    "EventBinner",
    "EventTimeSplit",
    "SubjectwiseHMM",
    "locating_model",
    "read_events",
]
