"""How the files in version2/ were made, from simulated records.

They stand for the files that users keep, so they are never made again. Run as
``python -m tests.archive.make_version2 FOLDER``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, cli, read_events
from tests.oracle import WORKED_EXAMPLE

DESTINATIONS = np.array([[1, 2, 0.5], [0.3, 1, 1], [1, 0.1, 3]])
CLOSURES = [[1, 5, 7]]
FLAGS = ["--step=6h", "--period=day", "--where=kind=fish"]


def hand_set():
    f = np.column_stack([WORKED_EXAMPLE.f, [1, 1, 0.5]])
    model = ActivityDrivenHMM(
        transition_activity=f, destination_activity=DESTINATIONS, period=3, closures=CLOSURES
    )
    model.startprob_, model.emission_rates_ = [0.5, 0.3, 0.2], np.diag([0.6, 0.4, 0.5])
    model.transition_rates_ = [[0, 0.3, 0.2], [0.1, 0, 0.1], [0.4, 0.2, 0]]
    return model


def simulated_log():
    """Give three fish that go up and down three receivers, and are out of range at times."""
    rng, times = np.random.default_rng(0), pd.date_range("2024-05-01", periods=80, freq="6h")
    fish = []
    for name in ("007", "7", "é"):
        at = np.cumsum(rng.random(len(times)) < 0.3) % 5
        places = np.array(["low", "mid", "high", "mid", ""])[at]
        whole = pd.DataFrame({"kind": "fish", "subject": name, "time": times, "place": places})
        fish.append(whole[(places != "") & (rng.random(len(times)) < 0.6)])
    return pd.concat(fish)


def main(folder):
    folder.mkdir()
    hand_set().save(folder / "hand_set.adhmm")
    simulated_log().to_csv(folder / "log.csv", index=False)
    places = pd.DataFrame(
        {"place": ["low", "mid", "high"], "latitude": [50, 50.1, 50.2], "longitude": 4}
    )
    places = places.assign(start="2024-04-01", end=[None, None, "2024-05-19"])
    places.to_csv(folder / "places.csv", index=False)

    log = read_events(folder / "log.csv").astype({"subject": object, "place": object})
    for name, settings in {"subjectwise": {"pooling": 10}, "away": {"away": True}}.items():
        model = SubjectwiseHMM(EventBinner("6h"), places=places, period="day", **settings).fit(log)
        model.save(folder / f"{name}.adhmm")
        model.timeline(log).to_csv(folder / f"{name}.csv", index=False)

    for name, more in {"command": [], "pooled": ["--pooled", "--away"]}.items():
        where = [f"--places={folder / 'places.csv'}", f"--out={folder / name}"]
        cli.main(["fit", str(folder / "log.csv"), *FLAGS, *more, *where])
        for path in (folder / name).iterdir():
            if path.name not in ("model.adhmm", "timeline.csv", "check.csv"):
                path.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
