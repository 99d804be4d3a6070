"""What happens at each time of day: the activity curves, and the main moves."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.plotting import canvas

_CURVES_SIZE = (10, 3)


class ActivityDisplay:
    """A plot of the chance to be seen, and the chance to leave, at each step of the period.

    Parameters
    ----------
    seen, leaving : array-like of shape (P, N)
        The two chances, for each phase and state.
    labels : sequence of length N, optional
        The names of the states.
    steps_per_day : int, optional
        The number of steps in a day. With it, a period of a day or a week is labelled by the clock.

    Attributes
    ----------
    axes_ : list of two Axes
        The panel of being seen and the panel of leaving.
    figure_ : Figure
        The figure that holds the axes.

    Examples
    --------
    In this model, which is set by hand, the subject is most active at noon, and leaves the shop
    sooner than home.

    >>> import matplotlib.pyplot as plt
    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> from adhmm_sklearn.activity import raised_cosine
    >>> from adhmm_sklearn.plotting import ActivityDisplay
    >>> day = raised_cosine(24)
    >>> model = ActivityDrivenHMM(transition_activity=day, emission_activity=day, period=24)
    >>> model.startprob_ = [1, 0]
    >>> model.transition_rates_ = [[0, 0.1], [0.4, 0]]
    >>> model.emission_rates_ = [[0.3, 0], [0, 0.3]]
    >>> display = ActivityDisplay.from_estimator(model, labels=["home", "shop"], steps_per_day=24)
    >>> display.leaving[12]
    array([0.1, 0.4])
    >>> plt.show()
    """

    def __init__(
        self,
        seen: ArrayLike,
        leaving: ArrayLike,
        *,
        labels: Sequence[Any] | None = None,
        steps_per_day: int | None = None,
    ) -> None:
        self.seen, self.leaving = np.asarray(seen), np.asarray(leaving)
        self.labels = canvas.state_labels(labels, self.seen.shape[1])
        self.steps_per_day = steps_per_day

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        states: Sequence[int] | None = None,
        labels: Sequence[Any] | None = None,
        steps_per_day: int | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot a model's activity curves, multiplied by its rates.

        Parameters
        ----------
        estimator : ActivityDrivenHMM
            The model, fitted or set by hand.
        states : sequence of int, optional
            The states to show. By default all are shown, and those after the ninth are thin and
            grey.
        labels : sequence of length N, optional
            The names of all the model's states.
        steps_per_day : int, optional
            The number of steps in a day, with which the axis is labelled by the clock.
        ax : Axes or pair of Axes, optional
            Two axes to draw on, or one that is replaced by two. By default a new figure is made.

        Returns
        -------
        ActivityDisplay
            The display, which has been drawn.
        """
        parameters = parameters_of(estimator)
        labels = canvas.state_labels(labels, parameters.n_states)
        states = list(range(parameters.n_states) if states is None else states)
        channels = parameters.transition, parameters.emission
        leaving, seen = ((each.activity * each.totals)[:, states] for each in channels)
        shown = [labels[state] for state in states]
        return cls(seen, leaving, labels=shown, steps_per_day=steps_per_day).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            Two axes to draw on, or one that is replaced by two. By default a new figure is made.

        Returns
        -------
        ActivityDisplay
            The display, which has been drawn.
        """
        self.axes_ = canvas.two_axes(ax, _CURVES_SIZE, 1, 2)
        self.figure_ = self.axes_[0].figure
        lines = self._draw(self.axes_[0], self.seen, "Chance to be seen in a step")
        lines = self._draw(self.axes_[1], self.leaving, "Chance to leave in a step") or lines
        if lines:
            names = [canvas.label(name) for name in self.labels[: len(canvas.COLOURS)]]
            names += [f"{len(lines) - len(names):,} more"] * (len(lines) > len(names))
            legend = self.axes_[1].legend(
                lines[: len(names)], ["?"] * len(names), loc="upper left", bbox_to_anchor=(1, 1)
            )
            # Set afterwards, because a legend drops labels that begin with an underscore.
            for text, name in zip(legend.get_texts(), names, strict=True):
                text.set(text=name, **canvas.AS_TEXT)
        return self

    def _draw(self, ax: Axes, chances: np.ndarray, title: str) -> list[Any]:
        """Draw one panel, and give its lines if they differ by state."""
        alike = np.allclose(chances, chances[:, :1], rtol=1e-6, atol=0)
        steps = np.arange(-1, len(chances) + 1) + 0.5
        padded = np.pad(chances[:, :1] if alike else chances, [(1, 1), (0, 0)], mode="edge")
        lines = ax.plot(steps, padded, color="0.75", linewidth=0.6, zorder=1.9)
        for line, colour in zip(lines, ["black"] if alike else canvas.COLOURS, strict=False):
            line.set(color=colour, linewidth=1.6, zorder=2)
        canvas.mark_phases(ax, len(chances), self.steps_per_day)
        ax.set(title=title + ", anywhere" * alike, ylim=(0, 1.05 * chances.max() or 1))
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        ax.grid(alpha=0.3)
        return [] if alike else lines


class MovesDisplay:
    """A plot of the times at which the main moves are made.

    Each move has a row, which is shaded relative to its own peak.

    Parameters
    ----------
    moves : sequence of (origin, destination)
        The names of the two ends of each move.
    counts : array-like of shape (n_moves, P)
        The expected number of each move at each phase.
    steps_per_day : int, optional
        The number of steps in a day. With it, a period of a day or a week is labelled by the clock.

    Attributes
    ----------
    ax_ : Axes
        The axes that were drawn on.
    figure_ : Figure
        The figure that holds the axes.

    Examples
    --------
    A simulated person goes to work in the morning, and home in the afternoon.

    >>> import matplotlib.pyplot as plt
    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM
    >>> from adhmm_sklearn.plotting import MovesDisplay
    >>> times = pd.date_range("2024-04-01", periods=100, freq="5h")
    >>> places = ["work" if 9 <= time.hour < 17 else "home" for time in times]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": places})
    >>> model = SubjectwiseHMM(EventBinner(step="1h"), period="day", check=False).fit(log)
    >>> hmm, X, labels = model.estimators_["Ann"], model.bin(log)["Ann"], model.places_["Ann"]
    >>> display = MovesDisplay.from_estimator(hmm, X, n_moves=2, labels=labels, steps_per_day=24)
    >>> plt.show()
    """

    def __init__(
        self,
        moves: Sequence[tuple[Any, Any]],
        counts: ArrayLike,
        *,
        steps_per_day: int | None = None,
    ) -> None:
        self.moves, self.counts, self.steps_per_day = moves, np.asarray(counts), steps_per_day

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        n_moves: int = 12,
        labels: Sequence[Any] | None = None,
        steps_per_day: int | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the moves that a model expects most often in X.

        Parameters
        ----------
        estimator : ActivityDrivenHMM
            The fitted model.
        X : array-like or DataFrame
            The records, as in `ActivityDrivenHMM.fit`.
        n_moves : int, default=12
            The most moves to show.
        labels : sequence of length N, optional
            The names of the states.
        steps_per_day : int, optional
            The number of steps in a day, with which the axis is labelled by the clock.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        MovesDisplay
            The display, which has been drawn.
        """
        flows = estimator.expected_flows(X, as_sparse=True)
        totals = sum(flows[1:], flows[0]).tocoo()
        if not totals.data.any():
            raise ValueError("The model expects no move in X, so there is nothing to plot.")
        main = np.argsort(-totals.data, kind="stable")[: check_count("n_moves", n_moves)]
        origins, destinations = totals.row[main], totals.col[main]
        labels = canvas.state_labels(labels, totals.shape[0])
        moves = [(labels[i], labels[j]) for i, j in zip(origins, destinations, strict=True)]
        counts = np.column_stack([flow[origins, destinations] for flow in flows])
        return cls(moves, counts, steps_per_day=steps_per_day).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        MovesDisplay
            The display, which has been drawn.
        """
        self.ax_ = ax = canvas.one_axes(ax, (10, max(0.6 + 0.23 * len(self.moves), 1.4)))
        self.figure_ = ax.figure
        (n_moves, period), rows = self.counts.shape, np.arange(len(self.moves))
        shades = self.counts / np.maximum(self.counts.max(axis=1, keepdims=True), 1e-300)
        extent = (0, period, n_moves - 0.5, -0.5)
        ax.imshow(shades, "Blues", aspect="auto", extent=extent, vmin=0, interpolation="nearest")
        ax.hlines(rows[1:] - 0.5, 0, period, color="white", linewidth=2)
        names = [
            canvas.left_to_right([canvas.label(end, 22) for end in move], " → ")
            for move in self.moves
        ]
        ax.set_yticks(rows, names, **canvas.AS_TEXT)
        totals = ax.secondary_yaxis("right")
        totals.set_yticks(rows, [f"{total:,.1f}" for total in self.counts.sum(axis=1)])
        totals.set_ylabel("expected moves")
        canvas.mark_phases(ax, period, self.steps_per_day)
        return self
