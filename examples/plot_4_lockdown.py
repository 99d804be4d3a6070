"""
Did they move less, or were they only seen less?
================================================

Whoever is seen more often also seems to move more, because more of their trips are caught. So
counting cannot tell you what a lockdown did to people's moves if it also changed how often they
call. In this tutorial the model estimates both effects at once.

The calls are simulated, so we know the true effects.
"""

# %%
# A town in lockdown
# ------------------
# Twenty people move between five places for eight weeks. In three of those weeks a lockdown halves
# their moves, and doubles their calls. Every second person is a student, and students move one and
# a half times as often as the others.

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from adhmm_sklearn import EventBinner, SubjectwiseHMM

rng = np.random.default_rng(0)
times = pd.date_range("2020-02-24", periods=8 * 7 * 24, freq="1h")
is_locked = (times >= "2020-03-16") & (times < "2020-04-06")
awake = np.where((times.hour >= 7) & (times.hour < 23), 1, 0.1)
people = pd.DataFrame({"subject": range(20), "job": ["employee", "student"] * 10})

calls = []
for subject, job in people.itertuples(index=False):
    to_move = 0.12 * awake * 0.5**is_locked * (1.5 if job == "student" else 1)
    to_call = 0.15 * awake * 2.0**is_locked
    jumps = (rng.random(len(times)) < to_move) * rng.integers(1, 5, len(times))
    places = np.array(["home", "work", "shop", "park", "friend"])[jumps.cumsum() % 5]
    rows = pd.DataFrame({"subject": subject, "time": times, "place": places})
    calls.append(rows[rng.random(len(times)) < to_call])
log = pd.concat(calls, ignore_index=True)

# %%
# What counting shows
# -------------------
# We count a move whenever two calls in a row come from different places. The calls show when the
# lockdown was, but the counted moves fall by less than a fifth.

has_moved = log["place"] != log.groupby("subject")["place"].shift()
weekly = log.assign(calls=1, moves=has_moved).resample("W", on="time")[["calls", "moves"]].sum()
weekly.plot(marker="o", xlabel="week ending", ylabel="counted", ylim=(0, None), figsize=(7, 3))
plt.tight_layout()
plt.show()

# %%
# What the model shows
# --------------------
# A table of *covariates* gives the values that change in time. Each holds until the next row. What
# is fixed for a person is a column of the table of *subjects*. The binner takes both tables, and
# ``effects`` names the columns to use.

covariates = pd.DataFrame({"time": pd.to_datetime(["2020-02-24", "2020-03-16", "2020-04-06"])})
covariates["lockdown"] = [0, 1, 0]

binner = EventBinner("1h", covariates=covariates, subjects=people, effects=["lockdown", "job"])
model = SubjectwiseHMM(binner).fit(log)
print(model.effects_.iloc[:, :6].round(2).to_string(index=False))

# %%
# Each ``ratio`` says how many times as often people moved, or were seen, and ``low`` and ``high``
# are the ends of its 95% interval. A number's ratio is for one unit more. A group is compared with
# the first in sorted order, here the employees. The model finds about half the moves and twice the
# calls in the lockdown. It also finds that students move more, and no sign that they call more.
#
# We know that the lockdown was the cause, because we simulated it. In real data an effect is an
# association: anything else that changed in those weeks is part of it.
#
# The same from the command line
# ------------------------------
# With the three tables as files, the command writes ``effects.csv``, and its report has a forest
# plot of the effects beside what counting gives.

Path("build").mkdir(exist_ok=True)
for name, table in {"log": log, "covariates": covariates, "people": people}.items():
    table.to_csv(f"build/lockdown_{name}.csv", index=False)

# %%
# .. code-block:: sh
#
#     adhmm fit build/lockdown_log.csv --step 1h --covariates build/lockdown_covariates.csv \
#         --subjects build/lockdown_people.csv --effects lockdown,job --out build/lockdown
