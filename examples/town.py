"""
A town's rush hours, with error bars
====================================

This script estimates the morning and evening flows between the districts of a simulated town::

    python examples/town.py

It fits one model to the calls of all 200 residents. To learn how uncertain the flows are, it fits
that model again many times, each time with random weights on the residents, which is a form of the
bootstrap. It prints the largest flows beside the true ones.
"""

import copy

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, EventBinner
from adhmm_sklearn.activity import raised_cosine

DISTRICTS = ["Centre", "Docks", "East", "West"]
N_RESIDENTS, N_DAYS = 200, 14
MONDAY = pd.Timestamp("2024-04-01")
RUSH_HOURS = {"morning": range(6, 10), "evening": range(16, 20)}


def simulate():
    """Give a log of calls, and every resident's district in every hour."""
    # People leave East and West around 8:00, and the Centre and the Docks around 18:00.
    morning = 0.03 + 0.97 * raised_cosine(24, shift=8 - 12) ** 6
    evening = 0.03 + 0.97 * raised_cosine(24, shift=18 - 12) ** 6
    town = ActivityDrivenHMM(
        transition_activity=np.column_stack([evening, evening, morning, morning]),
        emission_activity=raised_cosine(24, n=1.2, shift=3),
        period=24,
    )
    town.startprob_ = [0.1, 0.1, 0.4, 0.4]
    town.transition_rates_ = [
        [0.00, 0.02, 0.25, 0.20],
        [0.05, 0.00, 0.10, 0.30],
        [0.35, 0.10, 0.00, 0.02],
        [0.20, 0.25, 0.02, 0.00],
    ]
    town.emission_rates_ = 0.3 * np.eye(4)
    drawn = [town.sample(24 * N_DAYS, random_state=resident) for resident in range(N_RESIDENTS)]
    symbols = np.array([X.ravel() for X, _ in drawn])
    districts = np.array([states for _, states in drawn])
    residents, hours = np.nonzero(symbols)
    calls = {
        "subject": residents,
        "time": MONDAY + pd.to_timedelta(hours, "h"),
        "place": np.take(DISTRICTS, symbols[residents, hours] - 1),
    }
    return pd.DataFrame(calls), districts


def count_moves(paths, n_states):
    """Count the moves along hourly paths, a row a resident, by hour, origin and destination."""
    flows = np.zeros((24, n_states, n_states))
    hours = np.arange(paths.shape[1] - 1) % 24
    np.add.at(flows, (hours, paths[:, :-1], paths[:, 1:]), paths[:, :-1] != paths[:, 1:])
    return flows


def plausible_flows(model, X, n_draws):
    """Draw flows that allow for both the unseen paths and the uncertain parameters."""
    rng = np.random.default_rng(0)
    for _ in range(n_draws):
        weights = rng.exponential(size=N_RESIDENTS)[X["sequence"].cat.codes]
        refit = copy.deepcopy(model).set_params(warm_start=True).fit(X.assign(weight=weights))
        path = refit.sample_paths(X, 1, random_state=rng)
        yield count_moves(path.reshape(N_RESIDENTS, -1), model.n_components_)


def main(n_draws=60):
    log, districts = simulate()
    print(f"{len(log):,} simulated calls of {N_RESIDENTS} residents over {N_DAYS} days")
    binner = EventBinner("1h", windows=[(MONDAY, MONDAY + pd.Timedelta(days=N_DAYS))])
    X = binner.fit_transform(log)
    model = ActivityDrivenHMM(
        transition_activity="learn",
        emission_activity="learn",
        period=24,
        curves_per_state="t",
        smoothness=0.1,
        tie_emission_rates=True,
        tol=0.01,
    ).fit(X)

    expected = model.expected_flows(X)
    draws = np.array(list(plausible_flows(model, X, n_draws)))
    actual = count_moves(districts, len(DISTRICTS))
    rows = []
    for name, hours in RUSH_HOURS.items():
        flows = expected[hours].sum(axis=0)
        spread = draws[:, hours].sum(axis=1).std(axis=0)
        for i, j in pd.DataFrame(flows).stack().nlargest(4).index:
            move = f"{binner.places_[i]} to {binner.places_[j]}"
            rows.append((name, move, flows[i, j], 2 * spread[i, j], actual[hours, i, j].sum()))
    table = pd.DataFrame(rows, columns=["when", "move", "expected", "give or take", "actual"])
    print("\nMoves a day, with two standard deviations:")
    print((table.set_index(["when", "move"]) / N_DAYS).round(1))
    return table


if __name__ == "__main__":
    main()
