"""Whole commands on cohorts, beside an earlier commit of this package.

    python -m benchmarks.cohort [COMMIT [PART ...]]

The commit, by default the first release, is taken from this clone. The campus row needs ADHMM_DATA.
The parts are start, thin, campus, growth and stages, which together take about half an hour.
Each command runs on one core, with its kernels compiled already unless the row says otherwise.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
COMMAND = "import sys; from adhmm_sklearn.cli import main; sys.exit(main())"
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def thin_cohort(n_subjects):
    """Simulate up to a year of check-ins: a median of 5 a subject, a mean of 20, at most 1,800."""
    rng, logs = np.random.default_rng(0), []
    sizes = np.clip(np.round(5 * np.exp(1.7 * rng.normal(size=n_subjects))), 1, 1800).astype(int)
    hours = np.interp(np.arange(24), [0, 5, 9, 20, 23], [0.2, 0.05, 1, 1.5, 0.5])
    for subject, size in enumerate(sizes):
        n_days = 1 + int(364 * rng.random() ** (3 / np.log2(size + 2)))
        days = rng.integers(366 - n_days) + rng.integers(n_days, size=size)
        times = 24 * days + rng.choice(24, size, p=hours / hours.sum()) + rng.random(size)
        haunts = (5 * n_subjects * rng.random(size) ** 3).astype(int)
        places = haunts[np.minimum(rng.zipf(1.5, size), size) - 1]
        times = pd.Timestamp("2024-01-01") + pd.to_timedelta(times, "h").floor("s")
        logs.append(pd.DataFrame({"subject": subject, "time": times, "place": places}))
    return pd.concat(logs)


def campus_cohort():
    one = pd.read_csv(Path(os.environ["ADHMM_DATA"], "campus/sightings_12.csv"))
    return pd.concat(one.assign(subject=one["subject"] + f"-{n}") for n in range(8))


def run(source, *arguments, code=COMMAND, **environment):
    """Give the seconds and the GiB that some Python takes, with the package from a folder."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(source)} | environment
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    line, start = [sys.executable, "-P", "-c", code, *map(str, arguments)], time.perf_counter()
    child = subprocess.Popen(
        line, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert os.waitstatus_to_exitcode(status) == (2 if "--wrong" in arguments else 0), line
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def best(*jobs):
    """Run each job twice, in turns, and give the faster run of each: the machine's speed drifts."""
    runs = [[job() for job in jobs] for _ in range(2)]
    return [min(each) for each in zip(*runs, strict=True)]


def fit(source, folder, log, step, *more):
    log.to_csv(folder / "log.csv", index=False)
    return run(source, "fit", folder / "log.csv", "--step", step, "--out", folder / "out", *more)


def row(work, ours, beside, theirs, ratio, target, met):
    missed = "" if met else ", **missed**"
    print(
        f"| {work} | {ours} | {beside} {theirs:.3g} s | {ratio:.2f} | {target}{missed} |",
        flush=True,
    )


def faster(work, old, folder, log, step, target):
    (ours, _), (theirs, _) = best(*(partial(fit, each, folder, log, step) for each in (ROOT, old)))
    row(work, f"{ours:.3g} s", "earlier", theirs, theirs / ours, target, theirs / ours >= target)


def thin(old, folder):
    faster("1,200 simulated thin subjects at 1 h", old, folder, thin_cohort(1200), "1h", 5)


def campus(old, folder):
    if "ADHMM_DATA" in os.environ:
        work = "The campus 12% file, eight times over, at 30 min"
        faster(work, old, folder, campus_cohort(), "30min", 2)


def stages(_old, folder):
    jobs = [("The thin subjects", thin_cohort(1200), "1h")]
    if "ADHMM_DATA" in os.environ:
        jobs.append(("The campus file, eight times over", campus_cohort(), "30min"))
    for name, log, step in jobs:
        print(f"\n{name}\n", flush=True)
        log.to_csv(folder / "log.csv", index=False)
        line = ["-m", "benchmarks.stages", folder / "log.csv", "--step", step]
        line += ["--out", folder / "out"]
        subprocess.run([sys.executable, *line], cwd=ROOT, env=os.environ | ONE_THREAD, check=True)


def growth(_old, folder):
    job, many = partial(fit, ROOT, folder), thin_cohort(12_000)
    (few, _), (one, memory), (two, _) = best(
        partial(job, thin_cohort(1200), "1h"),
        partial(job, many, "1h"),
        partial(job, many, "1h", "--jobs", 2),
    )
    ours, met = f"{one:.3g} s, {memory:.2f} GiB", one / few <= 11 and memory < 1.5
    row(
        "Ten times the thin subjects",
        ours,
        "1,200 of them",
        few,
        one / few,
        "at most 11, under 1.5 GiB",
        met,
    )
    row(
        "The same with `--jobs 2`", f"{two:.3g} s", "one job", one, one / two, 1.7, one / two >= 1.7
    )


def start(old, folder):
    theirs = min(run(ROOT, code="import sklearn")[0] for _ in range(3))
    for flag in ("--help", "--version", "--wrong"):
        ours = min(run(ROOT, flag)[0] for _ in range(3))
        row(
            f"`adhmm {flag}`",
            f"{ours:.2g} s",
            "`import sklearn`",
            theirs,
            theirs / ours,
            3,
            theirs / ours >= 3,
        )
    code = "import adhmm_sklearn as a; a.ActivityDrivenHMM().fit([1, 0, 1, 1, 2, 0, 2] * 100)"

    def cold(source):
        return run(source, code=code, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))[0]

    ours, theirs = best(partial(cold, ROOT), partial(cold, old))
    row(
        "Import and first small fit, cold cache",
        f"{ours:.3g} s",
        "earlier",
        theirs,
        theirs / ours,
        1,
        theirs >= ours,
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, thin, campus, growth, stages)}
    archive = subprocess.check_output(
        ["git", "archive", *(sys.argv[1:2] or ["cb4ed2b"]), "adhmm_sklearn"], cwd=ROOT
    )
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=BytesIO(archive)) as tar:
        tar.extractall(old := Path(scratch, "earlier"), filter="data")
        for source in (ROOT, old):
            fit(source, Path(scratch), thin_cohort(40), "1h")  # compiles
        print("| Work | This package | Beside | Ratio | Target |\n|---|---|---|---|---|")
        for name in sys.argv[2:] or parts:
            parts[name](old, Path(scratch))
