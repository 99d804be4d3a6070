"""A simulated log of people with a home, a workplace and a shop."""

import numpy as np
import pandas as pd


def simulated_log(n_subjects, n_days, rate=0.3, shared_places=False):
    """Give the sightings, and where everybody was in every hour."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-01-01", periods=24 * n_days, freq="h")
    people = []
    for subject in range(n_subjects):
        leaves = np.repeat(rng.integers(8, 11, n_days), 24)
        hours, tag = times.hour - leaves, "" if shared_places else f" {subject}"
        places = np.select(
            [hours == 8, (hours >= 0) & (hours < 8)], ["shop", f"work{tag}"], f"home{tag}"
        )
        people.append(pd.DataFrame({"subject": f"p{subject}", "time": times, "place": places}))
    truth = pd.concat(people, ignore_index=True)
    return truth[rng.random(len(truth)) < rate], truth
