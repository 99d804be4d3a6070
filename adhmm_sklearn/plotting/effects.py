"""A forest plot of the effects on moving and on being seen."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from adhmm_sklearn.plotting import canvas
from adhmm_sklearn.subjectwise.ratios import Effects


def effects_size(n_terms: int) -> tuple[float, float]:
    """Give a size for the figure, in inches."""
    return 8, 1.3 + 0.5 * n_terms


def plot_effects(effects: Effects, ax: Axes | None = None) -> Sequence[Axes]:
    """Draw each ratio with its interval on a log scale, and what counting gives beside it."""
    rows = np.arange(len(effects.terms))
    axes = canvas.two_axes(ax, effects_size(len(rows)), 1, 2)
    titles = "Moving: times as often", "Being seen: times as often"
    for own, coef, margins, title in zip(axes, effects.coef, effects.margins, titles, strict=True):
        own.axvline(0, color=canvas.GREY, linewidth=0.8, linestyle="--")
        own.errorbar(coef, rows, xerr=margins, fmt="o", label="the model, with its 95% interval")
        own.set(title=title, ylim=(len(rows) - 0.4, -0.5), yticks=[])
    axes[0].plot(
        effects.counted, rows + 0.25, "x", color=canvas.GREY, label="counting changes of place"
    )
    names = [
        term.covariate if term.level is None else f"{term.column} against {term.reference}"
        for term in effects.terms
    ]
    axes[0].set_yticks(rows, [canvas.label(name) for name in names], parse_math=False)
    for own in axes:
        own.margins(x=0.15)
        locator = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])  # so that no tick falls just beside 1
        ratios = np.array(locator.tick_values(*np.exp(np.clip(own.get_xlim(), -30, 30))))
        limits, ticks = own.get_xlim(), np.log(np.append(ratios[ratios > 0], 1))
        own.set(xticks=np.unique(ticks.round(12)), xlim=limits)
        own.xaxis.set_major_formatter(FuncFormatter(lambda log, _: f"{np.exp(log):.6g}"))
    axes[0].figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return axes
