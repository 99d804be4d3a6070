"""How well subjects are located on real records, beside three simple rules.

    python -m benchmarks.locating DATA [campus] [ingredients] [animals] [curves]

DATA is the folder that docs/accuracy.md describes.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn import (
    ActivityDrivenHMM,
    EventBinner,
    SubjectwiseHMM,
    locating_model,
    read_events,
)
from adhmm_sklearn.events import subjects_of
from adhmm_sklearn.metrics import RecoveryScorer
from examples import paper

RULES = ["last seen", "nearest in time", "usual place"]
CONSTANT = {"transition_activity": None, "emission_activity": None, "prior_strength": 1.0}
INGREDIENTS = {
    "constant curves": (CONSTANT | {"tie_emission_rates": False}, False),
    "+ tied emission rates": (CONSTANT, False),
    "+ learned curves": ({"curves_per_state": "", "prior_strength": 1.0}, False),
    "+ f for each place": ({"prior_strength": 1.0}, False),
    "+ a stronger prior": ({}, False),
    "+ curves from all subjects (the default)": ({}, True),
    "the default, weekly": ({"weekly": True, "period": None}, True),
    "the default, rates untied": ({"tie_emission_rates": False}, True),
}


def simple_rules(times, places, asked, period):
    """Guess the place at some steps from one subject's sightings, which are sorted by time."""
    after = np.searchsorted(times, asked).clip(max=len(times) - 1)
    before = (np.searchsorted(times, asked) - 1).clip(min=0)
    nearest = np.where(abs(asked - times[before]) <= abs(times[after] - asked), before, after)
    codes, names = pd.factorize(places)
    apart = (np.arange(period)[:, None] - times + period // 2) % period - period // 2
    # A kernel of 1.2 hours, with overall popularity to break ties at hours without sightings.
    votes = (np.exp(-0.5 * (apart / (period / 20)) ** 2) + 1e-3) @ np.eye(len(names))[codes]
    usual = np.asarray(names)[votes.argmax(axis=1)][asked % period]
    return dict(zip(RULES, (places[before], places[nearest], usual), strict=True))


def against_truth(model, log, truth):
    """Join the unobserved steps of the timeline to where the subjects really were."""
    timeline = model.fit(log).timeline(log)
    found = timeline[~timeline["observed"]].merge(truth, on=["subject", "time"])
    return found.assign(right=found["place"] == found["truth"])


def read_campus(folder):
    truth = pd.read_csv(folder / "campus/truth.csv.gz", parse_dates=["time"])
    logs = {
        f"{share}%": pd.read_csv(folder / f"campus/sightings_{share:02}.csv", parse_dates=["time"])
        for share in (12, 4)
    }
    return logs, truth.rename(columns={"place": "truth"})


def campus(folder):
    logs, truth = read_campus(folder)
    for name, log in logs.items():
        found = against_truth(SubjectwiseHMM(EventBinner("30min")), log, truth)
        scores = {}
        for subject, rows in found.groupby("subject"):
            seen = log[log["subject"] == subject].sort_values("time")
            times, asked = (
                ((each["time"] - pd.Timestamp(0)) // pd.Timedelta("30min")).to_numpy()
                for each in (seen, rows)
            )
            guesses = simple_rules(times, seen["place"].to_numpy(), asked, 48)
            scores[subject] = {rule: np.mean(guesses[rule] == rows["truth"]) for rule in RULES}
            scores[subject]["model"] = rows["right"].mean()
        scores = pd.DataFrame(scores).T
        halves = {"all": scores, "tuned on": scores[::2], "held out": scores[1::2]}
        show(f"Campus {name}", pd.DataFrame({half: s.mean() for half, s in halves.items()}))
        losses = (scores[RULES].max(axis=1) - scores["model"]).loc[lambda gap: gap > 0]
        print(f"A rule beats the model for {len(losses)} subjects, by at most {losses.max():.3f}")
        show("Calibration", calibration(found))


def calibration(found):
    bands = pd.cut(found["probability"], [0, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 1.0001])
    groups = found.groupby(bands, observed=True)
    return groups[["probability", "right"]].mean().assign(share=groups.size() / len(found))


def ingredients(folder):
    logs, truth = read_campus(folder)
    logs["1%"] = logs["4%"].sample(frac=0.25, random_state=0)
    table = {}
    for label, (settings, shared) in INGREDIENTS.items():
        template = locating_model(48).set_params(**settings)
        model = SubjectwiseHMM(EventBinner("30min"), template, share_curves=shared)
        table[label] = {
            name: against_truth(model, log, truth).groupby("subject")["right"].mean().mean()
            for name, log in logs.items()
        }
    show("Ingredients", pd.DataFrame(table).T)


def animals(folder):
    fish = read_events(
        folder / "demer/detections.csv.gz",
        subject="animal_id",
        time="date_time",
        place="station_name",
    )
    mice = read_events(
        folder / "mice/Visit.txt", subject="Animal", time=("StartDate", "StartTime"), place="Corner"
    )
    table = {}
    for label, log, step, block in [
        ("fish, single steps", fish, "30min", 1),
        ("fish, whole days", fish, "30min", 48),
        ("mice, single steps", mice, "10min", 1),
        ("mice, three hours", mice, "10min", 18),
    ]:
        binner = EventBinner(step, compact=True)
        found = RecoveryScorer(block=block).recover(SubjectwiseHMM(binner), log)
        found["model"] = found["right"] = found["guess"] == found["symbol"]
        found[RULES] = False
        period = pd.Timedelta("1D") // pd.Timedelta(step)
        for _, rows in found.groupby(subjects_of(found)):
            for fold, asked in rows.groupby("fold"):
                if len(seen := rows[rows["fold"] != fold]):
                    sightings = seen["time"].to_numpy(), seen["symbol"].to_numpy()
                    guesses = simple_rules(*sightings, asked["time"].to_numpy(), period)
                    for rule in RULES:
                        found.loc[asked.index, rule] = guesses[rule] == asked["symbol"]
        columns = [*RULES, "model", "probability"]
        table[label] = found.groupby(subjects_of(found))[columns].mean().mean()
    show("Hidden sightings", pd.DataFrame(table).T)


def curves(_folder):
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


def show(title, table):
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (campus, ingredients, animals, curves)}
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
