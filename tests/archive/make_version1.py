"""How the files in version1/ were made, from simulated records.

They stand for the files that users keep, so they are never made again: a later version of the
format gets a folder of its own. Run as ``python tests/archive/make_version1.py FOLDER``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, cli


def hand_set():
    model = ActivityDrivenHMM(
        2,
        transition_activity=[[1, 0.5], [0.2, 1], [0, 0.25]],
        emission_activity=np.array([[0.5, 1], [1, 0.2], [0.25, 0.75]]),
        period=3,
        tol=-np.inf,
        random_state=np.random.default_rng(1),
    )
    model.startprob_ = (0.6, 0.4)
    model.transition_rates_ = sparse.csr_array([[0, 0.5], [0.2, 0]])
    model.emission_rates_ = np.array([[0.6, 0.1], [0.05, 0.4]])
    return model


def simulated_log():
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-03-28", periods=32, freq="6h")
    logs = [
        pd.DataFrame({"subject": subject, "time": times, "place": places * 8})
        for subject, places in [("007", ["NA", "0", "0", "NA"]), ("7", ["é", "é", "NA", "é"])]
    ]
    log = pd.concat(logs)
    return log[rng.random(len(log)) < 0.6]


def main(folder):
    folder.mkdir()
    hand_set().save(folder / "hand_set.adhmm")

    X, _ = hand_set().sample(300, with_time=True)
    fitted = ActivityDrivenHMM(
        2,
        emission_activity="learn",
        period=3,
        transition_mask=sparse.csr_array(np.ones((2, 2), bool)),
        random_state=np.random.RandomState(0),
    ).fit(X)
    fitted.save(folder / "fitted.adhmm")
    rows = pd.DataFrame(X[:20], columns=["symbol", "time"])
    rows.assign(p0=fitted.predict_proba(rows)[:, 0]).to_csv(folder / "fitted.csv", index=False)

    log = simulated_log()
    log.to_csv(folder / "log.csv", index=False)
    outages = [("7", pd.Timestamp("2024-04-10"), pd.Timestamp("2024-04-11"))]
    binner = EventBinner("6h", "Europe/Berlin", outages=outages)
    template = ActivityDrivenHMM(transition_activity="learn", tie_emission_rates=True)
    subjectwise = SubjectwiseHMM(binner, template).fit(log)
    subjectwise.save(folder / "subjectwise.adhmm")
    subjectwise.timeline(log).to_csv(folder / "subjectwise.csv", index=False)

    flags = ["--step", "6h", "--pooled", "--tz", "Europe/Berlin", "--dayfirst"]
    cli.main(["fit", str(folder / "log.csv"), *flags, "--out", str(folder / "command")])
    (folder / "command/report.html").unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
