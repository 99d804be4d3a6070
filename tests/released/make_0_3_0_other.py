"""How the stored models of version 0.3.0 whose timelines show "other" were recorded.

They stand for what users keep, so they are never made again. This runs on that version, as
``python -m tests.released.make_0_3_0_other``. The records are simulated.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn import EventBinner, SubjectwiseHMM, cli, locating_model, read_events

FOLDER = Path(__file__).parent / "0.3.0/other"
# In the first three, "other" also holds the time at places that were never seen.
SETTINGS = {
    "default": {},
    "pooling": {"pooling": 10},
    "pooled": {"pooled": True},
    "checked": {"estimator": locating_model(4), "check": True},
    "given": {"estimator": locating_model(4)},
}
COMMANDS = {"command": [], "pooled_command": ["--pooled"]}
TABLES = ["timeline", "residency"]


def write_log():
    """Write people who have a home, many places that they visit once, and a few that are lumped."""
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=100, freq="6h")
    people = []
    for name, n_rare in {"a": 12, "b": 25, "c": 1000}.items():
        rare = [f"p{n}" for n in rng.integers(n_rare, size=len(times) // 2)]
        places = np.where(rng.random(len(rare)) < 0.3, "home", rare).repeat(2)
        whole = pd.DataFrame({"subject": name, "time": times, "place": places})
        people.append(whole[rng.random(len(times)) < 0.4])
    pd.concat(people).to_csv(FOLDER / "log.csv", index=False)


def read_log():
    return read_events(FOLDER / "log.csv").astype({"subject": object, "place": object})


def unfitted(name):
    return SubjectwiseHMM(EventBinner("6h", max_places=8), **SETTINGS[name])


if __name__ == "__main__":
    FOLDER.mkdir()
    write_log()
    # Text that pandas keeps in Arrow would make the pickles depend on its version.
    with pd.option_context("future.infer_string", False):
        for name in SETTINGS:
            model = unfitted(name).fit(read_log())
            model.save(FOLDER / f"{name}.adhmm")
            (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(model, 4))
            model.timeline(read_log()).to_csv(FOLDER / f"{name}.csv", index=False)
    for name, more in COMMANDS.items():
        flags = ["--step=6h", "--max-places=8", *more, f"--out={FOLDER / name}"]
        cli.main(["fit", str(FOLDER / "log.csv"), *flags])
        for path in (FOLDER / name).iterdir():
            if path.stem not in ("model", *TABLES):
                path.unlink()
