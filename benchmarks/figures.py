"""Draw the manual's plots of accuracy from the tables in benchmarks/results.

python -m benchmarks.figures
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from benchmarks.locating import RESULTS
from benchmarks.records import CHOSEN_ON, SIMULATED

FIGURES = Path(__file__).parents[1] / "docs/figures"
MODEL, RULE, THIRD = "#08519c", "#e69f00", "#009e73"
LABELS = {
    "campus 12%": "Students, 12% seen",
    "campus 4%": "Students, 4% seen",
    "array 50%": "Students, array 50%",
    "array 20%": "Students, array 20%",
    "calls": "Students, real calls",
    "texts": "Students, calls and texts",
    "cages": "Mice in a ring of cages",
    "mice": "Mice at corners",
    "roaming": "Roaming mammals",
    "demer": "Demer fish",
    "chain": "Simulated from the model",
}


def label(name):
    text = LABELS.get(name, f"Simulated {name}" if name in SIMULATED else name.capitalize())
    return text + " *" * (name in CHOSEN_ON)


def read(name, n_levels=1):
    return pd.read_csv(RESULTS / f"{name}.csv", index_col=list(range(n_levels)))


def dots(ax, table, styles, title, ideal=None):
    """Give each set of records a row, and each column of the table a dot in it."""
    rows = np.arange(len(table))
    for column, (name, colour, marker) in styles.items():
        ax.plot(table[column], rows, marker, color=colour, label=name, alpha=0.9)
    if ideal is not None:
        ax.axvline(ideal, color="0.3", linestyle="--", linewidth=1)
    ax.set_yticks(rows, map(label, table.index))
    ax.set(xlabel=title, ylim=(len(table) - 0.5, -0.5))
    ax.grid(color="0.92")


def places(figure):
    table, ax = read("places"), figure.gca()
    table = table.loc[sorted(table.index, key=lambda name: not label(name).startswith("Stud"))]
    styles = {"rule": ("Best simple rule", RULE, "s"), "model": ("Model", MODEL, "o")}
    dots(ax, table, styles, "Unseen steps placed right")
    for row, (rule, name, model) in enumerate(table[["rule", "best rule", "model"]].to_numpy()):
        text = f"{model:.1%} against {rule:.1%} ({name})"
        ax.text(1.02, row, text, va="center", size=9)
    ax.set_xlim(0, 1)
    ax.xaxis.set_major_formatter(PercentFormatter(1))


def calibration(figure):
    table = read("calibration", 2)
    names = table.index.unique(0)
    axes = figure.subplots(5, 5, sharex=True, sharey=True).ravel()
    for ax, name in zip(axes, names, strict=False):
        ax.plot([0, 1], [0, 1], "--", color="0.6", linewidth=1)
        ax.plot(*table.loc[name].to_numpy().T, "o-", color=MODEL, markersize=4)
        ax.set_title(label(name), size=9)
        ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    for ax in axes[len(names) :]:
        ax.remove()
    figure.supxlabel("Probability stated", size=10)
    figure.supylabel("Share placed right", size=10)


def tables(figure):
    table, axes = read("tables", 2), figure.subplots(1, 3, sharey=True)
    styles = {
        "sightings": ("Counting sightings", RULE, "s"),
        "timeline": ("Counting the timeline", THIRD, "^"),
        "nearest": ("Filling by the nearest sighting", "0.5", "x"),
        "model": ("The tables", MODEL, "o"),
    }
    dots(axes[0], table.loc["hours misplaced"].T, styles, "Time at the wrong place", 0)
    dots(axes[1], table.loc["overlap"].T, styles, "Overlap of moves", 1)
    dots(axes[2], table.loc["ratio"].T, styles, "Moves found over true moves", 1)
    axes[0].xaxis.set_major_formatter(PercentFormatter(1, 0))


def moves(figure):
    table, ax = read("places").dropna(subset="ratio"), figure.gca()
    table = table.loc[sorted(table.index, key=lambda name: not label(name).startswith("Stud"))]
    table["unchecked"] = read("unchecked")["ratio"]
    styles = {
        "rule's ratio": ("Counting changes of place", RULE, "s"),
        "unchecked": ("Model, without cross-validation", THIRD, "^"),
        "ratio": ("Model", MODEL, "o"),
    }
    dots(ax, table, styles, "Moves found over true moves", 1)
    for row, ratio in enumerate(table["ratio"]):
        ax.text(1.62, row, f"{ratio:.2f}", va="center", size=9, color=MODEL)
    ax.set_xlim(0, 1.6)


def intervals(figure):
    table, axes = read("intervals", 2), figure.subplots(1, 4, sharey=True, sharex=True)
    titles = ["A subject's hours", "A subject's moves", "Flows by hour", "Occupancy"]
    for ax, name, title in zip(axes, table.index.unique(0), titles, strict=False):
        dots(ax, table.loc[name].T, {"held": (None, MODEL, "o")}, title, 0.9)
        ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    figure.suptitle("Share of 90% intervals that hold the truth", size=10)


def steps(figure):
    table, (left, right) = read("steps"), figure.subplots(1, 2)
    left.plot(table["model"], "o-", color=MODEL, label="Against the true half hours")
    left.plot(table["check"], "s:", color=THIRD, label="In the verdict")
    left.set(xlabel="Step", ylabel="Placed right")
    left.yaxis.set_major_formatter(PercentFormatter(1, 0))
    right.plot(table["ratio"], "o-", color=MODEL)
    right.axhline(1, color="0.3", linestyle="--", linewidth=1)
    right.set(xlabel="Step", ylabel="Moves found over true moves", ylim=(0, None))


if __name__ == "__main__":
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    heights = {places: 6, moves: 4.2, calibration: 8, tables: 2.6, steps: 3, intervals: 4.4}
    for draw, height in heights.items():
        draw(figure := plt.figure(figsize=(9, height), layout="constrained"))
        handles, names = figure.axes[0].get_legend_handles_labels()
        if handles:
            figure.legend(handles, names, loc="outside upper center", ncols=4, frameon=False)
        figure.savefig(FIGURES / f"{draw.__name__}.png", dpi=100)
