"""How the stored models and the interface of version 0.2.0 were recorded, from simulated data.

They stand for what users keep and call, so they are never made again. This runs on that version,
as ``python -m tests.released.make_0_2_0``.
"""

import json
import pickle
from pathlib import Path

import pandas as pd

from adhmm_sklearn import EventBinner, SubjectwiseHMM, cli, locating_model, read_events
from tests.archive.make_version2 import FLAGS
from tests.released.interface import flags, signatures

FOLDER = Path(__file__).parent / "0.2.0"
INPUTS = Path(__file__).parents[1] / "archive/version2"
PICKLED = {"check": {}, "pooling": {"pooling": 10}, "away": {"away": True}}
GIVEN = {"check": {"check": True}, "pooling": {"pooling": 10}, "away": {"away": True}}
TABLES = ["visits", "residency", "flows", "occupancy"]


def read_log():
    return read_events(INPUTS / "log.csv").astype({"subject": object, "place": object})


def fitted(estimator=None, **settings):
    places = pd.read_csv(INPUTS / "places.csv")
    model = SubjectwiseHMM(EventBinner("6h"), estimator, places=places, period="day", **settings)
    return model.fit(read_log())


def with_given_estimator(name):
    return fitted(locating_model(4), **GIVEN[name])


def record_pickles():
    log = read_log()
    for name, settings in PICKLED.items():
        model = fitted(**settings)
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(model, 4))
        model.timeline(log).to_csv(FOLDER / f"{name}.csv", index=False)
        for table in TABLES:
            getattr(model, table)(log).to_csv(FOLDER / f"{name}_{table}.csv", index=False)


def record_given_estimators():
    for name in GIVEN:
        timeline = with_given_estimator(name).timeline(read_log())
        timeline.to_csv(FOLDER / f"given_{name}.csv", index=False)


def record_command():
    where = [f"--places={INPUTS / 'places.csv'}", f"--out={FOLDER / 'command'}"]
    cli.main(["fit", str(INPUTS / "log.csv"), *FLAGS, *where])
    (FOLDER / "command/report.html").unlink()


if __name__ == "__main__":
    FOLDER.mkdir()
    # Text that pandas keeps in Arrow would make the pickles depend on its version.
    with pd.option_context("future.infer_string", False):
        record_pickles()
        record_given_estimators()
    record_command()
    interface = {"signatures": signatures(), "flags": flags()}
    (FOLDER / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
