"""How the pickles and the interface of version 0.4.0 were recorded, from simulated data.

They stand for what users keep and call, so they are never made again. This runs on that version,
as ``python -m tests.released.make_0_4_0``. Its saved models and folders are in tests/archive, with
the tables that these pickles give too.
"""

import json
import pickle
from pathlib import Path

import pandas as pd

from tests.archive.make_version4 import SETTINGS, dated, fitted
from tests.released.interface import flags, signatures

FOLDER = Path(__file__).parent / "0.4.0"
INPUTS = Path(__file__).parents[1] / "archive/version4"

if __name__ == "__main__":
    FOLDER.mkdir()
    # Text that pandas keeps in Arrow would make the pickles depend on its version.
    with pd.option_context("future.infer_string", False):
        models = {name: fitted(INPUTS, **settings) for name, settings in SETTINGS.items()}
        for name, model in (models | {"dated": dated()}).items():
            (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(model, 4))
    interface = {"signatures": signatures(), "flags": flags()}
    (FOLDER / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
