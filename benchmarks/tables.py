"""The error of the tables beside that of counting sightings, and how often intervals hold.

    python -m benchmarks.tables DATA [SET ...]

DATA is the folder that docs/accuracy.md describes, and the page defines the measures. The set
"chain" is simulated from a known model.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.events.timeline import as_frame, stacked
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.summaries.posterior import Moves, Posterior
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.tables import flows, own_totals, residency
from adhmm_sklearn.summaries.totals import add_up
from benchmarks import records
from benchmarks.locating import show

SETS = ["chain", "commuters", "townspeople", "campus 12%", "campus 4%", "array 50%", "array 20%"]
LEVEL = 0.9
KEY = ["subject", "place"]
PAIR = ["origin", "destination"]


def shared_rows(rows, other):
    """Keep the rows whose subject and time another frame has too."""
    return rows[["subject", "time", "place"]].merge(other[["subject", "time"]])


def over_known_steps(model, log, known):
    """Give residency and flows by subject, with intervals, from the steps that the truth has."""
    models, request = Models.of(model), Request.of(by="subject", interval=LEVEL)
    cohort, hours, moves = models.bin(log, compact=True), [], []
    for track in models.tracks(cohort):
        posterior = Posterior(track, cohort.clock)
        times = known.loc[known["subject"] == track.subject, "time"]
        counts = pd.Index(cohort.clock.start_of(posterior.times)).isin(times)
        posterior.seconds = posterior.seconds * counts
        posterior.continues = posterior.continues & counts[:-1] & counts[1:]
        hours.append(as_frame(residency(posterior, request)))
        blocks, _ = flows(add_up([own_totals(Moves(posterior), request)]), request)
        moves.append(as_frame(stacked(blocks)).assign(subject=track.subject))
    return pd.concat(hours), pd.concat(moves)


def misplaced(found, true):
    """Give the share of a subject's time that is at the wrong place, averaged over subjects."""
    shares = [each / each.groupby("subject").transform("sum") for each in (found, true)]
    return shares[0].sub(shares[1], fill_value=0).abs().groupby("subject").sum().mean() / 2


def most_nights(rows):
    """Give each subject's place with most rows from 0:00 to 6:00, if it has any."""
    nights = rows[rows["time"].dt.hour < 6]
    return nights.groupby("subject")["place"].agg(lambda places: places.mode()[0])


def true_flows(truth, step):
    """Count the moves between known steps, by subject, pair of places and hour."""
    later = truth.assign(time=truth["time"] - pd.Timedelta(step))
    pairs = truth.merge(later, on=["subject", "time"]).set_axis(["subject", "time", *PAIR], axis=1)
    moves = pairs[pairs["origin"] != pairs["destination"]]
    return moves.assign(hour=moves["time"].dt.hour).groupby(["subject", *PAIR, "hour"]).size()


def errors(model, log, truth, case):
    """Measure hours, homes and moves, for the model and for ways to count without it."""
    timeline = model.timeline(log)
    known = shared_rows(truth, timeline)

    def counted(rows):
        return shared_rows(rows, known).groupby(KEY).size()

    steps = timeline[["subject", "time"]].assign(place=None)
    filled = records.scored_rows(log, steps)
    rules = [f"away after {hours} h" for hours in records.TIME_OUTS] if case.away else ["nearest"]
    columns = ["subject", "time", "place"]
    fills = [pd.concat([log[columns], filled.assign(place=filled[r])[columns]]) for r in rules]
    true_hours = known.groupby(KEY).size()
    # The time-out is chosen with the truth, which flatters the rule.
    fill = min(fills, key=lambda rows: misplaced(counted(rows), true_hours))

    hours = {
        "sightings": counted(log),
        "nearest": counted(fill),
        "timeline": counted(timeline),
        "model": over_known_steps(model, log, known)[0].set_index(KEY)["hours"],
    }
    figures = {("hours misplaced", k): misplaced(found, true_hours) for k, found in hours.items()}
    if case.away:
        for name, found in (hours | {"truth": true_hours}).items():
            away = found[found.index.get_level_values("place") == "away"].sum()
            figures["share away", name] = away / found.sum()
    else:
        homes = {
            "sightings": most_nights(log),
            "nearest": most_nights(fill),
            "timeline": most_nights(timeline),
            "model": model.residency(log).query("role == 'home'").set_index("subject")["place"],
        }
        true = most_nights(known)
        for name, found in homes.items():
            figures["homes right", name] = (found.reindex(true.index) == true).mean()

    moves = {
        "sightings": records.consecutive_moves(log),
        "nearest": records.consecutive_moves(fill),
        "timeline": records.consecutive_moves(timeline),
        "model": model.flows(log, by="subject", min_moves=0).set_index(["subject", *PAIR])["moves"],
    }
    true = records.true_moves(truth, log, case.step)
    for name, found in moves.items():
        figures["overlap", name], figures["ratio", name] = records.compare_moves(found, true)
    return figures


def held(table, true, value):
    """Measure the rows in which at least 1 is expected.

    `widen` is the factor on each arm of the intervals that would make them hold at their level.
    """
    rows = table[table[value] >= 1].set_index(true.index.names)
    actual = true.reindex(rows.index, fill_value=0)
    error = actual - rows[value]
    arms = rows["high"].where(error > 0, rows["low"]) - rows[value]
    return {
        "held": actual.between(rows["low"] - 1e-9, rows["high"] + 1e-9).mean(),
        "widen": (error.abs() / arms.abs().clip(lower=1e-6)).quantile(LEVEL),
        "rows": len(rows),
    }


def coverage(model, log, truth, step):
    """Measure the intervals."""
    timeline = model.timeline(log)
    known = shared_rows(truth, timeline)
    hours, own = over_known_steps(model, log, known)
    true_hours = known.groupby(KEY).size() * (pd.Timedelta(step) / pd.Timedelta("1h"))
    moves = true_flows(known, step)
    found = {
        "hours": held(hours, true_hours, "hours"),
        "own moves": held(own, moves.groupby(["subject", *PAIR]).sum(), "moves"),
    }
    # Sums over subjects can be compared only where every step is known.
    if len(known) == len(timeline):
        summed, present = (
            moves.groupby([*PAIR, "hour"]).sum(),
            known.groupby(["time", "place"]).size(),
        )
        found["flows"] = held(model.flows(log, interval=LEVEL), summed, "moves")
        found["occupancy"] = held(model.occupancy(log, interval=LEVEL), present, "subjects")
    found["steps"] = {"known": len(known) / len(timeline)}
    return {(name, what): x for name, figures in found.items() for what, x in figures.items()}


def chain(n_subjects=200, n_days=28, n_places=5):
    """Simulate subjects from one model. Give their log, the truth, and that model."""
    rng, wave = np.random.default_rng(0), 0.55 - 0.45 * np.cos(np.arange(24) * np.pi / 12)
    model = ActivityDrivenHMM(transition_activity=wave, emission_activity=wave, period=24)
    model.startprob_ = np.full(n_places, 1 / n_places)
    model.transition_rates_ = rng.uniform(0, 0.1, (n_places, n_places)) * (1 - np.eye(n_places))
    model.emission_rates_ = 0.25 * np.eye(n_places)
    times, subjects = pd.date_range("2024-01-01", periods=24 * n_days, freq="h"), []
    for subject in range(n_subjects):
        X, states = model.sample(len(times), rng)
        columns = {"time": times, "place": states.astype(str), "seen": X[:, 0] > 0}
        subjects.append(pd.DataFrame({"subject": subject, **columns}))
    truth = pd.concat(subjects, ignore_index=True)
    return truth[truth.pop("seen")], truth, model


def with_true_parameters(fitted, truth):
    """Give every subject of a fit the model that simulated it, in which "other" never occurs."""
    model = clone(truth)
    model.startprob_ = np.append(truth.startprob_, 0)
    model.transition_rates_ = np.pad(truth.transition_rates_, (0, 1))
    model.emission_rates_ = np.pad(truth.emission_rates_, (0, 1))
    places = np.array([*map(str, range(len(truth.startprob_))), "other"], dtype=object)
    fitted.estimators_ = dict.fromkeys(fitted.estimators_, model)
    fitted.places_ = dict.fromkeys(fitted.places_, places)
    return fitted


def main(folder, names):
    error, holding = {}, {}
    for name in names:
        if name == "chain":
            log, truth, source = chain()
            case = records.Case([(log, truth)], "1h")
        else:
            case = records.load(folder, name)
        ((log, truth),) = case.folds
        model = SubjectwiseHMM(EventBinner(case.step), away=case.away).fit(log)
        error[name] = errors(model, log, truth, case)
        holding[name] = coverage(model, log, truth, case.step)
        if name == "chain":
            model = with_true_parameters(model, source)
            holding["chain, known"] = coverage(model, log, truth, case.step)
        print(f"Measured {name}.", flush=True)
    show("Errors", pd.DataFrame(error).sort_index())
    show(f"Intervals at {LEVEL}", pd.DataFrame(holding))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2:] or SETS)
