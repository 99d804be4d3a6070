"""The error of the tables beside that of counting sightings.

    python -m benchmarks.tables DATA [SET ...]

DATA is the folder that docs/accuracy.md describes, and the page defines the measures.
"""

import sys
import warnings

import pandas as pd

from adhmm_sklearn import EventBinner, SubjectwiseHMM
from adhmm_sklearn.events.timeline import as_frame
from adhmm_sklearn.subjectwise.models import Models
from adhmm_sklearn.summaries.posterior import Posterior
from adhmm_sklearn.summaries.request import Request
from adhmm_sklearn.summaries.residency import own_hours, residency
from benchmarks import records
from benchmarks.locating import show

SETS = ["campus 12%", "campus 4%", "array 50%", "array 20%"]
KEY = ["subject", "place"]
PAIR = ["origin", "destination"]


def shared_rows(rows, other):
    """Keep the rows whose subject and time another frame has too."""
    return rows[["subject", "time", "place"]].merge(other[["subject", "time"]])


def known_hours(model, log, known):
    """Give the residency over the steps that the truth has."""
    models, hours = Models.of(model), []
    cohort = models.bin(log, compact=True)
    for track in models.tracks(cohort.records):
        posterior = Posterior(track, cohort.clock)
        times = known.loc[known["subject"] == track.subject, "time"]
        posterior.seconds *= pd.Index(cohort.clock.start_of(posterior.times)).isin(times)
        request = Request().for_table("residency")
        for block in residency(own_hours(posterior, request), cohort.clock, request):
            hours.append(as_frame(block).assign(subject=track.subject))
    return pd.concat(hours).set_index(KEY)["hours"]


def misplaced(found, true):
    """Give the share of a subject's time that is at the wrong place, averaged over subjects."""
    shares = [each / each.groupby("subject").transform("sum") for each in (found, true)]
    return shares[0].sub(shares[1], fill_value=0).abs().groupby("subject").sum().mean() / 2


def most_nights(rows):
    """Give each subject's place with most rows from 0:00 to 6:00, if it has any."""
    nights = rows[rows["time"].dt.hour < 6]
    return nights.groupby("subject")["place"].agg(lambda places: places.mode()[0])


def errors(model, log, truth, case):
    """Measure hours, homes and moves, for the model and for ways to count without it."""
    timeline = model.timeline(log)
    truth = records.as_labelled(truth, model)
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
        "model": known_hours(model, log, known),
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


def main(folder, names):
    table = {}
    for name in names:
        case = records.load(folder, name)
        ((log, truth),) = case.folds
        model = SubjectwiseHMM(EventBinner(case.step), away=case.away).fit(log)
        table[name] = errors(model, log, truth, case)
    show("Errors", pd.DataFrame(table).sort_index(), names == SETS and "tables")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2:] or SETS)
