"""What happens at each time of day: the activity curves, and the main moves."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from adhmm_sklearn.estimator.parameters import parameters_of
from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.plotting import canvas

CURVES_SIZE = (10, 3)


class ActivityDisplay:
    """The chance in one step to be seen and to leave, over the period.

    Parameters
    ----------
    seen, leaving : array-like of shape (P, N)
    labels : sequence of length N, optional
    steps_per_day : int, optional
        With it, a period of a day or a week is labelled by the clock.

    Attributes
    ----------
    axes_ : list of two Axes
    figure_ : Figure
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
        """Plot the curves of an `ActivityDrivenHMM`, times its rates.

        Parameters
        ----------
        estimator : ActivityDrivenHMM
        states : sequence of int, optional
            The states to show, by default all. Those after the ninth are thin and grey.
        labels : sequence of length N, optional
        steps_per_day : int, optional
        ax : Axes or pair of Axes, optional
        """
        parameters = parameters_of(estimator)
        labels = canvas.state_labels(labels, parameters.n_states)
        states = list(range(parameters.n_states) if states is None else states)
        channels = parameters.transition, parameters.emission
        leaving, seen = ((each.activity * each.totals)[:, states] for each in channels)
        shown = [labels[state] for state in states]
        return cls(seen, leaving, labels=shown, steps_per_day=steps_per_day).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a pair of axes, or in the place of one."""
        self.axes_ = canvas.two_axes(ax, CURVES_SIZE, 1, 2)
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
    """When the main moves are made: a row for each, shaded relative to its own peak.

    Parameters
    ----------
    moves : sequence of (origin, destination)
    counts : array-like of shape (n_moves, P)
        Expected moves at each phase.
    steps_per_day : int, optional
        With it, a period of a day or a week is labelled by the clock.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure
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
        """Plot the largest of an `ActivityDrivenHMM`'s `expected_flows` in X.

        Parameters
        ----------
        estimator : ActivityDrivenHMM
        X : array-like or data frame
        n_moves : int
        labels : sequence of length N, optional
        steps_per_day : int, optional
        ax : Axes, optional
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
        """Draw on the axes."""
        self.ax_ = ax = canvas.one_axes(ax, moves_size(len(self.moves)))
        self.figure_ = ax.figure
        (n_moves, period), rows = self.counts.shape, np.arange(len(self.moves))
        shades = self.counts / np.maximum(self.counts.max(axis=1, keepdims=True), 1e-300)
        extent = (0, period, n_moves - 0.5, -0.5)
        ax.imshow(shades, "Blues", aspect="auto", extent=extent, vmin=0, interpolation="nearest")
        ax.hlines(rows[1:] - 0.5, 0, period, color="white", linewidth=2)
        names = [" → ".join(canvas.label(end, 22) for end in move) for move in self.moves]
        ax.set_yticks(rows, names, **canvas.AS_TEXT)
        totals = ax.secondary_yaxis("right")
        totals.set_yticks(rows, [f"{total:,.1f}" for total in self.counts.sum(axis=1)])
        totals.set_ylabel("expected moves")
        canvas.mark_phases(ax, period, self.steps_per_day)
        return self


def moves_size(n_moves: int) -> tuple[float, float]:
    """Give the inches that a `MovesDisplay` needs."""
    return 10, max(0.6 + 0.23 * n_moves, 1.4)
