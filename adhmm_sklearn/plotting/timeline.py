"""Where one subject was, and how sure that is."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.events.clock import DAY
from adhmm_sklearn.messages.text import quote, some
from adhmm_sklearn.plotting import canvas

MAX_LANES = 15
# Longer records are averaged down to about a cell a pixel.
_MAX_COLUMNS = 800
_MAX_ROWS = 144
_MAX_DOTS = 3000


class TimelineDisplay:
    """A plot of where one subject most probably was, and how sure that is.

    The upper panel has a lane for each place. The height of a bar is the probability, and ticks
    mark the sightings. The lower panel is a calendar, in which each cell has the colour of its
    place and is paler where that is less sure. Dots mark the sightings there, unless there are
    thousands. Days that the timeline lacks are cut out, at a dashed line.

    Parameters
    ----------
    timeline : DataFrame of shape (n_steps, 4) or (n_steps, 5)
        The result of `SubjectwiseHMM.timeline` or `EventBinner.timeline`, with a row for each step.
    subject : label, optional
        The subject to show. It is needed if the timeline has several.
    max_places : int, default=15
        The most lanes for places. If there are more places, those with least time share a lane.
    steps_per_day : int, optional
        The number of steps in a day. By default it is the fewest that explain the times.
    away : label, optional
        The label that means being out of range. It is hatched, in a lane below the places.

    Attributes
    ----------
    axes_ : list of two Axes
        The lanes and the calendar.
    figure_ : Figure
        The figure that holds the axes.

    Examples
    --------
    A simulated person works from 9 to 17, and is seen in one hour of five.

    >>> import matplotlib.pyplot as plt
    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM
    >>> from adhmm_sklearn.plotting import TimelineDisplay
    >>> times = pd.date_range("2024-04-01", periods=100, freq="5h")
    >>> places = ["work" if 9 <= time.hour < 17 else "home" for time in times]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": places})
    >>> model = SubjectwiseHMM(EventBinner(step="1h"), check=False).fit(log)
    >>> display = TimelineDisplay.from_estimator(model, log)
    >>> plt.show()
    """

    def __init__(
        self,
        timeline: pd.DataFrame,
        *,
        subject: Any = None,
        max_places: int = MAX_LANES,
        steps_per_day: int | None = None,
        away: Any = None,
    ) -> None:
        self.timeline, self.away = _rows_of(timeline, subject), away
        self.max_places, self.steps_per_day = check_count("max_places", max_places), steps_per_day

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, *, ax: Any = None, **kwargs: Any) -> Self:
        """Plot the timeline of one subject of a log.

        Parameters
        ----------
        estimator : SubjectwiseHMM
            The fitted model.
        X : DataFrame of shape (n_events, n_columns)
            The event log.
        ax : Axes or pair of Axes, optional
            Two axes to draw on, or one that is replaced by two. By default a new figure is made.
        **kwargs
            Further arguments of `TimelineDisplay`, such as `subject`.

        Returns
        -------
        TimelineDisplay
            The display, which has been drawn.
        """
        kwargs.setdefault("away", getattr(estimator, "away_", None))
        return cls(estimator.timeline(X), **kwargs).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            Two axes to draw on, or one that is replaced by two. By default a new figure is made.

        Returns
        -------
        TimelineDisplay
            The display, which has been drawn.
        """
        absent = self.timeline["place"].isin([self.away]).to_numpy()
        lanes, names, colours = self._lanes(absent)
        size, ratios = timeline_size(len(names)), [_lanes_height(len(names)), 11]
        self.axes_ = upper, lower = canvas.two_axes(ax, size, 2, 1, height_ratios=ratios)
        self.figure_ = upper.figure
        grid = _Grid(self.timeline["time"], self.steps_per_day)
        sure = np.asarray(self.timeline.get("probability", np.ones(len(lanes))), dtype=float)
        seen = self.timeline["observed"].to_numpy(bool)

        _draw_lanes(upper, grid, lanes, sure, seen, colours, absent.any())
        upper.set_yticks(np.arange(len(names)) + 0.5, names, **canvas.AS_TEXT)
        if absent.any():
            upper.get_yticklabels()[-1].set(style="italic", color=canvas.GREY)
        _draw_calendar(lower, grid, 1 - sure[:, None] * (1 - colours[lanes]), seen, absent)
        for each in self.axes_:
            grid.mark(each)
        upper.tick_params(labelbottom=False, left=False)
        upper.tick_params("y", pad=11)
        if grid.n_days <= 3:
            hours = np.arange(0, 24 * grid.n_days, 6)
            upper.set_xticks(hours / 24, [f"{hour % 24:02}:00" for hour in hours])
            upper.tick_params(labelbottom=True)
        return self

    def _lanes(self, absent: np.ndarray) -> tuple[np.ndarray, list[str], np.ndarray]:
        """Give each row's lane, the busiest first and away last, and their names and colours."""
        codes, places = pd.factorize(self.timeline["place"][~absent])
        order = np.argsort(-np.bincount(codes), kind="stable")
        names = [canvas.label(places[code]) for code in order[: self.max_places]]
        colours = [*canvas.COLOURS, *[canvas.GREY] * len(names)][: len(names)]
        if len(places) > self.max_places:
            names[-1] = f"({len(places) - self.max_places + 1:,} more places)"
            colours[-1] = canvas.GREY
        lanes = np.full(len(absent), len(names))
        lanes[~absent] = np.minimum(np.argsort(order)[codes], self.max_places - 1)
        if absent.any():
            names, colours = [*names, canvas.away_label(self.away)], [*colours, "white"]
        return lanes, names, to_rgba_array(colours)[:, :3]


def timeline_size(n_lanes: int) -> tuple[float, float]:
    """Give the inches that a `TimelineDisplay` needs."""
    return 10, 2.4 + 0.17 * _lanes_height(n_lanes)


def _lanes_height(n_lanes: int) -> int:
    return min(2 * n_lanes + 1, max(n_lanes, 8))


def _rows_of(timeline: pd.DataFrame, subject: Any) -> pd.DataFrame:
    if not {"subject", "time", "place", "observed"} <= set(getattr(timeline, "columns", ())):
        raise ValueError("A timeline has the columns subject, time, place and observed.")
    if "duration" in timeline:
        raise ValueError("This timeline is compact. Bin with compact=False, for a row a step.")
    subjects = list(timeline["subject"].unique())
    if subject is None and len(subjects) == 1:
        return timeline
    if subject not in subjects:
        raise ValueError(f"subject must be one of {some(subjects)}, but is {quote(subject)}.")
    return timeline[timeline["subject"].isin([subject])]


class _Grid:
    """Each row's day and time of day, on an x axis that counts only the days that have rows."""

    def __init__(self, times: pd.Series, steps_per_day: int | None) -> None:
        seconds = pd.to_datetime(times).to_numpy("datetime64[s]").astype(np.int64)
        days, self.seconds = np.divmod(seconds, DAY)
        self.dates, self.days = np.unique(days, return_inverse=True)
        self.period = steps_per_day or DAY // int(np.gcd.reduce(self.seconds, initial=DAY))
        self.n_days = len(self.dates)
        self.phases = self.seconds * self.period // DAY

    def mark(self, ax: Axes) -> None:
        ticks = np.arange(0, self.n_days, self._days_between_ticks())
        ax.set_xticks(ticks, self.dates[ticks].astype("datetime64[D]").astype(str))
        for cut in (np.flatnonzero(np.diff(self.dates) > 1) + 1).tolist():
            ax.axvline(cut, color="black", linestyle="--", linewidth=0.8)
        ax.set_xlim(0, self.n_days)

    def _days_between_ticks(self) -> int:
        days = -(-self.n_days // 8)
        return days if days < 4 else -(-days // 7) * 7


def _draw_lanes(
    ax: Axes,
    grid: _Grid,
    lanes: np.ndarray,
    sure: np.ndarray,
    seen: np.ndarray,
    colours: np.ndarray,
    last_is_away: bool,
) -> None:
    n_steps = grid.n_days * grid.period
    width = -(-n_steps // _MAX_COLUMNS)
    columns, n_columns = (grid.days * grid.period + grid.phases) // width, -(-n_steps // width)
    edges = np.arange(n_columns + 1) * width / grid.period
    sizes = np.maximum(np.bincount(columns, minlength=n_columns), 1)
    n_places = len(colours) - int(last_is_away)
    for lane, colour in enumerate(colours):
        here, floor = lanes == lane, lane + 0.78
        heights = 0.7 * np.bincount(columns[here], sure[here], n_columns) / sizes
        tops = floor - np.append(heights, 0)
        style = canvas.AWAY if lane == n_places else {"color": colour, "linewidth": 0}
        ax.fill_between(edges, floor, tops, step="post", **style)
    cells = np.unique(lanes[seen] * n_columns + columns[seen])
    rows, x = cells // n_columns, (cells % n_columns + 0.5) * width / grid.period
    ax.plot(x, rows + 0.89, "|", color="black", markersize=2.2, markeredgewidth=0.7)
    ax.hlines(np.arange(len(colours)) + 0.78, 0, grid.n_days, "0.85", linewidth=0.5, zorder=0)
    # A key beside each name, since a brief visit is too thin to show its colour.
    key: dict[str, Any] = {"s": 45, "marker": "s", "clip_on": False}
    key["transform"] = ax.get_yaxis_transform()
    ax.scatter(np.full(n_places, -0.009), np.arange(n_places) + 0.5, c=colours[:n_places], **key)
    if last_is_away:
        ax.scatter(-0.009, n_places + 0.5, **key | canvas.AWAY)
        ax.axhline(n_places, color="black", linewidth=0.6)
    ax.set_ylim(len(colours) + 0.1, 0)


def _draw_calendar(
    ax: Axes, grid: _Grid, colours: np.ndarray, seen: np.ndarray, absent: np.ndarray
) -> None:
    n_rows, n_columns = min(grid.period, _MAX_ROWS), min(grid.n_days, _MAX_COLUMNS)
    cells = grid.phases * n_rows // grid.period * n_columns + grid.days * n_columns // grid.n_days
    sizes = np.bincount(cells, minlength=n_rows * n_columns)
    present = np.maximum(np.bincount(cells, ~absent, len(sizes)), 1)
    ink = [np.bincount(cells, 1 - part, len(sizes)) / present for part in colours.T]
    if absent.any():  # the hatching lies behind, and shows through by the share of time away
        ax.axhspan(0, 24, zorder=-1, **canvas.AWAY).set_edgecolor("0.8")
        ink.append(np.bincount(cells, absent, len(sizes)) / np.maximum(sizes, 1))
    image = np.clip(1 - np.stack(ink, axis=-1), 0, 1).reshape(n_rows, n_columns, -1)
    ax.imshow(image, aspect="auto", extent=(0, grid.n_days, 24, 0), interpolation="nearest")
    if seen.sum() <= _MAX_DOTS:
        hours = (grid.phases[seen] + 0.5) * 24 / grid.period
        size = np.clip(400 / grid.n_days, 1.5, 3)
        ax.plot(grid.days[seen] + 0.5, hours, "k.", markersize=size, markeredgewidth=0)
    ax.set_yticks(range(0, 25, 6), [f"{hour:02}:00" for hour in range(0, 25, 6)])
