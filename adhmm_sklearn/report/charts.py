"""The activity curves of the report, as lines that its page draws in SVG.

Importing Matplotlib and laying out its axes would take longer than the fits of a small cohort.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.report.facts import RunSummary
from adhmm_sklearn.summaries.lanes import GREY, WEEKDAYS

_MAX_LINES = 9
# These are no places, so they take none of the places' colours.
_POPULATION = {"own main place": "black", "elsewhere": "#999999"}


class Chart(NamedTuple):
    """Lines in the unit square, whose y axis points up."""

    title: str
    lines: list[tuple[str, np.ndarray]]  # a colour, and points of shape (n_points, 2)
    x_ticks: dict[float, str]
    y_ticks: dict[float, str]
    key: dict[Any, str]  # each line's colour by its label, if they differ


def curves(facts: RunSummary, colours: dict[Any, str]) -> list[Chart]:
    """Chart the population's curves, or else those of the one model, at places only."""
    if (model := facts.models.population) is not None:
        states, key = [0, 1], _POPULATION
    else:
        tracks = [detail.track for detail in facts.details.values()]
        model, space = tracks[0].model, tracks[0].space
        symbols = np.concatenate([track.X["symbol"] for track in tracks if track.model is model])
        states = list(pd.Series(symbols[symbols > 0] - 1).value_counts().index[:_MAX_LINES])
        key = {place: colours.get(place, GREY) for place in space.places[states]}
    parameters, day = parameters_of(model), facts.clock.period
    channels = {"be seen": parameters.emission, "leave": parameters.transition}
    return [
        _chart(f"Chance to {verb} in a step", (each.activity * each.totals)[:, states], key, day)
        for verb, each in channels.items()
    ]


def _chart(title: str, chances: np.ndarray, key: dict[Any, str], steps_per_day: int) -> Chart:
    """Lay out chances of shape (period, n_lines), each at the middle of its step."""
    if np.allclose(chances, chances[:, :1], rtol=1e-6, atol=0):
        title, key = f"{title}, anywhere", {}
    period, top = len(chances), 1.05 * chances.max() or 1
    x = np.clip((np.arange(-1, period + 1) + 0.5) / period, 0, 1)
    heights = np.pad(chances / top, [(1, 1), (0, 0)], mode="edge").T
    inks = key.values() or ["black"]
    lines = [(ink, np.column_stack([x, y])) for ink, y in zip(inks, heights, strict=False)]
    if period == 7 * steps_per_day:
        x_ticks = {day / 7: name for day, name in enumerate(WEEKDAYS)}
    elif period == steps_per_day:
        x_ticks = {hour / 24: f"{hour:02}:00" for hour in range(0, 24, 6)}
    else:
        x_ticks = {step / period: f"step {step:,.0f}" for step in _round_numbers(period)}
    y_ticks = {chance / top: f"{100 * chance:.3g}%" for chance in _round_numbers(top)}
    return Chart(title, lines, x_ticks, y_ticks, key)


def _round_numbers(top: float) -> np.ndarray:
    """Count from 0 to below `top`, in at most six steps of 1, 2 or 5 times a power of ten."""
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(top / 6))
    return np.arange(0, top, steps[steps >= top / 6][0])
