"""Displays in scikit-learn's manner. They need Matplotlib, which the `plot` extra installs."""

try:
    import matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "Pictures need Matplotlib. Install the plot extra, or run: pip install matplotlib",
        name="matplotlib",
    ) from error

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
