"""
The paper's simulations
=======================

This script repeats the simulations of Meyer and Shakeel (arXiv:1507.07495)::

    python examples/paper.py FOLDER

It draws data from a known model under eight pairs of activity curves, fits each, and measures how
far the fitted rates are from the true ones. It prints the tables of ``docs/paper.md``, and saves
that page's two figures in the folder.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.activity import constant, raised_cosine, shifted_cosine
from adhmm_sklearn.metrics import averaged_relative_entropy, random_baseline

N_STEPS = 24 * 6 * 7 * 200  # 200 weeks of ten-minute steps
# The true rates of moving (TAU) and of being seen (EPS).
# The paper's columns are "from", so its matrix is transposed.
TAU = np.array([[0, 0.298244, 0.0621274], [0.134788, 0, 0.371075], [0.38349, 0.182008, 0]]).T
EPS = np.diag([0.770347, 0.579213, 0.0821789])

ONE, R1, R2, C = constant(), raised_cosine(n=1), raised_cosine(n=2), shifted_cosine()
# Each case has a curve for moving and a curve for being seen.
CASES = {
    "a": (ONE, C),
    "b": (ONE, R1),
    "c": (ONE, ONE),
    "d": (R1, R1),
    "e": (C, C),
    "f": (R2, ONE),
    "g": (R1, ONE),
    "h": (C, ONE),
}
# The errors of random rates in each case, as the paper's Table 2 prints them.
PRINTED = {
    "transition": [1.637, 1.677, 1.657, 0.615, 0.603, 0.811, 0.81, 0.610],
    "emission": [0.603, 0.578, 1.563, 0.592, 0.584, 1.466, 1.539, 1.534],
}


def paper_model(case, **settings):
    """Make an unfitted model with the curves of a case."""
    f, g = CASES[case]
    curves = {"transition_activity": f, "emission_activity": g, "period": 144}
    return ActivityDrivenHMM(**curves | settings)


def true_model(case, **settings):
    """Make the model that the data of a case are drawn from."""
    model = paper_model(case, **settings)
    model.startprob_, model.transition_rates_, model.emission_rates_ = np.ones(3) / 3, TAU, EPS
    return model


def errors_of(case, seed, n_steps):
    """Give both errors at the start, after each of 50 plain iterations, and at convergence."""
    truth = true_model(case)
    X, _ = truth.sample(n_steps, seed, with_time=True)
    model = paper_model(case, init="interpolate", prior_strength=0, warm_start=True)
    errors = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for n_iter in [0] + [1] * 50:
            model.set_params(n_iter=n_iter, acceleration=None).fit(X)
            errors.append(averaged_relative_entropy(truth, model))
    model.set_params(n_iter=5000, acceleration="squarem", tol=1e-6).fit(X)
    return [*errors, averaged_relative_entropy(truth, model)]


def draw(errors, baselines, title, path):
    """Save a figure of each case's error by iteration, with the error of random rates."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.6), layout="constrained")
    ax = figure.subplots()
    heights = {}
    for case in sorted(errors, key=lambda case: errors[case][-1]):
        # Labels keep the order of the final errors, and enough room to be read.
        heights[case] = max(errors[case][-1], 1.45 * max(heights.values(), default=0))
    for case, curve in errors.items():
        (line,) = ax.semilogy(curve)
        ax.axhline(baselines[case], color=line.get_color(), linewidth=0.7, linestyle="--")
        ax.text(50.6, heights[case], f"({case})", color=line.get_color(), va="center")
    ax.set(xlabel="Iteration", ylabel="Averaged relative entropy", xlim=(0, 53.5))
    ax.set_title(f"{title} (simulated; dashed: random rates)")
    figure.savefig(path, dpi=110)


def main(folder, n_steps=N_STEPS, n_seeds=9, n_draws=20_000):
    folder.mkdir(parents=True, exist_ok=True)
    errors = {
        case: np.median([errors_of(case, seed, n_steps) for seed in range(n_seeds)], axis=0)
        for case in CASES
    }
    baselines = {case: random_baseline(true_model(case), n_draws, 0) for case in CASES}
    shifted = shifted_cosine(n=1)
    variant = true_model("e", transition_activity=shifted, emission_activity=shifted)
    for column, name in enumerate(PRINTED):
        table = pd.DataFrame(
            {
                "error x 1e4, 50 iterations": [1e4 * errors[case][50, column] for case in CASES],
                "error x 1e4, converged": [1e4 * errors[case][-1, column] for case in CASES],
                "baseline": [baselines[case][column] for case in CASES],
                "baseline as printed": PRINTED[name],
            },
            index=list(CASES),
        )
        print(f"\n{name.title()} rates, median of {n_seeds} seeds\n{table.T.round(3).to_string()}")
        for label in table.columns[:2]:
            print(f"{label}, smallest first:", " ".join(table[label].sort_values().index))
        differing = table.index[abs(table["baseline"] / table["baseline as printed"] - 1) > 0.1]
        print("Baselines more than 10% from the printed ones:", " ".join(differing))
        other = random_baseline(variant, n_draws, 0)[column]
        print(f"Baseline with r1, shifted by 6j, in place of c_j: {other:.3f}")
        curves = {case: errors[case][:51, column] for case in CASES}
        draw(curves, table["baseline"], f"{name.title()} error", folder / f"paper-{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Repeat the simulations of Meyer and Shakeel.")
    parser.add_argument("folder", type=Path, help="where to save the two figures")
    main(parser.parse_args().folder)
