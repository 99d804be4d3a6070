"""Records with a known answer, and how a timeline is scored against it.

docs/accuracy.md describes the files and the measures.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM
from examples import commuters

RULES = ["last seen", "nearest", "usual place"]
TIME_OUTS = [1, 3, 6, 12, 24]
LONGEST_SILENCE = pd.Timedelta("90D")
DAMS = ["BO1", "BO2", "BO3", "BO4", "TD1", "TD2", "JO1", "JO2", "MC1", "MC2", "PRA", "RIA"]


class Case(NamedTuple):
    """Pairs of a log and its truth, and all that a fit is told."""

    folds: list[tuple[pd.DataFrame, pd.DataFrame]]
    step: str = "30min"
    places: pd.DataFrame | None = None
    away: bool = False


TRACKED = {
    "campus 12%": "campus/sightings_12.csv",
    "campus 4%": "campus/sightings_04.csv",
    "birds": "birds/sightings_12.csv",
    "roaming": "roaming/sightings_12.csv",
    "array 50%": "array/sightings_50.csv",
    "array 20%": "array/sightings_20.csv",
    "deer": "deer/sightings_10.csv",
    "storks": "storks/sightings_10.csv",
    "cages": "cages/sightings_10.csv",
    "aircraft": "aircraft/sightings_10.csv",
}
# The same students as on the campus, seen when they really called, or called or texted.
PHONED = {"calls": "campus/sightings_calls.csv", "texts": "campus/sightings_texts.csv"}
STEPS = {"storks": "20min", "cages": "5min", "aircraft": "15min"}
HIDDEN = {"salmon": "6h", "walleye": "1h", "demer": "1h", "mice": "10min", "tits": "10min"}


def load(folder, name, seed=0):
    if name in SIMULATED:
        (simulate, n_subjects, step), rng = SIMULATED[name], np.random.default_rng(seed)
        truth = pd.concat([simulate(n, rng) for n in range(n_subjects)], ignore_index=True)
        called = truth.pop("called")
        return Case([(truth[called], truth)], step)
    if name in HIDDEN:
        rows = _read(Path(folder, f"hidden/{name}_{HIDDEN[name]}.csv"))
        folds = [(rows[rows["fold"] != k], rows[rows["fold"] == k]) for k in range(5)]
        return Case(folds, HIDDEN[name])
    if name == "check-ins":
        rows = _read(Path(folder, "checkins/log.csv.gz"))
        rows["time"] = rows["time"].dt.tz_localize(None).dt.floor("h")
        rows = rows.drop_duplicates(["subject", "time"])
        hidden = np.random.default_rng(seed).random(len(rows)) < 0.2
        return Case([(rows[~hidden], rows[hidden])], "1h")
    path = Path(folder, (TRACKED | PHONED)[name])
    places, log, truth = path.with_name("places.csv"), _read(path), path.with_name("truth.csv.gz")
    return Case(
        [(log, _read(truth).loc[lambda rows: rows["subject"].isin(log["subject"])])],
        STEPS.get(name, "30min"),
        places=pd.read_csv(places) if places.exists() else None,
        away=name.startswith("array"),
    )


def fresh(folder, name, seed):
    """Draw new sightings from a complete truth, so that the tables can be compared as they are.

    A step that is not known gets the last known place. Each hour of the day keeps the chance of a
    sighting that it has in the set's own log.
    """
    case = load(folder, name, seed)
    if name in SIMULATED:
        return case
    ((log, known),) = case.folds
    audible = known[known["place"] != "away"]
    chances = log["time"].dt.hour.value_counts() / audible["time"].dt.hour.value_counts()
    truth = known.set_index("time").groupby("subject")["place"].resample(case.step).ffill()
    truth = truth.reset_index()
    chance = truth["time"].dt.hour.map(chances.fillna(0)) * (truth["place"] != "away")
    seen = np.random.default_rng(seed).random(len(truth)) < chance
    return case._replace(folds=[(truth[seen], truth)])


def _subscriber(number, rng, n_days=270):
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
    return pd.DataFrame({"subject": number, "time": times, "place": cells, "called": called})


def _townsperson(number, rng, n_days=28):
    """Simulate a few check-ins on a day that leads from home, by a station, to work and a cafe."""
    times = pd.date_range("2024-01-01", periods=24 * n_days, freq="1h")
    district, office = rng.integers(6), rng.integers(10)
    hour = np.asarray(times.hour) - rng.integers(-1, 2, n_days).repeat(24)
    workday = np.asarray(times.day_of_week < 5)
    place = np.select(
        [
            workday & np.isin(hour, [8, 18]),
            workday & (hour == 13),
            workday & (hour > 8) & (hour < 18),
        ],
        [f"station {district}", f"cafe {office // 2}", f"office {office}"],
        f"home {number}",
    )
    called = rng.random(len(times)) < rng.uniform(0.01, 0.08) * np.where(hour > 6, 1, 0.2)
    return pd.DataFrame({"subject": number, "time": times, "place": place, "called": called})


def _chain(number, rng, n_days=28):
    """Simulate a subject from the model itself. All have the same rates, among five places."""
    wave = 0.55 - 0.45 * np.cos(np.arange(24) * np.pi / 12)
    model = ActivityDrivenHMM(transition_activity=wave, emission_activity=wave, period=24)
    model.startprob_, model.emission_rates_ = np.full(5, 0.2), 0.25 * np.eye(5)
    model.transition_rates_ = np.random.default_rng(0).uniform(0, 0.1, (5, 5)) * (1 - np.eye(5))
    times = pd.date_range("2024-01-01", periods=24 * n_days, freq="h")
    X, states = model.sample(len(times), rng)
    return pd.DataFrame({"subject": number, "time": times, "place": states, "called": X[:, 0] > 0})


def gates(n_fish=30, n_gates=5):
    """Simulate fish that are heard once at each gate, and take about a day to the next."""
    hours = np.random.default_rng(0).gamma(4, 6, (n_fish, n_gates)).cumsum(axis=1)
    fish, gate = np.indices(hours.shape).reshape(2, -1)
    times = pd.Timestamp("2024-05-01") + pd.to_timedelta(hours.ravel().round(2), "h")
    return pd.DataFrame({"subject": fish, "time": times, "place": gate})


# For each simulation: one subject, their number, and the step.
SIMULATED = {
    "commuters": (commuters.simulate_commuter, commuters.N_COMMUTERS, "30min"),
    "subscribers": (_subscriber, 6, "30min"),
    "townspeople": (_townsperson, 150, "1h"),
    "chain": (_chain, 50, "1h"),
}
NAMES = [*TRACKED, *PHONED, *HIDDEN, "check-ins", "commuters", "subscribers", "townspeople"]
# The method of the prior was chosen on these, and the others only measure it.
CHOSEN_ON = ["campus 12%", "campus 4%", "birds", "array 50%", "deer", "storks", "roaming", *PHONED]
CHOSEN_ON += ["array 20%", "demer", "salmon", "mice", "check-ins", "commuters"]


def _read(path):
    return pd.read_csv(path, parse_dates=["time"], dtype={"subject": str, "place": str})


def scored_rows(log, truth):
    """Give the truth's rows that lie inside a silence, with the guesses of the simple rules."""
    seen = log[["subject", "time", "place"]].sort_values("time").assign(at=lambda d: d["time"])
    rows = (
        truth[["subject", "time", "place"]].rename(columns={"place": "truth"}).sort_values("time")
    )
    for side, direction in [("before", "backward"), ("after", "forward")]:
        sightings = seen.rename(columns={"place": side, "at": f"{side} at"})
        rows = pd.merge_asof(rows, sightings, on="time", by="subject", direction=direction)
    since, until = rows["time"] - rows["before at"], rows["after at"] - rows["time"]
    rows["silence"] = since + until
    rows["last seen"], rows["nearest"] = (
        rows["before"],
        rows["before"].where(since <= until, rows["after"]),
    )
    rows = rows[(since > pd.Timedelta(0)) & (rows["silence"] <= LONGEST_SILENCE)].copy()
    for hours in TIME_OUTS:
        short = rows["silence"] <= pd.Timedelta(hours=hours)
        rows[f"away after {hours} h"] = rows["nearest"].where(short, "away")
    by_subject = dict(list(seen.groupby("subject")))
    usual = [_usual(by_subject[subject], own["time"]) for subject, own in rows.groupby("subject")]
    return rows.assign(**{"usual place": pd.concat(usual)})


def _usual(seen, times):
    """Vote by time of day, with a kernel of 1.2 hours and overall popularity to break ties."""
    asked, inverse = np.unique(times.dt.hour + times.dt.minute / 60, return_inverse=True)
    apart = (
        asked[:, None] - (seen["time"].dt.hour + seen["time"].dt.minute / 60).to_numpy() + 12
    ) % 24 - 12
    codes, names = pd.factorize(seen["place"])
    votes = (np.exp(-0.5 * (apart / 1.2) ** 2) + 1e-3) @ np.eye(len(names))[codes]
    return pd.Series(np.asarray(names)[votes.argmax(axis=1)][inverse], index=times.index)


def shares_right(rows, columns):
    """Give the share that each column of guesses places right, averaged over subjects."""
    return rows[columns].eq(rows["truth"], axis=0).groupby(rows["subject"]).mean().mean()


def as_labelled(truth, model):
    """Call a true place "other" if the subject's model has no state for it, as the tables do."""
    states = {(s, place) for s, places in model.places_.items() for place in [*places, "away"]}
    has_state = [each in states for each in zip(truth["subject"], truth["place"], strict=True)]
    return truth.assign(place=truth["place"].astype(object).where(has_state, "other"))


def true_moves(truth, log, step):
    """Count moves between known steps, scaled up for the steps that are not known."""
    rows = _within(truth, log)
    later = rows.assign(time=rows["time"] - pd.Timedelta(step))[["subject", "time", "place"]]
    pairs = rows.merge(later, on=["subject", "time"], suffixes=("", "_next"))
    span = (rows["max"] - rows["min"]).groupby(rows["subject"]).first()
    scale = span / pd.Timedelta(step) / pairs.groupby("subject").size()
    return _counted(pairs).mul(scale, level="subject")


def n_true_moves(truth, log, step):
    """Total the true moves. A subject has at least the changes between its known rows."""
    counts = (true_moves(truth, log, step), consecutive_moves(_within(truth, log)))
    return pd.concat([each.groupby("subject").sum() for each in counts], axis=1).max(axis=1).sum()


def _within(truth, log):
    span = log.groupby("subject")["time"].agg(["min", "max"])
    return truth.join(span, on="subject").query("`min` <= time <= `max`")


def consecutive_moves(log):
    """Count the changes of place from one sighting to the next."""
    rows = log.sort_values(["subject", "time"])
    return _counted(rows.assign(place_next=rows.groupby("subject")["place"].shift(-1)).dropna())


def _counted(pairs):
    moves = pairs[pairs["place"] != pairs["place_next"]]
    counts = moves.groupby(["subject", "place", "place_next"]).size()
    return counts.rename_axis(["subject", "origin", "destination"]).astype(float)


def compare_moves(found, true):
    """Give the overlap of the shares of moves, and their number over the true one."""
    both = pd.concat([found, true], axis=1, keys=["found", "true"]).fillna(0)
    totals = both.groupby("subject").sum()
    overlap = both.div(totals, level="subject").fillna(0).min(axis=1).groupby("subject").sum()
    return overlap.mean(), totals["found"].sum() / totals["true"].sum()


def off_the_river(timeline):
    """Give the share of the salmon's unseen steps between two dams that are placed off them."""
    seen = timeline["place"].where(timeline["observed"]).groupby(timeline["subject"])
    between = seen.ffill().isin(DAMS) & seen.bfill().isin(DAMS) & ~timeline["observed"]
    return 1 - timeline.loc[between, "place"].isin(DAMS).mean()
