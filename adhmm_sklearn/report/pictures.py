"""The report's pictures, as PNG. Importing this module fails without Matplotlib."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn.events.places import PlaceTable
from adhmm_sklearn.messages.notices import warn_user
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.plotting.canvas import COLOURS, as_png, lacks_letters
from adhmm_sklearn.plotting.diagnostics import RELIABILITY_SIZE, ReliabilityDisplay
from adhmm_sklearn.plotting.effects import effects_size, plot_effects
from adhmm_sklearn.plotting.lanes import MAX_LANES, Lanes
from adhmm_sklearn.plotting.map import MAP_SIZE, MapDisplay
from adhmm_sklearn.plotting.raster import TimelineImage
from adhmm_sklearn.plotting.rhythm import CURVES_SIZE, ActivityDisplay
from adhmm_sklearn.report.colours import NO_COLOUR
from adhmm_sklearn.report.facts import FEWEST_FOR_PATTERN, RunSummary

_MAX_CLOSE_UPS = 3
# A crowd is what lies around a busy place, within this share of the whole extent.
_RADIUS = 0.05
# Its close-up leaves out the outskirts that hold this share of its hours.
_OUTSKIRTS = 0.05
# That is worth drawing if it has so many places, and this share of the mapped hours.
_FEWEST_PLACES, _LEAST_SHARE = 3, 0.1

# These are no places, so they take none of the places' colours.
_POPULATION = {"own main place": "black", "elsewhere": "0.6"}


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


class Pictures(NamedTuple):
    """Each is None, or absent, if there is nothing to show."""

    reliability: bytes | None
    maps: list[tuple[Region, bytes]]
    timelines: dict[Any, TimelineImage]
    curves: bytes | None
    effects: bytes | None


def draw(facts: RunSummary, colours: dict[Any, str], subjects: list[Any]) -> Pictures:
    """Draw the pictures of a run, with the timelines of some subjects."""
    bands, has_pattern = facts.models.selection.bands, facts.n_changes_seen >= FEWEST_FOR_PATTERN
    effects, timelines = facts.models.effects, {}
    for subject in subjects:
        rows = facts.details[subject].timeline
        lanes = Lanes(rows, MAX_LANES, facts.clock.period, facts.models.away)
        timelines[subject] = TimelineImage.of(
            lanes, [colours.get(p, NO_COLOUR) for p in lanes.places]
        )
    with warnings.catch_warnings():
        # Matplotlib would warn of each letter that its font lacks.
        warnings.filterwarnings("ignore", module="adhmm_sklearn.plotting")
        return Pictures(
            as_png(ReliabilityDisplay(bands).plot, RELIABILITY_SIZE) if bands else None,
            _maps(facts, colours),
            timelines,
            _curves(facts, colours)
            if subjects and facts.clock.period > 1 and has_pattern
            else None,
            effects and as_png(partial(plot_effects, effects), effects_size(len(effects.terms))),
        )


def _warn_of_font(labels: Iterable[Any]) -> None:
    if lacks_letters(labels):
        text = "The pictures' font lacks some letters of the labels. See the tables for those."
        warn_user(Message("font", text))


def _maps(facts: RunSummary, colours: dict[Any, str]) -> list[tuple[Region, bytes]]:
    table = next(iter(facts.models.spaces.values())).table

    def plot(region: Region, ax: Any) -> None:
        _warn_of_font(region.places)
        rows = [(p, *table.coordinates(p), facts.hours[p]) for p in region.places]
        places = pd.DataFrame(rows, columns=["place", "latitude", "longitude", "hours"])
        display = MapDisplay(places, places, facts.moves.flows).plot(ax)
        # The circles too are in the order of their hours.
        display.circles_.set_color([colours.get(place, NO_COLOUR) for place in region.places])
        for arrow in display.arrows_.values():  # every hue stands for a place
            arrow.set(facecolor="black", alpha=0.45)

    return [(each, as_png(partial(plot, each), MAP_SIZE)) for each in regions(facts.hours, table)]


def _curves(facts: RunSummary, colours: dict[Any, str]) -> bytes:
    """Draw the population's curves, or else those of the one model, at places only."""
    if (model := facts.models.population) is not None:
        labels = np.resize([*_POPULATION], model.n_components_).tolist()
        states, inks = list(range(min(len(_POPULATION), len(labels)))), [*_POPULATION.values()]
    else:
        tracks = [detail.track for detail in facts.details.values()]
        model, space = tracks[0].model, tracks[0].space
        symbols = np.concatenate([track.X["symbol"] for track in tracks if track.model is model])
        states = list(pd.Series(symbols[symbols > 0] - 1).value_counts().index[: len(COLOURS)])
        labels = list(space.labels[space.label_of_state])
        inks = [colours.get(labels[state], NO_COLOUR) for state in states]
        _warn_of_font(labels[state] for state in states)

    def plot(ax: Any) -> None:
        display = ActivityDisplay.from_estimator(
            model, states=states, labels=labels, steps_per_day=facts.clock.period, ax=ax
        )
        keys = display.axes_[1].get_legend()
        for lines in [*(each.lines for each in display.axes_), keys.get_lines() if keys else []]:
            for line, ink in zip(lines, inks if len(lines) > 1 else [], strict=False):
                line.set_color(ink)

    return as_png(plot, CURVES_SIZE)
