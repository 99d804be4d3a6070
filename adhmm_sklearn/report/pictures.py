"""The report's pictures, as PNG. Importing this module fails without Matplotlib."""

from functools import partial

import numpy as np
import pandas as pd

from adhmm_sklearn.plotting.canvas import COLOURS, as_png
from adhmm_sklearn.plotting.rhythm import CURVES_SIZE, ActivityDisplay, MovesDisplay, moves_size
from adhmm_sklearn.plotting.timeline import MAX_LANES, TimelineDisplay, timeline_size
from adhmm_sklearn.report.facts import Detail, RunSummary


def curves(findings: RunSummary) -> bytes:
    """Draw the population's curves, or else those of the one model at its main places."""
    draw = partial(ActivityDisplay.from_estimator, steps_per_day=findings.models.binner.period_)
    population = getattr(findings.models.estimator, "population_", None)
    if population is not None:
        return as_png(
            partial(draw, population, labels=["own main place", "elsewhere"]), CURVES_SIZE
        )
    tracks = [detail.track for detail in findings.details.values()]
    model, places = tracks[0].model, tracks[0].places
    symbols = np.concatenate([track.X["symbol"] for track in tracks if track.model is model])
    states = pd.Series(symbols[symbols > 0] - 1).value_counts().index[: len(COLOURS)]
    return as_png(partial(draw, model, states=states, labels=list(places)), CURVES_SIZE)


def moves(main: pd.DataFrame) -> bytes:
    """Draw moves by time of day."""
    display = MovesDisplay(list(main.index), main, steps_per_day=main.shape[1])
    return as_png(display.plot, moves_size(len(main)))


def timeline(detail: Detail, steps_per_day: int) -> bytes:
    """Draw a subject's timeline."""
    display = TimelineDisplay(detail.timeline, steps_per_day=steps_per_day)
    return as_png(display.plot, timeline_size(min(detail.timeline["place"].nunique(), MAX_LANES)))
