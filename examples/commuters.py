"""Simulate the call records of commuters, and find where they were between calls.

Run as ``python examples/commuters.py OUT.csv``. The commuters follow a timetable, not the model.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM

N_COMMUTERS = 8
TIMES = pd.date_range("2024-04-01", periods=8 * 7 * 48, freq="30min")
HOURS = np.asarray(TIMES.hour + TIMES.minute / 60)
HOMES = ["Northside", "Riverside", "Old Town", "Hillview"]
WORKPLACES = ["Harbour", "Campus", "Business Park"]


def simulate_commuter(number, rng):
    """Give the place in every half hour, and whether a call was made in it."""
    day, n_days = np.arange(len(TIMES)) // 48, len(TIMES) // 48
    leaves, returns = rng.normal(8, 0.6, n_days)[day], rng.normal(17.5, 0.8, n_days)[day]
    weekday, goes_out = TIMES.day_of_week < 5, (rng.random(n_days) < 0.35)[day]
    place = np.select(
        [
            weekday & (leaves <= HOURS) & (returns > HOURS),
            weekday & goes_out & (returns <= HOURS) & (returns + 2.5 > HOURS),
            ~weekday & (leaves + 3 <= HOURS) & (leaves + 7 > HOURS),
        ],
        [WORKPLACES[number % 3], "Sports Hall", "Market"],
        HOMES[number % 4],
    )
    awake = np.interp(HOURS, [0, 6, 9, 18, 21, 24], [0.01, 0.01, 0.15, 0.22, 0.18, 0.01])
    called = rng.random(len(TIMES)) < awake
    subject = f"commuter {number + 1}"
    return pd.DataFrame({"subject": subject, "time": TIMES, "place": place, "called": called})


def show_day(timeline, subject, date):
    """Print a day as stays, and how often each is right."""
    day = timeline[(timeline["subject"] == subject) & (timeline["time"].dt.normalize() == date)]
    stays = (day["place"] != day["place"].shift()).cumsum()
    print(f"\nWhere {subject} was on {date:%A %d %B}, from {day['observed'].sum()} calls:")
    for _, stay in day.groupby(stays):
        start, end = stay["time"].iloc[0], stay["time"].iloc[-1] + TIMES.freq
        unheard = stay[~stay["observed"]]
        print(
            f"  {start:%H:%M} to {end:%H:%M}  {stay['place'].iloc[0]:12}"
            f"  probability {stay['probability'].mean():4.0%},"
            f" right in {unheard['right'].sum()} of {len(unheard)} half hours with no call"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="where to write the simulated log")
    out = parser.parse_args().out

    rng = np.random.default_rng(0)
    truth = pd.concat([simulate_commuter(n, rng) for n in range(N_COMMUTERS)], ignore_index=True)
    log = truth.loc[truth["called"], ["subject", "time", "place"]]
    out.parent.mkdir(parents=True, exist_ok=True)
    log.to_csv(out, index=False)
    print(f"Wrote {len(log):,} simulated calls of {N_COMMUTERS} commuters to {out}", flush=True)

    # Hold out a stretch of time. Holding out scattered rows would turn calls into silence.
    early = log["time"] < "2024-05-13"
    binner = EventBinner(step="30min")
    with_curves = SubjectwiseHMM(binner).fit(log[early])
    constant = SubjectwiseHMM(binner, ActivityDrivenHMM(tie_emission_rates=True)).fit(log[early])
    print("\nLog-likelihood of the last two weeks, fitted on the first six (higher is better):")
    print(f"  with daily curves  {with_curves.score(log[~early]):8.1f}")
    print(f"  constant in time   {constant.score(log[~early]):8.1f}")

    timeline = with_curves.timeline(log).merge(
        truth, on=["subject", "time"], suffixes=("", "_true")
    )
    timeline["right"] = timeline["place"] == timeline["place_true"]
    show_day(timeline, "commuter 1", pd.Timestamp("2024-05-14"))
    share = timeline.loc[~timeline["observed"], "right"].mean()
    print(
        f"\nOver all commuters and days, {share:.0%} of half hours with no call are placed right.\n"
    )


if __name__ == "__main__":
    main()
