"""How the pickles, timelines and interface of release cb4ed2b were recorded, from simulated data.

They stand for what users keep and call, so they are never made again. This runs on that commit, as
``python -m tests.released.make_cb4ed2b``.
"""

import json
import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

import adhmm_sklearn as adhmm
from adhmm_sklearn import cli, distributed
from adhmm_sklearn.metrics import RecoveryScorer
from tests.released.interface import flags, signatures

FOLDER = Path(__file__).parent / "cb4ed2b"
STORED = Path(__file__).parents[1] / "archive/version1"


def simulated_log():
    """Give three people over a change of clock, with a long gap, a rare place and a duplicate."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-03-25 00:10", periods=12 * 8, freq="3h")
    logs = []
    for subject, home in [("ann", "north"), ("bob", "south"), ("007", "north")]:
        places = np.where((times.hour >= 9) & (times.hour < 17), "work", home)
        places = np.where(rng.random(len(times)) < 0.1, "shop", places)
        whole = pd.DataFrame({"subject": subject, "time": times, "place": places})
        logs.append(whole[rng.random(len(times)) < 0.45])
    later = logs[1].head(6).assign(time=lambda log: log["time"] + pd.Timedelta(weeks=20))
    rare = pd.DataFrame({"subject": "ann", "time": [times[-1] + times.freq], "place": "zoo"})
    return pd.concat([*logs, later, rare, logs[0].head(1)], ignore_index=True)


def binner():
    return adhmm.EventBinner("3h", "Europe/Berlin", max_places=3)


def converged():
    """With half the sightings hidden, rounding picks the start, so only the optimum is the same."""
    return adhmm.SubjectwiseHMM(binner(), adhmm.locating_model(8).set_params(tol=1e-10))


def record_timelines(log):
    model = adhmm.SubjectwiseHMM(binner())
    model.fit(log).timeline(log).to_csv(FOLDER / "subjectwise.csv", index=False)
    RecoveryScorer(n_folds=2).recover(converged(), log).to_csv(
        FOLDER / "recovered.csv", index=False
    )
    with tempfile.TemporaryDirectory() as scratch:
        log.to_parquet(f"{scratch}/log.parquet")
        distributed.write_timeline(model, f"{scratch}/log.parquet", f"{scratch}/timeline")
        pd.read_parquet(f"{scratch}/timeline").to_csv(FOLDER / "dask.csv", index=False)
    common = ["fit", str(FOLDER / "log.csv"), "--step=3h", "--tz=Europe/Berlin", "--max-places=3"]
    for name, more in [("command", []), ("pooled", ["--pooled"]), ("daily", ["--period=day"])]:
        cli.main([*common, *more, f"--out={FOLDER / name}"])
        (FOLDER / name / "report.html").unlink()


def record_pickles(log):
    # Text that pandas keeps in Arrow would make the pickles depend on its version.
    log = log.astype({"subject": object, "place": object})
    hmm = adhmm.ActivityDrivenHMM(transition_activity="learn", period=8, tie_emission_rates=True)
    pipeline = Pipeline([("bin", binner()), ("hmm", hmm)]).fit(log)
    X = pipeline["bin"].transform(log)
    pd.DataFrame(pipeline["hmm"].predict_proba(X)).to_csv(FOLDER / "posteriors.csv", index=False)
    for name, fitted in {
        "hmm": pipeline["hmm"],
        "binner": pipeline["bin"],
        "subjectwise": adhmm.SubjectwiseHMM(binner()).fit(log),
        "splitter": adhmm.EventTimeSplit(binner(), 2),
        "scorer": RecoveryScorer(n_folds=2),
    }.items():
        (STORED / f"{name}.pickle").write_bytes(pickle.dumps(fitted, 4))


if __name__ == "__main__":
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    simulated_log().to_csv(FOLDER / "log.csv", index=False)
    record_timelines(adhmm.read_events(FOLDER / "log.csv"))
    record_pickles(adhmm.read_events(FOLDER / "log.csv"))
    interface = {"signatures": signatures(), "flags": flags()}
    (FOLDER / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
