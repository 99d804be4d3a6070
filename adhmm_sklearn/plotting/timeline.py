"""Where one subject was, and how sure that is."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.messages.text import quote, some
from adhmm_sklearn.plotting import canvas
from adhmm_sklearn.summaries.lanes import GREY, MAX_LANES, Lanes


class TimelineDisplay:
    """A plot of where one subject most probably was, and how sure that is.

    The upper panel has a lane for each place. The height of a bar is the probability, and ticks
    mark the sightings. The place with most time comes first, unless the subject passes through its
    places and seldom returns: then the lanes follow the order in which it was first seen at them.

    The lower panel is a calendar, in which each cell has the colour of its place and is paler where
    that is less sure. Dots mark the sightings there, unless there are thousands. Days that the
    timeline lacks are cut out, at a dashed line.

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
        lanes = Lanes(self.timeline, self.max_places, self.steps_per_day, self.away)
        height = min(2 * lanes.n_lanes + 1, max(lanes.n_lanes, 8))
        size = 10, 2.4 + 0.17 * height
        self.axes_ = upper, lower = canvas.two_axes(ax, size, 2, 1, height_ratios=[height, 11])
        self.figure_ = upper.figure
        rgb = lanes.rgb(canvas.COLOURS)
        _draw_lanes(upper, lanes, rgb)
        names = [canvas.label(place) for place in lanes.places]
        names += [f"({lanes.n_lumped:,} more places)"] * bool(lanes.n_lumped)
        names += [canvas.away_label(self.away)] * lanes.has_away
        upper.set_yticks(np.arange(len(names)) + 0.5, names, **canvas.AS_TEXT)
        if lanes.has_away:
            upper.get_yticklabels()[-1].set(style="italic", color=GREY)
        _draw_calendar(lower, lanes, rgb)
        ticks = lanes.ticks()
        for each in self.axes_:
            each.set_xticks([*ticks], [*ticks.values()])
            for cut in lanes.cuts().tolist():
                each.axvline(cut, color="black", linestyle="--", linewidth=0.8)
            each.set_xlim(0, lanes.n_days)
        upper.tick_params(labelbottom=False, left=False)
        upper.tick_params("y", pad=11)
        if lanes.n_days <= 3:
            hours = np.arange(0, 24 * lanes.n_days, 6)
            upper.set_xticks(hours / 24, [f"{hour % 24:02}:00" for hour in hours])
            upper.tick_params(labelbottom=True)
        return self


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


def _draw_lanes(ax: Axes, lanes: Lanes, rgb: np.ndarray) -> None:
    edges, heights, seen = lanes.bars()
    n_places = lanes.n_lanes - lanes.has_away
    for lane, colour in enumerate(rgb):
        floor = lane + 0.78
        tops = floor - 0.7 * np.append(heights[lane], 0)
        style = canvas.AWAY if lane == n_places else {"color": colour, "linewidth": 0}
        ax.fill_between(edges, floor, tops, step="post", **style)
    rows, columns = np.nonzero(seen)
    x = edges[columns] + edges[1] / 2
    ax.plot(x, rows + 0.89, "|", color="black", markersize=2.2, markeredgewidth=0.7)
    ax.hlines(np.arange(len(rgb)) + 0.78, 0, lanes.n_days, "0.85", linewidth=0.5, zorder=0)
    # A key beside each name, since a brief visit is too thin to show its colour.
    key: dict[str, Any] = {"s": 45, "marker": "s", "clip_on": False}
    key["transform"] = ax.get_yaxis_transform()
    ax.scatter(np.full(n_places, -0.009), np.arange(n_places) + 0.5, c=rgb[:n_places], **key)
    if lanes.has_away:
        ax.scatter(-0.009, n_places + 0.5, **key | canvas.AWAY)
        ax.axhline(n_places, color="black", linewidth=0.6)
    ax.set_ylim(len(rgb) + 0.1, 0)


def _draw_calendar(ax: Axes, lanes: Lanes, rgb: np.ndarray) -> None:
    if lanes.has_away:  # the hatching lies behind, and shows through by the share of time away
        ax.axhspan(0, 24, zorder=-1, **canvas.AWAY).set_edgecolor("0.8")
    extent = 0, lanes.n_days, 24, 0
    ax.imshow(lanes.calendar(rgb), aspect="auto", extent=extent, interpolation="nearest")
    size = np.clip(400 / lanes.n_days, 1.5, 3)
    ax.plot(*lanes.dots(), "k.", markersize=size, markeredgewidth=0)
    ax.set_yticks(range(0, 25, 6), [f"{hour:02}:00" for hour in range(0, 25, 6)])
