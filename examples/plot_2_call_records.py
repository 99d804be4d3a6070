"""
From call records to homes and flows
====================================

A phone company's records tell where someone was whenever they made a call, which may be five or six
times a day. In this tutorial we fill in the rest of the day. Then we find where each person lives
and works, and count the trips between the areas of a town.

The calls are simulated, so at the end we can compare our answers with the truth.
"""

# %%
# The files
# ---------
# We start with two CSV files. One has a row for each call that eight commuters made in eight weeks.
# The other says where each area of the town lies. This block writes both into the folder ``build``.
# With files of your own, you would need only its imports.

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from adhmm_sklearn import EventBinner, SubjectwiseHMM, read_events
from adhmm_sklearn.events import read_places
from adhmm_sklearn.plotting import MapDisplay, ReliabilityDisplay, TimelineDisplay

sys.path.append("examples")  # where the simulation is, seen from the top of a clone
import commuters

calls, truth = commuters.simulate()
Path("build").mkdir(exist_ok=True)
calls.to_csv("build/calls.csv", header=["caller", "started", "area"], index=False)
commuters.AREAS.to_csv("build/areas.csv", index=False)
print(pd.read_csv("build/calls.csv").head())

# %%
# The package needs to know who was seen, when, and where. It calls these the *subject*, the *time*
# and the *place*, so we tell ``read_events`` which of our columns is which.

log = read_events("build/calls.csv", subject="caller", time="started", place="area")
areas = read_places("build/areas.csv")

# %%
# Fitting a model to each person
# ------------------------------
# The model takes time in steps of equal length, and ``EventBinner`` sorts the calls into them.
# Choose a step about as long as the shortest stay that you care about. We take half an hour.
#
# ``SubjectwiseHMM`` then fits a model to each person. It learns at which hours they make calls, at
# which hours they leave each place, and where they go next. The table of places is optional. With
# it, the model can learn whether short trips are more likely than long ones.

model = SubjectwiseHMM(EventBinner(step="30min"), places=areas).fit(log)

# %%
# Where was each person?
# ----------------------
# The *timeline* has a row for every half hour, from a person's first call to their last. It gives
# the most probable place, the probability of that place, and whether a call was observed. Here is
# one person's Tuesday morning. The probability dips around the trip to work, because the model
# cannot know just when it was made.

timeline = model.timeline(log)
morning = timeline.query(
    "subject == 'commuter 1' and '2024-04-09 05:30' <= time <= '2024-04-09 10:30'"
)
print(morning.round({"probability": 2}).to_string(index=False))

# %%
# A picture shows all eight weeks at once. Its upper part has a lane for each place, with a tick for
# each call. Its lower part is a calendar in the same colours, with a column for each day and a dot
# for each call. The colour is paler where the model is less sure.

TimelineDisplay(timeline, subject="commuter 1").plot()
plt.show()

# %%
# Homes and workplaces
# --------------------
# It is tempting to take the place with the most calls for a person's home. But people make few
# calls while they sleep, so for some of our commuters that place is the office. The *residency*
# table counts hours, not calls, and it includes the hours with no call. It gives the role
# ``home`` to the place with the most hours at night, and ``work`` to the main other place in office
# hours. (So it would mix up the two for someone who works at night.)

residency = model.residency(log)
roles = residency[residency["role"].isin(["home", "work"])]
homes = roles.pivot(index="subject", columns="role", values="place")
homes["most calls from"] = pd.crosstab(log["subject"], log["place"]).idxmax(axis=1)
print(homes)

# %%
# Flows between places
# --------------------
# The *flows* table counts everybody's moves by origin, destination and hour of the day. The counts
# are not whole numbers, because a move that the model finds 60% probable counts as 0.6 of a move.
# Here are the largest flows of the morning rush, summed over the eight weeks.

flows = model.flows(log)
rush = flows[flows["hour"].between(6, 8)]
rush = rush.groupby(["origin", "destination"], as_index=False)["moves"].sum()
print(rush.nlargest(8, "moves").round(1).to_string(index=False))

# %%
# On the map, a larger circle is a place where more time is spent, and a wider arrow is a larger
# flow. Each arrow is one commuter's way to work.

MapDisplay(areas, residency, rush, n_moves=8).plot()
plt.show()

# %%
# The same from the command line
# ------------------------------
# This command makes the same fit. It writes the timeline and the tables as CSV files into the
# folder ``build/calls``, along with ``report.html``, which you can open in a browser.
#
# .. code-block:: sh
#
#     adhmm fit build/calls.csv --subject caller --time started --place area \
#         --places build/areas.csv --step 30min --out build/calls
#
# Can we trust the result?
# ------------------------
# Without the truth
# ~~~~~~~~~~~~~~~~~
# The fit has already tested itself. It hid some of the calls, guessed where they were made, and
# counted how often it was right. It gave the same task to three simple rules: take the place of the
# last call, take that of the nearest call in time, or take the person's usual place at that hour.
# If a rule does as well as the model on your data, the model adds little to the timeline.

print(model.verdict_)
print(model.check_[["method", "right"]].round(2).to_string(index=False))

# %%
# The hidden calls also show whether the probabilities mean what they say. Of the guesses that were
# given 80%, about 80% should be right, so the points below should lie near the diagonal. The number
# beside a point tells how many calls it stands for, and a point with few calls can stray by chance.

ReliabilityDisplay.from_estimator(model)
plt.show()

# %%
# With the truth
# ~~~~~~~~~~~~~~
# The simulation knows where everybody was all the time. The share of half hours with no call that
# are placed right is close to what the hidden calls led us to expect, and to the probability that
# the timeline states. Every home is right too.

both = timeline.merge(truth, on=["subject", "time"], suffixes=("", "_true"))
unseen = both[~both["observed"]]
placed_right = (unseen["place"] == unseen["place_true"]).mean()
true_homes = truth[truth["time"].dt.hour == 3].groupby("subject")["place"].first()

print(f"Half hours with no call placed right: {placed_right:.0%}")
print(f"Mean probability stated for them:     {unseen['probability'].mean():.0%}")
print(f"Homes right: {(homes['home'] == true_homes.loc[homes.index]).sum()} of {len(homes)}")

# %%
# The test on hidden calls says nothing about flows, so they deserve a look of their own. We compare
# them with the true moves, and with the usual shortcut, which counts a move whenever two calls in a
# row come from different places. The shortcut puts that move halfway between the two calls.


def moves_by_hour(rows):
    following = rows.groupby("subject", observed=True).shift(-1)
    moved = following["place"].notna() & (following["place"] != rows["place"])
    halfway = rows["time"] + (following["time"] - rows["time"]) / 2
    return halfway[moved].dt.hour.value_counts()


by_hour = pd.DataFrame(index=range(24))
by_hour["truth"] = moves_by_hour(truth)
by_hour["model"] = flows.groupby("hour")["moves"].sum()
by_hour["shortcut"] = moves_by_hour(log)
by_hour = by_hour.fillna(0)
print(by_hour.sum().round().astype(int).to_string())

by_hour.plot(style=["k--", "-", "-"], xlabel="hour of the day", ylabel="moves", figsize=(7, 3.5))
plt.tight_layout()
plt.show()

# %%
# The model finds both rush hours. The shortcut puts the morning's in the middle of the night,
# halfway between the last call of one day and the first of the next.
#
# But the model counts somewhat too many moves in all, because it allows for more trips between
# calls than these very regular commuters make. The shortcut counts too few, by about as much. So
# trust the model's timing more than its total, and do not take a small flow for proof that anyone
# made that trip.
#
# Real people are less regular than these, so expect fewer of their hours to be placed right. The
# manual's page on accuracy has figures for real movements.
