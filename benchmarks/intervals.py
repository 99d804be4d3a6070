"""How often the tables' 90% intervals hold the truth, and how much time "other" gets.

    python -m benchmarks.intervals DATA [SEED [SET ...]]

DATA is the folder that docs/accuracy.md describes, and the page defines the measures. SEED draws
the sightings.
"""

import sys
import time
import warnings

import pandas as pd
from sklearn.base import clone

from adhmm_sklearn import EventBinner, SubjectwiseHMM
from benchmarks import records
from benchmarks.locating import show

SETS = [*records.TRACKED, "commuters", "townspeople", "chain"]
LEVEL = 0.9
PAIR = ["origin", "destination"]


def held(table, true, value):
    """Give the coverage and the interval score of the rows in which at least 1 is expected."""
    rows = table[table[value] >= 1].set_index(true.index.names)
    actual = true.reindex(rows.index, fill_value=0)
    misses = (rows["low"] - actual).clip(lower=0) + (actual - rows["high"]).clip(lower=0)
    score = (rows["high"] - rows["low"] + 2 / (1 - LEVEL) * misses).mean()
    return {"held": (misses < 1e-9).mean(), "score": score, "rows": len(rows)}


def measure(case):
    ((log, truth),) = case.folds
    model = SubjectwiseHMM(EventBinner(case.step), away=case.away, places=case.places)
    start = time.process_time()
    clone(model).set_params(check=False).fit(log)
    unchecked = time.process_time() - start
    model.fit(log)

    span = log.groupby("subject")["time"].agg(["min", "max"])
    rows = truth.join(span, on="subject").query("`min` <= time <= `max`")
    rows = records.as_labelled(rows, model)
    moves = rows.assign(
        origin=rows["place"], destination=rows.groupby("subject")["place"].shift(-1)
    )
    moves = moves.dropna().query("origin != destination").assign(hour=lambda d: d["time"].dt.hour)
    true_hours = rows.groupby(["subject", "place"]).size() * (
        pd.Timedelta(case.step) / pd.Timedelta("1h")
    )

    start = time.process_time()
    hours = model.residency(log, interval=LEVEL)
    cost = (time.process_time() - start) / unchecked
    own = model.flows(log, by="subject", interval=LEVEL)
    found = {
        "hours": held(hours, true_hours, "hours"),
        "own moves": held(own, moves.groupby(["subject", *PAIR]).size(), "moves"),
        "flows": held(
            model.flows(log, interval=LEVEL), moves.groupby([*PAIR, "hour"]).size(), "moves"
        ),
        "occupancy": held(
            model.occupancy(log, interval=LEVEL), rows.groupby(["time", "place"]).size(), "subjects"
        ),
        "other": {
            "true": (rows["place"] == "other").mean(),
            "found": hours.query("place == 'other'")["hours"].sum() / hours["hours"].sum(),
        },
        "cost": {"over an unchecked fit": cost},
    }
    return {(name, what): x for name, figures in found.items() for what, x in figures.items()}


def main(folder, seed=2, *names):
    table = {}
    for name in names or SETS:
        table[name] = measure(records.fresh(folder, name, int(seed)))
        print(name, *(f"{x:.3f}" for x in table[name].values()), flush=True)
    show(f"Intervals at {LEVEL}", pd.DataFrame(table), not names and "intervals")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
