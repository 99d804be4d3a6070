"""Places where they lie, and the moves between them. There is no base map."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import ArrowStyle, FancyArrowPatch
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.plotting import canvas
from adhmm_sklearn.subjectwise.models import Models

MAP_SIZE = (7, 5)
MAX_ARROWS = 20
_MAX_NAMES = 15
_KM_PER_DEGREE = 111.2
# An arrow for fewer moves, or for under this share of the largest, would be mostly noise.
_LEAST_MOVES, _LEAST_SHARE = 0.5, 0.02
# Places nearer than this many points cannot be told apart, by an arrow or by their names.
_NEAR = 8
# Of circles, in square points. A place with the least is named only if it has an arrow.
_LEAST_AREA, _MOST_AREA = 5, 400


class MapDisplay:
    """A map of the places, with arrows for the main moves between them.

    The area of a place's circle is the time spent there. An arrow is wider the more moves it stands
    for. It is left out if it is too short to see, or stands for under half a move. Whatever has no
    coordinates is not drawn, and that includes "away". North is up, and the scale is true at the
    middle latitude.

    Parameters
    ----------
    places : DataFrame of shape (n_places, 3)
        The columns `place`, `latitude` and `longitude`.
    residency : DataFrame
        The columns `place` and `hours`, as from `SubjectwiseHMM.residency`. Places that it lacks
        are left out.
    flows : DataFrame
        The columns `origin`, `destination` and `moves`, as from `SubjectwiseHMM.flows`. With time
        away, ``trips=True`` gives arrows to the moves that pass out of range too.
    n_moves : int, default=20
        The most arrows to draw.

    Attributes
    ----------
    ax_ : Axes
        The axes that were drawn on.
    circles_ : PathCollection
        The circles of the places.
    arrows_ : dict
        The patch of each (origin, destination) that is drawn.
    figure_ : Figure
        The figure that holds the axes.

    Examples
    --------
    A simulated person goes to work and back every day.

    >>> import matplotlib.pyplot as plt
    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM
    >>> from adhmm_sklearn.plotting import MapDisplay
    >>> times = pd.date_range("2024-04-01", periods=100, freq="5h")
    >>> places = ["work" if 9 <= time.hour < 17 else "home" for time in times]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": places})
    >>> table = pd.DataFrame(
    ...     {"place": ["home", "work"], "latitude": [50.88, 50.85], "longitude": [4.35, 4.42]}
    ... )
    >>> model = SubjectwiseHMM(EventBinner(step="1h"), places=table, check=False).fit(log)
    >>> display = MapDisplay.from_estimator(model, log)
    >>> sorted(display.arrows_)
    [('home', 'work'), ('work', 'home')]
    >>> plt.show()
    """

    def __init__(
        self,
        places: pd.DataFrame,
        residency: pd.DataFrame,
        flows: pd.DataFrame,
        *,
        n_moves: int = MAX_ARROWS,
    ) -> None:
        canvas.check_columns(places, "places", ["place", "latitude", "longitude"])
        canvas.check_columns(residency, "residency", ["place", "hours"])
        canvas.check_columns(flows, "flows", ["origin", "destination", "moves"])
        self.places, self.residency, self.flows = places, residency, flows
        self.n_moves = check_count("n_moves", n_moves)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, n_moves: int = MAX_ARROWS, ax: Axes | None = None
    ) -> Self:
        """Map the time spent at each place in a log, and the moves between the places.

        Parameters
        ----------
        estimator : SubjectwiseHMM
            The model, fitted with `places` that have coordinates.
        X : DataFrame of shape (n_events, n_columns)
            The event log.
        n_moves : int, default=20
            The most arrows to draw.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        MapDisplay
            The display, which has been drawn.
        """
        table = next(iter(Models.of(estimator).spaces.values())).table
        if not table.positions:
            raise ValueError("A map needs coordinates. Fit with places=, a table that has them.")
        rows = [(place, *table.coordinates(place)) for place in table.positions]
        places = pd.DataFrame(rows, columns=["place", "latitude", "longitude"])
        return cls(places, estimator.residency(X), estimator.flows(X), n_moves=n_moves).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        MapDisplay
            The display, which has been drawn.
        """
        points = self._points()
        self.ax_ = ax = canvas.one_axes(ax, MAP_SIZE)
        self.figure_ = ax.figure
        scale = _frame(ax, points)
        self.circles_ = ax.scatter(
            points["x"], points["y"], points["area"], "#9ecae1", edgecolors="#1f5c99", lw=0.6
        )
        ax.apply_aspect()
        points[["u", "v"]] = ax.transData.transform(points[["x", "y"]]) * 72 / ax.figure.dpi
        self.arrows_ = self._draw_arrows(ax, points)
        ends = points.index.isin([end for pair in self.arrows_ for end in pair])
        _name(ax, points[ends | (points["area"] > _LEAST_AREA)], scale.get_window_extent())
        return self

    def _points(self) -> pd.DataFrame:
        """Give each place's x and y in degrees and its area in points, the largest first."""
        hours = self.residency.groupby("place", sort=False, observed=True)["hours"].sum()
        known = self.places.dropna(subset=["latitude", "longitude"]).drop_duplicates("place")
        known = known[known["place"].isin(hours.index)].set_index("place")
        if known.empty:
            raise ValueError("No place of the residency has coordinates. Use the same labels.")
        # Longitudes are taken near their mean direction, so the date line does not split a map.
        east = known["longitude"].astype(float)
        middle = np.angle(np.exp(1j * np.radians(east)).sum(), deg=True)
        hours = hours.reindex(known.index)
        columns = {
            "x": middle + (east - middle + 180) % 360 - 180,
            "y": known["latitude"].astype(float),
            "area": np.maximum(_MOST_AREA * hours / (hours.max() or 1), _LEAST_AREA),
        }
        return pd.DataFrame(columns).sort_values("area", ascending=False, kind="stable")

    def _draw_arrows(self, ax: Axes, points: pd.DataFrame) -> dict[tuple[Any, Any], Any]:
        ends = ["origin", "destination"]
        flows = self.flows[self.flows[ends].isin(list(points.index)).all(axis=1)]
        moves = flows.groupby(ends, sort=False, observed=True)["moves"].sum()
        moves = moves[(moves >= _LEAST_MOVES) & (moves >= _LEAST_SHARE * moves.max())]
        spots = dict(zip(points.index, points.itertuples(), strict=True))
        arrows: dict[tuple[Any, Any], Any] = {}
        for pair, share in (moves / moves.max()).sort_values(ascending=False).items():
            start, end = map(spots.get, pair)
            if _distance(start, end) >= _NEAR and len(arrows) < self.n_moves:
                arrows[pair] = ax.add_patch(_arrow(start, end, 0.5 + 4 * share))
        return arrows


def _distance(a: Any, b: Any) -> float:
    """Give the distance of two places on the paper, in points."""
    return float(np.hypot(a.u - b.u, a.v - b.v))


def _arrow(start: Any, end: Any, width: float) -> FancyArrowPatch:
    # It runs from rim to rim, unless the circles leave it too little room.
    most = (_distance(start, end) - _NEAR) / 2
    return FancyArrowPatch(
        (start.x, start.y),
        (end.x, end.y),
        arrowstyle=ArrowStyle(
            "simple", head_length=4 + width, head_width=3 + 1.5 * width, tail_width=width
        ),
        connectionstyle="arc3,rad=0.2",  # so that the two directions lie apart
        shrinkA=min(start.area**0.5 / 2, most),
        shrinkB=min(end.area**0.5 / 2, most),
        facecolor="#d95f02",
        linewidth=0,
        alpha=0.75,
    )


def _frame(ax: Axes, points: pd.DataFrame) -> Text:
    """Set limits with a margin, in true proportion, and draw a scale. Give the scale's label."""
    low, high = points[["x", "y"]].min().to_numpy(), points[["x", "y"]].max().to_numpy()
    middle = (low + high) / 2
    km = _KM_PER_DEGREE * np.array([max(np.cos(np.radians(middle[1])), 0.01), 1])
    shape = np.array([1.4, 1])
    sides = shape * 1.25 * (((high - low) * km / shape).max() or 1)
    left, bottom = middle - sides / km / 2
    right, top = middle + sides / km / 2
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect=km[1] / km[0])
    ax.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
    ax.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS") if abs(y) <= 90 else "")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4))
    ax.tick_params(colors="0.4")

    unit = 10 ** np.floor(np.log10(sides[0] / 4))
    length = max(n * unit for n in (1, 2, 5) if n * unit <= sides[0] / 4 or n == 1)
    ax.plot([0.03, 0.03 + length / sides[0]], [0.03] * 2, "k", transform=ax.transAxes)
    text = f"{length:,.0f} km" if length >= 1 else f"{length * 1000:g} m"
    return ax.text(0.03, 0.045, text, transform=ax.transAxes)


def _degrees(value: float, letters: str) -> str:
    value = round(value, 6)
    return f"{abs(value):.9g}°{letters[int(value < 0)] if value else ''}"


def _name(ax: Axes, points: pd.DataFrame, scale: Bbox) -> None:
    """Name each place above or below its circle, unless a larger one or the scale is in the way."""
    named: list[Any] = []
    taken = [scale]
    for spot in points.itertuples():
        if len(named) == _MAX_NAMES:
            break
        if any(_distance(spot, other) < _NEAR for other in named):
            continue
        # Outwards first, since arrows mostly leave towards the middle.
        for side in (1, -1) if spot.y >= np.mean(ax.get_ylim()) else (-1, 1):
            text = ax.annotate(
                canvas.label(spot.Index, 20),
                (spot.x, spot.y),
                (0, side * (spot.area**0.5 / 2 + 1.5)),
                textcoords="offset points",
                ha="center",
                va="bottom" if side > 0 else "top",
                bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
                in_layout=False,
                **canvas.AS_TEXT,
            )
            box = text.get_window_extent()
            if not box.count_overlaps(taken):
                named.append(spot)
                circle = Bbox([(spot.u, spot.v)] * 2).padded(spot.area**0.5 / 2)
                taken += [box, Bbox(circle.get_points() * ax.figure.dpi / 72)]
                break
            text.remove()
