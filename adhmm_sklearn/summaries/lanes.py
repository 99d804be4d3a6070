"""A timeline as lanes and a calendar: the numbers behind its display and the report's image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from adhmm_sklearn.events.clock import DAY

# None is pale, since paleness stands for doubt. Grey is kept for "all the rest".
PALETTE = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22"),
    *("#17becf", "#16207a", "#f5c400", "#0a4f33", "#c2129b", "#6ee020", "#6b0f2a", "#4b2ee8"),
)
GREY = "#555555"
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

MAX_LANES = 15
# Longer records are averaged down to about a cell a pixel.
MAX_COLUMNS, MAX_ROWS = 800, 144
_MAX_DOTS = 3000
# A subject passes through if, on average, fewer places than this lie between their first sighting
# and their last at any one time. That is about 1 for a migrant, and 2 or more for a commuter.
_MOST_IN_USE = 1.5


class Lanes:
    """One subject's timeline, on an x axis that counts only the days that have rows.

    Each of `places` has a lane. They are followed by one for the `n_lumped` places with least
    time, if there are any, and by one for being away, if the subject ever was.
    """

    def __init__(
        self, timeline: pd.DataFrame, max_places: int, steps_per_day: int | None, away: Any
    ) -> None:
        times = pd.DatetimeIndex(timeline["time"]).to_numpy("datetime64[s]").astype(np.int64)
        days, seconds = np.divmod(times, DAY)
        self.dates, self.days = np.unique(days, return_inverse=True)
        self.n_days = len(self.dates)
        self.period = steps_per_day or DAY // int(np.gcd.reduce(seconds, initial=DAY))
        self.phases = seconds * self.period // DAY
        self.steps = self.days * self.period + self.phases
        self.sure = np.asarray(timeline.get("probability", np.ones(len(times))), dtype=float)
        self.seen = timeline["observed"].to_numpy(bool)
        self.absent = timeline["place"].isin([away]).to_numpy()
        self.has_away = bool(self.absent.any())

        codes, places = pd.factorize(timeline["place"][~self.absent])
        order = np.argsort(-np.bincount(codes), kind="stable")
        order = order[: max_places - (len(places) > max_places)]
        seen, steps = self.seen[~self.absent], pd.Series(self.steps[~self.absent])
        visits = steps[seen].groupby(codes[seen])
        first, last = visits.min(), visits.max()
        self.passes_through = len(first) > 1 and bool(
            (last - first).sum() < _MOST_IN_USE * (last.max() - first.min())
        )
        if self.passes_through:  # a place with no sighting goes by the timeline
            first = first.combine_first(steps.groupby(codes).min())
            order = order[np.argsort(first.loc[order].to_numpy(), kind="stable")]
        self.places, self.n_lumped = list(places[order]), len(places) - len(order)
        self.n_lanes = len(order) + bool(self.n_lumped) + self.has_away
        lane_of = np.full(len(places), len(order))
        lane_of[order] = np.arange(len(order))
        self.lanes = np.full(len(times), self.n_lanes - 1)
        self.lanes[~self.absent] = lane_of[codes]

    def rgb(self, colours: Sequence[str]) -> np.ndarray:
        """Give each lane's colour, of shape (n_lanes, 3), from the first `places`' "#rrggbb"."""
        own = [*colours[: len(self.places)], *[GREY] * self.n_lanes]
        own = own[: self.n_lanes - self.has_away] + ["#ffffff"] * self.has_away
        return np.array([list(bytes.fromhex(colour[1:])) for colour in own]) / 255

    def bars(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the columns' edges in days, and each lane's heights and whether it has a sighting.

        The last two have the shape (n_lanes, n_columns).
        """
        n_steps = self.n_days * self.period
        width = -(-n_steps // MAX_COLUMNS)
        columns, n_columns = self.steps // width, -(-n_steps // width)
        heights, sightings = (
            np.bincount(self.lanes * n_columns + columns, weights, self.n_lanes * n_columns)
            for weights in (self.sure, self.seen)
        )
        sizes = np.maximum(np.bincount(columns, minlength=n_columns), 1)
        edges = np.arange(n_columns + 1) * width / self.period
        return edges, heights.reshape(-1, n_columns) / sizes, sightings.reshape(-1, n_columns) > 0

    def calendar(self, rgb: np.ndarray) -> np.ndarray:
        """Give an image of time of day by day. With time away, it is transparent by that share."""
        n_rows, n_columns = min(self.period, MAX_ROWS), min(self.n_days, MAX_COLUMNS)
        rows, columns = self.phases * n_rows // self.period, self.days * n_columns // self.n_days
        cells, n_cells = rows * n_columns + columns, n_rows * n_columns
        sizes, away = np.bincount(cells, None, n_cells), np.bincount(cells, self.absent, n_cells)
        present = np.maximum(sizes - away, 1)
        ink = [np.bincount(cells, self.sure * c[self.lanes], n_cells) / present for c in 1 - rgb.T]
        ink += [away / np.maximum(sizes, 1)] * self.has_away
        return np.clip(1 - np.stack(ink, axis=-1), 0, 1).reshape(n_rows, n_columns, -1)

    def dots(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the day and the hour of each sighting, or of none if there are thousands."""
        shown = self.seen & (self.seen.sum() <= _MAX_DOTS)
        return self.days[shown] + 0.5, (self.phases[shown] + 0.5) * 24 / self.period

    def cuts(self) -> np.ndarray:
        """Give the days that follow some that the timeline lacks."""
        return np.flatnonzero(np.diff(self.dates) > 1) + 1

    def ticks(self) -> dict[int, str]:
        """Give the dates of up to eight days."""
        days = -(-self.n_days // 8)
        ticks = range(0, self.n_days, days if days < 4 else -(-days // 7) * 7)
        return {day: self.date(day) for day in ticks}

    def date(self, day: int) -> str:
        """Give the date of one of the days."""
        return str(np.datetime64(int(self.dates[day]), "D"))
