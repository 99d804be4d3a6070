"""Displays in scikit-learn's manner. They need Matplotlib, which the `plot` extra installs."""

from adhmm_sklearn.messages.extras import needing

with needing("plot"):
    import matplotlib  # noqa: F401

from adhmm_sklearn.plotting.diagnostics import (
    ConvergenceDisplay,
    FitCheckDisplay,
    ReliabilityDisplay,
)
from adhmm_sklearn.plotting.map import MapDisplay
from adhmm_sklearn.plotting.residency import ResidencyDisplay
from adhmm_sklearn.plotting.rhythm import ActivityDisplay, MovesDisplay
from adhmm_sklearn.plotting.timeline import TimelineDisplay

__all__ = [
    "ActivityDisplay",
    "ConvergenceDisplay",
    "FitCheckDisplay",
    "MapDisplay",
    "MovesDisplay",
    "ReliabilityDisplay",
    "ResidencyDisplay",
    "TimelineDisplay",
]
