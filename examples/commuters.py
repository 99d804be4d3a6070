"""
The simulated commuters
=======================

This script makes the data for the demo, and for the tutorial on call records::

    python examples/commuters.py build/commuters.csv

Eight commuters go to work on weekdays, sometimes to the sports hall afterwards, and to the market
at the weekend. They follow a timetable, not the model. The script writes their calls to a file, and
then shows how well it can tell where they were between the calls.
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
AREAS = pd.DataFrame(
    [
        ("Northside", 52.030, 5.030),
        ("Riverside", 51.985, 5.015),
        ("Old Town", 51.982, 5.065),
        ("Hillview", 52.026, 5.085),
        ("Harbour", 52.008, 5.115),
        ("Campus", 52.008, 4.990),
        ("Business Park", 51.965, 5.040),
        ("Sports Hall", 52.016, 5.055),
        ("Market", 51.998, 5.045),
    ],
    columns=["place", "latitude", "longitude"],
)


def simulate_commuter(number, rng):
    """Give the place in every half hour, and whether a call was made in it."""
    # Each day's plan is drawn once, and repeated for its 48 half hours.
    n_days = len(TIMES) // 48
    leaves = rng.normal(8, 0.6, n_days).repeat(48)
    returns = rng.normal(17.5, 0.8, n_days).repeat(48)
    goes_out = (rng.random(n_days) < 0.35).repeat(48)

    weekday = TIMES.day_of_week < 5
    at_work = weekday & (leaves <= HOURS) & (returns > HOURS)
    at_sports = weekday & goes_out & (returns <= HOURS) & (returns + 2.5 > HOURS)
    at_market = ~weekday & (leaves + 3 <= HOURS) & (leaves + 7 > HOURS)
    place = np.select(
        [at_work, at_sports, at_market],
        [WORKPLACES[number % 3], "Sports Hall", "Market"],
        default=HOMES[number % 4],
    )
    chance = np.interp(HOURS, [0, 6, 9, 18, 21, 24], [0.01, 0.01, 0.15, 0.22, 0.18, 0.01])
    called = rng.random(len(TIMES)) < chance
    subject = f"commuter {number + 1}"
    return pd.DataFrame({"subject": subject, "time": TIMES, "place": place, "called": called})


def simulate():
    """Give the log of calls, and the true place of every commuter in every half hour."""
    rng = np.random.default_rng(0)
    truth = pd.concat([simulate_commuter(n, rng) for n in range(N_COMMUTERS)], ignore_index=True)
    called = truth.pop("called")
    return truth[called], truth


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
    parser = argparse.ArgumentParser(description="Simulate the call records of commuters.")
    parser.add_argument("out", type=Path, help="where to write the simulated log")
    out = parser.parse_args().out

    log, truth = simulate()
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
