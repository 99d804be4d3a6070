"""How the pickles and the interface of version 0.3.0 were recorded, from simulated data.

They stand for what users keep and call, so they are never made again. This runs on that version,
as ``python -m tests.released.make_0_3_0``. Its saved models and folders are in tests/archive.
"""

import json
import pickle
from pathlib import Path

import pandas as pd

from adhmm_sklearn import read_events
from tests.archive.make_version3 import SETTINGS, fitted, hand_set, results
from tests.released.interface import flags, signatures

FOLDER = Path(__file__).parent / "0.3.0"
INPUTS = Path(__file__).parents[1] / "archive/version3"


def refitted():
    """Fit an estimator with covariates, and give it with its X."""
    model, values = hand_set(), {"rain": [0, 1, 1, 0, 0] * 40, "wind": [0, 1] * 100}
    X, _ = model.sample(200, random_state=0, covariates=values)
    return model.fit(X), X


if __name__ == "__main__":
    FOLDER.mkdir()
    # Text that pandas keeps in Arrow would make the pickles depend on its version.
    with pd.option_context("future.infer_string", False):
        for name, settings in SETTINGS.items():
            model = fitted(INPUTS, **settings)
            (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(model, 4))
            for table, rows in results(model, read_events(INPUTS / "log.csv")).items():
                rows.to_csv(FOLDER / f"{name}_{table}.csv", index=False)
        model, X = refitted()
        (FOLDER / "hmm.pickle").write_bytes(pickle.dumps(model, 4))
        X.assign(first=model.predict_proba(X)[:, 0]).to_csv(FOLDER / "hmm.csv", index=False)
    interface = {"signatures": signatures(), "flags": flags()}
    (FOLDER / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
