"""
The simulated river
===================

This module makes the data for the tutorial on tag detections. Ten tagged fish live in a river with
five receivers. A fish rests near a receiver for some hours, swims out of range for a while, and
then turns up at the same receiver or at a neighbouring one. The fish do not follow the model: their
stays have a typical length, and their detections come several at a time.
"""

import numpy as np
import pandas as pd

N_FISH = 10
TIMES = pd.date_range("2024-05-01", "2024-06-26", freq="1h", inclusive="left")
STATIONS = ["Weir", "Bridge", "Mill", "Ferry", "Mouth"]
# The receiver at the mill is out for repair for two weeks, and the one at the mouth comes late.
DEPLOYMENTS = pd.DataFrame(
    [
        ("Weir", 51.000, 5.000, "2024-05-01", "2024-06-26"),
        ("Bridge", 51.006, 5.018, "2024-05-01", "2024-06-26"),
        ("Mill", 51.002, 5.037, "2024-05-01", "2024-05-22"),
        ("Mill", 51.002, 5.037, "2024-06-05", "2024-06-26"),
        ("Ferry", 51.011, 5.052, "2024-05-01", "2024-06-26"),
        ("Mouth", 51.021, 5.066, "2024-05-15", "2024-06-26"),
    ],
    columns=["station", "latitude", "longitude", "deployed", "recovered"],
)


def simulate_fish(tag, rng):
    """Give the listening receiver that has the fish in range in every hour, or "away"."""
    places, position = [], rng.integers(len(STATIONS))
    while len(places) < len(TIMES):
        hours_near, hours_away = np.ceil([rng.gamma(2, 9), rng.lognormal(2.7, 1)]).astype(int)
        places += [STATIONS[position]] * hours_near + ["away"] * hours_away
        position = np.clip(position + rng.choice([-1, 0, 1]), 0, len(STATIONS) - 1)
    places = np.array(places[: len(TIMES)])

    listening = np.zeros(len(TIMES), dtype=bool)
    for row in DEPLOYMENTS.itertuples():
        listening |= (places == row.station) & (row.deployed <= TIMES) & (row.recovered > TIMES)
    places[~listening] = "away"
    return pd.DataFrame({"subject": tag, "time": TIMES, "place": places})


def simulate():
    """Give the detections, and the true place of every fish in every hour."""
    rng = np.random.default_rng(0)
    tags = [f"fish {number:02}" for number in range(1, N_FISH + 1)]
    truth = pd.concat([simulate_fish(tag, rng) for tag in tags], ignore_index=True)

    # By day the fish lie under cover, where a receiver seldom hears them.
    in_range = truth[truth["place"] != "away"]
    chance = np.where(in_range["time"].dt.hour.between(6, 19), 0.15, 0.6)
    heard = in_range[rng.random(len(in_range)) < chance]
    pings = heard.loc[heard.index.repeat(rng.geometric(0.3, len(heard)))]
    times = pings["time"] + pd.to_timedelta(rng.integers(3600, size=len(pings)), "s")
    detections = pd.DataFrame(
        {"tag": pings["subject"], "detected": times, "station": pings["place"]}
    )
    return detections.sort_values(["detected", "tag"], ignore_index=True), truth
