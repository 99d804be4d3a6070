"""The report's maps and its plot of effects, as PNG. This module needs Matplotlib."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.places import PlaceTable
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.plotting.canvas import as_png, lacks_letters
from adhmm_sklearn.plotting.effects import effects_size, plot_effects
from adhmm_sklearn.plotting.map import MAP_SIZE, MapDisplay
from adhmm_sklearn.report.facts import RunSummary
from adhmm_sklearn.summaries.lanes import GREY

_MAX_CLOSE_UPS = 3
# A crowd is what lies around a busy place, within this share of the whole extent.
_RADIUS = 0.05
# Its close-up leaves out the outskirts that hold this share of its hours.
_OUTSKIRTS = 0.05
# That is worth drawing if it has so many places, and this share of the mapped hours.
_FEWEST_PLACES, _LEAST_SHARE = 3, 0.1


class Region(NamedTuple):
    """Places to draw together, the busiest first, and the hours spent at them."""

    places: list[Any]
    hours: float


def regions(hours: dict[Any, float], table: PlaceTable) -> list[Region]:
    """Give the whole, and then the close-ups. There is nothing to map with under two places."""
    places = sorted((p for p in hours if p in table.positions), key=lambda p: -hours[p])
    if len(places) < 2:
        return []
    points = np.array([table.positions[place] for place in places])
    weights = np.array([hours[place] for place in places])
    found = [Region(places, weights.sum())]
    radius = _RADIUS * np.linalg.norm(np.ptp(points, axis=0))
    left = np.ones(len(places), bool)
    for _ in range(_MAX_CLOSE_UPS):
        distances = np.linalg.norm(points - points[left.argmax()], axis=1)
        crowd = np.flatnonzero(left & (distances < radius))
        outwards = crowd[np.argsort(distances[crowd], kind="stable")]
        inside = np.cumsum(weights[outwards]) - weights[outwards]
        core = np.sort(outwards[inside < (1 - _OUTSKIRTS) * weights[crowd].sum()])
        if len(core) >= _FEWEST_PLACES and weights[core].sum() >= _LEAST_SHARE * weights.sum():
            found.append(Region([places[i] for i in core], weights[core].sum()))
        left[crowd] = False
    return found


def draw(facts: RunSummary, colours: dict[Any, str], table: PlaceTable) -> dict[str, Any]:
    """Give the "maps", each with its region, and the "forest" plot of any effects."""

    def plot(region: Region, ax: Any) -> None:
        if lacks_letters(region.places):
            text = "The maps' font lacks some letters of the labels. See the tables for those."
            warn_user(Message("font", text))
        rows = [(p, *table.coordinates(p), facts.hours[p]) for p in region.places]
        places = pd.DataFrame(rows, columns=["place", "latitude", "longitude", "hours"])
        display = MapDisplay(places, places, facts.moves.flows).plot(ax)
        # The circles too are in the order of their hours.
        display.circles_.set_color([colours.get(place, GREY) for place in region.places])
        for arrow in display.arrows_.values():  # every hue stands for a place
            arrow.set(facecolor="black", alpha=0.45)

    forest = None
    with warnings.catch_warnings():
        # Matplotlib would warn of each letter that its font lacks.
        warnings.filterwarnings("ignore", module="adhmm_sklearn.plotting")
        maps = [(r, as_png(partial(plot, r), MAP_SIZE)) for r in regions(facts.hours, table)]
        if effects := facts.models.effects:
            forest = as_png(partial(plot_effects, effects), effects_size(len(effects.terms)))
    return {"maps": maps, "forest": forest}
