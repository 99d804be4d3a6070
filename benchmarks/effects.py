"""The effects of covariates in `ActivityDrivenHMM`, on records simulated from the model.

python -m benchmarks.effects truth [N_SEEDS]    bias, coverage and power
python -m benchmarks.effects cost               a fit with two covariates beside one without
python -m benchmarks.effects plain              fits without any, to compare two checkouts
"""

import hashlib
import sys
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from adhmm_sklearn import ActivityDrivenHMM
from adhmm_sklearn.activity import raised_cosine

DAY, N_PLACES, N_SUBJECTS, N_DAYS = 48, 6, 20, 56
F, G = raised_cosine(DAY, n=1.2), raised_cosine(DAY, n=1.5, shift=4)
NAMES = ["lockdown", "warmth"]
GIVEN = {"transition_activity": F, "emission_activity": G, "period": DAY}
LEARNED = {"transition_activity": "learn", "emission_activity": "learn", "period": DAY}
WEEKLY = LEARNED | {"period": 7 * DAY, "weekly": True, "curves_per_state": "t"}
WEEKLY |= {"destination_activity": "learn"}
BOTH = {"transition_covariates": NAMES, "emission_covariates": NAMES}


def records(rng, seen, moving=(1, 1), heard=(1, 1), warmth="daily", n_subjects=N_SUBJECTS):
    """Simulate subjects who move about three times a day, and are seen in a share of the steps.

    The covariates multiply the chances by `moving` and `heard` for each unit. The curves are
    written out in full, so that the simulation owes nothing to the code for covariates.
    """
    times = np.arange(N_DAYS * DAY)
    days = times // DAY
    lockdown = (days >= N_DAYS // 2) & (days < 7 * N_DAYS // 8)
    by_warmth = {
        "weekend": 1.0 * (days % 7 >= 5),
        "daily": rng.uniform(-1, 1, N_DAYS)[days],
        "stepwise": rng.uniform(-1, 1, len(times)),
    }
    values = np.column_stack([lockdown, by_warmth[warmth]])
    f, g = (np.tile(c, N_DAYS) * np.exp(values @ np.log(r)) for c, r in ((F, moving), (G, heard)))
    truth = ActivityDrivenHMM(transition_activity=f / f.max(), emission_activity=g / g.max())
    appeal = (1 - np.eye(N_PLACES)) / np.arange(1, N_PLACES + 1)
    leaving = np.linspace(2, 5, N_PLACES)[:, None] / F.sum()
    truth.startprob_ = np.full(N_PLACES, 1 / N_PLACES)
    truth.transition_rates_ = f.max() * leaving * appeal / appeal.sum(axis=1, keepdims=True)
    truth.emission_rates_ = g.max() * seen / G.mean() * np.eye(N_PLACES)
    symbols = [truth.sample(len(times), rng)[0][:, 0] for _ in range(n_subjects)]
    columns = {"time": times, **dict(zip(NAMES, values.T, strict=True))}
    return pd.concat(
        [pd.DataFrame({"symbol": s, "sequence": i, **columns}) for i, s in enumerate(symbols)],
        ignore_index=True,
    )


def counted(X):
    """Give the ratio of changes of place between sightings, for each step, in the lockdown."""
    seen = X[X["symbol"] > 0]
    changes = seen["symbol"].ne(seen.groupby("sequence")["symbol"].shift().fillna(seen["symbol"]))
    rates = changes.groupby(seen["lockdown"]).sum() / X.groupby("lockdown").size()
    return rates[1] / rates[0]


def truth(n_seeds=200):
    print(
        "| Subjects, seen | Curves | Lockdown: moving, seen | Counting | Bias of the ratios | "
        "Coverage | Lockdown found |\n|---|---|---|---|---|---|---|"
    )
    for n_subjects, seen, curves, moving, heard in [
        (20, 0.12, LEARNED, 0.5, 1.5),
        (20, 0.04, GIVEN, 0.5, 1.5),
        (20, 0.04, GIVEN, 1.0, 2.0),
        (2, 0.12, GIVEN, 1.0, 0.5),
    ]:
        true, ratios, held, found, by_counting = np.log([moving, 1.2, heard, 0.9]), [], [], [], []
        for seed in range(n_seeds):
            rng = np.random.default_rng(seed)
            X = records(rng, seen, (moving, 1.2), (heard, 0.9), n_subjects=n_subjects)
            model = ActivityDrivenHMM(tie_emission_rates=True, **curves, **BOTH).fit(X)
            errors = model.standard_errors(X)
            coef = np.append(model.transition_coef_, model.emission_coef_)
            # A coefficient that gets no error counts as a miss.
            margins = 1.96 * np.append(errors.transition_coef, errors.emission_coef)
            ratios.append(np.exp(coef - true))
            held.append(abs(coef - true) < margins)
            found.append(abs(coef[0]) > margins[0])
            by_counting.append(counted(X))
        bias = ", ".join(f"{each - 1:+.1%}" for each in np.mean(ratios, axis=0))
        coverage = ", ".join(f"{each:.1%}" for each in np.mean(held, axis=0))
        print(
            f"| {n_subjects}, {seen:.0%} | {'learned' if curves is LEARNED else 'given'} | "
            f"{moving}, {heard} | "
            f"{np.mean(by_counting):.2f} | {bias} | {coverage} | {np.mean(found):.1%} |",
            flush=True,
        )
    print("\nThe four figures are for lockdown and warmth on moving, and then on being seen.")


def timed(model, X, n_repeats=5):
    """Give the least CPU time of a fit, and the fitted model."""
    seconds = []
    for _ in range(1 + n_repeats):
        start, fitted = time.process_time(), clone(model).fit(X)
        seconds.append(time.process_time() - start)
    return min(seconds[1:]), fitted


def cost():
    print("| Second covariate | Curves | Subjects | Without | With two | Ratio |\n|" + "---|" * 6)
    for warmth in ("weekend", "daily", "stepwise"):
        for n_subjects in (1, 20, 200):
            rng = np.random.default_rng(0)
            X = records(rng, 0.12, (0.5, 1.2), (1.5, 0.9), warmth, n_subjects)
            for name, curves in [("given", GIVEN), ("learned", LEARNED), ("weekly", WEEKLY)]:
                if (name, warmth) == ("weekly", "weekend"):  # which those curves hold
                    continue
                model = ActivityDrivenHMM(tie_emission_rates=True, **curves)
                fits = timed(model, X.drop(columns=NAMES)), timed(model.set_params(**BOTH), X)
                cells = " | ".join(f"{1e3 * s:.0f} ms, {fit.n_iter_} passes" for s, fit in fits)
                ratio = fits[1][0] / fits[0][0]
                print(f"| {warmth} | {name} | {n_subjects} | {cells} | {ratio:.1f} |", flush=True)


def plain():
    print("| Model | Subjects | CPU time | Digest of the rates |\n|---|---|---|---|")
    everything = LEARNED | {"destination_activity": "learn", "acceleration": "anderson"}
    general = GIVEN | {"n_components": 4, "random_state": 0, "n_iter": 20}
    for n_subjects in (1, 50):
        X = records(np.random.default_rng(0), 0.12, n_subjects=n_subjects).drop(columns=NAMES)
        for name, settings in [
            ("Given curves", GIVEN),
            ("Learned curves", LEARNED),
            ("And destinations", everything),
            ("General emissions", general),
        ]:
            seconds, model = timed(ActivityDrivenHMM(tie_emission_rates=True, **settings), X, 30)
            digest = hashlib.sha256(model.transition_rates_.tobytes()).hexdigest()[:8]
            print(f"| {name} | {n_subjects} | {1e3 * seconds:.2f} ms | {digest} |", flush=True)


if __name__ == "__main__":
    part, *counts = sys.argv[1:] or [None]
    if part not in ("truth", "cost", "plain"):
        sys.exit(__doc__)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        {"truth": truth, "cost": cost, "plain": plain}[part](*map(int, counts))
