"""Whether a fit has converged, suits the records, and states probabilities that come true."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter
from numpy.typing import ArrayLike

from adhmm_sklearn.estimator.results import FitCheck
from adhmm_sklearn.inference.sampling import Comparison
from adhmm_sklearn.plotting import canvas

_RELIABILITY_SIZE = (3.9, 3.6)


class ConvergenceDisplay:
    """A plot of how a fit converged.

    It shows how far the penalised log-likelihood was below its best value at each E-step.

    Parameters
    ----------
    history : array-like of shape (n_steps,)
        The penalised log-likelihood at each E-step, as in a model's ``monitor_.history``.

    Attributes
    ----------
    ax_ : Axes
        The axes that were drawn on.
    line_ : Line2D
        The curve.
    figure_ : Figure
        The figure that holds the axes.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> from adhmm_sklearn.plotting import ConvergenceDisplay
    >>> model = ActivityDrivenHMM().fit([1, 0, 0, 1, 0, 2, 0, 0, 0, 2] * 20)
    >>> display = ConvergenceDisplay.from_estimator(model)
    >>> plt.show()
    """

    def __init__(self, history: ArrayLike) -> None:
        self.history = np.asarray(history, dtype=float)

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None, **kwargs: Any) -> Self:
        """Plot how the fit of a model converged.

        Parameters
        ----------
        estimator : ActivityDrivenHMM
            The fitted model.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        **kwargs
            The style of the line, as Matplotlib's ``plot`` takes it.

        Returns
        -------
        ConvergenceDisplay
            The display, which has been drawn.
        """
        if "monitor_" not in getattr(estimator, "__dict__", {}):
            raise ValueError("This model has no monitor_. Pass a fitted ActivityDrivenHMM.")
        return cls(list(estimator.monitor_.history)).plot(ax, **kwargs)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        **kwargs
            The style of the line, as Matplotlib's ``plot`` takes it.

        Returns
        -------
        ConvergenceDisplay
            The display, which has been drawn.
        """
        self.ax_ = ax = canvas.one_axes(ax, (6, 3.5))
        self.figure_ = ax.figure
        gaps = self.history.max(initial=-np.inf) - self.history
        (self.line_,) = ax.plot(np.arange(len(gaps)) + 1, gaps, **{"marker": ".", **kwargs})
        ax.set_yscale("symlog", linthresh=1e-3)
        ax.set(xlabel="E-steps kept", ylabel="penalised log-likelihood below the best")
        ax.set_ylim(0, max(2 * gaps.max(initial=1), ax.get_ylim()[1]))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.grid(alpha=0.3)
        return self


class FitCheckDisplay:
    """A plot of the records beside simulations from the model.

    One panel counts sightings by time of day, and the other counts silences by length. Counts
    outside the middle 95% of the simulations are red. One in twenty is so by chance, so each title
    gives the test of its panel as a whole.

    Parameters
    ----------
    check : FitCheck
        The result of `ActivityDrivenHMM.check_fit`.
    steps_per_day : int, optional
        The number of steps in a day. With it, a period of a day or a week is labelled by the clock.

    Attributes
    ----------
    axes_ : list of two Axes
        The panel of sightings and the panel of silences.
    figure_ : Figure
        The figure that holds the axes.

    Examples
    --------
    The simulated records have a daily rhythm. A model with no curves misses it, and the check
    shows that.

    >>> import matplotlib.pyplot as plt
    >>> from adhmm_sklearn import ActivityDrivenHMM
    >>> from adhmm_sklearn.activity import raised_cosine
    >>> from adhmm_sklearn.plotting import FitCheckDisplay
    >>> truth = ActivityDrivenHMM(emission_activity=raised_cosine(24), period=24)
    >>> truth.startprob_, truth.transition_rates_, truth.emission_rates_ = [1], [[0]], [[0.5]]
    >>> X, _ = truth.sample(60 * 24, random_state=0, with_time=True)
    >>> flat = ActivityDrivenHMM(period=24, random_state=0).fit(X)
    >>> display = FitCheckDisplay.from_estimator(flat, X, steps_per_day=24)
    >>> display.check.sightings.p_value
    0.005
    >>> plt.show()
    """

    def __init__(self, check: FitCheck, *, steps_per_day: int | None = None) -> None:
        self.check, self.steps_per_day = check, steps_per_day

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        steps_per_day: int | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Check a model against X, and plot the result.

        Parameters
        ----------
        estimator : ActivityDrivenHMM
            The fitted model.
        X : array-like or DataFrame
            The records, as in `ActivityDrivenHMM.fit`.
        steps_per_day : int, optional
            The number of steps in a day, with which the axis is labelled by the clock.
        ax : Axes or pair of Axes, optional
            Two axes to draw on, or one that is replaced by two. By default a new figure is made.
        **kwargs
            Further arguments of `ActivityDrivenHMM.check_fit`.

        Returns
        -------
        FitCheckDisplay
            The display, which has been drawn.
        """
        return cls(estimator.check_fit(X, **kwargs), steps_per_day=steps_per_day).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            Two axes to draw on, or one that is replaced by two. By default a new figure is made.

        Returns
        -------
        FitCheckDisplay
            The display, which has been drawn.
        """
        self.axes_ = by_phase, by_length = canvas.two_axes(ax, (11, 3.8), 1, 2)
        self.figure_ = by_phase.figure
        sightings, silences = self.check
        _compare(by_phase, sightings, "Sightings")
        canvas.mark_phases(by_phase, len(sightings.bins), self.steps_per_day)
        by_phase.set_ylim(bottom=0)

        _compare(by_length, silences, "Silences")
        names = [f"{n}" if n < 2 else f"{n}-{2 * n - 1}" for n in silences.bins]
        by_length.set_xticks(np.arange(len(names)) + 0.5, names, rotation=90 * (len(names) > 6))
        by_length.set_yscale("symlog", linthresh=1, linscale=0.4)
        by_length.set(xlabel="length in steps", xlim=(0, len(names)))
        by_length.set_ylim(0, 2 * max(silences.observed.max(), silences.high.max(), 1))
        by_length.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        by_length.legend(loc="upper left", bbox_to_anchor=(1, 1))
        return self


def _compare(ax: Axes, counts: Comparison, what: str) -> None:
    edges = np.arange(len(counts.bins) + 1)
    ax.stairs(counts.high, edges, baseline=counts.low, fill=True, color="#c6dbef", label="95% band")
    ax.stairs(counts.expected, edges, baseline=None, color="tab:blue", label="model")
    outside = (counts.observed < counts.low) | (counts.observed > counts.high)
    for chosen, style, name in [(~outside, "k.", "records"), (outside, "rx", "records outside")]:
        points = edges[:-1][chosen] + 0.5, counts.observed[chosen]
        ax.plot(*points, style, label=name, clip_on=False, in_layout=False)
    fails = counts.p_value <= 0.05
    verdict = "do not fit" if fails else "show no misfit"
    ax.set_title(f"{what} {verdict} (p = {counts.p_value:.2g})", color="red" if fails else "black")
    ax.set_ylabel("count")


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
        """Plot the cross-validation that a model made when it was fitted.

        Parameters
        ----------
        estimator : SubjectwiseHMM
            A model that was fitted with cross-validation.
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
        self.ax_ = ax = canvas.one_axes(ax, _RELIABILITY_SIZE)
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
