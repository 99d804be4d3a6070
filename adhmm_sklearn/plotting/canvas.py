"""What the displays share: axes, colours, the clock, and users' text."""

import io
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from unicodedata import bidirectional

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.layout_engine import ConstrainedLayoutEngine

from adhmm_sklearn.estimator.settings import check_count
from adhmm_sklearn.summaries.lanes import PALETTE, WEEKDAYS

# More would be too many for a legend.
COLOURS = PALETTE[:9]
# Being out of range is no place, so it is hatched and has no colour.
AWAY: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.55", "hatch": "////", "linewidth": 0}
# Without these, a label such as $a$ would be typeset or run through TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def one_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Give the caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    # Importing pyplot chooses a window system, which a report has no use for.
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def two_axes(ax: Any, size: tuple[float, float], *grid: int, **ratios: Any) -> Sequence[Axes]:
    """Give the caller's pair of axes, or two that take the place of one."""
    if ax is not None and not isinstance(ax, Axes):
        if np.size(ax) != 2:
            raise ValueError(f"ax must be one Axes or two, but there are {np.size(ax)}.")
        return list(np.ravel(ax))
    whole: Any = one_axes(ax, size)
    if whole.get_subplotspec() is None:
        raise ValueError("These axes are no subplot, so they cannot be divided. Pass two as ax.")
    figure, cells = whole.figure, whole.get_subplotspec().subgridspec(*grid, **ratios)
    whole.remove()
    return [figure.add_subplot(cells[i]) for i in range(2)]


def label(value: Any, width: int = 28) -> str:
    """Show a user's label on one line, shortened in the middle since endings often differ."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"


def left_to_right(parts: Sequence[str], joint: str) -> str:
    """Join labels in this order on the page, even if they are written from right to left."""
    is_mixed = any(bidirectional(letter) in ("R", "AL", "AN") for part in parts for letter in part)
    mark = "\N{LEFT-TO-RIGHT MARK}" * is_mixed
    return joint.join(mark + part + mark for part in parts)


def away_label(away: Any) -> str:
    """Name being out of range, so that it is not taken for a place."""
    return f"{label(away)} (out of range)"


def check_columns(frame: Any, name: str, columns: list[str]) -> None:
    """Refuse a frame that lacks some of the columns."""
    if not set(columns) <= set(getattr(frame, "columns", ())):
        raise ValueError(f"{name} must be a data frame with the columns {', '.join(columns)}.")


def lacks_letters(labels: Iterable[Any]) -> bool:
    """Tell whether the pictures' font cannot draw some of these labels."""
    letters = get_font(findfont("DejaVu Sans")).get_charmap()
    return any(ord(letter) not in letters for each in labels for letter in label(each))


def state_labels(labels: Sequence[Any] | None, n_states: int) -> list[Any]:
    """Check that there is a label for each state, or make them."""
    if labels is None:
        return [f"state {state}" for state in range(n_states)]
    if len(labels) != n_states:
        raise ValueError(f"There are {len(labels)} labels for {n_states} states. Give one each.")
    return list(labels)


def mark_phases(ax: Axes, period: int, steps_per_day: int | None) -> None:
    """Label an x axis that counts the steps of a period, by the clock if that is known."""
    days = period / check_count("steps_per_day", steps_per_day) if steps_per_day else None
    if days == 1:
        hours = np.arange(0, 25, 6)
        ax.set_xticks(hours * period / 24, [f"{hour:02}:00" for hour in hours])
    elif days == 7:
        ax.set_xticks(np.arange(8) * period / 7, [""] * 8)
        ax.set_xticks((np.arange(7) + 0.5) * period / 7, WEEKDAYS, minor=True)
        ax.tick_params("x", which="minor", length=0)
    else:
        ax.set_xlabel("step of the period")
    ax.set_xlim(0, period)


def as_png(draw: Callable[..., Any], size: tuple[float, float]) -> bytes:
    """Call ``draw(ax=...)`` off screen, whatever the user's Matplotlib settings are."""
    with mpl.style.context(["default", {"font.size": 9, "axes.titlesize": 10}]):
        figure = Figure(size, layout="constrained")
        draw(ax=figure.add_subplot())
        # With the layout settled, saving draws the figure once and not twice.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100, metadata={"Software": None})
    return picture.getvalue()
