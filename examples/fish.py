"""Where a tagged catfish was while no receiver heard it.

    python examples/fish.py detections.csv.gz

The file is that of 2014_DEMER (Pauwels et al. 2020, INBO, doi:10.14284/432, CC0), found under
inst/extdata/2014_demer in github.com/inbo/etn.
"""

import sys

import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, read_events

CATFISH = "386"


def main(path):
    log = read_events(path, subject="animal_id", time="date_time", place="station_name")
    binner = EventBinner(step="10min")
    X = binner.fit_transform(log[log["subject"] == CATFISH])
    day, silent = binner.period_, (X["symbol"] == 0).mean()
    print(f"Catfish {CATFISH}: {len(X):,} ten-minute steps, {silent:.0%} of them silent")

    # Rows that are left out of X are missing, not silent, so any weeks can be held out.
    held_out = X["time"] // (7 * day) % 4 == 3
    constant = ActivityDrivenHMM(tie_emission_rates=True).fit(X[~held_out])
    daily = ActivityDrivenHMM(
        transition_activity="learn", emission_activity="learn", period=day, tie_emission_rates=True
    ).fit(X[~held_out])
    print("\nLog-likelihood of every fourth week, fitted on the others (higher is better):")
    print(f"  with daily curves  {daily.score(X[held_out]):10,.1f}")
    print(f"  constant in time   {constant.score(X[held_out]):10,.1f}")

    curves = {"moving": daily.transition_activity_[:, 0], "heard": daily.emission_activity_[:, 0]}
    hours = pd.Index(range(0, 24, 3), name="hour (UTC)")
    print("\nActivity learned from the training weeks:")
    print(pd.DataFrame({name: c[:: day // 8] for name, c in curves.items()}, hours).T.round(2))

    timeline = binner.timeline(X, daily.predict_proba(X))
    unheard = timeline[~timeline["observed"]].groupby("place")["probability"]
    summary = pd.DataFrame({"days": unheard.size() / day, "mean probability": unheard.mean()})
    print("\nIts most probable station while unheard:")
    print(summary.nlargest(5, "days").round(2))


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
