"""From a file to an event log, from a log to X, and from states to a timeline."""

from adhmm_sklearn.events.binner import EventBinner, binner_from_dict, binner_to_dict
from adhmm_sklearn.events.binning import subjects_of
from adhmm_sklearn.events.report import BinningReport
from adhmm_sklearn.events.splitting import EventTimeSplit
from adhmm_sklearn.io.read import read_events
from adhmm_sklearn.io.read_side_table import read_places, read_subjects
from adhmm_sklearn.messages.notices import EventLogWarning, Notice

__all__ = [
    "BinningReport",
    "EventBinner",
    "EventLogWarning",
    "EventTimeSplit",
    "Notice",
    "binner_from_dict",
    "binner_to_dict",
    "read_events",
    "read_places",
    "read_subjects",
    "subjects_of",
]
