"""The report's pictures, as PNG. Importing this module fails without Matplotlib."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from adhmm_sklearn.messages.caller import warn_user
from adhmm_sklearn.plotting.canvas import COLOURS, as_png, lacks_letters
from adhmm_sklearn.plotting.rhythm import CURVES_SIZE, ActivityDisplay, MovesDisplay, moves_size
from adhmm_sklearn.plotting.timeline import MAX_LANES, TimelineDisplay, timeline_size
from adhmm_sklearn.report.facts import Detail, RunSummary

_POPULATION = ["own main place", "elsewhere", "away from main place", "away from elsewhere"]


def warn_of_font(facts: RunSummary) -> None:
    """Say so if the pictures cannot show every label."""
    if any(lacks_letters(detail.track.space.labels) for detail in facts.details.values()):
        warn_user("The pictures' font lacks some letters of the labels. See the tables for those.")
    # Matplotlib would say the same of each letter.
    warnings.filterwarnings("ignore", module="adhmm_sklearn.plotting.canvas")


def curves(facts: RunSummary) -> bytes:
    """Draw the population's curves, or else those of the one model at its main places."""
    draw = partial(ActivityDisplay.from_estimator, steps_per_day=facts.clock.period)
    if (model := facts.models.population) is not None:
        return as_png(partial(draw, model, labels=_POPULATION[: model.n_components_]), CURVES_SIZE)
    tracks = [detail.track for detail in facts.details.values()]
    model, space = tracks[0].model, tracks[0].space
    symbols = np.concatenate([track.X["symbol"] for track in tracks if track.model is model])
    states = pd.Series(symbols[symbols > 0] - 1).value_counts().index[: len(COLOURS)]
    labels = list(space.labels[space.label_of_state])
    return as_png(partial(draw, model, states=states, labels=labels), CURVES_SIZE)


def moves(main: pd.DataFrame) -> bytes:
    """Draw moves by time of day."""
    display = MovesDisplay(list(main.index), main, steps_per_day=main.shape[1])
    return as_png(display.plot, moves_size(len(main)))


def timeline(detail: Detail, steps_per_day: int) -> bytes:
    """Draw a subject's timeline."""
    display = TimelineDisplay(detail.timeline, steps_per_day=steps_per_day)
    return as_png(display.plot, timeline_size(min(detail.timeline["place"].nunique(), MAX_LANES)))
