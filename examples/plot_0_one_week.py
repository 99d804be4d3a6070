"""
A week, recovered from a few calls
==================================

This is the picture in the README. It shows the first of the simulated commuters, in the first full
week of their record. The model was fitted to all eight weeks of calls, and never saw the truth. To
save the picture, name a PNG file::

    python examples/plot_0_one_week.py docs/figures/one-week.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from adhmm_sklearn import EventBinner, SubjectwiseHMM

sys.path.append("examples")  # where the simulation is, seen from the top of a clone
import commuters

log, truth = commuters.simulate()
timeline = SubjectwiseHMM(EventBinner("30min")).fit(log).timeline(log)
timeline = timeline.merge(truth, on=["subject", "time"], suffixes=("", "_true"))
timeline["wrong"] = timeline["place"] != timeline["place_true"]
week = timeline.query("subject == 'commuter 1' and '2024-04-08' <= time < '2024-04-15'")

# %%
# Each row of the picture has a thin bar for every half hour, in the colour of the place.

colours = {
    "Northside": "#9ecae1",
    "Harbour": "#08519c",
    "Sports Hall": "#e69f00",
    "Market": "#009e73",
}
days = np.arange(len(week)) / 48
figure, ax = plt.subplots(figsize=(9, 3), layout="constrained")
bar = {"width": 1 / 48, "align": "edge", "antialiased": False}
for place, colour in colours.items():
    recovered = week["place"] == place
    ax.bar(days[recovered & week["observed"]], 0.8, bottom=2.4, color=colour, label=place, **bar)
    ax.bar(days[recovered], 0.8, bottom=1.4, color=colour, **bar)
    ax.bar(days[week["place_true"] == place], 0.8, bottom=0.4, color=colour, **bar)

ax.bar(days[week["wrong"]], 0.25, bottom=0, color="#d7191c", **bar)
ax.set_yticks([2.8, 1.8, 0.8, 0.125], ["Sightings", "Recovered", "Truth", "Mistakes"], size=11)
ax.set_xticks(range(8), [""] * 8)
ax.set_xticks(np.arange(7) + 0.5, ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], minor=True)
ax.tick_params("x", which="minor", length=0)
ax.tick_params("y", length=0)
ax.set(xlim=(0, 7), ylim=(-0.1, 3.3))
ax.spines[["top", "left", "right"]].set_visible(False)
figure.legend(loc="outside lower center", ncols=4, frameon=False)

right_this_week = 1 - week.loc[~week["observed"], "wrong"].mean()
right_overall = 1 - timeline.loc[~timeline["observed"], "wrong"].mean()
figure.suptitle(f"A simulated commuter's week, with {week['observed'].sum()} phone calls", x=0.545)
ax.set_title(
    f"Of the half hours with no call, {right_this_week:.0%} are placed right here, "
    f"and {right_overall:.0%} over all commuters and weeks",
    size=10,
    color="0.3",
)
if sys.argv[-1].endswith(".png"):
    figure.savefig(sys.argv[-1], dpi=110)
else:
    plt.show()
