"""How the files in version4/ were made, from simulated records.

They stand for the files that users keep, so they are never made again. Run as
``python -m tests.archive.make_version4 FOLDER``.
"""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, cli, read_events
from adhmm_sklearn.events import read_places, read_subjects

SETTINGS = {"subjectwise": {"pooling": 10}, "pooled": {"pooled": True}, "away": {"away": True}}
COMMANDS = {"command": ["--away"], "pooled_command": ["--pooled"]}
TABLES = ["timeline", "observed", "residency", "flows", "check"]
NEWCOMER, ORIGIN = "late", "2024-04-29"
EFFORT = np.array([1, 0.5, 0.25, 0.5, 1, 0.75])


def dated():
    """Fit nothing but the date, to a model whose curve of sightings outlasts its period."""
    model = ActivityDrivenHMM(
        transition_activity=[1, 0.5],
        emission_activity=EFFORT,
        period=2,
        startprob_init=[0.6, 0.4],
        transition_rates_init=[[0, 0.2], [0.1, 0]],
        emission_rates_init=np.diag([0.5, 0.3]),
        params="",
    )
    times = ["2024-04-29 06:00", "2024-05-01 18:00"]
    log = pd.DataFrame({"subject": "a", "time": times, "place": ["x", "y"]})
    return model.fit(EventBinner("12h", origin=ORIGIN).fit_transform(log))


def write_study(folder):
    """Write nine released fish. One lacks a sex, one is gone for months, and one comes later."""
    rng, times = np.random.default_rng(0), pd.date_range("2024-05-01", periods=80, freq="6h")
    flow = pd.DataFrame({"time": times[::8], "flow": 10 + rng.integers(3, size=10)})
    names, fish = ["007", "7", "é", "a", "b", "c", "d", "e", NEWCOMER], []
    for name in names:
        chances = 0.15 * 1.5 ** (flow["flow"].repeat(8).to_numpy() - 10)
        at = np.array(["low", "mid", "top"])[np.cumsum(rng.random(len(times)) < chances) % 3]
        whole = pd.DataFrame({"subject": name, "time": times, "place": at})
        fish.append(whole[rng.random(len(times)) < 0.6])
    back = pd.date_range("2024-10-01", periods=2, freq="6h")
    fish.append(pd.DataFrame({"subject": "a", "time": back, "place": "top"}))
    flow.loc[len(flow)] = back[0], 11
    sexes = ["f", "m", "f", "m", "f", "m", "f", None, "m"]
    subjects = pd.DataFrame({"subject": names, "start": "2024-05-01", "sex": sexes})
    places = {"place": ["low", "mid", "top"], "latitude": [50, 50.1, 50.2], "longitude": 4}
    log = pd.concat(fish)
    tables = {"log": log, "first": log[log["subject"] != NEWCOMER], "covariates": flow}
    for name, table in (tables | {"subjects": subjects, "places": pd.DataFrame(places)}).items():
        table.to_csv(folder / f"{name}.csv", index=False)


def fitted(folder, **settings):
    """Fit the first fish, and then add the newcomer."""
    binner = EventBinner(
        "6h",
        origin=ORIGIN,
        subjects=read_subjects(folder / "subjects.csv"),
        covariates=pd.read_csv(folder / "covariates.csv"),
        effects=["flow", "sex=m"],
    )
    places = read_places(folder / "places.csv")
    model = SubjectwiseHMM(binner, places=places, period="day", **settings)
    model.fit(read_events(folder / "first.csv"))
    return model.partial_fit(read_events(folder / "log.csv"))


def results(model, log):
    return {
        "timeline": model.timeline(log),
        "residency": model.residency(log),
        "effects": model.effects_,
        "hyperparameters": model.hyperparameters_.reset_index(),
    }


# For each damaged copy of away.adhmm: the way to a value in its model, and what is put there.
DAMAGE = {
    "rate": (["prior", "hyperparameters", "best", 0], -1.0),
    "chances": (["prior", "hyperparameters", "chances"], []),
    "presence": (["prior", "presence"], None),
    "counts": (["subjects", 0, "counts", 1], [[0, 9, 1]]),
    "centres": (["centres", 0, 1], {"$float": "nan"}),
    "gaps": (["gaps"], "silence"),
    "other": (["choice", "other"], "both"),
    "spans": (["binner", "spans", 0, 1], "May"),
}


def write_damaged(source, folder):
    """Write copies of a file with one fault each, under an ending that marks them as such."""
    folder.mkdir()
    content = source.read_bytes()
    (folder / "truncated.damaged").write_bytes(content[: len(content) // 2])
    flipped = bytearray(content)
    flipped[len(content) * 3 // 4] ^= 1
    (folder / "flipped.damaged").write_bytes(flipped)
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for name, ((*way, last), value) in DAMAGE.items():
        tree = (manifest := json.loads(members["manifest.json"]))["model"]
        for key in way:
            tree = tree[key]
        tree[last] = value
        with zipfile.ZipFile(folder / f"{name}.damaged", "w", zipfile.ZIP_DEFLATED) as archive:
            for member, data in (members | {"manifest.json": json.dumps(manifest)}).items():
                archive.writestr(member, data)


def main(folder):
    folder.mkdir()
    dated().save(folder / "dated.adhmm")
    write_study(folder)
    for name, settings in SETTINGS.items():
        model = fitted(folder, **settings)
        model.save(folder / f"{name}.adhmm")
        for table, rows in results(model, read_events(folder / "log.csv")).items():
            rows.to_csv(folder / f"{name}_{table}.csv", index=False)
    write_damaged(folder / "away.adhmm", folder / "damaged")

    flags = ["--step=6h", "--period=day", "--effects=flow,sex=m"]
    flags += [f"--{name}={folder / name}.csv" for name in ("subjects", "places", "covariates")]
    for name, more in COMMANDS.items():
        first, out = folder / "unfinished", folder / name
        assert cli.main(["fit", str(folder / "first.csv"), *flags, *more, f"--out={first}"]) == 0
        line = ["predict", str(first), str(folder / "log.csv"), "--add-subjects", f"--out={out}"]
        assert cli.main(line) == 0
        for path in [*first.iterdir(), *out.iterdir()]:
            if path.parent == first or path.stem not in ("model", *TABLES):
                path.unlink()
        first.rmdir()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
