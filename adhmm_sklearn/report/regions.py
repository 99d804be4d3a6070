"""What to map: all the places, and close-ups where they crowd."""

from typing import Any, NamedTuple

import numpy as np

from adhmm_sklearn.events.place_table import PlaceTable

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
