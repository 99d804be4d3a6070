"""Whether the stated probabilities came true on hidden sightings."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from adhmm_sklearn.plotting import canvas

RELIABILITY_SIZE = (3.9, 3.6)


class ReliabilityDisplay:
    """A plot of whether the stated probabilities came true on hidden sightings.

    Each point is a band of stated probability, and its height is the share that was placed right. A
    point below the diagonal means that the model was too sure. The point's area, and the number
    beside it, tell how many sightings it stands for.

    Parameters
    ----------
    bands : array-like of shape (n_bands, 3)
        The mean probability stated, the share placed right and the number hidden, as in
        `check_bands_` of `SubjectwiseHMM`.

    Attributes
    ----------
    ax_ : Axes
        The axes that were drawn on.
    line_ : Line2D
        The line through the points.
    figure_ : Figure
        The figure that holds the axes.

    Examples
    --------
    In these invented bands, the model is too sure at the top. For a fitted model, use
    `from_estimator`.

    >>> import matplotlib.pyplot as plt
    >>> from adhmm_sklearn.plotting import ReliabilityDisplay
    >>> bands = [(0.45, 0.46, 50), (0.7, 0.69, 120), (0.95, 0.8, 400)]
    >>> display = ReliabilityDisplay(bands).plot()
    >>> plt.show()
    """

    def __init__(self, bands: Sequence[Sequence[float]]) -> None:
        self.bands = np.asarray(bands, dtype=float)
        if self.bands.ndim != 2 or self.bands.shape[1] != 3:
            raise ValueError("bands needs a row of (stated, right, hidden) for each band.")

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> Self:
        """Plot the result of the check that a model made when it was fitted.

        Parameters
        ----------
        estimator : SubjectwiseHMM
            A model that was fitted with a check.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        ReliabilityDisplay
            The display, which has been drawn.
        """
        if not getattr(estimator, "check_bands_", None):
            raise ValueError(
                "This model was not checked. Fit a SubjectwiseHMM with check=True, on a log that "
                "is large enough."
            )
        return cls(estimator.check_bands_).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        ReliabilityDisplay
            The display, which has been drawn.
        """
        self.ax_ = ax = canvas.one_axes(ax, RELIABILITY_SIZE)
        self.figure_ = ax.figure
        stated, right, hidden = self.bands.T
        ax.axline((0, 0), slope=1, color="0.6", linestyle="--", linewidth=0.8)
        ax.text(0.04, 0.96, "too modest", color="0.4", va="top")
        ax.text(0.96, 0.04, "too sure", color="0.4", ha="right")
        (self.line_,) = ax.plot(stated, right, linewidth=1)
        areas = 8 + 160 * hidden / hidden.max()
        ax.scatter(stated, right, areas, clip_on=False, zorder=3)
        for x, y, n, area in zip(stated, right, hidden, areas, strict=True):
            offset = -2 - area**0.5 / 2, 2
            ax.annotate(f"{n:,.0f}", (x, y), offset, textcoords="offset points", ha="right")
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="probability stated", ylabel="share placed right")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        ax.spines[["top", "right"]].set_visible(False)
        return self
