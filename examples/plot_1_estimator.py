"""
The model as a scikit-learn estimator
=====================================

A person moves between three towns, and now and then a phone call shows where they are. We want to
know where they were in between. A hidden Markov model answers this by taking time in steps: in each
step the person may move, and may be seen.

An ordinary hidden Markov model gives those two events the same chance at every hour. But people
seldom travel or make calls at four in the morning. Meyer and Shakeel's *activity driven* model lets
both chances rise and fall with the time of day.

In this tutorial we build such a model by hand and simulate data from it. Then we put it aside, and
see how much of it ``ActivityDrivenHMM`` can recover from the data alone.
"""

# %%
# Two daily curves
# ----------------
# An *activity curve* has a number between 0 and 1 for each step of the day. One curve says how
# ready the person is to move, and the other how ready they are to make a call. Our steps are hours,
# so each curve has 24 numbers. This person travels most around noon, and calls most around 17:00.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, KFold

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.activity import raised_cosine
from adhmm_sklearn.metrics import RecoveryScorer
from adhmm_sklearn.plotting import FitCheckDisplay

# `shift` is the hour at which a curve is lowest, and a larger `n` makes that low less deep.
moving = raised_cosine(24, n=1.1, shift=0)
calling = raised_cosine(24, n=1.2, shift=5)

curves = pd.DataFrame({"moving": moving, "calling": calling})
curves.plot(xlabel="hour of the day", ylabel="activity", ylim=(0, 1.05), figsize=(7, 3))
plt.tight_layout()
plt.show()

# %%
# From curves to chances
# ----------------------
# The curves say *when* things happen. Two tables of *rates* say what happens, and how often. A rate
# is the chance of an event in a step in which the activity is 1. At any other hour, the chance is
# the rate times the curve.
#
# The *transition rates* have a row for the place that is left, and a column for the place that is
# reached. Below, the rate from Ash to Birch is 0.12. So the chance of that move is 12% at noon, and
# 6% in an hour in which the curve is at one half. A person who makes no move stays where they are.
#
# The *emission rates* give the chance to be seen. They have a row for the place where the person
# is, and a column for the place that the call shows. A call always shows the right place here, so
# only the diagonal is filled.

places = ["Ash", "Birch", "Cedar"]
true_model = ActivityDrivenHMM(transition_activity=moving, emission_activity=calling, period=24)
true_model.startprob_ = [1, 0, 0]  # the person starts in Ash
true_model.transition_rates_ = [
    [0.00, 0.12, 0.04],
    [0.15, 0.00, 0.05],
    [0.20, 0.05, 0.00],
]
true_model.emission_rates_ = 0.4 * np.eye(3)

# %%
# The paper calls the curves *f* and *g*, the transition rates *tau*, and the emission rates
# *epsilon*. As in any hidden Markov model, the true places are called *states*, and what we get to
# see are *symbols*.
#
# Simulating a year
# -----------------
# ``sample`` gives the data, ``X``, and the true state in each hour. States are numbered from 0.
# Symbols are numbered from 1, because the symbol 0 stands for *silence*: an hour with no call. So
# the symbol 1 is a call from Ash, 2 is one from Birch, and 3 is one from Cedar.

rows, states = true_model.sample(365 * 24, random_state=0, with_time=True)
X = pd.DataFrame(rows, columns=["symbol", "time"])
print(X.iloc[12:24].T.to_string(header=False))  # twelve rows, turned on their side
print(f"{(X['symbol'] == 0).mean():.0%} of all hours are silent")

# %%
# Each row carries its own time, so we can split ``X`` like any other table. An hour that is left
# out then counts as unknown, and not as silent. We keep the last quarter of the year for a test.

train, test = X[X["time"] < 274 * 24], X[X["time"] >= 274 * 24]

# %%
# Fitting the rates, when the curves are known
# --------------------------------------------
# The paper assumes that you know the curves, and estimates the rates. The fit sees only the calls,
# and its transition rates come close to those that we wrote above.

known = ActivityDrivenHMM(transition_activity=moving, emission_activity=calling, period=24)
known.fit(train)
print(pd.DataFrame(known.transition_rates_, index=places, columns=places).round(2))

# %%
# Learning the curves too
# -----------------------
# With real data you will seldom know the curves. Write ``"learn"`` in place of a curve, and the fit
# estimates it along with the rates. We also *tie* the emission rates, which tells the model that a
# call is as likely at one place as at another. Without that, a fit can explain the silent hours by
# a place at which the person is hardly ever seen.

learned = ActivityDrivenHMM(
    transition_activity="learn", emission_activity="learn", period=24, tie_emission_rates=True
).fit(train)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
left.plot(moving, "k--", label="true")
left.plot(learned.transition_activity_[:, 0], label="learned")
left.set(title="Moving", xlabel="hour of the day", ylabel="activity", ylim=(0, 1.05))
left.legend()
right.plot(calling, "k--")
right.plot(learned.emission_activity_[:, 0])
right.set(title="Calling", xlabel="hour of the day")
plt.show()

# %%
# The curve for calling is found almost exactly. The one for moving has the right outline, but also
# a bump that is not real. It is harder to learn, because we never see a move. We only know that one
# happened at some time between two calls.
#
# Where was the person?
# ---------------------
# ``predict_proba`` gives the probability of each place in each hour, from the calls both before and
# after it. Here are the first five days of the test data.

probabilities = learned.predict_proba(test)
true_states = states[test.index]

hours = np.arange(5 * 24)
symbols = test["symbol"].to_numpy()[hours]
figure, axes = plt.subplots(3, figsize=(9, 4), sharex=True, layout="constrained")
for state, ax in enumerate(axes):
    ax.bar(hours, probabilities[hours, state], width=1, alpha=0.4, label="probability")
    ax.step(hours, true_states[hours] == state, "k", where="mid", linewidth=1, label="truly there")
    calls = hours[symbols == state + 1]
    ax.plot(calls, np.full(len(calls), 1.15), "v", color="tab:red", label="call")
    ax.set(ylabel=places[state], ylim=(-0.05, 1.3), yticks=[0, 1])

axes[-1].set(xlabel="hour", xticks=range(0, 121, 24), xlim=(-1, 120))
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.show()

# %%
# The model is certain in an hour with a call, and less sure the further it is from one. A short
# trip on which the person made no call is missed.
#
# Choosing a model by grid search
# -------------------------------
# Do the data need both curves? And does it matter where the fit starts? A fit improves a first
# guess step by step, so a poor guess can lead to a poor result. By default the guess comes from
# joining up the calls (``"interpolate"``), but it can also be random.
#
# ``GridSearchCV`` answers both questions. It compares models by ``score``, which is the logarithm
# of the probability that a model gives to data that it was not fitted to. This *log-likelihood* is
# negative, and higher is better. ``None`` stands for a flat curve, which is 1 at every hour.

grid = {
    "transition_activity": [None, "learn"],
    "emission_activity": [None, "learn"],
    "init": ["interpolate", "random"],
}
model = ActivityDrivenHMM(period=24, tie_emission_rates=True, random_state=0)
search = GridSearchCV(model, grid, cv=KFold(3), error_score="raise").fit(train)

results = pd.DataFrame(search.cv_results_["params"]).fillna("flat")
results["score"] = search.cv_results_["mean_test_score"]
scores = results.pivot(index=["emission_activity", "transition_activity"], columns="init")["score"]
print(scores.round(1))

# %%
# The curve for calling helps a great deal, and the curve for moving helps a little more. The start
# makes no difference here, which is a good sign: both starts lead to the same fit.
#
# Can we trust the result?
# ------------------------
# Three checks need no truth, so you can make them on your own data. The first is the score on the
# test data, which played no part in the search. The chosen model should still beat the one with
# flat curves, and it does.

best = search.best_estimator_
flat = ActivityDrivenHMM(period=24, tie_emission_rates=True).fit(train)
print(f"Test score of the chosen model: {best.score(test):.0f}")
print(f"Test score with flat curves:    {flat.score(test):.0f}")

# %%
# The best of several models can still be a bad one. So the second check simulates many records from
# a fitted model, and asks whether our record looks like them. It counts the calls in each hour of
# the day, and the silences of each length. A small *p* means that the record does not look like the
# simulations. The model with flat curves, in the upper row, fails plainly. The chosen model passes.

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
flat_check = FitCheckDisplay.from_estimator(
    flat, test, steps_per_day=24, ax=axes[0], random_state=0
)
best_check = FitCheckDisplay.from_estimator(
    best, test, steps_per_day=24, ax=axes[1], random_state=0
)
axes[0, 0].set_ylabel("With flat curves", size=13)
axes[1, 0].set_ylabel("The chosen model", size=13)
plt.show()

# %%
# The third check asks what we care about most: does the model put the person at the right place?
# ``RecoveryScorer`` hides some of the calls, and counts how often the model tells where they were
# made. Since our data are simulated, we can set that beside the share of the silent hours that the
# model really places right.

recovered = RecoveryScorer(refit=False)(best, test)

silent = test["symbol"].to_numpy() == 0
probabilities = best.predict_proba(test)[silent]
stated = probabilities.max(axis=1).mean()
placed_right = (probabilities.argmax(axis=1) == true_states[silent]).mean()
best_possible = (true_model.predict_proba(test).argmax(axis=1) == true_states)[silent].mean()

print(f"Hidden calls placed right:                   {recovered:.0%}")
print(f"Mean probability stated in silent hours:     {stated:.0%}")
print(f"Silent hours placed right:                   {placed_right:.0%}")
print(f"Silent hours placed right by the true model: {best_possible:.0%}")

# %%
# The first two figures need no truth, and both give a fair idea of the third. Here they are a few
# points too low. The last figure shows that even the model which made the data does about the same.
# So the mistakes that remain come from having few calls, and not from the fit.
#
# These data were drawn from the model itself, which is the easiest case. The next two tutorials
# start from a CSV file, and from people and fish that do not follow the model.

# sphinx_gallery_thumbnail_number = 3
