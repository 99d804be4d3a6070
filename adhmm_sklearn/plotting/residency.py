"""How each subject's time is shared among its places."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from adhmm_sklearn.plotting import canvas

# By rank, so that a shade is never mistaken for a place's colour in another picture.
_FIRST, _LATER, _REST = "#1f5c99", ("#c6dbef", "#9ecae1"), "#dddddd"
# About so many capitals fit along a whole bar. A name is not shortened below the second number.
_LETTERS, _SHORTEST = 92, 10


class ResidencyDisplay:
    """A plot of how each subject's time is shared among its places.

    Each subject has a bar, in which the place with most time comes first. Places whose part is too
    narrow for their name are grey. Time out of range is hatched, and comes last.

    Parameters
    ----------
    residency : DataFrame
        The columns `subject`, `place` and `hours`, as from `SubjectwiseHMM.residency`.
    away : label, optional
        The label that means being out of range.

    Attributes
    ----------
    ax_ : Axes
        The axes that were drawn on.
    figure_ : Figure
        The figure that holds the axes.

    Examples
    --------
    A simulated person spends a third of the time at work.

    >>> import matplotlib.pyplot as plt
    >>> import pandas as pd
    >>> from adhmm_sklearn import EventBinner, SubjectwiseHMM
    >>> from adhmm_sklearn.plotting import ResidencyDisplay
    >>> times = pd.date_range("2024-04-01", periods=100, freq="5h")
    >>> places = ["work" if 9 <= time.hour < 17 else "home" for time in times]
    >>> log = pd.DataFrame({"subject": "Ann", "time": times, "place": places})
    >>> model = SubjectwiseHMM(EventBinner(step="1h"), check=False).fit(log)
    >>> display = ResidencyDisplay.from_estimator(model, log)
    >>> plt.show()
    """

    def __init__(self, residency: pd.DataFrame, *, away: Any = None) -> None:
        canvas.check_columns(residency, "residency", ["subject", "place", "hours"])
        self.residency, self.away = residency, away

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        subjects: Sequence[Any] | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the time that the subjects of a log spent at each place.

        Parameters
        ----------
        estimator : SubjectwiseHMM
            The fitted model.
        X : DataFrame of shape (n_events, n_columns)
            The event log.
        subjects : sequence, optional
            The subjects to show. By default all are shown.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        ResidencyDisplay
            The display, which has been drawn.
        """
        residency = estimator.residency(X)
        if subjects is not None:
            residency = residency[residency["subject"].isin(subjects)]
        return cls(residency, away=estimator.away_).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        ResidencyDisplay
            The display, which has been drawn.
        """
        groups = list(self.residency.groupby("subject", sort=False, observed=True))
        self.ax_ = ax = canvas.one_axes(ax, (10, 0.9 + 0.27 * len(groups)))
        self.figure_ = ax.figure
        key: dict[str, Any] = {}
        for row, (_, own) in enumerate(groups):
            key |= self._draw_bar(ax, row, own)
        names = [canvas.label(subject) for subject, _ in groups]
        ax.set_yticks(range(len(groups)), names, **canvas.AS_TEXT)
        ax.set(xlim=(0, 1), ylim=(len(groups) - 0.5, -0.5), xlabel="share of the subject's record")
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.spines[["top", "right", "left"]].set_visible(False)
        ax.tick_params(left=False)
        if key:
            handles = [Patch(label=name, **style) for name, style in key.items()]
            ax.legend(
                handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False
            )
        return self

    def _draw_bar(self, ax: Axes, row: int, own: pd.DataFrame) -> dict[str, Any]:
        """Draw one subject, and give the styles of the parts that need a key."""
        shares = own.set_index("place")["hours"] / own["hours"].sum()
        is_away = shares.index.isin([self.away])
        places, away = shares[~is_away].sort_values(ascending=False), shares[is_away].sum()
        left, n_main = 0.0, 0
        for place, share in places.items():
            room = int(share * _LETTERS)
            name = canvas.label(place, max(room, _SHORTEST))
            if len(name) > room:
                break
            shade, ink = (_LATER[n_main % 2], "black") if n_main else (_FIRST, "white")
            ax.barh(row, share, left=left, facecolor=shade, edgecolor="white")
            text = f"{name} {share:.0%}" if len(name) + 4 <= room else name
            ax.text(left + share / 2, row, text, c=ink, ha="center", va="center", **canvas.AS_TEXT)
            left, n_main = left + share, n_main + 1
        key: dict[str, Any] = {}
        for name, share, style in [
            (
                "places with less time",
                places.iloc[n_main:].sum(),
                {"facecolor": _REST, "edgecolor": "white"},
            ),
            (canvas.away_label(self.away), away, canvas.AWAY),
        ]:
            if share > 0:
                ax.barh(row, share, left=left, **style)
                key[name], left = style, left + share
        return key
