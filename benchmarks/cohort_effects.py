"""The effects that `SubjectwiseHMM` finds, beside the truth, counting and R's msm.

python -m benchmarks.cohort_effects floods [N]                 simulated fish that seldom return
python -m benchmarks.cohort_effects groups [N]                 the same, in groups of many sizes
python -m benchmarks.cohort_effects complete DATA [N]          weekends, against all true moves
python -m benchmarks.cohort_effects placebos DATA [N [away]]   false effects, on the students
python -m benchmarks.cohort_effects weekends DATA [N]          msm runs if Rscript has it
python -m benchmarks.cohort_effects simulated [N [away]]       bias, coverage and power
python -m benchmarks.cohort_effects cost DATA                  two covariates beside none

docs/effects.md defines the measures.
"""

import shutil
import subprocess
import sys
import time
import warnings
import zlib

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM
from adhmm_sklearn.activity import raised_cosine
from adhmm_sklearn.events.places import PlaceTable
from adhmm_sklearn.subjectwise.counts import LogSummary
from adhmm_sklearn.subjectwise.effects import estimate_effects
from adhmm_sklearn.subjectwise.population import counted_prior
from adhmm_sklearn.subjectwise.records import bin_log
from adhmm_sklearn.subjectwise.settings import Settings
from benchmarks import records
from benchmarks.locating import show

DAY, FIRST_SEED = 48, 1000
# One effect on all rates of a chain in continuous time, whose states are places by rank. Without
# bounds, its likelihood overflows on these long silences.
MSM = """
suppressMessages(library(msm)); d <- read.csv(file("stdin")); q <- matrix(0.02, 4, 4); diag(q) <- 0
m <- msm(state ~ hours, subject, data = d, qmatrix = q, gen.inits = TRUE, covariates = ~ x,
         constraint = list(x = rep(1, 12)), method = "L-BFGS-B", lower = -9, upper = 2,
         control = list(fnscale = nrow(d), maxit = 1000))
cat(hazard.msm(m)$x[1, ])
"""


def effects_of(log, weekly=True, away=False, step="30min", **tables):
    """Estimate the effects as a fit does, without going on to the subjects' own models."""
    settings = Settings.of(SubjectwiseHMM(EventBinner(step, **tables)))
    cohort = bin_log(log, settings, compact=True)[1]
    day = cohort.clock.period
    summary = LogSummary.of(cohort.records, day)
    prior = away and counted_prior(
        summary.sample.heads.values(), summary.counts, PlaceTable(), day, away
    )
    return estimate_effects(
        list(cohort.records.values()), day * (7 if weekly else 1), day, prior or None
    )


def students(folder, name):
    """Give the rows at which a student can be seen, each with its chance in the set's own log."""
    ((log, truth),) = records.load(folder, name).folds
    rows = truth[truth["place"] != "away"]
    chances = log["time"].dt.hour.value_counts() / rows["time"].dt.hour.value_counts()
    return rows.assign(chance=rows["time"].dt.hour.map(chances).fillna(0)), truth


def sampled(rows, x, factor, rng):
    return rows[rng.random(len(rows)) < rows["chance"] * factor**x].drop(columns="chance")


def placebos(folder, n=100, away=""):
    rows, _ = students(folder, "array 20%" if away else "campus 12%")
    days = pd.date_range(rows["time"].min().normalize(), rows["time"].max())
    weeks, subjects = pd.factorize(days.to_period("W"))[0], rows["subject"].unique()
    found = []
    for seed in range(FIRST_SEED, FIRST_SEED + int(n)):
        rng, factor = np.random.default_rng(seed), (0.5, 2)[seed % 2]
        for kind, size in [
            ("days", len(days)),
            ("weeks", weeks.max() + 1),
            ("groups", len(subjects)),
        ]:
            chosen = rng.permutation(size) % 2
            if kind == "groups":
                table = pd.DataFrame({"subject": subjects, "x": chosen})
                x = rows["subject"].map(table.set_index("subject")["x"])
            else:
                table = pd.DataFrame(
                    {"time": days, "x": chosen[weeks] if kind == "weeks" else chosen}
                )
                x = rows["time"].dt.normalize().map(table.set_index("time")["x"])
            tables = {"subjects" if kind == "groups" else "covariates": table, "effects": ["x"]}
            effects = effects_of(sampled(rows, x, factor, rng), away=bool(away), **tables)
            coef, margin = effects.coef[0, 0], effects.margins[0, 0]
            found.append((kind, factor, abs(coef) < margin, coef, margin, effects.counted[0]))
    # An effect that gets no interval counts as a miss.
    table = pd.DataFrame(found, columns=["random", "seen", "held", "ratio", "margin", "counting"])
    means = table.groupby(["random", "seen"]).mean()
    show("Placebos", means.assign(**np.exp(means[["ratio", "margin", "counting"]])))


def weekends(folder, n=10):
    table = {}
    for name in ("campus 12%", "campus 4%"):
        rows, truth = students(folder, name)
        days = pd.date_range(rows["time"].min().normalize(), rows["time"].max())
        covariates = pd.DataFrame({"time": days, "x": 1 * (days.day_of_week >= 5)})
        x = 1 * (rows["time"].dt.day_of_week >= 5)
        later = truth.assign(time=truth["time"] - pd.Timedelta("30min"))
        pairs = truth.merge(later, on=["subject", "time"])
        moves = (
            (pairs["place_x"] != pairs["place_y"]).groupby(pairs["time"].dt.day_of_week >= 5).mean()
        )
        # Fewer of the weekends' half hours are known, and those that are not cannot be seen.
        steps = truth.set_index("time").groupby("subject")["place"].resample("30min").size()
        n_steps = pd.Series(steps.index.get_level_values("time").day_of_week >= 5).value_counts()
        seen = rows["chance"].groupby(x == 1).sum() / n_steps
        for factor in (0.5, 1, 2):
            found = []
            for seed in range(FIRST_SEED, FIRST_SEED + int(n)):
                log = sampled(rows, x, factor, np.random.default_rng(seed))
                effects = effects_of(log, weekly=False, covariates=covariates)
                peer = by_msm(log) if seed < FIRST_SEED + 3 else np.nan
                found.append([*np.exp([*effects.coef[:, 0], effects.counted[0]]), peer])
            moving, heard, counting, _ = np.mean(found, axis=0)
            table[name, factor] = {
                "true moving": moves[True] / moves[False],
                "moving": moving,
                "its sd": np.std(found, axis=0, ddof=1)[0],
                "msm": np.median(np.array(found)[:3, 3]),  # since a fit may not converge
                "counting": counting,
                "true seen": factor * seen[True] / seen[False],
                "seen": heard,
            }
    show("Weekends, as the mean of the samplings (msm: the median of three)", pd.DataFrame(table).T)


def by_msm(log):
    if not shutil.which("Rscript"):
        return np.nan
    counts = log.groupby(["subject", "place"]).size()
    ranks = counts.groupby("subject").rank(method="first", ascending=False).clip(upper=4)
    rows = log.join(ranks.astype(int).rename("state"), on=["subject", "place"])
    rows = rows.sort_values(["subject", "time"]).assign(
        hours=(rows["time"] - rows["time"].min()) / pd.Timedelta("1h"),
        x=1 * (rows["time"].dt.day_of_week >= 5),
    )
    text = rows.to_csv(index=False)
    return float(subprocess.check_output(["Rscript", "-e", MSM], input=text, text=True).split()[0])


TRUE = np.log([[0.5, 1.2, 0.7], [1.5, 0.9, 1.3]])


def simulate(rng, away=False, n_subjects=20, n_days=56, true=TRUE):
    """Simulate subjects from the model, each with its own rates, and give the log and its tables.

    They move about three times a day among six places, and are seen in about 12% of the steps.
    With `away`, one place is out of range. The covariates are a lockdown, the day's warmth, and
    being treated.
    """
    days = pd.date_range("2024-01-01", periods=n_days)
    lockdown = (np.arange(n_days) >= n_days // 2) & (np.arange(n_days) < 7 * n_days // 8)
    covariates = pd.DataFrame(
        {"time": days, "lockdown": 1 * lockdown, "warmth": rng.uniform(-1, 1, n_days)}
    )
    subjects = pd.DataFrame({"subject": range(n_subjects), "treated": np.arange(n_subjects) % 2})
    curves = raised_cosine(DAY, n=1.2), raised_cosine(DAY, n=1.5, shift=4)
    shares = (1 - np.eye(6)) / np.arange(1, 7)
    rates = np.linspace(2, 5, 6)[:, None] / curves[0].sum() * shares / shares.sum(1, keepdims=True)
    heard = (0.15 if away else 0.09) / curves[1].mean() * np.eye(6)
    heard[1, 1] *= not away  # the second place has no receiver
    times, logs = pd.date_range(days[0], periods=n_days * DAY, freq="30min"), []
    for subject, treated in subjects.itertuples(index=False):
        x = (
            covariates[["lockdown", "warmth"]]
            .assign(treated=treated)
            .to_numpy()
            .repeat(DAY, axis=0)
        )
        f, g = np.tile(curves, n_days) * np.exp(true @ x.T + rng.normal(0, 0.15, (2, 1)))
        model = ActivityDrivenHMM(transition_activity=f / f.max(), emission_activity=g / g.max())
        model.startprob_, model.transition_rates_ = np.full(6, 1 / 6), f.max() * rates
        model.emission_rates_ = np.minimum(g.max() * heard, 1)
        symbols = model.sample(len(times), rng)[0][:, 0]
        logs.append(
            pd.DataFrame({"subject": subject, "time": times, "place": symbols})[symbols > 0]
        )
    names = ["lockdown", "warmth", "treated"]
    return pd.concat(logs), {"covariates": covariates, "subjects": subjects, "effects": names}


def simulated(n=40, away=""):
    """Make `n` studies for each of three effects of the lockdown on moving."""
    names, rows = ["lockdown", "warmth", "treated"], []
    for seed in range(FIRST_SEED, FIRST_SEED + 3 * int(n)):
        true = TRUE.copy()
        true[0, 0] = np.log([0.5, 1, 2][seed % 3])
        log, tables = simulate(np.random.default_rng(seed), bool(away), true=true)
        effects = effects_of(log, away=bool(away), **tables)
        for (c, k), coef in np.ndenumerate(effects.coef):
            error, margin = coef - true[c, k], effects.margins[c, k]
            counted = np.nan if c else effects.counted[k] - true[c, k]
            effect = ("moving", "seen")[c], names[k], np.exp(true[c, k]).round(2)
            rows.append((*effect, error, counted, abs(error) < margin, abs(coef) > margin))
    columns = ["on", "covariate", "true", "bias", "counting's", "held", "found"]
    means = pd.DataFrame(rows, columns=columns).groupby(columns[:3]).mean()
    show("Simulated", means.assign(**np.expm1(means[columns[3:5]])))


def fish(
    rng, flood=1, group=1, sizes=(40,), n_days=10, n_sites=12, in_order=True, spread=0, seen=0.2
):
    """Simulate fish that are each followed for some days, and give the log and its tables.

    A fish moves in 5% of the hours, to the next site of a ring or to any other. That chance is
    scaled by `flood` in random spells of three days, by `group` in group B, and by a factor of its
    own whose logarithm has the standard deviation `spread`.
    """
    days = pd.date_range("2024-04-01", periods=3 * ((n_days + 32) // 3))
    is_flood = (rng.permutation(len(days) // 3) % 2).repeat(3)
    groups = np.repeat(list("ABC")[: len(sizes)], sizes)
    hours, logs = pd.date_range(days[0], periods=24 * len(days), freq="1h"), []
    for subject, name in enumerate(groups):
        own = 24 * rng.integers(30) + np.arange(24 * n_days)
        chance = 0.05 * group ** int(name == "B") * np.exp(rng.normal(0, spread))
        moves = rng.random(len(own)) < chance * flood ** is_flood[(own - 1).clip(0) // 24]
        sites = np.cumsum(moves * (1 if in_order else rng.integers(1, n_sites, len(own))))
        whole = pd.DataFrame({"subject": subject, "time": hours[own], "place": sites % n_sites})
        logs.append(whole[rng.random(len(own)) < seen])
    return pd.concat(logs), {
        "covariates": pd.DataFrame({"time": days, "flood": is_flood}),
        "subjects": pd.DataFrame({"subject": range(len(groups)), "group": groups}),
    }


def judged(effects, true):
    """Sum up the first term's effect on moving in some estimates. Means are geometric."""
    coef, margins, counted = np.transpose(
        [(each.coef[0, 0], each.margins[0, 0], each.counted[0]) for each in effects]
    )
    given = ~np.isnan(margins)
    return {
        "true": true,
        "ratio": np.exp(coef.mean()),
        "bias": np.exp(coef.mean()) / true - 1,
        "counting": np.exp(counted.mean()),
        "error": np.sqrt(np.mean((coef - np.log(true)) ** 2)),
        "counting's": np.sqrt(np.mean((counted - np.log(true)) ** 2)),
        "intervals": given.mean(),
        "held": pd.Series((abs(coef - np.log(true)) < margins)[given], dtype=float).mean(),
        "found": np.mean(abs(coef) > margins),
    }


def of_fish(n, effect, true, **design):
    seeds = np.random.SeedSequence([FIRST_SEED, zlib.crc32(repr((true, design)).encode())])
    studies = (
        fish(rng, **{effect: true}, **design) for rng in np.random.default_rng(seeds).spawn(int(n))
    )
    return judged(
        [effects_of(log, step="1h", effects=[effect], **tables) for log, tables in studies], true
    )


FLOODS = {
    "12 sites in order": {},
    "40 sites in order": {"n_sites": 40},
    "12 sites, any to any": {"in_order": False},
    "200 sites, any to any": {"n_sites": 200, "in_order": False},
    "3 days, 12 sites in order": {"n_days": 3},
    "90 days, 10 fish, 12 sites in order": {"n_days": 90, "sizes": (10,)},
}
SIZES = [(1, 8, 8), (2, 8, 8), (3, 8, 8), (3, 30), (8, 8, 8), (20, 20)]


def floods(n=50):
    table = {
        (name, true): of_fish(n, "flood", true, **design)
        for name, design in FLOODS.items()
        for true in (0.5, 1, 2)
    }
    show("Floods", pd.DataFrame(table).T)


def groups(n=60):
    table = {
        (str(sizes), n_days, true): of_fish(
            n, "group", true, sizes=sizes, n_days=n_days, spread=0.4
        )
        for sizes in SIZES
        for n_days, true in [(10, 1), (10, 2), (60, 2)]
    }
    show("Group B against A", pd.DataFrame(table).T)


def complete(folder, n=16):
    """Sample the students' complete truth, in which a step that is not known has the last place."""
    ((log, truth),) = records.fresh(folder, "campus 12%", 0).folds
    hours, x = truth["time"].dt.hour, 1 * (truth["time"].dt.day_of_week >= 5)
    rhythm = hours.map(log["time"].dt.hour.value_counts() / hours.value_counts()).fillna(0)
    days = pd.date_range(truth["time"].min().normalize(), truth["time"].max())
    covariates = pd.DataFrame({"time": days, "x": 1 * (days.day_of_week >= 5)})
    following = truth.groupby("subject")["place"].shift(-1).dropna()
    moves = (following != truth["place"][following.index]).groupby(x).mean()
    stays = (truth["place"] != truth.groupby("subject")["place"].shift()).cumsum()
    lengths = stays.map(stays.value_counts())
    facts = {
        "time in stays of a day or more": (lengths >= DAY).groupby(x).mean(),
        "median stay, in steps": lengths[~stays.duplicated(keep="last")].groupby(x).median(),
    }
    show("Stays on weekdays (0) and at weekends (1)", pd.DataFrame(facts))
    table = {}
    for name, chance, factor, n_logs in [
        ("every step", 1.0, 1, 1),
        ("50%", 0.5, 1, n),
        ("25%", 0.25, 1, n),
        ("12%", 0.12, 1, n),
        ("12%, at the hours of calls", rhythm, 1, n),
        ("the same, and half at weekends", rhythm, 0.5, n),
    ]:
        rngs = map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + int(n_logs)))
        logs = (sampled(truth.assign(chance=chance), x, factor, rng) for rng in rngs)
        found = [effects_of(log, weekly=False, covariates=covariates) for log in logs]
        table[name] = judged(found, moves[1] / moves[0])
    show("Weekends in the complete truth, by the steps seen", pd.DataFrame(table).T)


def cost(folder):
    ((log, _),) = records.load(folder, "campus 12%").folds
    days, rng = (
        pd.date_range(log["time"].min().normalize(), log["time"].max()),
        np.random.default_rng(0),
    )
    subjects = pd.DataFrame({"subject": log["subject"].unique()})
    subjects["group"] = np.arange(len(subjects)) % 2
    in_time = pd.DataFrame(
        {"time": days, "exams": np.arange(len(days)) // 14 % 2, "rain": rng.random(len(days))}
    )
    seconds = {}
    for effects in [[], ["exams", "group"], ["exams", "rain"]] * 2:  # the first round compiles
        binner = EventBinner("30min", covariates=in_time, subjects=subjects, effects=effects)
        start = time.process_time()
        SubjectwiseHMM(binner).fit(log)
        seconds[", ".join(effects) or "none"] = time.process_time() - start
    show("CPU time of the default fit, over that with none", pd.Series(seconds) / seconds["none"])


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (floods, groups, placebos, weekends, complete, simulated, cost)
    }
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        parts[sys.argv[1]](*sys.argv[2:])
