"""The report's pictures, as PNG. Importing this module fails without Matplotlib."""

import warnings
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
from adhmm_sklearn.plotting.map import MAP_SIZE, MapDisplay
from adhmm_sklearn.plotting.residency import ResidencyDisplay, residency_size
from adhmm_sklearn.plotting.rhythm import CURVES_SIZE, ActivityDisplay, MovesDisplay, moves_size
from adhmm_sklearn.plotting.timeline import MAX_LANES, TimelineDisplay, timeline_size
from adhmm_sklearn.report.facts import FEWEST_FOR_PATTERN, Detail, Move, RunSummary

_MAX_CLOSE_UPS = 3
# A crowd is what lies around a busy place, within this share of the whole extent.
_RADIUS = 0.05
# Its close-up leaves out the outskirts that hold this share of its hours.
_OUTSKIRTS = 0.05
# That is worth drawing if it has so many places, and this share of the mapped hours.
_FEWEST_PLACES, _LEAST_SHARE = 3, 0.1

_POPULATION = ["own main place", "elsewhere"]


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
    residency: bytes
    moves: bytes | None
    maps: list[tuple[Region, bytes]]
    timelines: dict[Any, bytes]
    curves: bytes | None
    effects: bytes | None


def warn_of_font(facts: RunSummary) -> None:
    """Say so if the pictures cannot show every label."""
    if lacks_letters([*facts.hours, *facts.details]):
        text = "The pictures' font lacks some letters of the labels. See the tables for those."
        warn_user(Message("font", text))
    # Matplotlib would say the same of each letter.
    warnings.filterwarnings("ignore", module="adhmm_sklearn.plotting")


def draw(facts: RunSummary, moves: list[Move], subjects: list[Any]) -> Pictures:
    """Draw the pictures of a run, with the timelines of some subjects."""
    bands, has_pattern = facts.models.selection.bands, facts.n_changes_seen >= FEWEST_FOR_PATTERN
    effects = facts.models.effects
    return Pictures(
        as_png(ReliabilityDisplay(bands).plot, RELIABILITY_SIZE) if bands else None,
        _residency(facts),
        _moves(moves) if any(move.busiest for move in moves) else None,
        _maps(facts),
        {subject: _timeline(facts, facts.details[subject]) for subject in subjects},
        _curves(facts) if subjects and facts.clock.period > 1 and has_pattern else None,
        effects and as_png(partial(plot_effects, effects), effects_size(len(effects.terms))),
    )


def _residency(facts: RunSummary) -> bytes:
    rows = pd.concat([detail.residency for detail in facts.details.values()])
    display = ResidencyDisplay(rows, away=facts.models.away)
    return as_png(display.plot, residency_size(len(facts.details)))


def _moves(moves: list[Move]) -> bytes:
    moves = [move for move in moves if move.by_time is not None]
    ends, counts = [move[:2] for move in moves], np.array([move.by_time for move in moves])
    display = MovesDisplay(ends, counts, steps_per_day=counts.shape[1])
    return as_png(display.plot, moves_size(len(moves)))


def _maps(facts: RunSummary) -> list[tuple[Region, bytes]]:
    table, maps = next(iter(facts.models.spaces.values())).table, []
    for region in regions(facts.hours, table):
        rows = [(p, *table.coordinates(p), facts.hours[p]) for p in region.places]
        places = pd.DataFrame(rows, columns=["place", "latitude", "longitude", "hours"])
        maps.append((region, as_png(MapDisplay(places, places, facts.moves.flows).plot, MAP_SIZE)))
    return maps


def _timeline(facts: RunSummary, detail: Detail) -> bytes:
    timeline = detail.timeline
    display = TimelineDisplay(timeline, steps_per_day=facts.clock.period, away=facts.models.away)
    return as_png(display.plot, timeline_size(min(timeline["place"].nunique(), MAX_LANES)))


def _curves(facts: RunSummary) -> bytes:
    """Draw the population's curves, or else those of the one model, at places only."""
    draw = partial(ActivityDisplay.from_estimator, steps_per_day=facts.clock.period)
    if (model := facts.models.population) is not None:
        labels = np.resize(_POPULATION, model.n_components_).tolist()
        states = range(min(len(_POPULATION), len(labels)))
        return as_png(partial(draw, model, states=states, labels=labels), CURVES_SIZE)
    tracks = [detail.track for detail in facts.details.values()]
    model, space = tracks[0].model, tracks[0].space
    symbols = np.concatenate([track.X["symbol"] for track in tracks if track.model is model])
    main = pd.Series(symbols[symbols > 0] - 1).value_counts().index[: len(COLOURS)]
    labels = list(space.labels[space.label_of_state])
    return as_png(partial(draw, model, states=main, labels=labels), CURVES_SIZE)
