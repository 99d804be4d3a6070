"""From the call records of a simulated town to its morning and evening flows.

python examples/town.py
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
    morning, evening = (0.03 + 0.97 * raised_cosine(24, shift=at - 12) ** 6 for at in (8, 18))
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
    drawn = [town.sample(24 * N_DAYS, resident) for resident in range(N_RESIDENTS)]
    symbols, districts = (np.array([each[i].ravel() for each in drawn]) for i in (0, 1))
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

    expected, draws = model.expected_flows(X), np.array([*plausible_flows(model, X, n_draws)])
    actual, rows = count_moves(districts, len(DISTRICTS)), []
    for name, hours in RUSH_HOURS.items():
        flows, spread = expected[hours].sum(axis=0), draws[:, hours].sum(axis=1).std(axis=0)
        for flat in np.argsort(-flows, axis=None)[:4]:
            i, j = np.unravel_index(flat, flows.shape)
            move = f"{binner.places_[i]} to {binner.places_[j]}"
            rows.append((name, move, flows[i, j], 2 * spread[i, j], actual[hours, i, j].sum()))
    table = pd.DataFrame(rows, columns=["when", "move", "expected", "give or take", "actual"])
    print("\nMoves a day, with two standard deviations:")
    print((table.set_index(["when", "move"]) / N_DAYS).round(1))
    return table


if __name__ == "__main__":
    main()
