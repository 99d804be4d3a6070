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


def accuracy(model, log, truth):
    """Give the share of unseen steps that a new fit places right, averaged over subjects."""
    timeline = model.fit(log).timeline(log).query("~observed")
    both = timeline.merge(truth, on=["subject", "time"], suffixes=("", "_true"))
    return (both["place"] == both["place_true"]).groupby(both["subject"]).mean().mean()


def simulated_river(n_fish=60, n_dams=6, heard=0.5):
    """Give fish that pass dams in order, a day or so apart, and go unheard at some."""
    rng, fish = np.random.default_rng(0), []
    for number in range(n_fish):
        dams = np.repeat(np.arange(n_dams), rng.integers(3, 6, n_dams))
        times = pd.date_range("2024-05-01", periods=len(dams), freq="6h") + pd.Timedelta(
            days=number
        )
        seen = (rng.random(n_dams) < heard)[dams] & (rng.random(len(dams)) < 0.5)
        seen[[0, -1]] = True
        columns = {"time": times, "place": [f"dam {dam}" for dam in dams], "seen": seen}
        fish.append(pd.DataFrame({"subject": f"f{number}", **columns}))
    truth = pd.concat(fish, ignore_index=True)
    return truth[truth.pop("seen")], truth
