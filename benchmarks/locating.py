"""How well subjects are located on real records, beside three simple rules.

    python -m benchmarks.locating DATA [PART ...]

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
DAILY = {"weekly": False, "period": 48}
PLAIN = DAILY | {"prior_strength": 1.0}
CONSTANT = PLAIN | {"transition_activity": None, "emission_activity": None}
# The changes to `locating_model`, and whether curves are shared.
INGREDIENTS = {
    "constant curves": (CONSTANT | {"tie_emission_rates": False}, False),
    "+ tied emission rates": (CONSTANT, False),
    "+ learned curves": (PLAIN | {"curves_per_state": ""}, False),
    "+ f for each place": (PLAIN, False),
    "+ a stronger prior": (DAILY, False),
    "+ curves from all subjects": (DAILY, True),
    "+ weekends (the default)": ({}, True),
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


def scores_by_subject(log, found):
    """Give the share that each rule and the model place right, in steps of half an hour."""
    scores = {}
    for subject, rows in found.groupby("subject"):
        seen = log[log["subject"] == subject].sort_values("time")
        times, asked = (
            ((each["time"] - pd.Timestamp(0)) // pd.Timedelta("30min")).to_numpy()
            for each in (seen, rows)
        )
        guesses = simple_rules(times, seen["place"].to_numpy(), asked, 48)
        scores[subject] = {rule: np.mean(guesses[rule] == rows["truth"]) for rule in RULES}
        scores[subject] |= {
            "model": rows["right"].mean(),
            "probability": rows["probability"].mean(),
        }
    return pd.DataFrame(scores).T


def campus(folder):
    logs, truth = read_campus(folder)
    for name, log in logs.items():
        found = against_truth(SubjectwiseHMM(EventBinner("30min")), log, truth)
        scores = scores_by_subject(log, found)
        halves = {"all": scores, "tuned on": scores[::2], "held out": scores[1::2]}
        show(f"Campus {name}", pd.DataFrame({half: s.mean() for half, s in halves.items()}))
        losses = (scores[RULES].max(axis=1) - scores["model"]).loc[lambda gap: gap > 0]
        print(f"A rule beats the model for {len(losses)} subjects, by at most {losses.max():.3f}")
        show("Calibration", calibration(found))


def ceiling(folder):
    """Fit to the truth itself, and locate from the sightings: no estimate should beat this."""
    logs, truth = read_campus(folder)
    for name, log in logs.items():
        models, scores = SubjectwiseHMM(EventBinner("30min")).fit(log), []
        steps = models.timeline(log).merge(truth, how="left", on=["subject", "time"])
        for subject, X in models.bin(log).items():
            own, places = steps[steps["subject"] == subject], models.places_[subject]
            states = pd.Index(places).get_indexer(own["truth"])
            guesses = places[models.estimators_[subject].fit(X.assign(state=states)).predict(X)]
            scores.append((own["truth"] == guesses)[own["truth"].notna() & ~own["observed"]].mean())
        print(f"Campus {name}, with parameters fitted to the truth: {np.mean(scores):.3f}")


def subscriber(number, rng, n_days=270):
    """Simulate half-hourly cells and calls, with errands, trips, bursts and a week switched off."""
    times = pd.date_range("2024-01-01", periods=48 * n_days, freq="30min")
    day, hour = np.arange(len(times)) // 48, np.asarray(times.hour + times.minute / 60)
    leaves = rng.normal(rng.uniform(7, 10), 0.7, n_days)[day]
    cells = 1 * ((times.day_of_week < 5) & (hour >= leaves) & (hour < leaves + 9))
    for start in np.flatnonzero(rng.random(len(times)) < 0.1 * (hour > 10) * (hour < 21)):
        cells[start : start + rng.geometric(0.4)] = 2 + int(900 * rng.random() ** 3)
    for start in rng.integers(len(times), size=4):
        cells[start : start + 48 * rng.integers(2, 8)] = 1000 + start
    # One step in ten is served by a neighbouring cell.
    cells = 3 * cells + rng.choice(3, len(times), p=[0.9, 0.05, 0.05])
    called = rng.random(len(times)) < np.interp(hour, [0, 6, 9, 20, 24], [0.01, 0, 0.1, 0.14, 0.01])
    for _ in range(3):
        called[1:] |= called[:-1] & (rng.random(len(times) - 1) < 0.25)
    called &= day // 7 != rng.integers(n_days // 7)
    return pd.DataFrame({"subject": number, "time": times, "truth": cells, "called": called})


def operator(_folder):
    truth = pd.concat([subscriber(n, np.random.default_rng(n)) for n in range(6)])
    log = truth[truth["called"]].rename(columns={"truth": "place"})
    table = {}
    for name, weekly in [("the default", True), ("without weekends", False)]:
        template = locating_model(48).set_params(weekly=weekly, period=None)
        found = against_truth(SubjectwiseHMM(EventBinner("30min"), template), log, truth)
        table[name] = scores_by_subject(log, found).mean()
    cells = log.groupby("subject")["place"].nunique().mean()
    show(f"Simulated subscribers, seen in {cells:.0f} cells each", pd.DataFrame(table).T)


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
    parts = {
        part.__name__: part for part in (campus, ingredients, ceiling, animals, operator, curves)
    }
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
