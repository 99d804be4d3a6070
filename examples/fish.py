"""
A real catfish
==============

This script tells where a tagged catfish was while no receiver heard it, and at which hours it moved
and was heard. It needs a file of real detections, which is not part of this project::

    python examples/fish.py detections.csv.gz

The file is that of 2014_DEMER (Pauwels et al. 2020, INBO, doi:10.14284/432, CC0), found under
``inst/extdata/2014_demer`` in github.com/inbo/etn. The script always puts the fish at some station.
The tutorial on tag detections shows how to let it be out of range.
"""

import argparse

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, read_events

CATFISH = "386"


def main(path):
    log = read_events(path, subject="animal_id", time="date_time", place="station_name")
    binner = EventBinner(step="10min")
    X = binner.fit_transform(log[log["subject"] == CATFISH])
    day = binner.period_  # the number of steps in a day
    silent = (X["symbol"] == 0).mean()
    print(f"Catfish {CATFISH}: {len(X):,} ten-minute steps, {silent:.0%} of them silent")

    # Rows that are left out of X are missing, not silent, so any weeks can be held out.
    week = X["time"] // (7 * day)
    held_out = week % 4 == 3
    constant = ActivityDrivenHMM(tie_emission_rates=True).fit(X[~held_out])
    daily = ActivityDrivenHMM(
        transition_activity="learn", emission_activity="learn", period=day, tie_emission_rates=True
    ).fit(X[~held_out])
    print("\nLog-likelihood of every fourth week, fitted on the others (higher is better):")
    print(f"  with daily curves  {daily.score(X[held_out]):10,.1f}")
    print(f"  constant in time   {constant.score(X[held_out]):10,.1f}")

    curves = {"moving": daily.transition_activity_[:, 0], "heard": daily.emission_activity_[:, 0]}
    hours = pd.Index(np.arange(day) * 24 // day, name="hour (UTC)")
    print("\nActivity learned from the training weeks:")
    print(pd.DataFrame(curves, hours).iloc[:: day // 8].T.round(2))  # every third hour

    timeline = binner.timeline(X, daily.predict_proba(X))
    unheard = timeline[~timeline["observed"]].groupby("place")["probability"]
    summary = pd.DataFrame({"days": unheard.size() / day, "mean probability": unheard.mean()})
    print("\nIts most probable station while unheard:")
    print(summary.nlargest(5, "days").round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Locate a catfish of the Demer.")
    parser.add_argument("detections", help="the file of detections of 2014_DEMER")
    main(parser.parse_args().detections)
