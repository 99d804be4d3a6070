"""How the files in version3/ were made, from simulated records.

They stand for the files that users keep, so they are never made again. Run as
``python -m tests.archive.make_version3 FOLDER``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, cli, read_events
from adhmm_sklearn.events import read_places, read_subjects

SETTINGS = {"subjectwise": {}, "pooled": {"pooled": True}, "away": {"away": True}}
COMMANDS = {"command": [], "pooled_command": ["--pooled"]}
TABLES = ["timeline", "residency", "flows", "check"]


def hand_set():
    model = ActivityDrivenHMM(transition_covariates=["rain"], emission_covariates=["rain", "wind"])
    model.startprob_, model.emission_rates_ = [0.6, 0.4], np.diag([0.5, 0.3])
    model.transition_rates_ = [[0, 0.2], [0.1, 0]]
    model.transition_coef_, model.emission_coef_ = np.log([2.0]), np.log([0.5, 1.2])
    return model


def write_study(folder):
    """Write six fish, of which one is tagged twice, a receiver that moves, and the river's flow."""
    rng, times = np.random.default_rng(0), pd.date_range("2024-05-01", periods=80, freq="6h")
    flow = pd.DataFrame({"time": times[::8], "flow": rng.integers(3, size=10)})
    names, fish = ["007", "7", "é", "a", "b", "c"], []
    for name in names:
        at = np.cumsum(rng.random(len(times)) < 0.15 * 1.5 ** flow["flow"].repeat(8).to_numpy())
        tags = np.where((times >= "2024-05-11") & (name == "c"), "new tag", f"tag {name}")
        whole = pd.DataFrame({"subject": tags, "time": times, "place": at % 3})
        fish.append(whole[rng.random(len(times)) < 0.6])
    subjects = pd.DataFrame({"subject": [*names, "c"], "sex": list("fmfmfmm")})
    subjects["tag"] = [*(f"tag {name}" for name in names), "new tag"]
    places = pd.DataFrame(
        {
            "place": ["low", "mid", "high", "top"],
            "receiver": ["0", "1", "2", "2"],
            "latitude": [50, 50.1, 50.2, 50.3],
            "longitude": 4,
            "start": [None, None, None, "2024-05-13"],
            "end": [None, None, "2024-05-13", None],
        }
    )
    tables = {"log": pd.concat(fish), "covariates": flow, "subjects": subjects, "places": places}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)


def fitted(folder, **settings):
    binner = EventBinner(
        "6h",
        subjects=read_subjects(folder / "subjects.csv"),
        covariates=pd.read_csv(folder / "covariates.csv"),
        effects=["flow", "sex=m"],
        max_speed="100km/h",
    )
    places = read_places(folder / "places.csv")
    model = SubjectwiseHMM(binner, places=places, period="day", **settings)
    return model.fit(read_events(folder / "log.csv"))


def results(model, log):
    return {
        "timeline": model.timeline(log),
        "residency": model.residency(log),
        "effects": model.effects_,
    }


def main(folder):
    folder.mkdir()
    hand_set().save(folder / "hand_set.adhmm")
    write_study(folder)
    for name, settings in SETTINGS.items():
        model = fitted(folder, **settings)
        model.save(folder / f"{name}.adhmm")
        for table, rows in results(model, read_events(folder / "log.csv")).items():
            rows.to_csv(folder / f"{name}_{table}.csv", index=False)

    flags = ["--step=6h", "--period=day", "--effects=flow,sex=m", "--max-speed=100km/h"]
    flags += [f"--{name}={folder / name}.csv" for name in ("subjects", "places", "covariates")]
    for name, more in COMMANDS.items():
        cli.main(["fit", str(folder / "log.csv"), *flags, *more, f"--out={folder / name}"])
        for path in (folder / name).iterdir():
            if path.stem not in ("model", *TABLES):
                path.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
