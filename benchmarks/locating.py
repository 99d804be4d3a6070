"""How well subjects are located, and their moves found, beside simple rules.

    python -m benchmarks.locating DATA [PART [SET ...]]

DATA is the folder that docs/accuracy.md describes. The parts are places, unchecked, steps,
in_range, ingredients and curves. A run of all sets replaces its table in benchmarks/results.
"""

import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.subjectwise import constants
from benchmarks import records
from examples import paper

RESULTS = Path(__file__).parent / "results"
BANDS = [0, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 1]


def evaluate(case, **settings):
    """Fit each fold, and give the figures, the scored rows, and the last model."""
    settings = {"places": case.places, "away": case.away} | settings
    parts, checks, off = [], [], []
    for log, truth in case.folds:
        model = SubjectwiseHMM(EventBinner(case.step), **settings).fit(log)
        timeline = model.timeline(log)
        parts.append(records.scored_rows(log, truth).merge(timeline, on=["subject", "time"]))
        checks.append(np.nan if model.check_ is None else model.check_["right"][0])
        if log["place"].isin(records.DAMS).any():
            off.append(records.off_the_river(timeline))
    rows = pd.concat(parts, ignore_index=True)
    rules = [f"away after {hours} h" for hours in records.TIME_OUTS] if case.away else records.RULES
    right = records.shares_right(rows, [*rules, "place"])
    chance = rows["probability"].where(rows["place"] == rows["truth"], 1 - rows["probability"])
    figures = {
        "best rule": right[rules].idxmax(),
        "rule": right[rules].max(),
        "model": right["place"],
        "stated": rows.groupby("subject")["probability"].mean().mean(),
        "log loss": -np.log(chance.clip(1e-3)).groupby(rows["subject"]).mean().mean(),
        "check": np.mean(checks),
        **model.hyperparameters_["value"][:4],  # of the last fold
    }
    if off:
        figures["off the river"] = np.mean(off)
        figures["moves over seen"] = (
            model.flows(log)["moves"].sum() / records.consecutive_moves(log).sum()
        )
    if len(case.folds) == 1 and not case.away and len(truth) > len(log):  # a full truth
        named = records.as_labelled(truth, model)
        true, n_true = (
            records.true_moves(named, log, case.step),
            records.n_true_moves(truth, log, case.step),
        )
        for name, moves in [
            ("", expected_moves(model, log)),
            ("rule's ", records.consecutive_moves(log)),
        ]:
            figures[f"{name}overlap"] = (
                records.compare_moves(moves, true)[0] if len(true) else np.nan
            )
            figures[f"{name}ratio"] = moves.sum() / n_true
        # Moves between two places that both count as "other" are beyond any of these models.
        figures["most ratio"] = records.n_true_moves(named, log, case.step) / n_true
    return figures, rows, model


def expected_moves(model, log):
    moves = {}
    for subject, X in model.bin(log).items():
        flows, places = (
            model.estimators_[subject].expected_flows(X, as_sparse=True),
            model.places_[subject],
        )
        moves[subject] = pd.DataFrame(sum(flows).toarray(), places, places).stack()
    return pd.concat(moves, names=["subject", "origin", "destination"])


def places(folder, names):
    table, calibration = {}, {}
    for name in names:
        table[name], rows, _ = evaluate(records.load(folder, name))
        print(
            name,
            {k: round(float(v), 4) if isinstance(v, float) else v for k, v in table[name].items()},
            flush=True,
        )
        by_band = rows.assign(right=rows["place"] == rows["truth"]).groupby(
            pd.cut(rows["probability"], BANDS).rename("band"), observed=True
        )
        calibration[name] = by_band[["probability", "right"]].mean()[by_band.size() >= 100]
    whole = names == records.NAMES
    show("Places and moves", pd.DataFrame(table).T.infer_objects(), whole and "places")
    title = "Share right, by stated probability (100 rows or more)"
    show(title, pd.concat(calibration), whole and "calibration")


def unchecked(folder, names):
    """Fit by the rule on the log's counts alone."""
    table = {name: evaluate(records.load(folder, name), check=False)[0] for name in names}
    columns = ["rule", "model", "stated", "ratio", "rate"]
    table = pd.DataFrame(table).T.reindex(columns=columns).infer_objects()
    show("Without cross-validation", table, names == records.NAMES and "unchecked")


def in_range(folder, _names):
    """Compare the hours in range with the hours that have a sighting, for fish that pass by."""
    salmon, table = records.load(folder, "salmon").folds[0], {}
    salmon = pd.concat(salmon).drop(columns="fold")
    salmon = salmon[salmon["subject"].isin(np.sort(salmon["subject"].unique())[::5])]
    cases = {("gates", "1h"): records.gates(), ("gates", "10min"): records.gates()}
    for (name, step), log in (cases | {("salmon", "6h"): salmon}).items():
        for check in (True, False):
            model = SubjectwiseHMM(EventBinner(step), away=True, check=check).fit(log)
            hours = model.residency(log).query("place != 'away'")["hours"].sum()
            heard = sum(model.n_sightings_.values()) * pd.Timedelta(step) / pd.Timedelta("1h")
            table.setdefault((name, step), {})[f"check={check}"] = hours / heard
    show("Hours in range over hours with a sighting", pd.DataFrame(table).T)


def steps(folder, _names):
    """Fit the same students at several steps, and judge each fit by their true half hours."""
    ((log, truth),), table = records.load(folder, "campus 12%").folds, {}
    rows, n_moves = records.scored_rows(log, truth), records.n_true_moves(truth, log, "30min")
    for step in ("10min", "30min", "1h", "2h", "4h", "8h"):
        model = SubjectwiseHMM(EventBinner(step)).fit(log)
        found = rows.assign(time=rows["time"].dt.floor(step)).merge(model.timeline(log))
        table[step] = {
            "model": records.shares_right(found, ["place"])["place"],
            "check": model.check_["right"][0],
            "ratio": model.flows(log, by=None, min_moves=0)["moves"].sum() / n_moves,
        }
    show("Steps", pd.DataFrame(table).T, "steps")


def _without(**values):
    return mock.patch.multiple(constants, **values)


# For each ingredient: the settings and the patch that remove it, and the sets that it acts on.
INGREDIENTS = {
    "pooling": ({"pooling": 0}, None, ["salmon"]),
    "passed places": ({}, _without(MAX_PASSED=0), ["salmon"]),
    "distance": ({"places": None}, None, ["birds", "roaming"]),
    "away": ({"away": False}, None, ["array 50%", "array 20%"]),
    "shared curves": ({"share_curves": False}, None, ["campus 4%", "townspeople"]),
    "joint model": ({}, _without(JOINT_PLACES=0), ["salmon"]),
}


def ingredients(folder, names):
    table = {}
    for ingredient, (settings, patch, sets) in INGREDIENTS.items():
        for name in filter(names.__contains__, sets):
            with patch or nullcontext():
                table[ingredient, name] = evaluate(records.load(folder, name), **settings)[0]
    columns = ["model", "stated", "log loss", "overlap", "ratio"]
    columns += ["off the river", "moves over seen"]
    show("Without each ingredient", pd.DataFrame(table).T.reindex(columns=columns).infer_objects())


def curves(_folder, _names):
    table = {}
    for case, (f, g) in paper.CASES.items():
        truth = paper.true_model(case)
        per_state = "t" * (f.ndim == 2) + "e" * (g.ndim == 2)
        settings = {"transition_activity": "learn", "emission_activity": "learn", "period": 144}
        model = ActivityDrivenHMM(**settings, curves_per_state=per_state)
        errors = []
        for seed in range(5):
            model.fit(truth.sample(paper.N_STEPS, seed, with_time=True)[0])
            learned = model.transition_activity_, model.emission_activity_
            errors.append([abs(a.T - b.T).mean() for a, b in zip(learned, (f, g), strict=True)])
        table[case] = dict(zip("fg", np.median(errors, axis=0), strict=True))
    show("Mean absolute error of learned curves, median of 5 seeds", pd.DataFrame(table))


def show(title, table, name=None):
    """Print a table, and keep it under a name if the manual draws it."""
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)
    if name:
        table.round(4).to_csv(RESULTS / f"{name}.csv")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    parts = {
        part.__name__: part for part in (places, unchecked, steps, in_range, ingredients, curves)
    }
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for name in sys.argv[2:3] or parts:
        parts[name](sys.argv[1], sys.argv[3:] or records.NAMES)
