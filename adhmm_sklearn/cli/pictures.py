"""The report's pictures, as PNG. Importing this module fails without Matplotlib."""

import numpy as np
import pandas as pd

from adhmm_sklearn.cli.findings import Detail, Findings
from adhmm_sklearn.plotting import ActivityDisplay, MovesDisplay, TimelineDisplay
from adhmm_sklearn.plotting.canvas import COLOURS, as_png


def curves(findings: Findings) -> bytes:
    """Draw the population's curves, or else those of the one model at its main places."""
    steps_per_day = findings.models.binner.period_
    model = getattr(findings.models.estimator, "population_", None)
    if model is not None:
        labels = ["at a subject's main place", "elsewhere"]
        return as_png(ActivityDisplay._of(model, None, labels, steps_per_day))
    tracks = [detail.track for detail in findings.details.values()]
    model, places = tracks[0].model, tracks[0].places
    symbols = np.concatenate([track.X["symbol"] for track in tracks if track.model is model])
    seen = pd.Series(symbols[symbols > 0] - 1).value_counts().index[: len(COLOURS)]
    return as_png(ActivityDisplay._of(model, seen, places, steps_per_day))


def moves(main: pd.DataFrame) -> bytes:
    """Draw moves by time of day."""
    return as_png(MovesDisplay(list(main.index), main, steps_per_day=main.shape[1]))


def timeline(detail: Detail, steps_per_day: int) -> bytes:
    """Draw a subject's timeline."""
    return as_png(TimelineDisplay(detail.timeline, steps_per_day=steps_per_day))
