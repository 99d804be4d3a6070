"""How 0.3.0/reading was made, from simulated records that later editions could read otherwise.

The log's header names the zone Etc/GMT+5. The tables have a group "NA", a group that the log
lacks, and "1.200" beside "850". The files stand for what users keep, so they are never made again.
This runs on version 0.3.0, as ``python make_0_3_0_reading.py``.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn import EventBinner, SubjectwiseHMM, cli, read_events
from adhmm_sklearn.events import read_subjects

FOLDER = Path(__file__).parent / "0.3.0/reading"
TIME = "Time (Etc/GMT+5)"
EFFECTS = ["sex", "flow", "sky"]


def write_study():
    rng, times = np.random.default_rng(0), pd.date_range("2024-05-01", periods=60, freq="4h")
    logs = []
    for name in "abcdef":
        places = np.cumsum(rng.random(len(times)) < 0.25) % 3
        whole = pd.DataFrame({"subject": name, TIME: times, "place": places})
        logs.append(whole[rng.random(len(times)) < 0.5])
    covariates = {
        "time": pd.date_range("2024-05-01", periods=7, freq="2D"),
        "flow": ["850", "1.200", "920", "1.350", "780", "1.100", "900"],
        "sky": ["clear", "clear", "rain", "rain", "clear", "clear", "snow"],
    }
    subjects = {"subject": list("abcdef"), "sex": ["F", "M", "NA"] * 2}
    tables = {"log": pd.concat(logs), "covariates": covariates, "subjects": subjects}
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(FOLDER / f"{name}.csv", index=False)


def read_log():
    return read_events(FOLDER / "log.csv", time=TIME, tz="UTC")


if __name__ == "__main__":
    FOLDER.mkdir()
    write_study()
    line = ["fit", str(FOLDER / "log.csv"), f"--time={TIME}", "--tz=UTC", "--step=4h", "--pooled"]
    line += [f"--{name}={FOLDER / name}.csv" for name in ("covariates", "subjects")]
    line += [f"--effects={','.join(EFFECTS)}", "--period=day", f"--out={FOLDER / 'command'}"]
    assert cli.main(line) == 0
    (FOLDER / "command/report.html").unlink()
    # Text that pandas keeps in Arrow would make the pickle depend on its version.
    with pd.option_context("future.infer_string", False):
        tables = {
            "covariates": pd.read_csv(FOLDER / "covariates.csv", dtype=str),
            "subjects": read_subjects(FOLDER / "subjects.csv"),
        }
        binner = EventBinner("4h", effects=EFFECTS, **tables)
        model = SubjectwiseHMM(binner, pooled=True, period="day").fit(read_log())
        model.save(FOLDER / "model.adhmm")
        (FOLDER / "model.pickle").write_bytes(pickle.dumps(model, 4))
        model.timeline(read_log()).to_csv(FOLDER / "timeline.csv", index=False)
