"""A forest plot of the effects on moving and on being seen."""

import sys
from collections.abc import Sequence
from itertools import count

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from adhmm_sklearn.events.terms import groups_of
from adhmm_sklearn.plotting import canvas
from adhmm_sklearn.subjectwise.ratios import Effects
from adhmm_sklearn.summaries.lanes import GREY


def effects_size(n_terms: int) -> tuple[float, float]:
    """Give a size for the figure, in inches."""
    return 8, 1.3 + 0.65 * n_terms


def plot_effects(effects: Effects, ax: Axes | None = None) -> Sequence[Axes]:
    """Draw each ratio with its interval on a log scale, and what counting gives beside it."""
    effects = effects.shown()
    rows = np.arange(len(effects.terms))
    axes = canvas.two_axes(ax, effects_size(len(rows)), 1, 2)
    titles = "Moving: times as often", "Being seen: times as often"
    for own, coef, margins, title in zip(axes, effects.coef, effects.margins, titles, strict=True):
        own.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
        has = ~np.isnan(margins)
        label = "the model, with its 95% interval" if has.any() else None
        own.errorbar(coef[has], rows[has], xerr=margins[has], fmt="o", color="C0", label=label)
        label = None if has.all() else "the model, with no interval: not to be trusted"
        own.plot(coef[~has], rows[~has], "o", color="C0", fillstyle="none", label=label)
        own.set(title=title, ylim=(len(rows) - 0.4, -0.5), yticks=[])
    axes[0].plot(effects.counted, rows + 0.25, "x", color=GREY, label="counting changes of place")
    axes[0].set_yticks(rows, _labels(effects), parse_math=False)
    for own in axes:
        own.margins(x=0.15)
        limits = own.get_xlim()
        own.set(xticks=_ticks(*np.clip(limits, -30, 30)), xlim=limits)
        own.xaxis.set_major_formatter(FuncFormatter(lambda log, _: f"{np.exp(log):.6g}"))
    entries = (zip(*own.get_legend_handles_labels(), strict=True) for own in axes)
    handles = {label: handle for own in entries for handle, label in own}
    axes[0].figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=2, frameon=False
    )
    return axes


def _ticks(low: float, high: float) -> np.ndarray:
    """Place a few round ratios, and 1, between two logarithms."""
    if (decades := (high - low) / np.log(10)) < 0.7:
        locator = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])  # so that no tick falls just beside 1
        ratios = np.array(locator.tick_values(np.exp(low), np.exp(high)))
    else:
        powers = 10.0 ** (np.arange(-13, 14) * np.ceil(decades / 4))
        ratios = np.outer(powers, [1, 2, 5] if decades < 2 else [1]).ravel()
    return np.unique(np.log(np.append(ratios[ratios > 0], 1)).round(12))


def _labels(effects: Effects) -> list[str]:
    """Give the covariate, the group and the reference a line each, so that none is cut out."""
    labels = []
    for k, term in enumerate(effects.terms):
        lines = [canvas.label(term.covariate)]
        if term.level is not None:
            groups = groups_of(effects.terms, term.covariate)
            # Long names may differ only in the middle, which a label leaves out.
            width = next(w for w in count(28, 4) if _are_distinct(groups, w))
            names = [canvas.label(name, width) for name in (term.level, term.reference)]
            if effects.sizes is not None and not effects.varies[k]:
                names = [
                    f"{name} (n = {n:,})"
                    for name, n in zip(names, effects.sizes[:, k], strict=True)
                ]
            lines = [f"{lines[0]}:", names[0], f"against {names[1]}"]
        labels.append("\n".join(lines))
    return labels


def _are_distinct(names: list[str], width: int) -> bool:
    whole = {canvas.label(name, sys.maxsize) for name in names}
    return len({canvas.label(name, width) for name in names}) == len(whole)
