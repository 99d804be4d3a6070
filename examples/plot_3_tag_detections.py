"""
From tag detections to visits
=============================

A receiver in a river records a tagged fish whenever it hears the tag. Between two detections, the
fish may have been lying nearby unheard, or it may have been far from any receiver. In this tutorial
we tell those two cases apart, and turn the detections into *visits*: which fish was at which
receiver, from when until when.

The detections are simulated, so at the end we can compare our answers with the truth.
"""

# %%
# The files
# ---------
# We start with two CSV files. One has a row for each detection of ten fish in eight weeks. The
# other has a row for each *deployment*, which is a period in which a receiver was in the water and
# listening. This block writes both into the folder ``build``. With files of your own, you would
# need only its imports.

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from adhmm_sklearn import EventBinner, SubjectwiseHMM, read_events
from adhmm_sklearn.events import read_places
from adhmm_sklearn.plotting import ResidencyDisplay, TimelineDisplay

sys.path.append("examples")  # where the simulation is, seen from the top of a clone
import river

detections, truth = river.simulate()
Path("build").mkdir(exist_ok=True)
detections.to_csv("build/detections.csv", index=False)
river.DEPLOYMENTS.to_csv("build/receivers.csv", index=False)
print(pd.read_csv("build/detections.csv").head(), end="\n\n")
print(pd.read_csv("build/receivers.csv"))

# %%
# The receiver at the mill has two rows, because it was out of the water for two weeks. The one at
# the mouth of the river was put in two weeks after the others.
#
# The package needs to know who was heard, when, and where. It calls these the *subject*, the *time*
# and the *place*, so we tell it which of our columns is which. (Exports from VUE, Fathom, GLATOS
# and PTAGIS are recognised without that.) Our times are local. If yours are in UTC, add
# ``source_tz="UTC"`` and your own zone as ``tz`` to both calls.

log = read_events("build/detections.csv", subject="tag", time="detected", place="station")
receivers = read_places(
    "build/receivers.csv", columns={"place": "station", "start": "deployed", "end": "recovered"}
)

# %%
# These fish are heard far more often at night than by day. So six silent hours at night suggest
# that a fish has left, while six silent hours around noon mean little. The model will learn this
# daily rhythm from the detections.

per_hour = log["time"].dt.hour.value_counts().sort_index()
per_hour.plot.bar(xlabel="hour of the day", ylabel="detections", rot=0, figsize=(7, 3))
plt.tight_layout()
plt.show()

# %%
# A first fit, with a mistake
# ---------------------------
# The model takes time in steps of equal length, and ``EventBinner`` sorts the detections into them.
# We take steps of an hour, and several detections in one hour count as one sighting.
# ``SubjectwiseHMM`` then fits a model to each fish. Fish have no weekend, so we say that their
# habits repeat every day.
#
# By default, a subject is always at one of the places in the log. That suits people and their
# phones, but see what it does to a fish.

binner = EventBinner(step="1h")
always_near = SubjectwiseHMM(binner, period="day").fit(log)
TimelineDisplay.from_estimator(always_near, log, subject="fish 01")
plt.show()

# %%
# The upper part of the picture has a lane for each receiver, with a tick for each hour in which the
# fish was heard. The lower part is a calendar in the same colours, with a column for each day and a
# dot for each such hour. The model keeps the fish at a receiver through days of silence, because we
# gave it nowhere else to be. The fit also warns of silences that are too long to believe.
#
# Letting a fish be away
# ----------------------
# ``away=True`` adds the place ``away``, which stands for being out of range of every receiver. We
# also pass the table of receivers, so that no fish is put at a receiver that was not listening.

model = SubjectwiseHMM(binner, period="day", away=True, places=receivers).fit(log)
timeline = model.timeline(log)  # the most probable place of each fish in each hour
TimelineDisplay(timeline, subject="fish 01", away="away").plot()
plt.show()

# %%
# Now the long silences are hatched, as time away, and the short ones are still part of a visit. The
# colour is paler where the model is less sure, which is mostly at the beginning and end of a visit.
# A timeline runs from a fish's first detection to its last, and says nothing of the time outside.
#
# Visits
# ------
# A visit is an unbroken run of hours at one place. The column ``sightings`` counts the hours in
# which the fish was heard, and ``probability`` is the model's confidence in the place, averaged
# over the hours of the visit. The spells away have rows too, which we leave out.

visits = model.visits(log).query("place != 'away'")
print(visits.head(8).round({"probability": 2}).to_string(index=False))

# %%
# To add up the time at each receiver, use the *residency* table. It counts an hour in which the
# fish was 30% likely to be there as 0.3 hours, so it also allows for visits that went unheard.

residency = model.residency(log)
ResidencyDisplay(residency, away="away").plot()
plt.show()

# %%
# Remember that ``away`` means out of range of every *listening* receiver. A fish that lay at the
# mill while its receiver was out of the water counts as away. So before you compare two receivers,
# divide their hours by the time for which each was deployed.
#
# The same from the command line
# ------------------------------
# This command makes the same fit. It writes the timeline and the tables as CSV files into the
# folder ``build/river``, along with ``report.html``, which you can open in a browser.
#
# .. code-block:: sh
#
#     adhmm fit build/detections.csv --subject tag --time detected --place station \
#         --places build/receivers.csv --places-columns place=station,start=deployed,end=recovered \
#         --step 1h --period day --away --out build/river
#
# Can we trust the result?
# ------------------------
# Without the truth
# ~~~~~~~~~~~~~~~~~
# Every fit tests itself. It hides some sightings, guesses at which receiver they were made, and
# compares its guesses with those of simple rules, such as taking the nearest sighting in time.

print("Without away:", always_near.verdict_, end="\n\n")
print("With away:", model.verdict_)

# %%
# There are two lessons here. First, a fish that is heard is nearly always where it was heard just
# before or after, so the model does not beat the simple rule at naming the receiver. Second, our
# mistaken fit scores about as well as the good one. A hidden sighting is always one of a fish in
# range, so **this test cannot tell whether the time away is right**.
#
# You have to judge that from what you know of your study. Look at the timelines of a few animals,
# and ask whether they could be true. Our first fit, for one, keeps fish at the mill while the mill
# had no receiver. The second cannot do that, because it has the table of deployments.

first_timeline = always_near.timeline(log)
impossible = "place == 'Mill' and '2024-05-22' <= time < '2024-06-05'"
print("Hours at the mill while it had no receiver")
print("  first fit: ", len(first_timeline.query(impossible)))
print("  second fit:", len(timeline.query(impossible)))

# %%
# Keep in mind, too, that a receiver which was deaf without your knowing looks just like fish that
# are away. A tag fixed near each receiver will reveal such periods, and you can then cut them out
# of the deployments.
#
# With the truth
# ~~~~~~~~~~~~~~
# The simulation knows where every fish was. We count how many of the silent hours each fit places
# right. For comparison we add the usual rule with a time-out: a fish stays at a receiver between
# two detections there if they are at most so many hours apart, and is otherwise away.

both = timeline.merge(truth, on=["subject", "time"], suffixes=("", "_true"))
guesses = {"model with away": both["place"], "model without away": first_timeline["place"]}

heard = both[["time", "place"]].where(both["observed"]).groupby(both["subject"])
before, after = heard.ffill(), heard.bfill()
for hours in [3, 6, 12, 24]:
    soon = after["time"] - before["time"] <= pd.Timedelta(hours=hours)
    stayed = soon & (before["place"] == after["place"])
    guesses[f"time-out of {hours} hours"] = before["place"].where(stayed, "away")

silent = ~both["observed"]
placed_right = pd.DataFrame(guesses).eq(both["place_true"], axis=0)[silent].mean()
print(placed_right.map("{:.0%}".format).to_string())

# %%
# Without ``away``, most silent hours are wrong, although the test on hidden sightings looked so
# good. With it, about nine in ten are right. A well chosen time-out comes close, but you would need
# the truth to choose it. Last, we compare the hours and the number of visits at each receiver.

arrives = both["place_true"] != both.groupby("subject")["place_true"].shift()
totals = pd.DataFrame(index=river.STATIONS)
totals["hours heard"] = both.loc[both["observed"], "place"].value_counts()
totals["hours estimated"] = residency.groupby("place")["hours"].sum().round().astype(int)
totals["true hours"] = both["place_true"].value_counts()
totals["visits found"] = visits["place"].value_counts()
totals["true visits"] = both.loc[arrives, "place_true"].value_counts()
print(totals.to_string())

# %%
# The estimated hours are close to the true ones, although the fish were heard in fewer than half of
# them. The number of visits is a little low. A visit with no detection is missed, and two visits to
# one receiver merge when the fish was only briefly away. So trust the hours more than the count of
# visits.

# sphinx_gallery_thumbnail_number = 3
